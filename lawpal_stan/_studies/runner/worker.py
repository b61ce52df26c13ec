"""A child process that makes pickled calls. `Worker` is the parent's handle on it, and `serve` is what the child runs.

Imports and compiled code take seconds to load, so one child makes call after call until it has to be killed. It is a
fresh interpreter that never imports the user's script, which therefore needs no `__main__` guard.

The two talk over the child's standard input and output, which are the only pipes that every system hands to a child.
The parent sends a call. The child replies with the line `_STARTED` once it has loaded that, and then with an `Outcome`.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import IO, Any

from lawpal_stan._stan.engines.processes import workspace
from lawpal_stan._studies.runner.outcome import Outcome, attempt

_SERVE = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(sys.argv[1])"
_STARTED = b"lawpal-stan has started the call\n"
_ONE_CORE = dict.fromkeys(["LAWPAL_CORES", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class Worker:
    """A running child process, which starts by importing the module `preload`.

    Neither the child nor any program that it starts outlives the parent.
    """

    def __init__(self, preload: str) -> None:
        with ExitStack() as stack:
            self._work = stack.enter_context(workspace())
            variables = _ONE_CORE | {"TERM": "dumb"}  # Live progress bars would write over ours.
            command = [sys.executable, "-c", _SERVE, preload, *sys.path]
            self._process = self._work.start(command, variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            self._on_close = stack.pop_all()

    def call(self, call: bytes, limit: float | None) -> Outcome | None:
        """Have the child make a pickled call, and kill it after `limit` seconds. Return None if it died otherwise."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests and replies
        timed_out = threading.Event()

        def expire() -> None:
            timed_out.set()
            self.kill()

        timer = threading.Timer(limit or 0, expire)
        outcome = None
        try:
            with suppress(EOFError, OSError, pickle.UnpicklingError):  # The child has died, or has been killed.
                _send(requests, call)
                # Skip anything that Python printed as it started. The clock starts only once the imports are done.
                has_started = any(line.endswith(_STARTED) for line in replies)
                if has_started:
                    if limit is not None:
                        timer.start()
                    outcome = pickle.load(replies)
        finally:
            timer.cancel()
        if timer.is_alive():  # It may be in the middle of killing the child.
            timer.join()
        if limit and timed_out.is_set():
            return Outcome(failure=f"It was stopped at the time limit of {limit:g} s.", timed_out=True, seconds=limit)
        return outcome

    def kill(self) -> None:
        """End the process and all that it started. Any thread may call this."""
        self._process.kill()
        self._work.stop()
        self._process.wait()

    def close(self) -> int:
        """Kill the child, remove its scratch files, and return its exit status."""
        with self._on_close:
            self.kill()
        return self._process.returncode


def serve(preload: str) -> None:
    """Run in the child: make each call that arrives, until the parent closes the input."""
    requests, replies = os.fdopen(_private_copy(0), "rb"), os.fdopen(_private_copy(1), "wb")
    # Imports make many objects and little garbage. Pausing the collector speeds them up, and freezing their objects
    # afterwards keeps later collections short.
    gc.disable()
    with suppress(ImportError):  # The call that needs it will say so.
        import_module(preload)
    gc.freeze()
    gc.enable()
    with suppress(EOFError, OSError):
        while True:
            _answer(pickle.load(requests), replies)


def _answer(call: bytes, replies: IO[bytes]) -> None:
    """Load a pickled call, tell the parent that it starts, make it, and send back the outcome."""
    loaded = attempt(lambda: pickle.loads(call))
    replies.write(_STARTED)
    replies.flush()
    _send(replies, loaded if loaded.failure else attempt(loaded.value))


def _private_copy(descriptor: int) -> int:
    """Return a private copy of a standard stream, and point the original at the null device.

    After this, a task cannot corrupt the messages by printing, and a program that it starts cannot hold the pipe open.
    """
    copy, nothing = os.dup(descriptor), os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, descriptor)
    os.close(nothing)
    return copy


def _send(stream: IO[bytes], value: Any) -> None:
    stream.write(pickle.dumps(value))
    stream.flush()
