"""Dates written as bare numbers: 20200301, 202012, Excel serials and Unix times."""

import datetime

from lawpal_stan._data.cells.date_forms import Form
from lawpal_stan._data.cells.days import EPOCH

_EXCEL_EPOCH = 25_569  # the serial number of 1970-01-01
# What a column of bare numbers means, by the size of its middle value. The ranges cover the years in which case counts
# are plausible, and do not overlap.
_NUMBER_RANGES = {
    "serial": (20_000, 70_000),
    "yyyyww": (180_001, 219_953),
    "yyyymmdd": (1_000_000, 31_129_999),
    "seconds": (10**8, 10**10),
    "milliseconds": (10**11, 10**13),
}


def number_meaning(numbers: list[int]) -> str | None:
    """Return the kind of date that these bare numbers stand for, or None if they are a plain index."""
    middle = sorted(numbers)[len(numbers) // 2] if numbers else 0
    return next((meaning for meaning, (low, high) in _NUMBER_RANGES.items() if low <= middle <= high), None)


def in_pairs(number: int) -> tuple[int, ...]:
    """Split a number of six digits into three of two: 200313 gives 20, 3 and 13."""
    return number // 10_000, number // 100 % 100, number % 100


def decoded(number: int, meaning: str) -> Form | None:
    """Return the date that a number stands for in a column of this `meaning`, or None if it cannot be one."""
    if meaning == "yymmdd":
        return Form("unordered", in_pairs(number))
    if meaning == "yyyyww":
        return Form("pair", divmod(number, 100)) if 100_000 <= number <= 999_999 else None
    low, high = _NUMBER_RANGES[meaning]
    if not low <= number <= high:
        return None
    if meaning == "yyyymmdd":
        year, month, day = in_pairs(number)
        if month <= 12:
            return Form("ymd", (year, month, day))
        # In 13032020, the year comes last, and its century stands where a month would.
        return Form("unordered", (number // 1_000_000, number // 10_000 % 100, number % 10_000))
    days = {"serial": number - _EXCEL_EPOCH, "seconds": number // 86_400, "milliseconds": number // 86_400_000}
    date = EPOCH + datetime.timedelta(days[meaning])
    return Form("ymd", (date.year, date.month, date.day))
