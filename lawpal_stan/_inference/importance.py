"""Making the draws of one posterior stand for a nearby one, by Pareto-smoothed importance sampling (PSIS)."""

import math
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import log_softmax

from lawpal_stan._base.arrays import Floats, Ints

_FEWEST_EFFECTIVE = 100
_LEAST_SHARE, _NEARLY_EVEN = 0.1, 0.7  # effective draws, as a share of all


def smoothed(log_ratios: Floats) -> tuple[Floats, float]:
    """Log weights that add up to 1, and the Pareto k of their tail, which is infinite if it cannot be estimated."""
    log_ratios = np.clip(log_ratios, -1e300, 1e300)
    if np.ptp(log_ratios) < 1e-9:
        return np.full(len(log_ratios), -math.log(len(log_ratios))), 0.0
    try:
        with np.errstate(all="ignore"):
            log_weights, k = array_stats.psislw(-log_ratios)  # ArviZ takes the terms to remove, and negates them.
    except ValueError:  # too few draws, or a tail of equal ones
        return log_softmax(log_ratios), math.inf
    if np.isfinite(k) and not np.isnan(log_weights).any():
        return log_weights, float(k)
    return log_softmax(log_ratios), math.inf


def highest_k(n_draws: int) -> float:
    """Above this, so many draws are too few for the weights to be trusted (Vehtari and others, 2024)."""
    return min(1 - 1 / math.log10(n_draws), 0.7)


class Resampling(NamedTuple):
    chosen: Ints  # as many draws as there were, in their order
    effective: float  # 1 / Σ weight², or 0 if no draw has any weight
    pareto_k: float

    @property
    def is_reliable(self) -> bool:
        """Weights that are nearly even need no test of their tail, whose shape is then only noise."""
        n_draws = len(self.chosen)
        enough = self.effective >= max(n_draws * _LEAST_SHARE, _FEWEST_EFFECTIVE)
        return self.effective > n_draws * _NEARLY_EVEN or (enough and self.pareto_k <= highest_k(n_draws))

    def __str__(self) -> str:
        return f"{self.effective:,.0f} of {len(self.chosen):,} draws are effective, and Pareto k is {self.pareto_k:.2f}"


def resample(log_ratios: Floats, rng: np.random.Generator) -> Resampling:
    """Systematic resampling by the smoothed weights. A ratio that is not finite has no weight."""
    n_draws, possible = len(log_ratios), np.flatnonzero(np.isfinite(log_ratios))
    if not possible.size:
        return Resampling(np.arange(n_draws), 0.0, math.inf)
    log_weights, k = smoothed(log_ratios[possible])
    weights = np.exp(log_weights)
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(n_draws) + rng.random()) / n_draws)
    return Resampling(possible[chosen], float(1 / np.sum(weights**2)), k)
