"""The arrays of a program, and where they lie in memory.

All arrays hold doubles, and each lies in one of these *spaces*:

    theta    the parameters, by which the result is differentiated
    known    the data, after a `header` for each part of the problem
    out      the results, which for a gradient are the adjoints of `theta`
    work     the program's variables, followed by their `adjoint`s, by `saved` copies, and by the `tape`

The *adjoint* of a place is the derivative of the program's result by the value in that place. A *part* is a piece of
the problem that one call of the program handles, such as a few of the strata.

Sizes and offsets that depend on the data are not compiled in. The program reads them from the header, so new data need
no new machine code.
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

#: The doubles in a 256-bit vector, which is the width that loops over whole arrays use.
VECTOR_LANES = 4

# The spaces whose entries have adjoints, and where those are kept.
_ADJOINT_SPACE = {"theta": "out", "work": "adjoint"}
_ALIGNMENT = 8  # doubles in a cache line

Index = Expr | int


@dataclass(frozen=True, eq=False)
class Array:
    """A named array of doubles in one of the spaces. Indexing it gives a place."""

    name: str
    space: str
    shape: tuple[int, ...]  # a first axis of 0 has the length that the data give it
    offset: Expr  # where it starts in its space: a number, or a place in the header
    stable: bool = True  # whether the reverse pass can read it again, so that its values need not go on the tape

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Expr:
        """Return the place of an entry, which in an expression stands for the entry's value.

        A single index counts through the whole array, row by row.
        """
        flat = ZERO
        for length, at in zip(self.shape, index if isinstance(index, tuple) else (index,), strict=False):
            flat = flat * length + at
        return call("load", symbol(self.name), flat)

    @property
    def size(self) -> int:
        """The number of entries, rounded up so that the array can be copied in whole vectors."""
        return round_up(math.prod(self.shape), VECTOR_LANES)


class Packed(NamedTuple):
    """The data of one problem laid out for a program, with the sizes of the buffers that it needs."""

    known: NDArray[np.float64]  # the whole of that space
    work_size: int  # the doubles to allocate for `work` and the spaces that follow it
    out_size: int  # the doubles to allocate for `out`
    outputs: dict[Array, tuple[int, tuple[int, ...]]]  # the offset and the shape of each array in `out`


class Memory:
    """Allocates a program's arrays, and later lays them out for given data.

    Whatever depends on the data is given as a function, which `pack` calls with the data.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._header = self._add("header", (0,))
        self.theta = self._add("theta", (0,))
        self.all_work = self._add("work", (0,))
        self._work_size = 0
        # An entry of the header for each: its array (None for a plain integer), and its function of the data.
        self._slots: list[tuple[Array | None, Callable[[Any], Any]]] = []

    def variable(self, *shape: int, stable: bool = False) -> Array:
        """Allocate a working array of a fixed shape.

        Make it `stable` only if the reverse pass will find it unchanged: because it is written once, or because of a
        `Save`.
        """
        array = self._add("work", shape, number(self._work_size), stable)
        self._work_size += array.size
        return array

    def rows(self, space: str, n_rows: Callable[[Any], int], *shape: int) -> Array:
        """Allocate an array in `space` with `n_rows(data)` rows, each of the given shape."""
        array = self._add(space, (0, *shape), self._next_slot())
        self._slots.append((array, n_rows))
        return array

    def table(self, values: Callable[[Any], Any], *shape: int) -> Array:
        """Allocate an array of data, whose contents are `values(data)` on (part or 1, row, *shape)."""
        return self.rows("known", values, *shape)

    def integer(self, value: Callable[[Any], int]) -> Expr:
        """Return a place that holds the whole number `value(data)`, such as the length of a loop."""
        place = self._next_slot()
        self._slots.append((None, value))
        return place

    @property
    def work_size(self) -> Expr:
        """The place that holds the size of `work`, which is also where the adjoints start."""
        return self._header[AFTER_WORK.index("adjoint")]

    def array_of(self, place: Expr) -> Array:
        """Return the array that a place is an entry of."""
        return self.arrays[place.args[0].name]

    def has_adjoint(self, name: str) -> bool:
        """Return whether a symbol names an array whose entries can depend on the parameters."""
        return name in self.arrays and self.arrays[name].space in _ADJOINT_SPACE

    def adjoint(self, place: Expr) -> Expr:
        """Return the place that holds the derivative of the result by the value in `place`."""
        array = self.array_of(place)
        adjoints = replace(array, name=f"{array.name}'", space=_ADJOINT_SPACE[array.space])
        return self.arrays.setdefault(adjoints.name, adjoints)[place.args[1]]

    def pack(self, data: Any, n_parts: int, tape_size: int = 0) -> Packed:
        """Lay out the memory for some data.

        `known` holds the offset of each part's header, then the headers, and then the tables.
        """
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
        # The adjoints follow the variables and are as many. Then come the saved copies, and the tape.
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
    """Return the least multiple of `unit` that is at least `size`."""
    return (size + unit - 1) // unit * unit


def aligned_empty(*shape: int) -> NDArray[np.float64]:
    """Return an uninitialised array that starts on a cache line, where the processor's vectors load fastest."""
    size = math.prod(shape)
    buffer = np.empty(size + _ALIGNMENT)
    address = buffer.ctypes.data // buffer.itemsize
    first = round_up(address, _ALIGNMENT) - address
    return buffer[first : first + size].reshape(shape)


def is_load(node: Expr) -> bool:
    """Return whether a node is a place, whose value is loaded from an array."""
    return node.op == "load"
