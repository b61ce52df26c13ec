"""The part of a model that one particle holds, and the names of the symbols that a traced step reads."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._description.expressions import Expr, derivative, symbol
from lawpal_stan._description.system import Noise, StreamModel, System

#: The names of the guide's arrays: its function ψ, the slopes of log ψ, and the expected events of `sparse.py`.
PSI, SLOPES, EVENTS = "#psi", "#slopes", "#events"

#: For each stratum, the strata that a transfer can send its people to.
Routes = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Unit:
    """The strata that are filtered together: one stratum if nothing couples them, and otherwise all of them.

    A particle holds each state of the system in each stratum of the unit. With K strata, state i in stratum k is the
    particle's *entry* i × K + k.

    In the block filter each stratum is a unit although they are coupled, and its sums over strata are given to it.
    """

    system: System
    routes: tuple[Routes, ...]  # for each transfer
    is_block: bool = False

    @cached_property
    def n_strata(self) -> int:
        return 1 if self.is_block or self.system.is_panel else self.system.model.n_strata

    @property
    def strata(self) -> range:
        return range(self.n_strata)

    @property
    def size(self) -> int:
        """The number of entries in a particle."""
        return len(self.system.states) * self.n_strata

    def entries(self, states: Collection[int], strata: Collection[int]) -> tuple[int, ...]:
        """Return the entries that hold these states in these strata."""
        return tuple(state * self.n_strata + k for state in states for k in strata)

    @cached_property
    def is_people(self) -> NDArray[np.bool_]:
        """Whether each entry is a head count, and not a real number."""
        return np.repeat([not state.is_real for state in self.system.states], self.n_strata)

    @property
    def emptied(self) -> list[int]:
        """The states that are set to zero as a window or a period starts: the counters and the tallies."""
        counters = {stream.counter for stream in self.system.streams}
        return [at for at, state in enumerate(self.system.states) if state.tally_of or at in counters]

    @cached_property
    def noises(self) -> list[tuple[Noise, Sequence[int]]]:
        """The noises that a step draws, each with the strata that share the draw."""
        return [(noise, strata) for noise in self.system.noises for strata in self.groups(together=noise.shared)]

    def groups(self, *, together: bool) -> list[Sequence[int]]:
        """Return the strata as one group if they go `together`, and otherwise as a group each."""
        return [self.strata] if together else [[k] for k in self.strata]

    @cached_property
    def series(self) -> list[tuple[StreamModel, Sequence[int]]]:
        """The series of observations: each stream in each stratum, or in all of them if it is their total."""
        return [(stream, strata) for stream in self.system.streams for strata in self.groups(together=stream.summed)]

    @property
    def n_rows(self) -> int:
        """The rows of a particle after its weight and guidance: its entries, its series, and a block's sums."""
        return self.size + len(self.series) + self.is_block * len(self.system.sums)

    def is_conditioned_on(self, stream: StreamModel) -> bool:
        """Return whether the moves are drawn given this stream's counts, as `counts.py` describes.

        Any other stream weights the particles after they have moved.
        """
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
        """The derivatives of `expected` by each noise, taken with all the noises at their means."""
        return {
            noise: [self.system.without_noise(derivative(mean, noise.name)) for mean in self.expected]
            for noise in self.system.noises
        }


def in_stratum(name: str, k: int) -> Expr:
    """Return the symbol for the value that `name` has in stratum k of the unit."""
    return symbol(f"{name}@{k}")


def source_of(name: str) -> tuple[str, int]:
    """Return the name and the stratum from which `in_stratum` made a symbol's name."""
    source, _, k = name.rpartition("@")
    return source, int(k)


def kept(state: int) -> str:
    """Return the name of the symbol that is 0 in the steps that empty a counter or a tally, and otherwise 1."""
    return f"#keep {state}"


def sent(matrix: str, stratum: int) -> str:
    """Return the name of the symbol for the probability that a transfer sends a person to this stratum."""
    return f"#{matrix} to {stratum}"
