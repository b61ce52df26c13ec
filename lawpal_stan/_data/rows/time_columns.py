"""Which columns hold the dates, when the user has not said. Where two would do, the user is asked."""

import re

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.coded_dates import number_meaning
from lawpal_stan._data.cells.date_forms import form_of, is_date
from lawpal_stan._data.cells.text import distinct, folded, is_number, names_only_time, text, time_words, words
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, names
from lawpal_stan._data.rows.columns import free_columns, mostly, sample, whole_numbers
from lawpal_stan._data.rows.date_parts import holds_seasons, holds_years, repeats_years
from lawpal_stan._data.rows.dates import DateReader
from lawpal_stan._data.rows.decimal_years import holds_decimal_years, year_in
from lawpal_stan._data.rows.period_ends import do_not_overlap, sounds_like_a_start, sounds_like_an_end
from lawpal_stan._data.rows.row_numbers import are_row_labels
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError

# Under a name such as "cases per week", a unit of time describes the counts.
_MEASURE_WORDS = {"per", "pro", "par", "por", "case", "cases", "count", "total", "new", "deaths"}


def find_time_columns(table: CellTable, options: Options) -> list[int]:
    """Return the columns of times: one, or a year with a week or a month, or a year, a month and a day.

    Full dates go first, then decimal years, then dates in parts, and then a plain index. The list is empty if no name
    or cell shows any of these.
    """
    if options.date:
        return [table.position(name) for name in options.date]
    free = free_columns(table, options)
    timely = [at for at in free if time_words(table.names[at])]
    coded = [at for at in timely if _holds_coded_dates(table.columns[at])]
    decimal = [at for at in timely if holds_decimal_years(table.names[at], sample(table.columns[at]))]
    dated = [at for at in free if at in coded or mostly(is_date, table.columns[at])]
    dated = [at for at in dated if not holds_seasons(table.names[at], sample(table.columns[at]))]
    # A date that never varies is more likely the stamp of publication.
    variety = {at: sum(form_of(cell) is not None for cell in sample(table.columns[at])) for at in dated}
    if max(variety.values(), default=0) > 2:
        return [_best_dated(table, [at for at in dated if variety[at] > 1], options)]
    if decimal := [at for at in decimal if not _MEASURE_WORDS & set(words(table.names[at]))]:
        return decimal[:1]
    units = _columns_of_units(table, free, options)
    for parts in (["year", "month", "day"], ["year", "week"], ["year", "fortnight"], ["year", "month"]):
        if all(part in units for part in parts) and not {units[part] for part in parts} & set(dated):
            return list(dict.fromkeys(units[part] for part in parts))
    if dated:
        return [_best_dated(table, dated, options)]
    return _finest(table, {unit: at for unit, at in units.items() if at in free})


def guess_time_column(table: CellTable, options: Options) -> list[int]:
    """For a file whose names tell nothing, return a first column that counts steadily, or none if all are counts."""
    free = free_columns(table, options)
    if len(table.names) == 1:
        return []
    if free and (len(free) > 1 or options.count or options.line_list) and _counts_steadily(table.columns[free[0]]):
        return free[:1]
    # With only numbers in the file, no column can be dates that we failed to recognise.
    unnamed = any(map(table.is_unnamed, free))
    if not unnamed and all(mostly(is_number, table.columns[at]) for at in free):
        return []
    raise DataError(
        f"No column holds dates that can be read. Name one of {names(table.names)} with {option('date')}; "
        "a date needs its year, as in 2020-03-01."
    )


def _columns_of_units(table: CellTable, free: list[int], options: Options) -> dict[str, int]:
    """Return the column for each unit of time. The name `week` is enough, but `onset week` needs cells to match."""
    # One year, picked with `where`, still dates its weeks.
    picked = [at for at in map(table.position, options.where) if time_words(table.names[at]) == {"year"}]
    free = [at for at in free if not are_row_labels(table, at)]
    free = [at for at in free if not {"day", "week"} <= time_words(table.names[at])]  # the day of the week
    found = [at for at in free + picked if names_only_time(table.names[at])]
    # Beside other times, "index" is what reset_index() left of the row numbers.
    found = [at for at in found if folded(table.names[at]) != "index"] or found
    unclaimed = [at for at in free if at not in found]
    if len(unclaimed) < 2 and not (options.count or options.line_list):
        unclaimed = []  # the last column must be the counts
    found += [at for at in unclaimed if _bears_out_its_name(table.names[at], table.columns[at])]
    units = {unit: at for at in reversed(found) for unit in time_words(table.names[at])}  # The first for each holds.
    # Weeks need their years, which may stand under any name.
    years = [at for at in unclaimed if repeats_years(table.columns[at])]
    return ({"year": years[0]} if "week" in units and len(years) == 1 else {}) | units


def _finest(table: CellTable, units: dict[str, int]) -> list[int]:
    """Return the plain index that tells most rows apart. Among equals, days go before weeks, and so on."""
    if "date" in units:
        return [units["date"]]
    indices = [units[unit] for unit in ("day", "week", "fortnight", "index", "month", "year") if unit in units]

    def variety(at: int) -> int:
        return sum(form_of(cell) is not None for cell in distinct(table.columns[at])[1])

    best = max(indices, key=variety, default=None)
    # Names of weekdays, say, are no loss if pandas has numbered the rows.
    return [] if best is None or (not variety(best) and are_row_labels(table, 0)) else [best]


def _bears_out_its_name(name: str, column: np.ndarray) -> bool:
    """Whether a column whose name mentions a unit of time, such as `onset week`, mostly counts up or down by one."""
    if len(time_words(name)) != 1 or _MEASURE_WORDS & set(words(name)) or re.search(r"\d", name):
        return False
    if time_words(name) == {"year"}:
        return holds_years(column)
    steps = np.diff([int(label) for label in map(text, column[:1000]) if label.isdecimal() and len(label) < 7])
    moves = steps[steps != 0]
    share_by_one = max(np.mean(moves == 1), np.mean(moves == -1)) if len(moves) > 1 else 0
    # Small counts often move by one too, but in both directions. So more is asked of a column that ever turns back.
    goes_one_way = len(set(np.sign(moves))) == 1
    return share_by_one >= (0.5 if goes_one_way else 0.8)


def _holds_coded_dates(column: np.ndarray) -> bool:
    """Whether numbers such as 20200301, 202012 or 43891 are dates, and not counts or populations of that size."""
    numbers = np.sort(whole_numbers(column))
    meaning = number_meaning(numbers.tolist())
    if meaning is None or len(numbers) < 2:
        return False
    well_formed = {
        "yyyymmdd": (numbers // 10**6 >= 19) & (numbers // 100 % 100 <= 12) & (numbers % 100 <= 31),
        "yyyyww": (numbers // 10**4 >= 19) & (numbers % 100 <= 53),
        "serial": np.diff(numbers) <= 7,
    }
    on_the_minute = numbers % 60 == 0  # for Unix times
    return bool(np.mean(well_formed.get(meaning, on_the_minute)) >= 0.75)


def _counts_steadily(column: np.ndarray) -> bool:
    """Whether a column could be times: rising decimal years, coded dates, or distinct numbers 1 or 7 apart."""
    if holds_decimal_years("", cells := sample(column)):
        return not (np.diff([year_in(cell) for cell in cells[:20]]) < 0).any()
    steps = np.diff(sorted(whole_numbers(column)))
    if not len(steps) or len(column) > 1.5 * len(distinct(column)[1]):
        return False
    return max(np.mean(steps == 1), np.mean(steps == 7)) >= 0.6 or _holds_coded_dates(column)


def _best_dated(table: CellTable, dated: list[int], options: Options) -> int:
    """Choose among several columns of dates: the one called just `date`, or else the start of a period.

    With `dates_mark="last"`, it is the end instead. Columns that are not the two ends of a period need the user.
    """
    if len(dated) == 1:
        return dated[0]
    choices = names([table.names[at] for at in dated])
    if any(_is_margin(table, at) for at in range(dated[0], dated[-1])):
        raise DataError(f"Tables stand side by side, with the dates {choices}. Choose with {option('date')}.")
    if plain := [at for at in dated if time_words(table.names[at]) == {"date"} and len(words(table.names[at])) == 1]:
        return plain[0]
    days = [DateReader(table.names[at], list, options, Remarks()).read(table.columns[at]).values for at in dated]
    starts = [number for number, at in enumerate(dated) if sounds_like_a_start(table.names[at])]
    ends = [number for number, at in enumerate(dated) if sounds_like_an_end(table.names[at])]
    if len(starts) == len(ends) == 1 and starts != ends and do_not_overlap(days[starts[0]], days[ends[0]]):
        return dated[ends[0] if options.dates_mark == "last" else starts[0]]
    if len(starts) == len(ends) == 1 and starts != ends and options.cumulative:  # totals for the year to date
        return dated[ends[0]]
    offsets = [np.unique((other - days[0])[~np.isnan(other - days[0])]) for other in days]
    if all(len(offset) == 1 for offset in offsets):
        return dated[int(np.argmax(offsets) if options.dates_mark == "last" else np.argmin(offsets))]
    raise DataError(f"Several columns hold dates: {choices}. Choose with {option('date')}.")


def _is_margin(table: CellTable, position: int) -> bool:
    """Whether a column is empty and has no name, as one between two tables is."""
    return table.is_unnamed(position) and not any(map(text, sample(table.columns[position])))
