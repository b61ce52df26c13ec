"""The paths of a forecast."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lawpal_stan as lp
from lawpal_stan._forecast import paths
from lawpal_stan._forecast.forecast import run_on
from lawpal_stan._problem.params import read_params
from tests.examples import EXAMPLES, MOBILITY, example
from tests.fits import example_fit, fit_about

CHANGING = "changing transmission"


def from_truth(model, data, params, period, samples, seed=0):
    problem = model._problem(data)
    return run_on(problem, period, read_params(problem, params, batch=samples), np.random.default_rng(seed))


@pytest.mark.parametrize("name", EXAMPLES)
def test_with_no_counts_going_on_from_the_filter_is_like_simulating_from_the_start(name):
    """Day 10 is inside a weekly window, and has reports on their way."""
    model, params, options = EXAMPLES[name]
    period, n = 10 // options.get("period_days", 1), 2000
    whole = model.simulate(params, replicates=n, seed=1, **options)
    blank = whole.isel(replicate=0)
    blank = blank.assign({stream: blank[stream] * np.nan for stream in model.streams})
    resumed = from_truth(model, blank, params, period, n)
    # Only two moments are matched, and near the epidemic's peak the state's skewness soon matters too.
    for variable, ahead in {**dict.fromkeys(model.streams, 4), "compartments": 2, "flows": 2}.items():
        exact = whole[variable].isel(time=slice(period, period + ahead)).dropna("time")
        ours = resumed[variable].sel(time=exact["time"])
        assert (abs(ours.mean("sample") - exact.mean("replicate")) < 0.15 * exact.std("replicate")).all(), variable
        np.testing.assert_allclose(ours.std("sample"), exact.std("replicate"), rtol=0.12, err_msg=variable)


def test_a_ward_that_is_counted_in_full_has_binomial_survivors_and_poisson_arrivals():
    model = lp.Model(
        population=10**7,
        flows={"S -> H": 2e-6, "H -> R": "gamma"},
        observe={"beds": {"compartment": "H", "reporting": 1}},
        parameters={"gamma": "exponential(1)"},
    )
    beds = fit_about(model, [35], {"gamma": 0.2}, spread=0).forecast(2, samples=20_000)["beds"][:, -1]
    staying, arrivals = np.exp(-0.4), 20 * (1 + np.exp(-0.2))
    assert float(beds.mean()) == pytest.approx(35 * staying + arrivals, rel=0.005)
    assert float(beds.var()) == pytest.approx(35 * staying * (1 - staying) + arrivals, rel=0.03)


@pytest.mark.study
def test_intervals_cover_given_the_counts_even_in_a_small_outbreak():
    model, params, _ = example({}, population=400, initial={"I": 4})
    epidemics = model.simulate(params, periods=14, replicates=150, seed=2)
    rng, ranks = np.random.default_rng(0), []
    for number in range(150):
        data = epidemics.isel(replicate=number)
        drawn = from_truth(model, data, params, 12, 100, number)["compartments"].sel(compartment="I", time=13)
        truth = data["compartments"].sel(compartment="I", time=13)
        ranks.append((np.sum(drawn < truth) + rng.random() * (np.sum(drawn == truth) + 1)) / 101)
    assert np.mean(ranks) == pytest.approx(0.5, abs=0.07)
    assert 0.83 <= np.mean(abs(np.array(ranks) - 0.5) < 0.45) <= 0.96


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_model_forecasts_whole_people_after_its_data(name):
    fit = example_fit(name)
    forecast, seen = fit.forecast(8, samples=50), fit._posterior.problem.timeline
    assert forecast.indexes["time"].equals(seen.resized(seen.n_periods + 8).index[-8:])
    for stream in fit.model.streams:
        assert forecast[stream].dims[:2] == ("sample", "time")
        assert forecast[stream].notnull().any()
    assert forecast["compartments"].min() >= 0
    if seen.model.is_closed:
        assert (forecast["compartments"].sum("compartment") == np.squeeze(seen.model.population)).all()
    xr.testing.assert_identical(forecast, fit.forecast(8, samples=50))
    assert not forecast.equals(fit.forecast(8, samples=50, seed=5))


def test_uncertain_parameters_widen_the_forecast():
    model, params, _ = sir = example({}, {"periods": 12})
    narrow, wide = (fit_about(model, sir.data(), params, spread=s).forecast(7)["cases"].std("sample") for s in (0, 0.3))
    assert wide[-1] > 1.5 * narrow[-1]


def test_effects_go_on_from_their_prior():
    model, params, _ = walking = example(
        {"drift_z": np.zeros(2)},
        {"periods": 21},
        population=10**9,
        initial={"I": 10**4},
        effects={"drift": {"kind": "walk", "sd": 0.3}},
        flows={"S -> I": "beta * exp(drift) * I / N", "I -> R": "gamma"},
    )
    forecast = fit_about(model, walking.data(), params, spread=0).forecast(1)
    assert float(np.log(forecast["flows"].sel(flow="S -> I")).std()) == pytest.approx(0.3, rel=0.06)


def test_a_poisson_fit_starts_from_the_moments_filter_or_says_that_it_cannot(monkeypatch):
    sir = EXAMPLES["sir"]
    moments, bounded = (fit_about(e.model, sir.data(), sir.params) for e in (sir, sir.under("bounded")))
    xr.testing.assert_equal(moments.forecast(3, samples=20), bounded.forecast(3, samples=20))
    monkeypatch.setattr(paths, "MAX_COVARIANCE", 2)
    with pytest.warns(lp.LawpalWarning, match="independent Poisson"):
        assert (bounded.forecast(3, samples=20)["compartments"].sum("compartment") == 20_000).all()


def test_samples_that_come_in_parts_are_all_there(monkeypatch):
    monkeypatch.setattr(paths, "_NUMBERS_IN_A_BATCH", 2000)
    forecast = example_fit("sir").forecast(3, samples=20)
    assert len(np.unique(forecast["filtered_flows"][:, -1, 0])) == len(np.unique(forecast["reporting"][:, 0])) == 20


@pytest.mark.parametrize(
    "given",
    [
        0,
        {"mobility": 0.0},
        [0] * 25,
        pd.Series(0.0, pd.date_range("2021-03-01", periods=100)),  # Its past is ignored.
        pd.DataFrame({"date": pd.date_range("2021-04-10", periods=25).astype(str), "mobility": 0.0}),
    ],
)
def test_later_covariates_can_be_given(given):
    fit = example_fit(CHANGING)
    forecast = fit.forecast(25, samples=20, covariates=given)
    assert not forecast["flows"].sel(flow="S -> I").any()
    xr.testing.assert_equal(forecast["filtered_flows"], fit.forecast(20, samples=20)["filtered_flows"])


def test_a_dated_covariate_acts_on_its_own_day_and_the_data_fill_the_rest():
    stop = pd.Series(0.0, pd.date_range("2021-04-12", periods=2))
    infections = example_fit(CHANGING).forecast(5, samples=20, covariates=stop)["flows"].sel(flow="S -> I")
    assert infections.any("sample").to_numpy().tolist() == [True, True, False, False, True]


@pytest.mark.parametrize(
    ("name", "periods", "options", "message"),
    [
        (CHANGING, 21, {}, 'mobility" has no value for 1 day.*2021-04-30.*`covariates`'),
        (CHANGING, 21, {"covariates": {"mobilty": 1}}, 'did you mean "mobility"'),
        (CHANGING, 21, {"covariates": MOBILITY["mobility"].to_numpy()}, "exactly one for each of the 21"),
        (CHANGING, 5, {"covariates": MOBILITY[:30]}, "no value for any day that is forecast"),
        (CHANGING, 5, {"covariates": -1}, "go negative"),
        ("sir", 5, {"covariates": 1}, "the model uses none"),
        ("sir", 0, {}, "periods: expected a whole number"),
        ("sir", 2.5, {}, "periods: expected a whole number"),
        ("sir", 5, {"samples": 10**9}, "samples: expected a whole number"),
    ],
)
def test_bad_input_is_explained(name, periods, options, message):
    with pytest.raises(lp.LawpalError, match=message):
        example_fit(name).forecast(periods, **options)
