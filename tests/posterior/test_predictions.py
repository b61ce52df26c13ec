"""`predict`, `roughness` and `filter`."""

import numpy as np
import pytest
from scipy import stats

import lawpal_stan as lp
from lawpal_stan._filter.hidden_paths import gamma_quantile
from lawpal_stan._posterior.predictive import roughness
from tests.examples import EXAMPLES, example
from tests.fits import example_fit, fit_about

SIR = EXAMPLES["sir"]


def test_predictions_follow_the_closed_form_of_pure_decay():
    decay = example(
        {},
        priors={"beta": None, "sigma": None},
        population=1000,
        flows={"I -> R": "gamma"},
        initial={},
        observe={"cases": {"flow": "I -> R", "reporting": "mu"}},
    ).model
    fit = fit_about(decay, [100, 90, np.nan, 60], {"gamma": 0.2, "mu": 0.6}, spread=1e-6)
    predicted = fit.predict(4000)["cases"]
    chance = 0.6 * np.exp(-0.2 * np.arange(4)) * -np.expm1(-0.2)
    np.testing.assert_allclose(predicted.mean("sample"), 1000 * chance, rtol=0.01)
    np.testing.assert_allclose(predicted.var("sample"), 1000 * chance * (1 - chance), rtol=0.1)


def test_predictions_repeat_with_their_seed():
    fit = example_fit("sir")
    assert fit.predict(20).equals(fit.predict(20))
    assert not fit.predict(20).equals(fit.predict(20, seed=2))
    with pytest.raises(lp.LawpalError, match="samples"):
        fit.predict(0)


def test_roughness_ignores_trend_and_size_and_skips_gaps():
    line, zigzag = np.arange(8.0), np.array([1, 3, 1, 3, 1, 3, 1, 3.0])
    gappy = np.array([1, 3, 1, np.nan, 50, np.nan, 7, 9])
    np.testing.assert_allclose(roughness(np.stack([line, zigzag, 100 * zigzag, gappy])[..., None]), [0, 1, 1, 1])


@pytest.mark.parametrize(
    ("true_sd", "fitted_sd", "verdict"), [(0.2, 0.002, "too smooth"), (0.002, 0.2, "too rough"), (0.1, 0.1, "like")]
)
def test_roughness_finds_the_wrong_amount_of_noise(true_sd, fitted_sd, verdict):
    data = SIR.model.simulate(SIR.params | {"sigma": true_sd}, 40, seed=2)
    fit = fit_about(SIR.model, data, SIR.params | {"sigma": fitted_sd})
    assert fit.roughness().loc["cases", "verdict"].startswith(verdict)


@pytest.mark.parametrize("counts", [[5, 9], [0] * 8, [5, np.nan, 9, np.nan, 20]])
def test_roughness_admits_when_it_cannot_tell(counts):
    row = fit_about(SIR.model, counts, SIR.params).roughness().loc["cases"]
    assert row["verdict"] == "too few counts"
    assert np.isnan(row["p_value"])


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_true_model_is_not_rejected_and_its_bands_hold_the_truth(name):
    fit, truth = example_fit(name), EXAMPLES[name].data()
    assert fit.roughness()["p_value"].between(0.005, 0.995).all()
    low, high = (fit.filter()["compartments"].sel(statistic=edge) for edge in ("2.5%", "97.5%"))
    assert ((low - 1 <= truth["compartments"]) & (truth["compartments"] <= high + 1)).mean() > 0.75


def test_the_spread_is_the_filters_own_where_the_parameters_are_certain():
    hidden = fit_about(SIR.model, SIR.data(), SIR.params, spread=1e-9).filter()
    single = SIR.model.filter(SIR.data(), SIR.params)
    for name, mean in {"compartments": "compartments", "flows": "flows", "reporting": "reporting_mean"}.items():
        np.testing.assert_allclose(hidden[name].sel(statistic="mean"), single[mean], rtol=1e-6)
        np.testing.assert_allclose(hidden[name].sel(statistic="sd"), single[f"{name}_sd"], rtol=1e-4)
    width = hidden["compartments"].sel(statistic="95%") - hidden["compartments"].sel(statistic="5%")
    np.testing.assert_allclose(width[10:], 2 * 1.645 * single["compartments_sd"][10:], rtol=0.02)


def test_the_spread_grows_with_doubt_about_the_parameters():
    certain, doubtful = (fit_about(SIR.model, SIR.data(), SIR.params, spread=s).filter() for s in (1e-9, 0.2))
    at = {"statistic": "sd", "compartment": "I", "time": 30}
    assert doubtful["compartments"].sel(at) > 2 * certain["compartments"].sel(at)


def test_paths_follow_their_definition():
    season = example_fit("changing transmission").filter()["season"].sel(statistic="mean")
    np.testing.assert_allclose(season, 1 + 0.2 * np.cos(2 * np.pi * np.arange(1, 41) / 365))


@pytest.mark.parametrize("shape", [1, 4, 1000])
def test_gamma_quantiles(shape):
    shares = np.array([0.05, 0.5, 0.95])
    ours = gamma_quantile(np.full(3, float(shape)), np.full(3, shape**0.5), stats.norm.ppf(shares))
    np.testing.assert_allclose(ours, stats.gamma(shape).ppf(shares), atol=0.03)
