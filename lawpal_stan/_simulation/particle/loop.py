"""The particle filter's loop: take every particle through a step, and resample when few carry the weight.

The guide's ψ says how well a particle suits the later observations. It can be far wrong where counts are small, so the
filter follows a defensive mixture (Hesterberg, 1995): most of the particles are placed by weight × ψ, and the rest by
weight alone. Each then leans on the guide in its next step with the probability that it owes its place to ψ.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._simulation.compiling import INNER, OUTER, njit
from lawpal_stan._simulation.particle.arithmetic import exp_less, log
from lawpal_stan._simulation.particle.draws import Scratch, empty_scratch
from lawpal_stan._simulation.particle.machine import SharedArrays, execute
from lawpal_stan._simulation.particle.tape import Assembly, Listing

#: The first rows of the particles; the states follow. A step writes log ψ where it read the log odds of being guided.
LOG_WEIGHT, GUIDANCE, STATES = range(3)

_BLOCK = 128  # particles: enough to spread the cost of starting a loop, and few enough to stay in the cache
_RESAMPLE_BELOW = 0.7  # the effective share of the particles
_UNGUIDED = 0.15  # the share that is placed by weight alone
_GUIDED_LOG_ODDS, _NEVER = math.log(1 / _UNGUIDED - 1), -1e3


class _Work(NamedTuple):
    registers: Floats
    scratch: Scratch
    shares: Floats  # (2, particle)
    parents: Ints


def fresh_particles(n_entries: int, n: int) -> Floats:
    """On (row, particle), with equal weights."""
    particles = np.zeros((STATES + n_entries, n))
    particles[LOG_WEIGHT], particles[GUIDANCE] = -math.log(n), _GUIDED_LOG_ODDS
    return particles


def run(rng: Generator, assembly: Assembly, schedule: Ints, inputs: SharedArrays, particles: Floats) -> Floats:
    """Take the particles through the tape that `schedule` names for each step.

    Returns:
        The log of what each step multiplied the total weight by, which is 0 after a −∞.
    """
    terms, n = np.zeros(len(schedule)), particles.shape[1]
    # The spare columns keep rows from falling on the same lines of the cache.
    registers = np.zeros((assembly.n_registers, _BLOCK + 8))
    work = _Work(registers, empty_scratch(_BLOCK), np.empty((2, n)), np.empty(n, dtype=np.int64))
    _run(rng, assembly.code, schedule, inputs, work, particles, terms)
    return terms


@njit(**OUTER)
def _run(
    rng: Generator, code: Listing, schedule: Ints, inputs: SharedArrays, work: _Work, particles: Floats, terms: Floats
) -> None:
    log_weights, guidance, shares, guided = particles[LOG_WEIGHT], particles[GUIDANCE], work.shares[0], work.shares[1]
    n = len(shares)
    for step in range(len(schedule)):
        lines = code.instructions[code.edges[schedule[step]] : code.edges[schedule[step] + 1]]
        for first in range(0, n, _BLOCK):
            size = min(_BLOCK, n - first)
            execute(rng, lines, code.terms, inputs, step, particles, first, size, work.registers, work.scratch)
        terms[step] = log_total = _find_shares(log_weights, shares)
        if log_total == -math.inf:
            return
        for i in range(n):
            log_weights[i] -= log_total
            guided[i] = log_weights[i] + guidance[i]
        log_mean_psi = _find_shares(guided, guided)
        part = 1 - _UNGUIDED if log_mean_psi > -math.inf else 0.0
        for i in range(n):
            shares[i] += part * (guided[i] - shares[i])
            guidance[i] = guidance[i] - log_mean_psi + _GUIDED_LOG_ODDS if guided[i] > 0 else _NEVER
        if 1 / _dot(shares, shares) < _RESAMPLE_BELOW * n and step + 1 < len(schedule):
            _resample(rng, shares, work.parents, particles)


@njit(**INNER)
def _find_shares(logs: Floats, shares: Floats) -> float:
    """Fill `shares` in proportion to exp(`logs`), and return the log of their sum. What is not finite gets none."""
    peak = -math.inf
    for value in logs:
        peak = value if peak < value < math.inf else peak
    for i in range(len(shares)):
        shares[i] = logs[i] - peak
    for i in range(len(shares)):
        shares[i] = exp_less(shares[i], 0.0) if shares[i] <= 0 else 0.0
    total = _sum(shares)
    for i in range(len(shares) if total else 0):
        shares[i] /= total
    return peak + math.log(total)


@njit(fastmath={"reassoc"}, **INNER)
def _sum(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@njit(fastmath={"reassoc"}, **INNER)
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@njit(**INNER)
def _resample(rng: Generator, shares: Floats, parents: Ints, particles: Floats) -> None:
    """Systematic resampling: evenly spaced points along the running sum of the shares, which are used up."""
    n, log_weights = len(shares), particles[LOG_WEIGHT]
    offset, parent, reached = 1 - rng.random(), 0, shares[0]
    for i in range(n):
        while reached < (i + offset) / n * (1 - 1e-12) and parent < n - 1:
            parent += 1
            reached += shares[parent]
        parents[i] = parent
    for i in range(n):
        log_weights[i] -= log(n * shares[i])
    for row in range(len(particles)):
        for i in range(n):
            shares[i] = particles[row, parents[i]]
        for i in range(n):
            particles[row, i] = shares[i]
