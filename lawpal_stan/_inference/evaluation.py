"""A model at one set of parameters that the user gives: its likelihood, hidden state, simulations and R₀.

These are the bodies of the `Model` methods with the same purposes, which document the arguments.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._base.console import warn
from lawpal_stan._description.system import State
from lawpal_stan._filter.faults import excessive_noise, spare_doses, why_impossible
from lawpal_stan._filter.filter import Filter
from lawpal_stan._filter.hidden_paths import drawn_states, even_deviates, hidden_paths
from lawpal_stan._filter.smoother import Smoother, unsettled_warning
from lawpal_stan._filter.states import States
from lawpal_stan._problem.params import read_params
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.transmission import find_roles
from lawpal_stan._simulation.datasets import filtered_dataset, paths_dataset, simulated_dataset
from lawpal_stan._simulation.reproduction import NextGeneration
from lawpal_stan._simulation.simulator import Simulator
from lawpal_stan.errors import ModelError

_MOST_SIMULATED = 10**9  # numbers in one result, which take 8 GB
_MOST_DRAWN = 2 * 10**6  # numbers drawn for one hidden path; a judgement, which trades accuracy for memory


def log_likelihood(problem: Problem, params: Mapping[str, Any]) -> float:
    """Return the log-likelihood. Warn if the counts are impossible, or the noise is too large for the filter."""
    filter, symbols = Filter(problem), problem.symbols(read_params(problem, params))
    total = float(filter.pointwise(symbols).sum())
    _warn(excessive_noise(problem, symbols) if np.isfinite(total) else [why_impossible(filter, symbols)])
    return total


def hidden_state(problem: Problem, params: Mapping[str, Any], *, smooth: bool) -> xr.Dataset:
    """Return the filtered or smoothed means and standard deviations of the hidden state in each period."""
    symbols, filter = problem.symbols(read_params(problem, params)), Filter(problem, "moments" if smooth else None)
    record, layout = filter.record(symbols), filter.system.states
    if smooth:
        smoothed = Smoother(filter).smooth(symbols)
        if message := unsettled_warning(smoothed.distance):
            warn(message)
        record, layout = record._replace(outputs=smoothed.outputs), tuple(state for state in layout if state.effect)
    _warn([*excessive_noise(problem, symbols), *spare_doses(problem, symbols, record.outputs[..., 0])])
    states = filtered_dataset(problem, record, "sample")
    whole = paths_dataset(problem, symbols, "sample").assign(states).assign_coords(states.coords).squeeze("sample")
    if problem.model.hidden_paths:
        whole = whole.assign(
            _hidden_paths(problem, symbols, layout, smoothed.effects if smooth else filter.states(symbols))
        )
    return whole.assign_attrs(likelihood=filter.likelihood)


def _hidden_paths(
    problem: Problem, symbols: Mapping[str, Any], layout: Sequence[State], states: States
) -> dict[str, xr.DataArray]:
    """Return the mean and standard deviation of each effect in the hidden state, and of each define that uses one.

    A define can be any function of the effects, so its moments are estimated from evenly spread draws.
    """
    model = problem.model
    n = int(np.clip(_MOST_DRAWN // (problem.timeline.n_periods * model.n_strata), 16, 1_000))
    deviates = even_deviates(n, len(model.state_effects), np.random.default_rng(0))
    # Whitening gives the deviates exactly the identity as their covariance, so an effect's own sd has no error.
    covariance_root = np.linalg.cholesky(deviates.T @ deviates / n)
    deviates = deviates @ np.linalg.inv(covariance_root).T
    effects = drawn_states(model, layout, states, (), deviates[:, None])
    paths = hidden_paths(problem, symbols, effects)
    moments = {}
    for name, path in paths.items():
        moments[f"{name}"], moments[f"{name}_sd"] = path.mean("sample"), path.std("sample")
    return moments


def simulated(problem: Problem, params: Mapping[str, Any], replicates: int, rng: np.random.Generator) -> xr.Dataset:
    """Simulate the stochastic model, and return its counts, hidden state and effects along `replicate`."""
    simulator = Simulator(problem)
    most = _MOST_SIMULATED // (problem.observations.counts.size * len(simulator.system.states))
    replicates = arguments.whole(replicates, "replicates", 1, max(most, 1))
    symbols = problem.symbols(read_params(problem, params, batch=replicates, rng=rng))
    drawn = simulator.run(symbols, rng, batch=replicates, outputs=True)
    _warn(spare_doses(problem, symbols, drawn.outputs))
    runs = simulated_dataset(problem.timeline, drawn, "replicate")
    paths = paths_dataset(problem, symbols, "replicate", replicates)
    if carried := [state.name for state in simulator.system.states if state.effect]:
        effects = dict(zip(carried, np.moveaxis(drawn.effects, 2, 0), strict=True))
        paths = paths.assign(hidden_paths(problem, symbols, effects).rename(sample="replicate"))
    return runs.assign({name: path for name, path in paths.items() if name not in runs})


def reproduction_number(problem: Problem, params: Mapping[str, Any], over: str | None = None) -> float:
    """Return R₀. For a seasonal model, `over` chooses between that of the first day and the yearly mean."""
    symbols, timeline = problem.symbols(read_params(problem, params)), problem.timeline
    if over not in (None, "first_day", "year"):
        raise ModelError(f'over: expected "first_day" or "year", not {arguments.shown(over)}.')
    generations = NextGeneration(problem, find_roles(problem, symbols))
    first = float(generations.basic(symbols)[0])
    if over == "first_day" or (yearly := generations.yearly_mean(symbols)) is None:
        return first
    days = generations.averaged_days
    span = "the first year" if days == 365 else f"the {days} days that the covariates cover"
    if over is None:
        _warn(
            [
                f"The model is seasonal. R₀ is {first:.3g} at the rates of its first day, "
                f"{timeline.day_label(-timeline.lead_days)}, which is the result. Its mean over {span} is "
                f'{yearly[0]:.3g}. Choose with over="first_day" or over="year".'
            ]
        )
        return first
    _warn([f"This is the mean over {span}, and not over a year."] if days < 365 else [])
    return float(yearly[0])


def _warn(messages: Iterable[str | None]) -> None:
    """Issue each message that is not empty as a warning, at the line of the user's call."""
    for message in messages:
        if message:
            warn(message)
