"""A state to simulate from, drawn from the filter's mean and covariance.

A normal draw would be fractional, and negative where a compartment is nearly empty, which is just where chance decides
the epidemic's fate. So the states are drawn one at a time, each from a distribution of counts. Its mean is the linear
regression on the states drawn so far, and its variance is in proportion to that mean. On average, that gives back the
filter's mean and covariance, and it keeps any sum that the filter knows exactly. The amount in a reservoir is drawn
likewise from a gamma, and the effects come last, from a normal.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._description.system import System
from lawpal_stan._filter.states import States, from_blocks, to_blocks

_EMPTY = 1e-12  # people
_MOST_PEOPLE = 1e17
# A variance this near to the mean is taken for a Poisson's, which spares the other distributions their limits.
_NEARLY_POISSON = 1e-3


class Kind(IntEnum):
    """What values a state can take."""

    COUNT, AMOUNT, SIGNED = range(3)


def draw_state(system: System, last: States, rng: np.random.Generator) -> Floats:
    """On (batch, state, stratum), like the mean."""
    batch, n_blocks, size, _ = last.covariance.shape
    mean, covariance = to_blocks(last.mean, n_blocks).reshape(-1, size), last.covariance.reshape(-1, size, size)
    kinds = [Kind.SIGNED if part.effect else Kind.AMOUNT if part.is_real else Kind.COUNT for part in system.states]
    # The tallies are emptied as the next period starts.
    needed = np.repeat([part.tally_of is None for part in system.states], size // len(system.states))
    flat, by_row = np.zeros(mean.shape), np.repeat(kinds, size // len(kinds))
    flat[:, needed] = correlated(mean[:, needed], covariance[:, needed][..., needed], by_row[needed], rng)
    state = np.ascontiguousarray(from_blocks(flat.reshape(batch, n_blocks, size), last.mean.shape[-1]))
    if system.model.has_constant_population:
        people = [at for at, part in enumerate(system.states) if part.compartment in system.model.people]
        state[:, people] = _with_total(state[:, people].astype(np.int64), np.array(system.model.population))
    return state


def correlated(mean: Floats, covariance: Floats, kinds: Ints, rng: np.random.Generator) -> Floats:
    """Values of these kinds on (batch, entry), with about this mean and covariance."""
    members, variances = np.arange(len(mean))[:, None], np.einsum("bii->bi", covariance)
    mean = np.where(kinds == Kind.SIGNED, mean, np.maximum(mean, _EMPTY))
    # Drawing the relatively most uncertain first keeps the regressions of the others from going negative.
    order = np.argsort(np.where(kinds == Kind.SIGNED, np.inf, -variances / (np.abs(mean) + 1e-3) ** 2), axis=1)
    mean, left = mean[members, order], covariance[members[..., None], order[:, :, None], order[:, None, :]]
    rounding = 1e-9 * np.abs(variances[members, order]) + 1e-300
    expected, values = mean.copy(), np.empty(mean.shape)
    for at, kind in enumerate(kinds[order].T):
        here, variance, least = expected[:, at], np.maximum(left[:, 0, 0], 0), rounding[:, at]
        if kind[0] == Kind.SIGNED:  # These come last in every member.
            values[:, at] = rng.normal(here, np.sqrt(variance))
        else:
            here, dispersion, whole = np.clip(here, 0, _MOST_PEOPLE), variance / mean[:, at], kind == Kind.COUNT
            values[whole, at] = _counts(here[whole], dispersion[whole], rng)
            values[~whole, at] = _amounts(here[~whole], dispersion[~whole], rng)
            # No whole number has less variance than this. Regressing on a smaller one would magnify the rounding.
            least = np.where(whole, np.where(mean[:, at] < 1, 0, here % 1 * (1 - here % 1)) + 1e-6, least)
        slopes = left[:, 1:, 0] / np.maximum(variance, least)[:, None]
        expected[:, at + 1 :] += slopes * (values[:, at] - here)[:, None]
        left = left[:, 1:, 1:] - slopes[:, :, None] * left[:, :1, 1:]
    return values[members, np.argsort(order, axis=1)]


def _amounts(mean: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
    scale = np.maximum(dispersion, 1e-18 * mean + 1e-300)
    return rng.gamma(mean / scale, scale)


def _counts(mean: Floats, dispersion: Floats, rng: np.random.Generator) -> Ints:
    """Binomial, Poisson or negative binomial, as the variance over the mean is below 1, at 1, or above it."""
    chance = np.maximum(1 - dispersion, _NEARLY_POISSON)
    trials = np.floor(np.minimum(mean / chance, _MOST_PEOPLE) + rng.random(len(mean))).astype(np.int64)
    excess = np.maximum(dispersion - 1, _NEARLY_POISSON)
    rate = np.where(dispersion > 1 + _NEARLY_POISSON, rng.gamma(mean / excess, excess), mean)
    narrow = dispersion < 1 - _NEARLY_POISSON
    return np.where(narrow, rng.binomial(trials, chance), rng.poisson(np.minimum(rate, _MOST_PEOPLE)))


def _with_total(people: Ints, total: Any) -> Ints:
    """The filter's means drift a little from the population. The fullest compartments take up the difference."""
    while (missing := total - people.sum(axis=1, keepdims=True)).any():
        fullest = people.argmax(axis=1, keepdims=True)
        np.put_along_axis(people, fullest, np.maximum(people.max(axis=1, keepdims=True) + missing, 0), axis=1)
    return people
