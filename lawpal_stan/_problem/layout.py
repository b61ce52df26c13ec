"""Arranges the estimated parameters in one vector, with their joint prior and Stan's map onto the whole real line.

`theta` is an array of such vectors on (batch, entry). `Values` are the same numbers by name, each on (batch, *shape).
`unbounded` is `theta` on the scale on which samplers and optimisers work, where any real number is allowed.
"""

import itertools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.parts import Description, Parameter
from lawpal_stan._description.priors import Prior, PriorRow
from lawpal_stan._problem.effects import WEEKDAYS, Basis

Values = dict[str, Floats]

_LARGEST_EXPONENT = 700  # The exponential overflows a little above 709.


class Layout:
    """The place of each estimated parameter in the vector `theta`, and the prior and the bounds of each entry.

    Attributes:
        priors: The prior of each estimated parameter, which all its entries share.
        shapes: The shape of each, which is () for a single number.
        slices: The entries of `theta` that each takes.
        size: The number of entries.
        lower: The lower bound of each entry, which may be −∞.
        upper: The upper bound of each entry, which may be ∞.
    """

    def __init__(self, model: Description, bases: Mapping[str, Basis]) -> None:
        self.model = model
        #: The labels along each dimension that a parameter can have.
        self.coords: dict[str, list[Any]] = {
            effect.dim: list(WEEKDAYS if effect.kind == "weekday" else range(1, bases[effect.name].size + 1))
            for effect in model.effects
        }
        if strata := model.strata:
            self.coords["stratum"] = list(strata.names)
            self.coords["pair"] = [f"{strata.names[row]} | {strata.names[column]}" for row, column in strata.pairs]
        self.priors: dict[str, Prior] = {p.name: p.prior for p in model.estimated if p.prior}
        self.shapes = {p.name: self.shape(p) for p in model.estimated}
        edges = list(itertools.accumulate(map(math.prod, self.shapes.values()), initial=0))
        self.slices = {name: slice(*ends) for name, ends in zip(self.shapes, itertools.pairwise(edges), strict=True)}
        self.size = edges[-1]
        self.lower = np.repeat([prior.lower for prior in self.priors.values()], np.diff(edges))
        self.upper = np.repeat([prior.upper for prior in self.priors.values()], np.diff(edges))

        # An entry is offset + scale × f(unbounded), where f is the inverse logit if the entry has two bounds, the
        # exponential if it has one, and the identity if it has none.
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        self._two_bounds = has_lower & has_upper
        self._one_bound = has_lower != has_upper
        self._offset = np.where(has_lower, self.lower, np.where(has_upper, self.upper, 0))
        self._scale = np.where(self._two_bounds, self.upper - self.lower, np.where(has_upper, -1, 1))

    @property
    def bounds(self) -> Floats:
        """The terms of `constrain` in four rows: the offset, the scale, and marks for one bound and for two."""
        return np.array([self._offset, self._scale, self._one_bound, self._two_bounds], dtype=float)

    def shape(self, parameter: Parameter) -> tuple[int, ...]:
        """Return the shape of any of the model's parameters, whether it is estimated or fixed."""
        return tuple(len(self.coords[dim]) for dim in parameter.dims)

    @cached_property
    def labels(self) -> list[str]:
        """A name for each entry, such as `beta` or `beta[young]`."""
        return [
            f"{p.name}[{', '.join(map(str, place))}]" if place else p.name
            for p in self.model.estimated
            for place in itertools.product(*(self.coords[dim] for dim in p.dims))
        ]

    def unpack(self, theta: Floats) -> Values:
        """Split vectors into the values of each parameter."""
        return {name: theta[..., at].reshape(theta.shape[:-1] + self.shapes[name]) for name, at in self.slices.items()}

    def pack(self, values: Mapping[str, Floats]) -> Floats:
        """Join the values of the estimated parameters into vectors. This is the inverse of `unpack`."""
        return np.concatenate([values[name].reshape(len(values[name]), -1) for name in self.slices], axis=1)

    def quantile(self, shares: Floats) -> Floats:
        """Return the quantile of each entry's prior, at the probabilities in `shares` on (…, entry)."""
        theta = np.empty_like(shares)
        for name, at in self.slices.items():
            theta[..., at] = self.priors[name].quantile(shares[..., at])
        return theta

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """Draw n vectors from the prior."""
        return self.quantile(rng.random((n, self.size)))

    @cached_property
    def _prior_row(self) -> PriorRow:
        return PriorRow([prior for name, prior in self.priors.items() for _ in range(math.prod(self.shapes[name]))])

    def log_prior(self, theta: Floats) -> Floats:
        """Return the log prior density of each vector, with its normalising constants. It is −∞ outside the bounds."""
        with np.errstate(all="ignore"):
            terms = self._prior_row.log_density(theta)
            inside = (theta >= self.lower) & (theta <= self.upper) & (terms < np.inf)
        return np.where(inside, terms, -np.inf).sum(axis=-1)

    def constrain(self, unbounded: Floats) -> Floats:
        """Map unbounded vectors to `theta`, as Stan does."""
        stretched = np.where(self._one_bound, np.exp(np.minimum(unbounded, _LARGEST_EXPONENT)), unbounded)
        return self._offset + self._scale * np.where(self._two_bounds, expit(unbounded), stretched)

    def constrain_derivative(self, unbounded: Floats) -> Floats:
        """Return the derivative of `constrain` for each entry. The Jacobian is diagonal, so that is all of it."""
        stretch = np.where(self._one_bound, np.exp(np.minimum(unbounded, _LARGEST_EXPONENT)), 1)
        return self._scale * np.where(self._two_bounds, expit(unbounded) * expit(-unbounded), stretch)

    def unconstrain(self, theta: Floats) -> Floats:
        """Map `theta` to unbounded vectors. This is the inverse of `constrain`."""
        share = (theta - self._offset) / self._scale
        with np.errstate(all="ignore"):
            return np.where(self._two_bounds, logit(share), np.where(self._one_bound, np.log(share), share))

    def log_jacobian(self, unbounded: Floats) -> Floats:
        """Return the log of the absolute determinant of the Jacobian of `constrain`, for each vector."""
        between = np.log(np.abs(self._scale)) + 2 * log_expit(unbounded) - unbounded
        return np.where(self._two_bounds, between, unbounded * self._one_bound).sum(axis=-1)

    def unbounded_log_prior_and_gradient(self, unbounded: Floats) -> tuple[Floats, Floats]:
        """Return `log_prior` plus `log_jacobian` for each unbounded vector, and the gradient of that sum.

        They may not be finite where an entry is so extreme that it rounds to its bound.
        """
        terms, derivatives = self._prior_row.log_density_and_derivative(self.constrain(unbounded))
        of_jacobian = np.where(self._two_bounds, -np.tanh(unbounded / 2), self._one_bound)
        with np.errstate(all="ignore"):
            gradient = derivatives * self.constrain_derivative(unbounded) + of_jacobian
            return terms.sum(axis=-1) + self.log_jacobian(unbounded), gradient
