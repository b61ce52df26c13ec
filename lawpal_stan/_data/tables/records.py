"""Files that name their own columns and need no search for a header: Parquet, and JSON records."""

import io
import json
import re
from typing import Any

import pandas as pd

from lawpal_stan._data.remarks import Remarks, names, quoted
from lawpal_stan._data.tables.objects import has_left_over_index
from lawpal_stan.errors import DataError

MOST_CELLS = 200_000_000


def is_parquet(content: bytes) -> bool:
    """Whether the content starts as a Parquet file does."""
    return content.startswith(b"PAR1\x15")


def is_json(text: bytes) -> bool:
    """Whether the text starts as JSON does. A bracket is not enough, since a header may be `[date],[cases]`."""
    return bool(re.match(rb'\s*(?://.*\s+)*+(\[\s*([\[{"\]]|(-?[\d.]+|null)\s*,)|\{\s*["}])', text))


def parquet_frame(content: bytes) -> pd.DataFrame:
    """Read a Parquet file. Its index becomes a column, unless it only numbers the rows."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise DataError(
            "Reading Parquet needs pyarrow. Install it with: pip install 'lawpal-stan[parquet]'", code="missing_library"
        ) from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        if (cells := file.metadata.num_rows * file.metadata.num_columns) > MOST_CELLS:
            raise DataError(f"The file has {cells:,} cells, and the limit is {MOST_CELLS:,}. Cut it to what you need.")
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"The Parquet file is cut off or damaged ({error}). Download it again.") from error
    return frame.reset_index(drop=has_left_over_index(frame), allow_duplicates=True)


def json_frame(text: bytes, remarks: Remarks) -> pd.DataFrame:
    """Read a list of records, one record on each line, or an object that holds the records or the columns."""
    try:
        document = _parsed(text.decode())
        frame = _table_in(document, remarks)
    except json.JSONDecodeError as error:
        raise DataError(
            f"The JSON is cut off or damaged at line {error.lineno}, column {error.colno} ({error.msg}). "
            "Correct it, or download it again.",
            row=error.lineno,
        ) from error
    except (RecursionError, ValueError, OverflowError) as error:
        raise DataError("The JSON does not form a table. Save it as a list of records, or as CSV.") from error
    return _with_short_names(frame)


def _parsed(text: str) -> Any:
    """Parse one JSON document, or several in a row as a list. Comments that start with // may stand between them."""
    decoder, space = json.JSONDecoder(), re.compile(r"\s*(?://.*\s*)*")
    documents, position = [], space.match(text).end()  # type: ignore[union-attr]
    while position < len(text):
        document, end = decoder.raw_decode(text, position)
        documents.append(document)
        position = space.match(text, end).end()  # type: ignore[union-attr]
    return documents if len(documents) > 1 else documents[0]


def _table_in(document: Any, remarks: Remarks) -> pd.DataFrame:
    """Find the table in a JSON document, in any of the layouts that pandas and data portals write."""
    if isinstance(document, list):
        return _table_of_list(document)
    if _are_all(document.get("columns"), str) and _are_all(document.get("data"), list):  # pandas' orient="split"
        index = document.get("index")
        frame = pd.DataFrame(document["data"], index, document["columns"])
        return frame.reset_index(drop=index is None or index[0] == 0, allow_duplicates=True)
    if lists := _lists_of_records(document):
        # Portals put a short list that describes the fields beside the records.
        lists = {key: rows for key, rows in lists.items() if not key.endswith(("fields", "columns"))} or lists
        if len(lists) > 1:
            raise DataError(f"The JSON holds several lists of records: {names(list(lists))}. Save one by itself.")
        ((key, rows),) = lists.items()
        remarks.note(f"Records under {quoted(key)}.")
        return pd.json_normalize(rows)
    values = list(document.values())
    if _are_all(values, list):  # a list for each column
        return pd.DataFrame(document)
    if _are_all(values, dict):  # pandas' orient="columns"
        frame = pd.DataFrame(document)
        return frame.reset_index(drop="0" in frame.index, allow_duplicates=True)
    if any(isinstance(value, dict | list) for value in values):
        raise ValueError("neither records nor columns")
    return pd.DataFrame({"time": list(document), "count": values})


def _table_of_list(items: list[Any]) -> pd.DataFrame:
    """Make a table of records, of rows that may start with a header, or of bare counts."""
    if _are_all(items, dict):
        return pd.json_normalize(items)
    if not _are_all(items, list):
        return pd.DataFrame({"count": items})
    if _are_all(items[0], str):
        return pd.DataFrame(items[1:], columns=items[0])
    return pd.DataFrame(items, columns=[f"column {at + 1}" for at in range(len(items[0]))])


def _are_all(items: Any, kind: type) -> bool:
    return isinstance(items, list) and bool(items) and all(isinstance(item, kind) for item in items)


def _lists_of_records(document: dict[str, Any], prefix: str = "") -> dict[str, list[Any]]:
    """Return every list of records in a document, under a path such as `result.records`."""
    found = {}
    for key, value in document.items():
        if _are_all(value, dict):
            found[prefix + key] = value
        elif isinstance(value, dict):
            found |= _lists_of_records(value, f"{prefix}{key}.")
    return found


def _with_short_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Remove the prefix that GeoJSON and ArcGIS give to each field, unless names would then clash."""
    short = [re.sub(r"^(properties|attributes|fields)\.", "", str(name)) for name in frame.columns]
    return frame.set_axis(short, axis=1) if len(set(short)) == len(short) else frame
