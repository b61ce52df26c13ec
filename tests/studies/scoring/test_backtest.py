import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._problem.completeness import completeness
from lawpal_stan._studies.backtest.baselines import baseline_forecasts
from lawpal_stan._studies.backtest.hindsight import as_it_stood, in_real_time
from lawpal_stan._studies.backtest.origins import chosen_origins
from tests.examples import EXAMPLES, example
from tests.studies.scoring.arrivals import arrivals, predictive

QUICK = {"workers": 1, "engine": "embedded", "progress": False}
ROUGH = {"workers": 1, "progress": False, "method": "metropolis", "warmup": 20, "draws": 20, "samples": 40}
FORECAST = ["forecaster", "origin", "time", "median", "lower", "upper"]

STEADY = pd.Series(np.random.default_rng(0).poisson(30, 60), pd.date_range("2021-01-01", periods=60))


def stood(model, data, origin, horizon=5, hold=True):
    rng = np.random.default_rng(0)
    return as_it_stood(model._problem(data), in_real_time(model), origin, horizon, hold_covariates=hold, rng=rng)


@pytest.fixture(scope="module")
def steady():
    return lp.backtest(arrivals(2, 0.1), STEADY, 7, 3, seed=1, **QUICK)


@pytest.mark.sampling
def test_the_true_model_has_its_exact_intervals_and_beats_last_week(steady):
    assert steady.fits.to_dict() == dict.fromkeys(STEADY.index[[24, 38, 52]], "converged")
    first = steady.scores[:7]
    assert (first[["forecaster", "origin"]] == ["model", STEADY.index[24]]).all(axis=None)
    assert first["observed"].tolist() == STEADY[25:32].tolist()
    assert first["horizon"].tolist() == list(range(1, 8))
    exact = predictive(2, 0.1, STEADY[:25]).ppf([0.5, 0.05, 0.95])
    np.testing.assert_allclose(first[["median", "lower", "upper"]].mean(), exact, atol=1)
    assert (
        steady.summary()["relative_wis"]["cases", "model"] < 1 == steady.summary()["relative_wis"]["cases", "last week"]
    )
    assert steady.summary("horizon")["counts"].tolist() == [3] * 21


@pytest.mark.sampling
def test_a_forecast_depends_on_no_later_count_and_on_no_other_origin(steady):
    other = STEADY.where(STEADY.index <= "2021-01-25", 500)[:40]
    again = lp.backtest(arrivals(2, 0.1), other, 7, ["2021-01-25"], seed=1, **QUICK).scores
    pd.testing.assert_frame_equal(again[FORECAST], steady.scores[FORECAST][: len(again)])


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore:.*look cumulative")
def test_a_model_that_loses_is_said_to():
    result = lp.backtest(arrivals(2, 0.1), np.rint(20 * 1.1 ** np.arange(35)), 7, 1, seed=1, **QUICK)
    assert 'does NOT beat the baseline "autoregression"' in str(result)
    assert "held 0% of 7 counts, so they are not to be trusted" in str(result)


@pytest.mark.sampling
def test_the_figure_has_every_forecast(steady):
    figure = steady.plot()
    assert [len(ax.collections) for ax in figure.axes] == [3, 3, 3]
    plt.close(figure)


@pytest.mark.sampling
@pytest.mark.parametrize("name", [name for name in EXAMPLES if re.search("weekly|delays|changing|estimated", name)])
def test_every_model_can_be_backtested_and_poor_fits_are_told(name):
    model, _, options = each = EXAMPLES[name]
    data = each.data()
    origin = data.indexes["time"][options["periods"] * 3 // 5]
    with pytest.warns(lp.LawpalWarning, match="1 of 1 fits did not converge"):
        result = lp.backtest(model, data, origins=[origin], seed=1, **ROUGH)
    table = result.summary()
    assert len(table) == 3 * len(model.streams)
    assert np.isfinite(table).all(axis=None)
    assert (table["counts"].groupby("stream").nunique() == 1).all()


@pytest.mark.sampling
def test_a_failed_origin_is_told_and_left_out():
    with pytest.warns(lp.LawpalWarning, match="1 of 2 fits failed.*no counts"):
        result = lp.backtest(arrivals(2, 0.1), [np.nan, np.nan, 3, 4, 5, 6, 7], 1, [2, 6], seed=1, **QUICK)
    assert set(result.scores["origin"]) == {6}


def test_later_covariates_are_held_unless_known():
    each = EXAMPLES["changing transmission"]
    true = each.options["covariates"]["mobility"].to_numpy()
    held, known = (stood(each.model, each.data(), 20, hold=hold) for hold in (True, False))
    assert held.timeline.covariates["mobility"].ravel().tolist() == [*true[:20], *[true[19]] * 5]
    assert known.timeline.covariates["mobility"].ravel().tolist() == true[:25].tolist()
    assert np.isnan(held.counts[20:]).all()


@pytest.mark.parametrize("as_of", [None, "2021-06-01"])
def test_counts_by_date_of_event_lose_the_reports_that_came_after_the_origin(as_of):
    stream = {"flow": "S -> I", "reporting": "mu", "reporting_sd": "sigma", "delay": [0.2, 0.5, 0.3]}
    model = example({}, population=10**8, observe={"cases": stream | {"dated_by": "event", "as_of": as_of}}).model
    then = stood(model, STEADY * 0 + 10**6, 20)
    np.testing.assert_allclose(then.counts[16:20].ravel(), [1e6, 1e6, 7e5, 2e5], rtol=0.01)
    fitted = in_real_time(model)._problem_to_fit(then.to_dataset())
    assert completeness(fitted.timeline)[-3:].ravel().tolist() == [1, 0.7, 0.2]
    for paths in baseline_forecasts(then, 0, 0, np.array([20]), 50, np.random.default_rng(0)).values():
        assert np.median(paths) == pytest.approx(1e6, rel=0.01)


def test_baselines_forecast_a_long_weekend_as_the_sum_of_its_days():
    counts = pd.DataFrame(
        {"cases": [9, 9, 9, np.nan, 18, 9, np.nan, np.nan, 27]}, pd.date_range("2021-03-01", periods=9)
    )
    counts.attrs = {"spans": {"cases": {"2021-03-05": 2, "2021-03-09": 3}}, "period_days": 1}
    then = stood(example({}).model, counts, 7, 2)
    assert (baseline_forecasts(then, 0, 0, np.array([8]), 5, np.random.default_rng(0))["last week"] == 27).all()


def test_origins_are_whole_weeks_apart_and_leave_a_whole_horizon():
    timeline = arrivals(2, 1)._problem(np.ones(109)).timeline
    assert chosen_origins(timeline, 14, 10) == list(range(32, 96, 7))
    assert chosen_origins(timeline, 14, 3) == [25, 60, 95]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 50}, "too few for 21 to fit and 50 to forecast"),
        ({"horizon": 0}, "horizon: expected"),
        ({"origins": ["2021-03-01"]}, "2021-03-01 is not a period of the data with a later one"),
        ({"origins": [30]}, "expected a date"),
        ({"origins": []}, "at least one"),
        ({"covariates": "future"}, "unknown value"),
        ({"draw": 5}, 'did you mean "draws"'),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(lp.LawpalError, match=message):
        lp.backtest(arrivals(2, 0.1), STEADY, **options)
