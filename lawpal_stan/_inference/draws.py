"""What every sampler returns."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats


@dataclass(frozen=True)
class Draws:
    """Draws from a posterior, with the sampler's statistics and a record of how they were made.

    `attrs` always has the `method`, `likelihood`, `engine` and `warmup`. It may have `problems`, with one sentence on
    each line, and `interrupted`. Draws from importance sampling also have their `origin` in words, their
    `effective_draws` and their `pareto_k`. `methods.sample` adds the `settings` that the user chose, as JSON.
    """

    theta: Floats  # (chain, draw, entry), as `Layout` orders them
    stats: dict[str, NDArray[Any]]  # (chain, draw), under ArviZ's names
    attrs: dict[str, str | int | float]
