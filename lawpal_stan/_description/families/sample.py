"""The sample family, for the number of positives among those tested. The signal is the share who would test positive.

With a `size`, each sample has a share of its own, from beta(size × share, size × (1 − share)). The twin is
`lawpal_sample.stan`.
"""

from typing import Any

import numpy as np
from scipy import special

from lawpal_stan._description.expressions import Expr
from lawpal_stan._description.families.family import Family, Update, regression
from lawpal_stan._description.families.special import log_choose, log_rising, maximum, minimum, xlogy

# How near a share, or its relative variance, may come to 0 or 1. At either, the beta distribution is undefined.
_EDGE = 1e-12


def _inside(share: Expr) -> Expr:
    return minimum(maximum(share, _EDGE), 1 - _EDGE)


def _beta_binomial(y: Expr, tested: Expr, share: Expr, size: Expr) -> Expr:
    """Return the log probability of y positives, if their chance is beta with the mean `share` and this `size`."""
    positive, negative = log_rising(size * share, y), log_rising(size * (1 - share), tested - y)
    return log_choose(tested, y) + positive + negative - log_rising(size, tested)


def _update(y: Expr, mean: Expr, V: Expr, tested: Expr, size: Expr | None = None) -> Update:
    """Update the filter with one sample.

    The sample's own share is taken to be beta, with the signal's variance and any that `size` adds. Its covariance with
    the state is that of the signal.
    """
    mean = _inside(mean)
    greatest_variance = mean * (1 - mean)
    relative = _inside(V / greatest_variance)
    if size is not None:
        relative += (1 - relative) / (size + 1)
    prior_size = 1 / relative - 1
    mean_given = (prior_size * mean + y) / (prior_size + tested)
    variance_given = mean_given * (1 - mean_given) / (prior_size + tested + 1)
    log_p = _beta_binomial(y, tested, mean, prior_size)
    return regression(log_p, mean, relative * greatest_variance, mean_given, variance_given)._replace(variance=V)


def _log_probability(y: Expr, share: Expr, tested: Expr, size: Expr | None = None) -> Expr:
    share = minimum(maximum(share, 0), 1)
    if size is not None:
        return _beta_binomial(y, tested, share, size)
    return log_choose(tested, y) + xlogy(y, share) + xlogy(tested - y, 1 - share)


def _draw(rng: np.random.Generator, share: Any, tested: Any, size: Any = None) -> Any:
    share = np.clip(share, 0, 1)
    if size is not None:
        share = rng.beta(size * share + 1e-300, size * (1 - share) + 1e-300)
    return rng.binomial(np.asarray(tested, dtype=np.int64), share)


def _cdf(y: Any, mean: Any, V: Any, level: Any, tested: Any, size: Any = np.inf) -> Any:
    mean = np.clip(mean, _EDGE, 1 - _EDGE)
    relative = np.clip(V / (mean * (1 - mean)), _EDGE, 1 - _EDGE)
    prior_size = 1 / (relative + (1 - relative) / (size + 1)) - 1
    share = special.betaincinv(prior_size * mean, prior_size * (1 - mean), level)
    below = special.betaincc(np.maximum(y, 0) + 1, np.maximum(tested - y, 1), share)
    return np.where(y < 0, 0, np.where(y >= tested, 1, below))


SAMPLE = Family(
    signal="share",
    support="count",
    arguments=("tested",),
    optional="size",
    stan=("lawpal_sample_step", "lawpal_dispersed_sample_step"),
    update=_update,
    log_probability=_log_probability,
    draw=_draw,
    cdf=_cdf,
)
