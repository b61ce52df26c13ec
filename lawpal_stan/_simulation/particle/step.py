"""What the start and a step do to one particle, traced into a tape. `System` describes a step's stages.

A step is drawn from a mixture of the model and the guide's tilted model, and weighed by the model's share of that.
`guide` names the arrays that the guide has. With none, a step is the model's own.
"""

from collections.abc import Collection, Sequence

from lawpal_stan._description.expressions import ONE, ZERO, Expr, add_all, call, select, symbol, walk
from lawpal_stan._description.families import FAMILIES
from lawpal_stan._description.families.special import exp, log, log1p, maximum
from lawpal_stan._description.system import POPULATION, StreamModel
from lawpal_stan._simulation.particle.counts import Count, draw_reporting, meet
from lawpal_stan._simulation.particle.loop import GUIDANCE, LOG_WEIGHT, STATES
from lawpal_stan._simulation.particle.machine import Op
from lawpal_stan._simulation.particle.noise import Pull, draw_noise
from lawpal_stan._simulation.particle.pools import Pool, Slopes, Way, choose, gather, tilted
from lawpal_stan._simulation.particle.tape import Tape, Total
from lawpal_stan._simulation.particle.unit import EVENTS, PSI, SLOPES, Unit, in_stratum, kept, observed, present, sent


def trace_start(unit: Unit, guide: Collection[str]) -> Tape:
    """A multinomial draw of the population. Those who are left over are in a state that nothing depends on."""
    trace = _Trace(unit, guide)
    means = [trace.bound(state.initial, k) for state in unit.system.states for k in unit.strata]
    people = [at for at, state in enumerate(unit.system.states) if not state.is_real and state.initial is not ZERO]
    pools = []
    for k in unit.strata:
        population = in_stratum(POPULATION, k)
        ways = [Way((entry,), means[entry] / population) for entry in unit.entries(people, [k])]
        pools.append(gather(population, (), ways, trace.log_weight))
    counts = choose(trace.tape, trace.tilted(pools, means), trace.log_ratio)
    return trace.finished([counts[entry] if unit.is_people[entry] else means[entry] for entry in range(unit.size)])


def trace_step(unit: Unit, streams: Collection[StreamModel], guide: Collection[str]) -> Tape:
    """A step in which these streams have an observation in some stratum."""
    system, trace = unit.system, _Trace(unit, guide)
    tape, state = trace.tape, [trace.tape.read(STATES + entry) for entry in range(unit.size)]
    for at in unit.emptied:
        for k, entry in enumerate(unit.entries([at], unit.strata)):
            state[entry] = tape.let(state[entry] * in_stratum(kept(at), k))
    trace.set_states(state)
    trace.draw_noises()
    pools = trace.tilted(trace.pools(state), trace.each(unit.expected) if guide else [])

    updates = trace.each([part.update or symbol(part.name) for part in system.states])
    trace.set_states(updates)  # Reporting depends on the effects as they are after the step.
    for stream in filter(unit.is_met, streams):
        for strata in unit.groups(together=stream.summed):
            counted, count = unit.entries(stream.counted, strata), trace.count(stream, strata[0])
            pools = meet(tape, pools, counted, count, trace.log_weight)
    people = choose(tape, pools, trace.log_ratio)
    state = [people[entry] if unit.is_people[entry] else updates[entry] for entry in range(unit.size)]
    trace.transfer(state)

    trace.set_states(state)
    for stream in streams:
        for strata in [] if unit.is_met(stream) else unit.groups(together=stream.summed):
            trace.weigh(stream, strata)
    return trace.finished(state)


class _Trace:
    def __init__(self, unit: Unit, guide: Collection[str]) -> None:
        self.unit, self.system, self.tape = unit, unit.system, Tape()
        self.log_weight = Total(self.tape, self.tape.read(LOG_WEIGHT))
        self.log_ratio = Total(self.tape)  # of the probability of what is drawn, under the guide to under the model
        self._is_sparse = EVENTS in guide
        self._log_odds = self.tape.read(GUIDANCE)
        self._guided = select(self._log_odds - call("logit", self.tape.draw(Op.UNIFORM)), 1, 0) if guide else None
        self._values: list[dict[str, Expr]] = [{} for _ in unit.strata]

    def bound(self, tree: Expr, k: int) -> Expr:
        """A tree of the system, for the present particle and its stratum k."""
        done: dict[Expr, Expr] = {}
        for node in walk([tree]):
            if node.name:
                done[node] = self._values[k].get(node.name) or in_stratum(node.name, k)
            else:
                done[node] = call(node.op, *(done[arg] for arg in node.args)) if node.args else node
        return done[tree]

    def each(self, trees: Sequence[Expr]) -> list[Expr]:
        """One tree for each state, as one for each entry."""
        return [self.tape.let(self.bound(tree, k)) for tree in trees for k in self.unit.strata]

    def set_states(self, state: Sequence[Expr]) -> None:
        strata = self.unit.strata
        for k, values in enumerate(self._values):
            values |= zip((part.name for part in self.system.states), state[k :: len(strata)], strict=True)
        for each in self.system.sums:
            terms = [self.bound(each.term, k) for k in strata]
            for k, values in enumerate(self._values):
                if each.matrix != "total":
                    values[each.name] = self.tape.dot(each.matrix, k * len(strata), terms)
                else:
                    values[each.name] = self._values[0][each.name] if k else self.tape.sum(terms)

    def draw_noises(self) -> None:
        """Each is drawn given those before it, as they change the expected state."""
        unit, size = self.unit, self.unit.size
        for values in self._values:
            values |= {noise.name: noise.mean for noise in self.system.noises}
        means = self.each(unit.expected) if self._guided and unit.noises else []
        drawn = []
        for number, (noise, strata) in enumerate(unit.noises):
            variance, pull = self.bound(noise.variance, strata[0]), None
            if self._guided:
                g = [self.bound(x, k) if k in strata else ZERO for x in unit.loadings[noise] for k in unit.strata]
                slopes, changes = self._slopes(1 + number, [ONE, *means], g), self._slopes(1 + number, [ZERO, *g], g)
                pull = Pull(_or_zero(_dot(g, slopes)), -_or_zero(_dot(g, changes)), self._guided)
            drawn.append(draw_noise(self.tape, noise, variance, pull, self.log_ratio))
            for entry in range(size if self._guided else 0):
                means[entry] = self.tape.let(means[entry] + g[entry] * (drawn[-1] - noise.mean))
        for (noise, strata), value in zip(unit.noises, drawn, strict=True):
            for k in strata:
                self._values[k][noise.name] = value

    def _slopes(self, stage: int, vector: Sequence[Expr], wanted: Sequence[Expr]) -> list[Expr]:
        size = self.unit.size
        rows = [(stage * size + entry) * (size + 1) for entry in range(size)]
        return [ZERO if x is ZERO else self.tape.dot(SLOPES, row, vector) for row, x in zip(rows, wanted, strict=True)]

    def pools(self, state: Sequence[Expr]) -> list[Pool]:
        unit, pools = self.unit, []
        for k in unit.strata:
            ways = [Way(unit.entries(move.targets, [k]), self.bound(move.probability, k)) for move in self.system.moves]
            moves = list(zip(self.system.moves, ways, strict=True))
            for at, part in enumerate(self.system.states):
                if not part.is_real:
                    stay, exits = unit.entries([at], [k]), [way for move, way in moves if move.source == at]
                    pools.append(gather(state[stay[0]], stay, exits, self.log_weight))
            pools += [gather(None, (), [way], self.log_weight) for move, way in moves if move.source is None]
        return pools

    def tilted(self, pools: list[Pool], means: Sequence[Expr]) -> list[Pool]:
        if not self._guided:
            return pools
        means = [_or_zero(mean) for mean in means]
        slopes = Slopes(self._slopes(0, [ONE, *means], [ONE] * len(means)), [])
        if self._is_sparse:
            share = 1 / self.tape.dot(EVENTS, 0, [ONE, *means])
            slopes = slopes._replace(of_events=[self.tape.dot(EVENTS, 1 + at, [share]) for at in range(len(means))])
        return [tilted(pool, slopes, self._guided, self.log_ratio) for pool in pools]

    def transfer(self, state: list[Expr]) -> None:
        unit = self.unit
        for each, routes in zip(self.system.transfers, unit.routes, strict=True):
            pools = []
            for k, entry in enumerate(unit.entries([each.source], unit.strata)):
                ways = [
                    Way(unit.entries([each.target], [to]), in_stratum(sent(each.matrix, to), k)) for to in routes[k]
                ]
                pools.append(gather(state[entry], (), ways, self.log_weight))
                state[entry] = ZERO
            for entry, people in choose(self.tape, pools, self.log_ratio).items():
                state[entry] = self.tape.let(state[entry] + people)

    def count(self, stream: StreamModel, k: int) -> Count:
        y, complete = (
            in_stratum(observed(stream), k),
            in_stratum(present(stream), k) * self.bound(stream.completeness, k),
        )
        return Count(
            y, complete, self.bound(stream.reporting, k), stream.reporting_sd and self.bound(stream.reporting_sd, k)
        )

    def weigh(self, stream: StreamModel, strata: Sequence[int]) -> None:
        k, signal = strata[0], self.tape.sum(self.bound(stream.signal, k) for k in strata)
        arguments = {name: self.bound(tree, k) for name, tree in stream.arguments.items()}
        count = self.count(stream, k)
        if stream.family == "binomial":
            arguments = {"reporting": draw_reporting(self.tape, count, signal, signal, self.log_weight)}
        elif "reporting" in arguments:
            arguments["reporting"] *= count.complete
        log_p = FAMILIES[stream.family].log_probability(count.y, signal, **arguments)
        self.log_weight.add(select(in_stratum(present(stream), k), log_p, 0))

    def finished(self, state: Sequence[Expr]) -> Tape:
        tape, log_psi = self.tape, Total(self.tape)
        if self._guided:
            self.log_weight.add(_softplus(self._log_odds) - _softplus(self._log_odds + self.log_ratio.value))
            for entry, x in enumerate(state):
                log_psi.add(x * tape.dot(PSI, entry * (len(state) + 1), [ONE, *state[: entry + 1]]))
        if self._is_sparse:
            log_psi.add(log(tape.dot(EVENTS, 1 + len(state), [ONE, *state])))
        for row, value in enumerate([self.log_weight.value, log_psi.value, *state]):
            tape.write(row, value)
        return tape


def _dot(a: Sequence[Expr], b: Sequence[Expr]) -> Expr:
    return add_all(x * y for x, y in zip(a, b, strict=True))


def _or_zero(x: Expr) -> Expr:
    """Where it is not finite. A rate out of an empty compartment may be undefined, and must not kill the particle."""
    return select(x - x + 1, x, 0)


def _softplus(x: Expr) -> Expr:
    return maximum(x, 0) + log1p(exp(-maximum(x, -x)))
