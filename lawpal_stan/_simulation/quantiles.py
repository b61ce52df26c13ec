"""Common random numbers, for simulations that should differ by their parameters and not by chance."""

from typing import Any

import numpy as np
from scipy import special, stats

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._base.seeds import generator

_NEARLY_NORMAL = 1e7  # a Poisson mean, above which SciPy's quantiles are slow and the skewness is below 0.001


class Quantiles:
    """A Generator's draws, by inversion. Each uses up one uniform number, whatever the arguments."""

    def __init__(self, seed: int) -> None:
        self._rng = generator(seed, "quantiles")

    def random(self, size: tuple[int, ...]) -> Floats:
        return np.maximum(self._rng.random(size), 1e-300)  # SciPy's quantile at 0 is −1.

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
        return self.random(np.broadcast(*arguments).shape if size is None else size)
