"""Wide tables, which have a column for each date."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from lawpal_stan._data.cells.text import is_number, text, time_words
from lawpal_stan._data.tables.layout import date_columns, year_columns
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError


def lengthened(table: CellTable, blank_is_zero: bool = False, *, may_be_yearly: bool = False) -> CellTable | None:
    """Turn a table with a column for each date into one with a row for each, or return None if it is not wide.

    With `may_be_yearly`, a column for each year will do too.
    """
    dates = date_columns(table.names)
    years = year_columns(table.names) if may_be_yearly and not dates else []
    if not (dates := dates or years):
        return None
    # A mistyped date among the others is refused later, by name.
    dates = sorted({*dates, *(at for at in range(dates[0], dates[-1]) if re.fullmatch(r"[\d\W]+", table.names[at]))})
    block = np.column_stack([table.columns[position] for position in dates])
    # A footnote has no numbers, and at most spills over a few of the dates.
    keep = np.array([any(map(is_number, row)) or sum(map(bool, map(text, row))) > len(row) / 2 for row in block])
    if blank_is_zero:  # A unit with no cases at all is a label and nothing more.
        labelled = [any(text(column[row]) for column in table.columns) for row in range(len(keep))]
        keep |= np.array(labelled) & np.array([not any(map(text, row)) for row in block])
    if not keep.any():
        raise DataError("There are no counts under the dates in the header.")
    labels = np.array([table.names[position] for position in dates], object)
    others = sorted(set(range(len(table.names))) - set(dates))
    columns = [np.tile(labels, keep.sum()), block[keep].ravel()]
    columns += [table.columns[position][keep].repeat(len(dates)) for position in others]

    def scan(positions: list[int]) -> Iterable[tuple[Any, ...]]:
        cells = labels if positions == [0] else {cell for row in table.scan(dates) for cell in row}
        return [(cell,) for cell in cells]

    # A corner such as "Week ending" describes the dates beside it.
    corner = f" beside {table.names[0]}" if "week" in time_words(table.names[0]) and 0 in others else ""
    heading = f"dates{corner}" if corner or table.has("date") else "date"
    names = ["year" if years else heading, "count", *(table.names[position] for position in others)]
    return CellTable(names, columns, table.row_numbers[keep].repeat(len(dates)), scan, table.usual_decimal, table.frame)
