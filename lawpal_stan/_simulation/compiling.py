"""Numba's `njit`, with a cache that notices a change to a function that is called from another file.

Numba checks only the file of the function that it loads. After an upgrade, an unchanged loop would go on running the
old code of its callees. So the name under which a function is cached ends in a digest of every source that it reaches.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

from lawpal_stan._base.environment import cache_folder
from lawpal_stan._description import expressions

#: Options for a function that allocates nothing. With NumPy's error model, dividing by zero gives ∞ and does not raise.
#: Without reference counts, passing arrays costs nothing, and without a wrapper for C, compiling is quicker.
OUTER: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

#: For one that only compiled code calls. A wrapper for Python can take longer to compile than the function does.
INNER: dict[str, Any] = {**OUTER, "no_cpython_wrapper": True}

#: For a function of numbers that must not stop the loop that calls it from being vectorised.
INLINE: dict[str, Any] = {**INNER, "forceinline": True, "fastmath": {"contract"}}

_CONFIG: Any = numba.config  # Its settings are made as it is imported, where mypy cannot see them.


def njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_digest(function.__module__)}"
        # Numba caches beside the source or in the home folder, and raises an error if it can write to neither.
        for folder in (_CONFIG.CACHE_DIR, str(cache_folder() / "numba")):
            with _caching_in(folder), suppress(RuntimeError):
                return numba.njit(**options)(function)
        uncached: dict[str, Any] = options | {"cache": False}
        return numba.njit(**uncached)(function)

    return decorate


@contextmanager
def _caching_in(folder: str) -> Iterator[None]:
    before, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, folder
    try:
        yield
    finally:
        _CONFIG.CACHE_DIR = before


def _digest(name: str) -> str:
    """Of a module and the compiled ones that it imports. `expressions` holds constants that are compiled in."""
    module = sys.modules[name]
    digest = hashlib.sha256(b"".join(Path(str(source.__file__)).read_bytes() for source in (module, expressions)))
    homes = {
        value.__name__ if isinstance(value, ModuleType) else value.py_func.__module__
        for value in vars(module).values()
        if isinstance(value, ModuleType | numba.core.dispatcher.Dispatcher)
    }
    for home in sorted(homes - {name}):
        if home.partition(".")[0] == name.partition(".")[0]:
            digest.update(_digest(home).encode())
    return digest.hexdigest()[:8]
