"""Notices counts that seem to include the events of the blank periods before them.

`read_counts` records in `attrs` which counts cover several periods, but pandas drops `attrs` in `concat`, `join` and
other operations. The only sign that is then left is that those counts are larger than their neighbours.
"""

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints

# The log likelihood ratio above which counts are suspected: that of all the counts after gaps together, and that of a
# single one. Both are judgements. The first is low, since a needless warning costs less than a sum fitted as one day.
_SUSPECT_TOGETHER = 1
_SUSPECT_ALONE = 5
_FEWEST_TO_JUDGE = 3  # The noise is measured by second differences, and one of those takes three counts.


def suspected_sums(counts: Floats, spans: Ints) -> Ints:
    """Return the rows that follow blanks and are recorded as one period, but look more like sums over the blanks."""
    rows = np.flatnonzero(~np.isnan(counts))
    since_previous = np.diff(rows, prepend=rows[:1] - 1)
    is_single = spans[rows] == 1
    is_after_gap = is_single & (since_previous > 1)
    after_gap, ordinary = rows[is_after_gap], rows[is_single & (since_previous == 1)]
    if len(ordinary) < _FEWEST_TO_JUDGE:  # With nothing to compare them with, several gaps are suspect in themselves.
        return after_gap if len(after_gap) >= _FEWEST_TO_JUDGE else np.array([], dtype=np.int64)

    # On the log scale, a sum over n periods lies log n above the line through its neighbours.
    logs = np.log(counts + 0.5)
    level = np.interp(after_gap, ordinary, logs[ordinary])
    roughness = np.mean(np.diff(logs[ordinary], 2) ** 2) / 4  # the variance of a count about that line
    variance = np.maximum(roughness, 1.5 * np.exp(-level))  # It is at least that of Poisson counts.
    excess = logs[after_gap] - level
    excess_if_summed = np.log(since_previous[is_after_gap])
    # This compares two normal distributions of the excess, with the means `excess_if_summed` and 0.
    log_ratio = excess_if_summed * (excess - excess_if_summed / 2) / variance
    threshold = 0 if log_ratio.sum() > _SUSPECT_TOGETHER else _SUSPECT_ALONE
    return after_gap[log_ratio > threshold]
