"""The functions that the optimiser maximises, and the coordinates in which it moves.

A *point* is in Stan's unbounded coordinates, shifted so that the prior's median is at zero. A bound therefore lies at
infinity, and one unit multiplies a rate by e. An entry with no bound is measured in its prior's standard deviations, if
those exceed 1. Arrays of points are on (batch, entry).
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.information import Information, Sparsity, definite

Mask = NDArray[np.bool_]

#: How far a bounded entry may go from zero. There its distance from the bound has shrunk to about 1e-11 of the
#: median's.
FURTHEST = 25.0

#: How far any entry may go in one step. A judgement: longer steps often reach epidemics that explode or die out.
LONGEST_STEP = 2.0

_DIFFERENCE_STEP = 1e-6  # for finite differences, whose error is from rounding if smaller and from curvature if larger
_NORMAL_IQR = 1.349  # the interquartile range of a standard normal distribution


class Objective(ABC):
    """A log density to maximise: the log-likelihood, plus a term for each entry that a subclass defines."""

    #: The curvature that the optimiser assumes along each entry, before the counts add theirs.
    least_precision: Floats

    def __init__(self, filter: Filter) -> None:
        self.filter, self.layout = filter, filter.problem.layout
        self.sparsity = Sparsity.of(self.layout)
        self.bounded = np.isfinite(self.layout.lower) | np.isfinite(self.layout.upper)
        self.is_deviate = self.mask([p.name for p in self.layout.model.estimated if p.scale])
        quartiles = self.layout.quantile(np.outer([0.25, 0.5, 0.75], np.ones(self.layout.size)))
        lower, median, upper = np.clip(self.layout.unconstrain(quartiles), -1e12, 1e12)
        self.centre = np.where(self.bounded, median.clip(-FURTHEST, FURTHEST), median)
        #: The standard deviation of a normal distribution with the prior's quartiles, on the unbounded scale.
        self.prior_sd = np.clip((upper - lower) / _NORMAL_IQR, 1e-6, np.where(self.bounded, 100, np.inf))
        self.unit = np.where(self.bounded, 1, np.maximum(self.prior_sd, 1))

    @abstractmethod
    def log_density_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        """Return both for each point. Where either cannot be computed, they are −∞ and zeros."""

    @abstractmethod
    def prior_terms(self, points: Floats) -> Floats:
        """Return what each entry adds to the log-likelihood, on (batch, entry)."""

    def mask(self, names: list[str]) -> Mask:
        """Mark the entries of these parameters."""
        mask = np.zeros(self.layout.size, dtype=bool)
        for name in names:
            mask[self.layout.slices[name]] = True
        return mask

    def unbounded(self, points: Floats) -> Floats:
        """Convert points to Stan's unbounded scale."""
        return self.centre + self.unit * points

    def theta(self, points: Floats) -> Floats:
        """Convert points to the parameters' own scale."""
        return self.layout.constrain(self.unbounded(points))

    def points(self, unbounded: Floats) -> Floats:
        """Convert from Stan's unbounded scale to points."""
        return (unbounded - self.centre) / self.unit

    def terms(self, points: Floats) -> Floats:
        """Return the log probability of each count, on (…, count, stratum)."""
        terms = self.filter.terms(self.theta(points.reshape(-1, self.layout.size)))
        return terms.reshape(*points.shape[:-1], -1, terms.shape[-1])

    def information(self, points: Floats, moving: Mask, diagonal: Floats) -> Information:
        """Return the information about the `moving` entries at each point, with `diagonal` added.

        The filter's gradient is only the sum of the counts' scores, so the single scores come from finite differences.
        """
        offsets = _DIFFERENCE_STEP * self.sparsity.passes * moving
        terms = self.terms(points[:, None] + np.vstack([offsets, np.zeros(len(moving))]))
        with np.errstate(invalid="ignore"):
            scores = (terms[:, :-1] - terms[:, -1:]) / _DIFFERENCE_STEP
        usable = abs(scores) < 1e100  # This excludes NaN, and scores whose squares could overflow.
        return Information(self.sparsity, np.where(usable, scores, 0), diagonal)


class LogPosterior(Objective):
    """The log posterior density on the unbounded scale, whose modes are where the chains start."""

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
        """Estimate the posterior's precision at a mode, on the unbounded scale. It is positive definite."""
        (information,) = self.information(point[None], np.ones(len(point), dtype=bool), self.least_precision).dense()
        return definite(information) / np.outer(self.unit, self.unit)
