"""The audit, on fits whose approximate and exact posteriors are both known on a grid."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import lawpal_stan as lp
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.draws import Draws
from tests import enumeration
from tests.examples import EXAMPLES, example
from tests.fits import finished
from tests.simulation.towns import many_towns

pytestmark = pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")


def fit_with(model, data, theta):
    attrs = {"method": "nuts", "likelihood": model.likelihood, "engine": "none", "warmup": 0}
    draws = Draws(theta.reshape(4, -1, theta.shape[-1]), {}, attrs)
    return finished(model, model._problem(data), draws)


def grid_fit(model, data, grid):
    """Independent draws of a single parameter with a flat prior."""
    rng, shares = np.random.default_rng(1), softmax(Filter(model._problem(data)).log_likelihood(grid[:, None]))
    theta = rng.choice(grid, 2000, p=shares) + (grid[1] - grid[0]) * rng.uniform(-0.5, 0.5, 2000)
    return fit_with(model, data, theta[:, None])


def audited(fit, **options):
    return fit.audit(**{"draws": 400, "progress": False} | options)


def decay(likelihood, reporting):
    return lp.Model(
        population=1000,
        likelihood=likelihood,
        flows={"I -> R": "gamma"},
        initial={"R": 500},
        observe={"ends": {"flow": "I -> R", "reporting": reporting}},
        parameters={"gamma": "uniform(0, 1)"},
    )


def test_a_good_approximation_passes_with_the_exact_moments():
    """Each person is reported to recover on one of the days, or never: a multinomial likelihood."""
    counts, grid = [27, 19, 20, 12, 14], np.linspace(0.001, 0.999, 500)
    chances = 0.5 * 0.3 * -np.expm1(-grid[:, None]) * np.exp(-grid[:, None] * np.arange(5))
    exact = np.log(chances) @ counts + (1000 - sum(counts)) * np.log1p(-chances.sum(axis=1))
    mean, sd = enumeration.grid_moments(grid, exact)
    audit = audited(grid_fit(decay("moments", 0.3), counts, grid))
    assert (audit.ok, audit.reliable, audit.grade) == (True, True, "close")
    assert audit.shifts.loc["gamma", ["exact_mean", "exact_sd"]].tolist() == pytest.approx([mean, sd], abs=0.08 * sd)
    assert "is close to the exact one" in str(audit)


def test_a_mild_distortion_is_corrected():
    """Everyone ill is counted, so each count is binomial given the last. The Poisson filter takes it for Poisson."""
    counts, grid = np.array([300, 190, 105]), np.linspace(0.3, 0.8, 400)
    model = decay("pal", 1).replace(observe={"ill": {"compartment": "I", "reporting": 1}})
    exact = stats.binom.logpmf(counts, [1000, *counts[:-1]], np.exp(-grid[:, None]) * [0.5, 1, 1]).sum(axis=1)
    mean, sd = enumeration.grid_moments(grid, exact)
    audit = audited(grid_fit(model, counts, grid), draws=800)
    assert (audit.ok, audit.grade) == (False, "shifted")
    assert audit.shifts.loc["gamma", ["exact_mean", "exact_sd"]].tolist() == pytest.approx([mean, sd], abs=0.12 * sd)


@pytest.fixture(scope="module")
def outbreak():
    """PAL forgets the chance of early growth, which makes its posterior too narrow."""
    counts, grid = [0, 1, 1, 1, 2, 2, 3, 3, 4, 4], np.linspace(0.01, 1.99, 100)
    model = lp.Model(
        population=60,
        likelihood="pal",
        flows={"S -> I": "beta * I / N", "I -> R": 0.2},
        initial={"I": 1},
        observe={"cases": {"flow": "S -> I", "reporting": 0.4}},
        parameters={"beta": "uniform(0, 2)"},
    )
    exact = [enumeration.sir_log_likelihood(counts, 60, 1, beta, 0.2, 0.4) for beta in grid[::2]]
    return grid_fit(model, counts, grid), *enumeration.grid_moments(grid[::2], np.array(exact))


@pytest.mark.study
@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_posterior_is_never_passed_nor_wrongly_corrected(outbreak, seed):
    fit, mean, sd = outbreak
    audit = audited(fit, seed=seed)
    assert fit._posterior.theta.std() < 0.8 * sd
    assert not audit.ok
    corrected = audit.shifts.loc["beta", ["exact_mean", "exact_sd"]]
    assert corrected.tolist() == pytest.approx([mean, sd], abs=0.2 * sd) if audit.reliable else corrected.isna().all()


def test_noise_is_not_taken_for_error():
    counts, grid = [27, 19, 20, 12, 14], np.linspace(0.001, 0.999, 500)
    audit = audited(grid_fit(decay("moments", 0.3), counts, grid), particles=2)
    assert audit.spread < audit.noise / 2


def test_it_cannot_tell_when_the_filter_is_noisy():
    case = EXAMPLES["delays and weekdays"]
    problem = case.model._problem(case.data())
    theta = np.concatenate([np.ravel(case.params[name]) for name in problem.layout.slices])
    fit = fit_with(case.model, case.data(), theta * np.random.default_rng(1).normal(1, 0.003, (100, len(theta))))
    audit = audited(fit, particles=2)
    assert (audit.ok, audit.reliable, audit.grade) == (False, False, "unknown")
    assert str(audit).startswith("Cannot tell")
    assert "particles=" in audit.verdict


def test_impossible_counts_are_named():
    audit = audited(grid_fit(decay("pal", 1), [400, 300, 350], np.linspace(0.001, 0.999, 500)), particles=10)
    assert audit.grade == "unknown"
    assert "died at 100% of the draws" in audit.verdict


@pytest.mark.arviz
def test_the_period_of_an_error_is_found_and_drawn():
    """`published` lets the reporting probability pass 1 to explain a spike."""
    case = example({}, {"periods": 15, "start": "2021-03-01"}, {"gamma": 0.2, "mu": 0.6, "sigma": 0.2}).under(
        "published"
    )
    counts = case.model.simulate({"beta": 0.5}, seed=1, **case.options)["cases"][0].to_series()
    counts.iloc[9] *= 2.5
    counts = counts.round()
    audit = audited(grid_fit(case.model, counts, np.linspace(0.3, 0.7, 200)), draws=200)
    assert audit.periods["error"].abs().idxmax() == counts.index[9]
    assert len(audit.plot().axes) == 2 + audit.reliable


@pytest.mark.parametrize("options", [{"draws": 5}, {"particles": 1}, {"seed": -1}])
def test_bad_options_are_named(outbreak, options):
    with pytest.raises(lp.LawpalError, match=next(iter(options))):
        outbreak[0].audit(**options)


def test_a_panel_of_real_signals_whose_filter_is_exact_has_no_error():
    """A reverting effect seen through normal errors is a linear Gaussian model."""
    model = lp.Model(
        population=[50, 50],
        strata={"names": ["a", "b"]},
        flows={"I -> R": 0.1},
        effects={"x": {"kind": "reverting", "sd": 1, "days": 3, "strata": "separate"}},
        observe={"y": {"distribution": "normal", "mean": "level + x", "sd": 0.3}},
        parameters={"level": "uniform(-3, 3)"},
    )
    data = model.simulate({"level": 0.5}, 10, seed=1).isel(replicate=0)
    audit = audited(grid_fit(model, data, np.linspace(-2.9, 2.9, 200)), draws=200)
    assert audit.grade == "close"
    assert np.exp(audit.points["error"]).mean() == pytest.approx(1, abs=0.05)
    assert audit.periods["error"].abs().max() < 0.1


@pytest.mark.study
def test_coupled_strata_that_collapse_the_whole_filter_are_audited_in_blocks():
    model, data = many_towns()
    audit = audited(grid_fit(model, data, np.linspace(0.3, 0.5, 200)), draws=100, particles=200)
    assert audit.blocks
    assert "This audit is not exact" in audit.verdict
    assert 'method="particle"' not in audit.verdict
    assert audit.grade != "unknown"
    assert abs(audit.points["error"].mean()) < 5


def test_a_collapse_is_placed_and_no_grade_is_given():
    model = decay("moments", 1).replace(observe={"ends": {"flow": "I -> R", "distribution": "poisson", "reporting": 1}})
    fit = fit_with(model, [90, 75, 9000, 50], np.random.default_rng(1).normal(0.2, 0.01, (100, 1)))
    audit = audited(fit, draws=100, particles=50)
    assert (audit.grade, audit.blocks) == ("unknown", False)
    assert "collapsed at most of the draws, at period 3" in audit.verdict
