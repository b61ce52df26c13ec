"""Repairs a CmdStan that an update of the compiler or the system has left behind.

CmdStan keeps Stan's headers in a precompiled form, which clang refuses once it or the system's headers have changed, as
they do with each update of Xcode. make does not notice, so every compile fails until that one file is rebuilt.
"""

import re
import shutil
from contextlib import suppress
from pathlib import Path

from filelock import AcquireReturnProxy

from lawpal_stan._base.console import say
from lawpal_stan._stan.engines.cache import take_turn
from lawpal_stan._stan.engines.processes import CommandError, workspace
from lawpal_stan._stan.engines.toolchain import (
    UNFINISHED,
    executable_name,
    inspect_toolchain,
    make_program,
    make_variables,
)
from lawpal_stan.errors import EngineError

# The names that compilers give to a precompiled header, in a line that reports an error.
_HEADER_ERROR = re.compile(r"error: .*(\bPCH\b|precompiled (header|file)|AST file|\.gch\b)")


def blames_precompiled_header(console: str) -> bool:
    """Return whether the output of a failed compile says that the precompiled header is at fault."""
    return _HEADER_ERROR.search(console) is not None


def rebuild_precompiled_header(cmdstan: Path, stale_at: float) -> None:
    """Rebuild the precompiled header, unless another process has done so since the time `stale_at`."""
    try:
        with _turn_to_repair(cmdstan), workspace() as work:
            (name,) = make_variables(work, cmdstan, ["PRECOMPILED_MODEL_HEADER"]).values()
            header = cmdstan / name
            if not name or (header.exists() and header.stat().st_mtime > stale_at):
                return
            say("CmdStan's precompiled header is out of date, as after an update of the compiler. Rebuilding it.")
            header.unlink(missing_ok=True)
            work.run([make_program(), name], cwd=cmdstan)
    except (CommandError, OSError) as error:
        raise EngineError(
            f"The precompiled header of CmdStan in {cmdstan} is out of date, and could not be rebuilt:\n"
            f"{_reason(error)}\nRun `lawpal install-cmdstan --rebuild`, as a user who may write to that folder."
        ) from None


def rebuild_everything(cmdstan: Path, jobs: int) -> None:
    """Remove all that was compiled in CmdStan's folder, and compile it again. No fit uses it until that succeeds."""
    try:
        with _turn_to_repair(cmdstan), workspace() as work:
            (cmdstan / UNFINISHED).touch()
            inspect_toolchain.cache_clear()
            # The Stan compiler comes ready-made. `clean-all` removes it, and make might then download another.
            stanc, kept = cmdstan / "bin" / executable_name("stanc"), cmdstan / "bin" / "kept-stanc"
            with suppress(FileNotFoundError):
                shutil.move(stanc, kept)
            work.run([make_program(), "clean-all"], cwd=cmdstan)
            with suppress(FileNotFoundError):
                shutil.move(kept, stanc)
            work.run([make_program(), f"-j{jobs}", "build"], cwd=cmdstan)
            (cmdstan / UNFINISHED).unlink()
    except (CommandError, OSError) as error:
        advice = "Remove that folder, and run `lawpal install-cmdstan`."
        raise EngineError(f"CmdStan in {cmdstan} could not be rebuilt:\n{_reason(error)}\n{advice}") from None


def _turn_to_repair(cmdstan: Path) -> AcquireReturnProxy:
    return take_turn(cmdstan / "lawpal.lock", "Waiting for another process that is repairing CmdStan...")


def _reason(error: CommandError | OSError) -> str:
    return error.ending() if isinstance(error, CommandError) else str(error)
