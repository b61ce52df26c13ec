"""Reads [calendar]: named sets of days, such as school terms.

In an expression, such a name has the value 1 on those days and 0 on all others.
"""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lawpal_stan._base import arguments
from lawpal_stan.errors import ModelError

Unit = Literal["day_of_year", "month_day", "date"]

_EXAMPLE = 'such as [[7, 100], 251], [["09-01", "12-20"]] or [[2020-03-17, 2020-05-10]]'


@dataclass(frozen=True)
class Span:
    """The days from `first` to `last`, both included. A span that recurs each year may run over the New Year."""

    unit: Unit
    first: int  # a day of the year, or a date's digits, as in 1220 or 20201220
    last: int


def read_spans(value: Any, place: str) -> tuple[Span, ...]:
    """Read one entry of [calendar], which is a list of single days and of pairs of a first and a last day."""
    if not isinstance(value, list) or not value:
        raise ModelError(f"{place}: list single days, and pairs of a first and a last day, {_EXAMPLE}.")
    if len(value) == 2 and not any(isinstance(item, list) for item in value):  # It could mean a span, or two days.
        first, last = map(arguments.shown, value)
        raise ModelError(
            f"{place}: write [[{first}, {last}]] for all the days from one to the other, "
            f"or [[{first}], [{last}]] for these two alone."
        )
    return tuple(_read_span(item if isinstance(item, list) else [item], place) for item in value)


def _read_span(ends: list[Any], place: str) -> Span:
    days = [_read_day(end, place) for end in ends]
    if len(days) not in (1, 2) or len({unit for unit, _ in days}) > 1:
        raise ModelError(f"{place}: {arguments.shown(ends)} is not a first and a last day of one kind, {_EXAMPLE}.")
    (unit, first), (_, last) = days[0], days[-1]
    span = Span(unit, first, last)
    if span.unit == "date" and span.first > span.last:
        raise ModelError(f"{place}: {ends[0]} is after {ends[1]}. Put the first day first.")
    return span


def _read_day(value: Any, place: str) -> tuple[Unit, int]:
    """Return how a day is given, and the number that stands for it in a `Span`."""
    if isinstance(value, str) and re.fullmatch(r"\d\d-\d\d", value):
        try:
            day = datetime.date.fromisoformat(f"2000-{value}")  # A leap year, so that "02-29" is accepted.
            return "month_day", 100 * day.month + day.day
        except ValueError:
            raise ModelError(f'{place}: "{value}" is not a month and a day, such as "12-20".') from None
    if isinstance(value, str | datetime.date):
        return "date", int(f"{arguments.date(value, place):%Y%m%d}")
    return "day_of_year", arguments.whole(value, place, 1, 366)


def covered(spans: Iterable[Span], days: pd.DatetimeIndex) -> NDArray[np.bool_]:
    """Return, for each of the days, whether it lies in one of the spans."""
    month_day = np.asarray(100 * days.month + days.day)
    numbered = {
        "day_of_year": np.asarray(days.day_of_year),
        "month_day": month_day,
        "date": 10_000 * np.asarray(days.year) + month_day,
    }
    inside = np.zeros(len(days), dtype=bool)
    for span in spans:
        since, until = numbered[span.unit] >= span.first, numbered[span.unit] <= span.last
        runs_over_new_year = span.first > span.last
        inside |= (since | until) if runs_over_new_year else (since & until)
    return inside
