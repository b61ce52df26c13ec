"""A cheap stand-in for the exact posterior: the approximate one, corrected by the trend in its errors."""

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.random_walk import RandomWalk

# Judgements, which affect only how often proposals are accepted.
_WALK_STEPS = 4  # before the NUTS draw is tried, and again after it; each costs a run of the approximate filter
_FEWEST_ERRORS = 50  # With fewer, the regression would mostly fit the particle filter's noise.
_PENALTIES = np.geomspace(1, 1e5, 11)  # for the ridge regression, from almost no shrinkage to almost no correction


class Surrogate:
    """The approximate log posterior on the unbounded scale, plus a correction that is learned in the warm-up.

    The correction is a quadratic without cross terms, in coordinates that are standardised by `centre` and
    `covariance`. Those should be about the approximate posterior's own.
    """

    def __init__(self, filter: Filter, centre: Floats, covariance: Floats, rng: np.random.Generator) -> None:
        self._filter, self._rng, self._walk = filter, rng, RandomWalk(covariance, rng)
        self._centre, self._whitening = centre, np.linalg.inv(self._walk.root).T
        self._coefficients, self._limits = np.zeros(2 * len(centre)), (0.0, 0.0)

    def log_density(self, points: Floats) -> Floats:
        return self._filter.log_posterior(points) + self.correction(points)

    def correction(self, points: Floats) -> Floats:
        """Predict the approximation's error at each point.

        The prediction stays within the range that was fitted, so that the tails remain those of the approximation.
        """
        return np.clip(self._features(points) @ self._coefficients, *self._limits)

    def learn(self, points: Floats, errors: Floats) -> None:
        """Fit the correction to noisy errors by ridge regression, with a penalty from generalised cross-validation."""
        finite = np.isfinite(errors)
        if finite.sum() < _FEWEST_ERRORS:
            return
        features = self._features(points[finite])
        # A particle filter's estimate can be far too low but not far too high, so the lowest errors are raised.
        y = np.maximum(errors[finite], np.quantile(errors[finite], 0.05))
        y = y - y.mean()
        U, singular, Vt = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
        components = U.T @ y
        shrinkage = singular**2 / (singular**2 + _PENALTIES[:, None])  # (penalty, component)
        residuals = y - (shrinkage * components) @ U.T
        degrees_of_freedom = len(y) - 1 - shrinkage.sum(axis=1)
        penalty = _PENALTIES[np.argmin((residuals**2).sum(axis=1) / degrees_of_freedom**2)]
        self._coefficients = (components * singular / (singular**2 + penalty)) @ Vt
        fitted = features @ self._coefficients
        self._limits = fitted.min(), fitted.max()

    def propose(self, points: Floats, lp: Floats, nuts: Floats, *, tune: bool) -> tuple[Floats, NDArray[np.bool_]]:
        """Take Metropolis steps on the surrogate. Return where they end, and which chains jumped to `nuts`.

        The order is some random-walk steps, the jump, and as many steps again. That is symmetric, so the whole is
        reversible with respect to the surrogate.
        """
        points, lp = points.copy(), lp.copy()
        self._take_steps(points, lp, tune)
        # The NUTS draw comes from the approximate posterior, so only the correction is left in the Metropolis ratio.
        jumped = self.correction(nuts) - self.correction(points) > -self._rng.standard_exponential(len(points))
        points[jumped], lp[jumped] = nuts[jumped], self.log_density(nuts)[jumped]
        self._take_steps(points, lp, tune)
        return points, jumped

    def _take_steps(self, points: Floats, lp: Floats, tune: bool) -> None:
        for _ in range(_WALK_STEPS):
            self._walk.step(self.log_density, points, lp, tune=tune)

    def _features(self, points: Floats) -> Floats:
        """Return the standardised coordinates of each point, and half their squares."""
        z = (points - self._centre) @ self._whitening
        return np.hstack([z, z**2 / 2])
