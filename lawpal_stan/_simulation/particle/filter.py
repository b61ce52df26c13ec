"""Running the particle filter on a problem."""

import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from itertools import repeat
from typing import Any

import numpy as np

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.environment import available_cores
from lawpal_stan._base.progress import Advance
from lawpal_stan._description.lowering import lower
from lawpal_stan._description.system import System
from lawpal_stan._filter.filter import Filter
from lawpal_stan._problem.layout import Values
from lawpal_stan._problem.problem import Problem
from lawpal_stan._simulation.particle import loop
from lawpal_stan._simulation.particle.guide import find_guides
from lawpal_stan._simulation.particle.step import trace_start, trace_step
from lawpal_stan._simulation.particle.tape import Assembly
from lawpal_stan._simulation.particle.unit import Routes, Unit, kept, observed, present, sent, source_of
from lawpal_stan.errors import LawpalWarning

# The guide holds matrices for each step. Past these sizes it costs more than it saves.
_LARGEST_GUIDED_STATE = 200
_LARGEST_GUIDE = 2**25


class ParticleFilter:
    """Threads may share one.

    With `look_ahead`, all the later observations guide a step. That makes the sum of the periods' terms less noisy, but
    each term more so. Without it, only those of the step's own period do.
    """

    def __init__(self, problem: Problem, *, look_ahead: bool = True) -> None:
        self.problem, timeline = problem, problem.timeline
        system = lower(problem.model, "exact")
        self._unit = unit = Unit(system, _routes(problem, system))
        self._periods = np.maximum(np.append(0, timeline.period_of_step), 0)  # The start counts as a step.
        counts = problem.observations.values_by_step
        seen = ~np.isnan(counts)
        patterns, schedule = np.unique(seen.any(axis=2), axis=0, return_inverse=True)
        self._patterns, self._schedule = tuple(map(tuple, patterns.tolist())), np.append(0, schedule + 1)

        opens = {stream.counter: timeline.opens[:, at] for at, stream in enumerate(system.streams)}
        new_period = np.diff(timeline.period_of_step, prepend=np.nan) != 0
        self._data = {kept(at): 1.0 - opens.get(at, new_period)[None, :, None] for at in unit.emptied}
        for at, stream in enumerate(system.streams):
            self._data[observed(stream)] = np.where(seen[:, at], counts[:, at], 0)[None]
            self._data[present(stream)] = seen[None, :, at].astype(float)

        self._passes_back = look_ahead | ~new_period
        self._passes_back[0] = True
        self._moments = _guiding_filter(problem, unit)

    def run(self, symbols: Mapping[str, Any], particles: int, rng: np.random.Generator) -> Floats:
        """(period, unit): the log probability of the observations given earlier ones, at one set of values.

        The terms after a −∞ are 0.
        """
        unit, system = self._unit, self._unit.system
        transfers = {each.matrix for each in system.transfers}
        names = {each.matrix for each in system.sums} - {"total"} | transfers
        matrices = {name: self.problem.matrix(name, symbols)[0] for name in names}
        sending = {sent(name, k): matrices[name][None, None, k] for name in transfers for k in unit.strata}
        values = {**symbols, **self._data, **sending}
        guides: Iterator[dict[str, Floats]] = repeat({})
        if self._moments:
            guides = find_guides(unit, self._moments.linearize(symbols), symbols, matrices, self._passes_back)
        columns = []
        for first, guide in zip(range(0, system.model.n_strata, unit.n_strata), guides, strict=False):
            assembly = _assembly(unit, self._patterns, frozenset(guide))
            arrays = {name: matrix[None] for name, matrix in matrices.items()} | guide
            inputs = assembly.inputs({name: _series(values, name, first) for name in assembly.symbols}, arrays)
            terms = loop.run(rng, assembly, self._schedule, inputs, loop.fresh_particles(unit.size, particles))
            columns.append(np.bincount(self._periods, terms))
        return np.transpose(columns).astype(float)

    def terms(self, theta: Floats, particles: int, rng: np.random.Generator, advance: Advance | None = None) -> Floats:
        """(batch, period). The members run in parallel, each on its own random stream, so cores change no result."""

        def run_one(values: Floats, own_rng: np.random.Generator) -> Floats:
            symbols = self.problem.symbols(self.problem.layout.unpack(values[None]))
            return self.run(symbols, particles, own_rng).sum(axis=1)

        terms, pool = np.empty((len(theta), self.problem.timeline.n_periods)), ThreadPoolExecutor(available_cores())
        try:
            for member, row in enumerate(pool.map(run_one, theta, rng.spawn(len(theta)))):
                terms[member] = row
                if advance:
                    advance()
        finally:
            pool.shutdown(cancel_futures=True)
        return terms

    def log_likelihood(self, theta: Floats, particles: int, rng: np.random.Generator) -> Floats:
        """(batch,), and never NaN."""
        return self.terms(theta, particles, rng).sum(axis=1)


def _guiding_filter(problem: Problem, unit: Unit) -> Filter | None:
    """The `moments` filter of the same states, with one covariance for each unit, if a guide can be afforded."""
    model = problem.model
    matrices = problem.timeline.n_steps * max(2 + len(unit.noises), model.n_strata // unit.n_strata)
    if unit.size > _LARGEST_GUIDED_STATE or matrices * unit.size**2 > _LARGEST_GUIDE:
        return None
    full = model if model.covariance == "full" else replace(model, covariance="full")
    return Filter(problem, "moments", lower(full, "moments"))


def _routes(problem: Problem, system: System) -> tuple[Routes, ...]:
    """Where each transfer's matrix is not zero. An estimated entry is zero at hardly any value but its bound."""
    if not system.transfers:
        return ()
    layout = problem.layout
    symbols = problem.symbols(layout.unpack(layout.quantile(np.full((1, layout.size), 0.6))))
    matrices = (problem.matrix(each.matrix, symbols)[0] for each in system.transfers)
    return tuple(tuple(tuple(np.flatnonzero(column).tolist()) for column in matrix.T) for matrix in matrices)


@lru_cache(maxsize=16)
def _assembly(unit: Unit, patterns: tuple[tuple[bool, ...], ...], guide: frozenset[str]) -> Assembly:
    """The start, and then a step for each pattern of the streams that have an observation."""
    seen = ([stream for stream, has in zip(unit.system.streams, pattern, strict=True) if has] for pattern in patterns)
    return Assembly([trace_start(unit, guide), *(trace_step(unit, streams, guide) for streams in seen)])


def _series(values: Mapping[str, Floats], name: str, first: int) -> Floats:
    """A symbol of the unit whose strata begin at `first`. If it changes with time, the start sees its first value."""
    source, k = source_of(name)
    value = values[source][0]
    series = value[:, (first + k) % value.shape[1]]
    return np.concatenate([series[:1], series]) if len(series) > 1 else series


def particle_log_likelihood(problem: Problem, values: Values, particles: int, rng: np.random.Generator) -> float:
    particles = arguments.whole(particles, "particles", 2, 10**7)
    terms = ParticleFilter(problem).run(problem.symbols(values), particles, rng)
    if np.isinf(terms).any():
        period, unit = np.argwhere(np.isinf(terms))[0]
        strata = problem.model.strata
        where = problem.timeline.label(period) + (f" in {strata.names[unit]}" if strata and terms.shape[1] > 1 else "")
        warnings.warn(
            f"All {particles:,} particles died at {where}: the counts there are impossible with these values, or too "
            "unlikely for so few particles.",
            LawpalWarning,
            3,
        )
    return float(terms.sum())
