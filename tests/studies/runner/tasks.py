"""Tasks for the runner's tests. They live in a module of their own, since other processes import them."""

import os
import signal
import subprocess
import time
import warnings
from pathlib import Path

import lawpal_stan as lp
from lawpal_stan._stan.engines.processes import workspace

prepared = False


def misbehave(how):
    match how:
        case "refuse":
            raise lp.DataError("No good.")
        case "break":
            return 1 / 0
        case "warn":
            warnings.warn("Look twice.", lp.LawpalWarning, 1)
        case "crash":
            os.kill(os.getpid(), signal.SIGKILL)
    return how


def cores():
    return os.environ["LAWPAL_CORES"]


def crash_once(marker):
    if not Path(marker).exists():
        Path(marker).touch()
        misbehave("crash")
    return "second time"


def hang(pid_file, kind):
    """Write the id of the process that hangs."""
    pid_file = Path(pid_file).absolute()
    if kind == "program":  # as CmdStan is run
        with workspace() as work:
            work.run(["sh", "-c", 'echo $$ > "$0"; exec sleep 600', pid_file])
    elif kind == "subprocess":
        subprocess.run(["sh", "-c", 'echo $$ > "$0"; exec sleep 600', pid_file])
    else:  # as in compiled code, which no signal handler interrupts
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        pid_file.write_text(f"{os.getpid()}\n")
        time.sleep(600)


def prepare_slowly():
    global prepared
    time.sleep(1.5)
    prepared = True


def was_prepared():
    return prepared
