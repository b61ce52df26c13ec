"""The plan of a table for a user who gives no `tasks.json`: quantiles, in FluSight's columns."""

import warnings
from collections.abc import Iterator, Mapping

import pandas as pd
import xarray as xr

from lawpal_stan._forecast.hub.rules import HORIZON, LOCATION
from lawpal_stan._forecast.hub.table import Block, Output, Plan
from lawpal_stan._forecast.hub.weeks import SATURDAY, horizons, in_weeks, last_observed_day
from lawpal_stan._forecast.series import Series, pick, strata
from lawpal_stan._forecast.summaries import HUB_LEVELS, counted_streams, total_label
from lawpal_stan.errors import LawpalWarning, option

_END_DATE = "target_end_date"
_FLUSIGHT_COLUMNS = ("reference_date", "target", HORIZON, _END_DATE, LOCATION)
_FLUSIGHT_LAST_HORIZON = 3


def default_plan(
    forecast: xr.Dataset,
    *,
    reference_date: pd.Timestamp | None,
    targets: Mapping[str, str],
    location: str,
    levels: list[float] | None,
    weekly: bool,
) -> Plan:
    """Plan quantiles for every period of the forecast, and warn if FluSight would not accept the table.

    The arguments are those of `hub_table`, already checked.
    """
    last_day = last_observed_day(forecast)
    if reference_date is None:
        days_since_saturday = (last_day.weekday() - SATURDAY) % 7
        reference_date = last_day - pd.Timedelta(days=days_since_saturday) if weekly else last_day

    total = total_label(forecast.indexes.get("stratum", ()))
    blocks = []
    for stream in targets or counted_streams(forecast):
        for stratum in strata(forecast, stream):
            series = pick(forecast, stream, stratum)
            if weekly:
                series = in_weeks(forecast, series)
            task_ids = {
                "reference_date": f"{reference_date:%Y-%m-%d}",
                "target": targets[stream] if targets else _target_name(series),
                LOCATION: location,
                "stratum": stratum or total,
            }
            blocks.append(Block(series, task_ids, [Output("quantile", levels or HUB_LEVELS, series.is_whole)]))

    columns = (*_FLUSIGHT_COLUMNS, "stratum") if "stratum" in forecast.dims else _FLUSIGHT_COLUMNS
    plan = Plan(reference_date, columns, _END_DATE, blocks)
    if objections := dict.fromkeys(_flusight_objections(plan, last_day)):
        warnings.warn(
            f"FluSight and hubs like it would not accept this table: {'; '.join(objections)}. For one that conforms, "
            f"give the hub's tasks.json with {option('tasks')}.",
            LawpalWarning,
            stacklevel=3,
        )
    return plan


def _target_name(series: Series) -> str:
    """Name a target as the hubs do, such as "wk inc cases" for the weekly incidence of the stream "cases"."""
    unit = {1: "day", 7: "wk"}.get(series.window_days, f"{series.window_days}-day")
    return f"{unit} {'prev' if series.is_level else 'inc'} {series.name}"


def _flusight_objections(plan: Plan, last_day: pd.Timestamp) -> Iterator[str]:
    """Yield each reason why FluSight would refuse the table, for data that end on `last_day`. Reasons may repeat."""
    if "stratum" in plan.task_ids:
        yield 'they forbid the column "stratum"'
    reference = plan.reference_date
    for block in plan.blocks:
        if block.series.window_days != 7:
            continue
        if reference.weekday() != SATURDAY:
            yield f"the reference date {reference:%Y-%m-%d} is no Saturday"
        elif reference <= last_day:
            yield f"their round is dated by the Saturday after the data, and {reference:%Y-%m-%d} is before it"
        if horizons(block.series, reference).max() > _FLUSIGHT_LAST_HORIZON:
            yield f"their last horizon is {_FLUSIGHT_LAST_HORIZON}"
