"""Every vintage at once, and tables with a column for each delay."""

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._data import read_triangle
from tests.data.helpers import FAULTS

NEW = "date,d0,d1,d2\n2024-01-01,10,4,1\n2024-01-02,12,5,-1\n2024-01-03,9,6,\n2024-01-04,11,,\n"
TOTALS = "date,delay_0,delay_1,delay_2\n2024-01-01,10,14,15\n2024-01-02,12,17,16\n2024-01-03,9,15,NA\n2024-01-04,11,,\n"


@pytest.mark.parametrize("content", [NEW, TOTALS])
def test_a_wide_triangle_is_read_as_it_stood_on_any_day(read, content):
    assert read(content).tolist() == [15, 16, 15, 11]
    assert read(content, as_of="2024-01-02").tolist() == [14, 12]


def test_numbered_days_with_no_dates_beside_them_are_the_periods(read):
    assert read("place,day1,day2,day3\na,4,6,5\n").tolist() == [4, 6, 5]


def test_a_column_of_a_triangle_can_still_be_chosen(read):
    assert read(NEW, "d0").tolist() == [10, 12, 9, 11]


def test_cells_that_could_be_of_either_kind_are_asked_about(read, refusal):
    level = "date,d0,d1\n2024-01-01,5,5\n2024-01-02,6,6\n2024-01-03,7,\n"
    assert "--as-of-rows new" in refusal(level)
    assert read(level, as_of_rows="new").tolist() == [10, 12, 7]


@pytest.mark.parametrize(
    ("header", "rows", "known"),
    [
        ("d0,d1,d2", ["9,3,1", "8,2,", "7,,"], [12, 8]),  # The rows end a week apart, so the delays are weeks.
        ("value_0w,value_1w,value_2w", ["9,3,1", "8,2,1", "7,2,1"], [12, 8]),
        ("d0,d7,d14", ["9,3,1", "8,2,1", "7,2,1"], [12, 8]),
        ("day0,day1,day2", ["9,3,1", "8,2,1", "7,2,1"], [13, 8]),
        (",".join(f"d{day}" for day in range(10)), ["9,3,1,0,0,0,0,1,2,0", "8,2,1,0,0,0,0,0,,", "7,,,,,,,,,"], [14, 8]),
    ],
)
def test_the_delays_of_weekly_counts_are_weeks_or_days(read, header, rows, known):
    content = "\n".join([f"date,{header}", *(f"2024-01-{1 + 7 * at:02},{row}" for at, row in enumerate(rows))])
    assert read(content, as_of="2024-01-08").tolist() == known
    assert not read.warned


def test_a_doubtful_unit_of_delay_is_warned_of(read):
    read("date,d0,d1\n2024-01-01,9,3\n2024-01-08,8,2\n2024-01-15,7,2\n")
    assert "taken to count periods" in read.warned


def test_zeros_in_place_of_the_future_are_warned_of():
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=20), "d0": 9, "d1": 5, "d2": 2, "d3": 1})
    for delay in (1, 2, 3):
        table.loc[20 - delay :, f"d{delay}"] = 0
    with pytest.warns(lp.LawpalWarning, match='still to come, use as_of="2024-01-20"'):
        read_triangle(table, 3, {})


def test_days_reported_by_the_week_are_known_when_it_ends(read):
    content = "onset,as_of\n2024-01-02,2024-W01\n2024-01-03,2024-W01\n2024-01-04,2024-W02\n2024-01-09,2024-W02\n"
    assert read(content, line_list=True, date="onset", as_of="2024-01-13").tolist() == [1, 1]


def messy_vintages(kind):
    """Two counties in each of two regions, with skipped releases, corrections, blanks and a withdrawn county."""
    rng, days = np.random.default_rng(1), pd.date_range("2024-01-01", periods=12)
    rows = [
        (region, county, date, as_of, rng.integers(20, 24))
        for as_of in days[[2, 3, 4, 7, 8, 10, 11]]
        for date in days[days <= as_of]
        for region in "ab"
        for county in "xy"
        if (kind == "snapshots" and (county == "x" or as_of < days[10]))
        or as_of == max(date, days[2])
        or rng.random() < 0.6
    ]
    table = pd.DataFrame(rows, columns=["region", "county", "date", "as_of", "cases"]).astype({"cases": float})
    table.loc[[40, 90], "cases"] = np.nan
    return table


@pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")
@pytest.mark.parametrize("kind", ["snapshots", "changes", "new"])
@pytest.mark.parametrize("more", [{}, {"negatives": "take-back"}])  # The second is read one vintage at a time.
def test_the_triangle_holds_what_each_vintage_does(kind, more):
    table, options = messy_vintages(kind), {"by": "region", "sum_rows": True, "as_of_rows": kind, **more}
    triangle, vintages = read_triangle(table, 5, options).triangle, lp.read_vintages(table, **options)
    n_compared = 0
    for day in range(triangle.releases[0], triangle.today + 1):
        periods, ages = np.nonzero(triangle.days == day)
        known = vintages.at(str(np.datetime64(day, "D"))).reindex(pd.to_datetime(triangle.starts[periods], unit="D"))
        found, expected = triangle.values[periods, ages], known[triangle.names].to_numpy()
        if kind == "new":  # A period with no row so far has had no reports.
            found, expected = np.nan_to_num(found), np.nan_to_num(expected)
        np.testing.assert_array_equal(found, expected)
        n_compared += np.sum(expected > 0)
    assert n_compared > 50


def test_running_totals_are_differenced_in_each_vintage():
    rows = [("01", "01", 5), ("01", "02", 8), ("02", "02", 12), ("01", "03", 9), ("02", "03", 16), ("03", "03", 22)]
    table = pd.DataFrame([(f"2024-01-{a}", f"2024-01-{b}", n) for a, b, n in rows], columns=["date", "as_of", "total"])
    values = read_triangle(table, 2, {"cumulative": True}).triangle.values[:, :, 0]
    np.testing.assert_array_equal(values, [[5, 8, 9], [4, 7, np.nan], [6, np.nan, np.nan]])


def test_a_line_list_reaches_to_the_day_of_the_nowcast():
    options = {"line_list": True, "date": "onset", "as_of_column": "report", "as_of": "2024-01-05"}
    assert read_triangle(FAULTS / "line_list.csv", 3, options).triangle.latest[:4, 0].tolist() == [2, 0, 0, 1]
    table = pd.DataFrame({"onset": ["2024-01-01", "2024-01-02"], "report": ["2024-01-02", "2024-01-05"]})
    assert read_triangle(table, 3, options).triangle.latest[:, 0].tolist() == [1, 1, 0, 0]  # None came on its own day.
