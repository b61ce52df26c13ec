"""Checking a table against a hub's rules, to find what the hub would refuse.

Each row belongs to the model task that allows all of its cells. Rows that belong to none are reported first, and then
the rows of each task are checked together.
"""

import itertools
import os
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lawpal_stan._base.files import user_path
from lawpal_stan._forecast.hub.rules import (
    EMPTY_COLUMN,
    HORIZON,
    OUTPUT_COLUMNS,
    ModelTask,
    OutputType,
    Round,
    Rules,
    Tasks,
    label,
)
from lawpal_stan.errors import DataError

_MOST_LISTED = 5  # A message lists this many wrong values, and counts the rest.
_PMF_TOLERANCE = 1e-6  # Probabilities may miss a sum of 1 by this much, since a file holds them rounded.


def check_submission(table: pd.DataFrame | str | os.PathLike[str], tasks: Tasks) -> list[str]:
    """List what a hub would refuse in one round's submission.

    This checks the columns, the round, every task id and output type, the rows that are required, duplicates, the type
    and range of the values, that quantiles rise, that probabilities add up to 1, and that end dates match their
    horizons. It does not check the file's name, the model's metadata, or the day on which it is sent.

    Args:
        table: The table, or its CSV file.
        tasks: The hub's `tasks.json`: its path, or its contents.

    Returns:
        A sentence for each fault, and so an empty list if the table conforms.

    Example:
        >>> lp.forecasts.check_submission("2025-01-04-team-model.csv", "tasks.json")  # doctest: +SKIP
        []
    """
    rules = Rules.read(tasks)
    if not isinstance(table, pd.DataFrame):
        table = _read(table)
    if table.empty:
        return ["The table has no rows."]
    round_columns = {each.column for each in rules.rounds.values() if each.column} & set(table)
    if not round_columns:  # The table does not say which round it is for, so judge it by the one that it suits best.
        return min((faults(table, each) for each in rules.rounds.values()), key=len)
    column = min(round_columns)
    names = table[column].map(label).unique()
    if len(names) > 1:
        return [f"{column}: a submission is for one round, but this has {_listed(names)}."]
    try:
        return faults(table, rules.round(names[0]))
    except DataError as error:
        return [f"{column}: {error}"]


def _read(path: str | os.PathLike[str]) -> pd.DataFrame:
    try:
        return pd.read_csv(user_path(path), dtype=str, keep_default_na=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path} as CSV: {error}") from None


def faults(table: pd.DataFrame, round: Round) -> list[str]:
    """Return a sentence for each way in which the table breaks the rules of this round."""
    wanted = [*round.task_ids, *OUTPUT_COLUMNS]
    found = [f'The hub forbids the column "{column}".' for column in table if column not in wanted]
    if missing := [f'The column "{column}" is missing.' for column in wanted if column not in table]:
        return found + missing
    rows = _as_labels(table[[*round.task_ids, "output_type", "output_type_id"]])
    if (repeated := rows.duplicated()).any():
        found.append(f"{repeated.sum():,} row(s) repeat another. The first: {_described(rows[repeated].iloc[0])}.")
    rows["value"] = pd.to_numeric(table["value"], errors="coerce").to_numpy(dtype=float)

    allowed_by_task = [_allowed_cells(rows, task, round) for task in round.tasks]
    found += _forbidden_values(rows, allowed_by_task)
    for task, allowed in zip(round.tasks, allowed_by_task, strict=True):
        task_rows = rows[allowed.all(axis=1)]
        found += _missing_rows(task_rows, task, round)
        found += _wrong_end_dates(task_rows, task, round)
        for name, output in task.output_types.items():
            found += _output_faults(task_rows, round.task_ids, name, output)
    return found


def _as_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Write each cell as the rules write it. A quantile's level is read as a number, so that "0.50" is "0.5"."""
    rows = table.reset_index(drop=True).map(label)
    levels = pd.to_numeric(rows["output_type_id"].where(rows["output_type"] == "quantile"), errors="coerce")
    rows.loc[levels.notna(), "output_type_id"] = levels.dropna().map(label)
    return rows


def _allowed_cells(rows: pd.DataFrame, task: ModelTask, round: Round) -> pd.DataFrame:
    """Say for each cell, apart from the values, whether this task allows it."""
    allowed = pd.DataFrame(
        {column: rows[column].isin(task.task_ids.get(column, EMPTY_COLUMN).allowed) for column in round.task_ids}
    )
    allowed["output_type"] = rows["output_type"].isin(task.output_types)
    allowed["output_type_id"] = True
    for name, output in task.output_types.items():
        if not output.samples:  # Samples may have any id.
            of_another_type = rows["output_type"] != name
            allowed["output_type_id"] &= of_another_type | rows["output_type_id"].isin(output.ids.allowed)
    return allowed


def _forbidden_values(rows: pd.DataFrame, allowed_by_task: list[pd.DataFrame]) -> Iterator[str]:
    """Report the cells that keep a row out of every task. A row is judged by the task that allows most of its cells."""
    allowed = np.array(allowed_by_task)  # (task, row, column)
    nearest_task = allowed.sum(axis=2).argmax(axis=0)
    allowed_by_nearest = allowed[nearest_task, np.arange(len(rows))]
    for column, is_allowed in zip(allowed_by_task[0].columns, allowed_by_nearest.T, strict=True):
        if not is_allowed.all():
            yield f"{column}: the hub does not allow {_listed(rows.loc[~is_allowed, column].unique())}."


def _missing_rows(task_rows: pd.DataFrame, task: ModelTask, round: Round) -> Iterator[str]:
    """Report the first combination of required task ids that has no row.

    Each combination of optional values that appears in the table must come with every combination of the required
    ones. For example, if all horizons are required and locations are optional, each location given needs all horizons.
    """
    ids = {column: choices for column, choices in task.task_ids.items() if column != round.column}
    required = {column: choices.required for column, choices in ids.items() if choices.required}
    # The end date follows from the horizon, so it is not a choice of its own.
    optional = [column for column in ids if column not in required and column != round.end_date_column]
    task_is_optional = any(not ids[column].must_be_empty for column in optional)
    if not required or (task_rows.empty and task_is_optional):
        return
    groups = [group for _, group in task_rows.groupby(optional)] if optional and len(task_rows) else [task_rows]
    for group in groups:
        present = set(group[list(required)].itertuples(index=False, name=None))
        if absent := [values for values in itertools.product(*required.values()) if values not in present]:
            optional_ids = group[optional].iloc[0].to_dict() if len(group) else {}
            required_ids = dict(zip(required, absent[0], strict=True))
            first = _described(pd.Series(optional_ids | required_ids))
            yield f"The hub requires rows that are missing. The first: {first}."
            return


def _wrong_end_dates(task_rows: pd.DataFrame, task: ModelTask, round: Round) -> Iterator[str]:
    """Report the first row whose end date is not its reference date plus its horizon."""
    step_days = {target.step_days for target in task.targets.values()}
    has_columns = round.column and round.end_date_column and HORIZON in task_rows
    if not has_columns or len(step_days) > 1 or None in step_days:
        return
    ahead = pd.to_timedelta(pd.to_numeric(task_rows[HORIZON], errors="coerce") * step_days.pop(), unit="D")
    expected = (pd.to_datetime(task_rows[round.column]) + ahead).map(label)
    is_wrong = expected != task_rows[round.end_date_column]
    if is_wrong.any():
        first = task_rows[is_wrong].iloc[0]
        yield (
            f"{round.end_date_column}: horizon {first[HORIZON]} ends on {expected[is_wrong].iloc[0]}, "
            f"not on {first[round.end_date_column]}."
        )


def _output_faults(task_rows: pd.DataFrame, task_ids: list[str], name: str, output: OutputType) -> Iterator[str]:
    """Report each rule of one output type that is broken, with the first prediction that breaks it.

    A prediction is the rows that share all their task ids, such as the quantiles for one location and horizon.
    """
    rows = task_rows[task_rows["output_type"] == name]
    if name == "quantile":
        rows = rows.sort_values("output_type_id", key=pd.to_numeric)
    values = rows["value"]
    # A required output type must also be there for predictions that so far have only other types.
    predictions = pd.MultiIndex.from_frame((task_rows if output.is_required else rows)[task_ids]).unique()

    def sum_by_prediction(numbers: pd.Series) -> pd.Series:
        return numbers.groupby([rows[column] for column in task_ids]).sum().reindex(predictions, fill_value=0)

    broken: dict[str, pd.Series] = {}  # for each rule, whether each prediction breaks it
    lowest, highest = output.bounds
    in_range = np.isfinite(values) & values.between(lowest, highest)
    broken[f"values must be numbers from {lowest:g} to {highest:g}"] = sum_by_prediction(~in_range) > 0
    if output.is_whole:
        broken["values must be whole"] = sum_by_prediction(values % 1 > 0) > 0
    if output.samples:
        fewest, most = output.samples
        n_samples = sum_by_prediction(values.notna())
        broken[f"there must be {fewest} to {most} samples"] = ~n_samples.between(fewest, most)
    else:
        # A mean or a median has no ids, and so needs one row whose id is empty.
        needed = ("",) if output.ids.must_be_empty else output.ids.required
        n_present = sum_by_prediction(rows["output_type_id"].isin(needed))
        broken["rows that the hub requires are missing"] = n_present < len(needed)
    if name == "quantile":
        falls = rows.groupby(task_ids)["value"].diff() < 0
        broken["values must not fall as the level rises"] = sum_by_prediction(falls) > 0
    if name == "pmf":
        broken["the probabilities must add up to 1"] = (sum_by_prediction(values) - 1).abs() > _PMF_TOLERANCE

    for rule, is_broken in broken.items():
        if is_broken.any():
            first = pd.Series(predictions[is_broken.to_numpy(dtype=bool)][0], task_ids)
            yield f"{name}: {rule}. The first: {_described(first)}."


def _described(row: pd.Series) -> str:
    """Name a row in a message by its cells, as in "horizon 2, location US"."""
    return ", ".join(f"{column} {value}" for column, value in row.items() if value != "")


def _listed(values: np.ndarray) -> str:
    shown = ", ".join(f'"{value}"' for value in values[:_MOST_LISTED])
    return shown if len(values) <= _MOST_LISTED else f"{shown} and {len(values) - _MOST_LISTED:,} more"
