"""The likelihood surface, which levels off towards a bound.

Standard normal deviates keep their density as a penalty, since without it a random walk would follow every count.
"""

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.objective import FAR, Mask, Objective
from lawpal_stan._inference.optimizer import Mode, optimize

_TOLERANCE = 1e-6
_NEAR_A_BOUND = 4
_INLAND = (-6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6)
_MOST_RELEASES = 12


class Surface(Objective):
    """Only the `free` entries are to move. The sd of deviates is not among them, as it would undo their penalty."""

    def __init__(self, filter: Filter) -> None:
        super().__init__(filter)
        self.free = ~self.mask([p.scale for p in self.layout.model.estimated if p.scale in self.layout.slices])
        self.least_precision = np.where(self.is_deviate, 1, 0.01)
        self._reach = np.where(self.bounded, FAR, np.inf)

    def clipped(self, points: Floats) -> Floats:
        return np.minimum(np.maximum(points, -self._reach), self._reach)

    def unbounded(self, points: Floats) -> Floats:
        return super().unbounded(self.clipped(points))

    def log_density(self, points: Floats) -> Floats:
        return self.filter.log_likelihood(self.theta(points)) + self.prior_terms(points).sum(axis=1)

    def prior_terms(self, points: Floats) -> Floats:
        return -0.5 * (self.unbounded(points) * self.is_deviate) ** 2

    def log_density_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        theta = self.layout.constrain(unbounded := self.unbounded(points))
        values, by_theta = self.filter.log_likelihood_and_gradient(theta)
        stretch = self.layout.constrain_derivative(unbounded) * self.unit * (abs(points) <= self._reach)
        deviates = theta * self.is_deviate
        return values - np.vecdot(deviates, deviates) / 2, (by_theta - deviates) * stretch

    def gains(self, point: Floats, values: Floats) -> Floats:
        """For each entry, what the log density gains if that alone takes its new value."""
        tried = np.where(self.sparsity.colours * (values != point), values, point)
        changes = np.zeros((len(tried), self.layout.model.n_strata))
        if (changed := (tried != point).any(axis=1)).any():
            totals = self.terms(np.vstack([point, tried[changed]])).sum(axis=1)
            changes[changed] = totals[1:] - totals[0]
        return self.sparsity.by_entry(changes) + self.prior_terms(values) - self.prior_terms(point)

    def polish(self, point: Floats, moving: Mask) -> Mode:
        """The top of the hill that the point is on."""
        for _ in range(_MOST_RELEASES):
            (point,), (value,) = optimize(self, self.clipped(point)[None], moving, _TOLERANCE)
            if not np.isfinite(value) or (inland := self._released(point, moving)) is None:
                break
            point = inland
        return Mode(self.clipped(point), float(self.log_density(point[None])[0]))

    def _released(self, point: Floats, moving: Mask) -> Floats | None:
        """Near a bound the surface is level, so a search can stall there although there is higher ground inland."""
        if not (stalled := moving & self.bounded & (abs(point) > _NEAR_A_BOUND)).any():
            return None
        gains = np.array([self.gains(point, np.where(stalled, place, point)) for place in _INLAND])
        places, gains = np.take(_INLAND, gains.argmax(axis=0)), gains.max(axis=0)
        if gains.max() < _TOLERANCE:
            return None
        tried = np.where([gains >= _TOLERANCE, np.arange(len(point)) == gains.argmax()], places, point)
        return tried[self.log_density(tried).argmax()]
