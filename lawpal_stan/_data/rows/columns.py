"""What a column holds, and which one holds the counts when the user has not said."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.coded_dates import number_meaning
from lawpal_stan._data.cells.date_forms import form_of, is_date
from lawpal_stan._data.cells.text import MISSING_MARKS, distinct, folded, is_number, names_only_time, words
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import names
from lawpal_stan._data.rows.period_ends import sounds_like_a_start, sounds_like_an_end
from lawpal_stan._data.tables.layout import ROW_NAMES
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError

# The distinct cells by which a column is judged: enough to outvote a few notes, and few enough to be quick.
SAMPLE_SIZE = 100
# Numbers under these names describe a place or a patient.
_LABEL_WORDS = {"id", "code", "codigo", "fips", "zip", "zipcode", "postcode", "plz", "unnamed", "version"}
_LABEL_WORDS |= {"latitude", "longitude", "population"}
_LABEL_NAMES = re.compile(
    rf"(patient |case )?((age|alter|edad|idade)( in| en)?( years| yrs| años| anos)?|no|nr)"
    rf"|sex|lat|long?|pop|{ROW_NAMES}"
)


def numeric_columns(table: CellTable, taken: list[int], options: Options) -> list[int]:
    """Return the columns of numbers that are neither `taken`, nor named in the options, nor dates."""
    numeric = [at for at in free_columns(table, options) if at not in taken and mostly(is_number, table.columns[at])]
    return [at for at in numeric if not _holds_dates(table.names[at], table.columns[at])]


def _holds_dates(name: str, column: np.ndarray) -> bool:
    """Whether a column that looks numeric holds dates, such as 31.01.2024, or Excel serials under `end date`."""
    is_an_end = sounds_like_a_start(name) or sounds_like_an_end(name)
    dotted = is_date(column[0]) and "," not in folded(column[0])
    return dotted or (is_an_end and len(words(name)) < 3 and bool(number_meaning(whole_numbers(column))))


def find_count_column(table: CellTable, time_columns: list[int], options: Options) -> int | None:
    """Return the only column that could hold counts, or None if the rows are to be counted as in a line list."""
    numeric = numeric_columns(table, time_columns, options)
    candidates = [at for at in numeric if not _is_label(table, at)]
    if len(candidates) > 1:
        choices = names([table.names[at] for at in candidates], 20)
        raise DataError(f"Several columns could hold the counts: {choices}. Choose with {option('count')}.")
    if candidates:
        return candidates[0]
    # A lone column such as "12 cases" is meant as counts, and the message about its first cell will be the clearest.
    others = [at for at in free_columns(table, options) if at not in time_columns]
    others = [at for at in others if not _holds_dates(table.names[at], table.columns[at])]
    if len(others) == 1 and not _is_label(table, others[0]) and _meant_as_counts(table.columns[others[0]]):
        return others[0]
    if options.sum_rows and not options.cumulative:
        return None
    empty = [name for at, name in enumerate(table.names) if not any(map(folded, sample(table.columns[at])))]
    if empty := [name for name in empty if not re.fullmatch(r"column \d+", name)]:
        raise DataError(
            f"No column holds counts: {names(empty)} is empty. Check the export; or, "
            f"if each row is one case, use {option('line_list', True)}.",
            code="no_counts",
        )
    raise DataError(
        f"No column holds counts. Name one of {names(table.names)} with {option('count')}, "
        f"or, if each row is one case, use {option('line_list', True)}."
    )


def free_columns(table: CellTable, options: Options) -> list[int]:
    """Return the columns that are not empty, and that the options do not name."""
    named = {table.position(name) for name in options.columns}
    return [at for at in range(len(table.names)) if at not in named and any(map(folded, sample(table.columns[at])))]


def sample(column: np.ndarray) -> np.ndarray:
    """Return the first distinct cells of a column."""
    return distinct(column)[1][:SAMPLE_SIZE]


def mostly(test: Callable[[Any], bool], column: np.ndarray) -> bool:
    """Whether at least half of a column's sample passes a test. Missing cells, and ones such as `<5`, do not count."""
    labels = ((cell, folded(cell)) for cell in sample(column))
    cells = [cell for cell, label in labels if label not in MISSING_MARKS and not label.startswith("<")]
    return bool(cells) and sum(map(test, cells)) >= len(cells) / 2


def whole_numbers(column: np.ndarray) -> list[int]:
    """Return the numbers in a column's sample that could be an index or a coded date."""
    return [form.parts[0] for cell in sample(column) if (form := form_of(cell)) and len(form.parts) == 1]


def _meant_as_counts(column: np.ndarray) -> bool:
    """Whether some cell of a column starts with a number, or else all are missing."""
    labels = [folded(cell) for cell in sample(column)]
    return all(label in MISSING_MARKS for label in labels) or any(re.match(r"\W*\d", label) for label in labels)


def _is_label(table: CellTable, position: int) -> bool:
    """Whether a column's name says that its numbers are times, codes, ages or the like, and so are not counts."""
    name = table.names[position]
    numbers_rows = name == "column 1" and len(table.names) > 2
    return (
        names_only_time(name)
        or bool(_LABEL_WORDS & set(words(name)))
        or numbers_rows
        or bool(_LABEL_NAMES.fullmatch(re.sub(r"[\W_]+", " ", folded(name)).strip()))
    )
