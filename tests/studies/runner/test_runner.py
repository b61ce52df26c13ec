"""Running tasks in this process, in child processes and on Dask."""

import operator
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

import lawpal_stan as lp
from lawpal_stan._studies.runner import Runner
from lawpal_stan._studies.runner import runner as runner_module
from tests.studies.runner import tasks
from tests.studies.runner.helpers import ENVIRONMENT, dask_cluster, is_gone, pid_in, wait_for

PLACES = {"here": Runner(workers=1), "in a child": Runner(workers=1, time_limit=600), "on Dask": Runner(workers=2)}


def by_key(runner, function, arguments, **options):
    return {outcome.key: outcome for outcome in runner.run(function, arguments.items(), **options)}


@pytest.mark.parametrize("place", PLACES)
def test_each_task_ends_with_a_value_or_a_reason(place):
    before, children = os.environ.get("LAWPAL_CORES"), set(psutil.Process().children())
    calls = {how: (tasks.misbehave, how) for how in ("refuse", "break", "warn", "behave")} | {"cores": (tasks.cores,)}
    outcomes = by_key(PLACES[place], operator.call, calls)
    assert {key: (outcome.value, outcome.failure, outcome.warnings) for key, outcome in outcomes.items()} == {
        "refuse": (None, "No good.", ()),
        "break": (None, "Unexpected ZeroDivisionError: division by zero", ()),
        "warn": ("warn", None, ("Look twice.",)),
        "behave": ("behave", None, ()),
        "cores": ("1", None, ()),
    }
    assert os.environ.get("LAWPAL_CORES") == before
    assert set(psutil.Process().children()) <= children


@pytest.mark.parametrize("kind", ["deaf", "program", "subprocess"])
def test_the_time_limit_stops_a_task_and_all_that_it_started(kind, tmp_path):
    calls = {"slow": (tasks.hang, tmp_path / "pid", kind), "next": (abs, -1)}
    outcomes = by_key(Runner(workers=1, time_limit=2), operator.call, calls)
    assert outcomes["slow"].timed_out
    assert "time limit of 2 s" in outcomes["slow"].failure
    assert outcomes["next"].value == 1
    wait_for(lambda: is_gone(pid_in(tmp_path / "pid")))


def test_ctrl_c_stops_the_run_even_if_the_task_catches_it():
    def catch():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            by_key(PLACES["here"], catch, {1: ()})
    finally:
        signal.signal(signal.SIGINT, previous)


def test_preparing_is_off_the_clock():
    outcomes = by_key(Runner(workers=1, time_limit=1), tasks.was_prepared, {1: ()}, prepare=tasks.prepare_slowly)
    assert outcomes[1].value is True


def test_a_killed_task_is_redone_but_not_for_ever(tmp_path):
    calls = {"once": (tasks.crash_once, tmp_path / "marker"), "always": (tasks.misbehave, "crash")}
    outcomes = by_key(PLACES["in a child"], operator.call, calls)
    assert outcomes["once"].value == "second time"
    assert "died 3 times" in outcomes["always"].failure


def test_a_stuck_task_holds_up_no_other_and_little_is_in_flight(tmp_path):
    taken = []

    def lazily():
        yield "stuck", (tasks.hang, tmp_path / "pid", "deaf")
        for number in range(20):
            taken.append(number)
            yield number, (abs, number)

    outcomes = Runner(workers=2).run(operator.call, lazily())
    for number in range(20):
        assert next(outcomes).value == number
        assert len(taken) <= number + 2
    listening = [c.laddr.ip for c in psutil.Process().net_connections() if c.status == psutil.CONN_LISTEN]
    assert set(listening) == {"127.0.0.1"}
    stuck = pid_in(tmp_path / "pid")
    outcomes.close()
    assert is_gone(stuck)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_script_with_no_main_guard_leaves_nothing_behind(ending, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import signal\n"
        "from lawpal_stan._studies.runner import Runner\n"
        "from tests.studies.runner.tasks import hang\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "list(Runner(workers=2).run(hang, [(kind, (kind, kind)) for kind in ('deaf', 'program')]))\n"
    )
    with subprocess.Popen([sys.executable, script], cwd=tmp_path, env=os.environ | ENVIRONMENT) as process:
        try:
            hanging = [pid_in(tmp_path / kind) for kind in ("deaf", "program")]
            family = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
        finally:
            process.send_signal(ending)
    assert set(hanging) <= set(family)
    wait_for(lambda: all(map(is_gone, family)))


def test_leaving_a_cluster_stops_its_tasks_and_losing_it_is_reported(tmp_path):
    with dask_cluster(tmp_path, workers=1) as cluster:
        runner = Runner(scheduler=cluster.address)
        outcomes = runner.run(operator.call, [(1, (abs, -1)), (2, (tasks.hang, tmp_path / "first", "deaf"))])
        assert next(outcomes).value == 1
        stuck = pid_in(tmp_path / "first")
        outcomes.close()
        wait_for(lambda: is_gone(stuck))

        outcomes = runner.run(operator.call, [(1, (abs, -1)), (2, (tasks.hang, tmp_path / "second", "deaf"))])
        next(outcomes)
        cluster.scheduler.kill()
        with pytest.raises(lp.LawpalError, match="cluster stopped working"):
            next(outcomes)


def test_an_unreachable_scheduler_is_named():
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        with pytest.raises(lp.LawpalError, match=f"cannot reach a Dask scheduler at {address}"):
            by_key(Runner(scheduler=address), abs, {1: (1,)})


@pytest.mark.parametrize("address", ["carrier-pigeon://127.0.0.1:1", "127.0.0.1:port"])
def test_a_malformed_address_is_named(address):
    with pytest.raises(lp.LawpalError, match="cannot reach a Dask scheduler"):
        by_key(Runner(scheduler=address), abs, {1: (1,)})


def test_without_dask_tasks_run_here_and_the_user_is_told(monkeypatch, capsys):
    monkeypatch.setattr(runner_module, "find_spec", lambda name: None)
    assert by_key(Runner(workers=4), os.getpid, {1: ()})[1].value == os.getpid()
    assert "4 workers need Dask" in capsys.readouterr().err
    with pytest.raises(lp.LawpalError, match=r"lawpal-stan\[batch\]"):
        Runner(scheduler="tcp://127.0.0.1:8786")


@pytest.mark.parametrize(
    "options",
    [{"workers": 0}, {"workers": "2"}, {"time_limit": 0}, {"time_limit": float("nan")}, {"scheduler": " "}],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(lp.LawpalError, match=f"^{next(iter(options))}: "):
        Runner(**options)
