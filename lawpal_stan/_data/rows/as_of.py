"""Tables that say when each value was published, as full snapshots or as changes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.date_forms import is_date
from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.cells.text import distinct, folded, text
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, listed, names, quoted
from lawpal_stan._data.rows.columns import mostly
from lawpal_stan._data.rows.dates import DateReader, day_of
from lawpal_stan._data.rows.time_columns import find_time_columns
from lawpal_stan._data.rows.times import Times
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError

_USUAL_NAMES = ("as_of", "asof")


def with_as_of_column(table: CellTable, options: Options) -> Options:
    """Name the column of publication dates, if there is one. A table's only dates are those of its counts."""
    name = next(filter(table.has, _USUAL_NAMES), None)
    if not options.as_of_column and name and table.position(name) not in map(table.position, options.columns):
        named = replace(options, as_of_column=table.names[table.position(name)])
        others = find_time_columns(table, named)
        dated = len(others) > 1 or any(mostly(is_date, table.columns[at]) for at in others)
        if options.as_of is not None or (dated and not options.line_list):
            options = named
    if options.as_of is not None and not options.as_of_column:
        raise DataError(
            f'There is no column "as_of" that says when each value was published. Name one of {names(table.names)} '
            f"with {option('as_of_column')}, or leave out {option('as_of')}.",
            code="no_as_of",
        )
    if options.as_of_column and options.line_list:
        raise DataError(f"The rows of a line list do not revise one another. Choose them with {option('where')}.")
    return options


def publication_days(table: CellTable, options: Options, remarks: Remarks) -> np.ndarray:
    at = table.position(str(options.as_of_column))
    name = table.names[at]
    times = DateReader(name, lambda: table.whole_column(at), options, remarks).read(table.columns[at])
    if (unread := np.isnan(times.values) | (not times.dated)).any():
        row = int(unread.argmax())
        raise DataError(
            f"Row {table.row_numbers[row]}: {quoted(text(table.columns[at][row]))} in {quoted(name)} is not a date. "
            "Give the day on which the value was published.",
            row=int(table.row_numbers[row]),
            column=name,
        )
    return times.values.astype(np.int64)


def known_rows(
    table: CellTable, times: Times, published: np.ndarray, used: list[int], options: Options, remarks: Remarks
) -> np.ndarray:
    """A mask of the latest row for each time and unit, among those published by `options.as_of`."""
    rows = np.flatnonzero(published <= last_day(published, options))
    keys = _codes(times.values[rows])
    if options.by is not None:
        codes, unique = distinct(table.columns[table.position(options.by)][rows])
        keys = _joined(keys, _codes(np.array([folded(cell) for cell in unique], object))[codes])
    taken = {*used, *map(table.position, [*options.covariates, str(options.as_of_column)])}
    labels = [_codes(column[rows]) for at, column in enumerate(table.columns) if at not in taken]
    days = _codes(published[rows])
    keys = _with_units(keys, days, labels)
    slots = _joined(keys, days)
    if (sizes := np.bincount(slots)).max() > 1:
        twins = rows[slots == sizes.argmax()]
        raise _two_values(table, times, published, twins, options)
    order = np.lexsort((published[rows], keys))
    keep = np.zeros(len(published), bool)
    keep[rows[order[np.append(np.diff(keys[order]) > 0, True)]]] = True
    remarks.note(f"As published up to {time_labels(published[rows].max(), dated=True)[0]}.")
    return keep


def last_day(published: np.ndarray, options: Options) -> int:
    if options.as_of is None:
        return int(published.max())
    if (day := day_of(options.as_of, options.weeks, last=True)) is None:
        raise DataError(f"{option('as_of')} must be a date such as 2020-03-01, not {quoted(options.as_of)}.")
    if day < published.min():
        asked, first = time_labels([day, published.min()], dated=True)
        raise DataError(
            f"Nothing had been published by {asked}: the first date in {quoted(options.as_of_column)} is {first}. "
            "Choose that date or a later one.",
            code="before_first_vintage",
            date=asked,
        )
    return day


def _with_units(keys: np.ndarray, days: np.ndarray, labels: list[np.ndarray]) -> np.ndarray:
    """Split the keys by columns that name units. A column of rates tells rows apart too, but has far more values."""
    while (most := np.bincount(slots := _joined(keys, days)).max()) > 1:
        recurring = [codes for codes in labels if codes.max() < 2 * most]
        best = max(recurring, key=lambda codes: (_joined(slots, codes).max(), -codes.max()), default=None)
        if best is None or _joined(slots, best).max() == slots.max():
            break
        keys = _joined(keys, best)
    return keys


def _codes(cells: np.ndarray) -> np.ndarray:
    return distinct(cells)[0].astype(np.int64)


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return pd.factorize(first * (second.max() + 1) + second)[0].astype(np.int64)


def _two_values(table: CellTable, times: Times, published: np.ndarray, rows: np.ndarray, options: Options) -> DataError:
    date = time_labels(times.values[rows[0]], times.dated)[0]
    unit = f" in {quoted(text(table.columns[table.position(options.by)][rows[0]]))}" if options.by else ""
    return DataError(
        f"Rows {listed(table.row_numbers[rows].tolist())} each give a value for {date}{unit} as of "
        f"{time_labels(published[rows[0]], dated=True)[0]}. Keep the one that is right.",
        code="repeated_vintage",
        row=int(table.row_numbers[rows[1]]),
        date=date,
    )
