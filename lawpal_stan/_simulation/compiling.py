"""Numba's `njit`, with the options that this package uses and a cache that cannot go stale.

Numba checks only the file of the function that it loads from its cache. After an upgrade, an unchanged function would
go on running the old code of those that it calls in other files. So here the name under which a function is cached ends
in a digest of every source file that it can reach.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from lawpal_stan._base.environment import cache_folder
from lawpal_stan._description import expressions

#: The options for a function that Python calls. Like all compiled functions here, it must allocate no arrays: reference
#: counts are turned off, so that passing an array costs nothing. With NumPy's error model, dividing by zero gives ∞ and
#: does not raise. Leaving out the wrapper for C makes compiling quicker.
OUTER: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

#: The options for a function that only compiled code calls. It gets no wrapper for Python either, which can take longer
#: to compile than the function does.
INNER: dict[str, Any] = {**OUTER, "no_cpython_wrapper": True}

#: The options for a function of single numbers. It is inlined, so that a loop which calls it can still be vectorised.
INLINE: dict[str, Any] = {**INNER, "forceinline": True, "fastmath": {"contract"}}

_CONFIG: Any = numba.config  # Its settings are made as it is imported, where mypy cannot see them.


def njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a function as `numba.njit` does, and caches it wherever that can be written."""

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_digest(function.__module__)}"
        # Numba caches beside the source or in the other folder, and raises an error if it can write to neither.
        for folder in (_CONFIG.CACHE_DIR, str(cache_folder() / "numba")):
            with _caching_in(folder), suppress(RuntimeError):
                return numba.njit(**options)(function)
        uncached: dict[str, Any] = options | {"cache": False}
        return numba.njit(**uncached)(function)

    return decorate


def _call_address(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Return the signature of `call_address`, and the function that generates its code."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * len(arguments))
        function = builder.inttoptr(values[0], function_type.as_pointer())
        return builder.call(function, [builder.extract_value(values[1], at) for at in range(len(arguments))])

    return numba.float64(address, arguments), generate


#: In compiled code, `call_address(address, (x, …))` calls the C function of doubles that lies at this address. The
#: address is an ordinary integer, because Numba would not cache code that referred to a function through ctypes.
call_address: Any = intrinsic(_call_address)


@contextmanager
def _caching_in(folder: str) -> Iterator[None]:
    """Make Numba choose this folder for the cache of the functions that are decorated inside the block."""
    before, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, folder
    try:
        yield
    finally:
        _CONFIG.CACHE_DIR = before


def _digest(name: str) -> str:
    """Return a digest of a module's source, and of the modules of its package whose compiled code it imports."""
    module = sys.modules[name]
    # `expressions` has constants that may be compiled in, and this file has the options and `call_address`.
    files = (module.__file__, expressions.__file__, __file__)
    digest = hashlib.sha256(b"".join(Path(str(file)).read_bytes() for file in files))
    imported = {
        value.__name__ if isinstance(value, ModuleType) else value.py_func.__module__
        for value in vars(module).values()
        if isinstance(value, ModuleType | numba.core.dispatcher.Dispatcher)
    }
    for other in sorted(imported - {name}):
        if other.partition(".")[0] == name.partition(".")[0]:
            digest.update(_digest(other).encode())
    return digest.hexdigest()[:8]
