"""A table that follows one hub's rules, and the file in which it is sent."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.files import user_path, write_csv
from lawpal_stan._forecast.hub.check import faults
from lawpal_stan._forecast.hub.rules import (
    HORIZON,
    LOCATION,
    OUTPUT_COLUMNS,
    ModelTask,
    OutputType,
    Round,
    Rules,
    label,
)
from lawpal_stan._forecast.hub.weeks import end_dates, horizons, in_weeks, last_observed_day
from lawpal_stan._forecast.series import Series, pick, strata
from lawpal_stan._forecast.summaries import counted_streams, path_quantiles
from lawpal_stan.errors import DataError, LawpalError, LawpalWarning, option, suggest

_FROM_PATHS = ("quantile", "sample", "median", "mean")  # the output types that paths give, the most wanted first
_TOTALS = ("us", "all", "total", "overall", "national")


def submission(
    forecast: xr.Dataset,
    rules: Rules,
    reference: pd.Timestamp | None,
    targets: Mapping[str, str],
    location: str | None,
    levels: list[float] | None,
    task_ids: Mapping[str, Any],
) -> pd.DataFrame:
    last_day = last_observed_day(forecast)
    round = rules.round_after(last_day) if reference is None else rules.round(label(reference))
    reference = pd.Timestamp(arguments.date(round.name, "The round"))
    for column in set(task_ids) - set(round.task_ids):
        raise DataError(f'task_ids: the hub has no column "{column}"{suggest(column, round.task_ids)}')
    given = {column: label(value) for column, value in task_ids.items()}

    tables, targets = [], targets or _only_target(forecast, round)
    for stream, target in targets.items():
        task = round.task_of(target)
        if not _can_be_given(task, target):
            raise DataError(
                f'The target "{target}" is not a count some days or weeks ahead, which is all that we give.'
            )
        fixed = ({round.column: round.name} if round.column else {}) | task.targets[target].keys | given
        for stratum, place in _places(strata(forecast, stream), task, location).items():
            series = _in_steps(forecast, pick(forecast, stream, stratum), task, target)
            columns = _completed(fixed | place, task, round)
            tables += [rows.assign(**columns) for rows in _outputs(series, reference, task, round, levels)]
    table = pd.concat(tables, ignore_index=True).reindex(columns=[*round.task_ids, *OUTPUT_COLUMNS])
    if found := faults(table, round):
        raise DataError(f"The hub would not accept this forecast. {' '.join(found)}")
    _warn_of_short_horizon(table, [round.task_of(target) for target in targets.values()])
    table.attrs["round"] = round.name
    return table


def _can_be_given(task: ModelTask, target: str) -> bool:
    return task.targets[target].step_days is not None and any(name in task.output_types for name in _FROM_PATHS)


def _only_target(forecast: xr.Dataset, round: Round) -> dict[str, str]:
    counted = counted_streams(forecast)
    possible = [target for target, task in round.targets.items() if _can_be_given(task, target)]
    if len(counted) > 1 or len(possible) != 1:
        raise DataError(
            f"Say which stream is which target, with {option('targets', flag='--target')}. "
            f"The streams are {arguments.shown(counted)}, and the round's targets that count ahead are {possible}."
        )
    return {counted[0]: possible[0]}


def _places(every: list[str | None], task: ModelTask, location: str | None) -> dict[str | None, dict[str, str]]:
    """The columns that tell apart the strata, and their total (None) if it is to be given.

    Strata are locations, unless their names are all values of another column, such as a hub's age groups.
    """
    where, names = {} if location is None else {LOCATION: location}, [name for name in every if name]
    if not names:
        return {None: where}
    columns = [column for column, choices in task.task_ids.items() if set(names) <= set(choices.allowed)]
    if not columns:
        known = task.task_ids[LOCATION].allowed if LOCATION in task.task_ids else ()
        stranger = next(name for name in names if name not in known)
        raise DataError(f'The stratum "{stranger}" is not one of the hub\'s locations{suggest(stranger, known)}')
    column = LOCATION if LOCATION in columns else columns[0]
    others = [value for value in task.task_ids[column].allowed if value not in names]
    total = location if column == LOCATION else None
    if total in names:
        raise DataError(f'location: "{total}" is one of the strata, so it cannot stand for their total.')
    if total is None and len(others) == 1 and _reads_as_total(others[0], names):
        total = others[0]
    elif total is not None and (absent := [value for value in others if value != total]):
        warnings.warn(f'"{total}" is the sum of the strata, which lack {arguments.shown(absent)}.', LawpalWarning, 4)
    places: dict[str | None, str] = {None: total} if total and None in every else {}
    return {stratum: where | {column: value} for stratum, value in (places | {name: name for name in names}).items()}


def _reads_as_total(code: str, names: list[str]) -> bool:
    """The rules do not mark a total. A code that is merely left over may be a place that the model lacks."""
    return code.casefold() in _TOTALS or all(name.startswith(code) for name in names)


def _completed(columns: dict[str, str], task: ModelTask, round: Round) -> dict[str, str]:
    """With each other task id that has only one value."""
    for column, choices in task.task_ids.items():
        if column in (*columns, HORIZON, round.end_date_column) or choices.allowed == ("",):
            continue
        if len(choices.allowed) > 1:
            remedy = option("location", flag="--hub") if column == LOCATION else option("task_ids", flag="--task-id")
            raise DataError(
                f'The hub needs a "{column}". With {remedy}, give one of {arguments.shown(choices.allowed)}.'
            )
        columns = columns | {column: choices.allowed[0]}
    return columns


def _in_steps(forecast: xr.Dataset, series: Series, task: ModelTask, target: str) -> Series:
    step_days = task.targets[target].step_days
    if (step_days, series.window_days) == (7, 1):
        return in_weeks(forecast, series)
    if step_days != series.window_days:
        raise DataError(f'"{target}" covers {step_days} day(s), but "{series.name}" covers {series.window_days}.')
    return series


def _outputs(
    series: Series, reference: pd.Timestamp, task: ModelTask, round: Round, levels: list[float] | None
) -> Iterator[pd.DataFrame]:
    """The types of output that the hub requires, or else the best that it takes, at the horizons that it allows."""
    times = pd.DataFrame({HORIZON: horizons(series, reference)})
    times[round.end_date_column or "end"] = end_dates(series).strftime("%Y-%m-%d")
    column = HORIZON if HORIZON in task.task_ids else times.columns[1]
    allowed = task.task_ids[column].allowed
    if not (kept := times[column].map(label).isin(allowed).to_numpy()).any():
        raise DataError(
            f"In the round {round.name} the forecast has the {column} {times[column].iloc[0]} to "
            f"{times[column].iloc[-1]}, and the hub takes {arguments.shown(list(allowed))}. Check the reference date."
        )
    possible = [name for name in _FROM_PATHS if name in task.output_types]
    for name in [name for name in possible if task.output_types[name].is_required] or possible[:1]:
        output = task.output_types[name]
        ids, values = _summarised(series.paths.to_numpy()[:, kept], name, output, levels)
        values = np.rint(values).astype(np.int64) if output.is_whole else values
        yield (
            times[kept]
            .loc[times.index[kept].repeat(len(ids))]
            .assign(output_type=name, output_type_id=ids * kept.sum(), value=values.T.ravel())
        )


def _summarised(paths: Floats, name: str, output: OutputType, levels: list[float] | None) -> tuple[list[Any], Floats]:
    """The output's ids, and its values on (id, time). A sample has one path for all places and horizons."""
    if name == "quantile":
        levels = levels or sorted(map(float, output.ids.allowed))
        return levels, path_quantiles(paths, levels)
    if output.samples:
        number = min(output.samples[1], len(paths))
        return list(range(1, number + 1)), paths[np.arange(number) * len(paths) // number]
    return [None], paths.mean(axis=0, keepdims=True) if name == "mean" else path_quantiles(paths, [0.5])


def _warn_of_short_horizon(table: pd.DataFrame, tasks: list[ModelTask]) -> None:
    wanted = [int(h) for task in tasks if HORIZON in task.task_ids for h in task.task_ids[HORIZON].allowed if h]
    if wanted and (reached := table[HORIZON].max()) < max(wanted):
        message = f"The hub takes horizons up to {max(wanted)}, and this ends at {reached}. Forecast more periods."
        warnings.warn(message, LawpalWarning, 4)


def write_submission(table: pd.DataFrame, hub: str | os.PathLike[str], model_id: str) -> Path:
    """Write a table where a hub looks for it: `HUB/model-output/TEAM-MODEL/ROUND-TEAM-MODEL.csv`.

    Args:
        table: From `hub_table`.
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
