"""The filter inside a loop over time, as programs that give its terms, its gradient, or all that it knows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import ZERO, Expr, add_all, select, symbol
from lawpal_stan._description.system import StreamModel, System
from lawpal_stan._filter.compiler.adjoint import differentiate
from lawpal_stan._filter.compiler.memory import Array, Index
from lawpal_stan._filter.compiler.program import Assignments, Routine, Statement, tape_size
from lawpal_stan._filter.kernel.bindings import IS_OWN, STEP, STRATUM
from lawpal_stan._filter.kernel.covariance import Dense, Scope
from lawpal_stan._filter.kernel.partition import Partition
from lawpal_stan._filter.kernel.phases import Matrix
from lawpal_stan._filter.kernel.recursion import Listener, MomentsFilter, Recursion, Scored, recursion
from lawpal_stan._filter.kernel.schedule import PERIOD, PERIOD_CLOSES, present
from lawpal_stan._filter.kernel.tracer import Tracer, own, paired

Purpose = Literal["terms", "gradient", "record", "history"]

#: A longer tape holds one stretch of steps, and the reverse pass runs each earlier stretch again from a saved state.
TAPE_BYTES = 32 << 20


@dataclass(frozen=True, eq=False)
class Traced:
    program: Routine
    partition: Partition
    outputs: Mapping[str, Array] = field(default_factory=dict)
    tape: tuple[int, int] = (0, 0)  # what the start and each step leave on it

    def tape_size(self, n_steps: int) -> int:
        return self.tape[0] + self.tape[1] * _stretch(self.tape[1], n_steps)


@lru_cache(maxsize=32)
def trace(system: System, purpose: Purpose, bases: tuple[tuple[str, tuple[int, bool]], ...]) -> Traced:
    filter = recursion(Tracer(system, dict(bases)))
    if purpose == "gradient":
        return _with_gradient(filter)
    return _forward({"terms": _Terms, "record": _Record, "history": _History}[purpose](filter))


def output_groups(system: System) -> list[list[int]]:
    """The states that add up to each compartment, to each flow, and to each filtered effect."""
    model, states = system.model, list(enumerate(system.states))
    return [
        *([at for at, state in states if state.compartment == name] for name in model.compartments),
        *([at for at, state in states if state.tally_of == flow.name] for flow in model.flows),
        *([at] for at, state in states if state.effect),
    ]


def _beginning(filter: Recursion) -> list[Statement]:
    """It is traced last, when all that the steps need of the parameters is known."""
    code = filter.code
    with code.recording() as start:
        filter.start()
    with code.recording() as preparation:
        code.bindings.prepare(code)
    return [*preparation, *start]


def _clear_work(code: Tracer, *, adjoints: bool = False) -> None:
    with code.loop(code.memory.work_size, lanes=4) as at:
        place = code.memory.all_work[at]
        code.assign(dict.fromkeys([place, code.memory.adjoint(place)][: 1 + adjoints], ZERO))


def _forward(listener: "_Terms") -> Traced:
    filter, code = listener.filter, listener.filter.code
    with code.recording() as steps, code.loop(code.memory.integer(lambda data: data.n_steps), index=STEP):
        filter.step(listener)
        listener.step_ends()
    with code.recording() as statements:
        _clear_work(code)
        code.emit(*_beginning(filter), *steps)
        listener.finish()
    return Traced(Routine(code.memory, statements, filter.log_likelihood[0]), code.partition, listener.outputs)


def _with_gradient(filter: Recursion) -> Traced:
    code, memory = filter.code, filter.code.memory
    with code.recording() as step:
        filter.step(Listener())
    step, step_back = differentiate(step, memory)
    start, start_back = differentiate(_beginning(filter), memory)
    each = tape_size(step)

    passes = memory.table(lambda data: _passes(each, data.n_steps)[None], 5)
    n_passes = memory.integer(lambda data: len(_passes(each, data.n_steps)))
    saved = [memory.rows("saved", lambda data: len(_passes(each, data.n_steps)) // 2 + 1, x.size) for x in filter.state]
    result, gained = memory.variable(1)[0], filter.log_likelihood[0, STRATUM]
    with code.recording() as statements:
        _clear_work(code, adjoints=True)
        code.emit(*start)
        with code.loop(n_passes, index=symbol("@pass"), rewinds=True) as number:
            first, stop, slot, is_new, goes_back = (passes[number, column] for column in range(5))
            for array, copies in zip(filter.state, saved, strict=True):
                with code.loop(array.size, lanes=4) as at:
                    state = select(is_new, array[at], copies[slot, at])
                    code.assign({array[at]: state, copies[slot, at]: state})
            with code.loop(stop, start=first, index=STEP):
                code.emit(*step)
            with code.each_stratum():
                is_own = symbol(IS_OWN)
                code.assign({gained: ZERO, memory.adjoint(gained): is_own}, {result: is_new * is_own * gained})
            with code.when(goes_back), code.loop(stop, start=first, index=STEP, backward=True):
                code.emit(*step_back)
        code.emit(*start_back)
    return Traced(Routine(memory, statements, result), code.partition, tape=(tape_size(start), each))


def _stretch(tape_for_each: int, n_steps: int) -> int:
    return min(max(TAPE_BYTES // (8 * tape_for_each + 1), math.isqrt(n_steps)), n_steps)


def _passes(tape_for_each: int, n_steps: int) -> Floats:
    """Each stretch in turn, and then back. A row has its steps and number, and whether it is new and is reversed."""
    edges = [*range(0, n_steps, _stretch(tape_for_each, n_steps)), n_steps]
    last = len(edges) - 2
    order = [*range(last + 1), *reversed(range(last))]
    return np.array([(*edges[at : at + 2], at, turn <= last, turn >= last) for turn, at in enumerate(order)], float)


class _Terms(Listener):
    """The log probability of each count."""

    def __init__(self, filter: Recursion) -> None:
        self.filter, self.code, self.system = filter, filter.code, filter.system
        self.outputs: dict[str, Array] = {}
        self._period, self._width = self.code.known(PERIOD), self.code.partition.width
        self._by_period("log_p", len(self.system.streams), self._width)

    def _by_period(self, name: str, *shape: int) -> None:
        self.outputs[name] = self.code.memory.rows("out", lambda data: data.problem.timeline.n_periods, *shape)

    def _place(self, name: str, stream: StreamModel, *more: Index) -> Expr:
        return self.outputs[name][self._period, self.system.streams.index(stream), *more]

    def scored(self, observation: Scored) -> Assignments:
        return {self._place("log_p", observation.stream, STRATUM): observation.update.log_p}

    def step_ends(self) -> None:
        pass

    def finish(self) -> None:
        pass

    def _copy_state(self, row: Index) -> None:
        for name, array in zip(("mean", "covariance"), self.filter.state, strict=False):
            with self.code.loop(array.size, lanes=4) as at:
                self.code.assign({self.outputs[name][row, at]: array[at]})


class _Record(_Terms):
    """Also each prediction, the mean and variance of each compartment, flow and effect, and the last state."""

    hears_predictions = True

    def __init__(self, filter: Recursion) -> None:
        super().__init__(filter)
        n_arguments = max(len(stream.arguments) for stream in self.system.streams)
        self._by_period("predictions", len(self.system.streams), 4 + n_arguments, self._width)
        self._by_period("outputs", len(output_groups(self.system)), 2, self._width)
        for name, array in zip(("mean", "covariance"), filter.state, strict=False):
            self.outputs[name] = self.code.memory.rows("out", lambda data: 1, array.size)

    def scored(self, observation: Scored) -> Assignments:
        stream, predicted, update = observation
        given = [select(symbol(present(stream)), x, math.nan) for x in (update.reporting, update.reporting_sd)]
        values = [predicted, update.variance, *given, *stream.arguments.values()]
        places = [self._place("predictions", stream, at, STRATUM) for at in range(len(values))]
        return {**super().scored(observation), **paired(places, values)}

    def step_ends(self) -> None:
        code, outputs = self.code, self.outputs["outputs"]
        with code.when(code.known(PERIOD_CLOSES)), code.each_stratum():
            for at, states in enumerate(output_groups(self.system)):
                moments = add_all(own(code.mean)[states]), self.filter.variance(states)
                code.assign(paired([outputs[self._period, at, moment, STRATUM] for moment in (0, 1)], moments))

    def finish(self) -> None:
        self._copy_state(0)


class _History(_Terms):
    """Also what the smoother needs: the state after each period, the mean before each phase, and each update."""

    def __init__(self, filter: Recursion) -> None:
        super().__init__(filter)
        n_streams, n_states = len(self.system.streams), len(self.system.states)
        for name, array in zip(("mean", "covariance"), filter.state, strict=False):
            self._by_period(name, array.size)
        shape = len(filter.phases), n_states, self._width
        self.outputs["path"] = self.code.memory.rows("out", lambda data: data.n_steps, *shape)
        self._by_period("updates", n_streams, 2, self._width)
        self._by_period("gradient", n_streams, n_states, self._width)
        if isinstance(filter, MomentsFilter) and isinstance(filter.covariance, Dense):
            self._by_period("cross", n_streams, self._width, filter.covariance.cross.size)
        else:
            self._by_period("cross", n_streams, n_states, self._width)

    def phase_begins(self, number: int) -> None:
        code = self.code
        places = [self.outputs["path"][STEP, number, at, STRATUM] for at in range(len(self.system.states))]
        with code.each_stratum():
            code.assign(paired(places, own(code.mean)))

    def projected(self, stream: StreamModel, g: Matrix, scope: Scope) -> None:
        assert isinstance(self.filter, MomentsFilter)
        code, covariance = self.code, self.filter.covariance
        with scope():
            code.assign({self._place("gradient", stream, at, STRATUM): entry for at, entry in enumerate(g)})
            if not isinstance(covariance, Dense):
                code.assign({self._place("cross", stream, at, STRATUM): c for at, c in enumerate(covariance.c)})
        if isinstance(covariance, Dense):
            with code.loop(covariance.cross.size, lanes=4) as at:
                code.assign({self._place("cross", stream, STRATUM, at): covariance.cross[at]})

    def scored(self, observation: Scored) -> Assignments:
        places = [self._place("updates", observation.stream, at, STRATUM) for at in range(2)]
        return super().scored(observation) | paired(places, [observation.update.shift, observation.update.shrink])

    def step_ends(self) -> None:
        with self.code.when(self.code.known(PERIOD_CLOSES)):
            self._copy_state(self._period)
