"""Optimising each stratum of a panel by itself, given the entries that they share.

One step length for all would hold every stratum to the pace of the worst. And among hundreds of strata, any one start
leaves some at a poor mode, so each takes its own best from many.
"""

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._inference.objective import LONGEST_STEP, Mask, Objective

_LENGTHS = np.array([0, 0.05, 0.3, 1, 3, 10, 50])
_MOST_STEPS = 12
_ENOUGH = 0.5  # Once no stratum gains more than this, joint steps do better.


def with_own_entries(objective: Objective, point: Floats, donors: Floats) -> Floats:
    """Each donor's entries for the strata, with the point's shared ones."""
    points = donors.copy()
    points[:, objective.sparsity.shared] = point[objective.sparsity.shared]
    return points


def best_of_each(objective: Objective, points: Floats) -> tuple[Floats, Floats]:
    """From points with the same shared entries, one with each stratum's best; and what each gains over the first."""
    own, best = objective.sparsity.own, points[0].copy()
    values = objective.terms(points).sum(axis=1) + objective.prior_terms(points)[:, own].sum(axis=2)
    values = np.nan_to_num(values, nan=-1e300, posinf=-1e300, neginf=-1e300)
    best[own] = points[values.argmax(axis=0)[:, None], own]
    return best, values.max(axis=0) - values[0]


def optimize_strata(objective: Objective, point: Floats, moving: Mask) -> Floats:
    """Scoring steps, each of the length that suits its stratum."""
    own, moving = objective.sparsity.own, moving.copy()
    moving[objective.sparsity.shared] = False
    for _ in range(_MOST_STEPS):
        _, gradient = objective.log_density_and_gradient(point[None])
        information = objective.information(point[None], moving, objective.least_precision)
        steps = _LENGTHS[:, None, None] * information.solve(gradient * moving)[0, own]
        tried = np.tile(point, (len(steps), 1))
        tried[:, own] += steps / np.maximum(abs(steps).max(axis=2, keepdims=True) / LONGEST_STEP, 1)
        point, gains = best_of_each(objective, tried)
        if gains.max() < _ENOUGH:
            break
    return point
