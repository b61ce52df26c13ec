"""The level of each recent period: the mean of its final count, given all the counts so far.

A count that is nearly complete tells its own level. One that is small, or has hardly begun, tells little, and dividing
it by its completeness would only magnify noise. So the counts are smoothed together, by a Gaussian process:

    count so far ~ Poisson(share reported × exp(log level + error in that share))
    log level    = a smooth trend + an effect of the weekday + noise of the period's own

The errors in the shares of neighbouring periods are correlated. How smooth the trend is, how large the noise and
whether weekdays matter are chosen for each series by the marginal likelihood, in Laplace's approximation.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints

# The settings to choose among, which span what is plausible in steps of about three. The first is the sd of the change
# in the daily growth rate over one day: 0.002 hardly bends in a month, and 0.018 can turn an epidemic in two weeks.
_BENDS, _NOISES, _WEEKDAY_SDS = (0.002, 0.006, 0.018), (0.02, 0.06, 0.18, 0.5), (0.02, 0.4)
# Vague priors: for the log level about the mean of the counts, and for the daily growth rate at the first period.
_LEVEL_SD, _GROWTH_SD = 3.0, 0.05
# A judgement: half of the variance of a share is its period's own, and half is shared with about a week around it.
_CORRELATION_DAYS = 7
# No share is known to better than this, so a count that comes far earlier than any before it is not multiplied up.
_LEAST_SHARE = 0.01
_NEWTON_STEPS = 3


class Level(NamedTuple):
    """The posterior for one series. Each array has an entry for each period, on the log scale."""

    mean: Floats
    variance: Floats
    share_error: Floats  # the mean of the error in the log of the share reported
    pattern: Floats  # the mean without each period's own noise, which other series may share


@dataclass(frozen=True, eq=False)
class Smoother:
    """Finds the levels of any series that has these periods."""

    patterns: Floats  # (setting, period, period): the covariance of the trend and the weekdays
    noises: Floats  # the sd for each setting
    correlations: Floats  # of the errors in the shares

    @classmethod
    def of(cls, starts: Ints, weekdays: Ints | None, *, may_be_flat: bool = False) -> Smoother:
        """`weekdays` is None unless the counts are daily. `may_be_flat` adds a setting with no trend at all."""
        days = (starts - starts[0]).astype(float)
        earlier, later = np.minimum.outer(days, days), np.maximum.outer(days, days)
        integrated_walk = earlier**2 * (3 * later - earlier) / 6
        line = _GROWTH_SD**2 * np.outer(days, days)
        trends = [line + bend**2 * integrated_walk for bend in _BENDS]
        trends = [np.zeros_like(line), *trends] if may_be_flat else trends
        weeks = [0.0] if weekdays is None else [sd**2 * np.equal.outer(weekdays, weekdays) for sd in _WEEKDAY_SDS]
        settings = list(itertools.product(trends, weeks, _NOISES))
        patterns = np.array([_LEVEL_SD**2 + trend + week for trend, week, _ in settings])
        noises = np.array([noise for _, _, noise in settings])
        return cls(patterns, noises, (np.exp(-(later - earlier) / _CORRELATION_DAYS) + np.eye(len(days))) / 2)

    def level(self, counts: Floats, shares: Floats, share_sds: Floats, shapes: Floats) -> Level:
        """Smooth one series, in which a count may be NaN.

        `shapes` is on (draw, period), and gives the prior mean of the log level, up to a constant. If it has several
        draws, the result is for their mixture.
        """
        is_known = ~np.isnan(counts)
        counts, shares = np.nan_to_num(counts), np.maximum(shares, _LEAST_SHARE)
        exposures, shape = np.where(is_known, shares, 1e-12), shapes.mean(axis=0)
        centre = shape + np.log((counts.sum() + 0.5) / (exposures @ np.exp(shape) + 1e-6))
        errors = self.correlations * np.outer(share_sds, share_sds) + np.diag(
            (_LEAST_SHARE / shares) ** 2 * (shares < 0.5)
        )
        levels = self.patterns + self.noises[:, None, None] ** 2 * np.eye(len(counts))

        # The deviations from the centre start half-way between none and those that the counts suggest by themselves.
        expected = exposures * np.exp(centre)
        problem = _Linearised(counts, expected, np.log((counts + 1) / (expected + 1)))
        problem = problem.at_mode(levels[-2] + errors)
        best = int(problem.log_evidence(levels + errors).argmax())
        problem = problem.at_mode(levels[best] + errors)

        precision = problem.precision(levels[best] + errors)
        pull, gain = precision @ problem.observations, levels[best] @ precision
        # Another draw of the shape moves the level by as much as the counts do not pull it back.
        spread = (shapes - shape) @ (np.eye(len(counts)) - gain).T
        variance = np.diag(levels[best] - gain @ levels[best]).clip(0) + (spread**2).mean(axis=0)
        return Level(centre + levels[best] @ pull, variance, errors @ pull, centre + self.patterns[best] @ pull)


@dataclass(frozen=True, eq=False)
class _Linearised:
    """Poisson counts as normal observations of their log means' deviations from a centre, near given `deviations`."""

    counts: Floats
    expected: Floats  # at the centre
    deviations: Floats

    @property
    def means(self) -> Floats:
        return self.expected * np.exp(self.deviations)

    @property
    def observations(self) -> Floats:
        """Their variances are the inverses of `means`."""
        return self.deviations + self.counts / self.means - 1

    def _whitened(self, covariance: Floats) -> Floats:
        """The covariance of the observations, each divided by its own sd. That is well conditioned however vague."""
        return np.eye(len(self.counts)) + covariance * np.sqrt(np.outer(self.means, self.means))

    def precision(self, covariance: Floats) -> Floats:
        """The inverse of the covariance of the observations, given that of the deviations."""
        return np.linalg.inv(self._whitened(covariance)) * np.sqrt(np.outer(self.means, self.means))

    def at_mode(self, covariance: Floats) -> _Linearised:
        problem = self
        for _ in range(_NEWTON_STEPS):
            roots = np.sqrt(problem.means)
            mode = covariance @ (roots * np.linalg.solve(problem._whitened(covariance), roots * problem.observations))
            step = (mode - problem.deviations).clip(max=1)  # Upwards, the exponential makes Newton's step overshoot.
            problem = _Linearised(self.counts, self.expected, problem.deviations + step)
        return problem

    def log_evidence(self, covariances: Floats) -> Floats:
        """The log density of the observations under each covariance, up to a constant."""
        whitened, scaled = self._whitened(covariances), np.sqrt(self.means) * self.observations
        squares = np.linalg.solve(whitened, scaled[None, :, None])[:, :, 0] @ scaled
        return -(squares + np.linalg.slogdet(whitened)[1]) / 2
