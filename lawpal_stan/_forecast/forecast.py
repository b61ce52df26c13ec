"""`Fit.forecast`: each path has its own parameters, hidden state, future effects, transmission and reporting."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.seeds import generator
from lawpal_stan._forecast.future import extended
from lawpal_stan._forecast.paths import Origin, labelled
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._problem.layout import Values
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.timeline import MAX_STEPS
from lawpal_stan._simulation.simulator import Simulator

_USUAL_SAMPLES, _FEWEST_SAMPLES = 2_000, 200
_USUAL_NUMBERS, _MOST_NUMBERS = 2 * 10**7, 2 * 10**8  # in one result
_MOST_FILTERED = 5 * 10**6  # steps, over all strata and draws


def forecast(
    posterior: Posterior, periods: int, *, samples: int | None = None, seed: int | None = None, covariates: Any = None
) -> xr.Dataset:
    """The periods after the fit's last count. The seed is the fit's own unless one is given."""
    problem = extended(posterior.problem, arguments.whole(periods, "periods", 1, MAX_STEPS), covariates)
    samples = checked_samples(problem, samples)
    rng = generator(posterior.seed if seed is None else seed, "forecast")
    paths = run_on(
        problem, posterior.problem.timeline.n_periods, path_values(posterior.problem, posterior.theta, samples), rng
    )
    return paths.assign_attrs(likelihood=posterior.likelihood)


def run_on(problem: Problem, period: int, values: Values, rng: np.random.Generator) -> xr.Dataset:
    """One path from `period` to the problem's end for each draw, which may be of a shorter problem."""
    origin, simulator = Origin(problem, period), Simulator(problem)
    runs = []
    for symbols in origin.parts(problem.continued(values, rng), len(next(iter(values.values())))):
        start = origin.draw(symbols, rng)
        runs.append((start, simulator.run(symbols, rng, outputs=True, resume=start.resume)))
    return labelled(problem, period, runs)


def path_values(problem: Problem, theta: Floats, samples: int) -> Values:
    """A draw for each path, evenly from (…, entry). Each needs a run of the filter, so in a large panel paths share."""
    theta, cost = theta.reshape(-1, problem.layout.size), problem.timeline.n_steps * problem.model.n_strata
    n_draws = min(samples, max(_MOST_FILTERED // cost, _FEWEST_SAMPLES))
    return problem.layout.unpack(theta[np.arange(samples) * n_draws // samples * len(theta) // n_draws])


def checked_samples(problem: Problem, samples: int | None, usual: int = _USUAL_SAMPLES) -> int:
    """The number of paths: by default the usual one, unless the model is very large."""
    model = problem.model
    size = problem.timeline.n_periods * (len(model.compartments) + len(model.flows)) * model.n_strata
    if samples is None:
        return int(np.clip(_USUAL_NUMBERS // size, _FEWEST_SAMPLES, usual))
    return arguments.whole(samples, "samples", 1, max(_MOST_NUMBERS // size, _FEWEST_SAMPLES))
