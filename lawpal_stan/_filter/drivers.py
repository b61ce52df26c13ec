"""The split between what NumPy can compute for all steps in advance, and what a simulation must compute at each step.

A *driver* is a part of a tree that does not depend on the state or the noises, and is not inside a larger such part. In
`beta_t * I / N`, it is `beta_t`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import Evaluator, Expr, rewrite, symbol, walk
from lawpal_stan._description.system import System


class Drivers:
    """The drivers of some trees of a system. `trees` lists them, and `names` has a symbol's name for each."""

    def __init__(self, system: System, trees: Iterable[Expr]) -> None:
        random = {*system.moving, *(noise.name for noise in system.noises)}

        def is_driver(node: Expr) -> bool:
            return node.symbols.isdisjoint(random)

        self.trees = list(filter(is_driver, walk(trees, stop=is_driver)))
        self.names = [f"#driver_{number}" for number in range(len(self.trees))]
        self._symbols = {tree: symbol(name) for tree, name in zip(self.trees, self.names, strict=True)}
        self._evaluate = Evaluator([*self.trees, *(state.initial for state in system.states)])

    def substituted(self, tree: Expr) -> Expr:
        """Return a tree with each of its drivers replaced by that driver's symbol."""
        return rewrite(tree, lambda node: self._symbols.get(node, node), stop=self._symbols.__contains__)

    def evaluate(self, symbols: Mapping[str, Any], n_strata: int) -> tuple[list[Floats], Floats]:
        """Return the values of the drivers, and the initial mean of each state.

        The drivers broadcast to (batch, step, stratum), and the means are on (batch, state, stratum).
        """
        values = self._evaluate(symbols)
        starts = values[len(self.trees) :]
        initial = np.empty((max(map(len, symbols.values())), len(starts), n_strata))
        for state, start in enumerate(starts):
            initial[:, state] = start[:, 0] if np.ndim(start) else start
        return values[: len(self.trees)], initial
