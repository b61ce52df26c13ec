"""Binomial reports of a Poisson(Λ) number of events, for the filters that carry no covariance."""

from typing import NamedTuple

from lawpal_stan._description.expressions import ONE, ZERO, Expr, select
from lawpal_stan._description.families.reporting import Reporting
from lawpal_stan._description.families.special import lgamma, log1p, maximum, sqrt, xlogy


class PoissonUpdate(NamedTuple):
    """The events number y + (1 − reporting) Λ, given the count."""

    log_p: Expr
    reporting: Expr
    reporting_sd: Expr


def poisson_update(
    likelihood: str, y: Expr, Lambda: Expr, reporting: Expr, reporting_sd: Expr | None = None
) -> PoissonUpdate:
    if reporting_sd is None:
        return _pal(y, Lambda, reporting)
    return (_published if likelihood == "published" else _bounded)(y, Lambda, Reporting(reporting, reporting_sd))


def _pal(y: Expr, Lambda: Expr, q: Expr) -> PoissonUpdate:
    return PoissonUpdate(xlogy(y, q * Lambda) - q * Lambda - lgamma(y + 1), q, ZERO)


def _published(y: Expr, Lambda: Expr, prior: Reporting) -> PoissonUpdate:
    """The paper's Laplace approximation. See `lawpal_published.stan`."""
    q = select(y, prior.mode(y, Lambda), maximum(prior.mu - Lambda * prior.variance, 0))
    information = select(y, y * prior.variance / q**2, 0)  # of the count, as a share of the prior's
    log_p = _pal(y, Lambda, q).log_p - 0.5 * (q - prior.mu) ** 2 * prior.precision - 0.5 * log1p(information)
    return PoissonUpdate(log_p, q, prior.sigma / sqrt(1 + information))


def _bounded(y: Expr, Lambda: Expr, prior: Reporting) -> PoissonUpdate:
    """The integral over q in [0, 1]. See `lawpal_bounded.stan`."""
    q, over_q = prior.integrate(y, lambda q: Lambda * q, prior.window(y, Lambda, 6, ONE), 8)
    mean, variance = over_q.moments(q)
    return PoissonUpdate(over_q.log_value + xlogy(y, Lambda) - lgamma(y + 1), mean, sqrt(variance))
