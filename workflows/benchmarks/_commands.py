"""Running a command in a process of its own, and measuring its time and memory."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import psutil

_SECONDS_BETWEEN_READINGS = 0.05  # Shorter would miss fewer peaks of memory, but take more CPU from the command.


class Measured(NamedTuple):
    """What a command printed, and what it cost. Its CPU time includes that of its child processes."""

    printed: str
    wall_seconds: float
    cpu_seconds: float
    megabytes: float  # the most that it was seen to hold


def run_python(arguments: Sequence[object], *, memory_of_children: bool = False, **popen_options: Any) -> Measured:
    """Run this Python with the arguments, and measure it. If it fails, exit with the end of what it printed.

    The memory is that of the main process, unless `memory_of_children` asks to add theirs.
    """
    command = [sys.executable, *map(str, arguments)]
    wall_before, cpu_before = time.perf_counter(), _cpu_seconds_of_children()
    most_bytes = 0
    with tempfile.TemporaryFile("w+", encoding="utf-8") as output:
        with psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT, **popen_options) as process:
            while process.poll() is None:
                with suppress(psutil.Error):  # A process may end while it is being read.
                    children = process.children(recursive=True) if memory_of_children else []
                    most_bytes = max(most_bytes, sum(each.memory_info().rss for each in [process, *children]))
                time.sleep(_SECONDS_BETWEEN_READINGS)
        wall, cpu = time.perf_counter() - wall_before, _cpu_seconds_of_children() - cpu_before
        output.seek(0)
        printed = output.read()
    if process.returncode:
        raise SystemExit(f"This command failed: {' '.join(command)}\n{printed[-2000:]}")
    return Measured(printed, wall, cpu, most_bytes / 1e6)


def run_lawpal(*arguments: object) -> Measured:
    """Run the command `lawpal` with the arguments, and measure it."""
    return run_python(["-m", "lawpal_stan", *arguments])


def _cpu_seconds_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system
