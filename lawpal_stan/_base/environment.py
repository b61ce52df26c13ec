"""The folders that the package reads and writes, and the environment variables that configure it."""

import os
from pathlib import Path

import platformdirs

from lawpal_stan._base.files import user_path
from lawpal_stan.errors import EngineError

_PACKAGE = Path(__file__).resolve().parents[1]


def bundled(folder: str) -> Path:
    """Return the path of a folder that ships with the package, which is "stan" or "data".

    It is inside the package in an installed wheel, and beside the package in a checkout of the source.
    """
    beside = _PACKAGE.parent
    return (beside if (beside / "pyproject.toml").is_file() else _PACKAGE / "_bundled") / folder


def stan_include_path() -> Path:
    """Return the folder to give to the Stan compiler, so that a program can `#include lawpal.stan`.

    Returns:
        The folder of the Stan library. cmdstanpy takes it as `stanc_options={"include-paths": [str(folder)]}`.

    Example:
        >>> (lp.stan_include_path() / "lawpal.stan").is_file()
        True
    """
    return bundled("stan")


def cache_folder() -> Path:
    """Return the folder for compiled models and downloads: `LAWPAL_CACHE`, or else the user's cache folder."""
    return user_path(os.environ.get("LAWPAL_CACHE") or platformdirs.user_cache_dir("lawpal-stan"))


def offline() -> bool:
    """Return whether `LAWPAL_OFFLINE` is set, which forbids contact with GitHub."""
    return os.environ.get("LAWPAL_OFFLINE", "").strip().lower() not in ("", "0", "false", "no")


def available_cores() -> int:
    """Return the number of cores to use: `LAWPAL_CORES`, or else all that this process may run on."""
    if setting := os.environ.get("LAWPAL_CORES", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise EngineError(f'LAWPAL_CORES is "{setting}"; set it to a whole number of at least 1, or unset it.')
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
