"""The estimated parameters as one vector, with their joint prior and Stan's map onto the whole real line.

`theta` is an array of such vectors on (batch, entry). `Values` are the same numbers by name, each on (batch, *shape).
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


class Layout:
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
        self._between = np.isfinite(self.lower) & np.isfinite(self.upper)
        self._beyond = np.isfinite(self.lower) ^ np.isfinite(self.upper)
        self._edge = np.where(np.isfinite(self.lower), self.lower, np.where(self._beyond, self.upper, 0))
        self._scale = np.where(self._between, self.upper - self.lower, np.where(np.isfinite(self.upper), -1, 1))

    @property
    def bounds(self) -> Floats:
        """`constrain` as four rows: the offset, the scale, and whether an entry has one bound or has two."""
        return np.array([self._edge, self._scale, self._beyond, self._between], dtype=float)

    def shape(self, parameter: Parameter) -> tuple[int, ...]:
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
        return {name: theta[..., at].reshape(theta.shape[:-1] + self.shapes[name]) for name, at in self.slices.items()}

    def pack(self, values: Mapping[str, Floats]) -> Floats:
        return np.concatenate([values[name].reshape(len(values[name]), -1) for name in self.slices], axis=1)

    def quantile(self, shares: Floats) -> Floats:
        """Each entry at its share of the prior."""
        theta = np.empty_like(shares)
        for name, at in self.slices.items():
            theta[..., at] = self.priors[name].quantile(shares[..., at])
        return theta

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self.quantile(rng.random((n, self.size)))

    @cached_property
    def _prior_row(self) -> PriorRow:
        return PriorRow([prior for name, prior in self.priors.items() for _ in range(math.prod(self.shapes[name]))])

    def log_prior(self, theta: Floats) -> Floats:
        """With every constant, and −∞ outside the bounds."""
        with np.errstate(all="ignore"):
            terms = self._prior_row.log_density(theta)
            inside = (theta >= self.lower) & (theta <= self.upper) & (terms < np.inf)
        return np.where(inside, terms, -np.inf).sum(axis=-1)

    def constrain(self, unbounded: Floats) -> Floats:
        stretched = np.where(self._beyond, np.exp(np.minimum(unbounded, 700)), unbounded)
        return self._edge + self._scale * np.where(self._between, expit(unbounded), stretched)

    def constrain_derivative(self, unbounded: Floats) -> Floats:
        """Each entry depends on its own alone, so this is the diagonal of the Jacobian."""
        stretch = np.where(self._beyond, np.exp(np.minimum(unbounded, 700)), 1)
        return self._scale * np.where(self._between, expit(unbounded) * expit(-unbounded), stretch)

    def unconstrain(self, theta: Floats) -> Floats:
        share = (theta - self._edge) / self._scale
        with np.errstate(all="ignore"):
            return np.where(self._between, logit(share), np.where(self._beyond, np.log(share), share))

    def log_jacobian(self, unbounded: Floats) -> Floats:
        """The log determinant of `constrain`."""
        between = np.log(np.abs(self._scale)) + 2 * log_expit(unbounded) - unbounded
        return np.where(self._between, between, unbounded * self._beyond).sum(axis=-1)

    def unbounded_log_prior_and_gradient(self, unbounded: Floats) -> tuple[Floats, Floats]:
        """`log_prior` plus `log_jacobian`. Where an entry rounds to its bound, they may not be finite."""
        terms, derivatives = self._prior_row.log_density_and_derivative(self.constrain(unbounded))
        of_jacobian = np.where(self._between, -np.tanh(unbounded / 2), self._beyond)
        with np.errstate(all="ignore"):
            gradient = derivatives * self.constrain_derivative(unbounded) + of_jacobian
            return terms.sum(axis=-1) + self.log_jacobian(unbounded), gradient
