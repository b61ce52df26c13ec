"""Writing files so that a failure loses nothing, and so that text stays text in a spreadsheet."""

from __future__ import annotations

import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from lawpal_stan.errors import LawpalError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def user_path(path: str | os.PathLike[str]) -> Path:
    """With `~` expanded. A name such as `~$model.toml`, on which `Path.expanduser` fails, stays as it is."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise LawpalError(f"Expected a path, as text or a Path, not {path!r}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with the same suffix, which replaces `path` if the block succeeds.

    Args:
        path: The file to write. Its folder is made if need be.

    Returns:
        A context manager.

    Example:
        >>> with atomic_path("figure.png") as temporary:  # doctest: +SKIP
        ...     figure.savefig(temporary)
    """
    target = Path(os.path.realpath(user_path(path)))
    temporary = target.parent / f".lawpal-{uuid.uuid4().hex[:12]}{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(target)
    except OSError as error:
        raise LawpalError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def writable_folder(path: str | os.PathLike[str]) -> Path:
    """Create the folder and write to it once, so that a long run cannot end with nowhere to put its results.

    Args:
        path: The folder. It may start with `~`.

    Returns:
        Its path.

    Example:
        >>> fit.save(writable_folder("~/fits") / "fit.nc")  # doctest: +SKIP
    """
    folder = user_path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    except OSError as error:
        reason = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise LawpalError(f"Cannot write to the folder {path}: {reason}. Choose another folder.") from error


def write_csv(frame: pd.DataFrame | pd.Series, target: str | os.PathLike[str] | TextIO, **options: Any) -> None:
    """Write a table with `to_csv(**options)`, putting an apostrophe before text that would start a formula.

    Args:
        frame: The table.
        target: A path, which is replaced only once all is written; or an open text file.
        **options: Those of `DataFrame.to_csv`.

    Example:
        >>> import sys, pandas as pd
        >>> write_csv(pd.DataFrame({"region": ["=A1"]}), sys.stdout, index=False)
        region
        '=A1
    """
    safe = frame.to_frame() if frame.ndim == 1 else frame.copy()
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(position, safe.iloc[:, position].map(_as_text))
    safe = safe.rename(index=_as_text, columns=_as_text).rename_axis(index=_as_text, columns=_as_text)
    options = {"lineterminator": "\n", **options}
    if isinstance(target, str | os.PathLike):
        with atomic_path(target) as temporary:
            safe.to_csv(temporary, **options)
    else:
        safe.to_csv(target, **options)


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # The csv module leaves a lone carriage return unquoted, and a spreadsheet would start a new row there.
    text = re.sub(r"\r\n?", "\n", cell)
    return f"'{text}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else text
