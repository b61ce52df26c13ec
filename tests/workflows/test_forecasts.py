"""The scripts on forecasts and model choice, each with --quick."""

import io

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from tests.workflows.helpers import assert_all_below, assert_shows_data

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")]


@pytest.mark.study
def test_forecast_coverage(run, printed_tables, tmp_path):
    run("forecast_coverage.py")
    (table,) = printed_tables()
    scores = pd.read_csv(tmp_path / "scores.csv", index_col="horizon")
    held = scores["observed"].between(scores["lower"], scores["upper"])
    assert len(scores) == 14 and held.mean() > 0.5
    assert_all_below(scores["upper"] / scores["lower"], 5)  # Intervals that are wide enough would always hold.
    assert list(table) == ["cover_50", "cover_90", "epidemics", "unconverged"]
    assert table["cover_90"].to_dict() == held.groupby("horizon").mean().to_dict()
    assert table["epidemics"].tolist() == [2] * 7


def test_swiss_backtest(run, printed_tables, tmp_path, shared_data):
    run("swiss_backtest.py")
    overall, by_origin = printed_tables()
    assert list(overall.index) == ["model", "last week", "autoregression"]
    assert list(by_origin.index) == ["2020-03-15"]

    scores = pd.read_csv(tmp_path / "scores.csv", index_col="forecaster")
    two_weeks = lp.datasets.swiss_covid()["2020-03-16":"2020-03-29"].tolist()
    for forecaster in overall.index:
        own = scores.loc[forecaster]
        assert own["observed"].tolist() == two_weeks
        mean_score = own["wis"].mean(skipna=False)
        assert overall.loc[forecaster, "wis"] == pytest.approx(mean_score, abs=0.01)
        assert by_origin.loc["2020-03-15", forecaster] == pytest.approx(mean_score, abs=0.1)
    next_day = scores.loc["model"].iloc[0]
    assert 1 / 3 < next_day["median"] / next_day["observed"] < 3
    assert_shows_data(tmp_path / "swiss-backtest.png")


@pytest.mark.study
def test_swiss_comparison(run, printed_tables, shared_data):
    run("swiss_comparison.py")
    (table,) = printed_tables()
    assert list(table.index) == ["over-dispersed", "equi-dispersed"]
    # A model with no score would also be put last.
    assert_all_below(table.loc["equi-dispersed", ["lfo_diff", "loo_diff", "waic_diff"]], -4)


@pytest.mark.study
def test_the_forecasting_benchmark_times_a_forecast_of_four_weeks(run, printed_tables, tmp_path, shared_data):
    run("benchmarks/forecasting.py")
    (times,) = printed_tables()
    assert list(times.index) == [1] and np.isfinite(times).all(axis=None)

    printed = (tmp_path / "forecast.txt").read_text(encoding="utf-8")
    found = pd.read_csv(io.StringIO(printed[printed.index("stream,") :]), index_col="time", parse_dates=True)
    expected = lp.forecasts.quantiles(lp.load(tmp_path / "quick.nc").forecast(28)).loc["cases"]
    assert list(found.index) == list(pd.date_range(lp.datasets.swiss_covid().index[14], periods=28))
    assert found["50%"].tolist() == expected["50%"].tolist()
