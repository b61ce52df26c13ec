"""Where the package keeps things, and the environment variables that change it."""

import os
from pathlib import Path

import platformdirs

from lawpal_stan._base.files import user_path
from lawpal_stan.errors import EngineError

_PACKAGE = Path(__file__).resolve().parents[1]


def bundled(folder: str) -> Path:
    """`stan` or `data`: inside the package in a wheel, beside it in a checkout."""
    beside = _PACKAGE.parent
    return (beside if (beside / "pyproject.toml").is_file() else _PACKAGE / "_bundled") / folder


def stan_include_path() -> Path:
    """The folder to give stanc, so that a program can `#include lawpal.stan`.

    Returns:
        The folder of the Stan library. cmdstanpy takes it as `stanc_options={"include-paths": [str(folder)]}`.

    Example:
        >>> (lp.stan_include_path() / "lawpal.stan").is_file()
        True
    """
    return bundled("stan")


def cache_folder() -> Path:
    """Where compiled models and downloads are kept: `LAWPAL_CACHE`, or the user's cache folder."""
    return user_path(os.environ.get("LAWPAL_CACHE") or platformdirs.user_cache_dir("lawpal-stan"))


def offline() -> bool:
    """Whether `LAWPAL_OFFLINE` forbids contact with GitHub."""
    return os.environ.get("LAWPAL_OFFLINE", "").strip().lower() not in ("", "0", "false", "no")


def available_cores() -> int:
    """`LAWPAL_CORES`, or else the number of cores that this process may use."""
    if setting := os.environ.get("LAWPAL_CORES", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise EngineError(f'LAWPAL_CORES is "{setting}"; set it to a whole number of at least 1, or unset it.')
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
