"""From the parts of a date to a day, counted from 1970. A date that does not exist gives None."""

import datetime
import functools
from typing import Any

import numpy as np

from lawpal_stan._data.cells import weeks
from lawpal_stan._data.cells.date_forms import Form

EPOCH = datetime.date(1970, 1, 1)
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@functools.lru_cache(maxsize=4096)
def calendar_day(year: int, month: int, day: int) -> int | None:
    if year < 100:
        # A two-digit year is in the past or the near future.
        year += 2000 if 2000 + year <= datetime.date.today().year + 10 else 1900
    try:
        return (datetime.date(year, month, day) - EPOCH).days
    except ValueError:
        return None


def week_day(form: Form, system: str) -> int | None:
    year, week, weekday = (*form.parts, 1)[:3]
    start = weeks.first_day(year, week, system)
    return (start - EPOCH).days + weekday - 1 if start else None


def ordered_day(parts: tuple[int, ...], order: str) -> int | None:
    return calendar_day(*(parts[order.index(letter)] for letter in "ymd"))


def likely_orders(triples: list[tuple[int, ...]]) -> list[str]:
    """The orders that make the most cells real dates."""
    days = {order: [day for parts in triples if (day := ordered_day(parts, order)) is not None] for order in ORDERS}
    extent = {order: max(found) - min(found) if found else np.inf for order, found in days.items()}
    # Nearly any date with a two-digit year can be read year first, but the wrong way turns days into years.
    year_first, year_last = extent["ymd"], min(extent["dmy"], extent["mdy"])
    if len(days["ymd"]) >= max(len(days["dmy"]), len(days["mdy"])) and 4 * year_first < year_last:
        return ["ymd"]
    candidates = ["dmy", "mdy"] if year_first >= year_last else list(ORDERS)
    most = max(len(days[order]) for order in candidates)
    return [order for order in candidates if len(days[order]) == most]


def time_labels(times: Any, dated: bool) -> list[str]:
    """ISO dates, or the numbers of a plain index."""
    return np.atleast_1d(times).astype("datetime64[D]" if dated else np.int64).astype(str).tolist()


def weekdays_of(days: np.ndarray) -> np.ndarray:
    """From 0 for Monday. 1 January 1970 was a Thursday."""
    return (days + 3) % 7
