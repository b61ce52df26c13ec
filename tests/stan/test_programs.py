"""Generated programs against the traced filter, which shares no arithmetic with them, and under both compilers."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import lawpal_stan as lp
from lawpal_stan._filter.filter import Filter
from lawpal_stan._problem.params import read_params
from lawpal_stan._stan.engines import Program, choose_engine
from lawpal_stan._stan.engines.toolchain import find_toolchain
from lawpal_stan._stan.programs.program import write_program
from tests.stan.models import FIXED, HOSTILE_MIXTURE, HOSTILE_POISSON, HOSTILE_STRATA, for_random_seeds, random_example
from tests.stan.noisy import NOISY

CASES = {**FIXED, **NOISY, "hostile strata": HOSTILE_STRATA, "hostile Poisson": HOSTILE_POISSON}
CASES["hostile mixture"] = HOSTILE_MIXTURE
CASES |= {
    f"{name}, {likelihood}": CASES[name].under(likelihood)
    for name, likelihood in [
        ("hostile strata", "bounded"),
        ("hostile Poisson", "moments"),
        ("delays and weekdays", "published"),
        ("a capped rate in strata", "bounded"),
        ("prevalence of a staged compartment", "bounded"),
    ]
}


def marked_unless(mark, *unmarked):
    """Return the names of all the cases, with the mark on all but those listed."""
    return [name if name in unmarked else pytest.param(name, marks=mark) for name in CASES]


class Comparison:
    """A case's Stan program, ready to be evaluated on its simulated data. `theta` has the true values.

    Without `priors`, the program's `~` statements are taken out, which leaves the likelihood.
    """

    def __init__(self, engine, case, *, priors, code=None):
        data, code = case.data(), code or case.model.stan_code()
        self.problem = problem = case.model._problem(data)
        self.theta = problem.layout.pack(read_params(problem, case.params))[0]
        self._identifiers, self._data = write_program(problem.model).identifiers, case.model.stan_data(data)
        self._runnable = engine.prepare(Program(code if priors else re.sub(r".* ~ [^;]*;", "", code)))

    def in_stan(self, theta):
        point = {self._identifiers[name]: value.T for name, value in self.problem.layout.unpack(theta).items()}
        return self._runnable.value_and_gradient(self._data, point)


def assert_the_filters_agree(engine, case, code=None):
    """Stan works on the unbounded scale, so its results are brought back from there."""
    comparison = Comparison(engine, case, priors=False, code=code)
    layout, theta = comparison.problem.layout, comparison.theta
    value, gradient = comparison.in_stan(theta)
    # `stretch` is the slope of a parameter in its unbounded form. Stan adds its log to the density, as the Jacobian.
    from_lower, from_upper = 1 / (theta - layout.lower), 1 / (layout.upper - theta)
    is_bounded = from_lower + from_upper > 0
    stretch = 1 / np.where(is_bounded, from_lower + from_upper, 1)
    (expected,), (by_theta,) = Filter(comparison.problem).log_likelihood_and_gradient(theta[None])
    assert value - np.log(stretch).sum() == pytest.approx(expected, rel=1e-8)
    found = gradient - stretch * (from_lower - from_upper)
    assert found == pytest.approx(stretch * by_theta, rel=1e-8, abs=1e-8 * np.abs(found).max())


@pytest.mark.parametrize("name", marked_unless(pytest.mark.slow, "sir"))
def test_the_embedded_engine_agrees_with_the_traced_filter(name):
    assert_the_filters_agree(choose_engine("embedded"), CASES[name])


@pytest.mark.study
@for_random_seeds
def test_generated_models_agree_with_the_traced_filter(seed):
    assert_the_filters_agree(choose_engine("embedded"), random_example(seed))


@pytest.mark.slow
def test_a_released_program_runs_on_todays_library_and_data():
    code = Path(__file__).with_name("released.stan").read_text(encoding="utf-8")
    assert_the_filters_agree(choose_engine("embedded"), CASES["strata with a given contact matrix"], code)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hostile Poisson", "strata with a given contact matrix"])
def test_a_program_has_the_priors(name):
    """Stan drops their constants, so two points are compared."""
    comparison = Comparison(choose_engine("embedded"), CASES[name], priors=True)
    layout = comparison.problem.layout
    points = layout.unconstrain(comparison.theta) + np.random.default_rng(0).normal(0, 0.03, (2, layout.size))
    found = [comparison.in_stan(theta)[0] for theta in layout.constrain(points)]
    assert np.diff(found) == pytest.approx(np.diff(Filter(comparison.problem).log_posterior(points)), abs=1e-6)


@pytest.mark.study
@pytest.mark.cmdstan
@pytest.mark.parametrize("name", ["hostile strata", "hostile Poisson"])
def test_cmdstan_agrees_with_the_traced_filter(hasty_cmdstan, name):
    assert_the_filters_agree(hasty_cmdstan, CASES[name])


@pytest.mark.cmdstan
@pytest.mark.parametrize(
    "name", marked_unless(pytest.mark.study, "sir", "hostile strata", "hostile Poisson", "hostile mixture")
)
def test_cmdstans_compiler_has_no_warning(name, tmp_path):
    program = write_program(CASES[name].model._description, for_sampler="hostile" in name)
    (tmp_path / "model.stan").write_text(program.code)
    stanc = [find_toolchain().folder / "bin" / "stanc", f"--include-paths={lp.stan_include_path()}"]
    ran = subprocess.run([*stanc, tmp_path / "model.stan"], capture_output=True, text=True)
    assert (ran.returncode, ran.stdout + ran.stderr) == (0, "")
