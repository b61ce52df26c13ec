"""Arrays of doubles. Those whose size depends on the data are found through a header, so new data need no new code.

An array lies in one of these spaces:

    theta    what the result is differentiated by
    known    the data, after a `header` for each part of the problem
    out      the results, which for a gradient are the adjoints of `theta`
    work     the program's variables, followed by their `adjoint`s, by `saved` copies, and by the `tape`
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._description.expressions import ZERO, Expr, call, number, symbol

#: The spaces that follow `work` in its buffer. A header starts with their offsets.
AFTER_WORK = ("adjoint", "saved", "tape")

_ADJOINT_SPACE = {"theta": "out", "work": "adjoint"}
_ALIGNMENT = 8  # doubles in a cache line

Index = Expr | int


@dataclass(frozen=True, eq=False)
class Array:
    name: str
    space: str
    shape: tuple[int, ...]  # a first axis of 0 has the length that the data give it
    offset: Expr
    stable: bool = True  # whether the reverse pass finds in it what the forward one read

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Expr:
        """The place of an entry, which in an expression stands for its value. With one index, the array is flat."""
        flat = ZERO
        for length, at in zip(self.shape, index if isinstance(index, tuple) else (index,), strict=False):
            flat = flat * length + at
        return call("load", symbol(self.name), flat)

    @property
    def size(self) -> int:
        """With the padding that lets it be copied in whole vectors."""
        return round_up(math.prod(self.shape), 4)


class Packed(NamedTuple):
    """The memory for some data."""

    known: NDArray[np.float64]
    work_size: int
    out_size: int
    outputs: dict[Array, tuple[int, tuple[int, ...]]]  # the offset and the shape of each array in `out`


class Memory:
    """Hands out arrays. Each getter takes the data that are later given to `pack`."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._header = self._add("header", (0,))
        self.theta = self._add("theta", (0,))
        self.all_work = self._add("work", (0,))
        self._work_size = 0
        self._slots: list[tuple[Array | None, Callable[[Any], Any]]] = []

    def variable(self, *shape: int, stable: bool = False) -> Array:
        array = self._add("work", shape, number(self._work_size), stable)
        self._work_size += array.size
        return array

    def rows(self, space: str, n_rows: Callable[[Any], int], *shape: int) -> Array:
        """An array whose first axis the data decide."""
        array = self._add(space, (0, *shape), self._next_slot())
        self._slots.append((array, n_rows))
        return array

    def table(self, values: Callable[[Any], Any], *shape: int) -> Array:
        """Data, which `values` gives on (part or 1, row, *shape)."""
        return self.rows("known", values, *shape)

    def integer(self, value: Callable[[Any], int]) -> Expr:
        place = self._next_slot()
        self._slots.append((None, value))
        return place

    @property
    def work_size(self) -> Expr:
        return self._header[AFTER_WORK.index("adjoint")]

    def array_of(self, place: Expr) -> Array:
        return self.arrays[place.args[0].name]

    def has_adjoint(self, name: str) -> bool:
        return name in self.arrays and self.arrays[name].space in _ADJOINT_SPACE

    def adjoint(self, place: Expr) -> Expr:
        """The place for the derivative of the result by what stands in a place."""
        array = self.array_of(place)
        twin = replace(array, name=f"{array.name}'", space=_ADJOINT_SPACE[array.space])
        return self.arrays.setdefault(twin.name, twin)[place.args[1]]

    def pack(self, data: Any, n_parts: int, tape_size: int = 0) -> Packed:
        """`known` starts with the offset of each part's header."""
        header = np.zeros((n_parts, len(AFTER_WORK) + len(self._slots)))
        sizes = {"known": n_parts + header.size, "work": round_up(self._work_size, _ALIGNMENT), "saved": 0, "out": 0}
        tables, outputs = [], {}
        for slot, (array, getter) in enumerate(self._slots, start=len(AFTER_WORK)):
            value = getter(data)
            if not array:
                header[:, slot] = value
            elif array.space == "known":
                header[:, slot] = sizes["known"] + np.arange(len(value)) * value[0].size
                tables.append(value)
                sizes["known"] += value.size
            else:
                header[:, slot] = sizes[array.space]
                outputs[array] = sizes[array.space], (value, *array.shape[1:])
                sizes[array.space] += round_up(value * math.prod(array.shape[1:]), _ALIGNMENT)
        header[:, : len(AFTER_WORK)] = np.cumsum([sizes["work"], sizes["work"], sizes["saved"]])
        starts = n_parts + np.arange(n_parts) * header.shape[1]
        known = np.concatenate([starts, header, *tables], axis=None, dtype=np.float64)
        outputs = {array: place for array, place in outputs.items() if array.space == "out"}
        return Packed(known, 2 * sizes["work"] + sizes["saved"] + tape_size, sizes["out"], outputs)

    def _next_slot(self) -> Expr:
        return self._header[len(AFTER_WORK) + len(self._slots)]

    def _add(self, space: str, shape: tuple[int, ...], offset: Expr = ZERO, stable: bool = True) -> Array:
        array = Array(f"@{len(self.arrays)}", space, shape, offset, stable)
        self.arrays[array.name] = array
        return array


def round_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def is_load(node: Expr) -> bool:
    return node.op == "load"
