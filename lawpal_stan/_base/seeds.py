"""Turning a user's seed into independent streams of random numbers.

Every public `seed` is None by default. What None means is one of three things: a fresh seed (`checked_seed`), the seed
of the fit that the call starts from, or 0, for a call that must give the same result each time (`repeatable_seed`).
"""

import numbers
import secrets

import numpy as np

from lawpal_stan.errors import LawpalError


def checked_seed(seed: int | None) -> int:
    """Return the seed as an `int`, or a fresh one if it is None, so that the caller can record it."""
    if seed is None:
        return secrets.randbelow(2**31)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= seed < 2**63:
        raise LawpalError(f"seed: expected a whole number from 0 to 2^63 - 1, not {seed!r}.")
    return int(seed)


def repeatable_seed(seed: int | None) -> int:
    """Return the seed as an `int`, or 0 if it is None, so that a call with no seed gives the same result each time."""
    return 0 if seed is None else checked_seed(seed)


def generator(seed: int | None, purpose: str = "") -> np.random.Generator:
    """Return the random generator that a seed gives for one purpose, such as "forecast".

    Generators for different purposes are independent, so a new use of the seed changes no existing result.
    """
    return np.random.default_rng([checked_seed(seed), *purpose.encode()])
