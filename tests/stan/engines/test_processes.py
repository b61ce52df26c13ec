"""However a run ends, it leaves no process and no scratch file."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace

import psutil
import pytest

from lawpal_stan._stan.engines import NutsSettings
from lawpal_stan._stan.engines.processes import CommandError, workspace
from tests.stan.engines.programs import DATA, PLAIN

LONG = NutsSettings(chains=2, warmup=10**7, draws=2, seed=1, cores=2)
SCRIPT = """
import signal, threading
from lawpal_stan._stan.engines import *
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it ignored.
def run():
    choose_engine({engine!r}).prepare({program!r}).sample({data!r}, {settings!r}, None, lambda n: print(flush=True))
{call}
"""
ON_A_THREAD = "thread = threading.Thread(target=run); thread.start(); thread.join()"


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def names(processes):
    """The names of those that are still running."""
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process.name())
    return found


def assert_stops_cleanly(stop, busy, scratch, *, engine, program=PLAIN, call="run()"):
    data = DATA | {"centre": [1, -2]}
    script = SCRIPT.format(engine=engine, program=program, data=data, settings=LONG, call=call)
    environment = os.environ | {"TMPDIR": str(scratch)}
    family = []
    with psutil.Popen([sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE) as python:
        try:
            wait_until(lambda: python.poll() is not None or busy(python))
            family = python.children(recursive=True)
            python.send_signal(stop)
            assert python.wait(60) == -stop
            wait_until(lambda: not names(family))
        finally:
            for process in (python, *family):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
    assert not list(scratch.glob("lawpal-*"))


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("stop", "call"),
    [(signal.SIGINT, "run()"), (signal.SIGTERM, ON_A_THREAD), (signal.SIGKILL, "run()")],
    ids=["Ctrl-C", "SIGTERM with a thread", "SIGKILL"],
)
@pytest.mark.usefixtures("plain")
def test_a_signal_stops_the_chains(engine, stop, call, tmp_path):
    assert_stops_cleanly(stop, lambda python: python.stdout.readline(), tmp_path, engine=engine.name, call=call)


@pytest.mark.cmdstan
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_stops_the_compiler(stop, tmp_path, monkeypatch):
    monkeypatch.setenv("LAWPAL_CACHE", str(tmp_path / "cache"))
    scratch = tmp_path / "scratch"
    scratch.mkdir()

    def compiling(python):
        return any(scratch.glob("*/lawpal.hpp")) and {"cc1plus", "clang"} & set(names(python.children(recursive=True)))

    assert_stops_cleanly(stop, compiling, scratch, engine="cmdstan")
    assert not list((tmp_path / "cache").rglob("lawpal"))


@pytest.mark.cmdstan
@pytest.mark.parametrize("engine", ["cmdstan"], indirect=True)
def test_an_error_in_the_callback_stops_the_chains(plain):
    before = set(psutil.Process().children())
    with pytest.raises(ZeroDivisionError):
        plain.sample(DATA, replace(LONG, chains=3), advance=lambda n: n / 0)
    assert set(psutil.Process().children()) <= before


def test_a_failure_stops_the_commands_that_are_still_running():
    before = set(psutil.Process().children())
    with pytest.raises(CommandError) as raised, workspace() as work:
        work.start(["sleep", "600"], {})
        work.run(["sh", "-c", "printf 'last words'; kill -9 $$"])
    assert raised.value.output == ["last words", "It was stopped by signal 9."]
    assert set(psutil.Process().children()) <= before
    assert not work.folder.exists()
