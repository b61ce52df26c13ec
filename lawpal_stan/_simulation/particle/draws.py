"""Exact binomial draws for a block of particles, accurate for any number of trials.

A probability is given as two weights, `yes` and `no`, so that neither it nor its complement loses digits to rounding.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._simulation.compiling import INLINE, INNER, njit
from lawpal_stan._simulation.particle.arithmetic import exp_less, log, log1p, stirling_tail

_LARGE_MEAN = 16  # Rejection is valid from 10 on, and quicker than inversion from about here.
_LONGEST_SEARCH = 100  # A small mean leaves less than 10⁻⁴⁰ beyond this.
_REJECTED = -1.0


class Scratch(NamedTuple):
    places: Ints  # (draw,)
    rows: Floats  # (6, draw)


def empty_scratch(size: int) -> Scratch:
    return Scratch(np.zeros(size + 8, dtype=np.int64), np.ones((6, size + 8)))


@njit(**INNER)
def binomials(rng: Generator, n: Floats, yes: Floats, no: Floats, scratch: Scratch, drawn: Floats) -> None:
    """Fill `drawn`. It ends whatever the arguments, though a draw from undefined ones means nothing."""
    means, odds, small, large = scratch.rows[0], scratch.rows[1], 0, 0
    for i in range(len(drawn)):
        odds[i] = min(yes[i], no[i]) / max(yes[i], no[i])
        mean = n[i] * odds[i] / (1 + odds[i])
        means[i] = mean if (n[i] > 0) & (yes[i] > 0) & (no[i] > 0) & (mean < 1e18) else 0.0
        small, large = small + (0 < means[i] <= _LARGE_MEAN), large + (means[i] > _LARGE_MEAN)
        drawn[i] = 0.0
    if small:
        _invert(rng, n, scratch, drawn)
    if large:
        _reject(rng, n, scratch, drawn)
    for i in range(len(drawn)):
        drawn[i] = n[i] - drawn[i] if yes[i] > no[i] else drawn[i]


@njit(**INNER)
def _invert(rng: Generator, n: Floats, scratch: Scratch, drawn: Floats) -> None:
    """The draws with small means search their distribution functions together, one value at a time."""
    means, odds, left, mass = scratch.rows[0], scratch.rows[1], scratch.rows[2], scratch.rows[3]
    for i in range(len(drawn)):
        left[i] = rng.random() if 0 < means[i] <= _LARGE_MEAN else -math.inf
    for i in range(len(drawn)):
        mass[i] = exp_less(-n[i] * log1p(odds[i]), 0.0)
    for y in range(_LONGEST_SEARCH):
        searching, reciprocal = 0, 1 / (y + 1)
        for i in range(len(drawn)):
            rest, following = left[i] - mass[i], mass[i] * odds[i] * (n[i] - y) * reciprocal
            beyond = (rest > 0) & (following > 0)
            left[i], mass[i], drawn[i] = rest, following, drawn[i] + (1.0 if beyond else 0.0)
            searching += beyond
        if not searching:
            return


@njit(**INNER)
def _reject(rng: Generator, n: Floats, scratch: Scratch, drawn: Floats) -> None:
    """Hörmann's BTRD (The generation of binomial random variates, 1993), for the draws with large means.

    They make their attempts together. Most pass a cheap test; the rest take the full one, and if rejected go again.
    """
    places, rows = scratch
    means, results, trials, p, u, v = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    waiting = 0
    for i in range(len(drawn)):
        places[waiting], trials[waiting], p[waiting] = i, n[i], means[i] / n[i]
        waiting += means[i] > _LARGE_MEAN
    while waiting:
        for j in range(waiting):
            v[j] = rng.random()
        for j in range(_whole_vectors(waiting)):
            results[j] = _quick_attempt(trials[j], p[j], v[j])
        waiting = _settle(scratch, waiting, drawn)
        for j in range(waiting):
            u[j] = rng.random()
        for j in range(_whole_vectors(waiting)):
            results[j] = _full_attempt(trials[j], p[j], u[j], v[j])
        waiting = _settle(scratch, waiting, drawn)


@njit(**INLINE)
def _whole_vectors(n: int) -> int:
    """Rounded up. A few wasted attempts cost less than finishing a loop one at a time."""
    return (n + 7) // 8 * 8


@njit(**INNER)
def _settle(scratch: Scratch, attempted: int, drawn: Floats) -> int:
    """Hand out the results, and close up the queue of the rejected. Returns its length."""
    (places, rows), waiting = scratch, np.uint64(0)
    for j in range(attempted):
        drawn[np.uint64(places[j])], places[waiting] = rows[1, j], places[j]
        rows[2, waiting], rows[3, waiting], rows[5, waiting] = rows[2, j], rows[3, j], rows[5, j]
        waiting += np.uint64(rows[1, j] == _REJECTED)
    return int(np.int64(waiting))


@njit(**INLINE)
def _hat(n: float, p: float) -> tuple[float, float, float, float]:
    """The standard deviation, and the paper's a, b and v_r, given p ≤ ½."""
    sd = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    return sd, -0.0873 + 0.0248 * b + 0.01 * p, b, 0.92 - 4.2 / b


@njit(**INLINE)
def _quick_attempt(n: float, p: float, v: float) -> float:
    _, a, b, v_r = _hat(n, p)
    u = v / v_r - 0.43
    return np.floor((2 * a / (0.5 - abs(u)) + b) * u + n * p + 0.5) if u <= 0.43 else _REJECTED


@njit(**INLINE)
def _full_attempt(n: float, p: float, fresh: float, v: float) -> float:
    """v is the uniform that failed the quick attempt. With a fresh one, it makes a point in the rest of the square."""
    sd, a, b, v_r = _hat(n, p)
    beside = v / v_r - 0.93
    u, v = (fresh - 0.5, v) if v >= v_r else ((0.5 if beside > 0 else -0.5) - beside, fresh * v_r)
    inset = 0.5 - abs(u)
    y, mode = np.floor((2 * a / inset + b) * u + n * p + 0.5), np.floor((n + 1) * p)
    height = v * (2.83 + 5.1 / b) * sd / (a / inset**2 + b)
    return y if (y >= 0) & (y <= n) & (log(height) <= _log_pmf_ratio(y, mode, n, p)) else _REJECTED


@njit(**INLINE)
def _log_pmf_ratio(y: float, mode: float, n: float, p: float) -> float:
    """Of y to the mode: two ratios of factorials and a power of the odds, with three of their logs taken as one.

    Stirling's series is short of ten digits only below 10, and a large mean makes the least of those values too rare to
    matter.
    """
    shift = y - mode
    apart = (y + 0.5) * log1p(-shift / (y + 1)) + (n - y + 0.5) * log1p(shift / (n - y + 1))
    tails = stirling_tail(mode + 1) + stirling_tail(n - mode + 1) - stirling_tail(y + 1) - stirling_tail(n - y + 1)
    return apart + shift * log((n - mode + 1) * p / ((mode + 1) * (1 - p))) + tails
