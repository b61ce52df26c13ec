"""A builder that takes expressions in a system's symbols, and knows the strata."""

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
    def __init__(self, system: System, bases: Mapping[str, tuple[int, bool]]) -> None:
        super().__init__(Memory())
        self.system, self.partition = system, Partition.of(system)
        self.bindings = Bindings(self.memory, system, self.partition, bases)
        #: The mean of each state in each stratum.
        self.mean = self.by_stratum(len(system.states))
        for at, state in enumerate(system.states):
            self.bindings.define(state.name, self.mean[at, STRATUM])

    def assign(self, sets: Assignments, adds: Assignments | None = None) -> None:
        bound = ({place: self.bindings.bind(value) for place, value in each.items()} for each in (sets, adds or {}))
        super().assign(*bound)

    def known(self, name: str) -> Expr:
        return self.bindings.bind(symbol(name))

    def by_stratum(self, n_rows: int, *, stable: bool = False) -> Array:
        return self.memory.variable(n_rows, self.partition.width, stable=stable)

    def each_stratum(self) -> AbstractContextManager[Expr]:
        return self.loop(self.partition.width, lanes=self.partition.lanes, index=STRATUM)


def own(array: Array) -> Matrix:
    """The places of the present stratum, in an array on (row, stratum)."""
    return vector(array[row, STRATUM] for row in range(array.shape[0]))


def paired(places: Any, values: Any) -> dict[Expr, Expr]:
    return dict(zip(np.ravel(places), np.ravel(values), strict=True))
