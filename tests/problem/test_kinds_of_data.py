"""Signals, samples, totals, panels and coarse covariates land on the right days, from pandas, files and Datasets."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lawpal_stan as lp
from tests.description.models import CASES, PARAMS, TWO, sir
from tests.problem.test_observations import COUNTS, DAYS, daily, placed

pytestmark = pytest.mark.filterwarnings("error", "ignore:Nothing in the model uses mu", "ignore:Blank or marked")

SIGNAL = {"distribution": "normal", "mean": "I / N", "sd": 0.1}
SURVEY = {"distribution": "sample", "share": "R / N", "tested": "n"}
TOTAL = {"flow": "I -> R", "reporting": 0.5, "strata": "total"}
CASE_SERIES = pd.Series(COUNTS, DAYS, name="cases")


def as_file(table):
    return io.StringIO(table.rename_axis("date").to_csv())


def saved(model, data):
    """The data as a saved fit holds them."""
    written = model._problem(data).observations.to_dataset().to_netcdf(None, engine="h5netcdf")
    return xr.load_dataset(io.BytesIO(written), engine="h5netcdf")


ROUTES = {"pandas": lambda model, table: table, "file": lambda model, table: model.read(as_file(table)), "saved": saved}


@pytest.fixture(params=ROUTES)
def route(request):
    return ROUTES[request.param]


def seen(model, data, stream, stratum=0):
    """Each observation under the t of the step that reads it."""
    observations = model._problem(data).observations
    values = observations.values_by_step[:, stream, stratum]
    return {t: value for t, value in zip(observations.timeline.t, values, strict=True) if not np.isnan(value)}


def test_a_signal_beside_counts(route):
    model = sir(observe={"cases": CASES, "level": SIGNAL})
    data = route(model, CASE_SERIES.to_frame().assign(level=pd.Series([-0.25, 3.5e12, 0], DAYS[[1, 4, 12]])))
    assert seen(model, data, 1) == {2: -0.25, 5: 3.5e12, 13: 0}
    assert (placed(model, data), placed(model, data, 1)) == (daily(COUNTS), {})


@pytest.mark.parametrize("days", [[0, 3, 7, 10], [0, 60, 120, 180], [0, 7, 21, 700], [0, 31, 61, 92]])
def test_a_signal_alone_may_have_any_dates(route, days):
    model = sir(observe={"level": SIGNAL})
    levels = pd.Series([0.1, 0.2, 0.3, 0.4], DAYS[0] + pd.to_timedelta(days, "D"), name="level")
    assert seen(model, route(model, levels), 0) == dict(zip(np.add(days, 1), levels, strict=True))


def test_read_counts_takes_signals_when_told():
    text = "date,cases,level\n2021-03-01,3,-0.5\n2021-03-02,9,\n2021-03-03,10,1.25\n"
    with pytest.raises(lp.DataError, match='real="level"'):
        lp.read_counts(io.StringIO(text), "level")
    table = lp.read_counts(io.StringIO(text), ["cases", "level"], real="level", cumulative=True)
    assert table.fillna(99).to_dict("list") == {"cases": [3, 6, 1], "level": [-0.5, 99, 1.25]}


def test_a_zero_under_lognormal_is_named(route):
    model = sir(observe={"level": SIGNAL | {"distribution": "lognormal"}})
    with pytest.raises(lp.DataError, match=r'on 2021-03-04, "level" is 0.*limit of detection') as caught:
        model._problem(route(model, pd.Series([1.5, 0, 2], DAYS[[0, 3, 4]], name="level")))
    assert (caught.value.code, caught.value.date) == ("not_positive", "2021-03-04")


SURVEYS = pd.DataFrame({"sero": [3, 0, 40], "n": [100, 0, 250]}, DAYS[[2, 5, 13]])


@pytest.mark.parametrize("apart", [False, True])
def test_positives_come_with_the_number_tested(route, apart):
    model = sir(observe={"cases": CASES, "sero": SURVEY})
    data = {"cases": CASE_SERIES, **SURVEYS} if apart else route(model, CASE_SERIES.to_frame().join(SURVEYS))
    assert seen(model, data, 1) == {3: 3, 14: 40}
    assert model._problem(data).timeline.series["#sero_tested"][[2, 13], 0].tolist() == [100, 250]


@pytest.mark.parametrize(
    ("tested", "key", "message"),
    [
        (39, "n", "on 2021-03-14, .* 40 positives out of 39 tested"),
        (250, 30, "40 positives out of 30 tested"),
        (np.nan, "n", 'on 2021-03-14, "sero" is 40, but "n" is blank'),
        (80.5, "n", "80.5 .* whole number"),
    ],
)
def test_impossible_samples_are_named(route, tested, key, message):
    model = sir(observe={"sero": SURVEY | {"tested": key}})
    with pytest.raises(lp.DataError, match=message):
        model._problem(route(model, SURVEYS.assign(n=[100, 5, tested])))


def test_a_simulated_survey_is_made_on_its_own_days():
    model = sir(observe={"cases": CASES, "sero": SURVEY})
    run = model.simulate(PARAMS, 14, seed=1, start=DAYS[0], covariates={"n": SURVEYS["n"]})
    assert list(seen(model, run, 1)) == [3, 14]
    assert run["sero"].count() == 2
    with pytest.raises(lp.DataError, match='give "n", the numbers tested'):
        model.simulate(PARAMS, 14)


def test_a_total_has_one_column_and_no_strata(route):
    model = sir(observe={"cases": CASES, "deaths": TOTAL}, **TWO)
    data = route(model, pd.DataFrame({"cases[a]": COUNTS, "cases[b]": 1, "deaths": COUNTS[::-1]}, DAYS))
    assert (placed(model, data, 1), placed(model, data, 1, 1)) == (daily(COUNTS[::-1]), {})
    assert saved(model, data)["deaths"].dims == ("time",)


@pytest.mark.parametrize("rows", ["{0},a,1,5\n{0},b,2,5\n", "{0},a,1,\n{0},b,2,\n{0},all,,5\n"])
def test_a_total_in_a_long_table(rows):
    model = sir(observe={"cases": CASES, "deaths": TOTAL}, **TWO)
    text = "day,age,cases,deaths\n" + "".join(rows.format(day) for day in (1, 2))
    assert placed(model, model.read(io.StringIO(text), by="age"), 1) == daily([5, 5])
    with pytest.raises(lp.DataError, match="differs between them"):
        model.read(io.StringIO(text.replace("2,a,1,5", "2,a,1,4").replace("2,a,1,\n", "2,a,1,4\n")), by="age")


def test_units_of_a_panel_start_and_end_on_their_own_dates():
    model = sir("beta * x * I / N", covariates="x", **TWO)
    text = "day,unit,cases,x\n1,a,3,0.1\n2,a,4,0.2\n3,a,5,0.3\n3,b,7,1.3\n4,b,8,1.4\n"
    with pytest.warns(lp.LawpalWarning, match="nearest value"), pytest.warns(match='no row for "a", "b"'):
        data = model.read(io.StringIO(text), by="unit")
    assert (placed(model, data), placed(model, data, 0, 1)) == (daily([3, 4, 5]), daily([7, 8], first=3))
    assert data["x"].transpose("stratum", ...).values.tolist() == [[0.1, 0.2, 0.3, 0.3], [1.3, 1.3, 1.3, 1.4]]


def test_a_unit_that_the_data_lack_is_named():
    names = [f"town {number}" for number in range(60)]
    model = sir(population=[100] * 60, strata={"names": names})
    with pytest.raises(lp.DataError, match=r'data lack "town 59", and also have "city"\.'):
        model._problem(pd.DataFrame(1, DAYS, [*names[:-1], "city"]))


def covariate(rule, values, first="1950-01-01", days=731):
    model = sir("beta * x * I / N", covariates={"x": rule})
    dates = pd.date_range(first, periods=days)
    series = model._problem({"cases": pd.Series(0, dates), "x": values}).timeline.series["x"]
    return pd.Series(series[:, 0], dates)


YEARS, BIRTHS = [1949, 1950, 1951, 1952], [100.0, 465.0, 830.0, 400.0]


@pytest.mark.parametrize(
    "values",
    [
        pd.Series(BIRTHS, YEARS),
        pd.Series(BIRTHS, pd.period_range("1949", periods=4, freq="Y")),
        pd.Series(BIRTHS, pd.date_range("1949", periods=4, freq="YS")),
        pd.Series(BIRTHS, pd.date_range("1949", periods=4, freq="YE")),
        pd.DataFrame({"year": YEARS, "births": BIRTHS}),
        lp.read_covariates(io.StringIO("n\n100\n465\n830\n400\n"), first_date=1949),
    ],
    ids=["years", "periods", "first days", "last days", "column", "no dates"],
)
def test_yearly_covariates(values):
    ends = ["1950-01-01", "1950-12-31", "1951-01-01", "1952-01-01"]
    assert covariate({}, values)[ends].tolist() == [465, 465, 830, 400]
    assert covariate({"lag": 365}, values)[ends].tolist() == [100, 100, 465, 830]
    assert covariate({"per_day": True}, values)["1951"].sum() == pytest.approx(830)
    # One more each day, from the middle of 1949 to that of 1951.
    assert covariate({"interpolate": True}, values)[:"1951-07-02"].tolist() == pytest.approx(np.arange(283, 831))


def test_censuses_stand_on_their_own_days():
    censuses = pd.Series([0.0, 730.0], pd.to_datetime(["1949-06-30", "1951-06-30"]))
    assert covariate({"interpolate": True}, censuses)["1950-06-30"] == 365


def test_a_missing_year_is_named_unless_it_may_be_interpolated():
    values = pd.Series(BIRTHS, YEARS).drop(1950)
    with pytest.raises(lp.DataError, match=r"365 day.*1950-01-01"):
        covariate({}, values)
    assert covariate({"interpolate": True}, values)["1950-07-02"] == 465


def test_weekly_doses_must_say_what_they_mean():
    weekly = pd.DataFrame({"cases": [1, 2], "doses": [70, 140]}, DAYS[::7])
    flows = {"S -> I": "beta * I / N", "I -> R": "gamma", "S -> R": {"people": "doses"}}
    with pytest.raises(lp.DataError, match="per_day = true"):
        sir(flows=flows, covariates="doses")._problem(weekly)
    model = sir(flows=flows, covariates={"doses": {"per_day": True}})
    assert model._problem(weekly).timeline.series["doses"][:, 0].tolist() == [10] * 7 + [20] * 7


def test_a_month_of_doses_is_never_taken_for_each_of_its_days():
    model = sir("beta * x * I / N", covariates={"x": {"per_day": True}})
    text = "date,cases,x\n2021-01-01,3,62\n2021-02-01,5,84\n"
    assert model.read(io.StringIO(text), irregular=True)["x"].values.tolist() == [2] * 31 + [3] * 28
    table = lp.read_counts(io.StringIO(text), covariates="x", irregular=True)
    for data in (table, table[:], {"cases": table["cases"], "x": table["x"]}):
        assert model._problem(data).timeline.series["x"][:, 0].tolist() == [2] * 31 + [3] * 28
    # Once the values have been changed, they may be a day's or still a month's.
    for changed in (table.assign(x=table["x"] / 30), {"cases": table["cases"], "x": table["x"] / 30}):
        with pytest.raises(lp.DataError, match="table of its own"):
            model._problem(changed)


def test_tables_with_a_column_for_each_town_and_no_dates():
    births = lp.read_covariates(io.StringIO("c,b,a\n1,2,3\n4,5,6\n"), first_date=1950)
    reading = {"first_date": "1950-12-31", "dates_mark": "last", "period_days": 7, "covariates_from": {"x": births}}
    cases = "a,b,c\n1,2,3\n4,5,6\n"
    both = sir("beta * x * I / N", covariates="x", **TWO).read(io.StringIO(cases), **reading)
    assert (both["cases"].values.tolist(), both.time[0]) == ([[1, 2], [4, 5]], np.datetime64("1950-12-25"))
    assert both["x"].sel(covariate_t=[7, 8]).values.tolist() == [[3, 2], [6, 5]]
    one = sir("beta * x * I / N", covariates="x").read(io.StringIO(cases), count="b", **reading)
    assert one["x"].sel(covariate_t=[7, 8]).values.tolist() == [2, 5]


def test_a_monthly_simulation_adds_up_the_daily_one():
    model, month = sir(cases={"reporting": "mu"}, population=10**6), {"period_days": "month", "start": "2020-01-01"}
    run = model.simulate({"beta": 0.3, "gamma": 0.2, "mu": 1}, 3, seed=1, **month).isel(replicate=0)
    infections = run["flows"].sel(flow="S -> I").to_series().resample("MS").sum()
    assert placed(model, run) == dict(zip([(1, 31), (32, 60), (61, 91)], infections, strict=True))
    with pytest.raises(lp.DataError, match="first day of a month"):
        model.simulate(PARAMS, 3, period_days="month")


def test_a_name_that_could_not_be_saved_is_refused_before_fitting():
    with pytest.raises(lp.DataError, match="slash"):
        sir(observe={"sero": SURVEY | {"tested": "n/day"}})._problem(SURVEYS.rename(columns={"n": "n/day"}))
