"""Metropolis and particle MCMC, against posteriors that are known on a grid."""

import numpy as np
import pytest

import lawpal_stan as lp
from lawpal_stan._inference import random_walk
from tests import enumeration
from tests.examples import EXAMPLES

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")]

SHORT = {"chains": 2, "draws": 10, "warmup": 10, "engine": "embedded", "progress": False}
COUNTS = [1, 2, 2, 4, 3, 5, 2, 2, 1, 0]
SMALL = lp.Model(
    population=40,
    flows={"S -> I": "beta * I / N", "I -> R": 0.3},
    initial={"I": 2},
    observe={"cases": {"flow": "S -> I", "reporting": 0.7}},
    parameters={"beta": "uniform(0, 3)"},
)
GRID = np.linspace(0.025, 2.975, 60)


def assert_follows(fit, log_density, grid=GRID):
    """Each in units of its Monte Carlo error: the mean, the standard deviation and the mass in either tail."""
    draws, ess = fit.idata["posterior"]["beta"].to_numpy(), min(fit.diagnose().ess_bulk, fit.diagnose().ess_tail)
    mean, sd = enumeration.grid_moments(grid, log_density)
    assert ess > 300
    assert draws.mean() == pytest.approx(mean, abs=4 * sd / ess**0.5)
    assert draws.std() == pytest.approx(sd, rel=4 / ess**0.5)
    below = np.cumsum(np.exp(log_density - np.logaddexp.reduce(log_density)))
    lower, upper = np.interp([0.05, 0.95], below, grid + (grid[1] - grid[0]) / 2)
    assert [np.mean(draws < lower), np.mean(draws > upper)] == pytest.approx([0.05, 0.05], abs=4 * (0.05 / ess) ** 0.5)


@pytest.fixture(scope="module")
def exact():
    return np.array([enumeration.sir_log_likelihood(COUNTS, 40, 2, beta, 0.3, 0.7) for beta in GRID])


def test_metropolis_samples_the_models_own_likelihood():
    model = SMALL.replace(likelihood="pal")
    fit = model.fit(COUNTS, 1, method="metropolis", draws=300, warmup=60, progress=False)
    assert fit.likelihood == "pal"
    assert_follows(fit, np.array([model.log_likelihood(COUNTS, {"beta": beta}) for beta in GRID]))
    assert float(fit.idata["sample_stats"]["acceptance_rate"].mean()) == pytest.approx(0.234, abs=0.1)


def test_metropolis_goes_on_until_it_has_mixed_unless_told_how_long_to_run(monkeypatch):
    monkeypatch.setattr("lawpal_stan._inference.metropolis._DRAWS", 80)
    asked, left = (SMALL.fit(COUNTS, 1, method="metropolis", draws=draws, progress=False) for draws in (80, None))
    assert asked.diagnose().ess_bulk < 400 <= left.diagnose().ess_bulk
    np.testing.assert_array_equal(asked.idata["posterior"]["beta"], left.idata["posterior"]["beta"][:, :80])


def test_particle_mcmc_samples_the_exact_posterior_whatever_the_models_likelihood(exact):
    fit = SMALL.replace(likelihood="pal").fit(COUNTS, 1, method="particle", **SHORT | {"draws": 500, "warmup": 50})
    assert fit.likelihood == "exact"
    assert_follows(fit, exact)


@pytest.mark.study
def test_particle_mcmc_reaches_the_tails_when_the_approximation_is_wrong(exact, monkeypatch):
    """It is made to lean on a posterior that is shifted, and several times too narrow."""
    wrong = SMALL.replace(population=4000, initial={"I": 200})._problem(100 * np.array(COUNTS[:1] + COUNTS[:2]))
    monkeypatch.setattr("lawpal_stan._inference.particle_mcmc.closest_approximation", lambda problem: wrong)
    fit = SMALL.fit(COUNTS, 1, method="particle", **SHORT | {"chains": 4, "draws": 500, "warmup": 100})
    assert float(fit.idata["sample_stats"]["accepted_nuts"].mean()) < 0.2
    assert_follows(fit, exact)


@pytest.mark.parametrize("method", ["metropolis", "particle"])
def test_a_seed_fixes_the_draws_and_an_interruption_keeps_them(method, monkeypatch):
    whole = SMALL.fit(COUNTS, 1, method=method, **SHORT)

    def interrupted(draw, n, advance):
        left = iter(range(5))
        return random_walk.collect(draw, n, lambda: next(left, None) is not None or interrupt())

    def interrupt():
        raise KeyboardInterrupt

    module = {"metropolis": "metropolis", "particle": "particle_mcmc"}[method]
    monkeypatch.setattr(f"lawpal_stan._inference.{module}.collect", interrupted)
    part = SMALL.fit(COUNTS, 1, method=method, **SHORT)
    np.testing.assert_array_equal(part.idata["posterior"]["beta"], whole.idata["posterior"]["beta"][:, :6])
    assert "INTERRUPTED" in str(part.diagnose())


@pytest.mark.parametrize("method", ["metropolis", "particle"])
def test_strata_and_vectors_of_parameters_without_a_warm_up(method):
    case = EXAMPLES["strata with estimated contacts and prevalence"]
    data = case.data().isel(time=slice(6))
    fit = case.model.fit(data, 1, method=method, **SHORT | {"chains": 1, "warmup": 0, "draws": 20})
    assert np.isfinite(fit.idata["sample_stats"]["lp"]).all()
    assert (fit._posterior.theta.std(axis=1) > 0).all()


def test_counts_that_only_the_approximation_allows_are_named():
    with pytest.raises(lp.DataError, match="died by period 3"):
        SMALL.fit([5, 15, 20], 1, method="particle", particles=50, **SHORT)


def test_too_few_particles_are_a_problem_with_a_remedy():
    model = SMALL.replace(observe={"cases": {"flow": "S -> I", "reporting": 1, "window": 5}})
    fit = model.fit([6, 12, 1], 1, method="particle", particles=2, **SHORT)
    assert "Try particles=" in str(fit.diagnose())
