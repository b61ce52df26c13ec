"""A program is compiled once, wherever things are kept, and again when anything that matters changes."""

import os
import shutil
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

import lawpal_stan as lp
from lawpal_stan._stan.engines import Program, choose_engine, compiling, program
from lawpal_stan._stan.engines.cache import cached_file
from lawpal_stan._stan.engines.toolchain import find_toolchain
from tests.stan.engines.programs import NATIVE, PLAIN


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LAWPAL_CACHE", str(tmp_path / "my cache"))
    return tmp_path / "my cache"


def write_executable(path):
    path.write_text("whole")
    path.chmod(0o755)


def replace_by_file(folder):
    shutil.rmtree(folder)
    folder.touch()


DAMAGE = {
    "truncated": lambda path: path.write_text(""),
    "altered": lambda path: path.write_text("whale"),
    "deleted": lambda path: path.unlink(),
    "not executable": lambda path: path.chmod(0o644),
    "no checksum": lambda path: path.with_suffix(".sha256").unlink(),
    "binary checksum": lambda path: path.with_suffix(".sha256").write_bytes(b"\xff\x00"),
    "not a folder": lambda path: replace_by_file(path.parent),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_rebuilt(damage):
    path = cached_file("lawpal", "key", write_executable)
    assert cached_file("lawpal", "key", lambda path: pytest.fail("built twice")) == path
    DAMAGE[damage](path)
    rebuilt = []
    cached_file("lawpal", "key", lambda path: rebuilt.append(write_executable(path)))
    assert rebuilt
    assert path.read_text() == "whole"


def test_an_unwritable_cache_names_the_remedy(cache):
    cache.touch()
    with pytest.raises(lp.EngineError, match="Set LAWPAL_CACHE"):
        cached_file("lawpal", "key", write_executable)


@pytest.mark.cmdstan
def test_every_ingredient_is_in_the_key(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "cached_file", lambda name, key, build: cached_file(name, key, write_executable))
    monkeypatch.setattr(program, "stan_include_path", lambda: tmp_path)
    (tmp_path / "outer.stan").write_text('#include "inner.stan"\n')
    (tmp_path / "inner.stan").write_text("// One.\n")
    base, toolchain = Program("#include outer.stan\n", "header"), find_toolchain()

    paths = [compiling.compiled(base, toolchain)]
    (tmp_path / "unused.stan").touch()
    assert compiling.compiled(base, toolchain) == paths[0]
    for part in (field.name for field in fields(base) if field.compare):
        paths.append(compiling.compiled(replace(base, **{part: getattr(base, part) + " "}), toolchain))
    paths += [compiling.compiled(base, replace(toolchain, **{field.name: "other"})) for field in fields(toolchain)]
    (tmp_path / "inner.stan").write_text("// Two.\n")
    paths.append(compiling.compiled(base, toolchain))
    assert len(set(paths)) == len(paths)


@pytest.mark.cmdstan
def test_the_toolchain_sees_the_users_flags():
    script = "from lawpal_stan._stan.engines.toolchain import find_toolchain; print(find_toolchain().cmdstan_flags)"
    flags = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"CXXFLAGS": "-DMINE"}, text=True)
    assert "-DMINE" in flags


@pytest.mark.study
@pytest.mark.cmdstan
def test_two_processes_share_one_compile_of_cpp_among_paths_with_spaces(tmp_path):
    site, temporary = tmp_path / "site, packages", tmp_path / "temporary files"
    shutil.copytree(Path(lp.__file__).parent, site / "lawpal_stan")
    library = site / "lawpal_stan" / "_bundled" / "stan"
    library.mkdir(parents=True, exist_ok=True)
    (library / "bowl.stan").write_text("real bowl(real x);\n")
    (library / "half.stan").write_text("real half(real x) { return x / 2; }\n")
    temporary.mkdir()
    native = replace(NATIVE, code=NATIVE.code.replace("real bowl(real x);", "\n#include bowl.stan\n"))
    plain = Program("functions {\n#include half.stan\n} parameters { real x; } model { target += half(x); }")
    script = f"""
from lawpal_stan._stan.engines import *
for engine, program in [("cmdstan", {native!r}), ("embedded", {plain!r})]:
    value, gradient = choose_engine(engine).prepare(program).value_and_gradient({{}}, {{"x": 0.3}})
    print(value, *gradient)
"""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": site}
    environment = os.environ | {"TMPDIR": str(temporary)}
    processes = [subprocess.Popen([sys.executable, "-c", script], env=environment, **options) for _ in range(2)]
    results, messages = zip(*(process.communicate() for process in processes), strict=True)

    assert [process.returncode for process in processes] == [0, 0], messages
    assert "".join(messages).count("Compiling") == 1
    for result in results:
        expected = [-np.cosh(0.3), -np.sinh(0.3), 0.15, 0.5]
        np.testing.assert_allclose(np.array(result.split(), dtype=float), expected, rtol=1e-14)
    assert not list(temporary.iterdir())


@pytest.mark.cmdstan
def test_a_mistake_in_cpp_gives_the_compilers_gist():
    with pytest.raises(lp.EngineError, match=r"header\.hpp:1:.*absent\.h") as raised:
        choose_engine("cmdstan").prepare(replace(PLAIN, header="#include <absent.h>\n"))
    assert len(str(raised.value).splitlines()) == 3
