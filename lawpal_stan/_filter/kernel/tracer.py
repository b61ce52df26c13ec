"""The builder with which the filter is traced."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from lawpal_stan._description.expressions import Expr, symbol
from lawpal_stan._description.system import System
from lawpal_stan._filter.compiler.memory import Array, Memory
from lawpal_stan._filter.compiler.program import Assignments, Builder
from lawpal_stan._filter.kernel.bindings import STRATUM, Bindings
from lawpal_stan._filter.kernel.partition import Partition
from lawpal_stan._filter.kernel.phases import Matrix, vector


class Tracer(Builder):
    """A `Builder` whose assignments may use a system's symbols, and which can loop over the strata.

    `bases` describes the sampled effects, as for `Bindings`.
    """

    def __init__(self, system: System, bases: Mapping[str, tuple[int, bool]]) -> None:
        super().__init__(Memory())
        self.system, self.partition = system, Partition.of(system)
        self.bindings = Bindings(self.memory, system, self.partition, bases)
        #: The mean of each state in each stratum.
        self.mean = self.by_stratum(len(system.states))
        for at, state in enumerate(system.states):
            self.bindings.define(state.name, self.mean[at, STRATUM])

    def assign(self, sets: Assignments, adds: Assignments | None = None) -> None:
        """Record an assignment, with each symbol in its values replaced by the place that holds it."""
        super().assign(self._bound(sets), self._bound(adds or {}))

    def _bound(self, assignments: Assignments) -> Assignments:
        return {place: self.bindings.bind(value) for place, value in assignments.items()}

    def known(self, name: str) -> Expr:
        """Return the place that holds the present step's value of a symbol of the data."""
        return self.bindings.bind(symbol(name))

    def by_stratum(self, n_rows: int, *, stable: bool = False) -> Array:
        """Allocate a working array on (row, stratum)."""
        return self.memory.variable(n_rows, self.partition.width, stable=stable)

    def each_stratum(self) -> AbstractContextManager[Expr]:
        """Record the block as a loop over the strata, whose index is `STRATUM`."""
        return self.loop(self.partition.width, lanes=self.partition.lanes, index=STRATUM)


def stratum_places(array: Array) -> Matrix:
    """Return the present stratum's places in an array on (row, stratum)."""
    return vector(array[row, STRATUM] for row in range(array.shape[0]))


def paired(places: Any, values: Any) -> dict[Expr, Expr]:
    """Return the assignments of an array of values to an array of places, entry by entry."""
    return dict(zip(np.ravel(places), np.ravel(values), strict=True))
