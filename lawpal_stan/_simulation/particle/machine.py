"""A register machine whose registers are rows, with a number for each particle of a block.

An instruction is read once for the whole block, and its loop is short enough for the compiler to vectorise.
"""

import math
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._simulation.compiling import INNER, njit
from lawpal_stan._simulation.particle.arithmetic import exp_less, lgamma, log, log1p
from lawpal_stan._simulation.particle.draws import Scratch, binomials


class Op(IntEnum):
    """An instruction is (operation, result, a, b, c). Unless a comment says otherwise, those are all registers."""

    READ = auto()  # a is a row of the particles
    WRITE = auto()  # b is a row of the particles
    FILL = auto()  # a is an input
    DOT = auto()  # a is an input, and the terms from b to c pair its columns with registers
    UNIFORM = auto()
    NORMAL = auto()
    GAMMA = auto()  # of the shape a
    BINOMIAL = auto()  # of a trials, with the odds b to c
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    MIN = auto()
    MAX = auto()
    SELECT = auto()
    SQRT = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    LGAMMA = auto()
    FLOOR = auto()
    POW = auto()
    SIN = auto()
    COS = auto()
    TANH = auto()
    ERF = auto()


class SharedArrays(NamedTuple):
    """Arrays that all particles share, laid end to end. Each has a row for every step, or one row and the stride 0."""

    numbers: Floats
    starts: Ints
    strides: Ints


@njit(**INNER)
def execute(
    rng: Generator,
    code: Ints,
    terms: Ints,
    inputs: SharedArrays,
    step: int,
    particles: Floats,
    first: int,
    n: int,
    registers: Floats,
    scratch: Scratch,
) -> None:
    """Run the code on n particles from `first` on. `particles` is on (row, particle)."""
    for line in range(len(code)):
        op, result, a, b, c = code[line, 0], registers[code[line, 1]], code[line, 2], code[line, 3], code[line, 4]
        if op >= Op.ADD:
            _compute(op, registers[a], registers[b], registers[c], result, n)
        elif op == Op.FILL:
            _fill(inputs.numbers[inputs.starts[a] + step * inputs.strides[a]], result, n)
        elif op == Op.DOT:
            _fill(0.0, result, n)
            for term in range(b, c):
                factor = inputs.numbers[inputs.starts[a] + step * inputs.strides[a] + terms[term, 0]]
                source = registers[terms[term, 1]]
                for i in range(n if factor else 0):
                    result[i] += factor * source[i]
        elif op == Op.READ:
            _copy(particles[a, first:], result, n)
        elif op == Op.WRITE:
            _copy(registers[a], particles[b, first:], n)
        elif op == Op.BINOMIAL:
            binomials(rng, registers[a], registers[b], registers[c], scratch, result[:n])
        else:
            _draw(rng, op, registers[a], result, n)


@njit(forceinline=True, **INNER)
def _fill(value: float, result: Floats, n: int) -> None:
    for i in range(n):
        result[i] = value


@njit(forceinline=True, **INNER)
def _copy(source: Floats, result: Floats, n: int) -> None:
    for i in range(n):
        result[i] = source[i]


@njit(**INNER)
def _draw(rng: Generator, op: int, shape: Floats, result: Floats, n: int) -> None:
    for i in range(n):
        if op == Op.UNIFORM:
            result[i] = rng.random()
        elif op == Op.NORMAL:
            result[i] = rng.standard_normal()
        else:
            result[i] = rng.standard_gamma(shape[i]) if 0 <= shape[i] < math.inf else math.nan


@njit(forceinline=True, **INNER)
def _compute(op: int, a: Floats, b: Floats, c: Floats, result: Floats, n: int) -> None:
    if op == Op.ADD:
        for i in range(n):
            result[i] = a[i] + b[i]
    elif op == Op.SUBTRACT:
        for i in range(n):
            result[i] = a[i] - b[i]
    elif op == Op.MULTIPLY:
        for i in range(n):
            result[i] = a[i] * b[i]
    elif op == Op.DIVIDE:
        for i in range(n):
            result[i] = a[i] / b[i]
    elif op == Op.MIN:
        for i in range(n):
            result[i] = np.minimum(a[i], b[i])
    elif op == Op.MAX:
        for i in range(n):
            result[i] = np.maximum(a[i], b[i])
    elif op == Op.SELECT:
        for i in range(n):
            above_zero, otherwise = b[i], c[i]
            result[i] = above_zero if a[i] > 0 else otherwise
    else:
        _apply(op, a, b, result, n)


@njit(**INNER)
def _apply(op: int, a: Floats, b: Floats, result: Floats, n: int) -> None:
    if op == Op.SQRT:
        for i in range(n):
            result[i] = math.sqrt(a[i])
    elif op == Op.EXP or op == Op.EXPM1:
        less = 1.0 if op == Op.EXPM1 else 0.0
        for i in range(n):
            result[i] = exp_less(a[i], less)
    elif op == Op.LOG:
        for i in range(n):
            result[i] = log(a[i])
    elif op == Op.LOG1P:
        for i in range(n):
            result[i] = log1p(a[i])
    elif op == Op.LGAMMA:
        for i in range(n):
            result[i] = lgamma(a[i])
    else:
        for i in range(n):
            result[i] = _rare(op, a[i], b[i])


@njit(**INNER)
def _rare(op: int, a: float, b: float) -> float:
    """These seldom depend on the state, so they are left to the C library."""
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.POW:
        return a**b
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    return math.tanh(a) if op == Op.TANH else math.erf(a)
