"""The filter's prediction of each count from the counts before it, over posterior draws.

The draws are weighted so as to leave out the count's own term: a model with a parameter for each period would
otherwise be judged on counts that it had been tuned to.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.families import FAMILIES, Family
from lawpal_stan._filter.filter import Filter
from lawpal_stan._posterior.predictive import in_parts

#: The edges of the 90% and 50% intervals, and the median.
SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)

_NUMBERS_AT_ONCE = 2**20
_FEWEST_LEVELS, _FEWEST_PREDICTIONS, _USUAL_PREDICTIONS = 16, 100, 2_000  # for each count, over all draws
_FEWEST_DECIDING = 4  # draws
_IN_A_TAIL = 0.02
_REACH, _TAIL_LEVELS = 7.0, 8  # in standard deviations; for each draw


@dataclass(frozen=True, eq=False)
class OneStep:
    """Each array ends in (period, stream, stratum), and is NaN where there is no count."""

    below: Floats  # P(Y < y)
    up_to: Floats  # P(Y ≤ y)
    pit: Floats  # the probability integral transform, drawn evenly between those two
    quantiles: Floats  # of the prediction, for each of `SHARES`
    shifts: Floats  # for each draw, how far it moves the prediction from the middle, in standard deviations

    @property
    def tail(self) -> Floats:
        """The chance of a count that lies as far out, on its own side."""
        return np.minimum(self.up_to, 1 - self.below)

    @property
    def scores(self) -> Floats:
        """The quantile residuals, which are standard normal under a true model."""
        return special.ndtri(np.clip(self.pit, 1e-12, 1 - 1e-12))


class _Predictions(NamedTuple):
    """Of some counts of one stream. The arrays are on (draw, count)."""

    family: Family
    y: Floats
    log_p: Floats
    mean: Floats  # of the signal
    variance: Floats
    arguments: Mapping[str, Floats]

    def of(self, counts: Any) -> _Predictions:
        y, log_p, mean, variance = (array[:, counts] for array in (self.y, self.log_p, self.mean, self.variance))
        arguments = {name: value[:, counts] for name, value in self.arguments.items()}
        return _Predictions(self.family, y, log_p, mean, variance, arguments)

    def cdf(self, levels: Floats, weights: Floats) -> Floats:
        """P(Y < y) and P(Y ≤ y), from levels and their weights on (level, draw, count)."""
        of_draws = self.weights
        with np.errstate(all="ignore"):
            given = self.family.cdf(self.y, self.mean, self.variance, levels, **self.arguments)
        up_to = np.average(np.broadcast_to(given, levels.shape), axis=(0, 1), weights=weights * of_draws)
        # The filter has P(Y = y) already, and by quadrature.
        at = np.average(np.exp(self.log_p), axis=0, weights=of_draws) if self.family.support == "count" else 0 * up_to
        up_to = np.maximum(up_to, at)
        return np.clip([up_to - at, up_to], 0, 1)

    @property
    def weights(self) -> Floats:
        """Importance weights that undo each count's own term. They are cut, so that no single draw decides."""
        log_p = np.maximum(self.log_p, -1e300)
        least = np.sort(log_p, axis=0)[min(_FEWEST_DECIDING, len(log_p)) - 1]
        return np.exp(least - np.maximum(log_p, least))

    def shifts(self, quantiles: Floats) -> Floats:
        """(draw, count). Reporting scales the signal; and the prediction's own quantiles give its spread."""
        expected = self.mean * self.arguments.get("reporting", 1)
        centre, sd = expected.mean(axis=0), (quantiles[-1] - quantiles[0]) / (2 * special.ndtri(SHARES[-1]))
        with np.errstate(all="ignore"):
            return np.nan_to_num((expected / centre - 1) * quantiles[2] / sd, posinf=0, neginf=0)

    def draw(self, repeats: int, rng: np.random.Generator) -> Floats:
        """(prediction, count). The signal is gamma where it is positive, and otherwise normal."""
        mean, sd = self.mean, np.sqrt(np.maximum(self.variance, 0))
        shape, is_gamma = (repeats, *mean.shape), (mean > 0) & (sd > 1e-9 * mean)
        scale = np.divide(sd**2, mean, out=np.ones_like(mean), where=is_gamma)
        signal = np.where(is_gamma, rng.gamma(np.abs(mean) / scale, scale, shape), rng.normal(mean, sd, shape))
        if self.family.signal == "events":
            signal = np.floor(np.clip(signal, 0, 1e17) + rng.random(shape)).astype(np.int64)
        return self.family.draw(rng, signal, **self.arguments).reshape(-1, mean.shape[1])


def one_step(filter: Filter, theta: Floats, rng: np.random.Generator) -> OneStep:
    """From draws on (draw, entry)."""
    counts = filter.problem.observations.counts
    found = np.full((2 + len(SHARES) + len(theta), *counts.shape), np.nan)
    repeats = max(_FEWEST_PREDICTIONS, min(_USUAL_PREDICTIONS, 4 * _NUMBERS_AT_ONCE // counts.size)) // len(theta) + 1
    size = max(_NUMBERS_AT_ONCE // (len(theta) * max(repeats, _TAIL_LEVELS)), 1)
    for number, whole in enumerate(_by_stream(filter, theta)):
        periods, strata = np.nonzero(~np.isnan(counts[:, number]))
        for chosen in (slice(first, first + size) for first in range(0, len(periods), size)):
            part = whole.of(chosen)
            probabilities, quantiles = _probabilities(part, rng), np.quantile(part.draw(repeats, rng), SHARES, axis=0)
            values = np.concatenate([probabilities, quantiles, part.shifts(quantiles)])
            found[:, periods[chosen], number, strata[chosen]] = values
    below, up_to = found[:2]
    return OneStep(
        below, up_to, below + rng.random(counts.shape) * (up_to - below), *np.split(found[2:], [len(SHARES)])
    )


def _probabilities(predictions: _Predictions, rng: np.random.Generator) -> Floats:
    """Even levels serve the middle of a prediction. Its tails come from rare levels, which must be sought out."""
    n_draws = len(predictions.mean)
    levels = _stratified(-(-_FEWEST_LEVELS // n_draws), predictions.mean.shape, rng)
    found = predictions.cdf(levels, np.ones_like(levels))
    if (far := np.minimum(found[1], 1 - found[0]) < _IN_A_TAIL).any():
        deviates = _REACH * (2 * _stratified(_TAIL_LEVELS, (n_draws, far.sum()), rng) - 1)
        found[:, far] = predictions.of(far).cdf(special.ndtr(deviates), np.exp(-(deviates**2) / 2))
    return found


def _stratified(n_levels: int, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Uniform numbers on (level, draw, count), of which each count has one in every equal part of (0, 1)."""
    n_draws = shape[0]
    parts = np.arange(n_levels)[:, None] * n_draws + rng.permutation(n_draws)
    return (parts[..., None] + rng.random((n_levels, *shape))) / (n_levels * n_draws)


def _by_stream(filter: Filter, theta: Floats) -> Iterator[_Predictions]:
    counts, streams = filter.problem.observations.counts, filter.system.streams
    present = ~np.isnan(counts).swapaxes(0, 1)
    parts: list[list[Floats]] = [[] for _ in streams]
    for symbols in in_parts(filter.problem, theta):
        record = filter.record(symbols)
        for number, arguments in enumerate(record.arguments):
            signal = np.moveaxis(record.readings[:, :, number, :, :2], -1, 0)
            arrays = record.log_likelihood[:, :, number], *signal, *arguments.values()
            parts[number].append(np.array([array[:, present[number]] for array in arrays]))
    for number, stream in enumerate(streams):
        log_p, mean, variance, *values = np.concatenate(parts[number], axis=1)
        y, arguments = counts[None, :, number][:, present[number]], dict(zip(stream.arguments, values, strict=True))
        yield _Predictions(FAMILIES[stream.family], y, log_p, mean, variance, arguments)
