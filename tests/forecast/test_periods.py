"""Months, closed weekends and other windows carry on past the data.

The model is a steady stream of 200 arrivals a day, so a count of n days has the mean 200 n, whatever came before.
"""

import io
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._cli import main
from tests.fits import fit_about

DAILY = 200
PARAMS = {"rate": DAILY}
ARRIVALS = {"flow": "-> I", "reporting": 1, "distribution": "negative_binomial", "size": 10_000}


def steady(rate="rate", streams=("cases",), **keys):
    return lp.Model(
        population=10**6,
        flows={"S -> R": 1e-6, "-> I": rate, "I ->": 0.5},
        observe=dict.fromkeys(streams, ARRIVALS),
        parameters={"rate": "lognormal(log(200), 0.2)"},
        **keys,
    )


MODEL = steady()


def fitted(data, model=MODEL):
    return fit_about(model, data, PARAMS, chains=2, draws=10, spread=0.001)


def read(table, **options):
    with warnings.catch_warnings(action="ignore"):
        return lp.read_counts(io.StringIO(table.to_csv(index=False)), **options)


def between(edges):
    """Counts of the windows that start on each date but the last."""
    edges = pd.DatetimeIndex(edges)
    days = (edges[1:] - edges[:-1]).days
    return pd.DataFrame({"start": edges[:-1], "end": edges[1:] - pd.Timedelta(days=1), "cases": DAILY * days})


def calendar(n=13, first="2020-01-01", freq="MS"):
    return between(pd.date_range(first, periods=n + 1, freq=freq))


def of_lengths(lengths, first="2024-01-01"):
    return between(pd.Timestamp(first) + pd.to_timedelta(np.cumsum([0, *lengths]), unit="D"))


def weekdays(first="2024-01-02", last="2024-02-02", holidays=()):
    dates = pd.bdate_range(first, last).difference(pd.DatetimeIndex(holidays))
    days = np.diff(dates, prepend=pd.DatetimeIndex([dates[0] - pd.offsets.BDay()])) // np.timedelta64(1, "D")
    return pd.DataFrame({"date": dates, "cases": DAILY * days})


def monthly(n=13, **options):
    return read(calendar(n, **options))


def closed(**options):
    return read(weekdays(**options), closed_on="sat,sun")


def assert_covers(forecast, expected, stream="cases"):
    """The forecast has counts at just these dates, each of the size that so many days give."""
    medians = lp.forecasts.quantiles(forecast, [0.5]).loc[stream, "50%"]
    assert medians.index.strftime("%Y-%m-%d").tolist() == list(expected)
    np.testing.assert_allclose(medians.astype(float), DAILY * np.array([*expected.values()]), rtol=0.04)


def windows(fit, stream="cases"):
    days = fit.idata["observed_data"][f"{stream}_days"].to_series()
    return days[days > 0].tolist()


NEXT_MONTHS = {"2021-02-01": 28, "2021-03-01": 31, "2021-04-01": 30}
NEXT_WEEKDAYS = {"2024-02-05": 3, "2024-02-06": 1}
UNEVEN = [3, 5, 2, 7, 4, 6, 3, 9]


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (calendar(), NEXT_MONTHS),
        (calendar(1, "2021-01-01"), NEXT_MONTHS),
        (calendar().drop([10, 11]), NEXT_MONTHS),
        (calendar(3, "2020-02-01", "QS-FEB"), {"2020-11-01": 92, "2021-02-01": 89}),
        (calendar(2, "2018-01-01", "YS"), {"2020-01-01": 366}),
        (between(["2019-01-01", "2020-01-01", "2021-01-01", "2021-02-01"]), NEXT_MONTHS),
        (between(["2020-11-15", "2020-12-15", "2021-01-15", "2021-02-15"]), {"2021-02-15": 28, "2021-03-15": 31}),
        (between(["2020-11-01", "2020-12-01", "2021-01-01", "2021-01-11"]), {"2021-01-11": 21, "2021-02-01": 28}),
        (of_lengths([91] * 3), {"2024-09-30": 91, "2024-12-30": 91}),
        (of_lengths([1] * 14 + [7] * 3), {"2024-02-05": 7, "2024-02-12": 7}),
        (of_lengths([7, 7, 7, 8, 6, 7, 7, 8]), {"2024-02-27": 6, "2024-03-04": 7}),
        (of_lengths([1] * 20 + [3, 1, 1, 9]), {"2024-02-04": 1, "2024-02-05": 1}),
        (of_lengths([7, 7, 14, 7, 7, 14]), {"2024-02-26": 7, "2024-03-04": 7}),
    ],
    ids=[
        *["months", "one month", "missing months", "quarters", "years", "years then months", "from the 15th"],
        *["month to date", "13 weeks", "days then weeks", "late weekly report", "gaps in days", "gaps in weeks"],
    ],
)
def test_a_forecast_has_the_periods_of_the_data(table, expected):
    forecast = fitted(read(table)).forecast(len(expected), samples=100)
    assert forecast["cases"].shape == (100, len(expected))
    assert forecast["cases_days"].to_numpy().tolist() == list(expected.values())
    assert_covers(forecast, expected)


def test_all_that_is_seen_of_a_monthly_forecast_is_in_months():
    forecast = fitted(monthly()).forecast(3, samples=200)
    assert forecast["cases"].dtype == np.int64
    assert forecast["observed_cases"].to_series().to_dict() == calendar().set_index("start")["cases"].to_dict()
    for name, days in (("flows", [28, 31, 30]), ("filtered_flows", calendar()["cases"] / DAILY)):
        np.testing.assert_allclose(forecast[name].sel(flow="-> I").mean("sample"), DAILY * np.array(days), rtol=0.02)
    peak = lp.forecasts.peak(forecast)
    assert peak.size[0] == pytest.approx(31 * DAILY, rel=0.02)
    assert all(time.is_month_start for time in peak.time)
    assert lp.forecasts.chance_above(forecast, 29 * DAILY)["then"].round().tolist() == [0, 1, 1]
    figure = lp.forecasts.plot(forecast, ["cases", "-> I"])
    assert [ax.get_ylabel() for ax in figure.axes] == ["per month"] * 2
    assert figure.axes[0].lines[0].get_ydata().tolist() == calendar()["cases"].tolist()
    plt.close(figure)


@pytest.mark.parametrize(
    ("options", "periods", "expected"),
    [
        ({}, 4, NEXT_WEEKDAYS),
        ({"last": "2024-02-01"}, 4, {"2024-02-02": 1, "2024-02-05": 3}),
        ({"first": "2024-01-25"}, 4, NEXT_WEEKDAYS),
    ],
)
def test_closed_weekends_stay_closed(options, periods, expected):
    forecast = fitted(closed(**options)).forecast(periods, samples=100)
    assert_covers(forecast, expected)
    assert forecast["cases"].sel(time=["2024-02-03", "2024-02-04"]).isnull().all()
    assert lp.forecasts.chance_above(forecast, 2 * DAILY)["then"]["2024-02-05"] == 1
    peak = lp.forecasts.peak(forecast)
    assert peak.size[2] < 1.3 * DAILY
    assert str(peak).startswith("Peak of cases per day")


def test_holidays_on_one_weekday_do_not_close_it():
    holidays = ["2023-12-25", "2024-01-01"]
    counts = read(weekdays("2023-11-28", "2024-01-05", holidays), closed_on="gaps", period_days=1)
    assert_covers(fitted(counts).forecast(4, samples=100), {"2024-01-08": 3, "2024-01-09": 1})


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_the_pattern_survives_every_route(tmp_path):
    calendar().rename(columns={"start": "date"}).drop(columns="end").to_csv(path := tmp_path / "a.csv", index=False)
    simulated = MODEL.simulate(PARAMS, 13, seed=1, period_days="month", start="2020-01-01").isel(replicate=0)
    fitted(monthly()).save(tmp_path / "fit.nc")
    routes = [lp.read_counts(path, irregular=True), MODEL.read(path, irregular=True), simulated]
    for fit in [*map(fitted, routes), lp.load(tmp_path / "fit.nc")]:
        assert_covers(fit.forecast(3, samples=50), NEXT_MONTHS)


@pytest.mark.study
@pytest.mark.parametrize(
    ("deaths", "periods", "cases", "expected"),
    [
        (calendar(4, freq="QS"), 3, NEXT_MONTHS, {"2021-03-01": 90}),
        (of_lengths([7] * 5, "2021-01-04"), 3, {"2021-02-28": 28}, {f"2021-02-{day}": 7 for day in (14, 21, 28)}),
    ],
    ids=["quarters", "weeks"],
)
def test_periods_are_those_of_the_stream_that_is_counted_most_often(deaths, periods, cases, expected):
    data = {"cases": monthly(), "deaths": read(deaths)}
    forecast = fitted(data, steady(streams=("cases", "deaths"))).forecast(periods, samples=100)
    assert_covers(forecast, cases)
    assert_covers(forecast, expected, "deaths")


@pytest.mark.study
def test_a_scenario_is_in_months_even_if_it_starts_within_one():
    fit = fitted(monthly())
    future = fit.scenario({"rate": "rate / 2"}, periods=3, samples=100)
    assert lp.forecasts.difference(future).loc["cases", "difference"] == pytest.approx(-89 * DAILY / 2, rel=0.02)
    past = fit.scenario({"rate": 0}, start="2020-12-11", samples=100)
    assert_covers(past.sel(arm="baseline"), {"2020-12-01": 31, "2021-01-01": 31})
    assert_covers(past.sel(arm="scenario"), {"2020-12-01": 10, "2021-01-01": 0})


@pytest.mark.study
def test_future_covariates_come_by_the_month():
    model = steady("rate * x", covariates={"x": {"per_day": False}})
    fit = fitted({"cases": monthly(), "x": pd.Series(1.0, pd.date_range("2020-01-01", "2021-01-31"))}, model)
    for x in ([1, 2, 3], pd.Series([1, 2, 3], pd.DatetimeIndex([*NEXT_MONTHS]))):
        assert_covers(fit.forecast(3, samples=50, covariates=x), dict(zip(NEXT_MONTHS, [28, 62, 90], strict=True)))
    with pytest.raises(lp.DataError, match="each of the 3 period"):
        fit.forecast(3, covariates=[1, 2])


def test_windows_with_no_pattern_need_their_ends():
    fit = fitted(read(of_lengths(UNEVEN)))
    for verb in (fit.forecast, lambda periods: fit.scenario({"rate": 1}, periods=periods)):
        with pytest.raises(lp.DataError, match=r'7, 4, 6, 3, 9 days.*window_ends=\["2024-02-13", "2024-02-18"\]'):
            verb(2)
    ends = {"2024-02-13": 5, "2024-02-21": 8}
    assert_covers(fit.forecast(window_ends=[*ends], samples=100), ends)
    assert_covers(fit.scenario({"rate": 1}, window_ends=[*ends], samples=100).sel(arm="baseline"), ends)
    for bad in ([], ["2024-02-08"], ["2024-02-21", "2024-02-13"], ["soon"], [3]):
        with pytest.raises(lp.LawpalError, match="window_ends"):
            fit.forecast(window_ends=bad)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:FluSight")
@pytest.mark.parametrize(("data", "fault"), [(monthly, "by the month"), (closed, "of 1 or 3 days")])
def test_a_hub_refuses_uneven_windows_and_takes_its_own_weeks(data, fault):
    fit = fitted(data())
    with pytest.raises(lp.LawpalError, match=f"{fault}.*window_ends"):
        lp.forecasts.hub_table(fit.forecast(9, samples=5), "US", weekly=True)
    last_day = fit.idata["observed_data"].indexes["time"][-1]
    saturdays = pd.date_range(last_day + pd.Timedelta(days=1), periods=4, freq="W-SAT")
    table = lp.forecasts.hub_table(fit.forecast(window_ends=saturdays, samples=100), "US", levels=[0.5], weekly=True)
    assert table["target_end_date"].astype(str).tolist() == saturdays[1:].strftime("%Y-%m-%d").tolist()
    np.testing.assert_allclose(table["value"].astype(float), 7 * DAILY, rtol=0.02)


def one_row(date, days):
    return pd.Series([DAILY * days], pd.DatetimeIndex([date]))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")
@pytest.mark.parametrize(
    ("old", "new", "whole"),
    [
        (monthly, lambda: read(calendar(15)[12:]), lambda: monthly(15)),
        (monthly, lambda: read(calendar(14)[13:]), lambda: monthly(14)),
        (monthly, lambda: one_row("2021-02-01", 28), lambda: monthly(14)),
        (monthly, lambda: one_row("2021-02-28", 28), lambda: monthly(14)),
        (closed, lambda: closed(first="2024-02-05", last="2024-02-07"), lambda: closed(last="2024-02-07")),
        (closed, lambda: closed(first="2024-01-29", last="2024-02-07"), lambda: closed(last="2024-02-07")),
        (closed, lambda: weekdays(last="2024-02-07"), lambda: closed(last="2024-02-07")),
        (
            lambda: read(of_lengths([7] * 4), irregular=True),
            lambda: read(of_lengths([7] * 6)[4:]),
            lambda: read(of_lengths([7] * 6), irregular=True),
        ),
    ],
    ids=["months", "February", "first day", "last day", "from Monday", "from an old Monday", "no option", "weeks"],
)
def test_an_update_with_the_last_counts_has_the_windows_of_the_whole_series(old, new, whole):
    updated, fresh = fitted(old()).update(new(), progress=False), fitted(whole())
    assert windows(updated) == windows(fresh)
    assert updated.idata["observed_data"]["cases"].equals(fresh.idata["observed_data"]["cases"])


def backtested(data, horizon, origins):
    with warnings.catch_warnings(action="ignore"):
        return lp.backtest(MODEL, data, horizon, origins, 1, method="laplace", samples=200, workers=1, progress=False)


@pytest.mark.study
def test_a_backtest_of_months_has_origins_horizons_and_baselines_in_months():
    test = backtested(monthly(), 2, ["2020-10-01", "2020-11-30"])
    scores = test.scores.set_index("forecaster")
    places = scores.loc["model", ["origin", "horizon", "time"]].astype(str).agg(" ".join, axis=1)
    assert places.tolist() == [
        *["2020-10-01 1 2020-11-01", "2020-10-01 2 2020-12-01"],
        *["2020-11-01 1 2020-12-01", "2020-11-01 2 2021-01-01"],
    ]
    np.testing.assert_allclose(scores["median"], scores["observed"], rtol=0.08)
    assert backtested(monthly(), None, 2).fits.index.astype(str).tolist() == ["2020-03-01", "2020-12-01"]


@pytest.mark.study
@pytest.mark.parametrize(
    ("data", "horizon", "horizons", "days"),
    [(closed, 5, [1, 2, 3, 4, 5], [3, 1, 1, 1, 1]), (lambda: read(of_lengths(UNEVEN)), 2, [1, 2], [3, 9])],
)
def test_a_backtest_scores_the_windows_that_the_data_have(data, horizon, horizons, days):
    scores = backtested(data(), horizon, 1).scores
    for _, rows in scores.groupby("forecaster"):
        assert rows["horizon"].tolist() == horizons
        np.testing.assert_allclose(rows["median"], DAILY * np.array(days), rtol=0.06)


@pytest.mark.study
def test_a_simulation_by_quarters_is_forecast_by_quarters():
    simulated = MODEL.simulate(PARAMS, 3, seed=1, period_days="quarter", start="2020-01-01").isel(replicate=0)
    assert simulated["cases_days"].where(simulated["cases"].notnull(), drop=True).to_numpy().tolist() == [91, 91, 92]
    assert_covers(fitted(simulated).forecast(2, samples=50), {"2020-10-01": 92, "2021-01-01": 90})


def lawpal(*words):
    with pytest.raises(SystemExit) as stop:
        main([str(word) for word in words])
    assert not stop.value.code


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")
@pytest.mark.parametrize(
    ("how", "options", "flags", "expected"),
    [
        (["--period-days", "quarter", "--periods", 2], {}, ["--periods", 1], {"2024-07-01": 92}),
        (["--closed-on", "sat,sun", "--periods", 12], {"closed_on": "sat,sun"}, ["--periods", 3], {"2024-01-15": 3}),
        (["--periods", 5], {}, ["--window-end", "2024-01-09"], {"2024-01-09": 4}),
    ],
)
def test_the_commands_keep_the_pattern(tmp_path, how, options, flags, expected):
    model, counts, fit, table = (tmp_path / name for name in ("model.toml", "counts.csv", "fit.nc", "forecast.csv"))
    MODEL.to_file(model)
    lawpal("simulate", model, "--param", f"rate={DAILY}", "--start", "2024-01-01", "--seed", 1, *how, "--out", counts)
    fitted(MODEL.read(counts, **options)).save(fit)
    lawpal("forecast", fit, *flags, "--samples", 100, "--out", table)
    medians = pd.read_csv(table, index_col="time")["50%"] / DAILY
    assert medians.to_dict() == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("options", [{}, {"start": "2024-01-01", "period_days": 7}])
def test_closed_days_in_a_simulation_need_dated_days(options):
    with pytest.raises(lp.DataError, match="needs daily counts"):
        MODEL.simulate(PARAMS, 7, closed_on="sun", **options)


def test_closed_days_that_the_counts_cannot_show_are_remembered(tmp_path):
    counts = read(weekdays(first="2024-01-30"), closed_on="sat,sun,2024-02-05")
    fitted(counts).save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="ignore"):
        fit = lp.load(tmp_path / "fit.nc")
        updated = fit.update(one_row("2024-02-06", 4), progress=False)
    assert_covers(fit.forecast(5, samples=100), {"2024-02-06": 4, "2024-02-07": 1})
    assert windows(updated) == [1, 1, 1, 1, 4]
