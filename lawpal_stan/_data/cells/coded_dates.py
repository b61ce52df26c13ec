"""Dates written as bare numbers: 20200301, 202012, Excel serials and Unix times."""

import datetime

from lawpal_stan._data.cells.date_forms import Form
from lawpal_stan._data.cells.days import EPOCH

_EXCEL_EPOCH = 25_569  # the serial number of 1970-01-01
# What a column of bare numbers means, by the size of its middle value.
_NUMBER_RANGES = {
    "serial": (20_000, 70_000),
    "yyyyww": (180_001, 219_953),
    "yyyymmdd": (1_000_000, 31_129_999),
    "seconds": (10**8, 10**10),
    "milliseconds": (10**11, 10**13),
}


def number_meaning(numbers: list[int]) -> str | None:
    """What kind of date these bare numbers are, or None if they are a plain index."""
    middle = sorted(numbers)[len(numbers) // 2] if numbers else 0
    return next((meaning for meaning, (low, high) in _NUMBER_RANGES.items() if low <= middle <= high), None)


def in_pairs(number: int) -> tuple[int, ...]:
    return number // 10_000, number // 100 % 100, number % 100


def decoded(number: int, meaning: str) -> Form | None:
    if meaning == "yymmdd":
        return Form("unordered", in_pairs(number))
    low, high = _NUMBER_RANGES[meaning]
    if meaning == "yyyyww":
        return Form("pair", divmod(number, 100)) if 100_000 <= number <= 999_999 else None
    if not low <= number <= high:
        return None
    if meaning == "yyyymmdd":
        if number // 100 % 100 <= 12:
            return Form("ymd", (number // 10_000, number // 100 % 100, number % 100))
        return Form("unordered", (number // 1_000_000, number // 10_000 % 100, number % 10_000))
    days = {"serial": number - _EXCEL_EPOCH, "seconds": number // 86_400, "milliseconds": number // 86_400_000}
    return Form("ymd", (EPOCH + datetime.timedelta(days[meaning])).timetuple()[:3])
