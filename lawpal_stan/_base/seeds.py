"""A user's seed, as independent random streams."""

import numbers
import secrets

import numpy as np

from lawpal_stan.errors import LawpalError


def checked_seed(seed: int | None) -> int:
    """The seed, or a fresh one that can be recorded."""
    if seed is None:
        return secrets.randbelow(2**31)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= seed < 2**63:
        raise LawpalError(f"seed: expected a whole number from 0 to 2^63 - 1, not {seed!r}.")
    return int(seed)


def generator(seed: int | None, purpose: str = "") -> np.random.Generator:
    """Streams for different purposes are independent, so that adding a use of the seed changes no other."""
    return np.random.default_rng([checked_seed(seed), *purpose.encode()])
