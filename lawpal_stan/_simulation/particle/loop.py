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
#: starts, the guidance is the log odds that the particle follows the guide. The step overwrites that with log ψ. After
#: the entries comes a row for each series, where a step may write what its observation added to the log weight.
LOG_WEIGHT, GUIDANCE, STATES = range(3)

# The particles that go through a step together: enough to spread the cost of decoding each instruction, and few enough
# for the registers to stay in the processor's cache.
_BATCH = 128
# Resampling happens when the effective sample size falls below this share of the particles. It is a judgement, between
# the noise that resampling adds and the work that is wasted on particles of little weight.
_RESAMPLE_BELOW = 0.7
# The share of the particles that is resampled by weight alone. It is a judgement too: more would protect better against
# a misleading guide, and leave fewer particles to gain from a good one.
_UNGUIDED = 0.15
_GUIDED_LOG_ODDS = math.log(1 / _UNGUIDED - 1)
_NEVER = -1e3  # log odds whose probability rounds to zero


#: A step has *collapsed* if its effective sample size is below this, so that one particle has most of the weight.
#: workflows/benchmarks/collapse.py counts how often sound runs do so.
FEWEST_EFFECTIVE = 2.0


class Work(NamedTuple):
    """The working arrays of one run, which compiled code may not allocate for itself."""

    registers: Floats
    scratch: Scratch
    shares: Floats  # (2, particle)
    parents: Ints  # for resampling


class History(NamedTuple):
    """What a run records of each step. Everything after a term of −∞ is left as it started."""

    terms: Floats  # of the log-likelihood: the log of the factor by which the step changed the total weight
    # The effective sample size by weight, or by weight × ψ if that is larger. Guided particles have uneven weights by
    # design, and a wrong ψ does no harm while the weights are even. It is 0 if all the particles died.
    effective: Floats
    # On (step, series): the effective sample size that the series' observation alone would have left. It is measured
    # only in a step that collapsed, and is otherwise infinite.
    effective_by_series: Floats


def empty_work(assembly: Assembly, n: int) -> Work:
    """Return the working arrays for n particles."""
    # With a power of two as their length, the rows would compete for the same few places in the processor's cache.
    registers = aligned_empty(assembly.n_registers, _BATCH + 8)
    registers.fill(0)
    return Work(registers, empty_scratch(_BATCH), np.empty((2, n)), np.empty(n, dtype=np.int64))


def empty_history(shape: tuple[int, ...], n_series: int) -> History:
    """Return a history whose last axis in `shape` is the step."""
    return History(np.zeros(shape), np.full(shape, np.inf), np.full((*shape, n_series), np.inf))


def fresh_particles(n_rows: int, n: int) -> Floats:
    """Return n particles of equal weight, on (row, particle), whose states the first tape will draw."""
    particles = np.zeros((STATES + n_rows, n))
    particles[LOG_WEIGHT], particles[GUIDANCE] = -math.log(n), _GUIDED_LOG_ODDS
    return particles


def run(
    rng: Generator, assembly: Assembly, schedule: Ints, inputs: SharedArrays, particles: Floats, n_series: int = 0
) -> History:
    """Take the particles, in place, through the tape that `schedule` names for each step."""
    history, work = empty_history(schedule.shape, n_series), empty_work(assembly, particles.shape[1])
    _run(rng, assembly.code, schedule, inputs, work, particles, history)
    return history


@njit(**OUTER)
def _run(
    rng: Generator, code: Listing, schedule: Ints, inputs: SharedArrays, work: Work, particles: Floats, history: History
) -> None:
    """Do the work of `run` in compiled code, and fill `history`."""
    for step in range(len(schedule)):
        run_tape(rng, code, schedule[step], inputs, step, work, particles)
        reweight(rng, step, work, particles, history)
        if history.terms[step] == -math.inf:
            return


@njit(**INNER)
def run_tape(
    rng: Generator, code: Listing, tape: int, inputs: SharedArrays, step: int, work: Work, particles: Floats
) -> None:
    """Take all the particles through one of the tapes, with the inputs of a step."""
    lines, n = code.instructions[code.edges[tape] : code.edges[tape + 1]], particles.shape[1]
    for first in range(0, n, _BATCH):
        size = min(_BATCH, n - first)
        execute(rng, lines, code.terms, inputs, step, particles, first, size, work.registers, work.scratch)


@njit(**INNER)
def reweight(rng: Generator, step: int, work: Work, particles: Floats, history: History) -> None:
    """Record a step in the history, scale the weights to add up to 1, and resample if they are uneven.

    The last rows of `particles` must be those of the series.
    """
    log_weights, guidance, shares, guided = particles[LOG_WEIGHT], particles[GUIDANCE], work.shares[0], work.shares[1]
    n, first_series = len(shares), len(particles) - history.effective_by_series.shape[1]
    history.terms[step] = log_total = _find_shares(log_weights, shares)
    if log_total == -math.inf:
        history.effective[step] = 0.0
        _measure_series(particles[first_series:], guided, history.effective_by_series[step])
        return
    # `shares` are in proportion to weight, and `guided` to weight × ψ. Resampling uses a mixture of the two.
    for i in range(n):
        log_weights[i] -= log_total
        guided[i] = log_weights[i] + guidance[i]
    log_mean_psi = _find_shares(guided, guided)
    guided_share = 1 - _UNGUIDED if log_mean_psi > -math.inf else 0.0
    history.effective[step] = 1 / min(_dot(shares, shares), _dot(guided, guided) if guided_share else 1.0)
    for i in range(n):
        shares[i] += guided_share * (guided[i] - shares[i])
        guidance[i] = guidance[i] - log_mean_psi + _GUIDED_LOG_ODDS if guided[i] > 0 else _NEVER
    if history.effective[step] < FEWEST_EFFECTIVE:
        _measure_series(particles[first_series:], guided, history.effective_by_series[step])
    if 1 / _dot(shares, shares) < _RESAMPLE_BELOW * n and step + 1 < len(history.terms):
        _resample(rng, shares, work.parents, particles[:first_series])


@njit(**INNER)
def _measure_series(log_factors: Floats, shares: Floats, effective: Floats) -> None:
    """Fill `effective` with the effective sample size of each row of factors. `shares` is working space.

    It is 0 for a row that killed the last particles. Later rows then hold only NaN, and are left out.
    """
    for series in range(len(log_factors)):
        if _find_shares(log_factors[series], shares) > -math.inf:
            effective[series] = 1 / _dot(shares, shares)
        for value in log_factors[series]:
            if value == -math.inf and effective[series] == math.inf:
                effective[series] = 0.0


@njit(**INNER)
def draw_by_weight(rng: Generator, log_weights: Floats, shares: Floats, drawn: Ints) -> None:
    """Fill `drawn` with particles that are chosen by their weights alone, in a random order.

    `shares` is working space.
    """
    _find_shares(log_weights, shares)
    _draw_systematically(rng, shares, drawn)
    for i in range(len(drawn) - 1, 0, -1):
        other = int(rng.random() * (i + 1))
        drawn[i], drawn[other] = drawn[other], drawn[i]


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
def _draw_systematically(rng: Generator, shares: Floats, drawn: Ints) -> None:
    """Fill `drawn` with the particles at evenly spaced points along the running sum of their shares."""
    n = len(shares)
    offset, parent, reached = 1 - rng.random(), 0, shares[0]
    for i in range(n):
        while reached < (i + offset) / n * (1 - 1e-12) and parent < n - 1:
            parent += 1
            reached += shares[parent]
        drawn[i] = parent


@njit(**INNER)
def _resample(rng: Generator, shares: Floats, parents: Ints, particles: Floats) -> None:
    """Resample the particles by their shares, which are overwritten because they serve as working space."""
    n, log_weights = len(shares), particles[LOG_WEIGHT]
    _draw_systematically(rng, shares, parents)
    # A particle expects n × its share of copies, which divide its weight among them.
    for i in range(n):
        log_weights[i] -= log(n * shares[i])
    for row in range(len(particles)):
        for i in range(n):
            shares[i] = particles[row, parents[i]]
        for i in range(n):
            particles[row, i] = shares[i]
