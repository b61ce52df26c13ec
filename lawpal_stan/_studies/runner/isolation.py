"""Tasks in a process of their own, which is the only way to stop one that is deep inside Stan or Numba."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from lawpal_stan._studies.runner.outcome import Outcome
from lawpal_stan._studies.runner.worker import Worker

_ATTEMPTS = 3


@dataclass(frozen=True)
class Job:
    """What all the tasks of one run share."""

    name: str
    time_limit: float | None
    prepare: bytes | None  # a pickled call


_NO_JOB = Job("", None, None)  # that of a process which was started ahead of its work


class _Child(Worker):
    """A worker that serves one job."""

    def __init__(self, job: Job, preload: str = __name__) -> None:
        super().__init__(preload)
        self.job, self.busy, self.abandoned, self._prepared = job, job != _NO_JOB, False, False

    def run(self, call: bytes) -> Outcome | None:
        """None if the process died."""
        if self.job.prepare and not self._prepared:
            self.ask(self.job.prepare, None)  # If this fails the task will too, and say why.
            self._prepared = True
        return self.ask(call, self.job.time_limit)


_children: list[_Child] = []
_lock = threading.Lock()


def run_isolated(job: Job, call: bytes) -> Outcome:
    """Make a pickled call in another process, and again if that process is killed."""
    for _ in range(_ATTEMPTS):
        child, outcome = _take(job), None
        try:
            outcome = child.run(call)
        finally:
            status = _put_back(child, usable=outcome is not None and not outcome.timed_out)
        if outcome or child.abandoned:
            return outcome or Outcome(failure="The run was stopped.")
    ending = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return Outcome(failure=f"Its process died {_ATTEMPTS} times ({ending}). It may need more memory.")


@contextmanager
def standing_by(number: int, module: str) -> Iterator[None]:
    """Processes that import a module while the caller does something else. The first job to come takes them."""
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
    with _lock:
        idle = [child for child in _children if not child.busy]
        if child := next((child for child in idle if child.job in (job, _NO_JOB)), None):
            child.job, child.busy = job, True
            return child
        if idle:  # Left by a client that was killed. Replacing it keeps to one process for each worker thread.
            _children.remove(idle[0])
            idle[0].close()
        _children.append(_Child(job))
        return _children[-1]


def _put_back(child: _Child, *, usable: bool) -> int:
    with _lock:
        child.busy = False
        if usable and not child.abandoned:
            return 0
        if not child.abandoned:
            _children.remove(child)
        return child.close()
