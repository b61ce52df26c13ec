"""The filter: its start, and one step. docs/method.md derives it, with the same names."""

import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from lawpal_stan._description.expressions import TINY, ZERO, Expr, add_all, select, symbol
from lawpal_stan._description.families import FAMILIES, Update
from lawpal_stan._description.families.means_only import poisson_update
from lawpal_stan._description.families.special import reciprocal
from lawpal_stan._description.system import POPULATION, StreamModel
from lawpal_stan._filter.compiler.program import Assignments
from lawpal_stan._filter.kernel.bindings import IS_OWN, STRATUM
from lawpal_stan._filter.kernel.covariance import Dense, Scope, WithinStrata
from lawpal_stan._filter.kernel.phases import Matrix, Phase, phases, vector, zeros
from lawpal_stan._filter.kernel.schedule import observed, present, window_closes
from lawpal_stan._filter.kernel.tracer import Tracer, own, paired


class Scored(NamedTuple):
    stream: StreamModel
    predicted: Expr  # the mean of the signal
    update: Update


class Listener:
    """Takes from the filter what a program is to give."""

    #: Whether it is told of the predictions for windows with no count too.
    hears_predictions = False

    def phase_begins(self, number: int) -> None:
        pass

    def projected(self, stream: StreamModel, g: Matrix, scope: Scope) -> None:
        pass

    def scored(self, observation: Scored) -> Assignments:
        return {}


class Recursion:
    """What all filters share. With no covariance, the states are taken to be independent and Poisson."""

    def __init__(self, code: Tracer) -> None:
        self.code, self.system, self.phases = code, code.system, phases(code.system)
        self.log_likelihood = code.by_stratum(1)
        self.state = [code.mean]

    def start(self) -> None:
        initial = vector(state.initial for state in self.system.states)
        with self.code.each_stratum():
            self.code.assign(paired(own(self.code.mean), [select(-x, math.nan, x) for x in initial]))

    def step(self, listener: Listener) -> None:
        code = self.code
        for number, phase in enumerate(self.phases):
            listener.phase_begins(number)
            self._add_up(phase)
            self.predict(phase)
        for stream in self.system.streams:
            due = window_closes(stream) if listener.hears_predictions else present(stream)
            with code.loop(1, index=STRATUM) if stream.summed else code.each_stratum(), code.when(code.known(due)):
                self.update(stream, listener)

    def predict(self, phase: Phase) -> None:
        raise NotImplementedError

    def update(self, stream: StreamModel, listener: Listener) -> None:
        raise NotImplementedError

    def variance(self, states: list[int]) -> Expr:
        """Of the sum of some states."""
        return add_all(own(self.code.mean)[states])

    def _add_up(self, phase: Phase) -> None:
        """Compute the sums over strata."""
        code = self.code
        if not phase.sums:
            return
        terms, sums = code.by_stratum(len(phase.sums), stable=True), code.by_stratum(len(phase.sums))
        with code.each_stratum():
            code.assign(paired(own(terms), [each.term for each in phase.sums]) | dict.fromkeys(own(sums), ZERO))
        with code.each_stratum(), code.loop(code.partition.size) as j:
            weighted = [
                code.bindings.matrix(each.matrix, STRATUM, j) * terms[m, j] for m, each in enumerate(phase.sums)
            ]
            code.add(paired(own(sums), weighted))
        code.save(terms)
        for each, place in zip(phase.sums, own(sums), strict=True):
            code.bindings.define(each.name, place)

    def _if_present(self, stream: StreamModel, listener: Listener, value: Expr) -> Expr:
        """An update runs if any lane has a count."""
        is_certain = (stream.summed or self.code.partition.lanes == 1) and not listener.hears_predictions
        return value if is_certain else select(symbol(present(stream)), value, 0)

    def _score(self, observation: Scored, listener: Listener, along_with: Assignments) -> None:
        gained = {self.log_likelihood[0, STRATUM]: observation.update.log_p}
        self.code.assign({**along_with, **listener.scored(observation)}, gained)


class PoissonFilter(Recursion):
    """A count rescales the compartments that it counts, or what the flows that it counts have just brought."""

    def __init__(self, code: Tracer) -> None:
        super().__init__(code)
        self._brought: dict[Expr, Expr] = {}
        self._rescaled = {stream: self._parts_to_rescale(stream) for stream in self.system.streams}

    def _parts_to_rescale(self, stream: StreamModel) -> Matrix:
        system, parts = self.system, zeros(len(self.system.states))
        if stream.counter is None:
            parts[list(stream.counted)] = own(self.code.mean)[list(stream.counted)]
            return parts
        for move, expected in zip(system.moves, system.expected, strict=True):
            if stream.counter in move.targets:
                parts[[target for target in move.targets if target != stream.counter]] += expected
        for at in (at for at, part in enumerate(parts) if part is not ZERO):
            place = self.code.by_stratum(1)[0, STRATUM]
            self._brought[place], parts[at] = parts[at], place
        return parts

    def predict(self, phase: Phase) -> None:
        with self.code.each_stratum():
            self.code.assign(paired(own(self.code.mean), phase.mean) | self._brought)

    def update(self, stream: StreamModel, listener: Listener) -> None:
        y, Lambda, mean = symbol(observed(stream)), stream.completeness * stream.signal, own(self.code.mean)
        log_p, q, q_sd = poisson_update(self.system.likelihood, y, Lambda, **stream.arguments)
        log_p, gain = (
            self._if_present(stream, listener, x) for x in (log_p, (y - q * Lambda) * reciprocal(stream.signal + TINY))
        )
        observation = Scored(stream, Lambda, Update(log_p, ZERO, ZERO, Lambda, q, q_sd))
        self._score(observation, listener, paired(mean, mean + self._rescaled[stream] * gain))


class MomentsFilter(Recursion):
    def __init__(self, code: Tracer) -> None:
        super().__init__(code)
        self.covariance = Dense(code) if code.partition.dense else WithinStrata(code)
        self.state.append(self.covariance.array)

    def start(self) -> None:
        """The head counts are a multinomial draw of the population."""
        super().start()
        people = vector(ZERO if state.is_real else symbol(state.name) for state in self.system.states)
        P = np.diag(people) - np.outer(people, people / symbol(POPULATION))
        with self.code.each_stratum():
            self.code.assign(self.covariance.setting(P))

    def predict(self, phase: Phase) -> None:
        self.covariance.predict(phase, along_with=paired(own(self.code.mean), phase.mean))

    def update(self, stream: StreamModel, listener: Listener) -> None:
        code, covariance, complete = self.code, self.covariance, stream.completeness
        scope: Scope = code.each_stratum if stream.summed else nullcontext
        gradient = self.system.signal_gradient(stream)
        g = vector(gradient.get(at, ZERO) for at in range(len(self.system.states)))

        covariance.project(g, scope)
        listener.projected(stream, g, scope)
        mean, variance = stream.signal, add_all(g * covariance.c)
        if stream.summed:
            mean, variance = self._over_strata(mean), self._over_strata(variance)

        # Only the share `complete` can have been reported yet.
        Lambda = complete * mean
        V = complete**2 * variance + (1 - complete) * Lambda
        update = FAMILIES[stream.family].update(symbol(observed(stream)), Lambda, V, **stream.arguments)
        results = update.log_p, complete * update.shift, complete**2 * update.shrink
        log_p, shift, shrink = (self._if_present(stream, listener, result) for result in results)

        places = [code.by_stratum(1)[0, 0 if stream.summed else STRATUM] for _ in range(2)]
        observation = Scored(stream, Lambda, update._replace(log_p=log_p, shift=shift, shrink=shrink))
        self._score(observation, listener, paired(places, [shift, shrink]))
        covariance.correct(places[0], places[1], scope)

    def variance(self, states: list[int]) -> Expr:
        return add_all(self.covariance.P[np.ix_(states, states)].flat)

    def _over_strata(self, term: Expr) -> Expr:
        code = self.code
        code.assign({(total := code.memory.variable(1)[0]): ZERO})
        with code.each_stratum():
            code.add({total: symbol(IS_OWN) * term})
        return total


def recursion(code: Tracer) -> Recursion:
    return (MomentsFilter if code.system.likelihood == "moments" else PoissonFilter)(code)
