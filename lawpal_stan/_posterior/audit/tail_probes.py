"""Points beyond a fit's draws, where the exact posterior may have mass that the fit never saw.

Importance weights cannot reveal a region that has no draws, so a posterior that is too narrow can pass every check on
its own draws. Stretching the draws about their mean would only throw them off a curved ridge. Instead, probes set out
from them on a random walk over the closest approximation, flattened by a power below 1.
"""

import math

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.particle_tuning import closest_approximation
from lawpal_stan._inference.random_walk import RandomWalk
from lawpal_stan._posterior.predictive import evenly_spaced
from lawpal_stan._problem.problem import Problem

# The length of the walk. A judgement: a longer one reaches further along a ridge, but each step runs the filter.
_STAGES = 6  # The walk's covariance is learned again after each.
_STEPS_PER_PARAMETER, _MOST_STEPS = 4, 40  # in each stage


def probe_tails(problem: Problem, theta: Floats, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return n points in and beyond the draws `theta`, and the log of their density over the prior's.

    That log ratio, which is known up to a constant, is what their importance weights must undo.
    """
    filter, layout = Filter(closest_approximation(problem)), problem.layout
    # The more parameters, the less the flattened posterior can differ and still overlap the real one.
    power = 1 - min(0.5, math.sqrt(1.6 / layout.size))

    def log_density(points: Floats) -> Floats:
        values = layout.constrain(points)
        return layout.log_prior(values) + layout.log_jacobian(points) + power * filter.log_likelihood(values)

    draws = np.clip(layout.unconstrain(theta), -1e12, 1e12)
    walk, points = RandomWalk(np.atleast_2d(np.cov(draws.T)), rng), evenly_spaced(draws, n)
    lp = log_density(points)
    for _ in range(_STAGES):
        for _ in range(min(_STEPS_PER_PARAMETER * layout.size, _MOST_STEPS)):
            walk.step(log_density, points, lp, tune=True)
        if n > 10 * layout.size:  # Fewer points would give a poor covariance.
            walk.learn(points)
    found = layout.constrain(points)
    return found, power * filter.log_likelihood(found)
