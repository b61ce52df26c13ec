"""What exact sampling and the audit both settle first: how many particles, and which approximation to lean on."""

import math
from dataclasses import replace

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.lowering import lower
from lawpal_stan._problem.problem import Problem
from lawpal_stan._simulation.particle import ParticleFilter

_PILOTS, _REPEATS = 12, 4
_FEWEST, _MULTIPLE = 32, 16  # With fewer, the cost is the guide's. The machine's loops take so many at a time.
# The *work* of a run is the particles that it moves through a step of a stratum. A million take about half a second.
_CHEAP_WORK, _USUAL_WORK, _MOST_WORK = 40_000, 200_000, 2_500_000
_ENOUGH_FOR_LONG_SERIES = 512
_WORST_VARIANCE = 9.0  # stands for that of a filter that sometimes dies
_LARGEST_CHEAP_COVARIANCE = 100


def closest_approximation(problem: Problem) -> Problem:
    """The problem under `moments`, unless it has a Poisson likelihood and too many states for a covariance."""
    model = problem.model
    system = lower(model, "exact")
    if len(system.states) * (1 if system.is_panel else model.n_strata) > _LARGEST_CHEAP_COVARIANCE:
        return problem
    timeline = replace(problem.timeline, model=replace(model, likelihood="moments"))
    return Problem(replace(problem.observations, timeline=timeline))


def noise(estimates: Floats) -> float:
    """The standard deviation of one log-likelihood estimate, from repeats on (repeat, point).

    A point where every repeat died may well be impossible, and says nothing. If all are such, the noise is infinite.
    """
    if not (alive := np.isfinite(estimates).any(axis=0)).any():
        return math.inf
    with np.errstate(invalid="ignore"):
        variances = estimates[:, alive].var(axis=0, ddof=1)
    return math.sqrt(np.nan_to_num(variances, nan=_WORST_VARIANCE).mean())


def pilot_noise(filter: ParticleFilter, theta: Floats, particles: int, rng: np.random.Generator) -> float:
    """The noise at a few of these points."""
    repeated = np.tile(theta[rng.integers(len(theta), size=_PILOTS)], (_REPEATS, 1))
    return noise(filter.log_likelihood(repeated, particles, rng).reshape(_REPEATS, _PILOTS))


def work(problem: Problem, particles: int) -> int:
    return particles * problem.timeline.n_steps * problem.model.n_strata


def choose_particles(
    filter: ParticleFilter, theta: Floats, rng: np.random.Generator, *, wanted_noise: float, tolerable_noise: float
) -> int:
    """Enough for the wanted noise at these points if they come cheap, or else for the tolerable noise, within a limit.

    The variance falls as one over their number.
    """
    each = work(filter.problem, 1)
    most = max(_USUAL_WORK // each, min(_MOST_WORK // each, _ENOUGH_FOR_LONG_SERIES))
    particles = _FEWEST
    while particles < most:
        variance = particles * pilot_noise(filter, theta, particles, rng) ** 2
        needed = max(variance / tolerable_noise**2, min(variance / wanted_noise**2, _CHEAP_WORK / each))
        if needed <= 1.1 * particles:
            break
        # A very noisy filter says little about how much less noisy a larger one would be.
        particles = _MULTIPLE * math.ceil(min(needed, 4 * particles, most) / _MULTIPLE)
    return particles
