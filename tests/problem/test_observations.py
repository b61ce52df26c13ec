"""However the same counts are passed, they fall on the same days; and what cannot be placed is refused."""

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._problem.alignment import observe
from tests.description.models import CASES, PARAMS, TWO, sir
from tests.examples import EXAMPLES

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = [3, 5, 4, 8, 6, 9, 7, 12, 10, 14, 11, 16, 13, 19]
DAYS = pd.date_range("2021-03-01", periods=14)
ENDS = {"flow": "I -> R", "reporting": 0.5}


def placed(model, data, stream=0, stratum=0):
    """Each count under the first and the last value of t that its window covers."""
    observations = model._problem(data).observations
    t, (first, last) = observations.timeline.t, observations.timeline.windows(stream)
    counts = observations.by_step[last, stream, stratum]
    return {(t[a], t[b]): count for a, b, count in zip(first, last, counts, strict=True) if count >= 0}


def daily(counts, first=1):
    return {(day, day): count for day, count in enumerate(counts, first)}


FORMS = {
    "list": COUNTS,
    "array": np.array(COUNTS, dtype=float),
    "series": pd.Series(COUNTS, DAYS, name="anything"),
    "series in reverse": pd.Series(COUNTS, DAYS)[::-1],
    "frame with a bystander": pd.DataFrame({"temperature": -0.5, "cases": COUNTS, "date": DAYS}),
    "dict with a bystander": {"temperature": [-0.5], "cases": COUNTS},
    "dict with dates": {"date": DAYS, "cases": COUNTS},
    "dict from dates": dict(zip(DAYS, COUNTS, strict=True)),
    "data array": pd.Series(COUNTS, DAYS.rename("time")).to_xarray(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_series(form):
    assert placed(sir(), FORMS[form]) == daily(COUNTS)


def test_weekly_dates_are_first_days_whatever_the_step_and_lead_in():
    weekly = pd.Series([30, 70], DAYS[::7])
    assert placed(sir(), weekly) == {(1, 7): 30, (8, 14): 70}
    assert placed(sir(step=0.25, start="2021-02-20"), weekly) == {(1, 7.75): 30, (8, 14.75): 70}
    assert placed(sir(cases={"window": 7}), [30, 70]) == {(1, 7): 30, (8, 14): 70}
    assert sir(start="2021-02-20")._problem(weekly).timeline.t[0] == -8


def test_prevalence_is_read_as_its_day_ends():
    model = sir(observe={"ill": {"compartment": "I", "reporting": "mu"}}, step=0.5)
    assert placed(model, pd.Series([30, 70], DAYS[::7])) == {(1, 1.5): 30, (8, 8.5): 70}


def test_the_increase_after_a_gap_covers_the_gap():
    with pytest.warns(lp.LawpalWarning):
        counts = lp.read_counts(pd.Series([0, 2, 9, 10], DAYS[[0, 1, 4, 5]]), cumulative=True)
    for data in (counts, {"cases": counts}):
        assert placed(sir(), data) == {(1, 1): 0, (2, 2): 2, (3, 5): 7, (6, 6): 1}


def test_streams_keep_their_own_dates():
    model = sir(observe={"cases": CASES, "ends": ENDS})
    data = {"ends": pd.Series([30, 70], pd.to_datetime(["2021-02-27", "2021-03-06"])), "cases": FORMS["series"]}
    assert placed(model, data) == daily(COUNTS, first=3)
    assert placed(model, data, 1) == {(1, 7): 30, (8, 14): 70}


def test_numbered_days_and_weeks_share_their_first_day():
    model = sir(observe={"cases": CASES, "ends": ENDS | {"window": 7}})
    data = {"cases": pd.Series(COUNTS, range(8, 22)), "ends": pd.Series([30, 70], [2, 3])}
    assert placed(model, data) == daily(COUNTS)
    assert placed(model, data, 1) == {(1, 7): 30, (8, 14): 70}


def test_a_slice_of_numbered_rows_stays_in_line():
    rows = pd.Series(COUNTS)
    model = sir(observe={"cases": CASES, "ends": ENDS})
    assert placed(model, {"cases": rows, "ends": rows[3:]}, 1) == daily(COUNTS[3:], first=4)


@pytest.mark.parametrize("index", [DAYS, None])
def test_weekly_counts_in_a_daily_table(index):
    model = sir(observe={"cases": CASES, "ends": ENDS | {"window": 7}})
    table = pd.DataFrame({"cases": COUNTS, "ends": [30, *[np.nan] * 6, 70, *[np.nan] * 6]}, index)
    assert placed(model, table, 1) == {(1, 7): 30, (8, 14): 70}
    last_days = table.assign(ends=table.ends.shift(6))
    with pytest.raises(lp.DataError if index is None else lp.LawpalWarning, match=r"last day|not clear which 7 days"):
        placed(model, last_days)


def test_counts_a_week_apart_in_a_daily_table_get_a_warning():
    with pytest.warns(lp.LawpalWarning, match="window = 7"):
        placed(sir(), [4, *[np.nan] * 6] * 3)


@pytest.mark.parametrize("form", ["frame", "dict", "nested", "brackets", "array", "data array"])
def test_strata_are_matched_by_name(form):
    frame = pd.DataFrame({"b": COUNTS[::-1], "a": COUNTS})
    data = {
        "frame": frame,
        "dict": frame.to_dict("list"),
        "nested": {"cases": frame},
        "brackets": frame.rename(columns="cases[{}]".format).to_dict("list"),
        "array": frame[["a", "b"]].to_numpy(),
        "data array": frame.rename_axis(index="time", columns="stratum").unstack().to_xarray(),
    }[form]
    assert placed(sir(**TWO), data) == daily(COUNTS)


def with_covariate(**keys):
    return sir("beta * x * I / N", covariates="x", **keys)


def covariate(model, data):
    return model._problem(data).timeline.series["x"][:, 0].tolist()


def test_a_covariate_follows_its_dates_through_the_lead_in_and_sub_steps():
    x = pd.Series([9.5, 0.5, 1.5, 2.5, 3.5], pd.date_range("2021-02-27", periods=5))
    data = {"cases": FORMS["series"][:2], "x": x}
    assert covariate(with_covariate(lead_in=1, step=0.5), data) == [0.5, 0.5, 1.5, 1.5, 2.5, 2.5]


def test_a_numbered_covariate_beside_weekly_counts_is_by_week_or_by_day():
    model = with_covariate(cases={"window": 7})
    assert covariate(model, pd.DataFrame({"cases": [30, 70], "x": [True, False]})) == [1] * 7 + [0] * 7
    assert covariate(model, {"cases": [30, 70], "x": np.arange(14) / 2}) == list(np.arange(14) / 2)


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: {"x": x}, lambda x: x.to_frame("x")])
def test_a_simulation_starts_where_its_covariates_cover_the_lead_in(wrap):
    model, x = with_covariate(lead_in=2), pd.Series(np.arange(14) / 10, DAYS)
    simulated = model.simulate(PARAMS, 3, seed=1, covariates=wrap(x))
    assert simulated.time[0] == DAYS[2]
    assert covariate(model, simulated) == [0, 0.1, 0.2, 0.3, 0.4]


def test_one_bad_day_of_a_covariate_is_found_in_a_long_series():
    x = np.ones(20_000)
    x[12_345] = -1
    with pytest.raises(lp.ModelError, match=r"go negative, as when .*x = -1"):
        with_covariate()._problem({"cases": np.zeros(20_000), "x": x})


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_dataset_is_read_back_as_it_was_written(name):
    case = EXAMPLES[name]
    first = case.model._problem(case.data()).observations
    second = observe(case.model._description, first.to_dataset())
    assert np.array_equal(first.by_step, second.by_step)
    assert all(np.array_equal(value, second.timeline.series[key]) for key, value in first.timeline.series.items())


def test_a_first_weekly_prevalence_count_survives_a_dataset():
    model = sir(observe={"cases": CASES, "ill": {"compartment": "I", "reporting": 1, "window": 7}})
    written = model._problem({"cases": COUNTS, "ill": [12, 40]}).observations.to_dataset()
    assert placed(model, written, 1) == {(1, 1): 12, (8, 8): 40}


def test_parts_of_a_simulation():
    model = sir(observe={"cases": CASES, "ends": ENDS | {"window": 7}})
    run = model.simulate(PARAMS, 21, seed=1, start="2021-03-01").isel(replicate=0)
    weeks = run.ends.dropna("time").to_numpy()
    assert placed(model, {"cases": run.cases, "ends": run.ends}, 1) == placed(model, run, 1)
    assert placed(model, run.isel(time=slice(3, 20)), 1) == {(5, 11): weeks[1]}
    assert placed(sir(), run.ends) == {(1, 7): weeks[0], (8, 14): weeks[1], (15, 21): weeks[2]}
    with pytest.raises(lp.DataError, match="cover several days"):
        placed(model, {"cases": run.cases.to_series(), "ends": run.ends})


def test_reordered_strata_of_a_simulation():
    run = sir(**TWO).simulate(PARAMS, 5, seed=1)
    assert placed(sir(**TWO), run.sel(stratum=["b", "a"]).transpose()) == daily(run.cases.values[0, :, 0])


def test_a_simulation_and_its_fit_agree_on_how_complete_a_last_week_is():
    late = ENDS | {"window": 7, "delay": [0.2, 0.3, 0.5], "dated_by": "event", "reporting": 1}
    model = sir(observe={"cases": CASES, "ends": late}, population=10**9, initial={"I": 10**7})
    run = model.simulate(PARAMS, 10, seed=1).isel(replicate=0)
    assert model.filter(run, PARAMS).predicted[6, 1].item() == pytest.approx(run.ends[6].item(), rel=2e-3)


@pytest.mark.parametrize("start", [None, "2021-03-01"])
def test_cutting_a_series_does_not_make_its_last_counts_incomplete(start):
    model = sir(cases={"delay": [0.2, 0.3, 0.5], "dated_by": "event"})
    run = model.simulate(PARAMS, 10, seed=1, start=start)
    for problem in (model._problem(run).resized(9), model._problem(run.isel(time=slice(2, 9)))):
        assert problem.timeline.series["#cases_complete"][-3:, 0].tolist() == [1, 1, 0.5]


RUNS = sir().simulate(PARAMS, 10, 2, seed=1)
RUN = RUNS.isel(replicate=0)
BY_EVENT = {"delay": [0.5, 0.5], "dated_by": "event"}
BAD = [
    ({}, [3, -1], "negative"),
    ({}, [3, 1.5], "1.5"),
    ({}, [3, np.inf], "inf"),
    ({}, [], "no counts"),
    ({}, {}, 'no column "cases"'),
    ({}, None, "must be a list"),
    ({}, "cases.csv", "cases.csv: There is no such file"),
    ({}, {"date": DAYS, "cases": [1]}, "do not form a table"),
    ({}, pd.DataFrame({"case": COUNTS, "deaths": COUNTS}), 'did you mean "case"'),
    ({"rate": "beta * x * I", "covariates": "x"}, {"cases": COUNTS, "x": 1}, "needs a value for each day"),
    ({}, RUNS, "several replicates"),
    ({}, RUNS.rename(replicate="draw"), "not one series"),
    ({}, RUN.isel(time=0), "not one series"),
    ({}, RUN.isel(time=slice(0, 0)), "not one series"),
    ({}, RUN.isel(time=slice(None, None, -1)), "lost some of its periods"),
    ({}, RUN.isel(time=[0, 1, 3]), "lost some of its periods"),
    ({}, RUN.drop_attrs(), "lost the attributes"),
    ({}, RUN.assign(cases=RUN.cases + 0.5), "fractional"),
    ({"step": 0.3}, COUNTS, "not a whole number of steps"),
    ({"step": 2, "cases": {"window": 7}}, COUNTS, "not a whole number of steps"),
    ({"step": 0.001}, [0] * 200, "limit is 100,000"),
    ({"start": "0001-01-01"}, FORMS["series"], "limit is 100,000"),
    ({"start": "2021-03-02"}, FORMS["series"], "after the first date"),
    ({"start": "2021-03-02"}, COUNTS, "without dates"),
    ({"cases": {"window": 7}}, FORMS["series"], "not 7 days apart"),
    ({"cases": {"weekday": True, "window": 7}}, COUNTS, "show no weekdays"),
    ({"cases": BY_EVENT | {"as_of": "2021-03-13"}}, FORMS["series"], "as_of: there are counts for 2021-03-14"),
    ({"observe": {"cases": CASES, "ends": ENDS}}, {"cases": COUNTS}, 'observe.ends: the data have no column "ends"'),
    ({"observe": {"cases": CASES, "ends": ENDS}}, {"cases": COUNTS, "ends": FORMS["series"]}, "some do not"),
    (TWO, {"a": COUNTS, "c": COUNTS}, "strata.names: the model has"),
    (TWO, np.ones((5, 3)), "3 columns"),
    (TWO, RUN, "strata.names"),
    ({"rate": "beta * x * I", "covariates": "x"}, COUNTS, 'no column "x"'),
    ({"rate": "beta * x * I", "covariates": "x"}, {"cases": [1, 2, 3], "x": [1, np.nan, 1]}, "starting with day 2"),
    ({"rate": "beta * x * I", "covariates": "x", "lead_in": 2}, {"cases": [1], "x": [1]}, "lead-in"),
]


@pytest.mark.parametrize(("keys", "data", "message"), BAD, ids=[message for *_, message in BAD])
def test_bad_data_are_refused(keys, data, message):
    with pytest.raises(lp.DataError, match=message):
        sir(**keys).log_likelihood(data, PARAMS)


def test_covariates_are_not_dropped_in_silence():
    with pytest.raises(lp.DataError, match="the model uses none"):
        sir().simulate(PARAMS, 3, covariates={"x": [1, 2, 3]})


def test_there_must_be_counts_to_estimate_from():
    with pytest.raises(lp.DataError, match="no counts"):
        sir().maximize([np.nan, np.nan])


def test_a_census_keeps_its_day_when_dates_mark_the_ends_of_weeks():
    model = sir(observe={"cases": CASES, "ill": {"compartment": "I", "reporting": 0.5}})
    table = pd.DataFrame({"cases": [9, 5, 7], "ill": [4, 6, 3]}, pd.date_range("2021-03-07", periods=3, freq="7D"))
    data = lp.read_counts(table, count=["cases", "ill"], dates_mark="last")
    assert placed(model, data, 0) == {(1, 7): 9, (8, 14): 5, (15, 21): 7}
    assert placed(model, data, 1) == {(7, 7): 4, (14, 14): 6, (21, 21): 3}
