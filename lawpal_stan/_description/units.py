"""Names, populations and other values of the strata, from a table that has a row for each.

The values are written into the keys, so that a model, and a fit that is saved with it, depends on no other file.
"""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from lawpal_stan._base import arguments
from lawpal_stan._base.files import user_path
from lawpal_stan.errors import ModelError, suggest

_EXAMPLE = 'names = { column = "location" }'


def with_table_written_out(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys without `strata.table`, and with the values in place of each `{ column = "…" }` that refers to it."""
    strata = keys.get("strata")
    if not isinstance(strata, Mapping) or strata.get("table") is None:
        return dict(keys)
    frame = _frame(strata["table"])
    strata = {key: value for key, value in strata.items() if key != "table"}
    frame = _by_name(frame, arguments.plain(strata.get("names"), "strata.names") if "names" in strata else None)

    def filled(value: Any, place: str) -> Any:
        return _numbers(frame, value["column"], place) if _is_column(value) else value

    def each_filled(table: Any, place: str) -> Any:
        return {k: filled(v, f"{place}.{k}") for k, v in table.items()} if isinstance(table, Mapping) else table

    written = {**keys, "strata": {"names": []} | strata | {"names": list(frame.index)}}
    written |= {key: filled(keys[key], key) for key in ("population",) if key in keys}
    written |= {key: each_filled(keys[key], key) for key in ("parameters", "initial") if key in keys}
    return written


def _is_column(value: Any) -> bool:
    return isinstance(value, Mapping) and list(value) == ["column"]


def _frame(table: Any) -> pd.DataFrame:
    """Cells of a file stay text, so that a code such as 01 keeps its zero, and NA is still Namibia."""
    try:
        if not isinstance(table, str | os.PathLike):
            return pd.DataFrame(table)
        with user_path(table).open(encoding="utf-8-sig", newline="") as file:  # pandas would also fetch an address
            separator = max(",;\t", key=file.readline().count)
            file.seek(0)
            frame = pd.read_csv(file, sep=separator, dtype=str, keep_default_na=False, skipinitialspace=True)
        return frame.rename(columns=str.strip)
    except OSError as error:
        raise ModelError(f"strata.table: cannot read {table}: {error.strerror}.", file=str(table)) from error
    except (ValueError, TypeError) as error:
        raise ModelError(
            f"strata.table: expected a CSV file in UTF-8, a DataFrame or a dict of columns ({str(error).strip()})."
        ) from None


def _column(frame: pd.DataFrame, name: Any, place: str) -> pd.Series:
    columns = [str(column) for column in frame.columns]
    if columns.count(arguments.text(name, f"{place}.column")) != 1:
        problem = "more than one column" if name in columns else "no column"
        raise ModelError(f'{place}: strata.table has {problem} "{name}"{suggest(name, columns)}', column=name)
    return frame.iloc[:, columns.index(name)]


def _by_name(frame: pd.DataFrame, names: Any) -> pd.DataFrame:
    """Indexed by the strata's names: those in a column, or else the labels of the rows."""
    if names is not None and not _is_column(names):
        raise ModelError(f"strata.names: with a table, say which column has the names, as in {_EXAMPLE}.")
    if names is None and frame.index.dtype.kind in "iu" and frame.index.name is None:
        raise ModelError(f"strata.names: say which column of the table has the names, as in {_EXAMPLE}.")
    labels = frame.index if names is None else _column(frame, names["column"], "strata.names")
    labels = ["" if pd.isna(label) else str(label).strip() for label in labels]
    if "" in labels:
        raise ModelError(
            f"strata.names: row {labels.index('') + 2} of the table has no name.", row=labels.index("") + 2
        )
    return frame.set_axis(list(arguments.texts(labels, "strata.names")))


def _numbers(frame: pd.DataFrame, name: Any, place: str) -> list[float]:
    cells = _column(frame, name, place)
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    if lacking := list(numbers.index[~numbers.abs().lt(float("inf"))]):
        cell = cells[lacking[0]]
        found = "nothing" if pd.isna(cell) or cell == "" else arguments.shown(cell)
        others = f" {len(lacking) - 1:,} more have no number either." if lacking[1:] else ""
        raise ModelError(
            f'{place}: for {arguments.shown(lacking[0])}, the column "{name}" has {found} '
            f"in place of a number.{others}",
            column=name,
        )
    return [int(value) if value.is_integer() else value for value in numbers]
