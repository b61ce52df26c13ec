"""Building the table of a submission from a plan of what it is to hold.

To write another output type, add a function to `SUMMARIES`. To write another kind of target, turn the forecast into
that target's paths in `hub_plan.py`, and put them in a `Block`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._base.arrays import Floats
from lawpal_stan._forecast.hub.rules import HORIZON, OUTPUT_COLUMNS
from lawpal_stan._forecast.hub.weeks import end_dates, horizons
from lawpal_stan._forecast.series import Series
from lawpal_stan._forecast.summaries import path_quantiles


@dataclass(frozen=True)
class Output:
    """One way to summarise the paths at each horizon, such as by 23 quantiles."""

    type: str  # a key of `SUMMARIES`
    ids: Sequence[Any]  # the `output_type_id` of each row: a quantile's level, a sample's number, or None
    is_whole: bool  # whether the values are rounded to whole numbers


@dataclass(frozen=True, eq=False)
class Block:
    """The rows for one target in one place."""

    series: Series  # with one period for each horizon to be written
    task_ids: Mapping[str, str]  # the columns that have the same value in all of these rows
    outputs: Sequence[Output]


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that decides the rows and columns of a table."""

    reference_date: pd.Timestamp  # the day from which horizons are counted
    task_ids: Sequence[str]  # the columns before `OUTPUT_COLUMNS`, in order
    end_date_column: str | None  # which of them holds the last day of each horizon, if any does
    blocks: Sequence[Block]


def build_table(plan: Plan) -> pd.DataFrame:
    """Compute the table of a plan. It has a row for each block, output type, horizon and output id, in that order."""
    parts = [_rows(plan, block, output) for block in plan.blocks for output in block.outputs]
    return pd.concat(parts, ignore_index=True).reindex(columns=[*plan.task_ids, *OUTPUT_COLUMNS])


def time_columns(series: Series, reference_date: pd.Timestamp, end_date_column: str | None) -> pd.DataFrame:
    """Return the horizon of each period of a series, and its end date if the table has a column for that."""
    times = pd.DataFrame({HORIZON: horizons(series, reference_date)})
    if end_date_column:
        times[end_date_column] = end_dates(series).strftime("%Y-%m-%d")
    return times


def _rows(plan: Plan, block: Block, output: Output) -> pd.DataFrame:
    times = time_columns(block.series, plan.reference_date, plan.end_date_column)
    values = SUMMARIES[output.type](block.series.paths.to_numpy(), output.ids)
    if output.is_whole:
        values = np.rint(values).astype(np.int64)
    rows = times.loc[times.index.repeat(len(output.ids))]
    rows = rows.assign(output_type=output.type, output_type_id=list(output.ids) * len(times), value=values.T.ravel())
    return rows.assign(**block.task_ids)


def _samples(paths: Floats, ids: Sequence[Any]) -> Floats:
    """Pick evenly spaced paths. The choice is the same in every block, so a sample is one epidemic in all places."""
    return paths[np.arange(len(ids)) * len(paths) // len(ids)]


def _median(paths: Floats, ids: Sequence[Any]) -> Floats:
    return path_quantiles(paths, [0.5])


def _mean(paths: Floats, ids: Sequence[Any]) -> Floats:
    return paths.mean(axis=0, keepdims=True)


#: The output types that can be written. Each function takes paths on (sample, time) and the output's ids, and returns
#: values on (id, time). A hub that requires none of these gets the first that it accepts.
SUMMARIES: dict[str, Callable[[Floats, Sequence[Any]], Floats]] = {
    "quantile": path_quantiles,
    "sample": _samples,
    "median": _median,
    "mean": _mean,
}
