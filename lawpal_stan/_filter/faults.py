"""What goes wrong at one set of parameters, in the user's terms: which flow, on which day, in which stratum.

Each function looks at the first member of a batch of `symbols`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import evaluate
from lawpal_stan._description.parts import Flow, StateEffect
from lawpal_stan._description.system import STEP
from lawpal_stan._filter.filter import Filter, Record
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.transmission import Rates, at_steps
from lawpal_stan.errors import option

_FLOOD = 1e15  # arrivals in a day
_HORIZON = 10  # days; about as long as the counts take to show that transmission has changed

# Near these, `moments` is too low by about 2 or 3 in 80 counts, as workflows/benchmarks/noise_limits.py shows.
_MOST_GAMMA = 0.3  # the relative variance that the noise gives to a whole stay
_MOST_SPREAD = 0.8  # the standard deviation of the change in a log rate, over the horizon

Sizes = dict[str, Floats]  # on (1, 1, stratum)


def why_impossible(filter: Filter, symbols: Mapping[str, Any]) -> str | None:
    """Why the log-likelihood is −∞, if it is."""
    problem, symbols = filter.problem, _first(symbols)
    if (overfull := _at_start(problem, symbols)[problem.model.remainder] < 0).any():
        return f"initial: it places more people than the population holds{_where(problem, int(overfull.argmax()))}."
    record = filter.record(symbols)
    if not (failed := np.argwhere(~np.isfinite(record.log_likelihood[0]))).size:
        return None
    period, stream, stratum = map(int, failed[0])
    broken = np.flatnonzero(~np.isfinite(record.outputs[0, : period + 1]).all(axis=(1, 2, 3)))
    first = int(min(broken, default=period))
    return _failing_rate(problem, symbols, record, first) or _impossible_count(problem, record, period, stream, stratum)


def _failing_rate(problem: Problem, symbols: Mapping[str, Any], record: Record, period: int) -> str | None:
    """The filter keeps its state only by period, so this follows the means through the steps of the one that failed."""
    model, timeline, rates = problem.model, problem.timeline, Rates(problem, guard=True)
    sizes, effects = _at_start(problem, symbols), {}
    if period:
        sizes = {name: record.outputs[:, period - 1, None, at, :, 0] for at, name in enumerate(model.compartments)}
        held = [effect for effect in enumerate(model.state_effects) if not effect[1].is_factor]
        effects = {effect.symbol: record.effects[:, period - 1, None, at, :, 0] for at, effect in held}
    for step in range(int(timeline.first_step(period)) if period else 0, int(timeline.first_step(period + 1))):
        now = rates(at_steps(symbols, np.array([step])) | effects, sizes, {})
        for mover, rate in now.items():
            is_arrival = isinstance(mover, Flow) and not mover.source
            faults = {"is undefined": np.isnan(rate), "is negative": rate < 0, "explodes": (rate > _FLOOD) & is_arrival}
            for fault, found in faults.items():
                if found.any():
                    place = f'flows."{mover.name}"' if isinstance(mover, Flow) else f"moves.{mover.name}"
                    stratum = int(found.argmax())
                    read = [name for name in model.compartments if name in mover.rate.symbols]
                    given = " and ".join(f"{name} = {sizes[name][0, 0, stratum]:,.4g}" for name in read)
                    return (
                        f"{place}: the rate {fault} on {timeline.day_label(timeline.t[step] - 1)}"
                        f"{_where(problem, stratum)}{f', when {given}' if given else ''}. "
                        "Keep it in range, as with max()."
                    )
        sizes = _stepped(sizes, {flow: now[flow] for flow in model.flows}, symbols[STEP])
    return None


def _stepped(sizes: Sizes, rates: Mapping[Flow, Floats], step: Floats) -> Sizes:
    """The means a step later, with no regard to stages or to moves between strata."""
    later = dict(sizes)
    for flow, rate in rates.items():
        moved = rate * step
        if flow.source:
            total = sum(other for each, other in rates.items() if each.source == flow.source) + 1e-12
            moved = sizes[flow.source] * -np.expm1(-step * total) * rate / total
            later[flow.source] = np.maximum(later[flow.source] - moved, 0)
        if flow.target:
            later[flow.target] = later[flow.target] + moved
    return later


def _impossible_count(problem: Problem, record: Record, period: int, number: int, stratum: int) -> str:
    model, stream = problem.model, problem.model.streams[number]
    value, expected = (
        problem.observations.counts[period, number, stratum],
        record.readings[0, period, number, stratum, 0],
    )
    counted = " or ".join([*(f'"{name}"' for name in stream.flows), *stream.compartments])
    if "reporting" in stream.arguments and record.arguments[number]["reporting"][0, period, stratum] == 0:
        reason = "nothing can have been reported then"
    elif counted and expected < 1e-20:
        reason = f"the model has {'no' if stream.flows else 'nobody in'} {counted} then"
        sources = [flow.source for flow in model.flows if flow.name in stream.flows and flow.source]
        before = record.outputs[0, max(period - 1, 0), [model.compartments.index(name) for name in sources], stratum, 0]
        if period and sources and before.sum() < 1e-20:
            reason += f", as {sources[0]} is empty"
        if not record.readings[0, :period, number, stratum, 0].any(where=problem.timeline.spans[:period, number] > 0):
            reason += ". If nobody can have got that far so soon, add people to [initial] or set lead_in"
    else:
        reason = f"the filter predicts {expected:.4g} for {counted or f'its {stream.family.signal}'}"
    where = "" if stream.total else _where(problem, stratum)
    return (
        f"observe.{stream.name}: the {'value' if stream.is_real else 'count'} of {value:.12g} at "
        f"{problem.timeline.label(period)}{where} is impossible: {reason}."
    )


def caveats(filter: Filter, symbols: Mapping[str, Any]) -> Iterator[str]:
    """Reasons why a finite likelihood may not be that of the model which the user meant."""
    problem, symbols = filter.problem, _first(symbols)
    yield from excessive_noise(problem, symbols)
    if any(map(problem.model.is_dosed_from_data, problem.model.flows)):
        yield from spare_doses(problem, symbols, filter.record(symbols).outputs[..., 0])


def spare_doses(problem: Problem, symbols: Mapping[str, Any], outputs: Floats) -> Iterator[str]:
    """Doses for which nobody is left. `outputs` are on (batch, period, compartments then flows, stratum)."""
    model, timeline, symbols = problem.model, problem.timeline, _first(symbols)
    names = [*model.compartments, *(flow.name for flow in model.flows)]
    for flow in filter(model.is_dosed_from_data, model.flows):
        if model.uses_state(flow.rate) or flow.rate.symbols & model.hidden:
            continue
        doses = np.broadcast_to(symbols[STEP] * evaluate(flow.rate, symbols), (1, timeline.n_steps, model.n_strata))[0]
        doses = np.add.reduceat(doses, timeline.first_step(np.arange(timeline.n_periods)))
        within_reach = [flow.source, *(each.name for each in model.flows if each.source == flow.source)]
        people = outputs[0][:, [names.index(str(name)) for name in within_reach]].sum(axis=1)
        for period, stratum in np.argwhere(doses > people + 0.5)[:1]:
            yield (
                f'flows."{flow.name}": at {timeline.label(period)} it should move {doses[period, stratum]:,.0f} people'
                f"{_where(problem, stratum)}, but {flow.source} has only {people[period, stratum]:,.0f}. The rest are "
                f'dropped. If doses go to others too, give {flow.source} its share: "doses * {flow.source} / N".'
            )


def excessive_noise(problem: Problem, symbols: Mapping[str, Any]) -> Iterator[str]:
    """The filter is linear in each effect, and knows only its mean and variance."""
    model = problem.model
    if not (effects := [effect for effect in model.state_effects if not effect.deviates and not effect.infectious]):
        return
    symbols, rates = at_steps(_first(symbols), np.array([problem.timeline.n_steps // 2])), Rates(problem)
    sizes = dict.fromkeys(model.compartments, np.reshape(model.population, (1, 1, -1)) / len(model.people))
    for effect in effects:
        sd = evaluate(effect.arguments["sd"], symbols)
        if effect.kind == "gamma":
            excess = np.max(sd**2 * _turnover(problem, effect, rates(symbols, sizes, {}))) / _MOST_GAMMA
        else:
            change = sd * np.sqrt(_variance_over_horizon(effect, symbols))
            low, high = (rates(symbols | {effect.symbol: np.asarray(x)}, sizes, {}) for x in (-change, change))
            with np.errstate(all="ignore"):
                spreads = [np.nan_to_num(abs(np.log(high[mover] / low[mover])) / 2).max() for mover in low]
            excess = (max(spreads) / _MOST_SPREAD) ** 2
        if excess > 1:
            yield (
                f"effects.{effect.name}: at sd = {np.max(sd):.3g}, the noise is more than the filter can follow, which "
                f"is up to about {np.max(sd) / excess**0.5:.2g} here. The likelihood may be too low by several units, "
                f"and favour less noise. Check it with the particle filter, or fit with {option('method', 'particle')}."
            )


def _turnover(problem: Problem, effect: StateEffect, rates: Mapping[Any, Floats]) -> Any:
    """The daily exits for each person, from the compartments that drive the noisy flows, or else from their sources."""
    model = problem.model
    noisy = [flow for flow in model.flows if effect.symbol in flow.rate.symbols]
    acting = {
        name for f in noisy for name in (f.rate.symbols & {*model.compartments} - {model.remainder}) or [f.source]
    }
    exits = [sum(rates[flow] for flow in model.flows if flow.source == name) for name in acting - {None}]
    return max((np.max(-np.expm1(-model.step * rate)) / model.step for rate in exits), default=0)


def _variance_over_horizon(effect: StateEffect, symbols: Mapping[str, Any]) -> Any:
    """In units of sd²."""
    if effect.kind == "reverting":
        return -np.expm1(-2 * _HORIZON / evaluate(effect.arguments["days"], symbols))
    return max(_HORIZON / (effect.every or 7), 1) if effect.kind == "walk" else 1


def _at_start(problem: Problem, symbols: Mapping[str, Any]) -> Sizes:
    model = problem.model
    empty = np.zeros((1, 1, model.n_strata))
    sizes = dict.fromkeys(model.compartments, empty)
    sizes |= {name: empty + evaluate(tree, symbols) for name, tree in model.initial.items()}
    return sizes | {model.remainder: empty + model.population - sum(sizes[name] for name in model.people)}


def _first(symbols: Mapping[str, Any]) -> dict[str, Floats]:
    return {name: value if len(value) == 1 else value[:1] for name, value in symbols.items()}


def _where(problem: Problem, stratum: int) -> str:
    return f' in "{problem.model.strata.names[stratum]}"' if problem.model.strata else ""
