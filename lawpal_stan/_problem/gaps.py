"""Noticing counts that seem to hold the events of the blank periods before them.

`read_counts` records such spans in `attrs`, which pandas drops in `concat`, `join` and more. All that is left of them
then is the size of the counts.
"""

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints

# Logs of likelihood ratios. The first is low, since a needless warning costs less than a sum fitted as one day.
_SUSPECT_TOGETHER, _SUSPECT_ALONE = 1, 5
_FEWEST_TO_JUDGE = 3


def suspected_sums(counts: Floats, spans: Ints) -> Ints:
    """The rows that follow blanks and are recorded as one period, but look more like sums over the blanks."""
    rows = np.flatnonzero(~np.isnan(counts))
    reach = np.diff(rows, prepend=rows[:1] - 1)
    single = spans[rows] == 1
    after_gap, ordinary = rows[single & (reach > 1)], rows[single & (reach == 1)]
    if len(ordinary) < _FEWEST_TO_JUDGE:
        return after_gap if len(after_gap) >= _FEWEST_TO_JUDGE else after_gap[:0]

    # On the log scale, a sum over n periods lies log n above the line through its neighbours.
    logs = np.log(counts + 0.5)
    level = np.interp(after_gap, ordinary, logs[ordinary])
    roughness = np.mean(np.diff(logs[ordinary], 2) ** 2) / 4  # the variance of a count about that line
    variance = np.maximum(roughness, 1.5 * np.exp(-level))  # and it is at least Poisson
    excess, if_summed = logs[after_gap] - level, np.log(reach[single & (reach > 1)])
    evidence = if_summed * (excess - if_summed / 2) / variance
    return after_gap[evidence > (0 if evidence.sum() > _SUSPECT_TOGETHER else _SUSPECT_ALONE)]
