"""Exact draws from the stochastic model, for a whole batch at once. People are counted in 64-bit integers."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._description.expressions import Evaluator, Expr
from lawpal_stan._description.families import FAMILIES
from lawpal_stan._description.families.reporting import reporting_quantile
from lawpal_stan._description.lowering import lower
from lawpal_stan._description.system import Noise, StreamModel, Transfer
from lawpal_stan._filter.drivers import Drivers
from lawpal_stan._problem.problem import Problem
from lawpal_stan._simulation.quantiles import Quantiles
from lawpal_stan.errors import ModelError

_MOST_ARRIVALS = 1e15  # in one step; a wild prior draw stops here, short of overflow
_LEAST_VARIANCE = 1e-24  # of gamma noise, whose shape is one over it

Randomness = np.random.Generator | Quantiles

#: For each state, its values on (batch, stratum): integers for people, and floats for real numbers.
_State = list[NDArray[Any]]


class Paths(NamedTuple):
    """Each on (batch, period, …, stratum), for the periods that were simulated."""

    counts: Floats  # by stream; NaN where no window ends. A sum over strata stands in the first
    reporting: Floats  # by stream: the probability q that was drawn, or NaN for a family that has none
    # The last two have no periods unless asked for.
    outputs: NDArray[Any]  # the compartments as each period ends, then its flows; integers if all are people
    effects: Floats  # in each period's last step, in the order of `Simulator.effects`


class Simulator:
    """Its states are those of `lower(model, "exact", for_output=True)`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.system = system = lower(problem.model, "exact", for_output=True)
        #: The names of the effects that the state carries.
        self.effects = [state.effect for state in system.states if state.effect]
        self._real = [at for at, state in enumerate(system.states) if state.is_real]
        readings = [[stream.signal, stream.completeness, *stream.arguments.values()] for stream in system.streams]
        phases = [
            [each.term for each in system.sums],
            [noise.variance for noise in system.noises],
            [move.probability for move in system.moves],
            [state.update for state in system.states if state.update],
            *readings,
        ]
        self._drivers = Drivers(system, [tree for phase in phases for tree in phase])
        self._terms, self._variances, self._probabilities, self._updates, *self._readings = map(self._evaluator, phases)
        self._exits: dict[int | None, list[int]] = {}
        for number, move in enumerate(system.moves):
            self._exits.setdefault(move.source, []).append(number)

    def _evaluator(self, trees: Iterable[Expr]) -> Evaluator:
        return Evaluator(map(self._drivers.substituted, trees))

    def run(
        self,
        symbols: Mapping[str, Any],
        rng: np.random.Generator,
        *,
        batch: int | None = None,
        outputs: bool = False,
        resume: tuple[int, NDArray[Any]] | None = None,
        randomness: Quantiles | None = None,
    ) -> Paths:
        """Simulate from the start, or from `resume`: a period, and the state on (batch, state, stratum) as it starts.

        The reporting probabilities and the noises have random streams of their own, so a seed gives the same ones for
        any population. `randomness` replaces every stream but that of the reporting probabilities.
        """
        system, timeline = self.system, self.problem.timeline
        drivers, initial = self._drivers.evaluate(symbols, system.model.n_strata)
        initial = np.broadcast_to(initial, (batch or len(initial), *initial.shape[1:]))
        reporting_rng, people_rng = rng.spawn(2)
        for_people, for_noise = randomness or people_rng, randomness or reporting_rng.spawn(1)[0]
        first = resume[0] if resume else 0
        state = self._typed(resume[1].swapaxes(0, 1) if resume else self._start(initial, for_people))
        paths = self._empty_paths(len(state[0]), timeline.n_periods - first, outputs)
        names = {each.matrix for each in system.sums} - {"total"} | {each.matrix for each in system.transfers}
        matrices = {name: self.problem.matrix(name, symbols) for name in names}

        first_step = int(timeline.first_step(first))
        for step in range(first_step if resume else 0, timeline.n_steps):
            period, place = divmod(step - first_step, timeline.steps_per_period)
            now = (value[:, step % value.shape[1]] if np.ndim(value) else value for value in drivers)
            values = dict(zip(self._drivers.names, now, strict=True))
            self._empty(state, step, tallies=place == 0)
            self._add_states(values, state, matrices)
            for noise, variance in zip(system.noises, self._variances(values), strict=True):
                values[noise.name] = _draw_noise(noise, variance, state[0].shape, for_noise)
            self._move(state, values, for_people)
            for transfer in system.transfers:
                _transfer(transfer, matrices[transfer.matrix], state, for_people)
            if timeline.closes[step].any():
                self._add_states(values, state, matrices)
            for number in np.flatnonzero(timeline.closes[step]).tolist():
                y, q = self._observe(number, state, values, reporting_rng, for_people)
                paths.counts[:, period, number, : y.shape[1]], paths.reporting[:, period, number, : y.shape[1]] = y, q
            if outputs and period >= 0 and place == timeline.steps_per_period - 1:
                self._write_outputs(state, paths.outputs[:, period], paths.effects[:, period])
        return paths

    def _empty_paths(self, batch: int, n_periods: int, outputs: bool) -> Paths:
        model = self.system.model
        all_people = not any(state.is_real and state.compartment for state in self.system.states)
        by_stream = np.full((2, batch, n_periods, len(model.streams), model.n_strata), np.nan)
        shape = (batch, n_periods * outputs, len(model.compartments) + len(model.flows), model.n_strata)
        effects = np.zeros((*shape[:2], len(self.effects), model.n_strata))
        return Paths(by_stream[0], by_stream[1], np.zeros(shape, dtype=np.int64 if all_people else float), effects)

    def _typed(self, rows: Iterable[NDArray[Any]]) -> _State:
        return [row.astype(float if at in self._real else np.int64) for at, row in enumerate(rows)]

    def _start(self, initial: Floats, randomness: Randomness) -> _State:
        """A multinomial draw of the population, beside the real states' own values."""
        population = np.broadcast_to(np.array(self.system.model.population), initial[:, 0].shape)
        remainder = self.system.remainder
        shares = initial.swapaxes(0, 1) / population
        shares[[remainder, *self._real]] = 0
        people = _multinomial(population, list(shares), randomness)
        people[remainder] = population - sum(people)
        return [initial[:, at] if at in self._real else row for at, row in enumerate(people)]

    def _empty(self, state: _State, step: int, *, tallies: bool) -> None:
        for stream, opens in zip(self.system.streams, self.problem.timeline.opens[step], strict=True):
            if opens and stream.counter is not None:
                state[stream.counter][:] = 0
        for part, row in zip(self.system.states, state, strict=True):
            if tallies and part.tally_of:
                row[:] = 0

    def _add_states(self, values: dict[str, Any], state: _State, matrices: Mapping[str, Floats]) -> None:
        """Give the states' symbols their values, and those of the sums over strata."""
        values |= {part.name: row.astype(float) for part, row in zip(self.system.states, state, strict=True)}
        for each, term in zip(self.system.sums, self._terms(values), strict=True):
            terms = np.broadcast_to(term, state[0].shape)
            if each.matrix == "total":
                values[each.name] = terms.sum(axis=1, keepdims=True)
            else:
                values[each.name] = (matrices[each.matrix] @ terms[:, :, None])[:, :, 0]

    def _move(self, state: _State, values: Mapping[str, Any], randomness: Randomness) -> None:
        system, shape = self.system, state[0].shape
        probabilities = self._probabilities(values)
        for move, probability in zip(system.moves, probabilities, strict=True):
            if not np.all((probability >= -1e-9) | (move.source is not None and state[move.source] == 0)):
                raise ModelError(f'flows: the rate of "{move.name}" became negative or undefined in a simulation.')

        moved: dict[int, Ints] = {}
        for source, exits in self._exits.items():
            if source is None:
                means = (np.broadcast_to(np.clip(probabilities[exit], 0, _MOST_ARRIVALS), shape) for exit in exits)
                moved |= dict(zip(exits, map(randomness.poisson, means), strict=True))
            else:
                taken = _multinomial(state[source], [probabilities[exit] for exit in exits], randomness)
                moved |= dict(zip(exits, taken, strict=True))
        for at, value in zip(self._real, self._updates(values), strict=True):
            state[at][:] = value
        for number, move in enumerate(system.moves):
            if move.source is not None:
                state[move.source] -= moved[number]
            for target in move.targets:
                state[target] += moved[number]

    def _observe(
        self,
        number: int,
        state: _State,
        values: Mapping[str, Any],
        reporting_rng: np.random.Generator,
        randomness: Randomness,
    ) -> tuple[Floats, Any]:
        """One stream's observations and their reporting, on (batch, stratum or 1)."""
        stream = self.system.streams[number]
        signal, completeness, *given = self._readings[number](values)
        whole = sum(state[at] for at in stream.counted)  # Past 2⁵³, floats would lose people.
        signal = np.broadcast_to(whole if stream.counted else signal, state[0].shape)
        if stream.summed:
            signal = signal.sum(axis=1, keepdims=True)
        arguments = {
            name: np.broadcast_to(value, state[0].shape)[:, : signal.shape[1]]
            for name, value in zip(stream.arguments, given, strict=True)
        }
        levels, q = reporting_rng.random(signal.shape), arguments.get("reporting", np.nan)
        if FAMILIES[stream.family].optional == "reporting_sd":
            q = reporting_quantile(levels, q, arguments.pop("reporting_sd", 0))
        if "reporting" in arguments:
            arguments["reporting"] = q * completeness
        return _draw_observations(stream, signal, arguments, randomness), q

    def _write_outputs(self, state: _State, outputs: NDArray[Any], effects: Floats) -> None:
        model = self.system.model
        names = [*model.compartments, *(flow.name for flow in model.flows)]
        for part, row in zip(self.system.states, state, strict=True):
            if name := part.compartment or part.tally_of:
                outputs[:, names.index(name)] += row
            elif part.effect:
                effects[:, self.effects.index(part.effect)] = row


def _multinomial(people: Ints, probabilities: Sequence[Any], randomness: Randomness) -> list[Ints]:
    """How many take each way, when the probabilities may add up to less than 1."""
    taken, left = [], np.float64(1)
    with np.errstate(all="ignore"):
        for probability in probabilities:
            taken.append(randomness.binomial(people, np.fmin(np.fmax(probability / left, 0), 1)))
            people, left = people - taken[-1], left - probability
    return taken


def _draw_noise(noise: Noise, variance: Any, shape: tuple[int, ...], randomness: Randomness) -> Floats:
    size = (shape[0], 1 if noise.shared else shape[1])
    variance = np.broadcast_to(variance, shape)[:, : size[1]]
    if noise.distribution == "normal":
        return np.sqrt(np.maximum(variance, 0)) * randomness.normal(0, 1, size)
    variance = np.maximum(variance, _LEAST_VARIANCE)
    return randomness.gamma(1 / variance, variance)


def _transfer(transfer: Transfer, matrix: Floats, state: _State, randomness: Randomness) -> None:
    """Each stratum's ways are only those in use, so ageing costs one draw however many strata there are."""
    in_use, origins = (matrix > 0).any(axis=0), np.arange(matrix.shape[2])
    destinations = np.argsort(~in_use, axis=0, kind="stable")[: in_use.sum(axis=0).max()]
    taken = _multinomial(state[transfer.source], [matrix[:, way, origins] for way in destinations], randomness)
    state[transfer.source][:] = 0
    for way, people in zip(destinations, taken, strict=True):
        np.add.at(state[transfer.target].T, way, people.T)


def _draw_observations(
    stream: StreamModel, signal: NDArray[Any], arguments: Mapping[str, Floats], randomness: Randomness
) -> Floats:
    """NaN where a column has no value for an argument, as on the days when nobody was tested."""
    if np.isnan(signal).any():
        raise ModelError(f"observe.{stream.name}: its expected value became undefined in a simulation.")
    unknown = np.any([np.isnan(value) for value in arguments.values()], axis=0)
    known = {name: np.where(unknown, 1, value) for name, value in arguments.items()}
    return np.where(unknown, np.nan, FAMILIES[stream.family].draw(randomness, signal, **known))
