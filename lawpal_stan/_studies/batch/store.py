"""The output folder of a batch, which is also its memory.

A region's folder counts as finished only if its `result.json` has the right fingerprint, and the checksums of the files
beside it. That file is written last, so a batch may be killed at any moment.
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
    """Plain lower-case letters and a hash, so that no name is a path, a device or, on any disk, another's twin."""
    letters = unicodedata.normalize("NFKD", region).encode("ascii", "ignore").decode().lower()
    readable = "-".join(re.findall(r"[a-z0-9]+", letters))[:40].rstrip("-") or "region"
    return f"{readable}-{_checksum(region.encode(errors='surrogatepass'))[:12]}"


class Store:
    def __init__(self, root: Path) -> None:
        self.root = root

    def folder(self, region: str) -> Path:
        return self.root / "regions" / folder_name(region)

    def has_files(self, region: str) -> bool:
        return any((self.folder(region) / name).exists() for name in FILES)

    def finished(self, region: str, fingerprint: str) -> dict[str, Any] | None:
        """The region's row of the table, if its result is whole and is of the same model, data and settings."""
        folder = self.folder(region)
        try:
            record = json.loads((folder / _RECORD).read_bytes())
            found = {name: _checksum((folder / name).read_bytes()) for name in FILES if (folder / name).exists()}
            return dict(record["row"]) if (record["fingerprint"], record["files"]) == (fingerprint, found) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def keep(self, region: str, fingerprint: str, fitted: Fitted) -> None:
        folder = self.folder(region)
        checksums = {name: _checksum(content) for name, content in fitted.files.items()}
        record = {"region": region, "fingerprint": fingerprint, "files": checksums, "row": fitted.row}
        # The old draws stay until the new ones replace them, but nothing that describes them may outlast them.
        _remove(*(folder / name for name in (_RECORD, *FILES[1:])), *folder.glob(".lawpal-*"))
        for name, content in (fitted.files | {_RECORD: json.dumps(record, indent=1).encode()}).items():
            with atomic_path(folder / name) as temporary:
                temporary.write_bytes(content)

    def forget_overview(self) -> None:
        """Before results change, so that a run that is killed leaves no table of results that are gone."""
        _remove(self.root / TABLE, self.root / INDEX)


@contextmanager
def open_store(out: str | os.PathLike[str]) -> Iterator[Store]:
    root = writable_folder(out)
    if not (root / "regions").exists() and (taken := [name for name in (TABLE, INDEX) if (root / name).exists()]):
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
