"""The normal and lognormal families, for measurements such as a concentration in wastewater.

In both, the signal is the mean of y. `sd` is the standard deviation of y, or of log y. The twin is
`lawpal_continuous.stan`.

A stream may have a `limit` of detection. A value at or below it is *censored*: it says only that the measurement was no
higher, and is scored by the probability of that. Simulations give the limit itself for such a value.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr

from lawpal_stan._description.expressions import ONE, TINY, Expr, select
from lawpal_stan._description.families.family import Family, Update, regression
from lawpal_stan._description.families.special import LOG_2PI, exp, expm1, log, log1p, log_normal_cdf, maximum, sqrt

# Added to the variance of the log of the signal, since the update divides by it.
_LEAST_VARIANCE = 1e-12
#: A value counts as the limit up to this multiple of it, since each back end may round the limit differently.
LIMIT_MARGIN = 1 + 1e-9


def _log_normal_density(distance: Expr, variance: Expr) -> Expr:
    """Return the log of a normal density, at some distance from its mean."""
    return -0.5 * (distance**2 / variance + log(variance) + LOG_2PI)


def _is_detected(y: Expr, limit: Expr) -> Expr:
    """Return an expression that is above zero if y is a measurement, and not if it is at or below the limit."""
    return y - limit * LIMIT_MARGIN


def _either(is_detected: Expr, measured: Update, censored: Update) -> Update:
    pairs = zip(measured, censored, strict=True)
    return Update(*(first if first is second else select(is_detected, first, second) for first, second in pairs))


def _update_normal(y: Expr, mean: Expr, V: Expr, sd: Expr, limit: Expr | None = None) -> Update:
    """Update the filter with one measurement, exactly as a Kalman filter does.

    A value below the limit gives the exact mean and variance of a normal signal, given that it was so.
    """
    total = maximum(V, 0) + sd**2
    measured = Update(_log_normal_density(y - mean, total), (y - mean) / total, 1 / total, V)
    if limit is None:
        return measured
    margin = (limit - mean) / sqrt(total)
    log_p = log_normal_cdf(margin)
    hazard = exp(_log_normal_density(margin, ONE) - log_p)  # φ / Φ, the inverse Mills ratio
    censored = Update(log_p, -hazard / sqrt(total), hazard * (hazard + margin) / total, V)
    return _either(_is_detected(y, limit), measured, censored)


def _update_lognormal(y: Expr, mean: Expr, V: Expr, sd: Expr, limit: Expr | None = None) -> Update:
    """Update the filter with one measurement.

    The signal is taken to be lognormal, so this is Kalman's update of its log. A value below the limit gives the exact
    mean and variance of that lognormal signal, given that it was so.
    """
    mean = maximum(mean, 0) + TINY
    variance_of_log = log1p(maximum(V, 0) / mean**2) + _LEAST_VARIANCE
    variance, total = mean**2 * expm1(variance_of_log), variance_of_log + sd**2
    log_y = log(y if limit is None else maximum(y, limit))
    distance, gain = log_y - log(mean) + 0.5 * total, variance_of_log / total
    mean_given = mean * exp(gain * (distance - 0.5 * variance_of_log))
    variance_given = mean_given**2 * expm1(gain * sd**2)
    measured = regression(_log_normal_density(distance, total) - log_y, mean, variance, mean_given, variance_given)
    if limit is None:
        return measured

    # Weighting a lognormal by its k-th power shifts its log by k variances. So each moment of the signal, given that y
    # is below the limit, is its moment before, times a ratio of two normal probabilities.
    margin, shift = (log(limit) - log(mean) + 0.5 * total) / sqrt(total), variance_of_log / sqrt(total)
    log_p, log_first, log_second = (log_normal_cdf(margin - k * shift) for k in range(3))
    mean_below = mean * exp(log_first - log_p)
    variance_below = mean_below**2 * expm1(variance_of_log + log_second - 2 * log_first + log_p)
    return _either(_is_detected(y, limit), measured, regression(log_p, mean, variance, mean_below, variance_below))


def _normal_log_probability(y: Expr, mean: Expr, sd: Expr, limit: Expr | None = None) -> Expr:
    density = _log_normal_density(y - mean, sd**2)
    return density if limit is None else select(_is_detected(y, limit), density, log_normal_cdf((limit - mean) / sd))


def _lognormal_log_probability(y: Expr, mean: Expr, sd: Expr, limit: Expr | None = None) -> Expr:
    if limit is None:
        return _log_normal_density(log(y) - log(mean) + 0.5 * sd**2, sd**2) - log(y)
    below = log_normal_cdf((log(limit) - log(maximum(mean, 0) + TINY) + 0.5 * sd**2) / sd)
    return select(_is_detected(y, limit), _lognormal_log_probability(maximum(y, limit), mean, sd), below)


def _draw_normal(rng: Any, mean: Any, sd: Any, limit: Any = -np.inf) -> Any:
    return np.maximum(rng.normal(mean, sd), limit)


def _draw_lognormal(rng: Any, mean: Any, sd: Any, limit: Any = -np.inf) -> Any:
    return np.maximum((np.maximum(mean, 0) + TINY) * rng.lognormal(-(sd**2) / 2, sd, np.shape(mean)), limit)


def _normal_cdf(y: Any, mean: Any, V: Any, level: Any, sd: Any, limit: Any = -np.inf) -> Any:
    return ndtr((np.maximum(y, limit) - mean) / np.sqrt(np.maximum(V, 0) + sd**2))


def _lognormal_cdf(y: Any, mean: Any, V: Any, level: Any, sd: Any, limit: Any = 1e-300) -> Any:
    mean = np.maximum(mean, 0) + TINY
    total = np.log1p(np.maximum(V, 0) / mean**2) + sd**2
    return ndtr((np.log(np.maximum(y, limit) / mean) + total / 2) / np.sqrt(total))


NORMAL = Family(
    signal="mean",
    support="real",
    arguments=("sd",),
    optional="limit",
    stan=("lawpal_normal_step", "lawpal_censored_normal_step"),
    update=_update_normal,
    log_probability=_normal_log_probability,
    draw=_draw_normal,
    cdf=_normal_cdf,
)

LOGNORMAL = Family(
    signal="mean",
    support="positive",
    arguments=("sd",),
    optional="limit",
    stan=("lawpal_lognormal_step", "lawpal_censored_lognormal_step"),
    update=_update_lognormal,
    log_probability=_lognormal_log_probability,
    draw=_draw_lognormal,
    cdf=_lognormal_cdf,
)
