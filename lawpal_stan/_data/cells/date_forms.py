"""The ways of writing one date. What a single cell cannot settle, such as 01/02/2020, is left for its column."""

import functools
import re
import unicodedata
from typing import Any, Literal, NamedTuple

from lawpal_stan._data.cells.text import folded, without_accents

# English, German, French, Spanish, Italian, Portuguese, Dutch and the Scandinavian languages.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag samstag "
    "sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miercoles jueves viernes sabado domingo "
    "lunedi martedi mercoledi giovedi venerdi sabato domenica"
)
# Words that may stand in a date without changing it, as in "Tue 3rd of March".
_FILLERS = (
    {"st", "nd", "rd", "th", "er", "o", "of", "de", "del", "x", "г"}
    | set("年月日년월일")
    | {day[:length] for day in _WEEKDAYS.split() for length in range(2, len(day) + 1)}
)
_WEEK_WORDS = {
    "w",
    "wk",
    "week",
    "ew",
    "kw",
    "cw",
    "woche",
    "s",
    "se",
    "semaine",
    "semana",
    "settimana",
    "u",
    "uge",
    "uke",
    "v",
    "vecka",
    "viikko",
    "週",
    "周",
    "주",
}
_DAY_WORDS = {"day", "days", "tag", "jour", "dia"}
# These say nothing that the digits beside them do not.
_YEAR_WORDS = {"year", "jahr", "annee", "ano", "anno", "ar", "vuosi", "年", "年第", "년"}
# What may stand around a date, and is removed before the date is read.
_DECORATION = re.compile(
    r"[t ,:_]+(at )?\d{1,2}[:h]\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?)?( ?[a-z]{1,4})?( ?[-+][\d:]+)?"  # a time of day
    r"|(?<=\d{8})t\d{4,6}z?$|(?<=\d{4}) \d\d?\.\d\d(\.\d\d)?$"  # the same, with no colons
    r"|(?<=-\d\d)(z|[-+]\d\d:\d\d)$"  # a zone alone
    r"| ?\(([^\W\d]{1,3}|\D+ time)\)$"  # a weekday or a zone's name
    r"|^(week (of|commencing|beginning|starting|ending|ended)|w/[ce]) "
)
# A dash or a word such as "to", with room for a date on each side.
_RANGE_MARK = re.compile(r"(?<=.{5}\d) ?([-–/~]|to|bis|au|al) ?(?=.{6})")
_SHORTEST_RANGE = len("1/3/20-7/3/20")
_TOKENS = re.compile(r"[0-9]+|[^\W\d_]+")
_LONGEST = 80  # characters; a longer cell is a note, and is not searched for a date


class Form(NamedTuple):
    """What one cell says of a time, before the rest of its column has been looked at.

    The `kind` says what the `parts` are:

        ymd             a year, a month and a day
        unordered       those three as they were written, with their order in doubt
        week            a year, a week, and a day of that week from 1
        month           a year and a month
        pair            a year, and either a week or a month
        number          a bare whole number
        numbered_week   a week with no year
    """

    kind: Literal["ymd", "unordered", "week", "month", "pair", "number", "numbered_week"]
    parts: tuple[int, ...]


def form_of(cell: Any) -> Form | None:
    """Return the form of a cell, or None if it names no time. A range of dates has the form of its first."""
    label = folded(cell)
    if len(label) > _LONGEST:
        return None
    ends = range_ends(label)
    return _form_of_text(ends[0] if ends else label)


def range_ends(cell: Any) -> tuple[str, str] | None:
    """Return the two dates of a range such as `2020-03-02/2020-03-08`, or None for any other cell."""
    label = folded(cell)
    if not _SHORTEST_RANGE <= len(label) <= _LONGEST:
        return None
    for mark in _RANGE_MARK.finditer(label):
        ends = label[: mark.start()], label[mark.end() :]
        if all((form := _form_of_text(end)) and form.kind in ("ymd", "unordered") for end in ends):
            return ends
    return None


def is_date(cell: Any) -> bool:
    """Whether a cell is shaped as a date, a week or a month, which a bare number is not."""
    form = None if isinstance(cell, str) and cell.isdecimal() else form_of(cell)
    return form is not None and form.kind not in ("number", "numbered_week")


@functools.lru_cache(maxsize=4096)
def _form_of_text(label: str) -> Form | None:
    """Return the form of folded text that is not a range."""
    label = (label if label.isdecimal() else _DECORATION.sub("", label)).rstrip("*† ")
    if re.fullmatch(r"\d\.\d{6,}e\+0\d", label):  # as numpy writes an index
        label = f"{float(label):.15g}"
    # An Excel serial may have a time of day as its fraction.
    if number := re.fullmatch(r"(-?[0-9]{1,13})(?:[.,]0{1,2})?|([2-6][0-9]{4})[.,][0-9]+", label):
        return Form("number", (int(number[1] or number[2]),))
    # A fraction, a number with separators of thousands, a bound such as "<5" and a comment are never dates.
    if re.fullmatch(r"[-+]?\d+[.,]\d+|\d{1,3}([., ']\d{3})+([.,]\d+)?|[<>#].*", label):
        return None
    return _form_of_tokens(_TOKENS.findall(without_accents(label)))


def _form_of_tokens(tokens: list[str]) -> Form | None:
    """Return the form of a cell that has been split into runs of digits and runs of letters."""
    digits = [token for token in tokens if token.isascii() and token.isdigit()]
    terms = [unicodedata.normalize("NFC", token) for token in tokens if token not in digits]
    if len(terms) == 1 and len(digits) == 1 and len(digits[0]) <= 4 and terms[0] in _DAY_WORDS | _WEEK_WORDS:
        return Form("number" if terms[0] in _DAY_WORDS else "numbered_week", (int(digits[0]),))
    units = [term for term in terms if term not in _YEAR_WORDS]
    if len(units) == 1 and units[0] in _WEEK_WORDS:
        return _week(digits)
    if units in (["m"], ["月"], ["월"]) and (pair := _year_first(digits)):
        return Form("month", pair)
    months = [month for term in terms if (month := _month_number(term))]
    if any(term not in _FILLERS and not _month_number(term) for term in terms):
        return None
    if months and len(digits) < 3:
        # The last is the month, because "mar" also shortens Tuesday in French and Spanish.
        return _with_month_name(months[-1], digits)
    # Three numbers leave no room for a month's name: "2-8 March 2020" is not the second of August.
    return None if any(map(_month_number, tokens[1:])) else _all_digits(digits)


@functools.lru_cache(maxsize=1024)
def _month_number(term: str) -> int | None:
    """Return the month whose name starts with these three or more letters, if there is just one."""
    found = [number for number, spellings in enumerate(_MONTHS, 1) if f" {term}" in f" {spellings}"]
    return found[0] if len(term) >= 3 and len(found) == 1 else None


def _year_first(digits: list[str]) -> tuple[int, int] | None:
    """Return a four-digit year and the short number beside it, whichever was written first."""
    if len(digits) == 2:
        other, year = sorted(digits, key=len)
        if len(year) == 4 and len(other) <= 2 and "1500" <= year < "3000":
            return int(year), int(other)
    return None


def _week(digits: list[str]) -> Form | None:
    """Return the form of a cell such as `2020-W12` or `2020-W12-3`, from its numbers."""
    day = int(digits[2]) if len(digits) == 3 else 1
    pair = _year_first(digits[:2]) if len(digits) <= 3 and 1 <= day <= 7 else None
    return Form("week", (*pair, day)) if pair else None


def _with_month_name(month: int, digits: list[str]) -> Form | None:
    """Return the form of a cell such as `March 2020` or `13 March 2020`, from its month and its numbers."""
    if [len(part) for part in digits] == [4]:
        return Form("month", (int(digits[0]), month))
    if len(digits) != 2 or max(map(len, digits)) > 4:
        return None
    year, day = digits if len(digits[0]) == 4 else digits[::-1]
    return Form("ymd", (int(year), month, int(day)))


def _all_digits(digits: list[str]) -> Form | None:
    """Return the form of a cell such as `2020-12` or `13/03/2020`, which has no words to go by."""
    if pair := _year_first(digits):
        return Form("pair", pair)
    if len(digits) != 3 or len(digits[1]) > 2 or max(map(len, digits)) > 5:
        return None
    return Form("ymd" if len(digits[0]) > 2 else "unordered", tuple(map(int, digits)))
