"""Common random numbers, for simulations that should differ by their parameters and not by chance."""

from typing import Any

import numpy as np
from scipy import special, stats

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._base.seeds import generator

# A Poisson distribution with a larger mean is taken to be normal. SciPy's quantiles are slow there, and the skewness is
# below 0.001.
_NEARLY_NORMAL = 1e7


class Quantiles:
    """A stand-in for NumPy's `Generator`, whose draws are quantiles at uniform random levels.

    Each draw uses exactly one uniform number, whatever its arguments. So two simulations with the same seed stay in
    step, and a small change to a parameter makes only a small change to their results.
    """

    def __init__(self, seed: int) -> None:
        self._rng = generator(seed, "quantiles")

    def random(self, size: tuple[int, ...]) -> Floats:
        return np.maximum(self._rng.random(size), 1e-300)  # At exactly 0, SciPy's quantile of a count is −1.

    def binomial(self, n: Any, p: Any) -> Ints:
        return stats.binom.ppf(self._levels(None, n, p), n, p).astype(np.int64)

    def poisson(self, mean: Any) -> Ints:
        levels = self._levels(None, mean)
        normal = np.rint(mean + np.sqrt(mean) * special.ndtri(levels))
        large = mean > _NEARLY_NORMAL
        return np.where(large, normal, stats.poisson.ppf(levels, np.where(large, 0, mean))).astype(np.int64)

    def gamma(self, shape: Any, scale: Any, size: tuple[int, ...] | None = None) -> Floats:
        return scale * special.gammaincinv(shape, self._levels(size, shape, scale))

    def beta(self, a: Any, b: Any) -> Floats:
        return special.betaincinv(a, b, self._levels(None, a, b))

    def normal(self, mean: Any, sd: Any, size: tuple[int, ...] | None = None) -> Floats:
        return mean + sd * special.ndtri(self._levels(size, mean, sd))

    def lognormal(self, mean: Any, sd: Any, size: tuple[int, ...] | None = None) -> Floats:
        return np.exp(self.normal(mean, sd, size))

    def _levels(self, size: tuple[int, ...] | None, *arguments: Any) -> Floats:
        """Draw a uniform number for each result: in the shape `size`, or else in that of the arguments."""
        return self.random(np.broadcast(*arguments).shape if size is None else size)
