"""Sharing tasks out among Dask's workers. Each worker runs its task in a child process, through `isolation.py`."""

import logging
import queue
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, LocalCluster

from lawpal_stan._base.console import say
from lawpal_stan._studies.runner.isolation import Job, end_job, run_isolated
from lawpal_stan._studies.runner.outcome import Outcome
from lawpal_stan.errors import LawpalError

# Both are judgements. The first allows for a slow network, and still reports a wrong address promptly. The second is
# how long a worker that has just joined the cluster may wait for a task.
_SECONDS_TO_CONNECT = 5
_SECONDS_BETWEEN_POLLS = 2.0

_LOCAL_SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's monitoring of itself would take time from the fits, which use every core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
}


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """Start a cluster on this machine, which listens only on the loopback address, and yield its client.

    The work is done in the workers' child processes, so the scheduler and the workers can live in this one. That saves
    the time and memory of a second process for each core, and Dask never imports the user's script again.
    """
    with (
        dask.config.set(_LOCAL_SETTINGS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            memory_limit=0,
            dashboard_address="127.0.0.1:0",  # Dask always opens an HTTP port. With no routes it serves nothing.
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def remote_client(address: str) -> Iterator[Client]:
    """Connect to the user's cluster, check that its workers have our version of the package, and yield the client."""
    with ExitStack() as stack:
        try:
            client = stack.enter_context(Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise LawpalError(
                f"scheduler: cannot reach a Dask scheduler at {address} ({error}). Give the address that "
                "`dask scheduler` prints, such as tcp://127.0.0.1:8786, or leave it out to use this machine."
            ) from None
        _check_versions(client)
        yield client


def _check_versions(client: Client) -> None:
    ours = version("lawpal-stan")
    for worker, theirs in client.run(version, "lawpal-stan", on_error="return").items():
        if theirs != ours and not isinstance(theirs, OSError):  # A worker that has just died is no obstacle.
            found = f"lawpal-stan {theirs}" if isinstance(theirs, str) else "no lawpal-stan"
            raise LawpalError(f"scheduler: the worker {worker} has {found}. Install {ours} on every machine.")


def run_on(client: Client, job: Job, calls: Iterator[tuple[Any, bytes]]) -> Iterator[Outcome]:
    """Run each `(key, pickled call)` on the cluster, and yield the outcomes in the order in which they finish."""
    running = _RunningTasks(client, job, calls)
    try:
        running.submit_more()
        while running.keys:
            outcome = running.next_outcome()
            running.submit_more()  # First, so that no worker waits while the caller saves a result.
            if outcome:
                yield outcome
    finally:
        with suppress(Exception):  # The scheduler may be gone, and that has been reported.
            if client.status == "running":
                client.cancel(list(running.keys))
                client.run(end_job, job.name, on_error="ignore")


class _RunningTasks:
    """The tasks that have been submitted to the cluster, and whose outcomes have not yet been collected.

    There is at most one for each worker thread. So no task queues behind a slow one, and few results are in memory.
    """

    def __init__(self, client: Client, job: Job, calls: Iterator[tuple[Any, bytes]]) -> None:
        self._client, self._job, self._calls = client, job, calls
        self.keys: dict[Future, Any] = {}
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._had_workers = True

    def submit_more(self) -> None:
        """Submit tasks until every worker thread has one. If there are no workers, submit one to wait for them."""
        with self._reporting_lost_cluster():
            threads = sum(self._client.nthreads().values())
        if self._had_workers and not threads:
            say("The scheduler has no workers. Waiting for one to join...")
        self._had_workers = threads > 0
        while len(self.keys) < max(threads, 1) and (task := next(self._calls, None)):
            key, call = task
            with self._reporting_lost_cluster():
                future = self._client.submit(run_isolated, self._job, call, pure=False)
            self.keys[future] = key
            future.add_done_callback(self._ended.put)

    def next_outcome(self) -> Outcome | None:
        """Wait for a task to finish. Return None after a short while, so that the caller can look for new workers."""
        try:
            future = self._ended.get(timeout=_SECONDS_BETWEEN_POLLS)
        except queue.Empty:
            return None
        with self._reporting_lost_cluster():
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = Outcome(failure="Every worker that tried it died. It may need more memory.")
        future.release()
        return replace(outcome, key=self.keys.pop(future))

    @contextmanager
    def _reporting_lost_cluster(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Dask has no one kind of error for a lost connection.
            raise LawpalError(
                f"The Dask cluster stopped working ({type(error).__name__}: {error}). Check it, and run again."
            ) from error
