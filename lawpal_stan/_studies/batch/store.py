"""The output folder of a batch, which also records which regions are finished.

A region counts as finished only if its `result.json` has the right fingerprint, and the right checksums for the files
beside it. That file is written last, so a batch can be killed at any moment and then resumed.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lawpal_stan._base.files import atomic_path, writable_folder
from lawpal_stan._studies.batch.region import FILES, Fitted
from lawpal_stan.errors import LawpalError

TABLE, INDEX, _RECORD = "summary.csv", "index.html", "result.json"


def folder_name(region: str) -> str:
    """Return a safe name for a region's folder: its letters and digits in lower case, and a hash of its full name.

    The result is never a path or a Windows device name. The hash keeps apart regions that differ only in case, accents
    or punctuation.
    """
    letters = unicodedata.normalize("NFKD", region).encode("ascii", "ignore").decode().lower()
    readable = "-".join(re.findall(r"[a-z0-9]+", letters))[:40].rstrip("-") or "region"
    return f"{readable}-{_checksum(region.encode(errors='surrogatepass'))[:12]}"


class Store:
    """The folder of a batch, with a subfolder for each region. Get one from `open_store`."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def folder(self, region: str) -> Path:
        return self.root / "regions" / folder_name(region)

    def has_files(self, region: str) -> bool:
        """Return whether the region's folder has any results, even if they are incomplete or out of date."""
        return any((self.folder(region) / name).exists() for name in FILES)

    def finished(self, region: str, fingerprint: str) -> dict[str, Any] | None:
        """Return the region's row of the table, or None unless its files are intact and match the fingerprint."""
        folder = self.folder(region)
        try:
            record = json.loads((folder / _RECORD).read_bytes())
            found = {name: _checksum((folder / name).read_bytes()) for name in FILES if (folder / name).exists()}
            is_current = record["fingerprint"] == fingerprint and record["files"] == found
            return dict(record["row"]) if is_current else None
        except (OSError, ValueError, KeyError, TypeError):  # The record is missing or damaged.
            return None

    def keep(self, region: str, fingerprint: str, fitted: Fitted) -> None:
        """Write a region's files, and then the record that marks it as finished."""
        folder = self.folder(region)
        checksums = {name: _checksum(content) for name, content in fitted.files.items()}
        record = {"region": region, "fingerprint": fingerprint, "files": checksums, "row": fitted.row}
        # An earlier fit stays until the new one replaces it. The files that describe it go first, so that they are
        # never found beside the new fit. So do any temporary files that a killed run left behind.
        _saved_fit, *descriptions = FILES
        _remove(*(folder / name for name in (_RECORD, *descriptions)), *folder.glob(".lawpal-*"))
        record_last = {**fitted.files, _RECORD: json.dumps(record, indent=1).encode()}
        for name, content in record_last.items():
            with atomic_path(folder / name) as temporary:
                temporary.write_bytes(content)

    def forget_overview(self) -> None:
        """Remove the table and the index page, so that a killed run leaves none that describes replaced results."""
        _remove(self.root / TABLE, self.root / INDEX)


@contextmanager
def open_store(out: str | os.PathLike[str]) -> Iterator[Store]:
    """Create or reopen the folder of a batch, and lock it against other batches for the length of the block."""
    root = writable_folder(out)
    taken = [name for name in (TABLE, INDEX) if (root / name).exists()]
    if taken and not (root / "regions").exists():
        raise LawpalError(f"{out} is not the folder of a batch, and its {taken[0]} would be lost. Choose another.")
    writable_folder(root / "regions")
    try:
        lock = FileLock(root / "regions" / ".lock").acquire(blocking=False)
    except Timeout:
        raise LawpalError(f"Another batch is writing to {out}. Wait for it, or choose another folder.") from None
    with lock:
        yield Store(root)


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _remove(*paths: Path) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise LawpalError(f"Cannot replace {path}: {error.strerror}. Move it away, and run again.") from error
