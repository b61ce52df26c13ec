"""A column of dates, read as a whole: one order of day and month, one system of weeks, one meaning for numbers."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells import weeks
from lawpal_stan._data.cells.coded_dates import decoded, in_pairs, number_meaning
from lawpal_stan._data.cells.date_forms import Form, form_of, range_ends
from lawpal_stan._data.cells.days import ORDERS, calendar_day, likely_orders, ordered_day, week_day
from lawpal_stan._data.cells.text import distinct, text, time_words
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, quoted
from lawpal_stan._data.rows.date_checks import check_dates
from lawpal_stan._data.rows.decimal_years import holds_decimal_years, read_decimal_years
from lawpal_stan._data.rows.times import Times, Unit
from lawpal_stan.errors import DataError


@dataclass(frozen=True)
class DateReader:
    """Reads the column called `name`, and asks the user where its cells could be read in two ways.

    `whole_column` also gives the cells that `where` left out. That may take a pass over the file, so it is called only
    when the chosen cells leave a doubt.
    """

    name: str
    whole_column: Callable[[], Iterable[Any]]
    options: Options
    remarks: Remarks

    def read(self, cells: np.ndarray) -> Times:
        """Return the time of each cell. The commonest form decides the unit, and cells of other forms are NaN."""
        codes, unique = distinct(cells)
        if holds_decimal_years(self.name, unique):
            return read_decimal_years(self.name, unique, self.options, self.remarks).rows(codes)
        forms, meaning = self._forms(unique)
        system = None
        kinds = [form.kind for form in forms if form]
        commonest = max(dict.fromkeys(kinds), key=kinds.count, default="ymd")
        if commonest in ("number", "numbered_week"):
            unit = self._unit_of_index(commonest)
            values = [form.parts[0] if form and form.kind == commonest else None for form in forms]
        elif commonest == "month" or (commonest == "pair" and self._pairs_are_months(forms, meaning)):
            unit = "month"
            values = [
                calendar_day(form.parts[0], form.parts[1], 1) if _is(form, "month", "pair") else None for form in forms
            ]
        elif commonest in ("week", "pair"):
            system = self._week_system(forms, iso_form=commonest == "week" or meaning == "yyyyww")
            unit = "day" if any(form.parts[2] > 1 for form in forms if _is(form, "week")) else "week"
            values = [week_day(form, system) if _is(form, "week", "pair") else None for form in forms]
        else:
            unit, values = "day", self._days(forms, unique)
        if meaning == "serial":
            self.remarks.note("Dates are Excel serial numbers.")
        times = np.array(values, dtype=float)
        if unit == "day" and any(map(range_ends, unique)):
            unit = self._unit_of_ranges(unique, times)
        if unit in ("day", "week", "month"):
            check_dates(self.name, unique, times, meaning, self.options, self.remarks)
        return Times(times[codes], unit, system)

    def _unit_of_index(self, kind: str) -> Unit:
        """Return what a plain index counts, going by its name and by the `kind` of form that its cells have."""
        named = time_words(self.name)
        if "fortnight" in named:
            return "fortnight index"
        return "week index" if kind == "numbered_week" or "week" in named else "index"

    def _forms(self, cells: Iterable[Any]) -> tuple[list[Any], str | None]:
        """The forms of the cells, and what bare numbers among them were taken for."""
        cells, named = list(cells), time_words(self.name)
        if named & {"week", "month"}:  # elsewhere, 12.2020 is a number
            cells = [re.sub(r"^(\d\d?(?=\.\d{4}$)|\d{4}(?=\.\d\d$))\.", r"\1/", text(cell)) for cell in cells]
        forms = [form_of(cell) for cell in cells]
        numbers = [form.parts[0] for form in forms if form and form.kind == "number"]
        meaning = "yymmdd" if self._are_short_dates(numbers) else number_meaning(numbers)
        if meaning:
            forms = [decoded(form.parts[0], meaning) if form and form.kind == "number" else form for form in forms]
        return forms, meaning

    def _are_short_dates(self, numbers: list[int]) -> bool:
        """Whether numbers such as 200313 are dates with two-digit years. Where they can be, they are weeks instead."""
        if not numbers or not 100_000 <= max(numbers) <= 311_299 or self.options.weeks:
            return False
        triples = [in_pairs(number) for number in numbers]
        if not any(all(ordered_day(parts, order) is not None for parts in triples) for order in ORDERS):
            return False
        named = time_words(self.name)
        if named & {"week", "month"}:
            return False
        if self.options.date_order or not all(1800 <= number // 100 < 2100 for number in numbers):
            return True
        if named & {"date", "day"} and not self.options.irregular and max(numbers) // 100 % 100 in range(1, 13):
            raise DataError(
                f"Numbers such as {numbers[0]} in {quoted(self.name)} could be a year and a week, or a date with a "
                f"two-digit year. Say which with {option('weeks', 'iso')} or {option('date_order', 'ymd')}."
            )
        return False

    def _all_forms(self) -> list[Any]:
        return self._forms(self.whole_column())[0]

    def _unit_of_ranges(self, cells: np.ndarray, firsts: np.ndarray) -> Unit:
        """Check that ranges of dates are weeks that do not overlap, since only their first days are kept."""
        known = ~np.isnan(firsts)
        ends = np.array([end for cell in cells[known] for end in range_ends(cell) or (cell, cell)], object)
        lasts = self.read(ends).values[1::2] if known.any() else firsts[known]
        if (odd := (lasts - firsts[known] != 6) | ((firsts[known] - firsts[known][:1]) % 7 != 0)).any():
            raise DataError(
                f"Ranges of dates must be weeks that do not overlap, unlike {quoted(cells[known][odd][0])} in "
                f"{quoted(self.name)}. For other periods write the first day of each, and use "
                f"{option('irregular', True)}. Rolling sums cannot be fitted."
            )
        return "week"

    def _pairs_are_months(self, forms: list[Any], meaning: str | None) -> bool:
        """Whether cells such as 2020-03 are months, and not weeks. They are if they pass a New Year and never 12."""
        named = time_words(self.name)
        if self.options.weeks or "week" in named:
            return False
        if "month" in named:
            return True
        if any(number > 12 for _, number in _year_pairs(forms)):
            return False
        pairs = _year_pairs(self._all_forms())
        if any(number > 12 for _, number in pairs):
            return False
        if self.options.irregular or len({year for year, _ in pairs}) > 1:
            return True
        doubt = f"The numbers after the year in {quoted(self.name)} could be weeks or months"
        remedy = f"For weeks use {option('weeks', 'iso')}, and for months {option('irregular', True)}."
        if meaning != "yyyyww":
            raise DataError(f"{doubt}. {remedy}")
        self.remarks.warn(f"{doubt}, and are taken as weeks. {remedy}")
        return False

    def _week_system(self, forms: list[Any], iso_form: bool) -> str:
        """Decide between ISO and MMWR weeks. `iso_form` says that they are written as 2020-W12 or 202012."""
        system = (
            self.options.weeks
            or weeks.shown_by_year_ends(_year_pairs(forms), trust_gaps=not iso_form)
            or weeks.named_by(self.name)
        )
        if not system and iso_form and not weeks.are_epidemiological(self.name):
            system = "iso"
        if not system:
            in_whole_column = weeks.shown_by_year_ends(_year_pairs(self._all_forms()), trust_gaps=True)
            system = in_whole_column or self.options.from_counts("weeks")
        if not system:
            system = "iso"
            self.remarks.warn(
                "Nothing shows how the weeks are numbered, so they are taken as ISO weeks, which start on Monday. "
                f"Say which with {option('weeks', 'iso')} or {option('weeks', 'mmwr')}."
            )
        self.remarks.note(f"{weeks.DESCRIPTIONS[system]}.")
        return system

    def _days(self, forms: list[Any], cells: np.ndarray) -> list[int | None]:
        """Return the day of each full date, with one order of day and month for the whole column."""
        labels = [text(cell) for cell in cells]
        unordered = {form.parts: label for form, label in zip(forms, labels, strict=True) if _is(form, "unordered")}
        order = self._order(unordered) if unordered else "ymd"
        return [
            ordered_day(form.parts, "ymd" if form.kind == "ymd" else order) if _is(form, "ymd", "unordered") else None
            for form in forms
        ]

    def _order(self, labels: dict[tuple[int, ...], str]) -> str:
        """Decide the order of day, month and year. `labels` goes from each date's three numbers to its text."""
        orders = [self.options.date_order] if self.options.date_order else likely_orders(list(labels))
        if self.options.date_order and all(ordered_day(parts, orders[0]) is None for parts in labels):
            raise DataError(
                f"Dates such as {quoted(next(iter(labels.values())))} in {quoted(self.name)} cannot be "
                f"{ORDERS[orders[0]]}. Change {option('date_order')}, or leave it out."
            )
        if len(orders) > 1:
            orders = likely_orders([form.parts for form in self._all_forms() if _is(form, "unordered")])
        doubtful = [label for parts, label in labels.items() if len({ordered_day(parts, way) for way in orders}) > 1]
        # Dates with dots are written day first wherever they are used.
        dotted = "dmy" in orders and all(re.match(r"\d+\. ?\d+\.", label) for label in doubtful)
        if doubtful and not dotted and self.options.from_counts("date_order") in orders:
            orders = [self.options.from_counts("date_order")]
        elif doubtful and not dotted:
            choices = " or ".join(option("date_order", order) for order in orders)
            raise DataError(
                f"Dates such as {quoted(doubtful[0])} in {quoted(self.name)} could be "
                f"{' or '.join(ORDERS[order] for order in orders)}. Say which with {choices}."
            )
        self.remarks.note(f"Dates are {ORDERS[orders[0]]}.")
        return orders[0]


def day_of(cell: Any, week_system: str | None, *, last: bool = False) -> int | None:
    """Return the day that an option such as `start` names, or None if that is in doubt.

    A week gives its first day, or with `last` its last.
    """
    form = form_of(cell)
    if form and form.kind == "number" and (meaning := number_meaning([form.parts[0]])):
        form = decoded(form.parts[0], meaning)
    if form and (form.kind == "week" or (form.kind == "pair" and week_system)):
        day = week_day(form, week_system or "iso")
        return day + 6 if day is not None and last and form.parts[2:] in ((), (1,)) else day
    return calendar_day(*form.parts) if form and form.kind == "ymd" else None


def _is(form: Form | None, *kinds: str) -> bool:
    return form is not None and form.kind in kinds


def _year_pairs(forms: list[Any]) -> set[weeks.YearWeek]:
    """Return each year with the week, or perhaps the month, that stands beside it."""
    return {form.parts[:2] for form in forms if _is(form, "week", "pair")}
