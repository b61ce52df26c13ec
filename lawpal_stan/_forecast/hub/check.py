"""Whether a hub would accept a table."""

import itertools
import os
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lawpal_stan._base.files import user_path
from lawpal_stan._forecast.hub.rules import (
    HORIZON,
    OUTPUT_COLUMNS,
    Choices,
    ModelTask,
    OutputType,
    Round,
    Rules,
    Tasks,
    label,
)
from lawpal_stan.errors import DataError

_EMPTY = Choices((), ("",))


def check_submission(table: pd.DataFrame | str | os.PathLike[str], tasks: Tasks) -> list[str]:
    """What a hub would refuse in one round's submission.

    This checks the columns, the round, every task id and output type, the rows that are required, duplicates, the type
    and range of the values, that quantiles rise, that chances add up to 1, and that end dates match their horizons.
    It does not check the file's name, the model's metadata, or the day on which it is sent.

    Args:
        table: The table, or its CSV file.
        tasks: The hub's `tasks.json`: its path, or its contents.

    Returns:
        A sentence for each fault, and so an empty list if the table conforms.

    Example:
        >>> lp.forecasts.check_submission("2025-01-04-team-model.csv", "tasks.json")  # doctest: +SKIP
        []
    """
    rules, table = Rules.read(tasks), table if isinstance(table, pd.DataFrame) else _read(table)
    if table.empty:
        return ["The table has no rows."]
    columns = sorted({each.column for each in rules.rounds.values() if each.column} & set(table))
    if not columns:  # Then only the file's name tells the round, so the table may be of any.
        return min((faults(table, each) for each in rules.rounds.values()), key=len)
    if len(names := table[columns[0]].map(label).unique()) > 1:
        return [f"{columns[0]}: a submission is for one round, but this has {_listed(names)}."]
    try:
        return faults(table, rules.round(names[0]))
    except DataError as error:
        return [f"{columns[0]}: {error}"]


def _read(path: str | os.PathLike[str]) -> pd.DataFrame:
    try:
        return pd.read_csv(user_path(path), dtype=str, keep_default_na=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path} as CSV: {error}") from None


def faults(table: pd.DataFrame, round: Round) -> list[str]:
    wanted = [*round.task_ids, *OUTPUT_COLUMNS]
    found = [f'The hub forbids the column "{column}".' for column in table if column not in wanted]
    if missing := [f'The column "{column}" is missing.' for column in wanted if column not in table]:
        return found + missing
    rows = table[wanted[:-1]].reset_index(drop=True).map(label)
    numbers = pd.to_numeric(rows["output_type_id"].where(rows["output_type"] == "quantile"), errors="coerce")
    rows.loc[numbers.notna(), "output_type_id"] = numbers.dropna().map(label)  # 0.50 is 0.5
    if (twice := rows.duplicated()).any():
        found.append(f"{twice.sum():,} row(s) repeat another. The first: {_place(rows[twice].iloc[0])}.")
    rows["value"] = pd.to_numeric(table["value"], errors="coerce").to_numpy(dtype=float)

    matches = [_matches(rows, task, round) for task in round.tasks]
    found += _unmatched(rows, matches)
    for task, match in zip(round.tasks, matches, strict=True):
        own = rows[match.all(axis=1)]
        found += _missing_tasks(own, task, round)
        found += _wrong_end_dates(own, task, round)
        for name, output in task.output_types.items():
            found += _output_faults(own, round.task_ids, name, output)
    return found


def _matches(rows: pd.DataFrame, task: ModelTask, round: Round) -> pd.DataFrame:
    """For each cell, whether this task allows it."""
    match = pd.DataFrame({name: rows[name].isin(task.task_ids.get(name, _EMPTY).allowed) for name in round.task_ids})
    match["output_type"] = rows["output_type"].isin(task.output_types)
    match["output_type_id"] = True
    for name, output in task.output_types.items():
        if not output.samples:
            match["output_type_id"] &= (rows["output_type"] != name) | rows["output_type_id"].isin(output.ids.allowed)
    return match


def _unmatched(rows: pd.DataFrame, matches: list[pd.DataFrame]) -> Iterator[str]:
    """Each row is blamed for the cells that its nearest task refuses."""
    allowed = np.array(matches)
    nearest = allowed[allowed.sum(axis=2).argmax(axis=0), np.arange(len(rows))]
    for column, is_allowed in zip(matches[0], nearest.T, strict=True):
        if not is_allowed.all():
            yield f"{column}: the hub does not allow {_listed(rows.loc[~is_allowed, column].unique())}."


def _missing_tasks(own: pd.DataFrame, task: ModelTask, round: Round) -> Iterator[str]:
    """Every choice of the optional values that appears must come with all the required ones."""
    ids = {name: choices for name, choices in task.task_ids.items() if name != round.column}
    required = {name: choices.required for name, choices in ids.items() if choices.required}
    free = [name for name in ids if name not in required and name != round.end_date_column]
    if not required or (own.empty and any(ids[name] != _EMPTY for name in free)):
        return
    groups = [group for _, group in own.groupby(free)] if free and len(own) else [own]
    for group in groups:
        present = set(group[list(required)].itertuples(index=False, name=None))
        if absent := [values for values in itertools.product(*required.values()) if values not in present]:
            first = {name: value for name in free for value in group[name][:1]} | dict(
                zip(required, absent[0], strict=True)
            )
            yield f"The hub requires rows that are missing. The first: {_place(pd.Series(first))}."
            return


def _wrong_end_dates(own: pd.DataFrame, task: ModelTask, round: Round) -> Iterator[str]:
    steps = {target.step_days for target in task.targets.values()}
    if not (round.column and round.end_date_column and HORIZON in own) or len(steps) > 1 or None in steps:
        return
    days = pd.to_timedelta(pd.to_numeric(own[HORIZON], errors="coerce") * steps.pop(), unit="D")
    due = (pd.to_datetime(own[round.column]) + days).map(label)
    if (wrong := due != own[round.end_date_column]).any():
        first = own[wrong].iloc[0]
        yield (
            f"{round.end_date_column}: horizon {first[HORIZON]} ends on {due[wrong].iloc[0]}, "
            f"not on {first[round.end_date_column]}."
        )


def _output_faults(own: pd.DataFrame, task_ids: list[str], name: str, output: OutputType) -> Iterator[str]:
    rows = own[own["output_type"] == name]
    if name == "quantile":
        rows = rows.sort_values("output_type_id", key=pd.to_numeric)
    values, (lowest, highest) = rows["value"], output.bounds
    tasks = pd.MultiIndex.from_frame((own if output.is_required else rows)[task_ids]).unique()

    def per_task(numbers: pd.Series) -> pd.Series:
        return numbers.groupby([rows[column] for column in task_ids]).sum().reindex(tasks, fill_value=0)

    wrong = {
        f"values must be numbers from {lowest:g} to {highest:g}": per_task(
            ~(np.isfinite(values) & values.between(lowest, highest))
        ),
        "values must be whole": per_task(values % 1 > 0) * output.is_whole,
    }
    if output.samples:
        fewest, most = output.samples
        wrong[f"there must be {fewest} to {most} samples"] = ~per_task(values.notna()).between(fewest, most)
    else:
        needed = output.ids.required or output.ids.allowed[: output.ids == _EMPTY]
        wrong["rows that the hub requires are missing"] = per_task(rows["output_type_id"].isin(needed)) < len(needed)
    if name == "quantile":
        wrong["values must not fall as the level rises"] = per_task(rows.groupby(task_ids)["value"].diff() < 0)
    if name == "pmf":
        wrong["the chances must add up to 1"] = (per_task(values) - 1).abs() > 1e-6
    for rule, broken in wrong.items():
        if broken.any():
            first = pd.Series(tasks[broken.to_numpy(dtype=bool)][0], task_ids)
            yield f"{name}: {rule}. The first: {_place(first)}."


def _place(row: pd.Series) -> str:
    return ", ".join(f"{column} {value}" for column, value in row.items() if value != "")


def _listed(values: np.ndarray) -> str:
    return ", ".join(f'"{value}"' for value in values[:5]) + (f" and {len(values) - 5:,} more" * (len(values) > 5))
