"""The whole days between the dates of two events, when the time between them has a continuous distribution.

The first event happens at a uniformly distributed time of its day, and only the date of the second is known. So the
time is censored at both ends, as in Park et al. (2024) and the R package primarycensored. With F the distribution
function, the probability of at most d days is the integral of F from d to d + 1. The mean is that of the continuous
distribution.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import ONE, ZERO, Expr, add_all, call
from lawpal_stan._description.priors import Prior

#: A cap on the log of a Weibull's cumulative hazard. exp(−e⁷) is zero in double precision, so it only stops an
#: overflow.
MOST_LOG_HAZARD = 7

# The nodes for each day. For a known distribution they cost nothing that matters. For one that is estimated each adds
# to the expression, and six give every probability within 10⁻⁴ if the sd is half a day or more.
_NODES_IF_KNOWN, _NODES_IF_ESTIMATED = 200, 6
# The terms of the series for a gamma's first day, which fall like rateⁿ / ((shape + 1) … (shape + n)).
_SERIES_TERMS = 24


def _rule(n: int) -> tuple[Floats, Floats]:
    """Return the nodes and the weights of the Gauss–Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


def known_chances(distribution: Prior, longest: int) -> Floats:
    """Return the probabilities of 0, 1, … `longest` days, for a distribution whose arguments are numbers."""
    nodes, weights = _rule(_NODES_IF_KNOWN)
    at_most = distribution.cdf(np.arange(longest + 1)[:, None] + nodes) @ weights
    return np.maximum(np.diff(at_most, prepend=0), 0)


def censored_chances(distribution: str, arguments: Sequence[Expr], longest: int) -> list[Expr]:
    """Return the same as `known_chances`, for Stan's `arguments` as expressions."""
    at_most = [ZERO, *_AT_MOST[distribution](longest, *arguments)]
    # Far in the tail, rounding could leave a difference just below zero.
    return [call("max", high - low, 0) for low, high in itertools.pairwise(at_most)]


def _over_day(function: Callable[[float], Expr], day: int) -> Expr:
    """Return the integral of a function from `day` to `day` + 1."""
    nodes, weights = _rule(_NODES_IF_ESTIMATED)
    if day == 0:  # A distribution function may rise like a root at zero, which this change of variable smooths out.
        nodes, weights = nodes**2, 2 * nodes * weights
    return add_all(float(weight) * function(day + float(node)) for node, weight in zip(nodes, weights, strict=True))


def _daily_increases(integral: Callable[[int], Expr], longest: int) -> list[Expr]:
    """Return the integral of F over each day, from its `integral` since zero."""
    edges = [ZERO, *map(integral, range(1, longest + 2))]
    return [high - low for low, high in itertools.pairwise(edges)]


def _lognormal(longest: int, location: Expr, scale: Expr) -> list[Expr]:
    def normal_cdf(z: Expr) -> Expr:
        return 0.5 + 0.5 * call("erf", z / 2**0.5)

    def integral(x: int) -> Expr:
        z = (float(np.log(x)) - location) / scale
        return x * normal_cdf(z) - call("exp", location + scale**2 / 2) * normal_cdf(z - scale)

    return _daily_increases(integral, longest)


def _exponential(longest: int, rate: Expr) -> list[Expr]:
    return _daily_increases(lambda x: x - call("leave", rate * x) / rate, longest)


def _weibull(longest: int, shape: Expr, scale: Expr) -> list[Expr]:
    def cdf(x: float) -> Expr:
        log_hazard = shape * (float(np.log(x)) - call("log", scale))
        return call("leave", call("exp", call("min", log_hazard, MOST_LOG_HAZARD)))

    return [_over_day(cdf, day) for day in range(longest + 1)]


def _gamma(longest: int, shape: Expr, rate: Expr) -> list[Expr]:
    """Work from the density f, since expressions have no incomplete gamma function.

    The integral of F over day d is F(d) plus that of (d + 1 − x) f(x). The density can be infinite at zero, so the
    first day uses the series for the incomplete gamma function.
    """
    constant = shape * call("log", rate) - call("lgamma", shape)

    def density(x: float) -> Expr:
        return call("exp", constant + (shape - 1) * float(np.log(x)) - rate * x)

    series = ONE
    for term in range(_SERIES_TERMS, 1, -1):
        series = 1 + series * rate / (shape + term)
    mean_within_first_day = density(1) * series / (shape + 1)  # the integral of x f(x) from 0 to 1
    cdf = (density(1) + rate * mean_within_first_day) / shape

    def over_later_day(day: int) -> Expr:
        return _over_day(lambda x: (day + 1 - x) * density(x), day)

    at_most = [cdf - mean_within_first_day]
    for day in range(1, longest + 1):
        at_most.append(cdf + over_later_day(day))
        cdf += _over_day(density, day)
    return at_most


# For each distribution that can be estimated, the probabilities of at most 0, 1, … `longest` days.
_AT_MOST: dict[str, Callable[..., list[Expr]]] = {
    "lognormal": _lognormal,
    "gamma": _gamma,
    "weibull": _weibull,
    "exponential": _exponential,
}
