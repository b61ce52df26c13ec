"""Model files, and changed copies of their keys."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import tomli_w

from lawpal_stan._base import arguments
from lawpal_stan._base.files import user_path
from lawpal_stan._description.parser import NAME
from lawpal_stan._description.reading import FORMAT, read
from lawpal_stan._description.units import with_table_written_out
from lawpal_stan.errors import LawpalError, ModelError

MAX_BYTES = 1_000_000

_IN_ORDER = ("flows", "initial", "parameters")


def read_text(path: str | os.PathLike[str]) -> str:
    try:
        with user_path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"Cannot read the model file {path}: {error.strerror}.") from error
    except LawpalError:
        raise ModelError(f"Expected the path of a model file, not {path!r}.") from None
    if len(content) > MAX_BYTES:
        raise ModelError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes for a model file. Is it the data?")
    try:  # Windows editors add a byte-order mark, or save as UTF-16.
        return content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ModelError(f"{path}: line {line} is not UTF-8 text. Save the model file as UTF-8.") from None


def from_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keys in a file. The path of a table of strata starts from the file's own folder."""
    keys = from_toml(read_text(path))
    if isinstance(strata := keys.get("strata"), dict) and isinstance(strata.get("table"), str):
        strata["table"] = str(user_path(path).parent / user_path(strata["table"]))
    return keys


def from_toml(text: str) -> dict[str, Any]:
    text = arguments.text(text, "model").replace("\r\n", "\n").replace("\r", "\n")
    if fenced := re.fullmatch(r"```\w*(\n.*)```\s*", text, re.DOTALL):  # as copied from the manual
        text = fenced[1]
    try:
        return _parsed(text)
    except RecursionError:
        raise ModelError("The model's tables and lists are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f" in {arguments.shown(text.split(chr(10))[int(place[1]) - 1].strip())}" if place else ""
        raise ModelError(
            f"The model is not valid TOML: {error}{line}. "
            'Flows, rates and priors go in straight quotes: "I -> R" = "gamma".'
        ) from None


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:  # Text pasted from a web page or a word processor has no-break spaces.
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))


def to_toml(keys: Mapping[str, Any]) -> str:
    """Some tables are written a line for each entry. An entry that is a table of its own would move to the end.

    That would change where people start, which the first flow decides, or the order of the draws.
    """
    text = tomli_w.dumps({"format": FORMAT, **{key: value for key, value in keys.items() if key not in _IN_ORDER}})
    for table in (name for name in _IN_ORDER if name in keys):
        text += "".join([f"\n[{table}]\n", *(f"{_entry(*entry)}\n" for entry in keys[table].items())])
    return text


def _entry(name: str, value: Any) -> str:
    if not isinstance(value, dict):
        return tomli_w.dumps({name: value}).strip()
    return _entry(name, 0).removesuffix("0") + "{ " + ", ".join(_entry(*entry) for entry in value.items()) + " }"


def changed(keys: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """New keys replace old ones, and None removes them. `parameters` and `define` change entry by entry."""
    changes = {k: v if v is None or isinstance(v, Mapping) else arguments.plain(v, k) for k, v in changes.items()}
    merged = {**keys, **changes}
    tables = {name: changes.get(name) or {} for name in ("parameters", "define", "effects")}
    mentioned = {name for table in tables.values() if isinstance(table, Mapping) for name in table}
    for name in ("parameters", "define"):
        if isinstance(tables[name], Mapping) and merged.get(name) is not None:
            kept = {
                key: value for key, value in keys.get(name, {}).items() if key not in mentioned or key in tables[name]
            }
            merged[name] = kept | dict(tables[name])
    merged = arguments.plain(with_table_written_out(merged))
    unused = set(read(merged).unused)
    for name in unused - mentioned - set(re.findall(NAME, " ".join(map(str, merged.get("define", {}).values())))):
        merged.get("parameters", {}).pop(name, None)
    return merged
