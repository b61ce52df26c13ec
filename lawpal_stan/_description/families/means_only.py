"""How one count updates the filters that follow only means: `bounded`, `published` and `pal`.

They take the number of events to be Poisson with the mean Λ, and each event to be reported with the probability q.
"""

from typing import NamedTuple

from lawpal_stan._description.expressions import ONE, ZERO, Expr, select
from lawpal_stan._description.families.reporting import Reporting
from lawpal_stan._description.families.special import lgamma, log1p, maximum, sqrt, xlogy

# The quadrature of `bounded`: its nodes, and how far the log integrand has fallen at the ends of its window. More
# nodes, with a wider window, would be more accurate, and slow down every count. The Stan twin has the same numbers.
_N_NODES, _LOG_DROP = 8, 6


class PoissonUpdate(NamedTuple):
    """The log probability of a count y, and the mean and standard deviation of its reporting probability given y.

    Given y, the expected number of events is y + (1 − reporting) Λ.
    """

    log_p: Expr
    reporting: Expr
    reporting_sd: Expr


def poisson_update(
    likelihood: str, y: Expr, Lambda: Expr, reporting: Expr, reporting_sd: Expr | None = None
) -> PoissonUpdate:
    """Return the update for the named likelihood. Without a `reporting_sd`, all three are the same as PAL."""
    if reporting_sd is None:
        return _pal(y, Lambda, reporting)
    update = _published if likelihood == "published" else _bounded
    return update(y, Lambda, Reporting(reporting, reporting_sd))


def _pal(y: Expr, Lambda: Expr, q: Expr) -> PoissonUpdate:
    return PoissonUpdate(xlogy(y, q * Lambda) - q * Lambda - lgamma(y + 1), q, ZERO)


def _published(y: Expr, Lambda: Expr, prior: Reporting) -> PoissonUpdate:
    """Integrate over q by the paper's Laplace approximation. The twin is `lawpal_published.stan`."""
    q = select(y, prior.mode(y, Lambda), maximum(prior.mu - Lambda * prior.variance, 0))
    information = select(y, y * prior.variance / q**2, 0)  # of the count, as a share of the prior's
    log_p = _pal(y, Lambda, q).log_p - 0.5 * (q - prior.mu) ** 2 * prior.precision - 0.5 * log1p(information)
    return PoissonUpdate(log_p, q, prior.sigma / sqrt(1 + information))


def _bounded(y: Expr, Lambda: Expr, prior: Reporting) -> PoissonUpdate:
    """Integrate over q in [0, 1] by quadrature. The twin is `lawpal_bounded.stan`."""
    q, over_q = prior.integrate(y, lambda q: Lambda * q, prior.window(y, Lambda, _LOG_DROP, ONE), _N_NODES)
    mean, variance = over_q.moments(q)
    return PoissonUpdate(over_q.log_value + xlogy(y, Lambda) - lgamma(y + 1), mean, sqrt(variance))
