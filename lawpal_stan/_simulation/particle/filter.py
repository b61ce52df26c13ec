"""The particle filter of a problem: it prepares the tapes, the data and the guide, and runs them."""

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
from lawpal_stan._filter.kernel.schedule import observed, present
from lawpal_stan._problem.layout import Values
from lawpal_stan._problem.problem import Problem
from lawpal_stan._simulation.particle import loop
from lawpal_stan._simulation.particle.guide import find_guides
from lawpal_stan._simulation.particle.step import trace_start, trace_step
from lawpal_stan._simulation.particle.tape import Assembly
from lawpal_stan._simulation.particle.unit import Routes, Unit, kept, sent, source_of
from lawpal_stan.errors import LawpalWarning

# The guide holds matrices for each step, so its cost grows faster with the state than that of the particles does. Past
# these sizes there is no guide. They are judgements of where it costs more time and memory than it saves.
_LARGEST_GUIDED_STATE = 200  # entries of a particle
_LARGEST_GUIDE = 2**25  # numbers in its matrices, which is 256 MB


class ParticleFilter:
    """A particle filter for one problem, which estimates its exact log-likelihood at any values of the parameters.

    The estimate of the likelihood is unbiased, so that of its log is a little low. A run changes nothing in the filter,
    so threads may share one.

    With `look_ahead`, all the later observations guide a step. That makes the sum of the periods' terms less noisy, but
    each term more so. Without it, a step is guided only by the observations of its own period.
    """

    def __init__(self, problem: Problem, *, look_ahead: bool = True) -> None:
        self.problem = problem
        timeline, system = problem.timeline, lower(problem.model, "exact")
        self._unit = unit = Unit(system, _routes(problem, system))
        self._periods = np.maximum(np.append(0, timeline.period_of_step), 0)  # The start counts as a step.
        counts = problem.observations.values_by_step
        seen = ~np.isnan(counts)
        # Steps in which the same streams have observations share a tape. Tape 0 is that of the start.
        patterns, schedule = np.unique(seen.any(axis=2), axis=0, return_inverse=True)
        self._patterns = tuple(map(tuple, patterns.tolist()))
        self._schedule = np.append(0, schedule + 1)

        # The symbols that come from the data, on (1, step, stratum).
        opens = {stream.counter: timeline.opens[:, at] for at, stream in enumerate(system.streams)}
        new_period = np.diff(timeline.period_of_step, prepend=np.nan) != 0
        self._data = {kept(at): 1.0 - opens.get(at, new_period)[None, :, None] for at in unit.emptied}
        for at, stream in enumerate(system.streams):
            self._data[observed(stream)] = np.where(seen[:, at], counts[:, at], 0)[None]
            self._data[present(stream)] = seen[None, :, at].astype(float)

        # Whether each step's observations, and the later ones, guide the step before. They always guide the start.
        self._passes_back = look_ahead | ~new_period
        self._passes_back[0] = True
        self._moments = _guiding_filter(problem, unit)

    def run(self, symbols: Mapping[str, Any], particles: int, rng: np.random.Generator) -> Floats:
        """Run the filter once, and return the terms of the log-likelihood on (period, unit).

        `symbols` holds one set of values. Each unit is filtered alone, and its terms after a −∞ are 0.
        """
        unit, system = self._unit, self._unit.system
        transfers = {each.matrix for each in system.transfers}
        names = ({each.matrix for each in system.sums} - {"total"}) | transfers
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
        """Return the terms of the log-likelihood on (batch, period), from one run for each row of `theta`.

        The runs go in parallel. Each has its own random stream, so the number of cores changes no result. `advance` is
        called after each run.
        """

        def run_one(values: Floats, own_rng: np.random.Generator) -> Floats:
            symbols = self.problem.symbols(self.problem.layout.unpack(values[None]))
            return self.run(symbols, particles, own_rng).sum(axis=1)

        terms = np.empty((len(theta), self.problem.timeline.n_periods))
        pool = ThreadPoolExecutor(available_cores())
        try:
            for member, row in enumerate(pool.map(run_one, theta, rng.spawn(len(theta)))):
                terms[member] = row
                if advance:
                    advance()
        finally:  # After an interrupt, a `with` block would wait for all the members that have not started.
            pool.shutdown(cancel_futures=True)
        return terms

    def log_likelihood(self, theta: Floats, particles: int, rng: np.random.Generator) -> Floats:
        """Return an estimate of the log-likelihood for each row of `theta`. It may be −∞, but is never NaN."""
        return self.terms(theta, particles, rng).sum(axis=1)


def _guiding_filter(problem: Problem, unit: Unit) -> Filter | None:
    """Return the `moments` filter that the guide is computed from, or None if a guide would be too large.

    It has the same states as a particle, and a full covariance for each unit.
    """
    model = problem.model
    matrices = problem.timeline.n_steps * max(2 + len(unit.noises), model.n_strata // unit.n_strata)
    if unit.size > _LARGEST_GUIDED_STATE or matrices * unit.size**2 > _LARGEST_GUIDE:
        return None
    full = model if model.covariance == "full" else replace(model, covariance="full")
    return Filter(problem, "moments", lower(full, "moments"))


def _routes(problem: Problem, system: System) -> tuple[Routes, ...]:
    """Return, for each transfer, the strata that it can send each stratum's people to.

    Those are where its matrix is not zero. An estimated entry could be zero only by accident or at a bound, so the
    matrix is read at an arbitrary quantile of the priors.
    """
    if not system.transfers:
        return ()
    layout = problem.layout
    symbols = problem.symbols(layout.unpack(layout.quantile(np.full((1, layout.size), 0.6))))
    matrices = (problem.matrix(each.matrix, symbols)[0] for each in system.transfers)
    return tuple(map(_destinations, matrices))


def _destinations(matrix: Floats) -> Routes:
    return tuple(tuple(np.flatnonzero(column).tolist()) for column in matrix.T)


@lru_cache(maxsize=16)
def _assembly(unit: Unit, patterns: tuple[tuple[bool, ...], ...], guide: frozenset[str]) -> Assembly:
    """Return the tapes of the start and of a step for each pattern, which says which streams have an observation."""
    seen = ([stream for stream, has in zip(unit.system.streams, pattern, strict=True) if has] for pattern in patterns)
    return Assembly([trace_start(unit, guide), *(trace_step(unit, streams, guide) for streams in seen)])


def _series(values: Mapping[str, Floats], name: str, first: int) -> Floats:
    """Return the values of a step's symbol, in the unit whose first stratum is `first`.

    That is one value, or one for the start and then each step. The start gets the value of the first step.
    """
    source, k = source_of(name)
    value = values[source][0]
    series = value[:, (first + k) % value.shape[1]]
    return np.concatenate([series[:1], series]) if len(series) > 1 else series


def particle_log_likelihood(problem: Problem, values: Values, particles: int, rng: np.random.Generator) -> float:
    """Return the estimate of the log-likelihood from one run. If it is −∞, warn of where the particles died."""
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
            stacklevel=3,
        )
    return float(terms.sum())
