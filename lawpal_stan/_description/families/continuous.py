"""Real numbers whose mean is the signal, such as a concentration in wastewater. `sd` is of y, or of log y."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from lawpal_stan._description.expressions import TINY, Expr
from lawpal_stan._description.families.family import Family, Update, regression
from lawpal_stan._description.families.special import LOG_2PI, exp, expm1, log, log1p, maximum

_LEAST_VARIANCE = 1e-12  # of the log of the signal


def _log_normal_density(distance: Expr, variance: Expr) -> Expr:
    return -0.5 * (distance**2 / variance + log(variance) + LOG_2PI)


def _update_normal(y: Expr, mean: Expr, V: Expr, sd: Expr) -> Update:
    """Kalman's."""
    total = maximum(V, 0) + sd**2
    return Update(_log_normal_density(y - mean, total), (y - mean) / total, 1 / total, V)


def _update_lognormal(y: Expr, mean: Expr, V: Expr, sd: Expr) -> Update:
    """The signal is taken to be lognormal too, which makes this Kalman's update on the log scale."""
    mean = maximum(mean, 0) + TINY
    spread = log1p(maximum(V, 0) / mean**2) + _LEAST_VARIANCE
    total = spread + sd**2
    distance, gain = log(y) - log(mean) + 0.5 * total, spread / total
    mean_given = mean * exp(gain * (distance - 0.5 * spread))
    variance_given = mean_given**2 * expm1(gain * sd**2)
    log_p = _log_normal_density(distance, total) - log(y)
    return regression(log_p, mean, mean**2 * expm1(spread), mean_given, variance_given)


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
