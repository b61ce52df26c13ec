"""`Runner`, which checks the user's options and runs tasks in this process, in a child process or on Dask."""

import os
import pickle
import signal
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from itertools import chain
from typing import Any

from lawpal_stan._base import arguments
from lawpal_stan._base.console import say
from lawpal_stan._base.environment import available_cores
from lawpal_stan._studies.runner.isolation import Job, end_job, run_isolated, standing_by
from lawpal_stan._studies.runner.outcome import Outcome, attempt
from lawpal_stan.errors import LawpalError, option

_INSTALL = 'pip install "lawpal-stan[batch]"'
# How many children are started while Dask starts. More would save time on a large machine, but each takes memory, and
# the number of tasks is not known yet.
_STARTED_EARLY = 2
_LONGEST_LIMIT = 2_000_000  # seconds; the operating system counts a wait's milliseconds in 31 bits


@dataclass(frozen=True)
class Runner:
    """Runs independent tasks, `workers` at a time, or as many at a time as the Dask cluster at `scheduler` can.

    By default there is one worker for each core. Each task has one core, and is stopped after `time_limit` seconds.
    The options are checked when the runner is made, before any work starts.
    """

    workers: int | None = None
    scheduler: str | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            arguments.whole(self.workers, "workers", 1, 1024)
        if self.time_limit is not None and not 0 < arguments.real(self.time_limit, "time_limit") <= _LONGEST_LIMIT:
            raise LawpalError(
                f"time_limit: expected seconds, above 0 and up to {_LONGEST_LIMIT:,}, not {self.time_limit}."
            )
        if self.scheduler is None:
            return
        if not isinstance(self.scheduler, str) or not self.scheduler.strip():
            raise LawpalError(f"scheduler: expected an address such as tcp://127.0.0.1:8786, not {self.scheduler!r}.")
        if self.workers is not None:
            raise LawpalError(f"workers: a scheduler has its own workers. Leave out {option('workers')}.")
        if not find_spec("distributed"):
            raise LawpalError(f"scheduler: this needs Dask. Install it with: {_INSTALL}")

    def run(
        self,
        function: Callable[..., Any],
        tasks: Iterable[tuple[Any, tuple[Any, ...]]],
        *,
        prepare: Callable[[], object] | None = None,
    ) -> Iterator[Outcome]:
        """Call `function(*arguments)` for each `(key, arguments)`, and yield the outcomes as the tasks finish.

        A task is taken from `tasks` only when a worker is free for it. If there is a time limit, each process first
        calls `prepare`, which is not timed, so that compiling a model does not count against any task.
        """
        calls = ((key, partial(function, *arguments)) for key, arguments in tasks)
        if (first := next(calls, None)) is None:
            return
        all_calls = chain([first], calls)
        workers = self._local_workers()
        if not self.scheduler and workers == 1 and self.time_limit is None:
            yield from self._in_this_process(all_calls)
            return
        job = Job(uuid.uuid4().hex, self.time_limit, pickle.dumps(prepare) if prepare and self.time_limit else None)
        pickled = ((key, pickle.dumps(call)) for key, call in all_calls)
        try:
            if self.scheduler or workers > 1:
                # Local workers make their imports while Dask starts.
                _, first_call = first
                with standing_by(0 if self.scheduler else _STARTED_EARLY, first_call.func.__module__):
                    yield from self._on_dask(job, pickled, workers)
            else:
                yield from (replace(run_isolated(job, call), key=key) for key, call in pickled)
        finally:
            end_job(job.name)

    def _on_dask(self, job: Job, calls: Iterator[tuple[Any, bytes]], workers: int) -> Iterator[Outcome]:
        from lawpal_stan._studies.runner import cluster

        with cluster.remote_client(self.scheduler) if self.scheduler else cluster.local_client(workers) as client:
            yield from cluster.run_on(client, job, calls)

    def _local_workers(self) -> int:
        """Return how many tasks this machine can run at once, which is one if Dask is not installed."""
        if find_spec("distributed"):
            return self.workers or available_cores()
        if self.workers and self.workers > 1:
            say(f"Running one task at a time, since {self.workers} workers need Dask. Install it with: {_INSTALL}")
        return 1

    def _in_this_process(self, calls: Iterable[tuple[Any, Callable[[], Any]]]) -> Iterator[Outcome]:
        """Run the tasks one after another. Each may use a core for each of `workers`, as for the chains of a fit."""
        for key, call in calls:
            with _limited_to_cores(min(self.workers or available_cores(), available_cores())), _reraising_ctrl_c():
                outcome = attempt(call)
            yield replace(outcome, key=key)


@contextmanager
def _limited_to_cores(number: int) -> Iterator[None]:
    """Within this context, fits use at most this many cores."""
    before = os.environ.get("LAWPAL_CORES")
    os.environ["LAWPAL_CORES"] = str(number)
    try:
        yield
    finally:
        if before is None:
            del os.environ["LAWPAL_CORES"]
        else:
            os.environ["LAWPAL_CORES"] = before


@contextmanager
def _reraising_ctrl_c() -> Iterator[None]:
    """Raise `KeyboardInterrupt` at the end of this context if Ctrl-C was pressed in it, even if that was caught.

    A fit catches Ctrl-C to keep the draws that it has. That must still stop the run, and not pass for a whole result.
    """
    previous, interrupted = signal.getsignal(signal.SIGINT), threading.Event()
    if previous is not signal.default_int_handler or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if interrupted.is_set():
        raise KeyboardInterrupt
