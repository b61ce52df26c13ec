"""Files that were once misread. Where the product gives advice, these tests follow it to the letter."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._data import check_counts
from tests.data.helpers import FAULTS, daily, dated, days, values
from tests.description.models import PARAMS, sir


def fault(name):
    return (FAULTS / name).read_text()


def windows(counts):
    """Each count under its first and last date."""
    spans, period = counts.attrs["spans"].get("", {}), pd.Timedelta(days=counts.attrs["period_days"])
    return {
        (
            f"{day - (spans.get(f'{day:%Y-%m-%d}', 1) - 1) * period:%Y-%m-%d}",
            f"{day + period - pd.Timedelta(days=1):%Y-%m-%d}",
        ): count
        for day, count in counts.dropna().items()
    }


@pytest.mark.parametrize(
    "options", [{}, {"date": "start_date"}, {"date": "start_date", "irregular": True}, {"date": "end_date"}]
)
def test_both_ends_of_each_period_are_used(read, options):
    assert list(windows(read(fault("years_then_months.csv"), **options)).items())[:4] == [
        (("2007-01-01", "2007-12-31"), 1200),
        (("2008-01-01", "2008-12-31"), 2400),
        (("2009-01-01", "2009-01-31"), 150),
        (("2009-02-01", "2009-02-28"), 170),
    ]


def test_periods_that_end_at_the_next_start(read):
    counts = read("from,to,n\n2024-01-01,2024-01-04,3\n2024-01-04,2024-01-11,8\n2024-01-11,2024-01-13,2\n")
    assert list(windows(counts)) == [
        ("2024-01-01", "2024-01-03"),
        ("2024-01-04", "2024-01-10"),
        ("2024-01-11", "2024-01-12"),
    ]


def test_a_stretch_between_two_periods_is_missing_or_zero(read):
    file = "start,end,n\n2024-01-01,2024-01-04,3\n2024-01-08,2024-01-09,8\n"
    assert len(windows(read(file))) == 2
    assert "3 dates with no row (2024-01-05" in read.warned
    assert windows(read(file, absent="zero"))["2024-01-05", "2024-01-07"] == 0


def test_rolling_sums_are_reported(read):
    read("start,end,n\n" + "".join(f"2024-01-0{day},2024-01-1{day},{9 - day}\n" for day in range(1, 5)))
    assert "overlap" in read.warned


def test_dates_of_onset_and_of_report_are_not_two_ends(read):
    file = "onset,report,n\n" + "".join(f"2024-01-0{day},2024-01-0{day + 2},{9 - day}\n" for day in range(1, 5))
    assert (days(read(file, date="report"))[0], read.warned) == ("2024-01-03", "")


def test_an_absent_month(lawpal, read):
    answer = lawpal("absent_month.csv", "--irregular")
    assert "no row (2020-03-01" in answer.said
    assert lawpal(*answer.arguments, *answer.advice("If they had no cases")).counts["2020-03-31"] == 0
    assert answer.advice("If their cases are in the next") == ["--closed-on", "gaps"]
    assert windows(read(fault("absent_month.csv"), irregular=True, closed_on="gaps"))["2020-03-01", "2020-04-30"] == 210


def test_years_before_months_are_not_passed_in_silence_without_their_ends(read):
    read(dated("2007-01-01", "2008-01-01", "2009-01-01", "2009-02-01"), irregular=True)
    assert 'in a column "end"' in read.warned


@pytest.mark.parametrize("file", ["weekend_absent.csv", "weekend_blank.csv"])
def test_a_weekend_goes_to_monday(lawpal, read, file):
    assert lawpal(file).advice("If their cases are in the next") == ["--closed-on", "sat,sun"]
    assert "Warning" not in lawpal(file, "--closed-on", "sat,sun").said
    for options in ({"closed_on": "sat,sun"}, {"closed_on": "gaps"}, {"irregular": True, "dates_mark": "last"}):
        found = windows(read(fault(file), **options))
        assert (found["2024-01-05", "2024-01-05"], found["2024-01-06", "2024-01-08"]) == (11, 36)


def test_giving_a_weekend_to_friday_is_questioned(lawpal):
    assert "--closed-on sat,sun in place of --irregular" in lawpal("weekend_absent.csv", "--irregular").said


def test_one_option_reads_all_three_layouts_alike(lawpal, read):
    answer = lawpal("weekend_zero.csv")
    assert "always zero on Saturday, Sunday" in answer.said
    assert answer.advice("If their cases are in the next") == ["--closed-on", "sat,sun"]
    files = ["weekend_zero.csv", "weekend_blank_long.csv", "weekend_absent_long.csv"]
    zero, blank, absent = (windows(read(fault(file), closed_on=["Saturday", "sun"])) for file in files)
    assert list(zero.items())[:60] == list(blank.items())[:60] == list(absent.items())[:60]
    assert sum(zero.values()) == pd.read_csv(FAULTS / files[0])["cases"].sum()


def test_a_closed_day_with_cases_is_a_report_and_a_holiday_can_be_added(read):
    counts = read(daily(5, 2, 0, 0, 30, start="2024-01-05"), closed_on=["sat,sun", "2024-01-08"])
    assert list(windows(counts).items())[1:] == [(("2024-01-06", "2024-01-06"), 2), (("2024-01-07", "2024-01-09"), 30)]


def test_start_does_not_turn_a_weekend_into_a_monday(read):
    assert values(read(fault("weekend_absent.csv"), closed_on="sat,sun", start="2024-01-08")) == [None, 13, 14]


def test_closed_days_with_running_totals(read):
    counts = read(daily(10, 10, 10, 46, start="2024-01-05"), cumulative=True, closed_on="sat,sun")
    assert windows(counts)["2024-01-06", "2024-01-08"] == 36


@pytest.mark.parametrize("form", [lambda series: series, pd.Series.to_frame, pd.Series.tolist, pd.Series.reset_index])
def test_weekly_reports_among_zeros_are_noticed_by_every_route(form):
    series = pd.read_csv(FAULTS / "weekly_padded_with_zeros.csv", index_col=0, parse_dates=True)["cases"]
    with pytest.warns(lp.LawpalWarning, match="reported weekly"):
        sir(population=100_000).stan_data(form(series))


def test_the_advice_on_weekly_reports_gives_the_weekly_likelihood(lawpal):
    file, model = FAULTS / "weekly_padded_with_zeros.csv", sir(population=100_000)
    _, closed = lawpal(file.name).advice("If their cases are in the next")
    weeks = pd.read_csv(file, index_col=0, parse_dates=True)["cases"].resample("7D").sum()
    followed = model.log_likelihood(model.read(file, closed_on=closed), PARAMS)
    assert followed == pytest.approx(model.log_likelihood(weeks, PARAMS), rel=1e-9)


@pytest.mark.parametrize("peak", [2, 10, 300])
def test_zeros_that_come_by_chance_are_seldom_accused(peak):
    rng, mean = np.random.default_rng(0), peak * np.exp(-(((np.arange(200) - 100) / 35) ** 2))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for counts in rng.poisson(mean * rng.gamma(2, 1 / 2, (100, 200))):
            check_counts(counts)
    assert len(caught) <= 1


@pytest.mark.parametrize("flags", [[], ["--negatives", "take-back"]])
def test_counts_that_are_not_running_totals(lawpal, flags):
    answer = lawpal("daily_not_cumulative.csv", "--cumulative", *flags)
    assert (answer.status, "not running totals" in answer.said, "add up to 116" in answer.said) == (2, True, True)
    assert answer.advice("Leave out") == ["--cumulative"]
    assert sum(lawpal("daily_not_cumulative.csv").counts.values()) == 116


@pytest.mark.parametrize(
    ("file", "column"),
    [
        ("wide_blank_corner.csv", "column 1"),
        ("survstat_two_headers.tsv", "column 1"),
        ("survstat_two_headers.tsv", "Krankheit"),
    ],
)
def test_a_wide_table_with_a_blank_corner(lawpal, read, file, column):
    assert list(lawpal(file, "--where", f"{column}=Masern").counts.values()) == [4, 9, 17, 12]
    assert read(fault(file), by=column)["Mumps"].tolist() == [7, 8, 6, 11]


def test_blanks_that_are_zeros(lawpal, tmp_path):
    (file := tmp_path / "a.csv").write_text(
        fault("wide_blank_corner.csv").replace("4,9,17,12", "4,,NA,12") + "Ebola,,,,"
    )
    answer = lawpal(file, "--where", "column 1=Masern")
    followed = lawpal(*answer.arguments, *answer.advice("If a blank means no cases"))
    assert followed.counts == {"2019-01-01": 4, "2019-01-02": 0, "2019-01-04": 12}
    assert lp.read_counts(file, where={"column 1": "Ebola"}, blank="zero").tolist() == [0] * 4


def test_decimal_years(read):
    counts = read(fault("decimal_years.csv"))
    assert (counts.sum(), counts.attrs["period_days"], days(counts)[0], read.warned) == (138, 7, "1950-01-08", "")
    assert days(read(fault("decimal_years.csv"), dates_mark="last"))[0] == "1950-01-01"


@pytest.mark.parametrize(("step", "period", "places"), [(7 / 365.25, 7, 3), (7 / 365.25, 7, 2), (14 / 365.25, 14, 6)])
def test_long_series_in_decimal_years(read, step, period, places):
    rows = [f"{1944 + row * step:.{places}f},{row % 5}\n" for row in range(600) if row != 300]
    counts = read("time,cases\n" + "".join(rows))
    assert (len(counts), counts.attrs["period_days"], counts.isna().argmax()) == (600, period, 300)


def test_fifty_two_rows_a_year_drift_unless_periods_may_differ(read):
    file = "t,cases\n" + "".join(f"{1950 + row / 52:.4f},{row % 5}\n" for row in range(520))
    read(file)
    assert "12 days from its time" in read.warned
    assert days(read(file, irregular=True))[-1] == "1959-12-31"


@pytest.mark.parametrize(("offset", "mark"), [(0, "first"), (0.5, "first"), (1, "last")])
def test_months_in_decimal_years(read, offset, mark):
    file = "year,deaths\n" + "".join(f"{1891 + (row + offset) / 12:.3f},{row % 5}\n" for row in range(14))
    assert list(windows(read(file, irregular=True, dates_mark=mark)))[::13] == [
        ("1891-01-01", "1891-01-31"),
        ("1892-02-01", "1892-02-29"),
    ]


def test_years_and_weeks_with_a_point_are_not_taken_for_decimal_years(refusal):
    assert "2020-W12" in refusal(dated("2020.01", "2020.02", "2020.03", "2020.04", header="time"))


def test_week_53_in_the_wrong_year(lawpal, read):
    answer = lawpal("week53_next_year.csv")
    assert "2005 has no week 53, so this is probably 2004-W53" in answer.said
    assert "remove" not in answer.said
    assert values(read(fault("week53_next_year.csv").replace("2005,53", "2004,53"))) == [30, 8, 9, 11, 5]


@pytest.mark.parametrize(
    "weeks", [("2021-W51", "2022-W52", "2022-W01", "2022-W02"), ("2019-W52", "2019-W01", "2020-W02", "2020-W03")]
)
def test_a_week_that_exists_in_the_wrong_year(refusal, weeks):
    assert "Row 3" in refusal(dated(*weeks, header="week"))


@pytest.mark.parametrize("name", ["biweek", "Bi-week", "fortnight"])
def test_fortnights(read, name):
    counts = read(fault("biweek.csv").replace("biweek", name))
    assert (counts.tolist(), counts.attrs["period_days"]) == ([20, 31, 70, 95], 14)
    assert check_counts(pd.DataFrame({"a": counts})).attrs["period_days"] == 14


def test_years_and_their_fortnights(read):
    counts = read("year,biweek,cases\n1950,25,3\n1950,26,1\n1951,1,4\n")
    assert (counts.tolist(), counts.attrs["period_days"], days(counts)[0]) == ([3, 1, 4], 14, "1950-12-04")


def test_end_dates(lawpal, read):
    right = {"2024-01-01": 3, "2024-01-08": 8, "2024-01-15": 20}
    assert lawpal("edate.csv", "--date", "EDATE").counts == right
    alone = re.sub(r"(?m)^.*?,", "", fault("edate.csv"))
    read(alone)
    assert "--dates-mark last" in read.warned
    assert days(read(alone, dates_mark="last")) == list(right)


def test_saturdays_get_a_hint_by_every_route(read):
    saturdays = pd.Series([3, 8, 5], pd.date_range("2024-01-06", periods=3, freq="7D"))
    read(saturdays.rename("cases").to_csv())
    assert "Saturdays" in read.warned
    with pytest.warns(lp.LawpalWarning, match="Saturdays"):
        check_counts(saturdays)
    for mark in ("first", "last"):
        with warnings.catch_warnings(action="error"):
            check_counts(lp.read_counts(saturdays, dates_mark=mark))


@pytest.mark.parametrize("written", [lambda day: f"{day:%d.%m.%Y}", lambda day: day.toordinal() - 693_594])
def test_the_other_end_is_not_taken_for_counts(read, written):
    ends = pd.to_datetime(["2021-03-10", "2021-03-13", "2021-03-14", "2021-03-20", "2021-03-21", "2021-03-22"])
    counts = read("start,end,cases\n{},{},9\n{},{},12\n{},{},4\n".format(*map(written, ends)))
    assert windows(counts)["2021-03-14", "2021-03-20"] == 12


@pytest.mark.filterwarnings("ignore:.EDATE. is the last day")
def test_a_census_keeps_the_date_that_was_chosen():
    model = sir(observe={"cases": {"compartment": "I", "reporting": "mu"}})
    assert model.read(FAULTS / "edate.csv", date="EDATE").time[0] == np.datetime64("2024-01-07")


@pytest.mark.parametrize("form", ["{:.18e}", "{:,.4f}"])
def test_decimal_years_as_numpy_and_spreadsheets_write_them(read, form):
    file = dated(*(form.format(1950 + week * 7 / 365.25) for week in range(4)), header="time")
    assert days(read(file))[::3] == ["1950-01-01", "1950-01-22"]


def test_a_blank_running_total_is_never_made_zero(read, refusal):
    read(daily(5, "", 9), cumulative=True)
    assert ("Blank" in read.warned, "--blank" in read.warned) == (True, False)
    assert "leave out --blank zero" in refusal(daily(5, "", 9), cumulative=True, blank="zero")
