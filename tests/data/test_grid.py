import pytest

from tests.data.helpers import daily, dated, days, values

WEEKLY = dated("2020-03-08", "2020-03-15", "2020-03-29")
UNEVEN = dated("2020-03-01", "2020-03-04", "2020-03-06", "2020-03-10")


def test_weekly_with_a_gap(read):
    counts = read(WEEKLY)
    assert (values(counts), counts.attrs["period_days"], counts.index.name) == ([3, 2, None, 1], 7, "date")


def test_dates_that_mark_the_last_day(read):
    assert days(read(WEEKLY, dates_mark="last")) == ["2020-03-02", "2020-03-09", "2020-03-16", "2020-03-23"]
    assert values(read(WEEKLY, dates_mark="last", start="2020-03-03", end="2020-03-23")) == [2, None, 1]
    read(WEEKLY.replace("date", "week_ending"))
    assert "--dates-mark last" in read.warned


def test_one_week_cut_from_a_weekly_file_is_still_a_week(read):
    assert read(WEEKLY, start="2020-03-15", end="2020-03-15").attrs["period_days"] == 7


def test_an_unusual_spacing_is_reported(read):
    assert read(daily(3, None, 1, None, 2)).attrs["period_days"] == 2
    assert "2 days apart" in read.warned


@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_weekly_dates_with_a_slip_are_not_taken_as_daily(refusal, absent):
    file = dated(*(f"2020-03-{day:02}" for day in (1, 8, 15, 22, 30)))
    assert "2020-03-22 and 2020-03-30" in refusal(file, absent=absent)


def test_absent_dates_as_zero_leave_blanks_missing(read):
    assert values(read(daily(3, None, "", 1), absent="zero", start="2020-02-29")) == [0, 3, 0, None, 1]


def test_start_in_a_gap_does_not_shift_time(read):
    assert values(read(daily(3, 1, None, 2, 1, 4), start="2020-03-03")) == [None, 2, 1, 4]


def test_start_and_end_leave_out_faults_and_other_spacings(read):
    file = daily("oops", 3, 1, 2) + "2020-03-11,20\n2020-03-18,9\n2020-03-25,14\n"
    assert values(read(file, start="2020-03-02", end="2020-03-04")) == [3, 1, 2]
    assert read(file, start="2020-03-11").attrs["period_days"] == 7


def test_blank_ends_are_dropped_unless_asked_for(read):
    file = daily("", 0, 3, "")
    assert values(read(file)) == [0, 3]
    assert "2 periods with missing counts" in read.warned
    assert values(read(file, start="2020-03-01")) == [None, 0, 3]


def test_irregular_windows(read, refusal):
    assert "--irregular" in refusal(UNEVEN)
    counts = read(UNEVEN, irregular=True)
    assert (days(counts)[0], counts.dropna().tolist()) == ("2020-03-01", [3, 2, 1])
    assert counts.attrs["spans"] == {"": {"2020-03-03": 3, "2020-03-05": 2, "2020-03-09": 4}}
    assert "Left out the count of 2020-03-10" in read.warned


def test_irregular_windows_that_end_on_their_dates(read):
    counts = read(UNEVEN.replace("01\t3", "01\t"), irregular=True, dates_mark="last")
    assert (days(counts)[0], counts.dropna().tolist(), read.warned) == ("2020-03-02", [2, 1, 3], "")
    assert counts.attrs["spans"] == {"": {"2020-03-04": 3, "2020-03-06": 2, "2020-03-10": 4}}


def test_each_group_has_its_own_windows(read):
    file = "date,place,cases\n2020-03-01,A,4\n2020-03-03,A,2\n2020-03-06,A,\n2020-03-01,B,9\n2020-03-06,B,\n"
    spans = read(file, by="place", irregular=True).attrs["spans"]
    assert spans == {"A": {"2020-03-02": 2, "2020-03-05": 3}, "B": {"2020-03-05": 5}}


@pytest.mark.parametrize(
    "labels",
    [
        ("2020-01-01", "2020-02-01", "2020-04-01"),
        ("2020-01-31", "2020-02-29", "2020-04-30"),
        ("Jan 2020", "February 2020", "2020-04"),
    ],
)
def test_months(read, refusal, labels):
    assert "--irregular" in refusal(dated(*labels))
    assert "--irregular" in refusal(dated(*labels), absent="zero")
    counts = read(dated(*labels), irregular=True)
    assert counts.attrs["spans"] == {"": {"2020-01-31": 31, "2020-02-29": 29, "2020-04-30": 30}}


def test_the_increase_after_a_gap_spans_it(read):
    counts = read(daily(2, 5, None, "", 11, 12), cumulative=True)
    assert (values(counts), counts.attrs["spans"]) == ([2, 3, None, None, 6, 1], {"": {"2020-03-05": 3}})


@pytest.mark.parametrize(
    ("start", "expected"), [(2, [3, None, None, 6, 1]), (3, [None, None, 6, 1]), (4, [None, None, 1]), (5, [None, 1])]
)
def test_start_never_splits_an_increase(read, start, expected):
    assert values(read(daily(2, 5, None, None, 11, 12), cumulative=True, start=f"2020-03-0{start}")) == expected


def test_absent_running_totals_as_no_change(read):
    assert values(read(daily(2, None, 7), cumulative=True, absent="zero")) == [2, 0, 5]


def test_a_backlog_in_the_first_total_is_reported(read):
    read(daily(900, 905, 912, 915), cumulative=True)
    assert "2020-03-01 (900)" in read.warned


def test_a_series_that_looks_cumulative(read):
    read(daily(1, 4, 4, 9, 15, 22, 30))
    assert "--cumulative" in read.warned
    read(daily(1, 4, 3, 9, 15, 12, 30))
    assert read.warned == ""


@pytest.mark.parametrize(
    ("choice", "expected"),
    [("keep", [9, 2, None, -5, 4]), ("missing", [9, 2, None, None, 4]), ("take-back", [6, 0, None, 0, 4])],
)
def test_negative_corrections(read, choice, expected):
    assert values(read(daily(9, 2, "", -5, 4), negatives=choice)) == expected
    assert "2020-03-04 (-5)" in read.warned


def test_a_correction_too_large_to_take_back(refusal):
    assert "2020-03-02" in refusal(daily(2, -5, 9), negatives="take-back")


def test_weekly_reports_on_a_daily_grid_are_reported(read):
    read(daily(9, 12, 7, *(cell for report in (70, 90, 50, 20) for cell in [0] * 6 + [report])))
    assert "reported weekly" in read.warned
    read(daily(*([0] * 6 + [1]) * 5))
    assert read.warned == ""
