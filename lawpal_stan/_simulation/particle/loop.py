"""The particle filter's loop: take every particle through a step, and resample when the weights grow uneven.

The guide ψ says how well a particle suits the later observations. It can be far wrong where counts are small, so
resampling uses a defensive mixture (Hesterberg, 1995): most particles are drawn by weight × ψ, and the rest by weight
alone. In its next step, a particle follows the guide with the probability that it came from the first part of that
mixture.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._filter.compiler.memory import aligned_empty
from lawpal_stan._simulation.compiling import INNER, OUTER, njit
from lawpal_stan._simulation.particle.arithmetic import exp_minus, log
from lawpal_stan._simulation.particle.draws import Scratch, empty_scratch
from lawpal_stan._simulation.particle.machine import SharedArrays, execute
from lawpal_stan._simulation.particle.tape import Assembly, Listing

#: The rows of the array of particles: the log weight, the guidance, and then the entries of the state. As a step
#: starts, the guidance is the log odds that the particle follows the guide. The step overwrites that with log ψ.
LOG_WEIGHT, GUIDANCE, STATES = range(3)

# The particles that go through a step together: enough to spread the cost of decoding each instruction, and few enough
# for the registers to stay in the processor's cache.
_BLOCK = 128
# Resampling happens when the effective sample size falls below this share of the particles. It is a judgement, between
# the noise that resampling adds and the work that is wasted on particles of little weight.
_RESAMPLE_BELOW = 0.7
# The share of the particles that is resampled by weight alone. It is a judgement too: more would protect better against
# a misleading guide, and leave fewer particles to gain from a good one.
_UNGUIDED = 0.15
_GUIDED_LOG_ODDS = math.log(1 / _UNGUIDED - 1)
_NEVER = -1e3  # log odds whose probability rounds to zero


class _Work(NamedTuple):
    """The working arrays of one run, which compiled code may not allocate for itself."""

    registers: Floats
    scratch: Scratch
    shares: Floats  # (2, particle)
    parents: Ints  # for resampling


def fresh_particles(n_entries: int, n: int) -> Floats:
    """Return n particles of equal weight, on (row, particle), whose states the first tape will draw."""
    particles = np.zeros((STATES + n_entries, n))
    particles[LOG_WEIGHT], particles[GUIDANCE] = -math.log(n), _GUIDED_LOG_ODDS
    return particles


def run(rng: Generator, assembly: Assembly, schedule: Ints, inputs: SharedArrays, particles: Floats) -> Floats:
    """Take the particles, in place, through the tape that `schedule` names for each step.

    Returns:
        Each step's term of the log-likelihood, which is the log of the factor by which it changed the total weight. The
        terms after a −∞ are 0.
    """
    terms, n = np.zeros(len(schedule)), particles.shape[1]
    # With a power of two as their length, the rows would compete for the same few places in the processor's cache.
    registers = aligned_empty(assembly.n_registers, _BLOCK + 8)
    registers.fill(0)
    work = _Work(registers, empty_scratch(_BLOCK), np.empty((2, n)), np.empty(n, dtype=np.int64))
    _run(rng, assembly.code, schedule, inputs, work, particles, terms)
    return terms


@njit(**OUTER)
def _run(
    rng: Generator, code: Listing, schedule: Ints, inputs: SharedArrays, work: _Work, particles: Floats, terms: Floats
) -> None:
    """Do the work of `run` in compiled code, and fill `terms`."""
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
        # `shares` are in proportion to weight, and `guided` to weight × ψ. Resampling uses a mixture of the two.
        for i in range(n):
            log_weights[i] -= log_total
            guided[i] = log_weights[i] + guidance[i]
        log_mean_psi = _find_shares(guided, guided)
        guided_share = 1 - _UNGUIDED if log_mean_psi > -math.inf else 0.0
        for i in range(n):
            shares[i] += guided_share * (guided[i] - shares[i])
            guidance[i] = guidance[i] - log_mean_psi + _GUIDED_LOG_ODDS if guided[i] > 0 else _NEVER
        effective_size = 1 / _dot(shares, shares)
        if effective_size < _RESAMPLE_BELOW * n and step + 1 < len(schedule):
            _resample(rng, shares, work.parents, particles)


@njit(**INNER)
def _find_shares(logs: Floats, shares: Floats) -> float:
    """Fill `shares` with exp(`logs`) scaled to add up to 1, and return the log of their sum before scaling.

    An entry that is infinite or NaN gets no share. The two arrays may be the same.
    """
    peak = -math.inf
    for value in logs:
        peak = value if peak < value < math.inf else peak
    for i in range(len(shares)):
        shares[i] = logs[i] - peak
    for i in range(len(shares)):
        shares[i] = exp_minus(shares[i], 0.0) if shares[i] <= 0 else 0.0
    total = _sum(shares)
    if total != 0:
        for i in range(len(shares)):
            shares[i] /= total
    return peak + math.log(total)


@njit(fastmath={"reassoc"}, **INNER)
def _sum(values: Floats) -> float:
    """Return the sum, taken in whatever order lets the compiler vectorise it."""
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
    """Resample the particles systematically, at evenly spaced points along the running sum of their shares.

    `shares` is overwritten, because it serves as working space.
    """
    n, log_weights = len(shares), particles[LOG_WEIGHT]
    offset, parent, reached = 1 - rng.random(), 0, shares[0]
    for i in range(n):
        while reached < (i + offset) / n * (1 - 1e-12) and parent < n - 1:
            parent += 1
            reached += shares[parent]
        parents[i] = parent
    # A particle expects n × its share of copies, which divide its weight among them.
    for i in range(n):
        log_weights[i] -= log(n * shares[i])
    for row in range(len(particles)):
        for i in range(n):
            shares[i] = particles[row, parents[i]]
        for i in range(n):
            particles[row, i] = shares[i]
