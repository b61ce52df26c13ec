"""`Fit.scenario`: the same epidemics twice, with and without some changes.

The two paths of a pair share their parameters, their starting state and their luck: every random number is a quantile,
taken at the same level in both. So the difference within a pair is the changes' doing, and not that of chance.
"""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.seeds import generator
from lawpal_stan._description.expressions import evaluate
from lawpal_stan._description.parts import Description
from lawpal_stan._description.ranges import ANY_SIGN, PROBABILITIES
from lawpal_stan._forecast.changes import Change, changed_model, read_changes
from lawpal_stan._forecast.forecast import checked_samples, path_values
from lawpal_stan._forecast.future import extended
from lawpal_stan._forecast.paths import Origin, Start, labelled
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.timeline import MAX_STEPS, Timeline
from lawpal_stan._problem.transmission import find_roles
from lawpal_stan._simulation.quantiles import Quantiles
from lawpal_stan._simulation.simulator import Paths, Simulator
from lawpal_stan.errors import ModelError, option

ARMS = ("baseline", "scenario")

_USUAL_PAIRS = 1_000


def scenario(
    posterior: Posterior,
    changes: Mapping[str, Any],
    *,
    start: Any = None,
    end: Any = None,
    periods: int = 0,
    samples: int | None = None,
    seed: int | None = None,
    covariates: Any = None,
) -> xr.Dataset:
    """The changes hold from `start` (by default, just after the data) to `end`. Paths run `periods` past the data."""
    n_observed = posterior.problem.timeline.n_periods
    problem = extended(posterior.problem, arguments.whole(periods, "periods", 0, MAX_STEPS), covariates)
    timeline, wanted = problem.timeline, read_changes(problem.model, changes)
    active = _active_steps(timeline, n_observed, start, end)
    model = changed_model(problem.model, copy.deepcopy(posterior.specification.keys), wanted)
    _check_can_matter(model, wanted, from_the_start=bool(active[0]))
    changed = Problem(replace(problem.observations, timeline=replace(timeline, model=model)))

    samples, rng = (
        checked_samples(problem, samples, _USUAL_PAIRS),
        generator(posterior.seed if seed is None else seed, "arms"),
    )
    origin = Origin(problem, int(np.clip(timeline.period_of_step[active.argmax()], 0, n_observed)))
    simulator = Simulator(changed)
    runs: dict[str, list[tuple[Start, Paths]]] = {arm: [] for arm in ARMS}
    values = problem.continued(path_values(posterior.problem, posterior.theta, samples), rng)
    for symbols in origin.parts(values, samples):
        begun, luck = origin.draw(symbols, rng), int(rng.integers(2**63))
        for on, arm in enumerate(ARMS):
            switches = {change.switch: on * active[None, :, None] * change.strata for change in wanted}
            inputs = changed.known | symbols | switches
            _check_values(model, inputs)
            paths = simulator.run(
                inputs, generator(luck), outputs=True, resume=begun.resume, randomness=Quantiles(luck)
            )
            runs[arm].append((begun, paths))

    arms = [labelled(problem, n_observed, runs[arm]) for arm in ARMS]
    simulated = [name for name, variable in arms[0].items() if "time" in variable.dims]
    paired = xr.concat(arms, pd.Index(ARMS, name="arm"), data_vars=simulated, coords="minimal", compat="override")
    return paired.assign_attrs(likelihood=posterior.likelihood, infections=_infections(posterior))


def _active_steps(timeline: Timeline, n_observed: int, start: Any, end: Any) -> Any:
    """For each step, whether the changes hold."""
    first = n_observed * timeline.period_days if start is None else _days(timeline, start, "start")[0]
    last = math.inf if end is None else _days(timeline, end, "end")[1]
    if last < first:
        raise ModelError(f"end: {end} is before the changes start.")
    day = np.floor(timeline.t - 1)
    if first > day[-1]:
        raise ModelError(
            f"start: the changes would begin after {timeline.label(timeline.n_periods - 1)}, where the simulation "
            f"ends. Give an earlier start, or more {option('periods')} to run on past the data."
        )
    if not (active := (day >= first) & (day <= last)).any():
        raise ModelError(f"end: the model takes no step between the start of the changes and {end}.")
    return active


def _days(timeline: Timeline, when: Any, option: str) -> tuple[int, int]:
    """The first and last day of a date or, for counts without dates, of a period. The data start on day 0."""
    if timeline.dated:
        day = timeline.day_of(arguments.date(arguments.plain(when, option), option))
        return day, day
    if not isinstance(when, numbers.Real):
        raise ModelError(f"{option}: the counts have no dates, so give a period's number, not {arguments.shown(when)}.")
    day = (arguments.whole(when, option, -(10**9), 10**9) - timeline.first) * timeline.period_days
    return day, day + timeline.period_days - 1


def _check_can_matter(model: Description, changes: list[Change], *, from_the_start: bool) -> None:
    for change in changes:
        roles = {role for _, role, tree in model.places() if change.switch in tree.symbols}
        if not roles:
            raise ModelError(
                f"changes.{change.name}: no rate, initial size or reporting depends on it, so nothing would change. "
                "Change the parameters that it is computed from."
            )
        if roles == {"initial size"} and not from_the_start:
            raise ModelError(
                f"changes.{change.name}: it only sets the initial state, so changing it later has no effect. "
                f"Give a {option('start')} no later than the model's first day, any lead-in included."
            )


def _check_values(model: Description, symbols: Mapping[str, Floats]) -> None:
    """For every draw. The simulator checks the rates, which depend on the state."""
    for place, role, tree in model.places():
        if not model.uses_state(tree) and tree.symbols.isdisjoint(model.hidden) and role not in ANY_SIGN:
            value = np.asarray(evaluate(tree, symbols))
            highest = 1 + 1e-9 if role in PROBABILITIES else 1e300
            if (wrong := ~((value >= -1e-9) & (value <= highest))).any():
                remedy = "Bound it, as in min(1, 2 * mu)." if np.any(value > highest) else "Give another value."
                raise ModelError(f"changes: the {role} in {place} would reach {value[wrong][0]:.3g}. {remedy}")
    if np.any(sum(evaluate(tree, symbols) for tree in model.placed) > np.array(model.population) + 1e-6):
        raise ModelError("changes: [initial] would place more people than the population holds.")


def _infections(posterior: Posterior) -> str:
    """The flows that are new infections, or none if the model leaves that in doubt."""
    problem = posterior.problem
    try:
        names = problem.model.infections or [flow.name for flow in find_roles(problem, problem.known).infections]
    except ModelError:
        return ""
    return ", ".join(names)
