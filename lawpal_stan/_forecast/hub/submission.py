"""The public functions that make a submission to a hub: its table, and the file in which it is sent."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._base.files import user_path, write_csv
from lawpal_stan._forecast.hub.check import faults
from lawpal_stan._forecast.hub.default_plan import default_plan
from lawpal_stan._forecast.hub.hub_plan import hub_plan, only_target
from lawpal_stan._forecast.hub.rules import HORIZON, ModelTask, Rules, Tasks, label
from lawpal_stan._forecast.hub.table import build_table
from lawpal_stan._forecast.hub.weeks import last_observed_day
from lawpal_stan._forecast.series import one_arm, streams, with_even_windows
from lawpal_stan._forecast.summaries import checked_levels, counted_streams
from lawpal_stan.errors import DataError, LawpalError, LawpalWarning, option, suggest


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
    """Turn a forecast into a submission to a hub, with a row for each target, location, horizon and quantile.

    With `tasks`, the columns, horizons and quantiles are the hub's own, strata become its locations, and the table is
    checked against its rules. Without `tasks`, the table has FluSight's columns, and a `stratum` column too if the
    model has strata. It is then not checked, but a warning names anything that FluSight is known to refuse.

    Args:
        forecast: The result of `fit.forecast`.
        location: The hub's code for the place. For a model with strata, this is the code for their total. With
            `tasks`, a total such as "US" is added automatically if the strata are all of the hub's other locations.
        tasks: The hub's `tasks.json`: its path, or its contents.
        targets: A dict from each stream to submit to the hub's name for it. With `tasks`, it can be left out if there
            is only one stream and one target. Without `tasks`, the default is every stream, named like "wk inc cases".
        reference_date: The date of the round. For weekly counts, horizon h is the week that ends h weeks after it.
            With `tasks`, the default is the first round after the data. Without `tasks`, it is the last day of the
            data or, with `weekly`, the last Saturday in the data.
        weekly: Whether to add daily counts into weeks from Sunday to Saturday. With `tasks`, this is done for every
            weekly target. The first week includes its days that were already observed, and is left out if one of
            those counts is missing or incomplete.
        levels: The levels of the quantiles. The default is the hub's own or, without `tasks`, the usual 23.
        task_ids: With `tasks`, the values of any other columns, such as `{"age_group": "0-130"}`.

    Returns:
        The table, which `write_submission` can write.

    Example:
        >>> table = lp.forecasts.hub_table(forecast, tasks="tasks.json")  # doctest: +SKIP
    """
    checked = None if levels is None else checked_levels(levels)
    location = None if location is None else arguments.text(location, "location")
    if not isinstance(one_arm(forecast).indexes["time"], pd.DatetimeIndex):
        raise LawpalError("A hub's table needs dates, and these counts have none. Use lp.forecasts.quantiles.")
    targets = _checked_targets(targets, streams(forecast))
    for stream in targets or counted_streams(forecast):
        forecast = with_even_windows(forecast, stream)
    reference = None
    if reference_date is not None:
        reference = pd.Timestamp(arguments.date(arguments.plain(reference_date, "reference_date"), "reference_date"))

    if tasks is None:
        if location is None or task_ids:
            raise LawpalError(f"Give the hub's tasks.json as {option('tasks')}, or else a location and no task ids.")
        plan = default_plan(
            forecast, reference_date=reference, targets=targets, location=location, levels=checked, weekly=weekly
        )
        return build_table(plan)

    rules = Rules.read(tasks)
    round = rules.round_after(last_observed_day(forecast)) if reference is None else rules.round(label(reference))
    targets = targets or only_target(forecast, round)
    plan = hub_plan(forecast, round, targets=targets, location=location, levels=checked, task_ids=task_ids or {})
    table = build_table(plan)
    if found := faults(table, round):
        raise DataError(f"The hub would not accept this forecast. {' '.join(found)}")
    _warn_if_too_short(table, [round.task_of(target) for target in targets.values()])
    table.attrs["round"] = round.name  # `write_submission` names the file by it.
    return table


def _checked_targets(targets: Any, known_streams: list[str]) -> Mapping[str, str]:
    if not isinstance(targets, Mapping | None):
        raise LawpalError('targets: expected a dict such as {"cases": "wk inc flu case"}.')
    for name in targets or ():
        if name not in known_streams:
            raise LawpalError(f'targets: there is no stream "{name}"{suggest(name, known_streams)}')
    return targets or {}


def _warn_if_too_short(table: pd.DataFrame, tasks: list[ModelTask]) -> None:
    """Warn if the table ends before the last horizon that these tasks allow."""
    choices = [task.task_ids[HORIZON] for task in tasks if HORIZON in task.task_ids]
    allowed = [int(horizon) for each in choices for horizon in each.allowed if horizon]
    if allowed and (reached := table[HORIZON].max()) < max(allowed):
        message = f"The hub takes horizons up to {max(allowed)}, and this ends at {reached}. Forecast more periods."
        warnings.warn(message, LawpalWarning, stacklevel=3)


def write_submission(table: pd.DataFrame, hub: str | os.PathLike[str], model_id: str) -> Path:
    """Write a table where a hub looks for it: `HUB/model-output/TEAM-MODEL/ROUND-TEAM-MODEL.csv`.

    Args:
        table: The result of `hub_table`.
        hub: The hub's top folder.
        model_id: The short names of the team and the model, joined by a hyphen.

    Returns:
        The file's path.

    Example:
        >>> lp.forecasts.write_submission(table, "FluSight-forecast-hub", "lawpal-sirs").name  # doctest: +SKIP
        '2025-01-04-lawpal-sirs.csv'
    """
    if not re.fullmatch(r"\w+-\w+", arguments.text(model_id, "model_id"), re.ASCII):
        raise LawpalError(f'model_id: expected TEAM-MODEL in letters, digits and underscores, not "{model_id}".')
    if not isinstance(table, pd.DataFrame):
        raise LawpalError(f"table: expected the table that hub_table returns, not {type(table).__name__}.")
    rounds = table["reference_date"].map(label).unique() if "reference_date" in table else [table.attrs.get("round")]
    if len(rounds) != 1:
        raise LawpalError(f"table: a submission is for one round, and this has {len(rounds)}.")
    name = f"{arguments.date(rounds[0], 'The round')}-{model_id}.csv"
    path = user_path(hub) / "model-output" / model_id / name
    write_csv(table, path, index=False, na_rep="NA")
    return path
