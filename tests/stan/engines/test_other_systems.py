"""What macOS, Windows and locked-down containers are documented to do, reproduced here."""

import operator
import os
import platform
import subprocess
import sys
import tomllib
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import psutil
import pytest
from packaging.requirements import Requirement

import lawpal_stan as lp
from lawpal_stan._stan.engines import choose_engine, cmdstan, compiling, processes, toolchain
from lawpal_stan._stan.engines.interface import seconds_per_repeat
from lawpal_stan._studies.runner import Runner
from tests.stan.engines.programs import DATA, PLAIN
from tests.studies.runner import tasks
from tests.studies.runner.helpers import is_gone, pid_in, wait_for

WINDOWS = SimpleNamespace(**vars(sys) | {"platform": "win32"})


@pytest.mark.cmdstan
@pytest.mark.parametrize("system", ["macOS", "Windows"])
def test_a_gradient_is_timed_where_children_have_no_cpu_time(system, monkeypatch):
    runnable, nothing = choose_engine("cmdstan").prepare(PLAIN), SimpleNamespace(children_user=0, children_system=0)
    monkeypatch.setattr(psutil.Process, "cpu_times", lambda self: nothing)
    if system == "Windows":
        monkeypatch.setattr(os, "times", lambda: nothing)
        monkeypatch.setattr(cmdstan, "sys", WINDOWS)
    assert runnable.seconds_per_gradient(DATA, {"x": [0, 0], "rate": 1}) > 0


def test_timing_ends_even_if_the_clock_stands_still():
    assert seconds_per_repeat(lambda repeats: 0.0) == 0


@pytest.fixture
def windows_processes(monkeypatch):
    """There is no shell, no process group or session, and no way to pass a descriptor but the standard three."""
    start = subprocess.Popen.__init__

    def refusing(self, command, *, creationflags=0, **options):
        assert not {"pass_fds", "process_group", "start_new_session", "preexec_fn", "shell"} & options.keys()
        assert Path(command[0]).name not in ("sh", "bash", "env")
        start(self, command, **options)

    monkeypatch.setattr(subprocess.Popen, "__init__", refusing)
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(processes, "sys", WINDOWS)
    for name in ("killpg", "setsid", "setpgid", "fork"):
        monkeypatch.delattr(os, name)


@pytest.mark.usefixtures("windows_processes")
def test_several_workers_and_a_time_limit_need_nothing_that_windows_lacks(tmp_path):
    calls = [("slow", (tasks.hang, tmp_path / "pid", "subprocess")), ("prints", (print, "β")), ("quick", (abs, -1))]
    outcomes = {each.key: each for each in Runner(workers=2, time_limit=2).run(operator.call, calls)}
    assert (outcomes["slow"].timed_out, outcomes["prints"].failure, outcomes["quick"].value) == (True, None, 1)
    wait_for(lambda: is_gone(pid_in(tmp_path / "pid")))


def test_windows_has_its_own_names_for_programs(monkeypatch):
    monkeypatch.setattr(toolchain, "sys", WINDOWS)
    assert toolchain.executable_name("stanc") == "stanc.exe"
    assert compiling.make_accepts(PureWindowsPath(r"C:\Users\me\AppData\Local\Temp"))
    assert not compiling.make_accepts(PureWindowsPath(r"C:\Users\Ana María"))


def test_without_proc_the_processor_is_named_and_not_the_machine(monkeypatch):
    from llvmlite import binding

    def absent(self):
        raise FileNotFoundError

    monkeypatch.setattr(Path, "read_text", absent)
    monkeypatch.setattr(platform, "node", lambda: "laptop.local")
    at_home = toolchain._processor()
    monkeypatch.setattr(platform, "node", lambda: "dhcp-17.campus.example")
    assert toolchain._processor() == at_home
    monkeypatch.setattr(binding, "get_host_cpu_name", lambda: "another")
    assert toolchain._processor() != at_home


@pytest.mark.parametrize(("system", "machine"), [("darwin", "x86_64"), ("darwin", "arm64"), ("linux", "x86_64")])
def test_only_an_intel_mac_is_held_to_its_last_wheels(system, machine):
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text("utf-8"))["project"]
    environment = {"sys_platform": system, "platform_machine": machine}
    everywhere = map(Requirement, project["dependencies"])
    here = [each for each in everywhere if not each.marker or each.marker.evaluate(environment)]

    def allows(name, version):
        return all(version in each.specifier for each in here if each.name == name)

    assert (allows("llvmlite", "0.45.1"), allows("numba", "0.62.1")) == (True, True)
    assert allows("llvmlite", "0.46.0") == allows("numba", "0.63.0") == ((system, machine) != ("darwin", "x86_64"))


def test_a_greek_name_survives_output_that_is_redirected_on_windows(tmp_path):
    model = lp.Model(
        population=100,
        flows={"S -> I": "β * I / N", "I -> R": 0.2},
        initial={"I": 5},
        observe={"θ": {"flow": "S -> I", "reporting": 0.5}},
        parameters={"β": "lognormal(0, 1)"},
    )
    (tmp_path / "model.toml").write_text(model.to_toml(), encoding="utf-8")
    command = [sys.executable, "-m", "lawpal_stan", "simulate", tmp_path / "model.toml", "--periods=3", "--param=β=1"]
    ran = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert ran.returncode == 0, ran.stderr
    assert "θ" in ran.stdout.decode("utf-8")


@pytest.mark.parametrize("cache_is_writable", [True, False])
def test_numba_needs_no_writable_home(tmp_path, cache_is_writable):
    """Root may write anywhere, so files stand in the way of the folders."""
    for name in ("home", "__pycache__", *([] if cache_is_writable else ["cache"])):
        (tmp_path / name).touch()
    (tmp_path / "loop.py").write_text(
        "from lawpal_stan._simulation.compiling import njit\n@njit(cache=True)\ndef twice(x): return 2 * x\n"
    )
    places = {"HOME": tmp_path / "home", "XDG_CACHE_HOME": tmp_path / "home", "LAWPAL_CACHE": tmp_path / "cache"}
    environment = os.environ | {name: str(path) for name, path in places.items()} | {"NUMBA_CACHE_DIR": ""}
    script = "import loop; print(loop.twice(21))"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment).split() == [b"42"]
    assert any(tmp_path.glob("cache/numba/**/*.nbi")) == cache_is_writable


def test_a_user_with_no_home_at_all_gets_the_embedded_engine(monkeypatch):
    for name in ("HOME", "CMDSTAN"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "getuid", lambda: 2**31 - 7)
    assert choose_engine("auto").name == "embedded"
