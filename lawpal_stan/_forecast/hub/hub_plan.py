"""The plan of a table that follows one hub's rules: its targets, locations, horizons and output types."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._forecast.hub.rules import HORIZON, LOCATION, ModelTask, Round, label
from lawpal_stan._forecast.hub.table import SUMMARIES, Block, Output, Plan, time_columns
from lawpal_stan._forecast.hub.weeks import in_weeks
from lawpal_stan._forecast.series import Series, pick, strata
from lawpal_stan._forecast.summaries import counted_streams
from lawpal_stan.errors import DataError, LawpalWarning, option, suggest

_NAMES_OF_A_TOTAL = ("us", "all", "total", "overall", "national")


def hub_plan(
    forecast: xr.Dataset,
    round: Round,
    *,
    targets: Mapping[str, str],
    location: str | None,
    levels: list[float] | None,
    task_ids: Mapping[str, Any],
) -> Plan:
    """Plan a submission to one round of a hub. The other arguments are those of `hub_table`, already checked."""
    reference_date = pd.Timestamp(arguments.date(round.name, "The round"))
    for column in task_ids:
        if column not in round.task_ids:
            raise DataError(f'task_ids: the hub has no column "{column}"{suggest(column, round.task_ids)}')
    round_id = {round.column: round.name} if round.column else {}
    user_ids = {column: label(value) for column, value in task_ids.items()}

    blocks = []
    for stream, target in targets.items():
        task = round.task_of(target)
        if not _can_be_written(task, target):
            raise DataError(
                f'The target "{target}" cannot be written. Only counts for some days or weeks ahead can be, as '
                "quantiles, samples, a median or a mean."
            )
        shared_ids = round_id | task.targets[target].keys | user_ids
        for stratum, place_ids in _place_ids(strata(forecast, stream), task, location).items():
            series = _in_target_windows(forecast, pick(forecast, stream, stratum), task, target)
            block_ids = _with_remaining_ids(shared_ids | place_ids, task, round)
            series = _at_allowed_horizons(series, reference_date, task, round)
            blocks.append(Block(series, block_ids, _outputs(task, levels, n_paths=len(series.paths))))
    return Plan(reference_date, round.task_ids, round.end_date_column, blocks)


def only_target(forecast: xr.Dataset, round: Round) -> dict[str, str]:
    """Pair the forecast's only stream with the round's only target. If either has several, the user must choose."""
    counted = counted_streams(forecast)
    possible = [target for target, task in round.targets.items() if _can_be_written(task, target)]
    if len(counted) > 1 or len(possible) != 1:
        raise DataError(
            f"Say which stream is which target, with {option('targets', flag='--target')}. "
            f"The streams are {arguments.shown(counted)}, and the round's targets that can be written are {possible}."
        )
    return {counted[0]: possible[0]}


def _can_be_written(task: ModelTask, target: str) -> bool:
    """Whether the target is a count for some days or weeks ahead, in an output type that paths can give."""
    return task.targets[target].step_days is not None and any(name in task.output_types for name in SUMMARIES)


def _place_ids(available: list[str | None], task: ModelTask, location: str | None) -> dict[str | None, dict[str, str]]:
    """Return the task ids that identify each stratum to be written. The key None stands for the total over strata.

    Strata are taken to be locations, unless their names are all values of another column, such as a hub's age groups.
    """
    location_id = {} if location is None else {LOCATION: location}
    names = [name for name in available if name]
    if not names:
        return {None: location_id}
    column = _column_of_strata(names, task)
    total = _code_of_total(names, task.task_ids[column].allowed, location if column == LOCATION else None)
    places: dict[str | None, dict[str, str]] = {}
    if total and None in available:
        places[None] = location_id | {column: total}
    for name in names:
        places[name] = location_id | {column: name}
    return places


def _column_of_strata(names: list[str], task: ModelTask) -> str:
    """Find the hub's column that allows the names of all the strata, preferring its locations."""
    columns = [column for column, choices in task.task_ids.items() if set(names) <= set(choices.allowed)]
    if not columns:
        locations = task.task_ids[LOCATION].allowed if LOCATION in task.task_ids else ()
        unknown = next(name for name in names if name not in locations)
        raise DataError(f'The stratum "{unknown}" is not one of the hub\'s locations{suggest(unknown, locations)}')
    return LOCATION if LOCATION in columns else columns[0]


def _code_of_total(names: list[str], allowed: tuple[str, ...], given: str | None) -> str | None:
    """Return the hub's code for the sum of the strata, or None if no sum is to be written.

    A hub's rules do not say which code is a total. Unless the user has `given` one, it must be the only code that is
    not a stratum, and it must also look like a total, since it might be a place that the model lacks.
    """
    left_over = [code for code in allowed if code not in names]
    if given is None:
        return left_over[0] if len(left_over) == 1 and _looks_like_total(left_over[0], names) else None
    if given in names:
        raise DataError(f'location: "{given}" is one of the strata, so it cannot stand for their total.')
    if absent := [code for code in left_over if code != given]:
        message = f'"{given}" is the sum of the strata, which lack {arguments.shown(absent)}.'
        warnings.warn(message, LawpalWarning, stacklevel=5)
    return given


def _looks_like_total(code: str, names: list[str]) -> bool:
    """Whether the code is a usual name for a total, or the start of every stratum's name, as "DE" is of "DE-BY"."""
    return code.casefold() in _NAMES_OF_A_TOTAL or all(name.startswith(code) for name in names)


def _with_remaining_ids(task_ids: dict[str, str], task: ModelTask, round: Round) -> dict[str, str]:
    """Fill in each remaining task id that has only one allowed value. If one has several, the user must choose."""
    completed = dict(task_ids)
    for column, choices in task.task_ids.items():
        if column in (*task_ids, HORIZON, round.end_date_column) or choices.must_be_empty:
            continue
        if len(choices.allowed) > 1:
            remedy = option("location", flag="--hub") if column == LOCATION else option("task_ids", flag="--task-id")
            raise DataError(
                f'The hub needs a "{column}". With {remedy}, give one of {arguments.shown(choices.allowed)}.'
            )
        completed[column] = choices.allowed[0]
    return completed


def _in_target_windows(forecast: xr.Dataset, series: Series, task: ModelTask, target: str) -> Series:
    """Add daily counts into weeks for a weekly target. Any other series must already have the target's windows."""
    step_days = task.targets[target].step_days
    if step_days == 7 and series.window_days == 1:
        return in_weeks(forecast, series)
    if step_days != series.window_days:
        raise DataError(f'"{target}" covers {step_days} day(s), but "{series.name}" covers {series.window_days}.')
    return series


def _at_allowed_horizons(series: Series, reference_date: pd.Timestamp, task: ModelTask, round: Round) -> Series:
    """Keep the periods whose horizon the hub allows. A hub without horizons lists its end dates instead."""
    column = HORIZON if HORIZON in task.task_ids else round.end_date_column
    if column is None or column not in task.task_ids:
        raise DataError(f"The round {round.name} has no column for the horizon or the end date of this target.")
    times = time_columns(series, reference_date, round.end_date_column)[column]
    allowed = task.task_ids[column].allowed
    is_allowed = times.map(label).isin(allowed).to_numpy()
    if not is_allowed.any():
        raise DataError(
            f"In the round {round.name} the forecast has the {column} {times.iloc[0]} to "
            f"{times.iloc[-1]}, and the hub takes {arguments.shown(list(allowed))}. Check the reference date."
        )
    return replace(series, paths=series.paths.isel(time=is_allowed))


def _outputs(task: ModelTask, levels: list[float] | None, n_paths: int) -> list[Output]:
    """Choose the output types that the hub requires or, if it requires none, the first of `SUMMARIES` that it takes."""
    accepted = [name for name in SUMMARIES if name in task.output_types]
    required = [name for name in accepted if task.output_types[name].is_required]
    outputs = []
    for name in required or accepted[:1]:
        rule = task.output_types[name]
        ids: list[Any]
        if name == "quantile":
            ids = levels or sorted(map(float, rule.ids.allowed))
        elif rule.samples:
            _, most = rule.samples
            ids = list(range(1, min(most, n_paths) + 1))
        elif name == "sample":
            raise DataError("tasks: the hub takes samples, but has no output_type_id_params to say how many.")
        else:
            ids = [None]
        outputs.append(Output(name, ids, rule.is_whole))
    return outputs
