"""A forecast as the table that hubs built on the hubverse take.

The hubverse fixes the last three columns, and each hub chooses the others. Without a hub's rules, they are FluSight's.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._forecast.hub.rules import Rules, Tasks
from lawpal_stan._forecast.hub.submission import submission
from lawpal_stan._forecast.hub.weeks import SATURDAY, end_dates, horizons, in_weeks, last_observed_day
from lawpal_stan._forecast.series import Series, one_arm, pick, strata, streams
from lawpal_stan._forecast.summaries import HUB_LEVELS, TOTAL, checked_levels, counted_streams, path_quantiles
from lawpal_stan.errors import LawpalError, LawpalWarning, option, suggest

_LAST_HORIZON = 3  # in FluSight


def hub_table(
    forecast: xr.Dataset,
    location: str | None = None,
    *,
    tasks: Tasks | None = None,
    targets: Mapping[str, str] | None = None,
    reference_date: Any = None,
    weekly: bool = False,
    levels: Sequence[float] | None = None,
    task_ids: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """A forecast as a submission to a hub: a row for each target, location, horizon and quantile.

    With `tasks`, the columns, horizons and quantiles are the hub's own, strata are its locations, and the table is
    checked against its rules. Without, the table is only of the usual shape: a model with strata has a `stratum`
    column too, and there is a warning of what FluSight would refuse.

    Args:
        forecast: From `fit.forecast`.
        location: The hub's code for the place, which for a model with strata is their total. With `tasks`, a total
            such as "US" is found unasked when the strata are all the other locations.
        tasks: The hub's `tasks.json`: its path, or its contents.
        targets: The streams to give, each with the hub's name for it. With `tasks`, this can be left out if there is
            only one of each. Without, by default all are given, named like "wk inc cases".
        reference_date: The round. Horizon h ends h windows after it. With `tasks`, it is by default the first round
            after the data. Without, it is the last day of the data or, with `weekly`, their last Saturday.
        weekly: Add daily counts up into weeks from Sunday to Saturday, as is done unasked for a hub's weekly targets.
            Days of the first week that were already counted are included, and a week with a missing or incomplete
            count is left out.
        levels: The quantiles. By default the hub's, or the usual 23.
        task_ids: With `tasks`, the values of any other columns, such as `{"age_group": "0-130"}`.

    Returns:
        The table, for `write_submission`.

    Example:
        >>> table = lp.forecasts.hub_table(forecast, tasks="tasks.json")  # doctest: +SKIP
    """
    checked = None if levels is None else checked_levels(levels)
    location = None if location is None else arguments.text(location, "location")
    if not isinstance(one_arm(forecast).indexes["time"], pd.DatetimeIndex):
        raise LawpalError("A hub's table needs dates, and these counts have none. Use lp.forecasts.quantiles.")
    if not isinstance(targets, Mapping | None):
        raise LawpalError('targets: expected a dict such as {"cases": "wk inc flu case"}.')
    for name in set(targets or ()) - set(streams(forecast)):
        raise LawpalError(f'targets: there is no stream "{name}"{suggest(name, streams(forecast))}')
    given = None
    if reference_date is not None:
        given = pd.Timestamp(arguments.date(arguments.plain(reference_date, "reference_date"), "reference_date"))
    if tasks is not None:
        return submission(forecast, Rules.read(tasks), given, targets or {}, location, checked, task_ids or {})
    if location is None or task_ids:
        raise LawpalError(f"Give the hub's tasks.json as {option('tasks')}, or else a location and no task ids.")

    tables: list[pd.DataFrame] = []
    refusals: dict[str, None] = {}
    last_day = last_observed_day(forecast)
    for name in targets or counted_streams(forecast):
        for stratum in strata(forecast, name):
            series = pick(forecast, name, stratum)
            reference = given or last_day - pd.Timedelta(days=(last_day.weekday() - SATURDAY) % 7 * weekly)
            series = in_weeks(forecast, series) if weekly else series
            labels = {"target": targets[name] if targets else _target(series), "location": location}
            labels |= {"stratum": stratum or TOTAL} if "stratum" in forecast.dims else {}
            tables.append(_rows(series, reference, labels, checked or list(HUB_LEVELS)))
            refusals |= dict.fromkeys(_refusals(series, reference, last_day, labels))
    if refusals:
        warnings.warn(
            f"FluSight and hubs like it would not accept this table: {'; '.join(refusals)}. For one that conforms, "
            f"give the hub's tasks.json with {option('tasks')}.",
            LawpalWarning,
            2,
        )
    return pd.concat(tables, ignore_index=True)


def _target(series: Series) -> str:
    unit = {1: "day", 7: "wk"}.get(series.window_days, f"{series.window_days}-day")
    return f"{unit} {'prev' if series.is_level else 'inc'} {series.name}"


def _refusals(series: Series, reference: pd.Timestamp, last_day: pd.Timestamp, labels: dict[str, str]) -> Iterator[str]:
    if "stratum" in labels:
        yield 'they forbid the column "stratum"'
    if series.window_days != 7:
        return
    if reference.weekday() != SATURDAY:
        yield f"the reference date {reference:%Y-%m-%d} is no Saturday"
    elif reference <= last_day:
        yield f"their round is dated by the Saturday after the data, and {reference:%Y-%m-%d} is before it"
    if horizons(series, reference).max() > _LAST_HORIZON:
        yield f"their last horizon is {_LAST_HORIZON}"


def _rows(series: Series, reference: pd.Timestamp, labels: dict[str, str], levels: list[float]) -> pd.DataFrame:
    ends, values = end_dates(series), path_quantiles(series.paths, levels).T.ravel()
    columns = {
        "reference_date": f"{reference:%Y-%m-%d}",
        "target": labels["target"],
        "horizon": np.repeat(horizons(series, reference), len(levels)),
        "target_end_date": np.repeat(ends.strftime("%Y-%m-%d"), len(levels)),
        **labels,
        "output_type": "quantile",
        "output_type_id": np.tile(levels, len(ends)),
        "value": np.rint(values).astype(np.int64) if series.is_whole else values,
    }
    return pd.DataFrame(columns)
