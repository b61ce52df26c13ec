"""Whatever the user passed as data, as checked tables whose columns are named `cases` or `cases[stratum]`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._data.cells.date_forms import is_date
from lawpal_stan._data.cells.text import text
from lawpal_stan._data.options import EVERY_COLUMN, Options
from lawpal_stan._data.series.check import checked_counts, refuse_impossible
from lawpal_stan._data.series.counts import Counts
from lawpal_stan._data.series.covariates import Covariates, covariates_from
from lawpal_stan._data.tables.objects import as_frame, has_row_numbers
from lawpal_stan._description.parts import Description, Stream
from lawpal_stan._problem.dating import has_left_over_index, indexed_by_time, tells_time, warn_of_week_ends
from lawpal_stan.errors import DataError


@dataclass
class Given:
    """The user's data. Each table keeps its own dates and spacing."""

    counts: list[Counts] = field(default_factory=list)
    covariates: list[Covariates] = field(default_factory=list)
    through_pandas: bool = True  # in which the windows of counts may have been lost


def stem(column: Any) -> str:
    """A column's name without its stratum."""
    return str(column).partition("[")[0]


def side_columns(model: Description) -> list[str]:
    """The columns that hold no observations: covariates, and the numbers tested."""
    covariates = [model.covariate_rules[name].column for name in model.covariates]
    return list(dict.fromkeys([*covariates, *(stream.tested for stream in model.streams if stream.tested)]))


def is_sampled(stream: Stream) -> bool:
    return stream.family.signal == "share"


def checked_tables(model: Description, data: Any, *, dated: bool = False) -> Given:
    """`dated` says that the counts have dates, if they are not among the data."""
    if isinstance(data, Given):
        return data
    if isinstance(data, Counts):
        refuse_impossible(data)
        return Given([data], [Covariates.beside(data)], through_pandas=False)
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise DataError(f"Expected counts, not the path {data!r}. Read the file first, with lp.read_counts.")
    given, side = Given(), side_columns(model)
    for name, table in sorted(_entries(model, data), key=lambda entry: entry[0] in side):
        table = _as_pandas(model, table, name in side)
        if name in side or _has_only(table, side):
            has_dates = dated or any(counts.dated for counts in given.counts)
            given.covariates.append(_covariates(table, name if name in side else None, side, has_dates))
        else:
            given.counts.append(_counts(model, table, name, side))
            given.covariates.append(Covariates.beside(given.counts[-1], through_pandas=True))
    return given


def _entries(model: Description, data: Any) -> list[tuple[str | None, Any]]:
    """Each table, with the column that it stands for if it came under a name."""
    if not isinstance(data, Mapping):
        return [(None, data)]
    if _is_one_table(model, data):
        return [(None, as_frame(data))]
    columns = {name: model.covariate_rules[name].column for name in model.covariates}
    columns |= {stream.name: stream.column for stream in model.streams}
    entries = [(columns.get(key, str(key)), value) for key, value in _numbered_alike(data).items()]
    if (wanted := {*columns.values(), *side_columns(model)}) <= dict(entries).keys():
        return [(name, value) for name, value in entries if name in wanted]
    return list(entries)


def _is_one_table(model: Description, data: Mapping[Any, Any]) -> bool:
    """Whether a dict has a column of times, or a column for each stratum, or goes from dates to counts."""
    streams = (name for stream in model.streams for name in (stream.name, stream.column))
    own = {*model.covariates, *side_columns(model), *streams}
    others = {str(key): value for key, value in data.items() if str(key) not in own and np.ndim(value) < 2}
    if any(tells_time(key, value) or "[" in key for key, value in others.items()):
        return True
    if model.strata and others.keys() & set(model.strata.names):
        return True
    return bool(data) and not own & data.keys() and not any(map(pd.api.types.is_list_like, data.values()))


def _numbered_alike(data: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """pandas numbers rows from 0, and we from 1. A slice of such rows must move with them, to stay in line."""
    tables = {key: value for key, value in data.items() if isinstance(value, pd.Series | pd.DataFrame)}
    numbered = {key: table for key, table in tables.items() if has_left_over_index(table) and len(table)}
    slices = {key: table for key, table in numbered.items() if not has_row_numbers(table)}
    if len(slices) < len(numbered):
        return {**data, **{key: table.set_axis(table.index + 1) for key, table in slices.items()}}
    if any(isinstance(value, list | tuple | np.ndarray) for value in data.values()):
        for key in (key for key, table in slices.items() if table.index[0] != 1):
            raise DataError(
                f'The rows of "{key}" are numbered from {slices[key].index[0]}, so it is not clear how a plain list '
                "lines up with them. Give all as lists, or all as Series."
            )
    return data


def _as_pandas(model: Description, data: Any, is_side: bool) -> Any:
    data = _from_xarray(data) if hasattr(data, "coords") else data.to_pandas() if hasattr(data, "to_pandas") else data
    data = _from_rows(model, data)
    if isinstance(data, pd.DataFrame) and not is_side:
        data = _without_bystanders(model, data)
    warn_of_week_ends(data)
    return data


def _has_only(table: Any, side: list[str]) -> bool:
    if not isinstance(table, pd.DataFrame):
        return False
    numbers = [name for name, dtype in table.dtypes.items() if dtype.kind in "iufb"]
    return bool(numbers) and all(stem(name) in side for name in numbers)


def _covariates(table: Any, name: str | None, side: list[str], dated: bool) -> Covariates:
    if np.isscalar(table):
        raise DataError(f'"{name}" needs a value for each day. Make a constant one a number in the model.')
    frame = as_frame(table)
    if name and frame.shape[1] == 1:
        frame = frame.set_axis([name], axis=1)
    named = [text(column) for column in frame if stem(column) in ([name] if name else side)]
    found = covariates_from(frame, Options(count=named), dated=dated)
    if name is None or named:
        return found
    return replace(
        found, columns=dict(zip(_renamed([*found.columns], name, True), found.columns.values(), strict=True))
    )


def _counts(model: Description, table: Any, name: str | None, side: list[str]) -> Counts:
    frame = as_frame(table)
    streams = [stream for stream in model.streams if stream.column == name] or list(model.streams)

    def columns_of(chosen: list[Stream]) -> list[str]:
        stems = {stream.column for stream in chosen}
        return [EVERY_COLUMN] if chosen == streams else [text(column) for column in frame if stem(column) in stems]

    options = Options(
        covariates=[text(column) for column in frame if stem(column) in side],
        real=columns_of([stream for stream in streams if stream.is_real]),
        sampled=columns_of([stream for stream in streams if is_sampled(stream)]),
    )
    counts = checked_counts(frame, options, allow_empty=True)
    may_be_alone = model.n_strata == 1 or all(stream.total for stream in streams)
    return counts if name is None else replace(counts, names=_renamed(counts.names, name, may_be_alone))


def _renamed(columns: list[str], name: str, may_be_alone: bool) -> list[str]:
    if len(columns) == 1 and may_be_alone:
        return [name]
    return [old if stem(old) == name != old else f"{name}[{old}]" for old in columns]


def _from_rows(model: Description, data: Any) -> Any:
    """A list or an array of rows, as a table. Rows of bare numbers have a count for each stratum."""
    if not isinstance(data, list | tuple | np.ndarray) or not getattr(data, "ndim", 1):
        return data
    bare = len(data) and all(isinstance(row, list | tuple | np.ndarray) and len(row) for row in data)
    if not (model.strata and bare) or is_date(data[0][0]):
        return as_frame(data) if len(data) and isinstance(data[0], Mapping) else data
    if (widths := {len(row) for row in data}) != {model.n_strata}:
        raise DataError(f"The counts have {max(widths):,} columns, but the model has {model.n_strata} strata.")
    return pd.DataFrame(data, columns=model.strata.names)


def _from_xarray(array: Any) -> Any:
    """A DataArray in pandas, which has no place for the windows of a simulated stream."""
    array = array.squeeze([dim for dim, size in array.sizes.items() if size == 1 and dim not in ("time", "stratum")])
    if not 1 <= len(array.sizes) <= 1 + ("stratum" in array.sizes):
        raise DataError(f"The counts have the dimensions {list(array.sizes)}. Select one series over time.")
    days = array.coords.get(f"{getattr(array, 'name', '')}_days")
    if days is not None and (days != 1).any():
        raise DataError(f'The counts of "{array.name}" cover several days. Pass the whole simulated replicate.')
    return array.reset_coords(drop=True).transpose(..., "stratum", missing_dims="ignore").to_pandas()


def _without_bystanders(model: Description, frame: pd.DataFrame) -> pd.DataFrame:
    """Where the streams are there by name, other columns of numbers need not be counts."""
    streams, side = {stream.column for stream in model.streams}, side_columns(model)
    names = {*streams, *side, *(model.strata.names if model.strata else ())}
    frame = indexed_by_time(frame, {column for column in frame if {column, stem(column)} & names})
    if not streams <= {*frame, *map(stem, frame)}:
        return frame
    wanted = {*streams, *side}
    numbers = [column for column, dtype in frame.dtypes.items() if dtype.kind in "iufb"]
    return frame.drop(columns=[column for column in numbers if not {column, stem(column)} & wanted])
