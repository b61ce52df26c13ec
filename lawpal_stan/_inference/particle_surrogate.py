"""A cheap stand-in for the exact posterior: the approximate one, corrected by the trend in its errors."""

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.random_walk import RandomWalk

_WALK_STEPS = 4  # before the NUTS draw is tried, and again after it
_FEWEST_ERRORS = 50
_PENALTIES = np.geomspace(1, 1e5, 11)


class Surrogate:
    """On the unbounded scale. `covariance` is about that of the approximate posterior."""

    def __init__(self, filter: Filter, centre: Floats, covariance: Floats, rng: np.random.Generator) -> None:
        self._filter, self._rng, self._walk = filter, rng, RandomWalk(covariance, rng)
        self._centre, self._whitening = centre, np.linalg.inv(self._walk.root).T
        self._coefficients, self._limits = np.zeros(2 * len(centre)), (0.0, 0.0)

    def log_density(self, points: Floats) -> Floats:
        return self._filter.log_posterior(points) + self.correction(points)

    def correction(self, points: Floats) -> Floats:
        """It stays within the range that it was fitted on, so the tails remain those of the approximation."""
        return np.clip(self._features(points) @ self._coefficients, *self._limits)

    def learn(self, points: Floats, errors: Floats) -> None:
        """Ridge regression of noisy errors, with the penalty that generalised cross-validation prefers."""
        if (finite := np.isfinite(errors)).sum() < _FEWEST_ERRORS:
            return
        features = self._features(points[finite])
        y = np.maximum(errors[finite], np.quantile(errors[finite], 0.05))  # A particle filter errs far only below.
        U, singular, Vt = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
        along, kept = U.T @ (y - y.mean()), singular**2 / (singular**2 + _PENALTIES[:, None])
        residuals = y - y.mean() - (kept * along) @ U.T
        best = np.argmin((residuals**2).sum(axis=1) / (len(y) - 1 - kept.sum(axis=1)) ** 2)
        self._coefficients = (along * singular / (singular**2 + _PENALTIES[best])) @ Vt
        fitted = features @ self._coefficients
        self._limits = fitted.min(), fitted.max()

    def propose(self, points: Floats, lp: Floats, nuts: Floats, *, tune: bool) -> tuple[Floats, NDArray[np.bool_]]:
        """Where some Metropolis steps on this density lead, and whether they took the draw from NUTS.

        The steps read the same backwards, so together they are reversible.
        """
        points, lp = points.copy(), lp.copy()
        self._take_steps(points, lp, tune)
        jumped = self.correction(nuts) - self.correction(points) > -self._rng.standard_exponential(len(points))
        points[jumped], lp[jumped] = nuts[jumped], self.log_density(nuts)[jumped]
        self._take_steps(points, lp, tune)
        return points, jumped

    def _take_steps(self, points: Floats, lp: Floats, tune: bool) -> None:
        for _ in range(_WALK_STEPS):
            self._walk.step(self.log_density, points, lp, tune=tune)

    def _features(self, points: Floats) -> Floats:
        z = (points - self._centre) @ self._whitening
        return np.hstack([z, z**2 / 2])
