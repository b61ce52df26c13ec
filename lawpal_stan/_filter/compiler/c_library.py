"""Finds functions in the C library, which compiled code calls for the operations that it has no instructions for."""

import ctypes
import sys
from functools import cache


@cache
def function_address(name: str) -> int:
    """Return the address of the C library's function of this name, or raise an error that says how to do without it."""
    # Python is itself linked to the library of mathematical functions, so outside Windows the process has them already.
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    if not hasattr(library, name):
        raise NotImplementedError(f'The C library has no function "{name}". Give its row of OPERATIONS a formula.')
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0
