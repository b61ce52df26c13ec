"""How a message spells an option of the reader, so that the user can type just what it says.

The same option is given in three ways, depending on what is being read:

    the counts                    decimal=","                   --decimal ,
    a file of covariates          "decimal": ","                --covariates-option decimal=,
    a table that a model names    decimal = ","
"""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from lawpal_stan import errors

#: Takes an option's name, and its value or None.
Spelling = Callable[[str, Any], str]


def _for_counts(name: str, value: Any) -> str:
    """The spelling for the counts, whose options are keywords in Python and flags on the command line."""
    if not isinstance(value, dict):
        return errors.option(name, value)
    ((column, cell),) = value.items()
    return errors.worded(python=f'{name}={{"{column}": {cell}}}', command_line=f'--{name} "{column}={cell}"')


_SPELLING: ContextVar[Spelling] = ContextVar("spelling", default=_for_counts)


def option(name: str, value: Any = None) -> str:
    """An option as the user would give it for the table that is being read. The value of `where` is a dict."""
    return _SPELLING.get()(name, value)


@contextmanager
def spelled(spelling: Spelling) -> Iterator[None]:
    """Within this block, `option` spells options in this way."""
    token = _SPELLING.set(spelling)
    try:
        yield
    finally:
        _SPELLING.reset(token)


def as_model_key(name: str, value: Any) -> str:
    """The spelling for a table that a model file names, whose options stand beside `file` in TOML."""
    if isinstance(value, dict):
        entries = ", ".join(f"{_literal(key)} = {_literal(each)}" for key, each in value.items())
        return f"{name} = {{ {entries} }}"
    return f'the key "{name}"' if value is None else f"{name} = {_literal(value)}"


def for_side_file(file: str | None) -> Spelling:
    """The spelling for a file of covariates. `file` is its name if there are several to tell apart, and else None."""

    def spelling(name: str, value: Any) -> str:
        entry = f'"{name}"' if value is None else f'"{name}": {value if isinstance(value, bool) else _literal(value)}'
        return errors.worded(python=entry, command_line=_side_flags(file, name, value))

    return spelling


def _side_flags(file: str | None, name: str, value: Any) -> str:
    """Write an option as one or more `--covariates-option`, with quotes where a shell would need them."""
    key = name.replace("_", "-") if file is None else f"{file}:{name.replace('_', '-')}"
    if isinstance(value, dict):
        value = [f"{column}={cell}" for column, cell in value.items()]
    if value is None or value is True:
        settings = [key]
    else:
        settings = [f"{key}={each}" for each in (value if isinstance(value, list) else [value])]
    words = [each if re.fullmatch(r"[\w.,:=+/-]+", each) else f'"{each}"' for each in settings]
    return " ".join(f"--covariates-option {word}" for word in words)


def _literal(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
