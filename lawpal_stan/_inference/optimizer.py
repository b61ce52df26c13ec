"""BFGS from many starts at once, so that they share the cost of each call from Python.

An epidemic's likelihood has steep walls and long narrow ridges, where plain BFGS crawls. So each run of iterations
starts from the `Information` matrix, and has only to learn the difference. That matrix takes a pass of the filter for
each colour of the `Sparsity`, so runs are long enough to make it the lesser cost.
"""

from typing import NamedTuple

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._inference.information import Information
from lawpal_stan._inference.objective import LONGEST_STEP, Mask, Objective
from lawpal_stan._inference.panels import best_of_each, optimize_strata, with_own_entries

_SHORTEST_RUN, _MOST_RUNS = 20, 30
_ROUGH = 1e-2
_APART = 0.1
_CATCHING_UP = 3  # runs
_PANEL_SHARE = 4  # In a panel, one start in so many is searched from, as each has the best of all for each stratum.
_AT_ONCE = 2**22  # numbers in the scores and the matrices of a batch


class Mode(NamedTuple):
    point: Floats
    log_density: float


def find_modes(objective: Objective, starts: Floats, moving: Mask, within: float) -> list[Mode]:
    """Roughly where the starts lead, best first, as far as that is `within` so much of the best."""
    if not objective.sparsity.is_panel:
        return _race(objective, starts, moving, within)
    few = starts[::_PANEL_SHARE]
    mixed = np.array([best_of_each(objective, with_own_entries(objective, start, starts))[0] for start in few])
    best, *others = (mode.point for mode in _race(objective, mixed, moving, within))
    # With the shared entries now known, a stratum that is stuck at a poor mode may find a better from another start.
    retried = [optimize_strata(objective, start, moving) for start in with_own_entries(objective, best, few)]
    return _race(objective, np.array([best_of_each(objective, np.array([best, *retried]))[0], *others]), moving, within)


def _race(objective: Objective, starts: Floats, moving: Mask, within: float) -> list[Mode]:
    """A search is given up when it meets a better one, or when a few more runs like its last would leave it too low."""
    points, values, active = starts.copy(), np.full(len(starts), -np.inf), np.ones(len(starts), dtype=bool)
    for _ in range(_MOST_RUNS):
        gains = np.zeros(len(points))
        points[active], values[active], gains[active] = _run(objective, points[active], moving, _ROUGH)
        order = np.argsort(-values)
        kept = order[_is_first_there(points[order]) & (values + _CATCHING_UP * gains >= values.max() - within)[order]]
        points, values, active = points[kept], values[kept], gains[kept] > _ROUGH
        if not active.any():
            break
    return _parted_by_valleys(objective, points, values)


def optimize(objective: Objective, starts: Floats, moving: Mask, tolerance: float) -> tuple[Floats, Floats]:
    """Each start goes on until a run gains less than the tolerance. Gives the points and their log densities."""
    points, values, active = starts.copy(), np.empty(len(starts)), np.arange(len(starts))
    for _ in range(_MOST_RUNS):
        points[active], values[active], gains = _run(objective, points[active], moving, tolerance)
        if not (active := active[gains > tolerance]).size:
            break
    return points, values


def _is_first_there(points: Floats) -> Mask:
    return np.array([(abs(point - points[:at]).max(axis=1) > _APART).all() for at, point in enumerate(points)])


def _parted_by_valleys(objective: Objective, points: Floats, values: Floats) -> list[Mode]:
    """Searches stop far apart on level ground. Two have found the same mode if it is no lower half-way between them."""
    kept = [0]
    for at in range(1, len(points)):
        between, _ = objective.log_density_and_gradient((points[kept] + points[at]) / 2)
        if between.max() < values[at] - _ROUGH:
            kept.append(at)
    return [Mode(points[at], float(values[at])) for at in kept]


def _run(objective: Objective, starts: Floats, moving: Mask, tolerance: float) -> tuple[Floats, Floats, Floats]:
    """The points that one run reaches, their log densities, and what each has gained."""
    points, (values, gradients) = starts.copy(), objective.log_density_and_gradient(starts)
    before = values.copy()
    if objective.sparsity.is_panel:
        apart = np.array([optimize_strata(objective, start, moving) for start in starts])
        for member, (value, gradient) in enumerate(zip(*objective.log_density_and_gradient(apart), strict=True)):
            if value > before[member]:  # It can fail to be, where a stratum has a likelihood and no gradient.
                points[member], values[member], gradients[member] = apart[member], value, gradient
    passes, size = objective.sparsity.colours.shape
    batch = max(_AT_ONCE // (passes * (objective.filter.problem.observations.counts.size + size)), 1)
    possible = np.flatnonzero(np.isfinite(values) & moving.any())
    for at in (possible[first : first + batch] for first in range(0, len(possible), batch)):
        search = _Search(objective, moving, points[at], values[at], gradients[at])
        search.iterate(max(_SHORTEST_RUN, passes), tolerance / 1000)
        points[at], values[at] = search.points, search.values
    return points, values, np.subtract(values, before, out=np.zeros(len(values)), where=np.isfinite(before))


class _Search:
    """An iteration tries one step for each member. One that fails is tried shorter, while the others go on."""

    def __init__(self, objective: Objective, moving: Mask, points: Floats, values: Floats, gradients: Floats) -> None:
        self.points, self.values, self._gradients = points, values, gradients * moving
        self._objective, self._moving = objective, moving

    def iterate(self, iterations: int, tolerance: float) -> None:
        information = self._objective.information(self.points, self._moving, self._objective.least_precision)
        inverse, lengths = _InverseHessian(information, iterations, *self.points.shape), np.ones(len(self.points))
        with np.errstate(all="ignore"):
            for _ in range(iterations):
                directions = inverse.times(self._gradients)
                lengths = np.minimum(lengths, LONGEST_STEP / abs(directions).max(axis=1))
                steps = lengths[:, None] * directions
                slopes = np.vecdot(steps, self._gradients)
                if not (active := slopes > tolerance).any():
                    break
                gains, changes = self._try(steps, active)
                curved = (gains > 0) & (np.vecdot(steps, changes) > 0.1 * slopes)
                inverse.update(curved, steps, changes)
                top_of_parabola = np.maximum(slopes / (slopes - gains) / 2, 0.1)
                lengths = np.where(curved, 1, lengths * np.where(gains > 0, 3, top_of_parabola))

    def _try(self, steps: Floats, active: Mask) -> tuple[Floats, Floats]:
        """Take the steps that gain. Gives the gains, and how far each gradient falls."""
        points, values, gradients = self.points + steps, self.values.copy(), self._gradients.copy()
        values[active], gradients[active] = self._objective.log_density_and_gradient(points[active])
        gradients *= self._moving
        gains, changes = values - self.values, self._gradients - gradients
        taken = gains > 0
        self.points[taken], self.values[taken], self._gradients[taken] = points[taken], values[taken], gradients[taken]
        return gains, changes


class _InverseHessian:
    """Of the negative log density: a multiple of the information's inverse, plus two outer products for each step.

    Away from a mode the scores overstate the curvature, and BFGS is slow to unlearn that. So before each update the
    whole matrix is scaled up, if the step shows it too small (Al-Baali, 1998).
    """

    def __init__(self, information: Information, most_steps: int, batch: int, size: int) -> None:
        self._information, self._scale, self._rank = information, np.ones((batch, 1)), 0
        self._left, self._right = np.zeros((2, batch, 2 * most_steps, size))

    def times(self, vectors: Floats) -> Floats:
        left, right = self._left[:, : self._rank], self._right[:, : self._rank]
        return self._scale * (self._information.solve(vectors) + (vectors[:, None] @ right.mT @ left)[:, 0])

    def update(self, members: Mask, s: Floats, y: Floats) -> None:
        """With the steps s, over which the gradients fell by y."""
        Hy = self.times(y)[members]
        s, y, at = s[members], y[members], self._rank
        sy, yHy = np.vecdot(s, y)[:, None], np.vecdot(y, Hy)[:, None]
        factor = np.maximum(sy / yHy, 1)
        self._scale[members] *= factor
        a = ((1 + factor * yHy / sy) / 2 * s - factor * Hy) / (sy * self._scale[members])
        self._left[members, at] = self._right[members, at + 1] = s
        self._right[members, at] = self._left[members, at + 1] = a
        self._rank += 2
