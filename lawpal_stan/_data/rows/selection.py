"""Settling which columns of a table hold the times and which the counts. This is done once for each table."""

from collections import Counter
from dataclasses import dataclass, replace

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.text import text
from lawpal_stan._data.options import EVERY_COLUMN, Options
from lawpal_stan._data.remarks import Remarks, names, quoted
from lawpal_stan._data.request import Request
from lawpal_stan._data.rows import columns
from lawpal_stan._data.rows.delay_columns import lengthened_triangle
from lawpal_stan._data.rows.publications import with_as_of_column
from lawpal_stan._data.rows.row_numbers import are_row_labels, check_row_numbers
from lawpal_stan._data.rows.time_columns import find_time_columns, guess_time_column
from lawpal_stan._data.tables.layout import is_datum, year_columns
from lawpal_stan._data.tables.table import FRAME_INDEX, CellTable, FrameFacts
from lawpal_stan._data.tables.wide import lengthened
from lawpal_stan.errors import DataError


@dataclass(frozen=True)
class Selection:
    """A long table with the positions of its columns, and the options with all that the table has settled."""

    table: CellTable
    time_columns: list[int]  # empty if the rows are taken in order
    count_columns: dict[str, int]  # by the name of the series; empty for a line list
    options: Options


def select(table: CellTable, options: Options, remarks: Remarks, request: Request | None = None) -> Selection:
    """Choose the columns: those that the options name, or else those that a model asks for, or else the only ones."""
    options = options.with_rows_of_counts(table.has)
    if table.frame is None:
        _warn_of_merged_labels(table, options, remarks)
        table = _with_twins_numbered(table, options, remarks)
    table, options = lengthened_triangle(table, options, remarks)
    table, options = _as_long(table, options, remarks)
    if request:
        options = request.completed(options, table.has)
    for name in options.columns:
        table.position(name)  # It raises if there is no such column.
    options = with_as_of_column(table, options)
    if table.frame:
        return _select_in_frame(table, table.frame, options, remarks)

    time_columns = find_time_columns(table, options)
    if not time_columns and options.first_date is None:
        time_columns = guess_time_column(table, options)
    count_columns = _count_columns(table, time_columns, options)
    check_row_numbers(table, time_columns, list(count_columns.values()), options, remarks)
    return Selection(table, time_columns, count_columns, options)


def _select_in_frame(table: CellTable, frame: FrameFacts, options: Options, remarks: Remarks) -> Selection:
    """Choose the columns of a DataFrame. It always has times: if no column holds any, its index does."""
    by_index = frame.indexed_by_time and not options.date
    time_columns = [0] if by_index else find_time_columns(table, options) or [0]
    taken = [*time_columns, *(at for at, name in enumerate(table.names) if name == FRAME_INDEX)]
    count_columns = _count_columns(table, taken, options)
    if not by_index:
        check_row_numbers(table, time_columns, list(count_columns.values()), options, remarks)
    # `read_counts` labels each period by its first day too, whichever day its file gave.
    was_read = "period_days" in frame.attrs and not options.dates_mark
    if by_index and (frame.indexed_by_periods or was_read):
        options = replace(options, dates_mark="first")
    if not (options.period_days or options.irregular):
        options = replace(options, period_days=frame.period_days)
    return Selection(table, time_columns, count_columns, options)


def _with_twins_numbered(table: CellTable, options: Options, remarks: Remarks) -> CellTable:
    """Rename columns that repeat a name to `Newport.1` and so on, as pandas does, if they are wanted.

    Two towns may share a name.
    """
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
    """Turn a table with a column for each date into one with a row for each, and adjust the options to match."""
    if options.date or options.line_list:
        return table, options
    long = lengthened(table, options.blank == "zero", may_be_yearly=_may_be_yearly(table, options))
    if long is None:
        return table, options
    if options.count not in ([], ["count"]) and not (options.only_covariates and options.count == [EVERY_COLUMN]):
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


def _may_be_yearly(table: CellTable, options: Options) -> bool:
    """Whether years in the header are the times of covariates: the rows have labels, and no times of their own."""
    if not options.only_covariates or options.first_date is not None or not year_columns(table.names):
        return False
    if (table.frame and table.frame.indexed_by_time) or find_time_columns(table, options):
        return False
    return any(columns.mostly(lambda cell: not is_datum(cell), column) for column in table.columns)


def _warn_of_merged_labels(table: CellTable, options: Options, remarks: Remarks) -> None:
    """Warn if `where` matches just one row, since a spreadsheet may name a region only in the first of its rows."""
    if len(table.row_numbers) != 1:
        return
    for name in options.where:
        if not all(map(text, table.whole_column(table.position(name)))):
            remarks.warn(f"Only one row matches. If blank cells in {quoted(name)} repeat the one above, fill them in.")


def _count_columns(table: CellTable, taken: list[int], options: Options) -> dict[str, int]:
    """Return the position of each series' column, by name. The columns in `taken` hold the times."""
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
    """For `count="*"`: return every column of numbers, and every named one that is empty."""
    named = {*taken, *map(table.position, options.columns)}
    others = [at for at in range(len(table.names)) if at not in named and not are_row_labels(table, at)]
    if not others:
        raise DataError("There are no counts: the table has no column left for them.")
    blank = [at for at in others if not table.is_unnamed(at) and not any(map(text, table.columns[at]))]
    series = set(others) & {*columns.numeric_columns(table, taken, options), *blank}
    return {table.names[at]: table.position(table.names[at]) for at in sorted(series) or others}
