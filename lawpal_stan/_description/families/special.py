"""Special functions and quadrature, written as expressions.

As expressions they are differentiated automatically. They have no branches, so compiled code can work on several values
at once.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from lawpal_stan._description.expressions import Expr, call, number, select

exp, expm1, log, log1p, sqrt, erf, lgamma, minimum, maximum = (
    partial(call, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "erf", "lgamma", "min", "max")
)
reciprocal = partial(call, "reciprocal")

LOG_2PI = math.log(2 * math.pi)
# At 4 standard deviations the error function still has 11 digits, and 24 terms of the continued fraction have as many.
_TAIL, _TAIL_TERMS = 4.0, 24


def xlogy(y: Expr, x: Expr) -> Expr:
    """Return y log x, which is 0 for y = 0 even if x is 0."""
    return select(y, y * log(x), 0)


def log_choose(n: Expr, y: Expr) -> Expr:
    return lgamma(n + 1) - lgamma(y + 1) - lgamma(n - y + 1)


def log_rising(k: Expr, y: Expr, scale: Expr | float = 1) -> Expr:
    """Return log(scale^y Γ(k + y) / Γ(k)).

    For large k, a difference of two log gammas would lose its digits, so their Stirling series are subtracted term by
    term. The series needs an argument of at least 8, so both are shifted up by 8, and `_eight_factors` undoes that.
    """
    low, high = k + 8, k + 8 + y
    series = (low - 0.5) * log1p(y / low) + y * (log(high * scale) - 1) + _stirling_tail(high) - _stirling_tail(low)
    return select(y, series + log(_eight_factors(k) / _eight_factors(k + y)), 0)


def stirling_error(x: Expr) -> Expr:
    """Return the error of Stirling's formula: log Γ(x) less (x − ½) log x − x + ½ log 2π."""
    return _stirling_tail(x + 8) + (x + 7.5) * log1p(8 / x) - 8 + 8 * log(x) - log(_eight_factors(x))


def log_normal_cdf(x: Expr) -> Expr:
    """Return log Φ(x), which is right to about 10⁻¹¹ however far below zero x is.

    The error function loses its digits in the lower tail, so from 4 standard deviations on, Laplace's continued
    fraction takes over. The twin is `lawpal_inner_log_normal_cdf`.
    """
    body = log(0.5 + 0.5 * erf(maximum(x, -_TAIL) / math.sqrt(2)))
    return body + (_log_normal_tail(maximum(-x, _TAIL)) - _log_normal_tail(number(_TAIL)))


def _log_normal_tail(x: Expr) -> Expr:
    """Return the log of the standard normal's probability above x, plus ½ log 2π. x must be at least `_TAIL`."""
    fraction = x
    for k in range(_TAIL_TERMS, 0, -1):
        fraction = x + k / fraction
    return -0.5 * x**2 - log(fraction)


def _stirling_tail(x: Expr) -> Expr:
    """Return the series for `stirling_error`, which is right to 10⁻¹² for x of 8 or more."""
    inverse = reciprocal(x)
    z = inverse * inverse
    return inverse * (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z * (1 / 1680 - z * (1 / 1188)))))


def _eight_factors(x: Expr) -> Expr:
    """Return x (x + 1) … (x + 7), multiplied in pairs from the outside in."""
    pair = x * (x + 7)
    return (pair * (pair + 6)) * ((pair + 10) * (pair + 12))


class Integral(NamedTuple):
    """The result of a quadrature: the log of the integral, and a way to take means weighted by its integrand."""

    log_value: Expr
    average: Callable[[Expr], Expr]

    def moments(self, x: Expr) -> tuple[Expr, Expr]:
        """Return the mean and the variance of x, weighted by the integrand."""
        mean = self.average(x)
        return mean, self.average((x - mean) ** 2)


def integral(log_integrand: Expr, weights: Expr, width: Expr) -> Integral:
    """Return the integral, from the log integrand and the weights at the nodes of a rule stretched by `width`."""
    # Taking out the peak prevents overflow. In exact arithmetic its derivative would cancel, but it is kept: it absorbs
    # rounding that a count of millions would otherwise magnify in the gradient.
    peak = call("peak", log_integrand)
    terms = weights * exp(log_integrand - peak)
    total = call("sum", terms)
    return Integral(peak + log(total * width), lambda x: call("sum", terms * x) * reciprocal(total))
