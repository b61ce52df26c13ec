"""exp and log in plain arithmetic, accurate to 2 × 10⁻¹⁵. The C library has no portable versions for vectors.

They use two operations on the bits of a double, which `llvm.py` supplies: `exponent` gives the whole number n that puts
x / 2ⁿ nearest to 1, and `two_to` gives 2ⁿ.
"""

import math
from collections.abc import Callable, Sequence

from lawpal_stan._description.expressions import Expr, call, number, select

# log 2 in two parts, of which the first can be multiplied by an exponent without rounding.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705877e-10


def _polynomial(x: Expr, coefficients: Sequence[Expr | float]) -> Expr:
    """Return the polynomial in x with these coefficients, the constant first.

    It uses Estrin's scheme, whose products depend less on each other than Horner's do, so the processor can overlap
    them.
    """
    terms = [term if isinstance(term, Expr) else number(term) for term in coefficients]
    if len(terms) == 1:
        return terms[0]
    pairs = [low + x * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
    return _polynomial(x * x, pairs + terms[2 * len(pairs) :])


def _exp(x: Expr, minus: float) -> Expr:
    """Return exp(x) − `minus`, which is accurate for small x when `minus` is 1.

    With x = n log 2 + r, exp(x) is 2ⁿ times Taylor's series in r.
    """
    x = call("max", x, -1023 * math.log(2))  # where `two_to` gives 0
    n = call("floor", x * (1 / math.log(2)) + 0.5)
    r, scale = x - n * _LOG_2_HIGH - n * _LOG_2_LOW, call("two_to", n)
    value = scale * r * _polynomial(r, [1 / math.factorial(power) for power in range(1, 13)]) + (scale - minus)
    return select(x - 709, math.inf, value)  # A little above 709, 2ⁿ overflows.


def _log(x: Expr, plus: float) -> Expr:
    """Return log(x + `plus`), which is accurate for small x when `plus` is 1.

    With x + plus = 2ⁿ (1 + f), it is n log 2 + 2 atanh(s), where s = f / (2 + f). The series of atanh(s) converges
    quickly.
    """
    whole = x + plus
    n = call("min", call("exponent", whole), 1022)
    scale = call("two_to", -n)
    f = x * scale + (plus * scale - 1)
    s = call("min", f, 4) / (2 + f)  # Without the bound, an infinite x would give ∞ / ∞.
    # The series starts with 2s. That is written as f − s f, which is less sensitive to the rounding of s.
    rest = s * (call("min", f, 4) - s * s * _polynomial(s * s, [2 / (2 * power + 3) for power in range(9)]))
    if_not_positive = select(-whole, math.nan, -math.inf)
    return select(whole, n * math.log(2), if_not_positive) + f - rest


def series(op: str, *, is_vector: bool) -> Callable[[Expr], Expr] | None:
    """Return the function that writes an operation out as a series, or None if the operation is not computed so."""
    if op == "expm1":
        return lambda x: _exp(x, minus=1)
    # For a single number, the C library is quicker at the others.
    return _FOR_VECTORS.get(op) if is_vector else None


_FOR_VECTORS: dict[str, Callable[[Expr], Expr]] = {
    "exp": lambda x: _exp(x, minus=0),
    "log": lambda x: _log(x, plus=0),
    "log1p": lambda x: _log(x, plus=1),
}
