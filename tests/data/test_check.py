import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lawpal_stan as lp
from lawpal_stan._data import check_counts
from tests.data.helpers import daily, days, values

pytestmark = pytest.mark.filterwarnings("error")

DATES = pd.date_range("2020-03-01", periods=3)
CELLS = [0, None, 7]


@pytest.fixture
def increases():
    with pytest.warns(lp.LawpalWarning):
        return lp.read_counts(io.StringIO(daily(2, 5, None, None, 11, 12)), cumulative=True)


@pytest.mark.parametrize(
    "data",
    [
        CELLS,
        tuple(CELLS),
        np.array(CELLS, float),
        np.array(CELLS, float)[:, None],
        np.ma.masked_equal([0, -1, 7], -1),
        pd.Series(CELLS, dtype="Int64"),
        pd.Series(CELLS, dtype=object),
        ["0", "NA", "7"],
        {"count": CELLS},
        {"day": [1, 2, 3], "count": CELLS},
    ],
)
def test_undated_counts_are_numbered_from_one(data):
    counts = check_counts(data)
    assert (list(counts.index), values(counts["count"]), counts.attrs["period_days"]) == ([1, 2, 3], CELLS, 1)


@pytest.mark.parametrize(
    "data",
    [
        pd.Series(CELLS, DATES),
        pd.Series(CELLS, DATES)[::-1],
        pd.Series(CELLS, DATES.tz_localize("Asia/Tokyo")),
        pd.Series(CELLS, pd.date_range("2020-03-01 18:00", periods=3)),
        pd.Series(CELLS, DATES.to_period()),
        pd.Series(CELLS, DATES.strftime("%Y-%m-%d")),
        pd.DataFrame({"date": DATES, "place": "A", "count": CELLS}, index=[10, 20, 30]),
        {"reported": DATES.date, "count": CELLS},
        dict(zip(DATES, CELLS, strict=True)),
        xr.DataArray([np.array(CELLS, float)], {"replicate": [0], "time": DATES}),
    ],
)
def test_dated_counts(data):
    counts = check_counts(data)
    assert (list(counts), days(counts)[0], values(counts["count"])) == (["count"], "2020-03-01", CELLS)


def test_a_gap_in_the_dates_is_not_closed():
    with pytest.warns(lp.LawpalWarning, match="2020-03-03") as caught:
        counts = check_counts(pd.Series([1, 2, 3], pd.to_datetime(["2020-03-01", "2020-03-02", "2020-03-04"])))
    assert values(counts["count"]) == [1, 2, None, 3]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("cells", [[None, 3, None], [None, "3", None]])
def test_missing_counts_at_the_ends_stay(cells):
    assert values(check_counts(cells)["count"]) == [None, 3, None]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([], "no counts"),
        ([np.nan, None], "no counts"),
        ({"date": DATES}, "no counts"),
        (pd.Series([1, -2, 3], DATES), r'2020-03-02 \(-2\).*negatives="missing".*negatives="take-back"'),
        ([1, 2.5], "period 2.*not a whole number"),
        ([1, np.inf], "infinite"),
        ([1, 2**31], "cannot be above"),
        (["a", "b"], "not a number"),
        ([True, False], "not a number"),
        ([[1, 2], [3, 4]], "2 columns, but no names"),
        (np.ones((3, 2)), "2 columns, but no names"),
        ({"a": [1], "b": [1, 2]}, "do not form a table"),
        ("cases.csv", "not str"),
        (None, "not NoneType"),
        (pd.Series([1, 2], DATES[[0, 0]]), "all for 2020-03-01"),
        (pd.Series([3, 1, 2], pd.date_range("2020-07-01", periods=3, freq="MS")), "months"),
    ],
)
def test_refusals(data, cause):
    with pytest.raises(lp.DataError, match=cause):
        check_counts(data)


@pytest.mark.parametrize("order", [1, -1])
def test_covariates_are_not_checked_as_counts(order):
    frame = pd.DataFrame({"rain": [-0.5, 1.234, 2], "cases": [1, 2, None]}, DATES)[::order]
    assert values(check_counts(frame, covariates=["rain"])["rain"]) == [-0.5, 1.234, 2]
    with pytest.raises(lp.DataError, match='did you mean "rain"'):
        check_counts(frame, covariates=["rein"])


@pytest.mark.parametrize("index", [DATES, DATES[::-1], pd.RangeIndex(1, 4, name="period")])
def test_series_may_be_named_like_units_of_time(index):
    assert list(check_counts(pd.DataFrame({"KW": [1, 2, 3], "YR": [4, 4, 4]}, index))) == ["KW", "YR"]


def test_running_totals_from_python_are_reported():
    with pytest.warns(lp.LawpalWarning, match="cumulative"):
        check_counts(np.arange(20).cumsum())


def test_checking_twice_changes_nothing(increases):
    once = check_counts(increases)
    twice = check_counts(once)
    pd.testing.assert_frame_equal(once, twice)
    assert (
        json.loads(json.dumps(once.attrs)) == twice.attrs == {**increases.attrs, "spans": {"cases": {"2020-03-05": 3}}}
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda series: series.rename("new"),
        lambda series: series.to_frame("new"),
        lambda series: series.rename("new").reset_index(),
        lambda series: {"new": series},
        lambda series: check_counts(series).rename(columns={"cases": "new"}),
        lambda series: lp.read_counts(series.rename("new"), negatives="missing"),
    ],
)
def test_spans_survive(increases, change):
    assert check_counts(change(increases)).attrs["spans"] == {"new": {"2020-03-05": 3}}


def test_spans_survive_dropping_missing_rows(increases):
    with pytest.warns(lp.LawpalWarning, match="no row"):
        assert check_counts(increases.dropna()).attrs["spans"] == {"cases": {"2020-03-05": 3}}


def test_a_slice_into_a_span_loses_that_count(increases):
    with pytest.warns(lp.LawpalWarning, match="before the start"):
        assert values(check_counts(increases["2020-03-04":])["cases"]) == [None, None, 1]


def test_filled_gaps_end_a_span(increases):
    with pytest.warns(lp.LawpalWarning, match="now taken to cover one"):
        assert check_counts(increases.fillna(0)).attrs["spans"] == {}


def test_a_recorded_period_gives_way_to_the_dates():
    counts = check_counts(pd.Series([1, 0] * 14, pd.date_range("2020-03-02", periods=28)))
    assert check_counts(counts.resample("7D").sum()).attrs["period_days"] == 7


def test_a_long_frame_takes_the_readers_options():
    frame = pd.DataFrame({"when": DATES.repeat(2), "zone": [1, 2] * 3, "total": [1, 10, 4, 30, 5, 35]})
    assert values(lp.read_counts(frame, where={"zone": 2}, cumulative=True)) == [10, 20, 5]
    assert values(lp.read_counts(frame.set_index(["zone", "when"]), by="zone")["1"]) == [1, 4, 5]


def test_a_table_with_a_date_column_may_be_empty_only_if_that_is_allowed():
    frame = pd.DataFrame({"date": ["2021-03-01", "2021-03-02"], "mobility": [0.9, 0.8], "cases": np.nan})
    assert check_counts(frame, covariates=["mobility"], allow_empty=True)["mobility"].tolist() == [0.9, 0.8]
    with pytest.raises(lp.DataError, match="every value is missing"):
        check_counts(frame, covariates=["mobility"])


def test_periods_know_their_own_first_day():
    weeks = pd.Series([3, 1, 2], pd.period_range("2020-03-02", periods=3, freq="W"))
    assert days(lp.read_counts(weeks, dates_mark="last"))[0] == "2020-03-02"


def test_numbered_weeks_stay_weeks_when_pandas_drops_what_was_read():
    weekly = lp.read_counts(pd.Series([3, 8, 5]), period_days=7)
    assert lp.read_counts(io.StringIO(weekly.to_csv())).attrs["period_days"] == 7
    assert check_counts(pd.DataFrame({"a": weekly, "b": weekly})).attrs["period_days"] == 7


def test_pairs_and_records_are_read_and_other_rows_refused():
    for rows in (
        list(zip(DATES, [3, 8, 5], strict=True)),
        [{"date": day, "n": n} for day, n in zip(DATES, [3, 8, 5], strict=True)],
    ):
        assert lp.read_counts(rows).to_dict() == dict(zip(DATES, [3, 8, 5], strict=True))
    with pytest.raises(lp.DataError, match="some are numbers"):
        lp.read_counts([3, [5, 2]])


def test_an_unknown_region_gets_each_name_that_is_about_as_near():
    table = pd.DataFrame({"date": DATES, "state": ["North Dakota", "South Dakota", "Ohio"], "n": [3, 8, 5]})
    with pytest.raises(lp.DataError, match=r'did you mean "South Dakota" or "North Dakota"\?'):
        lp.read_counts(table, where={"state": "Dakota"})
