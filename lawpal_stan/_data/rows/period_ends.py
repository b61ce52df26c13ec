"""Tables that give both the first and the last day of each period, which leaves nothing to guess."""

from dataclasses import replace
from typing import Any

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.date_forms import is_date
from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.cells.text import text, words
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, quoted
from lawpal_stan._data.rows.dates import DateReader
from lawpal_stan._data.rows.times import Times
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError

_ENDING_WORDS = {"end", "ending", "ended", "ende", "fin", "fine", "until", "bis", "edate", "enddate", "dateend"}
_ENDING_WORDS |= {"weekend", "weekending", "weekendingdate", "weekenddate", "wkend", "endweek"}
_STARTING_WORDS = {"start", "starting", "begin", "beginning", "commencing", "from", "von", "beginn", "debut", "inicio"}
_STARTING_WORDS |= {"inizio", "sdate", "startdate", "datestart", "weekstart", "startweek"}


def sounds_like_an_end(name: str, cell: Any = "") -> bool:
    """Whether a column's name, or one of its cells, says that its dates are the last days of periods."""
    label = f"{name} {text(cell)}"
    return bool(_ENDING_WORDS & set(words(label))) or "w/e" in label.lower() or words(name) in (["to"], ["date", "to"])


def sounds_like_a_start(name: str) -> bool:
    """Whether a column's name says that its dates are the first days of periods."""
    return bool(_STARTING_WORDS & set(words(name)))


def do_not_overlap(firsts: np.ndarray, lasts: np.ndarray) -> bool:
    """Whether each distinct period starts no earlier than the one before it ends."""
    pairs = np.column_stack([firsts, lasts])
    periods = np.unique(pairs[~np.isnan(pairs).any(axis=1)], axis=0)
    return bool((periods[1:, 0] >= periods[:-1, 1]).all())


def with_both_ends(table: CellTable, position: int, times: Times, options: Options, remarks: Remarks) -> Times:
    """Return the `times` of the column at `position`, with both ends of each period if another column has one."""
    if times.unit != "day" or times.lasts is not None:
        return times
    named = {table.position(name) for name in options.columns}
    for other, name in enumerate(table.names):
        if other == position or other in named or (days := _days_in(table, other, options)) is None:
            continue
        own_is_first = bool((days >= times.values).all())
        if (days == times.values).all() or not (own_is_first or (days <= times.values).all()):
            continue
        start, end = (table.names[position], name) if own_is_first else (name, table.names[position])
        firsts, lasts = np.minimum(days, times.values), np.maximum(days, times.values)
        if _are_totals_to_date(firsts, lasts, start, end):
            return _to_date(times, firsts, lasts, start, end, options, remarks)
        lasts = _as_periods(firsts, lasts, start, end, remarks)
        if lasts is None or (options.period_days and (lasts - firsts + 1 != options.period_days).any()):
            continue
        remarks.note(f"Each count covers the days from {quoted(start)} to {quoted(end)}.")
        if options.dates_mark == ("last" if own_is_first else "first") and options.date:
            raise DataError(
                f"{quoted(start)} and {quoted(end)} give both ends of each period, and contradict "
                f"{option('dates_mark', options.dates_mark)}. Leave that out."
            )
        if not own_is_first and not options.dates_mark:
            remarks.warn(
                f"{quoted(end)} is the last day of each period, so it is read as with {option('dates_mark', 'last')}, "
                f"and each period is labelled by its {quoted(start)}."
            )
        return replace(times, values=firsts, lasts=lasts, by_lasts=not own_is_first)
    return times


def _are_totals_to_date(firsts: np.ndarray, lasts: np.ndarray, start: str, end: str) -> bool:
    """Whether many periods start on one day and end on successive ones, as in counts for the year to date."""
    periods = np.unique(np.column_stack([firsts, lasts]), axis=0)
    same_start = np.diff(periods[:, 0]) == 0
    follows = periods[1:, 0] > periods[:-1, 1]
    named_so = sounds_like_a_start(start) and sounds_like_an_end(end)
    return named_so and same_start.sum() > follows.sum() and bool((same_start | follows).all())


def _to_date(
    times: Times, firsts: np.ndarray, lasts: np.ndarray, start: str, end: str, options: Options, remarks: Remarks
) -> Times:
    """Return the times of totals to date, which are dated by their last days and start again on their first."""
    if not options.cumulative:
        raise DataError(
            f"Several rows share their {quoted(start)} and differ in {quoted(end)}, so each is a total up to that "
            f"date. Read them with {option('cumulative', True)}.",
            code="running_totals",
        )
    remarks.note(f"Each total covers the days from {quoted(start)} to {quoted(end)}.")
    return replace(times, values=lasts, restarts=np.unique(firsts))


def _days_in(table: CellTable, position: int, options: Options) -> np.ndarray | None:
    """Return the days in a column, or None unless every row has one."""
    name, cells = table.names[position], table.columns[position]
    if not (sounds_like_an_end(name) or sounds_like_a_start(name) or (cells.dtype == object and is_date(cells[0]))):
        return None
    try:
        times = DateReader(name, lambda: table.whole_column(position), options, Remarks()).read(cells)
    except DataError:
        return None
    return times.values.astype(np.int64) if times.unit == "day" and not np.isnan(times.values).any() else None


def _as_periods(firsts: np.ndarray, lasts: np.ndarray, start: str, end: str, remarks: Remarks) -> np.ndarray | None:
    """Return the last day of each period, or None if the pairs of dates are not periods.

    Dates of onset and of report also come in pairs, but they overlap.
    """
    periods = np.unique(np.column_stack([firsts, lasts]), axis=0)
    between = periods[1:, 0] - periods[:-1, 1]  # 1 where a period starts on the day after the last one ends
    named_so = sounds_like_an_end(end) and (sounds_like_a_start(start) or (between <= 1).any())
    if (between >= 1).all() and (named_so or (len(between) > 1 and (between == 1).all())):
        return lasts
    if not named_so:
        return None
    if (between >= 0).all() and (firsts < lasts).all() and np.mean(between == 0) > 1 / 2:
        return lasts - 1  # Each ends at the midnight at which the next one starts.
    first = time_labels(periods[np.argmax(between < 1), 0], dated=True)[0]
    remarks.warn(
        f"The periods from {quoted(start)} to {quoted(end)} overlap, beginning with that of {first}, so only one of "
        "the two columns is used. Rolling sums count each case several times, and cannot be fitted."
    )
    return None
