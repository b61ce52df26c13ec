"""Drawing a hidden state to simulate from, given the filter's mean and covariance.

A draw from a normal distribution would be fractional, and often negative where a compartment is nearly empty, which is
just where chance decides whether the epidemic dies out. So the entries of the state are drawn one at a time, each from
a distribution of counts. Its mean is the linear regression on the entries drawn so far, and its variance is in
proportion to that mean. On average this reproduces the filter's mean and covariance, and it keeps any sum that the
filter knows exactly. The amount in a reservoir is drawn in the same way from a gamma distribution. The effects are
drawn last, from a normal distribution.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._description.system import State, System
from lawpal_stan._filter.states import States, from_blocks, to_blocks

_SMALLEST_MEAN = 1e-12  # The mean of an empty compartment is raised to this, so that a variance can be divided by it.
_MOST_PEOPLE = 1e17  # NumPy draws counts as 64-bit integers, and this is safely below their limit of 9e18.
# Where variance / mean is this near to 1, the count is drawn as Poisson. The binomial and the negative binomial both
# tend to the Poisson there, but their parameters grow without bound.
_NEARLY_POISSON = 1e-3


class Kind(IntEnum):
    """The values that one entry of the state can take."""

    COUNT = 0  # a whole number of people or events
    AMOUNT = 1  # a real number that is not negative, such as the contents of a reservoir
    SIGNED = 2  # any real number, as an effect is


def draw_state(system: System, last: States, rng: np.random.Generator) -> Floats:
    """Draw one state for each mean and covariance in `last`. Like the mean, it is on (batch, state, stratum)."""
    # The blocks of the covariance are independent of each other, so each is drawn as a row of its own.
    batch, n_blocks, block_size, _ = last.covariance.shape
    mean = to_blocks(last.mean, n_blocks).reshape(-1, block_size)
    covariance = last.covariance.reshape(-1, block_size, block_size)
    strata_in_block = block_size // len(system.states)
    kinds = np.repeat([_kind(state) for state in system.states], strata_in_block)
    # A tally adds up a flow over one period. It starts the next period at zero, so it is not drawn.
    is_drawn = np.repeat([state.tally_of is None for state in system.states], strata_in_block)

    rows = np.zeros(mean.shape)
    rows[:, is_drawn] = correlated(mean[:, is_drawn], covariance[:, is_drawn][..., is_drawn], kinds[is_drawn], rng)
    n_strata = last.mean.shape[-1]
    drawn = np.ascontiguousarray(from_blocks(rows.reshape(batch, n_blocks, block_size), n_strata))
    if system.model.has_constant_population:
        people = [at for at, state in enumerate(system.states) if state.compartment in system.model.people]
        drawn[:, people] = _with_total(drawn[:, people].astype(np.int64), np.array(system.model.population))
    return drawn


def _kind(state: State) -> Kind:
    if state.effect:
        return Kind.SIGNED
    return Kind.AMOUNT if state.is_real else Kind.COUNT


def correlated(mean: Floats, covariance: Floats, kinds: Ints, rng: np.random.Generator) -> Floats:
    """Draw values on (batch, entry) with about this mean and covariance. `kinds` has the `Kind` of each entry."""
    rows = np.arange(len(mean))[:, None]
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    mean = np.where(kinds == Kind.SIGNED, mean, np.maximum(mean, _SMALLEST_MEAN))

    # Entries that are most uncertain for their size are drawn first, which keeps the regressions of the others from
    # going negative. Signed entries are drawn last. Each row of the batch has its own order.
    relative_variance = variances / (np.abs(mean) + 1e-3) ** 2
    order = np.argsort(np.where(kinds == Kind.SIGNED, np.inf, -relative_variance), axis=1)
    mean = mean[rows, order]
    rounding_error = 1e-9 * np.abs(variances[rows, order]) + 1e-300

    # The mean of each entry, and the covariance of the entries still to be drawn, given those drawn so far.
    conditional_mean = mean.copy()
    remaining = covariance[rows[..., None], order[:, :, None], order[:, None, :]]
    values = np.empty(mean.shape)
    for at, kind in enumerate(kinds[order].T):
        centre = conditional_mean[:, at]
        variance = np.maximum(remaining[:, 0, 0], 0)
        least_variance = rounding_error[:, at]
        if kind[0] == Kind.SIGNED:  # These are last in every row, so the first row speaks for all.
            values[:, at] = rng.normal(centre, np.sqrt(variance))
        else:
            centre = np.clip(centre, 0, _MOST_PEOPLE)
            dispersion = variance / mean[:, at]
            is_count = kind == Kind.COUNT
            values[is_count, at] = _counts(centre[is_count], dispersion[is_count], rng)
            values[~is_count, at] = _amounts(centre[~is_count], dispersion[~is_count], rng)
            # A whole number whose mean has the fractional part f has a variance of at least f(1 - f). Dividing by a
            # smaller variance below would magnify its rounding, and pass that on to the other entries.
            fraction = centre % 1
            least_for_count = np.where(mean[:, at] < 1, 0, fraction * (1 - fraction)) + 1e-6
            least_variance = np.where(is_count, least_for_count, least_variance)
        # Condition the remaining entries on this one, as for a normal distribution.
        slopes = remaining[:, 1:, 0] / np.maximum(variance, least_variance)[:, None]
        conditional_mean[:, at + 1 :] += slopes * (values[:, at] - centre)[:, None]
        remaining = remaining[:, 1:, 1:] - slopes[:, :, None] * remaining[:, :1, 1:]
    original_order = np.argsort(order, axis=1)
    return values[rows, original_order]


def _amounts(mean: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
    """Draw from gamma distributions with this mean, and with `dispersion` as the ratio of variance to mean."""
    scale = np.maximum(dispersion, 1e-18 * mean + 1e-300)  # The floor keeps the shape finite if the variance is 0.
    return rng.gamma(mean / scale, scale)


def _counts(mean: Floats, dispersion: Floats, rng: np.random.Generator) -> Ints:
    """Draw counts with this mean, and with `dispersion` as the ratio of variance to mean.

    They are binomial where that ratio is below 1, Poisson where it is 1, and negative binomial where it is above.
    """
    # The binomial's number of trials is rounded up or down at random, which keeps its mean right.
    probability = np.maximum(1 - dispersion, _NEARLY_POISSON)
    trials = np.floor(np.minimum(mean / probability, _MOST_PEOPLE) + rng.random(len(mean))).astype(np.int64)
    # The negative binomial is a Poisson whose rate is drawn from a gamma distribution.
    excess = np.maximum(dispersion - 1, _NEARLY_POISSON)
    rate = np.where(dispersion > 1 + _NEARLY_POISSON, rng.gamma(mean / excess, excess), mean)
    is_binomial = dispersion < 1 - _NEARLY_POISSON
    return np.where(is_binomial, rng.binomial(trials, probability), rng.poisson(np.minimum(rate, _MOST_PEOPLE)))


def _with_total(people: Ints, total: Any) -> Ints:
    """Adjust the largest compartments until `people`, on (batch, compartment, stratum), add up to the population.

    This is needed because the sum of the filter's means drifts a little from the population.
    """
    while (missing := total - people.sum(axis=1, keepdims=True)).any():
        fullest = people.argmax(axis=1, keepdims=True)
        np.put_along_axis(people, fullest, np.maximum(people.max(axis=1, keepdims=True) + missing, 0), axis=1)
    return people
