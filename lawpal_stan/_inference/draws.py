"""What every sampler returns."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats


@dataclass(frozen=True)
class Draws:
    theta: Floats  # (chain, draw, entry), as `Layout` orders them
    stats: dict[str, NDArray[Any]]  # (chain, draw), under ArviZ's names
    attrs: dict[str, str | int | float]  # how they were made: at least method, likelihood, engine and warmup
