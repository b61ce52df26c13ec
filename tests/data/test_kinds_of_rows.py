"""Totals for the year to date, repeated samples, archives and code pages; and options that have nothing to act on."""

import io
import re
import zipfile

import pandas as pd
import pytest

import lawpal_stan as lp
from tests.data.helpers import FAULTS, daily, days, values
from tests.description.models import sir

pytestmark = pytest.mark.filterwarnings("error")

TO_DATE = (FAULTS / "year_to_date.csv").read_text()
WEEKLY = [10, 15, 20, 15, 10, 8, 12, 15, 10, 5]


@pytest.mark.parametrize("options", [{"date": "PeriodEndDate", "dates_mark": "last"}, {"date": "PeriodStartDate"}, {}])
def test_totals_for_the_year_to_date(read, options):
    counts = read(TO_DATE, cumulative=True, **options)
    assert (values(counts), days(counts)[0]) == (WEEKLY, "2022-11-27")


def test_totals_to_date_are_recognised_and_the_advice_works(lawpal):
    asked = lawpal("year_to_date.csv", "--date", "PeriodEndDate")
    assert asked.status == 2
    assert list(lawpal(*asked.arguments, *re.findall("--cumulative", asked.said)).counts.values()) == WEEKLY


def test_a_total_after_a_gap_reaches_back_only_to_its_restart(read):
    counts = read(re.sub(r".*,(2022-12-31|2023-01-07),.*\n", "", TO_DATE), cumulative=True)
    assert values(counts) == [10, 15, 20, 15, None, None, 20, 15, 10, 5]
    assert counts.attrs["spans"] == {"": {"2023-01-08": 2}}


def test_totals_that_collapse_at_new_year_start_again_with_a_warning(read):
    ends_only = "".join(line.partition(",")[2] for line in TO_DATE.splitlines(keepends=True))
    assert values(read(ends_only, cumulative=True, dates_mark="last")) == WEEKLY
    assert "start again from zero with the new year: 2023-01-07 (8)" in read.warned
    assert values(read(daily(50, 60, 7, 80, 90, 100, start="2020-12-30"), cumulative=True))[2] == -53  # a slip


def test_totals_that_collapse_in_autumn_are_not_taken_back_in_silence(read):
    read(daily(50, 100, 150, 200, 4, 9), cumulative=True, negatives="take-back")
    assert "start again each season" in read.warned


def test_two_samples_on_a_day_give_their_mean(lawpal):
    first = lawpal("two_samples.csv", "--real", "conc")
    assert first.counts == {"2024-01-01": 2000, "2024-01-04": 2600, "2024-01-08": 4100}
    confirmed = lawpal(*first.arguments, *first.advice("Confirm"))
    assert confirmed.counts == first.counts and "Warning" not in confirmed.said


def test_samples_of_two_sites_are_averaged_only_on_request(read, refusal):
    file = "date,site,conc\n2024-01-01,a,2\n2024-01-01,b,5\n2024-01-02,a,3\n2024-01-02,b,\n"
    for options in ({}, {"sum_rows": True}):
        assert re.search(r'"site" tells them apart.*--mean-rows', refusal(file, real="conc", **options))
    assert values(read(file, real="conc", mean_rows=True)) == [3.5, 3]


def test_positives_and_tested_add_up_over_ages():
    model = sir(observe={"positive": {"distribution": "sample", "share": "mu * R / N", "tested": "tested"}})
    rows = [
        "01,young,3,100",
        "01,old,5,100",
        "02,young,4,50",
        "02,old,,",
        "03,young,<5,60",
        "03,old,9,70",
        "04,old,1,8",
    ]
    file = "date,age,positive,tested\n" + "".join(f"2024-01-{row}\n" for row in rows)
    with pytest.warns(lp.LawpalWarning):
        data = model.read(io.StringIO(file), sum_rows=True)
    assert (values(data["positive"].values), values(data["tested"].values)) == ([8, 4, None, 1], [200, 50, 130, 8])


def archive(*names):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as zipped:
        for name in names:
            zipped.writestr(name, daily(3, 1, 4) if name.endswith(".csv") else "%PDF-1.4")
    return content.getvalue()


def test_the_one_table_in_an_archive_is_read(read, refusal):
    assert values(read(archive("Info.pdf", "Data.csv", "docs/README.txt"))) == [3, 1, 4]
    assert '2 files ("a.csv", "b.csv")' in refusal(archive("a.csv", "b.csv", "Info.pdf"))


@pytest.mark.parametrize(
    ("encoding", "places"),
    [
        ("cp1251", ["Москва", "Уфа", "Нижний Новгород"]),
        ("cp1251", ["Київ", "Львів"]),
        ("gbk", ["北京", "上海", "湖北"]),
        ("gbk", ["武汉市", "黄冈市"]),
        ("cp1253", ["Αθήνα", "Πάτρα", "Λάρισα"]),
    ],
)
def test_names_in_other_scripts_are_right_and_said_to_be_a_guess(read, encoding, places):
    file = ("date,place,cases\n" + "".join(f"2020-03-01,{place},4\n" for place in places)).encode(encoding)
    assert list(read(file, by="place")) == places
    confirmed = re.search(r"confirm it with --encoding (\w+)", read.warned)[1]
    assert list(read(file, by="place", encoding=confirmed)) == places and not read.warned


@pytest.mark.parametrize(("encoding", "place"), [("cp1250", "Łódź"), ("cp1254", "Eskişehir"), ("cp949", "서울")])
def test_a_name_that_may_be_garbled_is_shown(read, encoding, place):
    read(f"date,place,cases\n2020-03-01,{place},4\n".encode(encoding), by="place")
    assert "If that is garbled" in read.warned


def test_a_stray_byte_garbles_only_its_own_name(read):
    file = "date,place,cases\n2020-03-01,Köln,4\n2020-03-01,Süd,5\n".encode() + b"2020-03-01,Gen\xe8ve,6\n"
    assert list(read(file, by="place")) == ["Köln", "Süd", "Gen\N{REPLACEMENT CHARACTER}ve"]
    assert "1 byte starting in line 4" in read.warned


def test_western_names_need_no_warning(read):
    places = ["Zürich", "Genève", "São Paulo", "Île-de-France", "Århus", "A Coruña"]
    file = "date,place,cases\n" + "".join(f"2020-03-01,{place},4\n" for place in places)
    assert list(read(file.encode("cp1252"), by="place")) == places and not read.warned


def test_messages_name_the_dates_that_the_file_uses(read):
    rows = ["06,5", "13,7", "27,-2"]
    read("date,n\n" + "".join(f"2024-01-{row}\n" for row in rows) + "2024-02-03,\n2024-02-10,1\n", dates_mark="last")
    assert set(re.findall(r"2024-\d\d-\d\d", read.warned)) == {"2024-01-20", "2024-01-27", "2024-02-03"}


@pytest.mark.parametrize(
    "options",
    [
        {"sheet": 1},
        {"encoding": "cp1252"},
        {"mean_rows": True},
        {"as_of_rows": "new"},
        {"real": True, "absent": "zero"},
        {"real": True, "blank": "zero"},
        {"real": True, "closed_on": "sun"},
        {"real": True, "negatives": "missing"},
        {"real": True, "cumulative": True},
        {"real": True, "line_list": True},
    ],
    ids=str,
)
def test_an_option_with_nothing_to_act_on_is_refused(options):
    with pytest.raises(lp.DataError, match=list(options)[-1]):
        lp.read_counts(pd.read_csv(io.StringIO(daily(3, 1, 4))), **options)


CODED_CHANGES = """as_of,date,{name},cases
2024-01-03,2024-01-01,{first},3
2024-01-03,2024-01-02,{first},5
2024-01-04,2024-01-01,{second},4
2024-01-05,2024-01-02,{second},2
"""


@pytest.mark.parametrize(("name", "first", "second"), [("AGS", "1001", "1002"), ("hospital", "01", "02")])
def test_units_with_numeric_codes_that_never_meet_in_a_publication(read, name, first, second):
    assert read(CODED_CHANGES.format(name=name, first=first, second=second), "cases", sum_rows=True).tolist() == [7, 7]


def test_numbers_that_may_be_codes_are_not_passed_over_in_silence(read):
    options = {"count": "cases", "sum_rows": True, "as_of_rows": "changes"}
    assert read(CODED_CHANGES.format(name="hospital", first=11, second=12), **options).tolist() == [4, 2]
    assert 'call it "hospital code"' in read.warned
    assert read(CODED_CHANGES.format(name="hospital code", first=11, second=12), **options).tolist() == [7, 7]


def test_a_start_after_the_last_row_is_told_where_the_rows_are(refusal):
    assert "from 2020-03-01 to 2020-03-03" in refusal(daily(3, 1, 4), start="2020-04-01")
