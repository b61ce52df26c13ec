"""From the parts of a date to a day, counted from 1970. A date that does not exist gives None."""

import datetime
import functools
from typing import Any

import numpy as np

from lawpal_stan._data.cells import weeks
from lawpal_stan._data.cells.date_forms import Form

EPOCH = datetime.date(1970, 1, 1)
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MOST_YEARS_AHEAD = 10  # A two-digit year that would be further in the future is one of the last century.


@functools.lru_cache(maxsize=4096)
def calendar_day(year: int, month: int, day: int) -> int | None:
    """Return the day of a date, whose year may have two digits."""
    if year < 100:
        year += 2000 if 2000 + year <= datetime.date.today().year + _MOST_YEARS_AHEAD else 1900
    try:
        return (datetime.date(year, month, day) - EPOCH).days
    except ValueError:
        return None


def week_day(form: Form, system: str) -> int | None:
    """Return the day that a numbered week starts on, or the day within it if the cell gives one."""
    year, week = form.parts[:2]
    weekday = form.parts[2] if form.kind == "week" else 1
    start = weeks.first_day(year, week, system)
    return (start - EPOCH).days + weekday - 1 if start else None


def ordered_day(parts: tuple[int, ...], order: str) -> int | None:
    """Return the day of three numbers that were written in an order such as "dmy"."""
    return calendar_day(*(parts[order.index(letter)] for letter in "ymd"))


def likely_orders(triples: list[tuple[int, ...]]) -> list[str]:
    """Return the orders of day, month and year that make the most cells into real dates."""
    days = {order: [day for parts in triples if (day := ordered_day(parts, order)) is not None] for order in ORDERS}
    extent = {order: max(found) - min(found) if found else np.inf for order, found in days.items()}
    # Nearly any date with a two-digit year can be read year first. But the wrong order turns days into years, and so
    # spreads the dates over a far longer time than the right one does.
    extent_year_first, extent_year_last = extent["ymd"], min(extent["dmy"], extent["mdy"])
    reads_as_many = len(days["ymd"]) >= max(len(days["dmy"]), len(days["mdy"]))
    if reads_as_many and 4 * extent_year_first < extent_year_last:
        return ["ymd"]
    candidates = ["dmy", "mdy"] if extent_year_first >= extent_year_last else list(ORDERS)
    most = max(len(days[order]) for order in candidates)
    return [order for order in candidates if len(days[order]) == most]


def time_labels(times: Any, dated: bool) -> list[str]:
    """Write times as ISO dates, or as the numbers of a plain index if they are not `dated`."""
    return np.atleast_1d(times).astype("datetime64[D]" if dated else np.int64).astype(str).tolist()


def weekdays_of(days: np.ndarray) -> np.ndarray:
    """Return the day of the week of each, from 0 for Monday. Day 0, 1 January 1970, was a Thursday."""
    return (days + 3) % 7
