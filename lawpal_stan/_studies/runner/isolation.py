"""Running each task in a child process, since killing its process is the only way to stop a task inside Stan or Numba.

Children are slow to start, so they are kept in a pool and reused for all the tasks of a job. Dask's worker threads
share that pool, which a lock guards.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from lawpal_stan._studies.runner.outcome import Outcome
from lawpal_stan._studies.runner.worker import Worker

# How often a task is tried if its process dies. This is a judgement: a passing shortage of memory should not cost a
# result, but a task that always crashes should soon be given up.
_ATTEMPTS = 3


@dataclass(frozen=True)
class Job:
    """One call of `Runner.run`, with the settings that all of its tasks share."""

    name: str
    time_limit: float | None
    prepare: bytes | None  # a pickled call, which each child makes once before its first task


_NO_JOB = Job("", None, None)  # the job of a child that was started early, and has not been given work


class _Child(Worker):
    """A process in the pool. It runs the tasks of one job, one at a time."""

    def __init__(self, job: Job, preload: str = __name__) -> None:
        super().__init__(preload)
        self.job = job
        self.busy = job != _NO_JOB  # whether a thread has taken it for a task
        self.abandoned = False  # whether `end_job` has stopped it
        self._prepared = False

    def run(self, call: bytes) -> Outcome | None:
        """Make a pickled call within the job's time limit. Return its outcome, or None if the process died."""
        if self.job.prepare and not self._prepared:
            self.call(self.job.prepare, None)  # If this fails, the task will fail too, and say why.
            self._prepared = True
        return self.call(call, self.job.time_limit)


_children: list[_Child] = []
_lock = threading.Lock()


def run_isolated(job: Job, call: bytes) -> Outcome:
    """Make a pickled call in a child process. If that process dies, try again in a new one."""
    for _ in range(_ATTEMPTS):
        child, outcome = _take(job), None
        try:
            outcome = child.run(call)
        finally:
            status = _put_back(child, usable=outcome is not None and not outcome.timed_out)
        if outcome is not None:
            return outcome
        if child.abandoned:
            return Outcome(failure="The run was stopped.")
    ending = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return Outcome(failure=f"Its process died {_ATTEMPTS} times ({ending}). It may need more memory.")


@contextmanager
def standing_by(number: int, module: str) -> Iterator[None]:
    """Start some children early, to import a module while the caller does something else. The next job takes them."""
    try:
        with _lock:
            _children.extend(_Child(_NO_JOB, module) for _ in range(number))
        yield
    finally:
        end_job(_NO_JOB.name)


def end_job(name: str) -> None:
    """Stop this machine's processes for a job, whether or not they are working."""
    with _lock:
        for child in [child for child in _children if child.job.name == name]:
            _children.remove(child)
            child.abandoned = True
            if child.busy:
                child.kill()  # The thread that waits for it closes it.
            else:
                child.close()


def _take(job: Job) -> _Child:
    """Take an idle child from the pool for this job, or start a new one. Either is marked as busy."""
    with _lock:
        idle = [child for child in _children if not child.busy]
        if child := next((child for child in idle if child.job in (job, _NO_JOB)), None):
            child.job, child.busy = job, True
            return child
        # An idle child of another job was left by a client that was killed. Replace it, so that the pool never holds
        # more than one process for each worker thread.
        if idle:
            _children.remove(idle[0])
            idle[0].close()
        _children.append(_Child(job))
        return _children[-1]


def _put_back(child: _Child, *, usable: bool) -> int:
    """Return a child to the pool, or close it if it cannot be used again. Return its exit status, or 0 if it lives."""
    with _lock:
        child.busy = False
        if usable and not child.abandoned:
            return 0
        if not child.abandoned:
            _children.remove(child)
        return child.close()
