"""exp and log in plain arithmetic, since the C library has no portable ones for vectors. They are right to 2 × 10⁻¹⁵.

Two operations work on the bits of a double: `exponent` gives the n that puts x / 2ⁿ near 1, and `two_to` gives 2ⁿ.
"""

import math
from collections.abc import Callable, Sequence

from lawpal_stan._description.expressions import ONE, Expr, call, number, select

# log 2 in two parts, of which the first can be multiplied by an exponent without rounding.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705877e-10


def _polynomial(x: Expr, coefficients: Sequence[Expr | float]) -> Expr:
    """By Estrin's scheme, in which half of the terms need not wait for the other half."""
    terms = [term if isinstance(term, Expr) else number(term) for term in coefficients]
    if len(terms) == 1:
        return terms[0]
    pairs = [low + x * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
    return _polynomial(x * x, pairs + terms[2 * len(pairs) :])


def _exp(x: Expr, less: float) -> Expr:
    """With x = n log 2 + r, it is 2ⁿ times Taylor's series in r."""
    x = call("max", x, -1023 * math.log(2))  # where `two_to` gives 0
    n = call("floor", x * (1 / math.log(2)) + 0.5)
    r, scale = x - n * _LOG_2_HIGH - n * _LOG_2_LOW, call("two_to", n)
    value = scale * r * _polynomial(r, [1 / math.factorial(power) for power in range(1, 13)]) + (scale - less)
    return select(x - 709, math.inf, value)


def _log(x: Expr, more: float) -> Expr:
    """With x + more = 2ⁿ (1 + f), log(1 + f) is 2 atanh(f / (2 + f)), whose series is quick."""
    whole = x + more
    n = call("min", call("exponent", whole), 1022)
    scale = call("two_to", -n)
    f = x * scale + (more * scale - 1)
    s = call("min", f, 4) / (2 + f)  # The bound gives ∞ the logarithm ∞.
    # Its first term 2s is f − s f, in which the rounding of s counts for less.
    rest = s * (call("min", f, 4) - s * s * _polynomial(s * s, [2 / (2 * power + 3) for power in range(9)]))
    return select(whole, n * math.log(2), select(-whole, math.nan, -math.inf)) + f - rest


#: For a single number, the C library is quicker at these.
FOR_VECTORS: dict[str, Callable[[Expr], Expr]] = {
    "exp": lambda x: _exp(x, 0),
    "log": lambda x: _log(x, 0),
    "log1p": lambda x: _log(x, 1),
}

#: Operations that no processor has, in terms of others.
COMPOSITE: dict[str, Callable[[Expr], Expr]] = {
    "expm1": lambda x: _exp(x, 1),
    "leave": lambda x: -_exp(-x, 1),
    "logit": lambda x: call("log", x / (1 - x)),
    "inv_logit": lambda x: 1 / (1 + call("exp", -x)),
    "reciprocal": lambda x: ONE / x,
}
