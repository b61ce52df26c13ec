"""Quantiles, peaks and other summaries of a forecast."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from tests.examples import EXAMPLES, example
from tests.fits import example_fit, fit_about

DATED, STRATA = "delays and weekdays", "strata with a given contact matrix"
MIXED = "open, with two flows in a stream and a weekly stream"


def with_paths(paths, name="sir"):
    """A real forecast, with these counts in place of its own."""
    paths = np.array(paths)
    forecast = example_fit(name).forecast(paths.shape[1], samples=len(paths))
    return forecast.assign(cases=forecast["cases"].copy(data=paths))


def test_quantiles_and_chances_are_those_of_the_paths():
    forecast = with_paths([[1, 9, 2], [2, 3, 9], [3, 5, 4], [4, 1, 1]])
    assert lp.forecasts.quantiles(forecast, [0.25, 0.75]).loc["cases"].to_numpy().tolist() == [[1, 3], [1, 5], [1, 4]]
    chances = lp.forecasts.chance_above(forecast, 5)
    assert chances.to_dict("list") == {"then": [0, 0.25, 0.25], "by_then": [0, 0.25, 0.5]}
    assert chances.index.tolist() == [41, 42, 43]


def test_a_peak_may_be_past_ahead_or_at_the_edge():
    seen = example_fit("sir").idata["observed_data"]["cases"]
    falling, arched, rising = np.zeros(20), 9000 - 10 * abs(np.arange(20) - 4), 9000 + np.arange(20)
    past, ahead, edge = (lp.forecasts.peak(with_paths([path])) for path in (falling, arched, rising))
    assert (past.size[0], past.time[0], past.past, past.edge) == (seen.max(), seen.idxmax(), 1, 0)
    assert (ahead.size[0], ahead.time[0], ahead.past, ahead.edge) == (9000, 45, 0, 0)
    assert "already past in 100%" in str(past)
    assert str(ahead) == "Peak of cases: 9,000, at period 45."
    assert "9,000 (90% interval 9,000 to 9,019)" in str(lp.forecasts.peak(with_paths([arched, rising])))
    assert "may be later and higher" in str(edge)


def test_the_peak_of_a_hidden_compartment_covers_the_truth():
    sir = EXAMPLES["sir"]
    truth = sir.data()["compartments"].sel(compartment="I")
    found = lp.forecasts.peak(fit_about(sir.model, sir.data()["cases"][:14], sir.params).forecast(30), "I")
    assert found.size[1] < truth.max() < found.size[2]
    assert found.time[1] <= truth.idxmax() <= found.time[2]


def test_a_count_that_covers_a_long_weekend_is_no_peak():
    model, params, _ = example({})
    counts = pd.DataFrame({"cases": [10, 20, np.nan, np.nan, 45, 9]}, pd.date_range("2021-03-04", periods=6))
    counts.attrs = {"spans": {"cases": {"2021-03-08": 3}}, "period_days": 1}
    forecast = fit_about(model, counts, params).forecast(2, samples=3)
    assert lp.forecasts.peak(forecast.assign(cases=forecast["cases"].copy(data=np.zeros((3, 2))))).size[0] == 20


def test_strata_are_added_path_by_path():
    forecast = example_fit(STRATA).forecast(2, samples=101)
    table = lp.forecasts.quantiles(forecast, [0.5])["50%"]
    assert table["cases", "all strata", 41] == forecast["cases"].sel(time=41).sum("stratum").median()
    assert table["cases", "65+", 41] == forecast["cases"].sel(time=41, stratum="65+").median()


def test_a_hub_table_has_the_hubs_columns_and_levels():
    table = lp.forecasts.hub_table(example_fit(DATED).forecast(3, samples=100), "CH", targets={"cases": "inc case"})
    assert table.iloc[-1].drop("value").to_dict() == {
        "reference_date": "2021-04-11",
        "target": "inc case",
        "horizon": 3,
        "target_end_date": "2021-04-14",
        "location": "CH",
        "output_type": "quantile",
        "output_type_id": 0.99,
    }
    assert table.columns[-3:].tolist() == ["output_type", "output_type_id", "value"]
    assert (
        table.groupby("horizon")["value"]
        .agg(["size", lambda v: v.is_monotonic_increasing])
        .eq([23, True])
        .all(axis=None)
    )


@pytest.mark.filterwarnings("ignore:FluSight and hubs like it")
def test_weeks_end_on_saturday_and_include_the_days_already_counted():
    sunday = example_fit(DATED).idata["observed_data"]["cases"].sel(time="2021-04-11").item()
    table = lp.forecasts.hub_table(with_paths([np.arange(15)], DATED), "CH", weekly=True, levels=[0.5])
    assert table.query("target == 'wk inc cases'")[
        ["reference_date", "horizon", "target_end_date", "value"]
    ].to_numpy().tolist() == [
        ["2021-04-10", 1, "2021-04-17", sunday + sum(range(6))],
        ["2021-04-10", 2, "2021-04-24", sum(range(6, 13))],
    ]
    # Sunday's count by date of event still lacks its late reports, which would make that week too low.
    assert table.query("target == 'wk inc ends'")["horizon"].tolist() == [2]


@pytest.mark.filterwarnings("ignore:FluSight and hubs like it")
def test_a_weekly_count_is_dated_by_its_last_day_and_prevalence_by_its_own():
    observe = {"cases": {"flow": "S -> I", "reporting": "mu", "reporting_sd": "sigma"}}
    model, params, _ = weekly = example(
        {},
        {"periods": 4, "period_days": 7, "start": "2021-01-03"},
        observe=observe | {"ill": {"compartment": "I", "reporting": 0.5}},
    )
    forecast = fit_about(model, weekly.data(), params).forecast(1, samples=9)
    with pytest.raises(lp.LawpalError, match='"ill" are neither daily nor of weeks that end on Saturday'):
        lp.forecasts.hub_table(forecast, "X", weekly=True)
    table = lp.forecasts.hub_table(forecast, "X", levels=[0.5])
    assert table[["reference_date", "target", "horizon", "target_end_date"]].to_numpy().tolist() == [
        ["2021-01-30", "wk inc cases", 1, "2021-02-06"],
        ["2021-01-30", "wk prev ill", 1, "2021-01-31"],
    ]


@pytest.mark.arviz
@pytest.mark.parametrize(("name", "panels"), [(DATED, 2), (STRATA, 3), (MIXED, 2)])
def test_fan_charts_have_a_panel_for_each_series(name, panels):
    fit = example_fit(name)
    for paths in (fit.forecast(5, samples=21), fit.scenario({"beta": 0.1}, periods=5, samples=21)):
        figure = lp.forecasts.plot(paths, threshold=10)
        assert len(figure.axes) == panels
        drawn = next(line for line in figure.axes[0].lines if line.get_label() in ("median", "baseline"))
        first = paths["cases"].isel(stratum=0, arm=0, missing_dims="ignore")
        np.testing.assert_array_equal(drawn.get_ydata(), first.median("sample"))
        plt.close(figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: lp.forecasts.peak(f, "case"), 'did you mean "cases"'),
        (lambda f: lp.forecasts.peak(f, "deaths"), "no count falls due"),
        (lambda f: lp.forecasts.peak(f, stratum="old"), 'there is no "old"'),
        (lambda f: lp.forecasts.peak(f["cases"]), "the whole Dataset"),
        (lambda f: lp.forecasts.peak(f, probability=90), "between 0 and 1"),
        (lambda f: lp.forecasts.quantiles(f, [5, 95]), "between 0 and 1"),
        (lambda f: lp.forecasts.hub_table(f, "CH"), "needs dates"),
        (lambda f: lp.forecasts.difference(f), "needs both arms"),
        (lambda f: lp.forecasts.quantiles(f.expand_dims(arm=2)), "Choose one"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(lp.LawpalError, match=message):
        call(example_fit(MIXED).forecast(1, samples=5))
