"""The traced filter's reverse pass, its ways of dividing strata, and its failures."""

import numpy as np
import pytest

import lawpal_stan as lp
from lawpal_stan._filter.compiler import jit
from lawpal_stan._filter.compiler.llvm import assembly
from lawpal_stan._filter.kernel import kernel, programs
from lawpal_stan._posterior.covariance_error import covariance_error
from lawpal_stan._stan.engines import Program, choose_engine
from lawpal_stan._stan.programs.program import write_program
from tests.examples import EXAMPLES, REPORTING, example
from tests.filter.cases import CASES, FIVE, filter_at_truth, five
from tests.stan.models import HOSTILE_NAMES, LIKELIHOODS, stan_point

pytestmark = pytest.mark.slow


def with_gaps(case):
    data = case.data()
    gaps = np.random.default_rng(0).random(data["cases"].shape) < 0.2
    return data.assign(cases=data["cases"].where(~gaps))


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_the_value(name):
    filter, theta, _ = filter_at_truth(CASES[name], with_gaps(CASES[name]))
    value, gradient = filter.log_likelihood_and_gradient(theta)
    nudges = 1e-5 * np.diag(theta[0])
    differences = (filter.log_likelihood(theta + nudges) - filter.log_likelihood(theta - nudges)) / 2e-5
    assert value == pytest.approx(filter.log_likelihood(theta), rel=1e-12)
    assert (gradient * theta)[0] == pytest.approx(differences, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", ["panel", "coupled"])
def test_a_short_tape_changes_nothing(name, monkeypatch):
    filter, theta, _ = filter_at_truth(CASES[name])
    expected, size = filter.log_likelihood_and_gradient(theta), filter.machine_code().work_size
    monkeypatch.setattr(programs, "TAPE_BYTES", 1)
    filter = filter_at_truth(CASES[name])[0]
    assert filter.machine_code().work_size < size / 2
    for found, wanted in zip(filter.log_likelihood_and_gradient(theta), expected, strict=True):
        assert found == pytest.approx(wanted, rel=1e-13)


@pytest.mark.parametrize("name", ["panel", "panel of large units"])
def test_a_panel_is_the_sum_of_its_units(name):
    model, params, _ = case = CASES[name]
    data, keys = with_gaps(case), model.to_dict()
    effects = {name: effect | {"strata": "shared"} for name, effect in keys.get("effects", {}).items()}
    units = [
        model.replace(population=size, strata=None, effects=effects, parameters={"beta": "lognormal(0, 1)"}).filter(
            data["cases"].isel(stratum=at).values, params | {"beta": params["beta"][at]}
        )
        for at, size in enumerate(FIVE)
    ]
    assert model.log_likelihood(data, params) == pytest.approx(
        sum(u["log_likelihood"].sum().item() for u in units), rel=1e-11
    )
    together = model.filter(data, params)["compartments_sd"]
    assert together.values == pytest.approx(np.stack([unit["compartments_sd"] for unit in units], axis=-1), rel=1e-8)


def test_threads_change_nothing(monkeypatch):
    filter, theta, _ = filter_at_truth(CASES["panel"])
    monkeypatch.setattr(kernel, "_LEAST_STEPS_FOR_THREADS", 0)
    results = []
    for cores in "13":
        monkeypatch.setenv("LAWPAL_CORES", cores)
        results.append(filter.log_likelihood_and_gradient(theta * [[1], [0.9]]))
    np.testing.assert_equal(*results)


def test_a_covariance_within_strata_is_exact_if_they_do_not_mix():
    model, params, _ = case = five("beta * contact(I / N)", strata={"contact": np.diag([1, 0.9, 1.1, 1, 1.2])})
    full = model.log_likelihood(case.data(), params)
    assert model.replace(covariance="within_strata").log_likelihood(case.data(), params) == pytest.approx(full, 1e-11)


def assert_stan_agrees(model, data, params):
    """Stan drops the priors' constants, so values are compared as differences between two points."""
    filter, theta, _ = filter_at_truth(example({})._replace(model=model, params=params), data)
    layout, program = filter.problem.layout, write_program(filter.problem.model)
    runnable, moved = choose_engine("embedded").prepare(Program(program.code)), params | {"beta": params["beta"] * 1.1}
    (value, gradient), (other, _) = (
        runnable.value_and_gradient(model.stan_data(data), stan_point(program, filter.problem, point))
        for point in (params, moved)
    )
    points = layout.unconstrain(np.vstack([theta, layout.pack({k: np.array([v]) for k, v in moved.items()})]))
    values, gradients = filter.log_posterior_and_gradient(points)
    assert values[1] - values[0] == pytest.approx(other - value, abs=1e-8 * max(abs(value), abs(other)))
    assert np.linalg.norm(gradients[0] - gradient) <= 1e-8 * np.linalg.norm(gradient)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_stan_agrees_on_counts_from_none_to_millions_with_gaps(likelihood):
    model, params, _ = EXAMPLES["sir"].under(likelihood)
    for mu, sigma in [(0.5, 0.003), (0.99, 0.05), (0.01, 0.2), (0.5, 10)]:
        assert_stan_agrees(model, [0, 1, np.nan, 0, 200, 3, 11, 12, 13, np.nan], params | {"mu": mu, "sigma": sigma})
    assert_stan_agrees(model, [7], params)
    big = model.replace(population=10**8)
    assert_stan_agrees(big, big.simulate(params, periods=90, seed=1).isel(replicate=0), params)


def test_stan_agrees_on_a_long_series_that_the_model_does_not_fit():
    """The model keeps expecting growth, which magnifies any rounding error that the counts do not correct."""
    model, params, _ = example({"beta": 0.3}, population=10**8, observe={"cases": {"flow": "I -> R", **REPORTING}})
    assert_stan_agrees(model, np.random.default_rng(0).poisson(5, 600), params)


@pytest.mark.parametrize("likelihood", ["moments", "bounded"])
def test_an_impossible_point_has_minus_infinity_and_leaves_no_trace(likelihood):
    filter, theta, _ = filter_at_truth(EXAMPLES["seirs with competing exits"].under(likelihood))
    overfull, empty = (np.where(theta == 30, i0, theta) for i0 in (7000, 0))
    batch = np.vstack([theta, overfull, empty, np.where(np.eye(theta.size), np.nan, theta), theta])
    values, gradients = filter.log_likelihood_and_gradient(batch)
    assert (values[1:-1] == -np.inf).all()
    assert not gradients[1:-1].any()
    assert np.isfinite(values[0])
    np.testing.assert_equal((values[-1], gradients[-1]), (values[0], gradients[0]))


def test_no_name_of_the_users_reaches_llvm():
    def text(name):
        case = example({name: 0.1}, flows={"S -> I": "beta * I / N", "I -> R": f"gamma + {name}"})
        return assembly(filter_at_truth(case)[0]._kernel("terms")._traced.program)

    assert len({text(name) for name in [*HOSTILE_NAMES[:4], "period"]}) == 1


@pytest.mark.parametrize("name", ["panel", "within strata"])
def test_without_machine_code_the_filter_says_so_and_runs_in_numpy(name, monkeypatch):
    case = CASES[name] if name == "panel" else CASES[name]._replace(options={"periods": 2})
    filter, theta, _ = filter_at_truth(case)
    expected = filter.log_likelihood_and_gradient(theta)

    def refuse():
        raise OSError("no memory may be executed")

    monkeypatch.setattr(jit, "_llvm", refuse)
    monkeypatch.setattr(jit, "load", jit.MachineFunction)
    filter = filter_at_truth(case)[0]
    with pytest.warns(lp.LawpalWarning, match="no memory may be executed.* runs in NumPy"):
        found = filter.log_likelihood_and_gradient(theta)
    assert np.hstack([found[0], *found[1]]) == pytest.approx(np.hstack([expected[0], *expected[1]]), rel=1e-9)
    with pytest.raises(lp.EngineError, match="could not be built or loaded"):
        filter.machine_code()


def test_the_error_of_a_covariance_within_strata_is_measured_and_told():
    case = CASES["within strata"]
    filter, theta, _ = filter_at_truth(case)
    error = filter.log_likelihood(theta)[0] - CASES["coupled"].model.log_likelihood(case.data(), case.params)
    (note,) = covariance_error(filter, np.tile(theta, (8, 1)))
    assert abs(error) > 0.5
    assert f"off by {error:+.1f}, give or take 0.0 over 8 draws" in note
    assert not list(covariance_error(filter_at_truth(CASES["coupled"])[0], theta))
