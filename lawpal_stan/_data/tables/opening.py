"""The one way from a source to a table. Counts, covariates, tables of strata and matrices all come through here."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.text import text
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks
from lawpal_stan._data.tables import content, records
from lawpal_stan._data.tables.collecting import table_from_frame, table_from_rows
from lawpal_stan._data.tables.delimited import Delimited
from lawpal_stan._data.tables.encodings import as_utf8
from lawpal_stan._data.tables.layout import HEAD_ROWS, find_layout, layout_by_names
from lawpal_stan._data.tables.objects import as_frame, has_left_over_index, has_row_numbers, is_indexed_by_time
from lawpal_stan._data.tables.table import FRAME_INDEX, CellTable, FrameFacts
from lawpal_stan._data.tables.workbook import sheet_rows
from lawpal_stan.errors import DataError


def is_file(source: Any) -> bool:
    """Whether a source is a path or an open file, and not a Python object that holds the values."""
    is_stream = hasattr(source, "read") and not isinstance(source, pd.Series | pd.DataFrame)
    return isinstance(source, str | os.PathLike) or is_stream


@contextmanager
def naming_the_file(source: Any) -> Iterator[None]:
    """Within this block, a `DataError` opens with the path of the source, if it has one."""
    try:
        yield
    except DataError as error:
        if isinstance(source, str | os.PathLike) and not error.file:
            error.file = str(source)
            error.args = (f"{'Standard input' if source == '-' else source}: {error}",)
        raise


def open_table(
    source: Any, options: Options, remarks: Remarks, *, by_names: bool = False, row_numbers: bool = True
) -> CellTable:
    """The table in a file or a Python object.

    A file's header is usually found above its dates and numbers. A table of strata may have neither, so with `by_names`
    the header is the row that holds the names in `options.expected`. Without `row_numbers`, an index that merely
    numbers the rows of a DataFrame is dropped, and cannot be taken for their times.
    """
    if is_file(source):
        return _from_file(source, options, remarks, by_names)
    _refuse_unusable("table from Python", options, "sheet", "encoding")
    frame = as_frame(source)
    if not row_numbers and has_left_over_index(frame):
        return table_from_frame(frame, options)
    return _with_index(frame, options)


def _from_file(source: Any, options: Options, remarks: Remarks, by_names: bool) -> CellTable:
    """Read the table in a file, whose format is told from its content and not from its name."""
    data = content.load(source)
    wanted = [*options.columns, *options.expected]
    if content.is_workbook(data):
        _refuse_unusable("workbook", options, "encoding")
        sheet = sheet_rows(data, options.sheet, wanted, remarks)
        head = sheet[:HEAD_ROWS]
        layout = (layout_by_names(head, wanted) if by_names else None) or find_layout(head, wanted)
        return table_from_rows(lambda: iter(sheet), layout, ".", options, remarks)
    if records.is_parquet(data):
        _refuse_unusable("Parquet file", options, "sheet", "encoding")
        return table_from_frame(records.parquet_frame(data), options)
    data = as_utf8(data, options, remarks)
    _refuse_unusable("text file", options, "sheet")
    if records.is_json(data):
        return table_from_frame(records.json_frame(data, remarks), options)
    file = Delimited.detect(data, wanted if by_names else ())
    layout = file.layout(wanted, by_names=by_names)
    file.check_ending(layout, remarks)
    return table_from_rows(file.rows, layout, "," if file.delimiter == ";" else ".", options, remarks)


def _with_index(frame: pd.DataFrame, options: Options) -> CellTable:
    """A DataFrame as a table whose first columns are its index. Rows that pandas numbers from 0 start from 1."""
    levels = [text(name) or FRAME_INDEX for name in frame.index.names]
    flat = frame.copy()  # A copy joins the blocks of a wide frame, which pandas would otherwise warn of.
    if has_row_numbers(frame):
        flat.index = pd.RangeIndex(1, len(frame) + 1)
    flat.attrs = {}  # or pandas would copy them for each column
    table = table_from_frame(flat.rename_axis(levels).reset_index(allow_duplicates=True), options)
    # Neither numbered rows nor the dates that are left after dropna() show the period that spans were measured in.
    thinned = frame.attrs.get("spans") and getattr(frame.index, "freq", None) is None
    period_days = frame.attrs.get("period_days") if thinned or frame.index.dtype.kind in "iu" else None
    facts = FrameFacts(frame.attrs, is_indexed_by_time(frame), isinstance(frame.index, pd.PeriodIndex), period_days)
    return replace(table, frame=facts)


def _refuse_unusable(kind: str, options: Options, *names: str) -> None:
    """Refuse those of the named options that were given, since this `kind` of source has no use for them."""
    for name in names:
        if getattr(options, name) is not None:
            what = "sheets" if name == "sheet" else "encoding to choose"
            raise DataError(f"This is a {kind}, which has no {what}. Leave out {option(name)}.")
