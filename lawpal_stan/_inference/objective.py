"""What the optimiser maximises, in coordinates without edges.

They are Stan's unbounded ones, centred on the prior's median. So a bound lies at infinity, and one unit is a factor of
e in a rate. Points are on (batch, entry).
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.information import Information, Sparsity, definite

Mask = NDArray[np.bool_]

#: How far a bounded entry may go. Further out, its value could not be told from the bound.
FAR = 25.0

#: How far any entry may go in one step.
LONGEST_STEP = 2.0

_NUDGE = 1e-6


class Objective(ABC):
    #: What the optimiser takes the curvature along each entry to be, where the counts add none.
    least_precision: Floats

    def __init__(self, filter: Filter) -> None:
        self.filter, self.layout = filter, filter.problem.layout
        self.sparsity = Sparsity.of(self.layout)
        self.bounded = np.isfinite(self.layout.lower) | np.isfinite(self.layout.upper)
        self.is_deviate = self.mask([p.name for p in self.layout.model.estimated if p.scale])
        quartiles = self.layout.quantile(np.outer([0.25, 0.5, 0.75], np.ones(self.layout.size)))
        lower, median, upper = np.clip(self.layout.unconstrain(quartiles), -1e12, 1e12)
        self.centre = np.where(self.bounded, median.clip(-FAR, FAR), median)
        #: That of a normal distribution with the prior's quartiles, on Stan's scale.
        self.prior_sd = np.clip((upper - lower) / 1.349, 1e-6, np.where(self.bounded, 100, np.inf))
        self.unit = np.where(self.bounded, 1, np.maximum(self.prior_sd, 1))

    @abstractmethod
    def log_density_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        """Where either cannot be computed, they are −∞ and zeros."""

    @abstractmethod
    def prior_terms(self, points: Floats) -> Floats:
        """(batch, entry): what each entry adds to the log-likelihood."""

    def mask(self, names: list[str]) -> Mask:
        mask = np.zeros(self.layout.size, dtype=bool)
        for name in names:
            mask[self.layout.slices[name]] = True
        return mask

    def unbounded(self, points: Floats) -> Floats:
        return self.centre + self.unit * points

    def theta(self, points: Floats) -> Floats:
        return self.layout.constrain(self.unbounded(points))

    def points(self, unbounded: Floats) -> Floats:
        return (unbounded - self.centre) / self.unit

    def terms(self, points: Floats) -> Floats:
        """(…, count, stratum): the log probability of each count."""
        terms = self.filter.terms(self.theta(points.reshape(-1, self.layout.size)))
        return terms.reshape(*points.shape[:-1], -1, terms.shape[-1])

    def information(self, points: Floats, moving: Mask, diagonal: Floats) -> Information:
        """The reverse pass gives only the sum of the counts' scores, so each one's comes from differences."""
        nudges = _NUDGE * self.sparsity.colours * moving
        terms = self.terms(points[:, None] + np.vstack([nudges, np.zeros(len(moving))]))
        with np.errstate(invalid="ignore"):
            scores = (terms[:, :-1] - terms[:, -1:]) / _NUDGE
        return Information(self.sparsity, np.where(abs(scores) < 1e100, scores, 0), diagonal)


class LogPosterior(Objective):
    def __init__(self, filter: Filter) -> None:
        super().__init__(filter)
        self.least_precision = (self.unit / self.prior_sd) ** 2

    def log_density_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        values, gradients = self.filter.log_posterior_and_gradient(self.unbounded(points))
        return values, gradients * self.unit

    def prior_terms(self, points: Floats) -> Floats:
        layout, theta = self.layout, self.theta(points)
        with np.errstate(all="ignore"):
            densities = [prior.log_density(theta[:, layout.slices[name]]) for name, prior in layout.priors.items()]
            return np.hstack(densities) + np.log(abs(layout.constrain_derivative(self.unbounded(points))))

    def precision(self, point: Floats) -> Floats:
        """About that of the posterior at a mode, on Stan's scale. It is positive definite."""
        (information,) = self.information(point[None], np.ones(len(point), dtype=bool), self.least_precision).dense()
        return definite(information) / np.outer(self.unit, self.unit)
