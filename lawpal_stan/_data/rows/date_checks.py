"""Dates that can be read, but may not be the ones that were meant."""

import datetime
import re
from typing import Any

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.cells.text import text
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, quoted
from lawpal_stan.errors import DataError

_EARLIEST, _LATEST = np.array(["1500-01-01", "2200-01-01"], "datetime64[D]").astype(int)
# SAS and Stata count days from 1960, so their dates of today are Excel's of the 1960s.
_FIRST_USUAL_SERIAL = np.datetime64("1980-01-01").astype(int)
_TICKS_IN_A_SECOND = {"seconds": 1, "milliseconds": 1000}
_UTC_TIME = re.compile(r"[T ](\d\d):([03]0)(:00(\.0+)?)? ?(Z|UTC|GMT|\+00(:?00)?)$")


def check_dates(
    name: str, cells: np.ndarray, days: np.ndarray, meaning: str | None, options: Options, remarks: Remarks
) -> None:
    """Refuse years of another calendar, and warn of dates that may have been shifted on export.

    `days` is the reading of `cells`, and `meaning` is what bare numbers among them were taken for.
    """
    cells, days = cells[~np.isnan(days)], days[~np.isnan(days)].astype(int)
    if not len(days):
        return
    if not ((days >= _EARLIEST) & (days < _LATEST)).any() and None in (options.start, options.end):
        raise DataError(
            f"The year of {quoted(text(cells[0]))} in {quoted(name)} is mistyped, or belongs to another calendar. "
            f"Write Gregorian dates, or confirm these by giving both {option('start')} and {option('end')}."
        )
    if meaning == "serial" and days.max() < _FIRST_USUAL_SERIAL:
        remarks.warn(
            f"{quoted(text(cells[0]))} in {quoted(name)} is read as Excel counts days, which gives "
            f"{time_labels(days[0], dated=True)[0]}. If it comes from SAS, Stata or R, export it as a date."
        )
    if all(_may_be_local_midnight(cell, meaning) for cell in cells):
        remarks.warn(
            "The dates are taken as written, in UTC, where their times are late in the day. "
            "If they stand for local midnights, each is one day early."
        )


def _may_be_local_midnight(cell: Any, meaning: str | None) -> bool:
    """Whether a time in UTC is midnight in a zone east of Greenwich."""
    label = text(cell)
    if meaning in _TICKS_IN_A_SECOND and label.isdecimal():
        label = datetime.datetime.fromtimestamp(int(label) / _TICKS_IN_A_SECOND[meaning], datetime.UTC).isoformat()
    time = _UTC_TIME.search(label)
    return time is not None and int(time[1]) > 12
