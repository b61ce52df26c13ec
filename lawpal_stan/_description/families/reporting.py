"""A reporting probability q that each count draws from normal(μ, σ) on [0, 1]. See `lawpal_quadrature.stan`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from lawpal_stan._description.expressions import Expr, nodes
from lawpal_stan._description.families.special import Integral, erf, integral, log, maximum, minimum, reciprocal, sqrt


def reporting_quantile(level: Any, mu: Any, sigma: Any) -> Any:
    """The quantiles of q, which are all μ where σ = 0."""
    sigma = np.maximum(sigma, 1e-300)
    below, within = ndtr(-mu / sigma), ndtr((1 - mu) / sigma)
    return np.clip(mu + sigma * ndtri(below + level * (within - below)), 0, 1)


class Reporting:
    def __init__(self, mu: Expr, sigma: Expr) -> None:
        # Below a millionth of μ, σ no longer changes the likelihood, but rounding in the integral would.
        self.mu, self.sigma = mu, maximum(sigma, 1e-6 * mu)
        self.variance = self.sigma**2
        self.precision = reciprocal(self.variance)

    def mode(self, a: Expr, Lambda: Expr) -> Expr:
        """The q that maximises q^a exp(−q Λ) times the density: the root of a quadratic, with nothing to cancel."""
        b, product = self.mu - Lambda * self.variance, 2 * a * self.variance
        return maximum(b, 0) + product / (sqrt(b**2 + 2 * product) + maximum(b, -b))

    def window(self, y: Expr, Lambda: Expr, drop: float, widen: Expr) -> tuple[Expr, Expr]:
        """The ends of the interval of u = √q beyond which the log integrand has fallen by `drop`.

        `widen` is how much longer the upper tail of the count's likelihood is than a Poisson one's.
        """
        a = y + 0.5
        q = minimum(self.mode(a, Lambda), 1)
        u, from_count, from_prior = sqrt(q), a / q, q * self.precision
        slope, curvature = maximum(a - (1 - self.mu) * self.precision - Lambda, 0), from_count + from_prior
        reach = drop / (slope + sqrt(slope**2 + 2 * drop * curvature))
        above = sqrt(0.5 * drop / (from_count * reciprocal(widen**2) + from_prior))
        return maximum(u - reach - reach**2 * (u * self.precision / curvature), 0), minimum(u + above, 1)

    def integrate(
        self, y: Expr, cost: Callable[[Expr], Expr], window: tuple[Expr, Expr], n_nodes: int
    ) -> tuple[Expr, Integral]:
        """q at the nodes of a Gauss–Legendre rule, and the expectation of q^y exp(−cost(q))."""
        places, weights = np.polynomial.legendre.leggauss(n_nodes)
        spare = -n_nodes % 4  # Nodes of no weight fill the last vector.
        lower, width = window[0], window[1] - window[0]
        u = lower + width * nodes(np.pad((places + 1) / 2, (0, spare), "edge"))
        q = u**2
        log_integrand = (2 * y + 1) * log(u) - cost(q) - 0.5 * self.precision * (q - self.mu) ** 2
        found = integral(log_integrand, nodes(np.pad(weights, (0, spare))), width)
        scale = math.sqrt(2) * self.sigma
        mass = 0.5 * math.sqrt(math.pi) * scale * (erf((1 - self.mu) / scale) + erf(self.mu / scale))
        return q, found._replace(log_value=found.log_value - log(mass))
