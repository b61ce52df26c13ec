"""Special functions and quadrature as expressions, so that their derivatives follow and no branch stops a vector."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from lawpal_stan._description.expressions import Expr, call, select

exp, expm1, log, log1p, sqrt, erf, lgamma, minimum, maximum = (
    partial(call, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "erf", "lgamma", "min", "max")
)
reciprocal = partial(call, "reciprocal")

LOG_2PI = math.log(2 * math.pi)


def xlogy(y: Expr, x: Expr) -> Expr:
    return select(y, y * log(x), 0)


def log_choose(n: Expr, y: Expr) -> Expr:
    return lgamma(n + 1) - lgamma(y + 1) - lgamma(n - y + 1)


def log_rising(k: Expr, y: Expr, scale: Expr | float = 1) -> Expr:
    """log(scale^y Γ(k + y) / Γ(k)). For large k the two gammas nearly cancel, so their series cancel term by term."""
    low, high = k + 8, k + 8 + y
    series = (low - 0.5) * log1p(y / low) + y * (log(high * scale) - 1) + _stirling_tail(high) - _stirling_tail(low)
    return select(y, series + log(_eight_factors(k) / _eight_factors(k + y)), 0)


def stirling_error(x: Expr) -> Expr:
    """What log Γ(x) has beyond (x − ½) log x − x + ½ log 2π."""
    return _stirling_tail(x + 8) + (x + 7.5) * log1p(8 / x) - 8 + 8 * log(x) - log(_eight_factors(x))


def _stirling_tail(x: Expr) -> Expr:
    """The same, right to 10⁻¹² from x = 8 on."""
    inverse = reciprocal(x)
    z = inverse * inverse
    return inverse * (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z * (1 / 1680 - z * (1 / 1188)))))


def _eight_factors(x: Expr) -> Expr:
    """x (x + 1) … (x + 7), multiplied in pairs from the outside in."""
    pair = x * (x + 7)
    return (pair * (pair + 6)) * ((pair + 10) * (pair + 12))


class Integral(NamedTuple):
    log_value: Expr
    average: Callable[[Expr], Expr]  # under the integrand

    def moments(self, x: Expr) -> tuple[Expr, Expr]:
        """The mean and the variance of x."""
        mean = self.average(x)
        return mean, self.average((x - mean) ** 2)


def integral(log_integrand: Expr, weights: Expr, width: Expr) -> Integral:
    """From the integrand and the weights at each node of a rule that has been stretched by `width`."""
    # The peak cancels. But its derivative takes up rounding that a count of millions would magnify in the gradient.
    peak = call("peak", log_integrand)
    terms = weights * exp(log_integrand - peak)
    total = call("sum", terms)
    return Integral(peak + log(total * width), lambda x: call("sum", terms * x) * reciprocal(total))
