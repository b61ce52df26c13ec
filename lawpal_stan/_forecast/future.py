"""A problem that runs on past its data, and the covariates of those days."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.ranges import check_ranges
from lawpal_stan._forecast.splice import overlaid
from lawpal_stan._problem.columns import Column
from lawpal_stan._problem.covariates import later_covariate
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.timeline import Timeline
from lawpal_stan.errors import DataError, option, suggest


def extended(problem: Problem, periods: int, covariates: Any = None) -> Problem:
    """So many periods longer. `covariates` overrule what the data hold for those periods, and never the past."""
    longer = problem.resized(problem.timeline.n_periods + periods).observations
    given = {} if covariates is None else _given(problem.timeline, periods, covariates)
    first_day = problem.timeline.lead_days + problem.timeline.n_periods * problem.timeline.period_days
    daily = {
        name: overlaid(known, first_day, given[name]) if name in given else known
        for name, known in problem.timeline.covariates.items()
    }
    timeline = replace(longer.timeline, covariates=daily)
    try:
        series = timeline.series
    except DataError as error:
        raise DataError(
            f"{error} Give the later values with {option('covariates')}, or forecast fewer periods."
        ) from None
    check_ranges(problem.model, series)
    return Problem(replace(longer, timeline=timeline))


def _given(timeline: Timeline, periods: int, covariates: Any) -> dict[str, Floats]:
    """Each covariate that was given, on (day after the data, stratum or 1)."""
    model, n_days = timeline.model, periods * timeline.period_days
    if not model.covariates:
        raise DataError("covariates: the model uses none. To change a parameter from some date, use a scenario.")
    if isinstance(covariates, pd.DataFrame):
        stems = {str(column).partition("[")[0] for column in covariates}
        named = [name for name, rule in model.covariate_rules.items() if rule.column in stems]
        tables = dict.fromkeys(named or model.covariates, covariates)
    elif isinstance(covariates, Mapping) or len(model.covariates) == 1:
        series = covariates if isinstance(covariates, Mapping) else {model.covariates[0]: covariates}
        tables = {name: {name: values} for name, values in series.items()}
    else:
        raise DataError(f"covariates: give a dict or a DataFrame, since the model has {len(model.covariates)}.")

    given = {}
    for name, table in tables.items():
        if name not in model.covariates:
            raise DataError(f'covariates: the model has no "{name}"{suggest(str(name), model.covariates)}')
        if isinstance(table, dict) and (table[name] is None or np.isscalar(table[name])):
            given[name] = np.full((n_days, 1), arguments.real(table[name], f"covariates.{name}"))
        else:
            column = later_covariate(model, name, table, timeline.period_days, dated=timeline.dated)
            given[name] = _by_day(timeline, periods, name, column)
    return given


def _by_day(timeline: Timeline, periods: int, name: str, column: Column) -> Floats:
    if not column.dated:
        if (rows := column.days // timeline.period_days) != periods:
            raise DataError(
                f'covariates: "{name}" has {rows} values without dates, so it needs exactly one for each '
                f"of the {periods} period(s) after the data."
            )
        return column.values
    if not timeline.dated:
        raise DataError(f'covariates: "{name}" has dates, but the counts have none. Give a plain list.')
    days = timeline.n_periods * timeline.period_days + np.arange(periods * timeline.period_days)
    daily = pd.DataFrame(column.values)
    values = daily.reindex(days - timeline.day_of(f"{column.first:%Y-%m-%d}")).to_numpy()
    if np.isnan(values).all():
        raise DataError(f'covariates: "{name}" has no value for any day that is forecast. Check its dates.')
    return values
