"""Opening a source, and settling which of its columns hold the times and the counts. This is done once for a table."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.text import text
from lawpal_stan._data.options import EVERY_COLUMN, Options
from lawpal_stan._data.remarks import Remarks, names, quoted
from lawpal_stan._data.rows import columns
from lawpal_stan._data.rows.as_of import with_as_of_column
from lawpal_stan._data.rows.row_numbers import FRAME_INDEX, are_row_labels, check_row_numbers
from lawpal_stan._data.rows.time_columns import find_time_columns, guess_time_column
from lawpal_stan._data.tables.layout import is_datum
from lawpal_stan._data.tables.objects import as_frame, has_row_numbers, is_indexed_by_time
from lawpal_stan._data.tables.table import CellTable, lengthened, table_from_file, table_from_frame
from lawpal_stan.errors import DataError

#: Fills in the options that depend on which columns there are. Its first argument says if there is one of a name.
Choose = Callable[[Callable[[str], bool], Options], Options]


@dataclass(frozen=True)
class Selection:
    table: CellTable
    time_columns: list[int]
    count_columns: dict[str, int]  # empty for a line list
    options: Options
    attrs: Mapping[Any, Any] | None = None  # those of a DataFrame, and None for a file


def is_file(source: Any) -> bool:
    is_stream = hasattr(source, "read") and not isinstance(source, pd.Series | pd.DataFrame)
    return isinstance(source, str | os.PathLike) or is_stream


@contextmanager
def naming_the_file(source: Any) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        if isinstance(source, str | os.PathLike) and not error.file:
            error.file = str(source)
            error.args = (f"{'Standard input' if source == '-' else source}: {error}",)
        raise


def select(source: Any, options: Options, remarks: Remarks, choose: Choose | None = None) -> Selection:
    """From a file, or from anything that can be made a DataFrame."""
    if not is_file(source):
        return _select_in_frame(as_frame(source), options, remarks, choose)
    table = table_from_file(source, options, remarks)
    _warn_of_merged_labels(table, options, remarks)
    return select_in_table(table, options, remarks, choose)


def select_in_table(table: CellTable, options: Options, remarks: Remarks, choose: Choose | None) -> Selection:
    table, options = _prepared(_with_twins_numbered(table, options, remarks), options, remarks, choose)
    time_columns = find_time_columns(table, options)
    if not time_columns and options.first_date is None:
        time_columns = guess_time_column(table, options)
    count_columns = _count_columns(table, time_columns, options)
    check_row_numbers(table, time_columns, list(count_columns.values()), options, remarks)
    return Selection(table, time_columns, count_columns, options)


def _select_in_frame(frame: pd.DataFrame, options: Options, remarks: Remarks, choose: Choose | None) -> Selection:
    attrs = frame.attrs
    levels = [text(name) or FRAME_INDEX for name in frame.index.names]
    flat = frame.set_axis(pd.RangeIndex(1, len(frame) + 1)) if has_row_numbers(frame) else frame.copy(deep=False)
    flat.attrs = {}  # or pandas would copy them for each column
    flat = flat.rename_axis(levels).reset_index(allow_duplicates=True)
    table, options = _prepared(table_from_frame(flat, options), options, remarks, choose)
    by_index = is_indexed_by_time(frame) and not options.date
    time_columns = [0] if by_index else find_time_columns(table, options) or [0]
    taken = [*time_columns, *(at for at, name in enumerate(table.names) if name == FRAME_INDEX)]
    count_columns = _count_columns(table, taken, options)
    if not by_index:
        check_row_numbers(table, time_columns, list(count_columns.values()), options, remarks)
    if by_index and isinstance(frame.index, pd.PeriodIndex):  # a period has both its ends, and is read by its first
        options = replace(options, dates_mark="first")
    # The dates that are left after dropna() no longer show the period that spans were measured in.
    thinned = attrs.get("spans") and getattr(frame.index, "freq", None) is None
    if (thinned or frame.index.dtype.kind in "iu") and not (options.period_days or options.irregular):
        options = replace(options, period_days=attrs.get("period_days"))
    return Selection(table, time_columns, count_columns, options, attrs)


def _prepared(table: CellTable, options: Options, remarks: Remarks, choose: Choose | None) -> tuple[CellTable, Options]:
    table, options = _as_long(table, options, remarks)
    options = choose(table.has, options) if choose else options
    for name in options.columns:
        table.position(name)
    return table, with_as_of_column(table, options)


def _with_twins_numbered(table: CellTable, options: Options, remarks: Remarks) -> CellTable:
    """Towns may share a name. If all columns are wanted, the later ones become `Newport.1` and so on, as in pandas."""
    met: Counter[str] = Counter()
    numbered = []
    for name in table.names:
        numbered.append(f"{name}.{met[name]}" if met[name] and not is_datum(name) else name)
        met[name] += 1
    new = [name for name in numbered if name not in met]
    if not new or not (options.count == [EVERY_COLUMN] or set(new) & {*options.columns, *options.expected}):
        return table
    remarks.note(f"Columns that repeat a name are numbered: {names(new, 3)}.")
    return replace(table, names=numbered)


def _as_long(table: CellTable, options: Options, remarks: Remarks) -> tuple[CellTable, Options]:
    long = None if options.date or options.line_list else lengthened(table, options.blank == "zero")
    if long is None:
        return table, options
    if options.count not in ([], ["count"]):
        raise DataError(
            f"The table has a column for each date, so leave out {option('count')}, "
            f"and choose its rows with {option('where')}."
        )
    remarks.note("A column for each date.")

    def own_name(name: str) -> str:
        """The columns have moved, so a name such as "column 1" would now find another."""
        return table.names[table.position(name)]

    return long, replace(
        options,
        date=long.names[:1],
        count=["count"],
        where={own_name(name): values for name, values in options.where.items()},
        by=options.by and own_name(options.by),
        labels=[own_name(name) for name in options.labels],
    )


def _warn_of_merged_labels(table: CellTable, options: Options, remarks: Remarks) -> None:
    """A spreadsheet may name a region only in the first of its rows."""
    for name in options.where if len(table.row_numbers) == 1 else ():
        if not all(map(text, table.whole_column(table.position(name)))):
            remarks.warn(f"Only one row matches. If blank cells in {quoted(name)} repeat the one above, fill them in.")


def _count_columns(table: CellTable, taken: list[int], options: Options) -> dict[str, int]:
    if options.count == [EVERY_COLUMN]:
        return _every_series(table, taken, options)
    if options.count:
        found = {name: table.position(name) for name in options.count}
        if both := [name for name, at in found.items() if at in taken]:
            raise DataError(f"{quoted(both[0])} cannot hold both the dates and the counts.")
        return found
    at = None if options.line_list else columns.find_count_column(table, taken, options)
    if at is None:
        return {}
    return {"count" if table.is_unnamed(at) else table.names[at]: at}


def _every_series(table: CellTable, taken: list[int], options: Options) -> dict[str, int]:
    named = {*taken, *map(table.position, options.columns)}
    others = [at for at in range(len(table.names)) if at not in named and not are_row_labels(table, at)]
    if not others:
        raise DataError("There are no counts: the table has no column left for them.")
    blank = [at for at in others if not table.is_unnamed(at) and not any(map(text, table.columns[at]))]
    series = set(others) & {*columns.numeric_columns(table, taken, options), *blank}
    return {table.names[at]: table.position(table.names[at]) for at in sorted(series) or others}
