"""Every row of OPERATIONS on every back end, and a new row through all that a model can do."""

import numpy as np
import pytest

import lawpal_stan as lp
from lawpal_stan._description.expressions import (
    OPERATIONS,
    REDUCTIONS,
    Operation,
    call,
    derivative,
    evaluate,
    nodes,
    symbol,
)
from lawpal_stan._description.parser import parse
from lawpal_stan._filter.compiler.interpreter import interpret
from lawpal_stan._filter.compiler.program import tape_size
from tests.examples import example
from tests.filter import test_compiler as compiler
from tests.filter.cases import filter_at_truth
from tests.filter.test_kernel import assert_stan_agrees
from tests.simulation import test_particle_machine as machine

pytestmark = pytest.mark.slow

IN_MODELS = [name for name, row in OPERATIONS.items() if row.in_models]
POINTS = np.array([-2.6, -1.3, -0.7, -0.2, 0.15, 0.35, 0.6, 0.85, 1.23, 1.7, 3.4, 9.3])
WEIGHTS = [0.5, 2, -1, 1.5]


def arguments(name, x, nodes):
    """A different function of x for each argument of the row. It serves both arrays and expressions."""
    return [nodes(WEIGHTS) * x] if name in REDUCTIONS else [x, 0.9 - 0.7 * x, 3 * x][: OPERATIONS[name].arity]


def applied(name):
    return lambda x: call(name, *arguments(name, x, nodes))


def expected(name, x):
    """The value by the row's own function of NumPy or SciPy, which none of the compiled back ends uses."""
    with np.errstate(all="ignore"):
        return OPERATIONS[name].compute(*arguments(name, x, lambda values: np.array(values)[:, None]))


def points(name):
    """Enough points of the row's domain to fill three vectors. log Γ is needed only above zero."""
    inside = POINTS[np.isfinite(expected(name, POINTS)) & ((POINTS > 0) | (name != "lgamma"))]
    assert inside.size
    return np.resize(inside, 12)


def in_numpy(function, x, gradient=False):
    tree = function(symbol("x"))
    return np.broadcast_to(evaluate(derivative(tree, "x") if gradient else tree, {"x": x}), x.shape)


def interpreted(function, x, gradient=False):
    program = compiler.elementwise(function, len(x), lanes=4, gradient=gradient)
    packed = program.memory.pack(None, 1, tape_size(program.statements))
    out = np.zeros((1, packed.out_size))
    interpret(program, packed, x[None], out, part=0)
    return out[0, : len(x)]


WITH_GRADIENTS = {
    "NumPy": in_numpy,
    "interpreter": interpreted,
    "LLVM": lambda function, x, **options: compiler.run(function, x, lanes=1, **options),
    "LLVM in vectors": lambda function, x, **options: compiler.run(function, x, lanes=4, **options),
}


def in_particle_filter(function, x):
    return machine.run(lambda tape, entry: function(entry), x)


@pytest.mark.parametrize("back_end", WITH_GRADIENTS)
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_row_has_its_value_and_derivative(name, back_end):
    run, x = WITH_GRADIENTS[back_end], points(name)
    differences = (expected(name, x + 1e-6) - expected(name, x - 1e-6)) / 2e-6
    np.testing.assert_allclose(run(applied(name), x), expected(name, x), rtol=1e-13)
    np.testing.assert_allclose(run(applied(name), x, gradient=True), differences, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    "name", [name for name in OPERATIONS if name not in REDUCTIONS]
)  # Particles need no quadrature.
def test_each_row_has_its_value_in_the_particle_filter(name):
    x = points(name)
    np.testing.assert_allclose(in_particle_filter(applied(name), x), expected(name, x), rtol=1e-12, atol=1e-11)


def written(name, x):
    """The text that applies a row to the same arguments as `applied` does."""
    return f"{name}({', '.join([x, f'0.9 - 0.7 * {x}', f'3 * {x}'][: OPERATIONS[name].arity])})"


@pytest.mark.parametrize("name", [name for name in OPERATIONS if name.isidentifier()])
def test_the_parser_knows_the_rows_that_are_for_models_and_no_others(name):
    if name in IN_MODELS:
        assert parse(written(name, "x"), "here", symbol) is applied(name)(symbol("x"))
    else:
        with pytest.raises(lp.ModelError, match="unknown function"):
            parse(written(name, "x"), "here", symbol)


def recovering_at(rate):
    return example({}, {"periods": 15}, flows={"S -> I": "beta * I / N", "I -> R": rate})


def in_domain(name):
    """A point near which the row is defined, however the model's other terms move it by up to 0.1."""
    inside = points(name)
    return inside[inside > 0.2].min()


def jumps(name):
    """Whether the row's function has a jump, which halving the distance between points does not make smaller."""
    with np.errstate(all="ignore"):
        coarse, fine = (np.abs(np.diff(expected(name, np.linspace(-2.01, 1.21, n)))) for n in (10_001, 20_001))
    return np.isfinite(fine).all() and fine.max() > 0.9 * coarse.max()


@pytest.mark.parametrize("name", IN_MODELS)
def test_the_range_check_computes_each_row(name):
    x = in_domain(name)
    rate = f"{written(name, f'({x} * t)')} - {expected(name, np.array([x]))[0]}"  # which is zero on the first day
    recovering_at(f"gamma * ({rate} + 0.001)")
    with pytest.raises(lp.ModelError, match="the rate can go negative"):
        recovering_at(f"gamma * ({rate} - 0.001)")


@pytest.mark.parametrize("name", [name for name in IN_MODELS if jumps(name)])
def test_a_row_that_jumps_cannot_be_applied_to_a_parameter(name):
    with pytest.raises(lp.ModelError, match="has no gradient"):
        recovering_at(f"gamma * (2 + tanh({written(name, 'mu')}))")


def test_stan_agrees_on_every_row_that_a_model_can_call():
    def term(name):
        varying = "t / 150" if jumps(name) else "0.1 * mu * I / N"
        return f"tanh({written(name, f'({in_domain(name)} + {varying})')})"

    case = recovering_at(f"gamma * exp(0.1 * ({' + '.join(map(term, IN_MODELS))}))")
    assert_stan_agrees(case.model, case.data(), case.params)


def test_one_new_row_serves_all_that_a_model_can_do(monkeypatch):
    """Each kind of row is added, and compared with the same function written out in those that exist."""
    rows = {
        "sinh": Operation(1, np.sinh, lambda r, a: (call("sqrt", 1 + r * r),)),
        "log1m": Operation(1, lambda a: np.log1p(-a), lambda r, a: (1 / (a - 1),), lambda a: call("log1p", -a)),
        "hill": Operation(2, lambda a, b: a / (a + b), formula=lambda a, b: a / (a + b)),
    }
    for name, row in rows.items():
        monkeypatch.setitem(OPERATIONS, name, row)
    x = "(mu * I / N)"
    new = recovering_at(f"gamma * (1 + sinh(5 * {x}) - log1m({x} / 2) + hill({x}, 0.1))")
    old = recovering_at(f"gamma * (1 + (exp(5 * {x}) - exp(-5 * {x})) / 2 - log(1 - {x} / 2) + {x} / ({x} + 0.1))")
    data = new.data()
    assert data["cases"].equals(old.data()["cases"])

    def results(case):
        filter, theta, _ = filter_at_truth(case, data)
        return [
            case.model.log_likelihood(data, case.params),
            *filter.log_likelihood_and_gradient(theta)[1][0],
            case.model.particle_log_likelihood(data, case.params, 50, seed=1),
        ]

    assert np.isfinite(results(new)).all()
    assert results(new) == pytest.approx(results(old), rel=1e-9)
    assert "sinh(" in new.model.stan_code()
    assert_stan_agrees(new.model, data, new.params)


@pytest.mark.parametrize("run", [WITH_GRADIENTS["LLVM"], in_particle_filter])
def test_a_row_that_the_c_library_lacks_asks_for_a_formula(run, monkeypatch):
    monkeypatch.setitem(OPERATIONS, "thrice", Operation(1, lambda a: 3 * a, lambda r, a: (3,)))
    with pytest.raises(NotImplementedError, match=r'no function "thrice"\. Give its row of OPERATIONS a formula'):
        run(applied("thrice"), POINTS)
    monkeypatch.setitem(OPERATIONS, "thrice", Operation(1, lambda a: 3 * a, lambda r, a: (3,), lambda a: 3 * a))
    np.testing.assert_allclose(run(applied("thrice"), POINTS), 3 * POINTS)
