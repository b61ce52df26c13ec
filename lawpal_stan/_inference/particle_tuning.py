"""Two choices that exact sampling and the audit share: how many particles to use, and which approximation."""

import math
from dataclasses import replace

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.lowering import lower
from lawpal_stan._problem.problem import Problem
from lawpal_stan._simulation.particle import ParticleFilter

# The noise is measured at so many points, with so many runs at each. That gives it to about an eighth.
_PILOTS, _REPEATS = 12, 4
_FEWEST_PARTICLES = 32  # Fewer would save little, since steering them has a fixed cost.
_MULTIPLE = 16  # The particle filter's loops take so many particles at a time.
# The *work* of a run is particles × steps × strata, and a million take about half a second. These limits are judgements
# of what a user will wait for, given that a fit or an audit makes thousands of runs.
_CHEAP_WORK = 40_000  # Up to here, particles are added until the noise is as low as wanted.
_USUAL_WORK = 200_000  # Up to here, they are added until it is tolerable.
_MOST_WORK, _ENOUGH_FOR_LONG_SERIES = 2_500_000, 512  # A long series may take up to this work, for so many particles.
_WORST_VARIANCE = 9.0  # is assumed at a point where some runs die and others do not; it is well beyond tolerable
_LARGEST_CHEAP_COVARIANCE = 100  # states. A judgement: the cost of `moments` grows faster than their square.


def closest_approximation(problem: Problem) -> Problem:
    """Return the problem under `moments`, or unchanged if it has too many states for a cheap covariance."""
    model = problem.model
    system = lower(model, "exact")
    if len(system.states) * (1 if system.is_panel else model.n_strata) > _LARGEST_CHEAP_COVARIANCE:
        return problem
    timeline = replace(problem.timeline, model=replace(model, likelihood="moments"))
    return Problem(replace(problem.observations, timeline=timeline))


def noise(estimates: Floats) -> float:
    """Return the standard deviation of one log-likelihood estimate, from repeats on (repeat, point).

    A point where every repeat died may well be impossible, and says nothing. If all are such, the noise is infinite.
    """
    if not (alive := np.isfinite(estimates).any(axis=0)).any():
        return math.inf
    with np.errstate(invalid="ignore"):
        variances = estimates[:, alive].var(axis=0, ddof=1)
    return math.sqrt(np.nan_to_num(variances, nan=_WORST_VARIANCE).mean())


def pilot_noise(filter: ParticleFilter, theta: Floats, particles: int, rng: np.random.Generator) -> float:
    """Measure the noise of so many particles, at a few points chosen at random from `theta`."""
    repeated = np.tile(theta[rng.integers(len(theta), size=_PILOTS)], (_REPEATS, 1))
    return noise(filter.log_likelihood(repeated, particles, rng).reshape(_REPEATS, _PILOTS))


def work(problem: Problem, particles: int) -> int:
    """Return the cost of one run of the particle filter, as particles × steps × strata."""
    return particles * problem.timeline.n_steps * problem.model.n_strata


def choose_particles(
    filter: ParticleFilter, theta: Floats, rng: np.random.Generator, *, wanted_noise: float, tolerable_noise: float
) -> int:
    """Return enough particles for the wanted noise if they are cheap, and otherwise for the tolerable noise.

    The noise is measured at points from `theta`, and its variance is taken to fall as one over the number of particles.
    That number is capped by the work, so the noise can end up higher than is tolerable.
    """
    work_per_particle = work(filter.problem, 1)
    most = max(_USUAL_WORK // work_per_particle, min(_MOST_WORK // work_per_particle, _ENOUGH_FOR_LONG_SERIES))
    particles = _FEWEST_PARTICLES
    while particles < most:
        variance_of_one = particles * pilot_noise(filter, theta, particles, rng) ** 2
        wanted = min(variance_of_one / wanted_noise**2, _CHEAP_WORK / work_per_particle)
        needed = max(variance_of_one / tolerable_noise**2, wanted)
        if needed <= 1.1 * particles:
            break
        # A very noisy filter says little about how much less noisy a larger one would be, so it grows at most fourfold.
        particles = _MULTIPLE * math.ceil(min(needed, 4 * particles, most) / _MULTIPLE)
    return particles
