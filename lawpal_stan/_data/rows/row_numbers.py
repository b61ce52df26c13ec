"""The last resort for times is the order of the rows. These checks keep it from hiding the real times."""

import re

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.coded_dates import number_meaning
from lawpal_stan._data.cells.text import folded, is_number, text, time_words
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, a_few, quoted
from lawpal_stan._data.rows.columns import SAMPLE_SIZE, free_columns, mostly, sample, whole_numbers
from lawpal_stan._data.rows.date_parts import repeats_years
from lawpal_stan._data.tables.layout import ROW_NAMES
from lawpal_stan._data.tables.table import FRAME_INDEX, CellTable
from lawpal_stan.errors import DataError, worded


def are_row_labels(table: CellTable, position: int) -> bool:
    """Whether a column is one that R or pandas adds to a table by itself."""
    under_blank_corner = position == 0 and table.is_unnamed(0) and len(table.names) > 1 and not table.is_unnamed(1)
    return under_blank_corner or folded(table.names[position]) in (FRAME_INDEX, ROW_NAMES, "unnamed: 0")


def check_row_numbers(
    table: CellTable, time_columns: list[int], count_columns: list[int], options: Options, remarks: Remarks
) -> None:
    """If the rows are about to be taken in order, or by their own numbers, look for times in the unused columns."""
    if options.date or options.first_date is not None or len(time_columns) > 1:
        return
    for at in time_columns:
        numbers = whole_numbers(table.columns[at])
        if not numbers or number_meaning(numbers):
            return
        if are_row_labels(table, at):
            _refuse_old_order(table, at, numbers)
        elif time_words(table.names[at]) or (np.diff(numbers) != 1).any():
            return
    for at in free_columns(table, options):
        if at not in time_columns + count_columns:
            _check_unused(table.names[at], table.columns[at], remarks)


def _refuse_old_order(table: CellTable, position: int, numbers: list[int]) -> None:
    """Refuse row numbers that are out of order. Sorted rows keep their old ones, which would undo the sorting."""
    if numbers != sorted(numbers):
        name = table.names[position]
        how = worded(python=", as .reset_index(drop=True) does in pandas", command_line="")
        raise DataError(
            f"{quoted(name)} seems to hold row numbers, which are out of order ({a_few(numbers[:5])}, …). If the rows "
            f"are in order of time, remove it{how}. If it numbers the days, "
            f'call it "day", or name it with {option("date")}.'
        )


def _check_unused(name: str, column: np.ndarray, remarks: Remarks) -> None:
    """Refuse an unused column that holds years, and warn of one that may hold other times."""
    if repeats_years(column):
        raise DataError(
            f"No column is named as dates, but {quoted(name)} seems to hold years. Name it together with the "
            f"column of weeks, or those of months and days: {option('date', ['YEAR', 'WEEK'])}."
        )
    if _may_hold_times(column):
        remarks.warn(
            f"The rows are taken in order, and {quoted(name)} is not used. "
            f"If it holds their times, name it with {option('date')}."
        )


def _may_hold_times(column: np.ndarray) -> bool:
    """Whether a column has numbers that only rise or only fall, or labels with digits that vary by row."""
    cells = sample(column)
    if len(cells) < max(3, min(len(column), SAMPLE_SIZE) / 2):
        return False
    if not mostly(is_number, column):
        return mostly(lambda cell: bool(re.search(r"\d", text(cell))), column)
    steps = np.diff([float(re.sub(r"\D", "", text(cell))) for cell in cells if is_number(cell)])
    return bool((steps > 0).all() or (steps < 0).all())
