"""Findings on where the counts depart from their one-step predictions: outliers, and stretches to one side.

Both work on *scores*, the quantile residuals, which are independent and standard normal under a true model.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.display import figure, listed
from lawpal_stan._posterior import false_alarms
from lawpal_stan._posterior.checks import advice
from lawpal_stan._posterior.checks.finding import Finding
from lawpal_stan._problem.places import place_table, written
from lawpal_stan._problem.problem import Problem
from lawpal_stan.errors import option

_MOST_NAMED = 8
# A judgement: more outliers than so many, plus this share of the counts, are blamed on the model and not on the data.
_MOST_DATA_ERRORS, _SHARE_OF_DATA_ERRORS = 3, 0.01

# The scan for stretches. These are judgements. `workflows/verdicts.py` measures how often the verdict then fails a true
# model, and how often it finds a changed rate.
_LENGTHS = (3, 5, 8, 12, 18, 27, 40)  # of the stretches that are tried, in counts; each is about 1.5 times the last
_HIGHEST_SCORE = 3.0  # Scores are capped, so that one extreme count does not make a stretch.
_MOST_ABSORBED = 0.7  # of a stretch's variance. The draws cannot measure a larger share reliably.
_SIMULATED, _LONGEST_SIMULATED = 2_000, 256  # the number and length of the series that set the threshold
_SIMULATED_TAIL = 0.04  # the share of those series that lie beyond the point from which the threshold is extrapolated


def outlier_findings(problem: Problem, outliers: pd.DataFrame, left_out: Sequence[str] = ()) -> Iterator[Finding]:
    """Yield one finding that names the worst of the outliers, if there are any. `left_out` names earlier ones."""
    if outliers.empty:
        return
    worst = outliers.loc[outliers.index.isin(outliers["chance"].nsmallest(_MOST_NAMED).index)]
    cases = [
        f"{figure(row.observed)} {_series(row._asdict())} {_when(row.start, row.end)}, where "
        f"{figure(row.lower)} to {figure(row.upper)} were expected"
        for row in worst.itertuples()
    ]
    if len(outliers) > len(worst):
        cases.append(f"and {len(outliers) - len(worst):,} more")
    if len(outliers) > 1:
        opening, which = f"{len(outliers):,} counts are wildly unlike their predictions", "those that are wrong"
    else:
        opening, which = "One count is wildly unlike its prediction", "it, if it is wrong,"

    n_counts = np.isfinite(problem.observations.counts).sum()
    if len(outliers) > _MOST_DATA_ERRORS + _SHARE_OF_DATA_ERRORS * n_counts:
        model, n_by_stream = problem.model, outliers["stream"].value_counts()
        worst_streams = [stream for stream in model.streams if n_by_stream.get(stream.name) == n_by_stream.max()]
        more_noise = [advice.more_noise(model, stream) for stream in worst_streams]
        remedy = (
            f"That is too many for errors in the data. {advice.sentence(*more_noise, advice.changing_rates(model))}"
        )
    else:
        leave_out = option("leave_out", [*left_out, *worst.index])
        remedy = f"Check the source. To treat {which} as missing, fit again with {leave_out}."
    yield Finding("counts", "outliers", f"{opening}: {'; '.join(cases)}.", remedy)


def stretch_findings(problem: Problem, scores: Floats, shifts: Floats) -> Iterator[Finding]:
    """Yield a finding if any series has a stretch of scores whose sum is too far from zero.

    The fitted parameters absorb part of any change, which makes its residuals smaller. So the variance of a stretch's
    sum is taken as its length, less the variance of its prediction over the posterior's draws. `scores` are those
    of `Outliers`, and `shifts` those of `OneStep`.
    """
    scores = np.clip(scores, -_HIGHEST_SCORE, _HIGHEST_SCORE)
    present, found = ~np.isnan(scores), []
    series = np.argwhere(present.sum(axis=0) >= 2 * _LENGTHS[0])
    for stream, stratum in series:
        periods = np.flatnonzero(present[:, stream, stratum])
        own_scores, own_shifts = scores[periods, stream, stratum], shifts[:, periods, stream, stratum]
        statistic, first, length = (each.item() for each in _scan(own_scores[None], own_shifts))
        if abs(statistic) > _threshold(len(periods), false_alarms.STRETCHES / len(series)):
            chosen = np.zeros_like(present)
            chosen[periods[first : first + length], stream, stratum] = True
            found.append((-abs(statistic), _described(problem, chosen, statistic)))
    if found:
        texts, remedy = [text for _, text in sorted(found)], advice.sentence(advice.changing_rates(problem.model))
        yield Finding(
            "counts",
            "stretch",
            f"The counts keep to one side of their one-step predictions: {listed(texts, 3)}.",
            f"Something may have changed then, or a little before. {remedy}",
        )


def _scan(scores: Floats, shifts: Floats | None = None) -> tuple[Floats, ...]:
    """Find the most extreme stretch in each series on (series, count), among those up to half its length.

    Return each stretch's standardised sum, its first count and its length. `shifts` are those of `OneStep`.
    """
    lengths = [length for length in _LENGTHS if 2 * length <= scores.shape[1]]
    by_length = [_sums(scores, length) / np.sqrt(length * (1 - _absorbed(shifts, length))) for length in lengths]
    statistics = np.concatenate(by_length, axis=1)  # (series, stretch)
    n_stretches = [each.shape[1] for each in by_length]
    first_of, length_of = np.concatenate([np.arange(n) for n in n_stretches]), np.repeat(lengths, n_stretches)
    best = np.abs(statistics).argmax(axis=1)
    return statistics[np.arange(len(scores)), best], first_of[best], length_of[best]


def _sums(series: Floats, length: int) -> Floats:
    """Return the sum of every stretch of that length, along the second axis."""
    running = np.pad(np.cumsum(series, axis=1), ((0, 0), (1, 0)))
    return running[:, length:] - running[:, :-length]


def _absorbed(shifts: Floats | None, length: int) -> Floats | float:
    """Return the share of each stretch's variance that the parameters absorb, less two standard errors."""
    if shifts is None:
        return 0
    share = _sums(shifts, length).var(axis=0) / length
    relative_error = np.sqrt(2 / len(shifts))  # of a variance that is estimated from so many draws
    return np.minimum(share * (1 - 2 * relative_error), _MOST_ABSORBED)


@lru_cache
def _threshold(n_counts: int, chance: float) -> float:
    """Return the value that the scan of a true model's series exceeds with that chance.

    A simulation finds how many independent tests the overlapping stretches amount to. That number is taken to grow in
    proportion to the length of the series.
    """
    simulated = min(n_counts, _LONGEST_SIMULATED)
    scores = np.random.default_rng(0).standard_normal((_SIMULATED, simulated))
    statistic = np.quantile(np.abs(_scan(scores)[0]), 1 - _SIMULATED_TAIL)
    tests = _SIMULATED_TAIL / ndtr(-statistic) * n_counts / simulated
    return float(-ndtri(chance / tests))


def _described(problem: Problem, chosen: np.ndarray, statistic: float) -> str:
    """Describe the chosen stretch, as in "cases above them from … to …"."""
    places = place_table(problem.timeline, chosen)
    when = _when(places["start"].iloc[0], places["end"].iloc[-1])
    return f"{_series(places.iloc[0])} {'above' if statistic > 0 else 'below'} them {when}"


def _series(place: Any) -> str:
    """Name the stream of a row of a `place_table`, with its stratum if it has one."""
    return place["stream"] + (f" in {place['stratum']}" if isinstance(place.get("stratum"), str) else "")


def _when(start: Any, end: Any) -> str:
    """Word a span of dates, or of numbered periods."""
    if isinstance(start, pd.Timestamp):
        return f"on {written(end)}" if start == end else f"from {written(start)} to {written(end)}"
    return f"in period {end}" if start == end else f"in periods {start} to {end}"
