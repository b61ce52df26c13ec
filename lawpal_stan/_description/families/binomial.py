"""Each event is reported with the probability q. See `lawpal_moments.stan`."""

from typing import Any

import numpy as np
from scipy import special

from lawpal_stan._description.expressions import TINY, ZERO, Expr, select
from lawpal_stan._description.families.family import Family, Update, regression
from lawpal_stan._description.families.reporting import Reporting, reporting_quantile
from lawpal_stan._description.families.special import (
    lgamma,
    log1p,
    log_choose,
    log_rising,
    minimum,
    reciprocal,
    sqrt,
    xlogy,
)


def _update(y: Expr, Lambda: Expr, V: Expr, reporting: Expr, reporting_sd: Expr | None = None) -> Update:
    """The events are negative binomial, of shape k and variance Λ (1 + excess), and so are the unreported ones."""
    raw = V * reciprocal(Lambda + TINY) - 1
    excess = 0.5 * (raw + sqrt(raw**2 + 1e-4))
    k = Lambda / excess

    def cost(q: Expr) -> Expr:
        return (k + y) * log1p(q * excess)

    def odds(q: Expr) -> Expr:
        return (1 - q) * excess * reciprocal(1 + q * excess)

    if reporting_sd is None:
        log_p = xlogy(y, reporting) - cost(reporting)
        (mean_odds, variance_odds), (mean_q, variance_q) = (odds(reporting), ZERO), (reporting, ZERO)
    else:
        # Near its peak the integrand is a Poisson one, flattened by 1 + q × excess. A first guess at q is y / Λ.
        prior, guess = Reporting(reporting, reporting_sd), (Lambda + TINY) / (Lambda + TINY + y * excess)
        dispersion = 1 + excess * minimum(prior.mode(y * guess + 0.5, Lambda * guess), 1)
        window = prior.window(y / dispersion, Lambda / dispersion, 7, 1 + 2 / sqrt(k + 1))
        q, over_q = prior.integrate(y, cost, window, 10)
        log_p = over_q.log_value
        (mean_odds, variance_odds), (mean_q, variance_q) = over_q.moments(odds(q)), over_q.moments(q)

    log_p += log_rising(k, y, excess) - lgamma(y + 1)
    unreported = (k + y) * mean_odds
    variance_given = unreported * (1 + mean_odds) + (k + y) * (k + y + 1) * variance_odds
    V = (Lambda + TINY) * (1 + excess)
    return regression(log_p, Lambda, V, y + unreported, variance_given, mean_q, sqrt(variance_q))


def _log_probability(y: Expr, events: Expr, reporting: Expr) -> Expr:
    """Given q. Where there is a `reporting_sd`, the caller draws it."""
    possible = log_choose(events, y) + xlogy(y, reporting) + xlogy(events - y, 1 - reporting)
    return select(y - events, -np.inf, possible)


def _draw(rng: np.random.Generator, events: Any, reporting: Any, reporting_sd: Any = None) -> Any:
    if reporting_sd is not None:
        reporting = reporting_quantile(rng.random(np.shape(events)), reporting, reporting_sd)
    return rng.binomial(events, reporting)


def _cdf(y: Any, Lambda: Any, V: Any, level: Any, reporting: Any, reporting_sd: Any = 0) -> Any:
    q, excess = reporting_quantile(level, reporting, reporting_sd), np.maximum(V / (Lambda + TINY) - 1, 1e-9)
    return negative_binomial_cdf(y, Lambda / excess, q * excess)


def negative_binomial_cdf(y: Any, shape: Any, scale: Any) -> Any:
    """Of a Poisson count whose mean is gamma."""
    return np.where(y < 0, 0, special.betaincc(np.maximum(y, 0) + 1, shape + TINY, scale / (1 + scale)))


BINOMIAL = Family(
    signal="events",
    support="count",
    arguments=("reporting",),
    optional="reporting_sd",
    stan=("lawpal_moments_fixed_step", "lawpal_moments_step"),
    update=_update,
    log_probability=_log_probability,
    draw=_draw,
    cdf=_cdf,
)
