"""Times such as 1950.0192, in which pomp and tsiR keep weekly, biweekly and monthly series."""

from typing import Any

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.numerals import readings
from lawpal_stan._data.cells.text import text, time_words
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, quoted
from lawpal_stan._data.rows.times import Times, Unit
from lawpal_stan.errors import DataError

_YEAR_DAYS = 365.25
# The periods that a step may stand for, in days and in months.
_UNITS: dict[int, Unit] = {1: "day", 7: "week", 14: "fortnight"}
_MONTHS = (1, 3, 6)
# How far a step may be from its period, as a share of it. That allows for 52 weeks a year and for rounded times, and
# is far less than what separates any two of these periods.
_STEP_TOLERANCE = 0.03


def year_in(cell: Any) -> float:
    """Return the year in a cell, which may have a fraction, or NaN if it is no number from 1500 to 2200."""
    return next((value for value in readings(cell) if 1500 <= value < 2200), np.nan)


def holds_decimal_years(name: str, cells: np.ndarray) -> bool:
    """Whether distinct cells are mostly years with fractions. Under a name such as `week`, 2020.12 is not one."""
    years = np.array([year_in(cell) for cell in cells[:100] if text(cell)])
    found = years[~np.isnan(years)]
    if len(found) <= max(1, 0.7 * len(years)) or np.mean(found % 1 > 0) < 1 / 2:
        return False
    return _decimal_places(found) > 2 or not time_words(name) & {"week", "month"}


def _decimal_places(years: np.ndarray) -> int:
    """Return the number of decimals to which the years were rounded, up to eight."""
    return next((places for places in range(8) if np.allclose(years, years.round(places), rtol=0, atol=1e-10)), 8)


def read_decimal_years(name: str, cells: np.ndarray, options: Options, remarks: Remarks) -> Times:
    """Return the first day of each period. A time is the moment at which it starts, or with `dates_mark` ends."""
    years = np.array([year_in(cell) for cell in cells])
    known = ~np.isnan(years)
    moments, moment_of_cell = np.unique(years[known], return_inverse=True)
    numbers, step = _numbered(moments, 10.0 ** -_decimal_places(moments), name)
    marks_end = options.dates_mark == "last"
    steps_back = 1 if marks_end else 0  # from a row's time to the start of its period
    remarks.note(
        f"Times are decimal years, each the {'end' if marks_end else 'start'} of its period"
        + ("." if options.dates_mark else f"; if they are ends, as in pomp, use {option('dates_mark', 'last')}.")
    )

    def by_cell(days: np.ndarray) -> np.ndarray:
        spread = np.full(len(cells), np.nan)
        spread[known] = days[moment_of_cell]
        return spread

    if months := next((months for months in _MONTHS if abs(step * 12 / months - 1) < _STEP_TOLERANCE), 0):
        # A month may be given by its middle, which then is neither its start nor its end.
        position = (moments[0] - 1970) * 12
        on_edge = abs(position - round(position)) < 0.2
        first = round(position) - months * steps_back if on_edge else int(position // months) * months
        first_months = (first + months * numbers).astype("datetime64[M]")
        return Times(by_cell(first_months.astype("datetime64[D]").astype(int)), "month")
    days = next((days for days in _UNITS if abs(step * _YEAR_DAYS - days) <= _STEP_TOLERANCE * days), 0)
    if not days:
        raise _unclear(name, f"they are {step * _YEAR_DAYS:.3g} days apart")
    starts = moments[0] + step * (numbers - steps_back)
    if options.irregular:
        return Times(by_cell(_day_of(starts)), "day", lasts=by_cell(_day_of(starts + step) - 1))
    firsts = _day_of(moments[:1]) + days * (numbers - steps_back)
    if (drift := abs(firsts[-1] - _day_of(starts[-1:])[0])) > 3:
        remarks.warn(
            f"{quoted(name)} has {1 / step:.4g} rows a year. They are taken as periods of {days} day(s), so the last "
            f"is dated {drift} days from its time in the file. To keep the file's times, with periods of unequal "
            f"length, use {option('irregular', True)}."
        )
    return Times(by_cell(firsts), _UNITS[days])


def _numbered(moments: np.ndarray, rounding: float, name: str) -> tuple[np.ndarray, float]:
    """Each moment's number on an even grid, and the grid's step in years."""
    gaps = np.diff(moments)
    if not len(gaps):
        raise _unclear(name, "there is only one")
    # The shortest gaps are single steps, give or take rounding. Longer ones have rows missing.
    usual = gaps[gaps < max(1.5 * gaps.min(), gaps.min() + 1.5 * rounding)].mean()
    numbers = np.concatenate([[0], np.cumsum(np.maximum(np.rint(gaps / usual), 1))]).astype(int)
    step = float(moments[-1] - moments[0]) / numbers[-1]
    if np.abs(moments - moments[0] - step * numbers).max() > 0.45 * step + rounding:
        raise _unclear(name, "they are unevenly spaced")
    return numbers, step


def _day_of(years: np.ndarray) -> np.ndarray:
    """Return the day whose start is nearest to each decimal year."""
    whole = np.floor(years).astype(int) - 1970
    start, end = ((whole + later).astype("datetime64[Y]").astype("datetime64[D]").astype(int) for later in (0, 1))
    return start + np.rint(years % 1 * (end - start)).astype(int)


def _unclear(name: str, reason: str) -> DataError:
    return DataError(
        f"{quoted(name)} seems to hold decimal years, but {reason}, so they are not days, weeks, fortnights or months. "
        "Write them as dates, such as 2020-03-01, or as weeks, such as 2020-W12.",
        column=name,
    )
