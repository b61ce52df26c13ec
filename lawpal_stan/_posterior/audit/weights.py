"""Importance weights that turn draws from one posterior into draws from another."""

import math
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import softmax

from lawpal_stan._base.arrays import Floats

_NEGLIGIBLE = 300.0  # in the log of a weight
_EVEN = 0.8


class Weights(NamedTuple):
    shares: Floats
    pareto_k: float  # the shape of their upper tail (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.shares**2))

    @property
    def tame(self) -> bool:
        """Whether no few draws dominate. Among weights that are nearly even, the tail's shape is only noise."""
        n = len(self.shares)
        return self.pareto_k < min(1 - 1 / math.log10(n), 0.7) or self.effective > _EVEN * n

    def moments(self, theta: Floats) -> tuple[Floats, Floats]:
        mean = self.shares @ theta
        return mean, np.sqrt(self.shares @ (theta - mean) ** 2)


def weigh(log_ratios: Floats) -> Weights:
    """Pareto-smoothed weights. Ratios that are not finite get none, and k is infinite if it cannot be estimated."""
    relative, finite = np.full(len(log_ratios), -_NEGLIGIBLE), np.isfinite(log_ratios)
    relative[finite] = np.maximum(log_ratios[finite] - log_ratios[finite].max(initial=-np.inf), -_NEGLIGIBLE)
    try:
        with np.errstate(all="ignore"):
            smoothed, k = array_stats.psislw(-relative)  # ArviZ takes log-likelihoods to leave out, and negates them.
    except ValueError:  # The largest ratios are all equal.
        smoothed, k = relative, math.inf
    if not (np.isfinite(smoothed).all() and math.isfinite(k)):
        smoothed, k = relative, math.inf
    return Weights(softmax(smoothed), float(k))
