"""What one particle holds: a stratum of a panel, or else all the strata. And the names that a traced step reads."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._description.expressions import Expr, derivative, symbol
from lawpal_stan._description.system import Noise, StreamModel, System

#: The guide's arrays.
PSI, SLOPES, EVENTS = "#psi", "#slopes", "#events"

#: For each stratum, the strata that a transfer can send its people to.
Routes = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Unit:
    """With K strata, state i in stratum k is its *entry* i × K + k."""

    system: System
    routes: tuple[Routes, ...]  # for each transfer

    @cached_property
    def n_strata(self) -> int:
        return 1 if self.system.is_panel else self.system.model.n_strata

    @property
    def strata(self) -> range:
        return range(self.n_strata)

    @property
    def size(self) -> int:
        return len(self.system.states) * self.n_strata

    def entries(self, states: Collection[int], strata: Collection[int]) -> tuple[int, ...]:
        return tuple(state * self.n_strata + k for state in states for k in strata)

    @cached_property
    def is_people(self) -> NDArray[np.bool_]:
        """For each entry."""
        return np.repeat([not state.is_real for state in self.system.states], self.n_strata)

    @property
    def emptied(self) -> list[int]:
        """The counters and the tallies."""
        counters = {stream.counter for stream in self.system.streams}
        return [at for at, state in enumerate(self.system.states) if state.tally_of or at in counters]

    @cached_property
    def noises(self) -> list[tuple[Noise, Sequence[int]]]:
        """Each draw of a noise in a step, with the strata that it serves."""
        return [(noise, strata) for noise in self.system.noises for strata in self.groups(together=noise.shared)]

    def groups(self, *, together: bool) -> list[Sequence[int]]:
        return [self.strata] if together else [[k] for k in self.strata]

    def is_met(self, stream: StreamModel) -> bool:
        """Whether the moves are drawn given its counts. The other streams weigh the particles afterwards."""
        return stream.family == "binomial" and not any(each.target in stream.counted for each in self.system.transfers)

    @cached_property
    def expected(self) -> list[Expr]:
        """The mean of each state after the moves, given the states before them and the noises."""
        means = [state.update or symbol(state.name) for state in self.system.states]
        for move, expected in zip(self.system.moves, self.system.expected, strict=True):
            for target in move.targets:
                means[target] += expected
            if move.source is not None:
                means[move.source] -= expected
        return means

    @cached_property
    def loadings(self) -> dict[Noise, list[Expr]]:
        """The derivatives of `expected` by each noise, with no noise."""
        return {
            noise: [self.system.without_noise(derivative(mean, noise.name)) for mean in self.expected]
            for noise in self.system.noises
        }


def in_stratum(name: str, k: int) -> Expr:
    return symbol(f"{name}@{k}")


def source_of(name: str) -> tuple[str, int]:
    """The arguments of `in_stratum`."""
    source, _, k = name.rpartition("@")
    return source, int(k)


def observed(stream: StreamModel) -> str:
    """The symbol for its observation, which is 0 where there is none."""
    return f"#{stream.name} observed"


def present(stream: StreamModel) -> str:
    """The symbol that is 1 where it has an observation, and else 0."""
    return f"#{stream.name} present"


def kept(state: int) -> str:
    """The symbol that is 0 in the steps that empty a counter or a tally, and else 1."""
    return f"#keep {state}"


def sent(matrix: str, stratum: int) -> str:
    """The symbol for the probability that a transfer sends somebody to this stratum."""
    return f"#{matrix} to {stratum}"
