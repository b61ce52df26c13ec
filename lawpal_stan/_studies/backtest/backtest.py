"""`backtest`: how the model would have forecast, had it been used at earlier dates."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.progress import progress as show_progress
from lawpal_stan._base.seeds import checked_seed, generator
from lawpal_stan._data.vintages import Vintages
from lawpal_stan._filter.filter import Filter
from lawpal_stan._forecast.forecast import checked_samples, path_values, run_on
from lawpal_stan._forecast.summaries import TOTAL
from lawpal_stan._forecast.update import SampledDraws
from lawpal_stan._model import Model
from lawpal_stan._problem.completeness import is_final
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.specification import Specification
from lawpal_stan._studies.backtest.baselines import FEWEST_COUNTS, baseline_forecasts
from lawpal_stan._studies.backtest.hindsight import in_real_time, offset
from lawpal_stan._studies.backtest.scorecard import CONVERGED, MODEL, NOT_CONVERGED, REFIT_DUE, UPDATED, Backtest
from lawpal_stan._studies.backtest.scores import score
from lawpal_stan._studies.backtest.views import View, from_latest, from_vintages, warn_if_revised
from lawpal_stan._studies.refit import refit, short_sampler
from lawpal_stan._studies.runner import Runner
from lawpal_stan._studies.sampler import Sampler
from lawpal_stan.errors import DataError, LawpalError, LawpalWarning, ModelError

_USUAL_HORIZON = 14  # days


def backtest(
    model: Model,
    data: Any,
    horizon: int | None = None,
    origins: int | Sequence[Any] = 10,
    seed: int | None = None,
    *,
    refit_every: int = 1,
    covariates: str = "held",
    samples: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    progress: bool = True,
    **options: Any,
) -> Backtest:
    """Fit to the counts up to each origin, forecast, and score that beside two plain baselines.

    Args:
        model: The model to test.
        data: All the counts, as for `Model.fit`; or their vintages, from `Model.read_vintages`. Then each origin sees
            only what had been published, and forecasts are scored against the latest vintage. Signals are not scored.
        horizon: The periods to forecast from each origin; by default, two weeks' worth.
        origins: The last period that each fit sees, as a list of dates or of periods' numbers. A number asks for up to
            so many, whole weeks apart, from three weeks in to the last that leaves a whole horizon. With vintages, an
            origin is instead the day on which the forecast is made, and a number takes the days of so many vintages.
        seed: The same seed gives the same forecast from an origin, whatever the later counts. If every origin
            has its own fit, the other origins do not matter either.
        refit_every: Fit at the first of every so many origins, and at the others update that fit, as `Fit.update` does.
        covariates: "held" keeps each at its value at the origin. "known" suits those fixed in advance, like holidays.
        samples: The paths in each forecast.
        workers: How many fits at a time; by default, one for each core.
        scheduler: In place of `workers`: the address of a Dask scheduler.
        time_limit: The seconds after which a fit is stopped, and counted as failed.
        progress: Whether to show a progress bar.
        **options: Those of `Model.fit`. By default there are two chains of 500 draws.

    Returns:
        The scores, which print as a table and a verdict.

    Example:
        >>> vintages = model.read_vintages("vintages.csv")  # doctest: +SKIP
        >>> print(lp.backtest(model, vintages, horizon=4, origins=12, refit_every=3))  # doctest: +SKIP
    """
    if not isinstance(model, Model):
        raise ModelError(f"model: expected a Model, not {type(model).__name__}. For a fit, give fit.model.")
    runner, seed = Runner(workers, scheduler, time_limit), checked_seed(seed)
    sampler = short_sampler(seed, options, local=scheduler is None)
    if isinstance(data, pd.DataFrame) and "as_of" in data and data["as_of"].nunique() > 1:
        data = model.read_vintages(data)
    problem = Specification.of(model).problem_to_fit(data.at() if isinstance(data, Vintages) else data)
    timeline, samples, earlier_model = problem.timeline, checked_samples(problem, samples), in_real_time(model)
    horizon = math.ceil(_USUAL_HORIZON / timeline.period_days) if horizon is None else horizon
    horizon, refit_every = (
        arguments.whole(horizon, "horizon", 1, 10**5),
        arguments.whole(refit_every, "refit_every", 1, 10**5),
    )
    hold = arguments.choice(covariates, "covariates", ("held", "known")) == "held"
    if isinstance(data, Vintages):
        views = list(from_vintages(data, problem, earlier_model, horizon, origins, hold))
        warn_if_revised(problem, views)
    else:
        views = list(from_latest(problem, earlier_model, horizon, origins, hold, seed))

    groups = [views[first : first + refit_every] for first in range(0, len(views), refit_every)]
    tasks = (
        (number, (earlier_model, [(v.known.to_dataset(), v.periods, sampler.named(v.name)) for v in group], samples))
        for number, group in enumerate(groups)
    )
    status, scores, prepare = {}, {}, partial(sampler.warm_up, model, problem.observations.to_dataset())
    with show_progress("Backtesting", len(groups), progress) as advance:
        for outcome in runner.run(forecasts_from, tasks, prepare=prepare):
            for text in outcome.warnings:
                warnings.warn(text, LawpalWarning, 2)
            for at, view in enumerate(groups[outcome.key]):
                forecast, status[view.label] = (None, outcome.failure) if outcome.failure else outcome.value[at]
                if forecast is not None:
                    rng = generator(seed, f"baselines at {view.name.removeprefix('origin ')}")
                    scores[view.label] = list(_scored(problem, view, forecast, rng))
            advance()
    return _result(status, scores, seed)


def forecasts_from(
    model: Model, origins: list[tuple[xr.Dataset, int, Sampler]], samples: int
) -> list[tuple[Floats | None, str]]:
    """A fit at the first origin, and updates of it at the others.

    Each gives counts on (sample, period ahead, stream, stratum), and its status.
    """
    results: list[tuple[Floats | None, str]] = []
    for known, periods, sampler in origins:
        problem, rng = Specification.of(model).problem(known), generator(sampler.settings.seed, "forecast")
        past = Problem(problem.observations.trimmed())
        if not results:
            theta, converged = refit(past, sampler)
            fitted = SampledDraws(past, theta, Filter(past).log_likelihood(theta) if len(origins) > 1 else np.empty(0))
            status = CONVERGED if converged else NOT_CONVERGED
        elif not fitted.leads_to(past):
            results.append((None, "Its counts start elsewhere than those of the last fit, or end before them."))
            continue
        else:
            theta, resampling = fitted.reweighted(Filter(past), rng)
            theta, status = theta[resampling.chosen], UPDATED if resampling.is_reliable else REFIT_DUE
        paths = run_on(problem, periods, path_values(past, theta, samples), rng)
        counts = np.full((samples, paths.sizes["time"], *problem.observations.counts.shape[1:]), np.nan)
        for number, stream in enumerate(problem.model.streams):
            counts[:, :, number] = paths[stream.name].to_numpy().reshape(*counts.shape[:2], -1)
        results.append((counts, status))
    return results


def _scored(problem: Problem, view: View, forecast: Floats, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    """Every forecaster on the same counts: those that are final, in series with enough past for the baselines."""
    timeline, model, counts = problem.timeline, problem.model, problem.observations.counts
    start, final = offset(timeline, view.known.timeline) + view.periods, is_final(timeline) & ~np.isnan(counts)
    for number, stratum in np.ndindex(counts.shape[1:]):
        stream, ahead = model.streams[number], np.flatnonzero(final[start : start + forecast.shape[1], number, stratum])
        if stream.is_real or not ahead.size:
            continue
        plain = baseline_forecasts(view.known, number, stratum, view.periods + ahead, len(forecast), rng)
        labels = {
            "stream": stream.name,
            **({"stratum": TOTAL if stream.total else model.strata.names[stratum]} if model.strata else {}),
            "origin": view.label,
            "horizon": ahead + 1,
            "time": timeline.index[start + ahead],
        }
        for name, samples in ({MODEL: forecast[:, ahead, number, stratum]} | plain).items() if plain else ():
            yield pd.DataFrame({"forecaster": name, **labels}).join(
                score(counts[start + ahead, number, stratum], samples)
            )


def _result(status: dict[Any, str], scores: dict[Any, list[pd.DataFrame]], seed: int) -> Backtest:
    if not scores:
        raise LawpalError(f"Every fit of the backtest failed. The first: {status[min(status)]}")
    if not (tables := [table for origin in sorted(scores) for table in scores[origin]]):
        raise DataError(
            f"Nothing can be scored: no origin has {FEWEST_COUNTS} counts before it and a final count within the "
            "horizon. Use other origins, or a longer horizon."
        )
    fits = pd.Series(status, name="status").sort_index().rename_axis("origin")
    result = Backtest(pd.concat(tables, ignore_index=True), fits, seed)
    for text in result.problems:
        warnings.warn(text, LawpalWarning, 3)
    return result
