"""RTools is found wherever its installers put it. Shell scripts in its folders stand in for its programs."""

import os
import shutil
import subprocess

import pytest

import lawpal_stan as lp
from lawpal_stan._stan import install
from lawpal_stan._stan.engines import Program, choose_engine, processes, toolchain, windows
from tests.stan.engines.releases import stand_in
from tests.stan.engines.test_other_systems import WINDOWS

pytestmark = pytest.mark.cmdstan  # for make

LAYOUTS = {
    "4.0": ["mingw64/bin/g++", "mingw64/bin/mingw32-make", "usr/bin/make"],
    "4.4": ["x86_64-w64-mingw32.static.posix/bin/g++", "usr/bin/make"],
}
REAL = {name: shutil.which(name) for name in ("make", "cp", "cmp", "echo")}


@pytest.fixture(autouse=True)
def bare_windows(tmp_path, monkeypatch):
    """Windows with no tools on its PATH. A program is looked for on the PATH of the process that starts it."""
    start = subprocess.Popen.__init__

    def as_windows(self, command, *, creationflags=0, **options):
        if not shutil.which(command[0]):
            raise FileNotFoundError(2, "The system cannot find the file specified")
        start(self, command, **options)

    monkeypatch.setattr(subprocess.Popen, "__init__", as_windows)
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    for module in (windows, processes):
        monkeypatch.setattr(module, "sys", WINDOWS)
    monkeypatch.setattr(windows, "_SYSTEM_DRIVE", str(tmp_path / "C"))
    for name in ("MAKE", "CXX", "CMDSTAN_TOOLCHAIN"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "PATH", "LAWPAL_CACHE"):
        monkeypatch.setenv(name, str(tmp_path / name))


def rtools(root, layout):
    for program in (root / name for name in LAYOUTS[layout]):
        program.parent.mkdir(parents=True, exist_ok=True)
        action = f"echo g++ of {root.name}" if program.name == "g++" else f'exec {REAL["make"]} "$@"'
        program.write_text(f"#!/bin/sh\n{action}\n")
        program.chmod(0o755)
    for name in ("cp", "cmp", "echo"):
        (root / "usr" / "bin" / name).symlink_to(REAL[name])
    return root


@pytest.mark.parametrize(
    ("place", "layout", "variable", "make"),
    [
        ("HOME/.cmdstan/RTools40", "4.0", None, "mingw32-make"),
        ("C/rtools44", "4.4", None, "make"),
        ("D/tools", "4.4", "RTOOLS44_HOME", "make"),
        ("D/tools", "4.0", "CMDSTAN_TOOLCHAIN", "mingw32-make"),
    ],
)
def test_installing_rtools_is_enough(place, layout, variable, make, tmp_path, monkeypatch):
    with pytest.raises(lp.EngineError, match=r"Cannot find make or g\+\+.*install_cxx_toolchain"):
        install._check_can_build(tmp_path)
    root = rtools(tmp_path / place, layout)
    if variable:
        monkeypatch.setenv(variable, str(root))
    monkeypatch.setenv("CMDSTAN", str(stand_in(tmp_path)))
    before = dict(os.environ)

    install._check_can_build(tmp_path)
    assert toolchain.make_program() == make
    assert toolchain.find_toolchain().compiler_version == f"g++ of {root.name}"
    assert choose_engine("cmdstan").prepare(Program("model { }")).path.is_file()
    assert dict(os.environ) == before


def test_the_newest_rtools_is_taken_unless_the_path_has_tools(tmp_path, monkeypatch):
    older, newer = rtools(tmp_path / "C" / "rtools40", "4.0"), rtools(tmp_path / "C" / "Rtools44", "4.4")
    assert windows.windows_variables()["PATH"].startswith(str(newer))
    monkeypatch.setenv("PATH", str(older / "mingw64" / "bin"))
    assert windows.windows_variables() == {"PATH": os.environ["PATH"], "MAKE": "mingw32-make"}


def test_an_executable_finds_tbb(tmp_path, monkeypatch):
    rtools(tmp_path / "C" / "rtools44", "4.4")
    release = stand_in(tmp_path)
    (release / "program").write_text(f'#!/bin/sh\necho "$PATH" > {tmp_path / "seen"}\n')
    monkeypatch.setenv("CMDSTAN", str(release))
    choose_engine("cmdstan").prepare(Program("model { }"))
    assert (tmp_path / "seen").read_text().startswith(str(release / "stan/lib/stan_math/lib/tbb"))
