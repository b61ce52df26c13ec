"""A reporting probability q that each count draws for itself, from normal(μ, σ) truncated to [0, 1].

Integrals over q are taken in u = √q, in which the integrand is close to normal even for a count of zero. The twin is
`lawpal_quadrature.stan`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from lawpal_stan._description.expressions import Expr, nodes
from lawpal_stan._description.families.special import Integral, erf, integral, log, maximum, minimum, reciprocal, sqrt


def reporting_quantile(level: Any, mu: Any, sigma: Any) -> Any:
    """Return the quantile of q at `level`. Where σ = 0, every quantile is μ."""
    sigma = np.maximum(sigma, 1e-300)
    below, within = ndtr(-mu / sigma), ndtr((1 - mu) / sigma)
    return np.clip(mu + sigma * ndtri(below + level * (within - below)), 0, 1)


class Reporting:
    """The distribution of q, as expressions, with the means to integrate a count's likelihood over it."""

    def __init__(self, mu: Expr, sigma: Expr) -> None:
        # Below a millionth of μ, σ no longer changes the likelihood, but rounding in the integral would.
        self.mu, self.sigma = mu, maximum(sigma, 1e-6 * mu)
        self.variance = self.sigma**2
        self.precision = reciprocal(self.variance)

    def mode(self, a: Expr, Lambda: Expr) -> Expr:
        """Return the q that maximises q^a exp(−q Λ) times the normal density. It can exceed 1.

        It is the positive root of a quadratic, written so that no digits cancel whatever the sign of b.
        """
        b, product = self.mu - Lambda * self.variance, 2 * a * self.variance
        return maximum(b, 0) + product / (sqrt(b**2 + 2 * product) + maximum(b, -b))

    def window(self, y: Expr, Lambda: Expr, drop: float, widen: Expr) -> tuple[Expr, Expr]:
        """Return the ends of the interval of u = √q at which the log integrand is about `drop` below its peak.

        `widen` says how many times longer the upper tail of the count's likelihood is than that of a Poisson count.
        """
        a = y + 0.5
        q = minimum(self.mode(a, Lambda), 1)
        u, from_count, from_prior = sqrt(q), a / q, q * self.precision
        # Half the slope of the log integrand at its peak, which is zero unless that is at q = 1, and a quarter of its
        # curvature. From those, `reach` is the distance to the lower end, and `above` is the distance to the upper.
        slope, curvature = maximum(a - (1 - self.mu) * self.precision - Lambda, 0), from_count + from_prior
        reach = drop / (slope + sqrt(slope**2 + 2 * drop * curvature))
        above = sqrt(0.5 * drop / (from_count * reciprocal(widen**2) + from_prior))
        return maximum(u - reach - reach**2 * (u * self.precision / curvature), 0), minimum(u + above, 1)

    def integrate(
        self, y: Expr, cost: Callable[[Expr], Expr], window: tuple[Expr, Expr], n_nodes: int
    ) -> tuple[Expr, Integral]:
        """Integrate q^y exp(−cost(q)) over the distribution of q, by Gauss–Legendre quadrature in `window`.

        Return the value of q at each node, and the integral.
        """
        places, weights = np.polynomial.legendre.leggauss(n_nodes)
        spare = -n_nodes % 4  # Compiled code takes nodes four at a time, so pad with nodes of no weight.
        lower, width = window[0], window[1] - window[0]
        u = lower + width * nodes(np.pad((places + 1) / 2, (0, spare), "edge"))
        q = u**2
        log_integrand = (2 * y + 1) * log(u) - cost(q) - 0.5 * self.precision * (q - self.mu) ** 2
        found = integral(log_integrand, nodes(np.pad(weights, (0, spare))), width)
        scale = math.sqrt(2) * self.sigma
        mass = 0.5 * math.sqrt(math.pi) * scale * (erf((1 - self.mu) / scale) + erf(self.mu / scale))
        return q, found._replace(log_value=found.log_value - log(mass))
