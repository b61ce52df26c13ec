"""Rows may come in any order, but some orders show that sorting them by their times would scramble a series."""

import numpy as np
import pandas as pd

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.remarks import quoted
from lawpal_stan._data.rows.times import Times
from lawpal_stan.errors import DataError

_WEEKS_OF_A_YEAR = (52, 53)
_DAYS_OF_A_MONTH_OR_YEAR = (28, 29, 30, 31, 365, 366)


def check_row_order(times: Times, name: str, row_numbers: np.ndarray) -> None:
    """Refuse times whose order in the file shows that they lack their year, have a wrong one, or were garbled."""
    if times.unit == "week":
        _refuse_wrong_year(times.values, name, row_numbers)
    if times.unit == "day":
        _refuse_swapped_days(times.values, name, row_numbers)
    elif times.unit == "week" and _cycle(times.values // 7) in _WEEKS_OF_A_YEAR:
        raise DataError(
            f"The weeks in {quoted(name)} start again at 1 while the year stays the same, as in a season. "
            "Give each week its own year."
        )
    elif not times.dated:
        cycle = _cycle(times.values) if times.values.min() in (0, 1) else None
        if cycle in _WEEKS_OF_A_YEAR:
            raise DataError(
                f"The weeks in {quoted(name)} start again at 1, so they need their years. "
                f"Add a column of years, and name both: {option('date', ['YEAR', 'WEEK'])}."
            )
        if cycle in _DAYS_OF_A_MONTH_OR_YEAR and times.unit == "index":
            raise DataError(
                f"The days in {quoted(name)} start again at 1 after {cycle}, so they need their months and years. "
                f"Write full dates, or name three columns: {option('date', ['YEAR', 'MONTH', 'DAY'])}."
            )


def _refuse_wrong_year(days: np.ndarray, name: str, row_numbers: np.ndarray) -> None:
    """Refuse a week that lies a year from both its neighbours.

    A week that spans the New Year may be given the year of its other end.
    """
    before, own, after = days[:-2], days[1:-1], days[2:]
    strays = (np.abs(after - before) == 14) & np.isin(np.abs(own - (before + after) // 2), (364, 371))
    if strays.any():
        at = int(strays.argmax())
        found, meant = time_labels([own[at], (before[at] + after[at]) // 2], dated=True)
        raise DataError(
            f"Row {row_numbers[at + 1]}: the week in {quoted(name)} starts on {found}, but the rows on each side show "
            f"that it is probably that of {meant}. Correct its year.",
            code="bad_date",
            row=int(row_numbers[at + 1]),
            column=name,
        )


def _cycle(numbers: np.ndarray) -> int | None:
    """The length of the cycle if the rows count steadily and then wrap round: 52 for 50, 51, 52, 1, 2."""
    for rows in (numbers, numbers[::-1]):
        order = pd.unique(rows)
        steps = np.diff(order)
        falls = np.flatnonzero(steps < 0)
        n_rises, n_rises_by_one = len(steps) - len(falls), np.count_nonzero(steps == 1)
        counts_steadily = n_rises_by_one >= max(1, 0.6 * n_rises, len(falls))
        if not len(falls) or not counts_steadily:
            continue
        top, bottom = order[falls[0]], order[falls[0] + 1]
        # A region that starts earlier than the one above it wraps too, but then runs on into that one's first time.
        wraps = np.count_nonzero((rows[:-1] == top) & (rows[1:] == bottom))
        joins = np.count_nonzero((rows[:-1] == order[0] - 1) & (rows[1:] == order[0]))
        if wraps > joins:
            return int(top - bottom + 1)
    return None


def _refuse_swapped_days(days: np.ndarray, name: str, row_numbers: np.ndarray) -> None:
    """Refuse dates that are in order only with day and month exchanged.

    A spreadsheet set to another country exchanges them wherever it can, and leaves the other dates as they were.
    """
    written = pd.unique(days)
    swapped = _with_day_and_month_exchanged(written)
    if len(written) < 5 or _is_sorted(written) or not _is_sorted(swapped):
        return
    if np.ptp(swapped) <= np.ptp(written) and np.median(np.abs(np.diff(swapped))) <= 7:
        first = int(np.argmax(written != swapped))
        found, meant = time_labels([written[first], swapped[first]], dated=True)
        raise DataError(
            f"Row {row_numbers[np.argmax(days == written[first])]}: {found} in {quoted(name)} seems to stand for "
            f"{meant}. The rows are in order only if day and month are exchanged wherever both are 12 or less, as "
            "happens in a spreadsheet set to another country. Correct the dates, or sort the rows if they are right."
        )


def _with_day_and_month_exchanged(days: np.ndarray) -> np.ndarray:
    """Return the dates with day and month exchanged, wherever the day is 12 or less."""
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    month, day = months.astype(int) % 12, days - months.astype("datetime64[D]").astype(int)  # both from 0
    januaries = months.astype(int) - month
    exchanged = (januaries + day).astype("datetime64[M]").astype("datetime64[D]").astype(int) + month
    return np.where(day < 12, exchanged, days)


def _is_sorted(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    return bool((steps > 0).all() or (steps < 0).all())
