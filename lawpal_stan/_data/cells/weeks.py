"""Numbered weeks. ISO weeks start on Monday and MMWR weeks on Sunday, and they give week 53 to different years."""

import datetime

from epiweeks import Week

from lawpal_stan._data.cells.text import words

YearWeek = tuple[int, int]

_EPIWEEKS_NAMES = {"iso": "iso", "mmwr": "cdc"}
_NAMED_BY = {
    "iso": {"iso", "isoweek", "kw", "kalenderwoche", "meldewoche", "woche"},
    "mmwr": {"mmwr", "mmwrweek", "cdc", "epiweek", "epidemiological", "epidemiologica"},
}
DESCRIPTIONS = {"iso": "ISO weeks, dated by their Monday", "mmwr": "MMWR weeks, dated by their Sunday"}


def first_day(year: int, week: int, system: str) -> datetime.date | None:
    """Return the date on which a week starts, or None if that year has no such week."""
    try:
        return Week(year, week, _EPIWEEKS_NAMES[system]).startdate()  # type: ignore[arg-type]
    except (ValueError, OverflowError):
        return None


def named_by(column: str) -> str | None:
    """Return the system of weeks that a column's name shows, if it shows one."""
    return next((system for system, marks in _NAMED_BY.items() if marks & set(words(column))), None)


def are_epidemiological(column: str) -> bool:
    """Whether a name says "epi week", which leaves the system open.

    Such a week starts on Sunday in the Americas and much of Asia, and on Monday elsewhere.
    """
    return bool({"epi", "ew", "se", "semana"} & set(words(column)))


def shown_by_year_ends(seen: set[YearWeek], *, trust_gaps: bool) -> str | None:
    """Return the system that better fits the weeks `seen` at the ends of years, or None if both fit equally.

    A week 53 counts against a system that has none in that year. With `trust_gaps`, a step from week 52 straight to
    week 1 counts against a system that has one, though only as a tiebreak.
    """
    long_years = [year for year, week in seen if week == 53]
    short_years = [year for year, week in seen if week == 52 and (year + 1, 1) in seen and (year, 53) not in seen]
    faults = {
        system: (
            sum(first_day(year, 53, system) is None for year in long_years),
            sum(first_day(year, 53, system) is not None for year in short_years if trust_gaps),
        )
        for system in _EPIWEEKS_NAMES
    }
    return None if faults["iso"] == faults["mmwr"] else min(faults, key=faults.__getitem__)
