"""Which rows of a table of vintages are versions of one value, and which are the values of different units.

A *unit* is whatever the table reports on separately, such as a county, or one sex in a county. A later row revises an
earlier one only if both are for the same period and the same unit. Tables do not say which of their columns name the
unit, so that is worked out here. Other columns may hold a rate, or a status such as "provisional".
"""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from lawpal_stan._data.cells.date_forms import is_date
from lawpal_stan._data.cells.text import distinct, folded, is_number, words
from lawpal_stan._data.rows.columns import mostly, sample
from lawpal_stan._data.rows.row_numbers import are_row_labels
from lawpal_stan._data.tables.table import CellTable

# Under these names, a column describes the publication and never a unit.
_PUBLICATION_WORDS = {"status", "stage", "provisional", "preliminary", "final", "version", "revision", "release"}
_PUBLICATION_WORDS |= {"edition", "vintage", "lag", "delay", "note", "notes", "comment", "comments", "flag"}
# Under these names, numbers are codes for units.
_CODE_WORDS = {"code", "codigo", "fips", "zip", "zipcode", "postcode", "plz", "id", "age", "alter", "sex", "gender"}
_CODE_WORDS |= {"county", "district", "region", "state", "location", "place", "site", "group", "municipality"}
_CODE_WORDS |= {"ags", "kreis", "landkreis", "gemeinde", "bundesland", "altersgruppe", "geschlecht", "agegroup", "nuts"}
_CODE_WORDS |= {"geoid", "ibge", "insee", "istat", "municipio", "commune", "departement", "province", "canton"}


@dataclass(frozen=True)
class OtherColumn:
    """A column that holds neither the times, nor the counts, nor the dates of publication."""

    name: str
    codes: np.ndarray  # a number for each distinct cell
    #: Labels may name units. Measures are other quantities, such as rates. Stamps describe the publication.
    role: Literal["label", "measure", "stamp"]

    def of_rows(self, rows: np.ndarray) -> "OtherColumn":
        """Return the column for some rows, with its codes numbered afresh."""
        return OtherColumn(self.name, codes_of(self.codes[rows]), self.role)


def other_column(table: CellTable, position: int) -> OtherColumn:
    """The column at a position, with the role that its name and its cells suggest."""
    name, cells = table.names[position], table.columns[position]
    named = set(words(name))
    codes = codes_of(cells)
    numbers_the_rows = (are_row_labels(table, position) or named == {"id"}) and codes.max() + 1 == len(codes)
    if numbers_the_rows or named & _PUBLICATION_WORDS or mostly(is_date, cells):
        return OtherColumn(name, codes, "stamp")
    has_leading_zeros = any(isinstance(cell, str) and re.fullmatch(r"0\d+", cell) for cell in sample(cells))
    are_codes = bool(named & _CODE_WORDS) or has_leading_zeros
    if not are_codes and mostly(lambda cell: is_number(re.sub(r" ?%$", "", folded(cell))), cells):
        return OtherColumn(name, codes, "measure")
    return OtherColumn(name, label_codes(cells), "label")


def needed_columns(slots: np.ndarray, columns: list[OtherColumn]) -> list[OtherColumn]:
    """A few columns that tell apart the rows in each slot, as far as any do. A slot is a period in one publication.

    Such rows cannot revise one another, so whatever tells them apart names their units.
    """
    chosen: list[OtherColumn] = []
    split = slots
    while (most := np.bincount(split).max()) > 1:
        useful = [column for column in columns if joined(split, column.codes).max() > split.max()]
        if not (candidates := _most_like_units(useful, most)):
            break
        # The one that tells most rows apart, and among equals the one with the fewest values.
        chosen.append(max(candidates, key=lambda column: (joined(split, column.codes).max(), -column.codes.max())))
        split = joined(split, chosen[-1].codes)
    if len(chosen) < 2:
        return chosen
    # A column that was taken early may have been made needless by later ones.
    for column in sorted(chosen, key=lambda column: -column.codes.max()):
        others = [other for other in chosen if other is not column]
        if keyed_by(slots, others).max() == split.max():
            chosen = others
    return chosen


def _most_like_units(columns: list[OtherColumn], most_in_a_slot: int) -> list[OtherColumn]:
    """Return the columns that are likeliest to name units.

    Those are labels that recur. Failing them, they are columns with about as many values as a slot has rows, as numeric
    codes have, and failing those, any labels.
    """
    labels = [column for column in columns if column.role == "label"]
    recurring = [column for column in labels if column.codes.max() + 1 < len(column.codes)]
    few_values = [column for column in columns if column.codes.max() < 2 * most_in_a_slot]
    return recurring or few_values or labels


def keyed_by(keys: np.ndarray, columns: list[OtherColumn]) -> np.ndarray:
    """The keys, split further by each of the columns."""
    for column in columns:
        keys = joined(keys, column.codes)
    return keys


def codes_of(cells: np.ndarray) -> np.ndarray:
    """The distinct cells, numbered from 0."""
    return distinct(cells)[0].astype(np.int64)


def label_codes(cells: np.ndarray) -> np.ndarray:
    """As `codes_of`, where case and spacing make no difference."""
    codes, unique = distinct(cells)
    return codes_of(np.array([folded(cell) for cell in unique], object))[codes]


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distinct pairs of two arrays of codes, numbered from 0."""
    return pd.factorize(first * (second.max() + 1) + second)[0].astype(np.int64)
