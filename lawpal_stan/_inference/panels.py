"""Optimising each stratum of a panel by itself, while the entries that they share stay fixed.

With one step length for all, the stratum that needs the shortest steps would slow every other. And among hundreds of
strata, any one start leaves some at a poor mode, so each stratum takes its own best from many starts.
"""

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._inference.objective import LONGEST_STEP, Mask, Objective

# Multiples of the scoring step. They span a wide range because the information misjudges the curvature far from a mode,
# and include 0 so that no stratum can lose.
_STEP_LENGTHS = np.array([0, 0.05, 0.3, 1, 3, 10, 50])
# Judgements of when to hand over to joint steps, which cost less and can move the shared entries too.
_MOST_STEPS = 12
_LEAST_GAIN = 0.5  # in log density, for the stratum that gains most


def with_shared_entries(objective: Objective, point: Floats, others: Floats) -> Floats:
    """Return copies of the `others`, in which the shared entries are those of `point`."""
    points = others.copy()
    points[:, objective.sparsity.shared] = point[objective.sparsity.shared]
    return points


def best_by_stratum(objective: Objective, points: Floats) -> tuple[Floats, Floats]:
    """Combine points that have the same shared entries, giving each stratum its best entries among them.

    Return the combined point, and each stratum's gain in log density over the first of the points.
    """
    own, best = objective.sparsity.own, points[0].copy()
    values = objective.terms(points).sum(axis=1) + objective.prior_terms(points)[:, own].sum(axis=2)
    values = np.nan_to_num(values, nan=-1e300, posinf=-1e300, neginf=-1e300)
    best[own] = points[values.argmax(axis=0)[:, None], own]
    return best, values.max(axis=0) - values[0]


def optimize_strata(objective: Objective, point: Floats, moving: Mask) -> Floats:
    """Improve each stratum's own entries by scoring: Newton steps with the information as the Hessian."""
    own, moving = objective.sparsity.own, moving.copy()
    moving[objective.sparsity.shared] = False
    for _ in range(_MOST_STEPS):
        _, gradient = objective.log_density_and_gradient(point[None])
        information = objective.information(point[None], moving, objective.least_precision)
        steps = _STEP_LENGTHS[:, None, None] * information.solve(gradient * moving)[0, own]
        tried = np.tile(point, (len(steps), 1))
        too_long_by = np.maximum(abs(steps).max(axis=2, keepdims=True) / LONGEST_STEP, 1)
        tried[:, own] += steps / too_long_by
        point, gains = best_by_stratum(objective, tried)
        if gains.max() < _LEAST_GAIN:
            break
    return point
