"""Where the counts part from their one-step predictions: single wild counts, and stretches that lie to one side."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.display import figure, listed
from lawpal_stan._posterior.checks.finding import Finding
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._problem.places import place_table, written
from lawpal_stan.errors import option

_MOST_NAMED = 8
_MOST_SLIPS = 3, 0.01  # so many and this share of the counts; more are a fault of the model
_FALSE_STRETCHES = 0.04  # the chance that a true model has any
_LENGTHS = (3, 5, 8, 12, 18, 27, 40)  # of the stretches that are tried, in counts
_HIGHEST_SCORE = 3.0  # so that one wild count does not make a stretch
_MOST_ABSORBED = 0.7  # of a stretch's variance; the draws measure no more than that reliably
_SIMULATED, _LONGEST_SIMULATED = 2_000, 256


def outlier_findings(posterior: Posterior) -> Iterator[Finding]:
    if (outliers := posterior.outliers.table).empty:
        return
    worst = outliers.loc[outliers.index.isin(outliers["chance"].nsmallest(_MOST_NAMED).index)]
    cases = [
        f"{figure(row.observed)} {_series(row._asdict())} {_when(row.start, row.end)}, where "
        f"{figure(row.lower)} to {figure(row.upper)} were expected"
        for row in worst.itertuples()
    ]
    many, others = len(outliers) > 1, len(outliers) - len(worst)
    opening = (
        f"{len(outliers):,} counts are wildly unlike their predictions"
        if many
        else "One count is wildly unlike its prediction"
    )
    text = f"{opening}: {'; '.join(cases)}" + f"; and {others:,} more" * bool(others) + "."
    if len(outliers) > _MOST_SLIPS[0] + _MOST_SLIPS[1] * np.isfinite(posterior.problem.observations.counts).sum():
        remedy = "That is too many for slips in the data. Allow for more noise in reporting, or in transmission."
    else:
        whose = "those that are slips" if many else "it, if it is a slip,"
        remedy = (
            f"Check the source. To treat {whose} as missing, fit again with {option('leave_out', list(worst.index))}."
        )
    yield Finding("counts", "outliers", text, remedy)


def stretch_findings(posterior: Posterior) -> Iterator[Finding]:
    """A scan of each series' quantile residuals, for the stretch whose sum is furthest from zero.

    A fit bends towards a change, and so hides part of it. Under a true model, the variance of a stretch's sum is its
    length less what the posterior's draws vary in it. Allowing for that sees through the bending.
    """
    scores = np.clip(posterior.outliers.scores, -_HIGHEST_SCORE, _HIGHEST_SCORE)
    present, found = ~np.isnan(scores), []
    series = np.argwhere(present.sum(axis=0) >= 2 * _LENGTHS[0])
    for stream, stratum in series:
        periods = np.flatnonzero(present[:, stream, stratum])
        shifts = posterior.one_step.shifts[:, periods, stream, stratum]
        height, first, length = (each.item() for each in _scan(scores[periods, stream, stratum][None], shifts))
        if abs(height) > _threshold(len(periods), _FALSE_STRETCHES / len(series)):
            chosen = np.zeros_like(present)
            chosen[periods[first : first + length], stream, stratum] = True
            found.append((-abs(height), _described(posterior, chosen, height)))
    if found:
        texts = [text for _, text in sorted(found)]
        yield Finding(
            "counts",
            "stretch",
            f"The counts keep to one side of their one-step predictions: {listed(texts, 3)}.",
            "Something may have changed then, or a little before. Let transmission or reporting change with time.",
        )


def _scan(scores: Floats, shifts: Floats | None = None) -> tuple[Floats, ...]:
    """For series on (series, count): the most extreme standardised sum, its first count and its length."""
    lengths = [length for length in _LENGTHS if 2 * length <= scores.shape[1]]
    sums = [_sums(scores, length) / np.sqrt(length * (1 - _absorbed(shifts, length))) for length in lengths]
    firsts = np.concatenate([np.arange(each.shape[1]) for each in sums])
    every = np.concatenate(sums, axis=1)
    best = np.abs(every).argmax(axis=1)
    return every[np.arange(len(every)), best], firsts[best], np.repeat(lengths, [each.shape[1] for each in sums])[best]


def _sums(series: Floats, length: int) -> Floats:
    running = np.pad(np.cumsum(series, axis=1), ((0, 0), (1, 0)))
    return running[:, length:] - running[:, :-length]


def _absorbed(shifts: Floats | None, length: int) -> Floats | float:
    """The share of each stretch's variance that the parameters take up, less two standard errors."""
    if shifts is None:
        return 0
    return np.minimum(_sums(shifts, length).var(axis=0) / length * (1 - np.sqrt(8 / len(shifts))), _MOST_ABSORBED)


@lru_cache
def _threshold(n_counts: int, chance: float) -> float:
    """The height that a true model's scan passes with that chance.

    Simulation finds how many independent tests the overlapping stretches amount to, which grows with the length.
    """
    simulated = min(n_counts, _LONGEST_SIMULATED)
    scores = np.random.default_rng(0).standard_normal((_SIMULATED, simulated))
    height = np.quantile(np.abs(_scan(scores)[0]), 1 - _FALSE_STRETCHES)
    tests = _FALSE_STRETCHES / ndtr(-height) * n_counts / simulated
    return float(-ndtri(chance / tests))


def _described(posterior: Posterior, chosen: np.ndarray, height: float) -> str:
    places = place_table(posterior.problem.timeline, chosen)
    when = _when(places["start"].iloc[0], places["end"].iloc[-1])
    return f"{_series(places.iloc[0])} {'above' if height > 0 else 'below'} them {when}"


def _series(place: Any) -> str:
    return place["stream"] + (f" in {place['stratum']}" if isinstance(place.get("stratum"), str) else "")


def _when(start: Any, end: Any) -> str:
    if isinstance(start, pd.Timestamp):
        return f"on {written(end)}" if start == end else f"from {written(start)} to {written(end)}"
    return f"in period {end}" if start == end else f"in periods {start} to {end}"
