"""Finding the times, and never passing over them for the order of the rows."""

import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._data import check_counts
from tests.data.helpers import dated, days, values

WEEKS = ["2020\t14", "2020\t13", "2020\t12", "2020\t10"]


@pytest.mark.parametrize(
    "header", ["onset_year\tonset_week", "Year\tWeek_num", "år\tveckonummer", "rok\ttydzień", "年\t週", "연도\t주차"]
)
def test_year_and_week_under_other_names(read, header):
    counts = read(dated(*WEEKS, header=header), "cases", weeks="iso")
    assert (days(counts)[0], values(counts)) == ("2020-03-02", [3, None, 1, 2, 3])


def test_a_year_picked_with_where_still_dates_its_weeks(read):
    counts = read(dated(*WEEKS, "2021\t1", header="year\tweek"), where={"year": 2020})
    assert (days(counts)[0], len(counts)) == ("2020-03-02", 5)


@pytest.mark.parametrize("week", ["2020-W{}", "2020{}"])
def test_a_week_that_repeats_its_year(read, week):
    file = dated(*(f"2020\t{week.format(number)}" for number in (12, 13)), header="year\tweek")
    assert days(read(file, date=["year", "week"])) == ["2020-03-16", "2020-03-23"]


def test_a_count_named_after_a_period_is_not_an_index(read):
    assert values(read("week,admissions_day,tests\n1,0,9\n2,1,9\n3,0,9\n4,2,9\n", "tests")) == [9] * 4


@pytest.mark.parametrize("numbers", ["index", "id", ""])
def test_weeks_go_before_row_numbers(read, numbers):
    counts = read(f"{numbers},week,cases\n0,13,5\n1,11,3\n2,10,4\n")
    assert (values(counts), counts.attrs["period_days"]) == ([4, 3, None, 5], 7)


def test_the_finest_index_is_taken(read):
    counts = read("t,week,day_of_week,cases\n1,10,6,5\n2,10,7,3\n3,11,1,4\n")
    assert (values(counts), counts.attrs["period_days"]) == ([5, 3, 4], 1)


def test_a_column_called_index_may_be_in_any_order(read):
    assert values(read(dated(3, 1, 2, header="index"))) == [2, 1, 3]


@pytest.mark.parametrize("check", [lp.read_counts, lambda frame: check_counts(frame)["cases"]])
@pytest.mark.parametrize(("name", "period_days"), [("day", 1), ("t", 1), ("week", 7)])
def test_a_frames_own_index_column_goes_before_its_row_numbers(check, name, period_days):
    with pytest.warns(lp.LawpalWarning, match="no row"):
        counts = check(pd.DataFrame({name: [5, 3, 2], "cases": [7, 1, 4]}))
    assert (list(counts.index), values(counts)) == ([2, 3, 4, 5], [4, 1, None, 7])
    assert counts.attrs["period_days"] == period_days


def test_sorting_a_frame_is_not_undone(refusal):
    newest_first = pd.DataFrame({"date": ["2020-03-03", "2020-03-02", "2020-03-01"], "cases": [9, 4, 6]})
    cases = newest_first.sort_values("date")["cases"]
    with pytest.raises(lp.DataError, match="reset_index"):
        check_counts(cases)
    assert "out of order" in refusal(cases.to_csv())
    assert values(lp.read_counts(cases.reset_index(drop=True))) == [6, 4, 9]
    assert values(lp.read_counts({2: 9, 1: 4})) == [4, 9]


def test_years_under_an_unknown_name_are_not_passed_over(refusal):
    assert '"a" seems to hold years' in refusal(dated(*WEEKS, header="a\tb"), count="cases")


@pytest.mark.parametrize("file", ["x,y\n1,5\n3,8\n6,4\n10,2\n", "id,x,y\n1,3 Mar,5\n2,2 Mar,8\n3,1 Mar,4\n"])
def test_what_may_be_unused_times_is_reported(read, file):
    read(file, "y")
    assert '"x" is not used' in read.warned


def test_a_second_column_of_dates_is_not_passed_over(refusal):
    line_list = "id,onset,entered\n1,2020-03-01,2020-04-01\n2,2020-03-01,2020-04-02\n3,2020-03-02,2020-04-03\n"
    assert "Several columns hold dates" in refusal(line_list, line_list=True)
    two_tables = "date,cases,,died,deaths\n" + "".join(f"2020-03-0{n},5,,2020-04-0{n},1\n" for n in (1, 2, 3))
    assert "side by side" in refusal(two_tables, count="deaths")


@pytest.mark.parametrize(
    ("header", "labels", "options", "cause"),
    [
        ("week", [*range(40, 53), *range(1, 40)], {}, "need their years"),
        ("week", [2, 1, 52, 51], {}, "need their years"),
        ("season\tweek", [f"2019/20\t{week}" for week in (51, 52, 1, 2)], {}, "need their years"),
        ("season\tweek", ["2010/11\t1", "2010/11\t2"], {"date": ["season", "week"]}, "holds seasons"),
        ("year\tweek", [f"2019\t{week}" for week in (51, 52, 1, 2)], {}, "as in a season"),
        ("day", [*range(15, 32), *range(1, 15)], {}, "need their months"),
        ("day", [365, 366, 1, 2], {}, "need their months"),
        ("year\tweek\tday", ["2020\t12\t1", "2020\t12\t2"], {"date": ["year", "week", "day"]}, "a month and a day"),
    ],
)
def test_numbers_that_start_again_are_not_sorted(refusal, header, labels, options, cause):
    assert cause in refusal(dated(*labels, header=header), **options)


def test_a_region_that_starts_earlier_is_not_a_new_year(read):
    rows = [f"{place}\t{week}" for place, first in (("A", 10), ("B", 1)) for week in range(first, 53)]
    assert len(read(dated(*rows, header="place\tweek"), by="place")) == 52


@pytest.mark.parametrize("last", ["2020-03-20", "2020-12-31"])
def test_dates_half_converted_by_a_spreadsheet(refusal, last):
    labels = [f"{day:%Y-%d-%m}" if day.day <= 12 else f"{day:%d/%m/%Y}" for day in pd.date_range("2020-01-02", last)]
    assert 'Row 2: 2020-02-01 in "date" seems to stand for 2020-01-02' in refusal(dated(*labels))
