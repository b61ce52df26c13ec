"""A process that makes pickled calls, as its parent sees it and as it runs.

Imports and compiled code take seconds to load, so it serves call after call until it has to be killed. It is a fresh
interpreter that never imports the user's script, which therefore needs no `__main__` guard. It talks over its standard
input and output, which are the only pipes that every system hands to a child.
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
    """It imports the module `preload` at once. Neither it nor anything that it starts outlives us."""

    def __init__(self, preload: str) -> None:
        with ExitStack() as stack:
            self._work = stack.enter_context(workspace())
            variables = _ONE_CORE | {"TERM": "dumb"}  # Live progress bars would write over ours.
            command = [sys.executable, "-c", _SERVE, preload, *sys.path]
            self._process = self._work.start(command, variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            self._on_close = stack.pop_all()

    def ask(self, call: bytes, limit: float | None) -> Outcome | None:
        """None if the process died. After `limit` seconds it is killed."""
        requests, replies, late = self._process.stdin, self._process.stdout, threading.Event()
        assert requests and replies

        def expire() -> None:
            late.set()
            self.kill()

        timer, outcome = threading.Timer(limit or 0, expire), None
        try:
            with suppress(EOFError, OSError, pickle.UnpicklingError):
                _send(requests, call)
                # The clock starts when the imports are done. Whatever Python printed as it started is passed over.
                if any(line.endswith(_STARTED) for line in replies):
                    if limit is not None:
                        timer.start()
                    outcome = pickle.load(replies)
        finally:
            timer.cancel()
        if timer.is_alive():
            timer.join()
        if limit and late.is_set():
            return Outcome(failure=f"It was stopped at the time limit of {limit:g} s.", timed_out=True, seconds=limit)
        return outcome

    def kill(self) -> None:
        """End the process and all that it started. Any thread may call this."""
        self._process.kill()
        self._work.stop()
        self._process.wait()

    def close(self) -> int:
        """Kill it, remove its scratch files, and give its exit status."""
        with self._on_close:
            self.kill()
        return self._process.returncode


def serve(preload: str) -> None:
    """The child's side: make each call that arrives, until the input closes."""
    requests, replies = os.fdopen(_set_aside(0), "rb"), os.fdopen(_set_aside(1), "wb")
    gc.disable()  # Imports make many objects, and no garbage.
    with suppress(ImportError):  # The call that needs it will say so.
        import_module(preload)
    gc.freeze()
    gc.enable()
    with suppress(EOFError, OSError):
        while True:
            _answer(pickle.load(requests), replies)


def _answer(call: bytes, replies: IO[bytes]) -> None:
    loaded = attempt(lambda: pickle.loads(call))
    replies.write(_STARTED)
    replies.flush()
    _send(replies, loaded if loaded.failure else attempt(loaded.value))


def _set_aside(descriptor: int) -> int:
    """A private copy of a standard stream, which no task can print to and no program that it starts can hold open."""
    copy, nothing = os.dup(descriptor), os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, descriptor)
    os.close(nothing)
    return copy


def _send(stream: IO[bytes], value: Any) -> None:
    stream.write(pickle.dumps(value))
    stream.flush()
