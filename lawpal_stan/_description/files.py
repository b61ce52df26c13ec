"""Reads and writes model files, which are TOML, and makes changed copies of a model's keys."""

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
from lawpal_stan._description.tables import with_paths_from, with_table_written_out
from lawpal_stan.errors import LawpalError, ModelError

#: A larger file is more likely to be the data, given in the model's place by mistake, unless it has strata.
MAX_BYTES = 1_000_000
# Strata bring matrices. This has room for one between the most strata that a model may have, written in full.
_MAX_BYTES_WITH_STRATA = 1_000_000_000
# How a model with strata begins: with their table, or with the line that `to_toml` writes first.
_SIGN_OF_A_MODEL = re.compile(rb"^[ \t]*(\[[ \t]*strata\b|strata[ \t]*[.=]|format[ \t]*=)", re.MULTILINE)
# A list of numbers as `tomli_w` writes it, with a line for each. Text is always quoted, so none can look like this.
_LIST_OF_NUMBERS = re.compile(r"\[\n((?: +[-+\d][-+.\de]*,\n)++) *\]")

# The order of these tables' entries matters: the first flow decides where people start, and the order of the parameters
# is that of the draws.
_ORDERED_TABLES = ("flows", "initial", "parameters")


def read_text(path: str | os.PathLike[str]) -> str:
    """Return the text of a model file, which may be in UTF-8 or UTF-16."""
    try:
        with user_path(path).open("rb") as file:
            content, limit = file.read(MAX_BYTES + 1), MAX_BYTES
            if len(content) > limit and _SIGN_OF_A_MODEL.search(content.replace(b"\0", b"")):  # UTF-16 has zeros.
                limit = _MAX_BYTES_WITH_STRATA
                while len(content) <= limit and (more := file.read(len(content))):
                    content += more
    except OSError as error:
        raise ModelError(f"Cannot read the model file {path}: {error.strerror}.") from error
    except LawpalError:
        raise ModelError(f"Expected the path of a model file, not {path!r}.") from None
    if len(content) > limit:
        raise ModelError(f"{path} is larger than the limit of {limit:,} bytes for a model file. Is it the data?")
    try:  # Windows editors add a byte-order mark, or save as UTF-16.
        return content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ModelError(f"{path}: line {line} is not UTF-8 text. Save the model file as UTF-8.") from None


def from_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the keys in a model file. The path of each table that it names starts from the file's own folder."""
    keys = from_toml(read_text(path))
    return with_paths_from(user_path(path).parent, keys)


def from_toml(text: str) -> dict[str, Any]:
    """Return the keys in the text of a model file."""
    text = arguments.text(text, "model").replace("\r\n", "\n").replace("\r", "\n")
    if fenced := re.fullmatch(r"```\w*(\n.*)```\s*", text, re.DOTALL):  # as copied from the manual
        text = fenced[1]
    try:
        return _parsed(text)
    except RecursionError:
        raise ModelError("The model's tables and lists are nested too deeply.") from None
    except ValueError as error:
        line = ""
        if number := re.search(r"at line (\d+)", str(error)):
            at_fault = text.split("\n")[int(number[1]) - 1]
            line = f" in {arguments.shown(at_fault.strip())}"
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
    """Return the text of a model file that has these keys.

    `tomli_w` would move an entry that is itself a table to the end of its own table. So where the order matters, the
    entries are written one by one. A list of numbers takes one line, and so a matrix has a line for each row.
    """
    text = tomli_w.dumps(
        {"format": FORMAT, **{key: value for key, value in keys.items() if key not in _ORDERED_TABLES}}
    )
    for table in (name for name in _ORDERED_TABLES if name in keys):
        text += "".join([f"\n[{table}]\n", *(f"{_entry_line(*entry)}\n" for entry in keys[table].items())])
    return _LIST_OF_NUMBERS.sub(lambda found: f"[{' '.join(found[1].split()).removesuffix(',')}]", text)


def _entry_line(name: str, value: Any) -> str:
    """Return `name = value` in TOML, with a table written inline."""
    if not isinstance(value, dict):
        return tomli_w.dumps({name: value}).strip()
    quoted_name = tomli_w.dumps({name: 0}).rpartition(" = ")[0]
    entries = ", ".join(_entry_line(*entry) for entry in value.items())
    return f"{quoted_name} = {{ {entries} }}"


def changed(keys: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's keys with some changes, for `Model.replace`.

    A new value replaces the old one, and None removes it. `parameters` and `define` are changed entry by entry. A
    parameter that the changed model does not use is dropped, unless the changes or a define mention it.
    """
    changes = {k: v if v is None or isinstance(v, Mapping) else arguments.plain(v, k) for k, v in changes.items()}
    merged = {**keys, **changes}
    tables = {name: changes.get(name) or {} for name in ("parameters", "define", "effects")}
    mentioned = {name for table in tables.values() if isinstance(table, Mapping) for name in table}
    for name in ("parameters", "define"):
        if isinstance(tables[name], Mapping) and merged.get(name) is not None:
            # A name that the changes give to another table, as when a parameter becomes a define, leaves this one.
            kept = {
                key: value for key, value in keys.get(name, {}).items() if key not in mentioned or key in tables[name]
            }
            merged[name] = kept | dict(tables[name])
    merged = arguments.plain(with_table_written_out(merged))
    unused = set(read(merged).unused)
    in_defines = {name for value in merged.get("define", {}).values() for name in re.findall(NAME, str(value))}
    for name in unused - mentioned - in_defines:
        merged.get("parameters", {}).pop(name, None)
    return merged
