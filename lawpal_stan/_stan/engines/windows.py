"""Finds the tools and libraries that CmdStan needs on Windows, where their installers leave them off the PATH.

The compiler and make come from RTools. They are put on the PATH of the programs that we start, and not on the user's
own, where RTools' `find` and `sort` would hide Windows' programs of the same names.
"""

import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from lawpal_stan._base.files import user_path

# Where the RTools of R 4.2 and later keeps its compiler, and then where RTools 4.0 does.
_COMPILER_FOLDERS = ("x86_64-w64-mingw32.static.posix/bin", "mingw64/bin")
# Where `python -m cmdstanpy.install_cxx_toolchain` puts RTools, and where RTools' own installer does.
_CMDSTANPY_HOME, _SYSTEM_DRIVE = "~/.cmdstan", "C:/"


def windows_variables(cmdstan: Path | None = None) -> dict[str, str]:
    """Return the environment variables under which CmdStan's tools are found. Other systems need none.

    Given CmdStan's folder, the PATH also has the library TBB, without which its executables do not start.
    """
    if sys.platform != "win32":
        return {}
    folders = _rtools_folders()
    if cmdstan:
        folders.insert(0, Path(os.environ.get("STAN_TBB") or cmdstan / "stan/lib/stan_math/lib/tbb"))
    path = os.pathsep.join([*map(str, folders), os.environ.get("PATH", "")])
    # CmdStan before 2.35 needs mingw32-make. Later ones also take make, which is all that a recent RTools has.
    make = "mingw32-make" if shutil.which("mingw32-make", path=path) else "make"
    return {"PATH": path, "MAKE": os.environ.get("MAKE") or make}


def _rtools_folders() -> list[Path]:
    """Return the folders of RTools' compiler and of its other tools, or none if it is absent or not needed."""
    for root in _rtools_candidates():
        tools = root / "usr" / "bin"
        for compiler in (root / name for name in _COMPILER_FOLDERS):
            if compiler.is_dir() and tools.is_dir():
                return [compiler, tools]
    return []


def _rtools_candidates() -> Iterator[Path]:
    """Yield the folders that may hold the RTools to use, in order of preference."""
    if named := os.environ.get("CMDSTAN_TOOLCHAIN"):
        yield user_path(named)
    if shutil.which("g++") and (shutil.which("mingw32-make") or shutil.which("make")):
        return  # The user has tools already, as from conda, and CmdStan may have been built with them.
    yield from _rtools_inside(_CMDSTANPY_HOME)
    for name in sorted(os.environ, reverse=True):
        if name.startswith("RTOOLS") and name.endswith("_HOME"):  # RTools' installer sets one, such as RTOOLS44_HOME.
            yield Path(os.environ[name])
    yield from _rtools_inside(_SYSTEM_DRIVE)


def _rtools_inside(folder: str) -> list[Path]:
    """Return the copies of RTools in a folder, newest first."""
    return sorted(user_path(folder).glob("[Rr][Tt]ools4*"), key=lambda path: path.name.lower(), reverse=True)
