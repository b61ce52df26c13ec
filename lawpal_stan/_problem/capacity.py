"""Refuses counts and doses that are too many for the population.

They are impossible whatever the parameters, but an approximate likelihood would still give them a finite value.
"""

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import evaluate
from lawpal_stan._description.parts import Description, Flow, Stream
from lawpal_stan._description.system import STEP
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.problem import Problem
from lawpal_stan.errors import DataError


def check_capacity(observations: Observations) -> None:
    """Refuse counts that need more people than there are. There is no such limit if people can enter the model."""
    model = observations.timeline.model
    if _has_arrivals(model):
        return
    for number, stream in enumerate(model.streams):
        if stream.distribution != "binomial":  # The others can count one event twice.
            continue
        counts = np.nan_to_num(observations.counts[:, number])
        counts, people = _with_populations(model, counts, together=stream.total or bool(model.migrations))
        needed = counts.max(axis=0) if stream.compartments else counts.sum(axis=0)
        too_many = needed > _most_counts_per_person(model, stream) * people
        if too_many.any():
            stratum = too_many.argmax()
            raise DataError(
                f"observe.{stream.name}: the counts{_where(model, stratum, people)} "
                f"{'reach' if stream.compartments else 'add up to'} {needed[stratum]:,.0f}, which a population of "
                f"{people[stratum]:,.0f} cannot give. Check the population, and that the counts are not running totals."
            )


def check_doses(problem: Problem) -> None:
    """Refuse a column of doses that is more than the whole population could take.

    A constant number of doses is not checked, since it simply runs until nobody is left.
    """
    model, timeline, known = problem.model, problem.timeline, problem.known
    for flow in filter(model.is_dosed_from_data, model.flows):
        if not flow.rate.symbols <= known.keys() or model.uses_state(flow.rate):
            continue
        doses = np.broadcast_to(known[STEP] * evaluate(flow.rate, known), (1, timeline.n_steps, model.n_strata))[0]
        once_only = not (_has_arrivals(model) or _can_recur(model, flow))
        if once_only:
            doses = doses.cumsum(axis=0)
        doses, people = _with_populations(model, doses, together=bool(model.migrations))
        too_many = doses > people * (1 + 1e-9)  # The margin is for rounding.
        if too_many.any():
            step, stratum = np.argwhere(too_many)[0]
            day = timeline.day_label(timeline.t[step] - 1)
            raise DataError(
                f'flows."{flow.name}": {"by" if once_only else "on"} {day} it would move {doses[step, stratum]:,.0f} '
                f"people{_where(model, stratum, people)}, of a population of {people[stratum]:,.0f}. Check that the "
                "column has first doses only, and that they are not running totals.",
                code="too_many_doses",
                date=day,
            )


def _has_arrivals(model: Description) -> bool:
    """Return whether people enter the model from outside, as by birth."""
    return any(not flow.source and model.moves_people(flow) for flow in model.flows)


def _with_populations(model: Description, numbers: Floats, *, together: bool) -> tuple[Floats, Floats]:
    """Return numbers on (time, stratum), and the populations. With `together`, both are added up over the strata."""
    people = np.array(model.population, dtype=float)
    return (numbers.sum(axis=1, keepdims=True), people.sum(keepdims=True)) if together else (numbers, people)


def _where(model: Description, stratum: int | np.integer, people: Floats) -> str:
    """Return the words that name a stratum in a message, or nothing if the strata were added up."""
    return f' in "{model.strata.names[stratum]}"' if model.strata and len(people) == model.n_strata else ""


def _most_counts_per_person(model: Description, stream: Stream) -> float:
    """Return how many times one person can be counted: in one census, or in all of a stream's counts of events."""
    counted = [flow for flow in model.flows if flow.name in stream.flows]
    return np.inf if any(_can_recur(model, flow) for flow in counted) else max(len(counted), 1)


def _can_recur(model: Description, flow: Flow) -> bool:
    """Return whether someone who takes a flow can get back to its source, and so take it again."""
    reached = {flow.target} - {None}
    while further := {f.target for f in model.flows if f.source in reached and f.target} - reached:
        reached |= further
    return flow.source in reached
