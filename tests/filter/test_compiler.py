"""Machine code for small programs, against NumPy; and what becomes of it when its cache or the processor fails."""

import subprocess
import sys

import numpy as np
import pytest

from lawpal_stan._description.expressions import ONE, OPERATIONS, REDUCTIONS, ZERO, call, nodes, select
from lawpal_stan._filter.compiler import jit
from lawpal_stan._filter.compiler.adjoint import differentiate
from lawpal_stan._filter.compiler.llvm import assembly
from lawpal_stan._filter.compiler.memory import Memory
from lawpal_stan._filter.compiler.program import Builder, Routine, tape_size


def elementwise(function, size, lanes, *, gradient=False):
    """A program for `function` of each entry of theta, or for the gradient of their sum."""
    code = Builder(memory := Memory())
    total, out = memory.variable(1)[0], memory.rows("out", lambda data: size)
    with code.recording() as statements, code.loop(size, lanes=lanes) as at:
        value = function(memory.theta[at])
        code.add({total: value}) if gradient else code.assign({out[at]: value})
    forward, backward = differentiate(statements, memory) if gradient else (statements, [])
    with code.recording() as whole:
        code.assign({total: ZERO, memory.adjoint(total): ONE})
        code.emit(*forward, *backward)
    return Routine(memory, whole, total)


def run(function, x, lanes, **options):
    x = np.array(x, dtype=float)
    program = elementwise(function, len(x), lanes, **options)
    packed = program.memory.pack(None, 1, tape_size(program.statements))
    out, work = np.zeros(packed.out_size), np.empty(packed.work_size)
    jit.load(assembly(program)).call(*(array.ctypes.data for array in (x, packed.known, out, work)), 0)
    return out[: len(x)]


SIZES = np.concatenate([np.geomspace(1e-300, 1e300, 3000), np.geomspace(1e-12, 699, 3000), np.linspace(0.5, 2, 1996)])
EDGES = [0, 1, 800, np.inf]


@pytest.mark.parametrize("lanes", [1, 4])
@pytest.mark.parametrize("name", [n for n, op in OPERATIONS.items() if op.arity == 1 and n not in REDUCTIONS])
def test_each_function_is_numpys(name, lanes):
    x = np.concatenate([SIZES, EDGES, -SIZES, np.negative(EDGES), [np.nan] * 4 * (name != "step")])
    x = x[abs(x - 0.5) > 0.1][:4000] if name == "logit" else x[x > 0][:7996] if name == "lgamma" else x
    with np.errstate(all="ignore"):
        expected = OPERATIONS[name].compute(x)
    near_zero = 1e-14 if name == "lgamma" else 1e-300
    np.testing.assert_allclose(run(lambda x: call(name, x), x, lanes), expected, rtol=4e-15, atol=near_zero)


@pytest.mark.parametrize("lanes", [1, 4])
def test_no_nan_comes_out_of_a_branch_that_was_not_taken(lanes):
    def function(x):
        return select(x, call("log", x) * call("sqrt", x), select(-x, 1 / x, 3 * x))

    assert run(function, [4, 0, -2, 1], lanes, gradient=True) == pytest.approx([0.5 + np.log(4) / 4, 3, -0.25, 1])


@pytest.mark.parametrize("lanes", [1, 4])
def test_a_number_used_at_every_node_gets_all_their_adjoints(lanes):
    places, x = np.arange(8) / 8, np.array([0.3, -1, 2, 0])
    found = run(lambda x: call("sum", call("exp", x * nodes(places)) + x) * x, x, lanes, gradient=True)
    assert found == pytest.approx((np.exp(np.outer(x, places)) * (1 + np.outer(x, places))).sum(axis=1) + 16 * x)


@pytest.fixture
def cached(tmp_path, monkeypatch):
    monkeypatch.setenv("LAWPAL_CACHE", str(tmp_path))
    text = assembly(elementwise(lambda x: x * x, 4, 4))
    return text, jit.linkable(text), lambda: list((tmp_path / "kernels").iterdir())


@pytest.mark.parametrize("damage", [lambda entry: b"", lambda entry: entry[:-9], lambda entry: entry[:-1] + b"?"])
def test_a_damaged_entry_is_rebuilt(cached, damage):
    text, code, entries = cached
    (entry,) = entries()
    whole = entry.read_bytes()
    entry.write_bytes(damage(whole))
    assert jit.linkable(text) == code
    assert entry.read_bytes() == whole


def test_another_processor_gets_an_entry_of_its_own(cached, monkeypatch):
    text, _, entries = cached
    monkeypatch.setattr(jit, "_processor", lambda: {"cpu": "generic", "features": ""})
    assert run(lambda x: call("exp", x) + call("floor", x), [0, 1, 2.5, 3], 4)[2] == pytest.approx(np.exp(2.5) + 2)
    jit.linkable(text)
    assert len(entries()) == 3


def test_processes_can_build_one_entry_at_once(cached):
    text, code, entries = cached
    entries()[0].unlink()
    build = "import sys; from lawpal_stan._filter.compiler import jit; jit.linkable(sys.argv[1])"
    builders = [subprocess.Popen([sys.executable, "-c", build, text]) for _ in range(2)]
    assert [builder.wait() for builder in builders] == [0, 0]
    assert [entry.read_bytes()[32:] for entry in entries()] == [code]


def test_no_cache_is_needed(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("LAWPAL_CACHE", str(tmp_path / "file"))
    assert run(lambda x: 7.5 * x, [2], 1) == [15]
