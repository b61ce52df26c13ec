import pytest

from tests.data.helpers import daily, dated, days, values


@pytest.mark.parametrize(
    "form",
    [
        "2020/3/{}",
        "202003{}",
        "{}032020",
        "{}/03/2020",
        "3/{}/20",
        "{}.3.20",
        "20-03-{}",
        "{} March 2020",
        "Mar {}, 2020",
        "March {}th 2020",
        "{}MAR2020",
        "{}-Mar-20",
        "{}. März 2020",
        "{} de marzo de 2020",
        "mar. {} mars 2020",
        "Friday, {} March 2020",
        "2020年3月{}日",
        "2020-03-{}T23:30:00-05:00",
        "2020-03-{} 00:00:00.000 UTC",
        "2020/03/{} 00:00:00+00",
        "03/{}/2020 12:00:00 AM",
        "2020-03-{}*",
    ],
)
def test_forms_of_a_day(read, form):
    assert days(read(dated(*map(form.format, (13, 14, 15))))) == ["2020-03-13", "2020-03-14", "2020-03-15"]


@pytest.mark.parametrize(
    "labels", [(43903, 43904), ("43903.75", "43904.5"), (1584057600, 1584144000), (1584057600000, 1584144000000)]
)
def test_numbers_that_are_dates(read, labels):
    assert days(read(dated(*labels))) == ["2020-03-13", "2020-03-14"]


def test_two_digit_years_can_be_of_the_last_century(read):
    assert days(read(dated("25/8/57", "26/8/57")))[0] == "1957-08-25"


def test_dates_before_the_range_of_nanoseconds(read):
    assert days(read(dated("1666-06-19", "1666-06-20")))[0] == "1666-06-19"


def test_day_and_month_in_doubt(read, refusal):
    file = dated("01/03/2020", "02/03/2020", "03/03/2020")
    assert "--date-order dmy" in refusal(file)
    assert days(read(file, date_order="dmy"))[0] == "2020-03-01"
    assert days(read(file.replace("/", ".")))[0] == "2020-03-01"


def test_rows_of_other_regions_decide_day_and_month(read):
    file = "date,place,cases\n03/01/2020,A,3\n03/02/2020,A,1\n03/13/2020,B,5\n"
    assert days(read(file, where={"place": "A"})) == ["2020-03-01", "2020-03-02"]


@pytest.mark.parametrize("wrong", ["31/02/2020", "03/16/2020", "16/03", "16 Mxrch 2020", "16/03/20200", "2020-W11"])
@pytest.mark.parametrize("row", [0, 2, 3])
def test_a_wrong_date_is_named_wherever_it_is(refusal, wrong, row):
    labels = ["13/03/2020", "14/03/2020", "15/03/2020"]
    labels.insert(row, wrong)
    assert f'Row {row + 2}: "{wrong}"' in refusal(dated(*labels))


@pytest.mark.parametrize("wrong", ["2202-03-03", "2002-03-03", "2021-03-03", "0202-03-03"])
def test_a_mistyped_year_is_named(read, refusal, wrong):
    file = dated("2020-03-01", "2020-03-02", wrong, "2020-03-04")
    assert f"{wrong}: " in refusal(file)
    assert values(read(file, start="2020-03-01", end="2020-03-04")) == [3, 2, None, 3]


def test_limit_on_the_span_of_dates(refusal):
    assert "100,000 periods" in refusal(daily(1, 2), absent="zero", start="1600-01-01", end="2020-03-02")


@pytest.mark.parametrize("form", ["{}{:02}", "{}-W{:02}", "{}W{}", "{}-{:02}", "KW {1}/{0}", "{} week {}"])
def test_iso_weeks_with_week_53(read, form):
    counts = read(dated(*(form.format(*week) for week in [(2020, 52), (2020, 53), (2021, 1)])))
    assert (days(counts), counts.attrs["period_days"]) == (["2020-12-21", "2020-12-28", "2021-01-04"], 7)


@pytest.mark.parametrize(
    ("header", "weeks", "options", "first", "warned"),
    [
        ("year\tweek", ["2014\t53", "2015\t1"], {}, "2014-12-28", False),
        ("year\tweek", ["2015\t53", "2016\t1"], {}, "2015-12-28", False),
        ("year\tweek", ["2015\t52", "2016\t1"], {}, "2015-12-27", False),
        ("MMWR year\tMMWR week", ["2020\t12", "2020\t13"], {}, "2020-03-15", False),
        ("year\tweek", ["2020\t12", "2020\t13"], {"weeks": "MMWR"}, "2020-03-15", False),
        ("year\tweek", ["2020\t12", "2020\t13"], {}, "2020-03-16", True),
        ("b\ta", ["1\t2020", "2\t2020"], {"date": ["b", "a"], "weeks": "iso"}, "2019-12-30", False),
        ("Jahr\tKW", ["2020\t12", "\t13"], {}, "2020-03-16", False),
    ],
)
def test_year_and_week_in_two_columns(read, header, weeks, options, first, warned):
    counts = read(dated(*weeks, header=header), **options)
    assert (days(counts)[0], values(counts), "--weeks" in read.warned) == (first, [3, 2], warned)


def test_an_absent_iso_week_53_is_missing(read):
    assert values(read(dated("2015-W52", "2016-W01"))) == [3, None, 2]


def test_a_year_and_a_day_are_not_a_week(refusal):
    assert "a year and a week" in refusal(dated("2020\t1", "2020\t2", header="year\tday"), date=["year", "day"])


def test_a_week_that_the_year_lacks(refusal):
    assert '"2019-W53"' in refusal(dated("2019-W52", "2019-W53"))


def test_weeks_without_years_are_not_sorted_across_new_year(refusal):
    assert "need their years" in refusal(dated(51, 52, 1, 2, header="week"))


def test_weeks_or_months(read, refusal):
    assert "weeks or months" in refusal(dated("2020-03", "2020-04"))
    assert "--irregular" in refusal(dated(202011, 202012, 202101))
    assert days(read(dated("2020-03", "2020-04", header="week")))[0] == "2020-01-13"


def test_a_plain_index(read):
    counts = read(dated(5, 3, 6, header="day"))
    assert (list(counts.index), values(counts), counts.attrs["period_days"]) == ([3, 4, 5, 6], [2, None, 3, 1], 1)
    assert read(dated(1, 2, 3, header="week")).attrs["period_days"] == 7
    assert read(dated(1, 2, 3, header="t"), period_days=14).attrs["period_days"] == 14


def test_an_index_in_steps_of_seven(read, refusal):
    file = dated(7, 14, 21, 28, header="day")
    assert "--period-days 7" in refusal(file)
    counts = read(file, period_days=7, start=14)
    assert (list(counts.index), values(counts), counts.attrs["period_days"]) == ([1, 2, 3], [2, 1, 3], 7)


def test_years_are_not_taken_as_days(refusal):
    assert "months or years" in refusal(dated(2001, 2002, 2003, header="year"))


@pytest.mark.parametrize("header", ["cases\n", ""])
def test_a_single_column_keeps_its_gaps(read, header):
    assert values(read(header + "0\n4\n\nNA\n2\n")) == [0, 4, None, None, 2]


def test_dates_with_no_year_are_not_replaced_by_row_order(refusal):
    assert "year" in refusal(dated("3 Mar", "2 Mar", header="when"), count="cases")


def test_several_date_columns(read, refusal):
    periods = "to,from,cases\n2020-03-08,2020-03-02,3\n2020-03-15,2020-03-09,1\n2020-03-22,2020-03-16,2\n"
    assert days(read(periods))[0] == days(read(periods, dates_mark="last"))[0] == "2020-03-02"
    assert "--date" in refusal(periods.replace("03-15", "03-17"))


def test_midnight_in_another_zone_is_reported(read):
    read(dated("2020-03-01T23:00:00Z", "2020-03-02T23:00:00Z"))
    assert "one day early" in read.warned


@pytest.mark.parametrize(
    "form",
    [
        "2020년 3월 {}일",
        "2020/3/{}(金)",
        "{}.03.2020 г.",
        "{}.03.2020 14.30",
        "{}/03/2020 14h30",
        "202003{}T120000",
        "2020-03-{}+01:00",
        "Fri Mar {} 2020 00:00:00 GMT+0100 (Central European Standard Time)",
        "{}0320",
    ],
)
def test_forms_of_a_day_from_further_afield(read, form):
    assert days(read(dated(*map(form.format, (13, 14, 15))))) == ["2020-03-13", "2020-03-14", "2020-03-15"]


@pytest.mark.parametrize(
    "labels",
    [
        ("Vuosi 2020 Viikko 12", "Vuosi 2020 Viikko 13"),
        ("2020年第12週", "2020年第13週"),
        ("12.2020", "13.2020"),
        ("Week of 2020-03-16", "Week of 2020-03-23"),
        ("2020-03-16/2020-03-22", "2020-03-23/2020-03-29"),
        ("16/3/20 - 22/3/20", "23/3/20 - 29/3/20"),
    ],
)
def test_forms_of_a_week(read, labels):
    counts = read(dated(*labels, header="week"))
    assert (days(counts), counts.attrs["period_days"]) == (["2020-03-16", "2020-03-23"], 7)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (("2020-05-13-2020-05-19", "2020-05-14-2020-05-20"), "do not overlap"),
        (("2020-05-04 to 2020-05-08", "2020-05-11 to 2020-05-15"), "must be weeks"),
        (("1-7 March 2020", "2-8 March 2020"), "no dates"),
        (("R2.3.13", "R2.3.14"), "no dates"),
        (("109/03/13", "109/03/14"), "another calendar"),
        (("13/03/2563", "14/03/2563"), "another calendar"),
        (("1399/01/13", "1399/01/14"), "another calendar"),
        (("2020-03-01", "#2020-03-02", "2020-03-03"), "Row 3"),
    ],
)
def test_what_only_looks_like_a_date(refusal, labels, cause):
    assert cause in refusal(dated(*labels))


def test_distant_years_can_be_confirmed(read):
    assert values(read(dated("1348-11-01", "1348-11-02"), start="1348-11-01", end="1348-11-02")) == [3, 2]


def test_six_digits_as_days_or_weeks(read, refusal):
    file = dated(200313, 200314, 200315)
    assert "--date-order ymd" in refusal(file)
    assert days(read(file, date_order="ymd"))[0] == "2020-03-13"
    assert days(read(file, weeks="iso"))[0] == days(read(file.replace("date", "week")))[0] == "2003-03-24"
    assert days(read(dated(210313, 210314, 210315)))[0] == "2021-03-13"


@pytest.mark.parametrize(
    ("header", "labels", "doubt"),
    [
        ("date", (21987, 21988), "Stata"),
        ("date", (18334, 18335), "plain index"),
        ("date", (1584054000000, 1584140400000), "one day early"),
        ("date", ("2020-03-12T15:00:00.000Z", "2020-03-13T15:00:00.000Z"), "one day early"),
        ("epi_week", ("2012-W13", "2012-W14"), "--weeks mmwr"),
        ("week", ("Week ending 8 March 2020", "Week ending 15 March 2020"), "--dates-mark last"),
    ],
)
def test_dates_in_doubt_are_reported(read, header, labels, doubt):
    read(dated(*labels, header=header))
    assert doubt in read.warned


@pytest.mark.parametrize("form", ["2020-W{}", "2020{}"])
def test_start_and_end_count_weeks_as_the_file_does(read, form):
    file = dated(*(f"2020\t{week}" for week in range(13, 17)), header="MMWR year\tMMWR week")
    assert days(read(file, start=form.format(14), end=form.format(15))) == ["2020-03-29", "2020-04-05"]


def test_a_week_as_the_end_of_daily_counts_is_kept_whole(read):
    assert days(read(daily(*[1, 0] * 6), end="2020-W10"))[-1] == "2020-03-08"


def test_an_order_that_the_dates_contradict(refusal):
    assert "cannot be month first" in refusal(dated("13/03/2020", "14/03/2020"), date_order="mdy")
