"""exp, log and related functions in plain arithmetic, for the loops over particles.

A loop that calls the C library takes one particle at a time. With these functions in its place, the compiler can
vectorise the whole loop. Outside such loops, `math` is faster. The exponentials and logarithms are accurate to a few
units in the last place.
"""

import math

import numpy as np

from lawpal_stan._simulation.compiling import INLINE, njit

_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
_SMALLEST_NORMAL = 2.0**-1022
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS  # adding it rounds to a whole number, which is left in the lowest bits
_LOG_2, _HALF_LOG_2PI = math.log(2), 0.5 * math.log(2 * math.pi)
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10  # k × the head needs no rounding


@njit(**INLINE)
def exp_minus(x: float, minus: float) -> float:
    """Return exp(x) − `minus`, which is accurate for small x when `minus` is 1.

    With x = k log 2 + r and |r| ≤ ½ log 2, exp(x) is 2ᵏ exp(r), and exp(r) is its Padé approximant of degree 6. The
    exponential is taken to be 0 below −708.7, and ∞ above 709.4.
    """
    x = -709.0 if x < -709 else 710.0 if x > 709.4 else x
    rounded = np.float64(x * (1 / _LOG_2) + _ROUNDER)
    k = rounded - _ROUNDER
    power_of_2 = np.int64((rounded.view(np.int64) + _EXPONENT_BIAS) << _FRACTION_BITS).view(np.float64)
    r = x - k * _LOG_2_HEAD - k * _LOG_2_TAIL
    z = r * r
    even, odd = 665280 + z * (75600 + z * (840 + z)), r * (332640 + z * (10080 + z * 42))
    return math.inf if x == 710 else (power_of_2 - minus) + power_of_2 * (2 * odd / (even - odd))


@njit(**INLINE)
def log(x: float) -> float:
    """Return the natural logarithm.

    With x = 2ᵏm and √½ ≤ m < √2, it is k log 2 + 2 atanh(s), where s = (m − 1) / (m + 1).
    """
    subnormal = x < _SMALLEST_NORMAL
    bits = np.float64(x * 2.0**_FRACTION_BITS if subnormal else x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> _FRACTION_BITS
    m = np.int64(bits - (k << _FRACTION_BITS)).view(np.float64)
    s = (m - 1) / (m + 1)
    z = s * s
    tail = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19))))
    atanh = s + s * z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * tail))))
    y = np.int32(k - _FRACTION_BITS * subnormal) * _LOG_2 + 2 * atanh
    at_edge = -math.inf if x == 0 else math.inf if x > 0 else math.nan
    return y if 0 < x < math.inf else at_edge


@njit(**INLINE)
def log1p(x: float) -> float:
    """Return log(1 + x), with a correction for the digits of x that are lost in adding 1."""
    rounded = 1 + x
    lost = x - (rounded - 1)
    return log(rounded) + (lost / rounded if abs(lost) > 0 else 0.0)


@njit(**INLINE)
def stirling_tail(x: float) -> float:
    """Return log Γ(x) less (x − ½) log x − x + ½ log 2π, to within 10⁻¹¹ if x is at least 8."""
    inverse = 1 / x
    z = inverse * inverse
    return inverse * (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z * (1 / 1680))))


@njit(**INLINE)
def lgamma(x: float) -> float:
    """Return log Γ(x) for x above 0, by Stirling's series. Below 8, it uses Γ(x + 8) = x (x + 1) … (x + 7) Γ(x)."""
    pair = x * (x + 7)  # The factors x (x + 1) … (x + 7) are multiplied in pairs, from the outside in.
    shifted, factors = (x + 8, pair * (pair + 6) * (pair + 10) * (pair + 12)) if x < 8 else (x, 1.0)
    return (shifted - 0.5) * log(shifted) - shifted + _HALF_LOG_2PI + stirling_tail(shifted) - log(factors)
