"""Counts and doses that are too many for the population. An approximate likelihood would give them a finite score."""

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import evaluate
from lawpal_stan._description.parts import Description, Flow, Stream
from lawpal_stan._description.system import STEP
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.problem import Problem
from lawpal_stan.errors import DataError


def check_capacity(observations: Observations) -> None:
    model = observations.timeline.model
    if _has_arrivals(model):
        return
    for number, stream in enumerate(model.streams):
        if stream.distribution != "binomial":  # The others can count one event twice.
            continue
        counts = np.nan_to_num(observations.counts[:, number])
        counts, people = _pooled(model, counts, together=stream.total or bool(model.migrations))
        needed = counts.max(axis=0) if stream.compartments else counts.sum(axis=0)
        for stratum in np.flatnonzero(needed > _most_for_each(model, stream) * people):
            raise DataError(
                f"observe.{stream.name}: the counts{_where(model, stratum, people)} "
                f"{'reach' if stream.compartments else 'add up to'} {needed[stratum]:,.0f}, which a population of "
                f"{people[stratum]:,.0f} cannot give. Check the population, and that the counts are not running totals."
            )


def check_doses(problem: Problem) -> None:
    """Refuse a column of doses that the whole population could not take. A constant just runs until nobody is left."""
    model, timeline, known = problem.model, problem.timeline, problem.known
    for flow in filter(model.is_dosed_from_data, model.flows):
        if not flow.rate.symbols <= known.keys() or model.uses_state(flow.rate):
            continue
        doses = np.broadcast_to(known[STEP] * evaluate(flow.rate, known), (1, timeline.n_steps, model.n_strata))[0]
        once_only = not (_has_arrivals(model) or _can_recur(model, flow))
        doses, people = _pooled(model, doses.cumsum(axis=0) if once_only else doses, together=bool(model.migrations))
        for step, stratum in np.argwhere(doses > people * (1 + 1e-9))[:1]:
            day = timeline.day_label(timeline.t[step] - 1)
            raise DataError(
                f'flows."{flow.name}": {"by" if once_only else "on"} {day} it would move {doses[step, stratum]:,.0f} '
                f"people{_where(model, stratum, people)}, of a population of {people[stratum]:,.0f}. Check that the "
                "column has first doses only, and that they are not running totals.",
                code="too_many_doses",
                date=day,
            )


def _has_arrivals(model: Description) -> bool:
    return any(not flow.source and model.moves_people(flow) for flow in model.flows)


def _pooled(model: Description, numbers: Floats, *, together: bool) -> tuple[Floats, Floats]:
    """Numbers on (time, stratum), and the populations: by stratum, or else added up."""
    people = np.array(model.population, dtype=float)
    return (numbers.sum(axis=1, keepdims=True), people.sum(keepdims=True)) if together else (numbers, people)


def _where(model: Description, stratum: int | np.integer, people: Floats) -> str:
    return f' in "{model.strata.names[stratum]}"' if model.strata and len(people) == model.n_strata else ""


def _most_for_each(model: Description, stream: Stream) -> float:
    """How often one person can be counted: in one census, or in all the counts of events."""
    counted = [flow for flow in model.flows if flow.name in stream.flows]
    return np.inf if any(_can_recur(model, flow) for flow in counted) else max(len(counted), 1)


def _can_recur(model: Description, flow: Flow) -> bool:
    reached = {flow.target} - {None}
    while further := {f.target for f in model.flows if f.source in reached and f.target} - reached:
        reached |= further
    return flow.source in reached
