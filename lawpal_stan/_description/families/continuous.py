"""The normal and lognormal families, for measurements such as a concentration in wastewater.

In both, the signal is the mean of y. `sd` is the standard deviation of y, or of log y. The twin is
`lawpal_continuous.stan`.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr

from lawpal_stan._description.expressions import TINY, Expr
from lawpal_stan._description.families.family import Family, Update, regression
from lawpal_stan._description.families.special import LOG_2PI, exp, expm1, log, log1p, maximum

# Added to the variance of the log of the signal, since the update divides by it.
_LEAST_VARIANCE = 1e-12


def _log_normal_density(distance: Expr, variance: Expr) -> Expr:
    """Return the log of a normal density, at some distance from its mean."""
    return -0.5 * (distance**2 / variance + log(variance) + LOG_2PI)


def _update_normal(y: Expr, mean: Expr, V: Expr, sd: Expr) -> Update:
    """Update the filter with one measurement, exactly as a Kalman filter does."""
    total = maximum(V, 0) + sd**2
    return Update(_log_normal_density(y - mean, total), (y - mean) / total, 1 / total, V)


def _update_lognormal(y: Expr, mean: Expr, V: Expr, sd: Expr) -> Update:
    """Update the filter with one measurement.

    The signal is taken to be lognormal, so this is Kalman's update of its log.
    """
    mean = maximum(mean, 0) + TINY
    variance_of_log = log1p(maximum(V, 0) / mean**2) + _LEAST_VARIANCE
    total = variance_of_log + sd**2
    distance, gain = log(y) - log(mean) + 0.5 * total, variance_of_log / total
    mean_given = mean * exp(gain * (distance - 0.5 * variance_of_log))
    variance_given = mean_given**2 * expm1(gain * sd**2)
    log_p = _log_normal_density(distance, total) - log(y)
    return regression(log_p, mean, mean**2 * expm1(variance_of_log), mean_given, variance_given)


def _lognormal_cdf(y: Any, mean: Any, V: Any, level: Any, sd: Any) -> Any:
    mean = np.maximum(mean, 0) + TINY
    total = np.log1p(np.maximum(V, 0) / mean**2) + sd**2
    return ndtr((np.log(np.maximum(y, 1e-300) / mean) + total / 2) / np.sqrt(total))


NORMAL = Family(
    signal="mean",
    support="real",
    arguments=("sd",),
    optional=None,
    stan=("lawpal_normal_step",),
    update=_update_normal,
    log_probability=lambda y, mean, sd: _log_normal_density(y - mean, sd**2),
    draw=lambda rng, mean, sd: rng.normal(mean, sd),
    cdf=lambda y, mean, V, level, sd: ndtr((y - mean) / np.sqrt(np.maximum(V, 0) + sd**2)),
)

LOGNORMAL = Family(
    signal="mean",
    support="positive",
    arguments=("sd",),
    optional=None,
    stan=("lawpal_lognormal_step",),
    update=_update_lognormal,
    log_probability=lambda y, mean, sd: _log_normal_density(log(y) - log(mean) + 0.5 * sd**2, sd**2) - log(y),
    draw=lambda rng, mean, sd: (np.maximum(mean, 0) + TINY) * rng.lognormal(-(sd**2) / 2, sd, np.shape(mean)),
    cdf=_lognormal_cdf,
)
