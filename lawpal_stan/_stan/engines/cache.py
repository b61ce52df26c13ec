"""The cache of compiled programs.

An entry is a folder named by a hash of all that went into it, which holds one file and its checksum. Processes
that want the same entry take turns, so that one compiles and the rest wait. An entry whose checksum is wrong or
missing, as after a crash or a full disk, counts as absent.
"""

import hashlib
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from filelock import AcquireReturnProxy, FileLock, Timeout

from lawpal_stan._base.console import say
from lawpal_stan._base.environment import cache_folder
from lawpal_stan.errors import EngineError


def models_folder() -> Path:
    return cache_folder().absolute() / "models"


def cached_file(name: str, ingredients: object, build: Callable[[Path], None]) -> Path:
    """Return the path of the file that is made from `ingredients`. If the cache lacks it, `build(path)` writes it.

    The key is a hash of the `repr` of the ingredients, so that must show everything on which the file depends.
    """
    entry = models_folder() / hashlib.sha256(repr(ingredients).encode()).hexdigest()[:32]
    path = entry / name
    if _is_intact(path):
        return path
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        with take_turn(entry.with_suffix(".lock"), "Waiting for another process that is compiling the same code..."):
            if not _is_intact(path):
                shutil.rmtree(entry, ignore_errors=True)
                entry.unlink(missing_ok=True)
                entry.mkdir()
                build(path)
                path.with_suffix(".sha256").write_bytes(_checksum(path))
    except OSError as error:
        raise EngineError(
            f"Cannot keep the compiled model in {entry.parent}: {error.strerror}. "
            "Set LAWPAL_CACHE to a folder you can write to."
        ) from None
    return path


def take_turn(path: Path, waiting_message: str) -> AcquireReturnProxy:
    """Hold the lock at `path` for a `with` block, and say so if that means waiting."""
    lock = FileLock(path)
    try:
        return lock.acquire(blocking=False)
    except Timeout:
        say(waiting_message)
        return lock.acquire()


def _is_intact(path: Path) -> bool:
    try:
        expected = path.with_suffix(".sha256").read_bytes()
        return os.access(path, os.X_OK) and _checksum(path) == expected
    except OSError:
        return False


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()
