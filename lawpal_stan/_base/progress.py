"""Telling the user what is going on. All of it goes to standard error, which leaves standard output for results.

A terminal, or a notebook with ipywidgets, gets live bars. Anything else is probably a log file, and gets a line when
the outermost task starts, another after ten seconds, and then fewer and fewer until there is one a minute.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from lawpal_stan._base.console import say

_SECONDS_TO_FIRST_LINE, _SECONDS_BETWEEN_LINES = 10.0, 60.0


class Advance(Protocol):
    """Records that `n` more units of work are done."""

    def __call__(self, n: int = 1, /) -> None: ...


@contextmanager
def progress(description: str, total: int | None, enabled: bool = True) -> Iterator[Advance]:
    """Show the progress of some work on standard error. Uses may nest, and may come from several threads.

    Args:
        description: What is being done.
        total: How many units of work there are, or None if that is not known.
        enabled: Whether to show anything.

    Returns:
        A context manager that gives a function `advance(n=1)`, to call as the work gets done.

    Example:
        >>> with lp.progress("Simulating", total=100) as advance:
        ...     for replicate in range(100):
        ...         advance()
    """
    if not enabled:
        yield lambda n=1: None
        return
    with _display.task(description, total) as advance:
        yield advance


class _Display:
    """The one set of bars that all open tasks share, since a screen has room for one live display."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._bars: Progress | None = None

    @contextmanager
    def task(self, description: str, total: int | None) -> Iterator[Advance]:
        with self._lock:
            outermost = self._bars is None
            bars = self._bars = self._bars or _start_bars()
            task = bars.add_task(description, total=total)
        try:
            if bars.disable and outermost:
                yield _Lines(description, total)
            else:
                yield lambda n=1: bars.advance(task, n)
        finally:
            with self._lock:
                bars.remove_task(task)
                if not bars.tasks:
                    bars.live.stop()
                    self._bars = None


def _start_bars() -> Progress:
    console = Console(stderr=True)
    live = find_spec("ipywidgets") is not None if console.is_jupyter else console.is_interactive
    bars = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=console,
        disable=not live,
        transient=True,
        redirect_stdout=False,  # Rich would send the user's results to standard error.
        refresh_per_second=4,
    )
    bars.start()
    return bars


class _Lines:
    """Progress for a log file."""

    def __init__(self, description: str, total: int | None) -> None:
        self._description, self._total = description, total
        self._done = 0
        self._last_line, self._pause = time.monotonic(), _SECONDS_TO_FIRST_LINE
        say(f"{description}...")

    def __call__(self, n: int = 1, /) -> None:
        self._done += n
        if self._total and time.monotonic() - self._last_line >= self._pause:
            self._last_line, self._pause = time.monotonic(), min(2 * self._pause, _SECONDS_BETWEEN_LINES)
            share = self._done / self._total
            say(f"{self._description}: {share:.{0 if share >= 0.1 else 1}%}")


_display = _Display()
