"""What a fit says about the epidemic itself: its reproduction numbers and its size."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.system import State, System
from lawpal_stan._filter.filter import Filter
from lawpal_stan._filter.hidden_paths import drawn_states, even_deviates, gamma_quantile
from lawpal_stan._filter.states import States
from lawpal_stan._posterior.history import History, Part
from lawpal_stan._posterior.predictive import in_parts
from lawpal_stan._problem.observations import by_stratum, coordinates
from lawpal_stan._problem.transmission import find_roles
from lawpal_stan._simulation.reproduction import NextGeneration
from lawpal_stan.errors import ModelError

_DRAWS_AT_ONCE = 50  # This limits memory, since each draw has the filter's whole record and its last covariance.


def headline_figures(filter: Filter, theta: Floats, rng: np.random.Generator) -> xr.Dataset:
    """Return R₀ and the size of the epidemic along `sample`, for draws on (draw, entry).

    The filter must come from `counting_filter`. The variable `depletion` is the number of infections for each person
    who was susceptible as the counts began, in the stratum where that is highest.
    """
    problem, model = filter.problem, filter.problem.model
    roles = find_roles(problem, problem.known)
    generations = NextGeneration(problem, roles)
    susceptible = [name in {flow.source for flow in roles.infections} for name in model.compartments]
    parts, yearly = [], []
    for symbols in in_parts(problem, theta, _DRAWS_AT_ONCE):
        record = filter.record(symbols)
        first_means = record.outputs[:, 0, ..., 0]  # (draw, compartment or flow, stratum)
        at_risk = first_means[:, np.flatnonzero(susceptible)].sum(axis=1)
        parts.append((generations.basic(symbols), _draw_totals(record.last, rng), at_risk))
        if (mean := generations.yearly_mean(symbols)) is not None:
            yearly.append(mean)
    basic, totals, at_risk = map(np.concatenate, zip(*parts, strict=True))
    depletion = (totals / np.maximum(at_risk, 1)).max(axis=1) if any(susceptible) else np.zeros(len(totals))
    variables: dict[str, Any] = {
        "R0": ("sample", basic),
        **({"R0_yearly_mean": ("sample", np.concatenate(yearly))} if yearly else {}),
        "total_infections": ("sample", totals.sum(axis=1)),
        "attack_rate": ("sample", totals.sum(axis=1) / sum(model.population)),
        "depletion": ("sample", depletion),
    }
    if model.strata:
        variables["stratum_infections"] = by_stratum(model, ("sample",), totals)
        variables["stratum_attack_rate"] = by_stratum(model, ("sample",), totals / model.population)
    attrs = {"infections": [flow.name for flow in roles.infections]}
    return xr.Dataset(variables, coordinates(problem.timeline), attrs)


def effective_numbers(history: History, rng: np.random.Generator, repeats: int = 1) -> dict[str, Any]:
    """Return `Rt` on (sample, time), as a variable for a Dataset.

    A panel also gets each unit's `stratum_Rt`, and its `Rt` is the highest of those. Each posterior draw gives so many
    `repeats` along `sample`, each with its own draw of the hidden state.
    """
    problem, system = history.filter.problem, history.filter.system
    model, generations = problem.model, NextGeneration(problem, find_roles(problem, problem.known))
    steps = problem.timeline.first_step(np.arange(problem.timeline.n_periods))
    deviates = even_deviates(repeats * len(history.theta), len(model.state_effects) + len(model.compartments), rng)
    parts, by_unit = [], generations.is_panel and model.n_strata > 1
    for part in history:
        for _ in range(repeats):
            own, deviates = np.split(deviates, [len(part.record.outputs)])
            parts.append(
                generations.at(part.symbols, steps, _states_at_period_starts(system, part, own), by_stratum=by_unit)
            )
    numbers, dims = np.concatenate(parts), ("sample", "time")
    if by_unit:
        return {"Rt": (dims, numbers.max(axis=2)), "stratum_Rt": ((*dims, "stratum"), numbers)}
    return {"Rt": (dims, numbers)}


def counting_filter(filter: Filter) -> Filter:
    """Return the filter with one more state, which counts every infection since the start, if the model has infections.

    Adding up each period's infections would give no variance, since that needs the covariance between periods.
    """
    problem, system = filter.problem, filter.system
    try:
        infections = {flow.name for flow in find_roles(problem, problem.known).infections}
    except ModelError:
        return filter
    tallies = {at for at, state in enumerate(system.states) if state.tally_of in infections}
    moves = tuple(
        replace(move, targets=(*move.targets, len(system.states))) if tallies.intersection(move.targets) else move
        for move in system.moves
    )
    return Filter(
        problem, filter.likelihood, replace(system, states=(*system.states, State("#infections")), moves=moves)
    )


def _draw_totals(last: States, rng: np.random.Generator) -> Floats:
    """Draw the total infections on (draw, stratum). They are uncertain even when the parameters are known.

    The total is the last of the states, where `counting_filter` put it.
    """
    return gamma_quantile(last.mean[:, -1], last.sd[:, -1], last.deviates(rng)[:, -1])


def _states_at_period_starts(system: System, part: Part, deviates: Floats) -> dict[str, Floats]:
    """Return the compartments and effects on (draw, period, stratum), as each period starts.

    The filter has the compartments as each period ends, so they are shifted by one period. The first period's start is
    found by undoing its flows.
    """
    model, means = system.model, np.moveaxis(part.record.outputs[..., 0], 2, 0)
    if part.states is None:
        drawn = dict(zip(model.compartments, np.maximum(means, 0), strict=False))
    else:
        drawn = drawn_states(system, part.states, model.compartments, deviates)
    first_flows = means[len(model.compartments) :, :, 0]
    for name in model.compartments:
        signs = [(flow.target == name) - (flow.source == name) for flow in model.flows]
        first = drawn[name][:, 0] - np.tensordot(signs, first_flows, 1)
        drawn[name] = np.concatenate([np.maximum(first, 0)[:, None], drawn[name][:, :-1]], axis=1)
    # White noise says nothing of how many a case will go on to infect, so it is taken at its mean.
    return drawn | {
        effect.symbol: np.ones_like(drawn[effect.symbol]) for effect in model.state_effects if effect.is_factor
    }
