"""Choosing where tasks run."""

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
_STARTED_EARLY = 2  # Each takes memory, and it is not yet known how many tasks there are.
_LONGEST_LIMIT = 2_000_000  # seconds; the operating system counts a wait's milliseconds in 31 bits


@dataclass(frozen=True)
class Runner:
    """`workers` tasks at a time (by default one for each core), or as many as the cluster at `scheduler` takes.

    Each task has one core, and is stopped after `time_limit` seconds. The options are checked before any work starts.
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
        """The outcome of `function(*arguments)` for each `(key, arguments)`, as each ends.

        Tasks are taken only as workers come free. Under a time limit, each process first calls `prepare` off the
        clock, so that compiling counts against no task.
        """
        calls = ((key, partial(function, *arguments)) for key, arguments in tasks)
        if (first := next(calls, None)) is None:
            return
        calls_again, workers = chain([first], calls), self._local_workers()
        if not self.scheduler and workers == 1 and self.time_limit is None:
            yield from self._in_this_process(calls_again)
            return
        job = Job(uuid.uuid4().hex, self.time_limit, pickle.dumps(prepare) if prepare and self.time_limit else None)
        pickled = ((key, pickle.dumps(call)) for key, call in calls_again)
        try:
            if self.scheduler or workers > 1:
                # Local workers make their imports while Dask starts.
                with standing_by(0 if self.scheduler else _STARTED_EARLY, first[1].func.__module__):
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
        if find_spec("distributed"):
            return self.workers or available_cores()
        if self.workers and self.workers > 1:
            say(f"Running one task at a time, since {self.workers} workers need Dask. Install it with: {_INSTALL}")
        return 1

    def _in_this_process(self, calls: Iterable[tuple[Any, Callable[[], Any]]]) -> Iterator[Outcome]:
        """Where Dask is missing, the cores that the user allowed still serve the chains of each fit."""
        for key, call in calls:
            with _cores(min(self.workers or available_cores(), available_cores())), _ctrl_c_honoured():
                outcome = attempt(call)
            yield replace(outcome, key=key)


@contextmanager
def _cores(number: int) -> Iterator[None]:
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
def _ctrl_c_honoured() -> Iterator[None]:
    """A task may catch Ctrl-C to save what it has. That must still stop the run, and not pass for a whole result."""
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
