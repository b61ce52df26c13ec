import pytest

from tests.data.helpers import daily, days, values

LONG = """date,code,age,cases,deaths,rain
2020-03-02,NA,00-04,4,1,0.5
2020-03-01,NA,00-04,3,0,-1.25
2020-03-01,NA,05+,30,2,-1.25
2020-03-02,NA,05+,20,3,0.5
2020-03-01,007,00-04,1,0,2.5
"""
NAMIBIA = {"code": "NA"}


def test_where_ignores_case_and_spaces_and_keeps_na_as_a_name(read):
    counts = read(LONG, "CASES ", where={"Code": "na", " age": "00-04"})
    assert values(counts) == [3, 4]


def test_where_with_several_values(read):
    assert values(read(LONG, "cases", where={"code": ["NA", "007"], "age": "00-04"}, sum_rows=True)) == [4, 4]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"count": "casse"}, 'did you mean "cases"'),
        ({"where": {"age": "00-4"}}, 'did you mean "00-04"'),
        ({"where": {"age": ["05+", "06+"]}}, 'No row has "06+"'),
        ({"where": {"age": "05+", "code": "007"}}, "all the conditions"),
        ({"where": "code=NA"}, "takes a dict"),
        ({}, '"cases", "deaths", "rain"'),
        ({"count": "cases", "where": NAMIBIA}, 'the column "age" tells them apart'),
        ({"count": "cases", "covariates": "rain", "sum_rows": True}, "several values for 2020-03-01"),
        ({"count": "date", "date": "date"}, "both"),
        ({"count": "cases", "start": "03/01/2020"}, "such as 2020-03-01"),
        ({"count": "cases", "start": "2020-03-02", "end": "2020-03-01"}, "is after"),
        ({"count": "cases", "start": "2022-01-01"}, "run from 2020-03-01 to 2020-03-02"),
        ({"absent": "zeros"}, 'did you mean "zero"'),
        ({"period_days": 0}, "whole number"),
        ({"cumulative": "no"}, "True or False"),
        ({"encoding": "klingon"}, "--encoding"),
        ({"line_list": True, "cumulative": True}, "do not go together"),
    ],
)
def test_refusals(refusal, options, cause):
    assert cause in refusal(LONG, **options)


def test_repeated_rows_are_not_added(refusal):
    assert "Rows 2, 4 are all for 2020-03-01" in refusal(daily(3, 1) + "2020-03-01,3\n")


def test_columns_with_one_name(read, refusal):
    file = "date,cases,cases\n2020-03-01,1,2\n"
    assert "Columns 2, 3" in refusal(file, count="cases")
    assert values(read(file, "column 3")) == [2]


def test_numbers_as_names_of_columns(read):
    assert values(read("day,0,1,2\n1,5,6,7\n2,4,3,2\n", "1")) == [6, 3]


def test_a_population_is_not_a_date(read):
    file = "dateRep,place,cases,popData2019\n" + "".join(f"2020-03-0{n},{n},{n},{8_544_527 * n}\n" for n in (1, 2, 3))
    assert days(read(file, "cases"))[0] == "2020-03-01"


def test_a_region_named_only_in_its_first_row_is_reported(read):
    read("place,date,cases\nA,2020-03-01,5\n,2020-03-02,6\n", where={"place": "A"})
    assert "fill them in" in read.warned


def test_by(read):
    table = read(LONG, "cases", by="code", where={"age": "00-04"})
    assert {name: values(table[name]) for name in table} == {"NA": [3, 4], "007": [1, None]}
    assert 'no row for "007"' in read.warned


def test_by_with_several_counts_and_a_shared_covariate(read):
    table = read(LONG, ["cases", "deaths"], by="age", where=NAMIBIA, covariates=["rain"])
    assert list(table) == ["cases[00-04]", "cases[05+]", "deaths[00-04]", "deaths[05+]", "rain"]
    assert table.to_numpy().tolist() == [[3, 30, 0, 2, -1.25], [4, 20, 1, 3, 0.5]]


def test_a_covariate_that_differs_between_groups(read):
    table = read(LONG, "cases", by="code", sum_rows=True, covariates="rain")
    assert table.iloc[0].to_dict() == {"NA": 33, "007": 1, "rain[NA]": -1.25, "rain[007]": 2.5}


def test_covariates_are_not_differenced_and_go_past_the_counts(read):
    file = "date;total;rain\n2020-03-01;3;1,250\n2020-03-02;5;-2\n2020-03-03;;7\n"
    table = read(file, covariates=["rain"], cumulative=True)
    assert (values(table["total"]), values(table["rain"]), read.warned) == ([3, 2, None], [1.25, -2, 7], "")


def test_a_sum_with_a_missing_part_is_missing(read):
    assert values(read(LONG.replace(",30,", ",<5,"), "cases", where=NAMIBIA, sum_rows=True)) == [None, 24]


def test_a_running_total_that_loses_a_region_is_not_a_fall(read):
    file = "date,place,total\n2020-03-01,A,5\n2020-03-01,B,50\n2020-03-02,A,6\n2020-03-03,A,8\n2020-03-03,B,52\n"
    counts = read(file, sum_rows=True, cumulative=True)
    assert (values(counts), counts.attrs["spans"]) == ([55, None, 5], {"": {"2020-03-03": 2}})


@pytest.mark.parametrize("label", ["Total", "Country"])
def test_totals_among_added_rows_are_reported(read, label):
    rows = [f"2020-03-0{day},{row}\n" for day in (1, 2, 3) for row in ("A,10", "B,17", f"{label},27")]
    read("date,place,cases\n" + "".join(rows), sum_rows=True)
    assert "twice" in read.warned


def test_counts_with_no_date_are_reported(read):
    assert values(read(daily(3, 1) + "unknown,15\nTotal 2020,19\n")) == [3, 1]
    assert 'row 4 ("unknown": 15)' in read.warned


def test_wide(read, refusal):
    file = "state,country,3/12/20,3/13/20,3/14/20\na,A,1,3,6\nb,A,0,1,1\n,B,5,5,9\n"
    assert values(read(file, where={"country": "A"}, sum_rows=True, cumulative=True)) == [1, 3, 3]
    assert values(read(file, by="country", sum_rows=True)["B"]) == [5, 5, 9]
    assert '"state" tells them apart' in refusal(file, where={"country": "A"})
    assert "2/30/20" in refusal(file.replace("3/13", "2/30"), where={"country": "B"})


@pytest.mark.parametrize("options", [{"line_list": True}, {"sum_rows": True}])
def test_line_list(read, refusal, options):
    file = "id,onset,age,sex\n1,2020-03-04,34,f\n2,2020-03-01,8,m\n3,,51,f\n4,2020-03-04,70,m\n"
    counts = read(file, **options)
    assert (days(counts)[0], values(counts)) == ("2020-03-01", [1, 0, 0, 2])
    assert "1 row with no date" in read.warned
    assert "--line-list" in refusal(file)


@pytest.mark.parametrize("wrong", ["3/1420", "3/13/20.1"])
def test_a_mistyped_date_in_a_wide_header_is_named(refusal, wrong):
    assert wrong in refusal(f"place,3/12/20,3/13/20,{wrong},3/15/20\nA,1,2,3,4\n")


def test_a_table_on_its_side(read):
    table = read("date,2020-03-01,2020-03-02\ncases,5,2\ndeaths,0,1\n", by="date")
    assert (values(table["cases"]), values(table["deaths"])) == ([5, 2], [0, 1])


def test_where_matches_a_code_written_as_a_float(read):
    assert values(read("date,fips,cases\n2020-03-01,1001.0,5\n2020-03-01,,2\n", where={"fips": 1001})) == [5]


def test_where_does_not_lose_a_row_with_a_stray_comma(read, refusal):
    file = "name,code,date\nSeoul,KR,2020-03-01\nKorea, South,KR,2020-03-01\nBern,CH,2020-03-02\n"
    assert "Row 3 has 4 cells" in refusal(file, where={"code": "KR"}, line_list=True)
    assert values(read(file, where={"code": "CH"}, line_list=True)) == [1]


def test_a_line_list_is_not_taken_for_counts(read, refusal):
    assert "--line-list" in refusal("date,patient age\n2020-03-01,34\n2020-03-02,8\n")
    assert "--line-list" in refusal("date,postcode\n2020-03-01,2134\n2020-03-02,2071\n")
    read("case,date\n1,2020-03-01\n2,2020-03-01\n3,2020-03-02\n", sum_rows=True)
    assert "--line-list" in read.warned


def test_running_totals_are_not_taken_for_a_line_list(refusal):
    assert "--count" in refusal("date,population\n2020-03-01,5\n2020-03-01,9\n", sum_rows=True, cumulative=True)


def test_wide_under_a_row_of_week_numbers(read):
    counts = read("Week number,1,2,3\nWeek of,2020-01-06,2020-01-13,2020-01-20\nDeaths,12,14,9\n")
    assert (days(counts)[0], values(counts)) == ("2020-01-06", [12, 14, 9])
    read("Week ended,2020-01-03,2020-01-10\nDeaths,12,14\n")
    assert "--dates-mark last" in read.warned


def test_towns_that_share_a_name(read, refusal):
    file = "Newport,Hull,Newport\n1,2,3\n4,5,6\n"
    table = read(file, "*", first_date="1944-01-07", period_days=7, dates_mark="last")
    assert table.loc["1944-01-08"].to_dict() == {"Newport": 4, "Hull": 5, "Newport.1": 6}
    assert values(read(file, "Newport.1")) == [3, 6]
    assert "all called" in refusal(file, count="Newport")


def test_numbered_rows_are_dated_alike_in_every_region(read):
    file = "week,place,cases\n1,A,3\n2,A,1\n2,B,5\n3,B,2\n"
    assert read(file, where={"place": "B"}, first_date="2024-01-01").index.day.tolist() == [8, 15]
