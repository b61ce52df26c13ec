"""Runs other programs in such a way that none outlives this process.

Signal handlers cannot promise that: only the main thread may have them, and SIGKILL runs none. So programs run in a
workspace, which has a watchdog process. If this process dies without clearing up, the watchdog stops the programs and
removes the scratch folder.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from lawpal_stan._stan.engines import watchdog
from lawpal_stan._stan.engines.windows import windows_variables
from lawpal_stan.errors import EngineError

Command = Sequence[str | Path]

#: If we are ourselves run by `make`, these variables would pass its options on to the `make` that builds CmdStan.
MAKE_OPTIONS = ("MAKEFLAGS", "MFLAGS", "MAKELEVEL")


class CommandError(Exception):
    """A program could not be started, or ended badly."""

    def __init__(self, output: Sequence[str]) -> None:
        self.output = [line for line in output if line.strip()]

    def ending(self, lines: int = 8) -> str:
        """Return the last lines that the program printed."""
        return "\n".join(self.output[-lines:])


class Workspace:
    """A scratch folder, and the programs that run in it."""

    def __init__(self, folder: Path, on_exit: ExitStack) -> None:
        self.folder = folder
        self._on_exit = on_exit

    def run(self, command: Command, cwd: Path | None = None, variables: Mapping[str, str] = {}) -> list[str]:
        """Run one command, and return the lines of its output and errors."""
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = self.start(command, variables, cwd=cwd or self.folder, **streams)
        lines = process.communicate()[0].decode(errors="replace").splitlines()
        if process.returncode < 0:
            lines.append(f"It was stopped by signal {-process.returncode}.")
        if process.returncode:
            raise CommandError(lines)
        return lines

    def start(self, command: Command, variables: Mapping[str, str], **options: Any) -> subprocess.Popen[bytes]:
        """Start a command, with more environment `variables` and with `Popen`'s options."""
        inherited = {name: value for name, value in os.environ.items() if name not in MAKE_OPTIONS}
        marks = {"TMPDIR": str(self.folder), watchdog.MARK: f"{inherited.get(watchdog.MARK, '')} {self.folder.name}"}
        environment = inherited | windows_variables() | marks | dict(variables)
        try:
            process = _start_detached(command, env=environment, **options)
        except OSError as error:
            raise CommandError([f"{command[0]} could not be run: {error.strerror}."]) from None
        self._on_exit.callback(_finish, process)
        return process

    def stop(self) -> None:
        """Kill every process that was started here, and every process that names the folder in its arguments."""
        watchdog.stop_processes(str(self.folder))


@contextmanager
def workspace(parent: Path | None = None) -> Iterator[Workspace]:
    """Give a new `Workspace`, in `parent` or among the temporary files. Leaving it ends its programs and removes it."""
    try:
        folder = Path(parent or tempfile.gettempdir()).absolute() / f"lawpal-{uuid.uuid4().hex[:16]}"
        folder.mkdir(mode=0o700)
    except OSError as error:
        raise EngineError(f"Cannot make a scratch folder: {error}. Set TMPDIR to a folder you can write to.") from None
    with ExitStack() as on_exit:
        on_exit.callback(_finish, _start_watchdog(folder))
        on_exit.callback(watchdog.remove_folder, str(folder))
        work = Workspace(folder, on_exit)
        try:
            yield work
        except BaseException:
            work.stop()
            raise


def _start_watchdog(folder: Path) -> subprocess.Popen[bytes]:
    """Start the process that clears up the folder if this one dies.

    It gets the folder in a variable and not as an argument, and inherits no workspace's mark. Otherwise it would count
    as one of a workspace's processes, and be killed with them.
    """
    variables = {"LAWPAL_WATCHED": str(folder), "LAWPAL_IMPORT_PATH": os.pathsep.join(sys.path), watchdog.MARK: ""}
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return _start_detached([sys.executable, "-I", "-S", watchdog.__file__], env=os.environ | variables, **streams)


def _start_detached(command: Command, **options: Any) -> subprocess.Popen[bytes]:
    """Start a command in a process group of its own, so that Ctrl-C reaches only us, and we decide how to stop it."""
    if sys.platform == "win32":
        # Windows would look for the program on our own PATH, and not on the one that the command is given.
        program = shutil.which(str(command[0]), path=options["env"].get("PATH")) or command[0]
        return subprocess.Popen([program, *command[1:]], creationflags=subprocess.CREATE_NEW_PROCESS_GROUP, **options)
    return subprocess.Popen(command, start_new_session=True, **options)


def _finish(process: subprocess.Popen[bytes]) -> None:
    """Kill a process if it is still running, wait for it, and close its pipes."""
    process.kill()
    process.wait()
    for stream in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            stream.close()
