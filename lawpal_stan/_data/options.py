"""The options of `read_counts`, checked and put in one form."""

import datetime
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.text import text
from lawpal_stan._data.remarks import quoted
from lawpal_stan.errors import DataError, suggest

_CHOICES = {
    "absent": ("missing", "zero"),
    "blank": ("missing", "zero"),
    "negatives": ("keep", "missing", "take-back"),
    "dates_mark": ("first", "last"),
    "date_order": ("dmy", "mdy", "ymd"),
    "weeks": ("iso", "mmwr"),
    "decimal": (".", ","),
}
_LONGEST_PERIOD_DAYS = 366
EVERY_COLUMN = "*"

Bound = str | int | datetime.date | None


@dataclass(frozen=True)
class Options:
    """`read_counts` documents each of these. None leaves the choice to the reader."""

    count: list[str] = field(default_factory=list)
    date: list[str] = field(default_factory=list)
    where: dict[str, list[str]] = field(default_factory=dict)
    by: str | None = None
    covariates: list[str] = field(default_factory=list)
    cumulative: bool = False
    sum_rows: bool = False
    line_list: bool = False
    sheet: str | int | None = None
    start: Bound = None
    end: Bound = None
    absent: str | None = None
    missing: list[str] = field(default_factory=list)
    negatives: str = "keep"
    dates_mark: str | None = None
    irregular: bool = False
    period_days: int | None = None
    date_order: str | None = None
    weeks: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    as_of: Bound = None
    as_of_column: str | None = None
    real: list[str] = field(default_factory=list)
    blank: str = "missing"
    closed_on: list[str] = field(default_factory=list)
    first_date: Bound = None
    # What a model or a batch knows of the table. Users do not set these.
    sampled: list[str] = field(default_factory=list)  # columns of positives, which only some days have
    expected: list[str] = field(default_factory=list)  # names that may be columns, and help to find the header
    labels: list[str] = field(default_factory=list)  # columns that hold neither times nor counts

    @classmethod
    def from_keywords(cls, **given: Any) -> Self:
        """Take one value or several wherever a list is allowed, and any letter case for a choice."""
        known = [each.name for each in fields(cls) if each.name not in ("sampled", "expected", "labels")]
        for name in given.keys() - known:
            raise DataError(f'reading: unknown option "{name}"{suggest(name, known)}')
        given = {name: value for name, value in given.items() if value is not None}
        if isinstance(given.get("real"), bool):
            given["real"] = [EVERY_COLUMN] * given["real"]
        for name in given.keys() & {"count", "date", "covariates", "missing", "real"}:
            given[name] = _texts(given[name])
        if "closed_on" in given:
            given["closed_on"] = " ".join(_texts(given["closed_on"])).lower().replace(",", " ").split()
        if given.get("real", [EVERY_COLUMN]) not in ([], [EVERY_COLUMN]) and "count" not in given:
            given["count"] = given["real"]
        for name in given.keys() & _CHOICES.keys():
            given[name] = _choice(name, given[name])
        where = given.get("where", {})
        if not isinstance(where, Mapping):
            raise DataError('where= takes a dict from columns to values, such as {"region": "North"}.')
        given["where"] = {text(column): _texts(values) for column, values in where.items()}
        for name in given.keys() & {"by", "as_of_column"}:
            given[name] = text(given[name])
        return cls(**given)

    def __post_init__(self) -> None:
        days = self.period_days
        if days is not None and not (isinstance(days, numbers.Integral) and 1 <= days <= _LONGEST_PERIOD_DAYS):
            raise DataError(f"{option('period_days')} takes a whole number from 1 to {_LONGEST_PERIOD_DAYS}.")
        for name in ("cumulative", "sum_rows", "line_list", "irregular"):
            if getattr(self, name) not in (True, False):
                raise DataError(f"{name}= takes True or False, not {quoted(getattr(self, name))}.")
        if len(self.date) > 3:
            raise DataError(f"{option('date')} takes one column, a year and a week, or a year, a month and a day.")
        if both := set(self.count) & set(self.covariates):
            raise DataError(f"{quoted(min(both))} cannot be both a count and a covariate.")
        if self.cumulative and self.blank == "zero":
            raise DataError(
                f"A running total cannot drop to zero, so leave out {option('blank', 'zero')}. The increase after a "
                "blank is taken to cover it."
            )
        for first, second in _CONFLICTS:
            if getattr(self, first) and getattr(self, second):
                raise DataError(f"{option(first)} and {option(second)} do not go together. Leave one out.")

    @property
    def columns(self) -> list[str]:
        """Every column that the user has named."""
        named = [*self.count, *self.date, *self.where, *self.covariates, *self.labels, self.by, self.as_of_column]
        return [name for name in named if name and name != EVERY_COLUMN]

    def gives_frame(self, count: Any) -> bool:
        """Whether users get a DataFrame, and not a Series, for `count` as they gave it."""
        several = len(self.count) > 1 or self.count == [EVERY_COLUMN] or _is_several(count)
        return several or self.by is not None or bool(self.covariates)


_CONFLICTS = (("line_list", "count"), ("line_list", "cumulative"), ("irregular", "period_days"))


def _is_several(values: Any) -> bool:
    return isinstance(values, Iterable) and not isinstance(values, str)


def _texts(values: Any) -> list[str]:
    return list(dict.fromkeys(text(value) for value in (values if _is_several(values) else [values])))


def _choice(name: str, value: Any) -> str:
    choice = str(value).lower().replace("_", "-")
    if choice not in _CHOICES[name]:
        raise DataError(f"{option(name)} cannot be {quoted(value)}{suggest(choice, _CHOICES[name])}")
    return choice
