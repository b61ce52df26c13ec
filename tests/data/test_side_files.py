"""A model finds its covariates in files of their own, for the right day, period and region."""

import io
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._studies.batch.splitting import split
from tests.data.helpers import FAULTS, daily, run

pytestmark = pytest.mark.filterwarnings("error")

MODEL = lp.Model.from_file(FAULTS / "doses.toml")
CASES = pd.DataFrame({"date": ["2024-01-08", "2024-01-09", "2024-01-10"], "cases": [20, 25, 22]})
REVISED_CASES = pd.concat([CASES.assign(as_of=day) for day in ("2024-01-10", "2024-01-12", "2024-01-15")])
REVISED_DOSES = """as_of,date,doses
2024-01-11,2024-01-08,1
2024-01-11,2024-01-09,2
2024-01-11,2024-01-10,3
2024-01-13,2024-01-10,5
2024-01-19,2024-01-10,7
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def doses(data):
    return data["doses"].values.tolist()


@pytest.mark.parametrize(("day", "last"), [("2024-01-12", 3), ("2024-01-14", 5), (None, 7)])
def test_covariates_are_read_as_they_stood_when_the_counts_were(day, last):
    read = MODEL.read(REVISED_CASES, as_of=day, covariates_from=io.StringIO(REVISED_DOSES))
    vintages = MODEL.read_vintages(REVISED_CASES, covariates_from=io.StringIO(REVISED_DOSES))
    assert doses(read) == doses(vintages.at(day)) == [1, 2, last]


def test_revised_running_totals_under_another_name():
    side = {"doses": {"file": io.StringIO(REVISED_DOSES.replace("doses", "shots")), "cumulative": True}}
    assert doses(MODEL.read(REVISED_CASES, as_of="2024-01-14", covariates_from=side)) == [1, 1, 3]


def test_covariates_may_have_a_day_of_their_own_or_be_published_later():
    side = {"file": io.StringIO(REVISED_DOSES), "as_of": "2024-01-20"}
    assert doses(MODEL.read(REVISED_CASES, as_of="2024-01-12", covariates_from=side)) == [1, 2, 7]
    with pytest.warns(lp.LawpalWarning, match="first published on 2024-01-11"):
        data = MODEL.read(REVISED_CASES, as_of="2024-01-10", covariates_from=io.StringIO(REVISED_DOSES))
    assert doses(data) == [1, 2, 3]


def test_revised_covariates_can_be_pickled():
    table = pickle.loads(pickle.dumps(lp.read_covariates(io.StringIO(REVISED_DOSES))))
    assert table["doses"].tolist() == [1, 2, 7]


def test_a_table_with_no_name_for_the_only_covariate():
    Path("wide.csv").write_text("region,2024-01-08,2024-01-09,2024-01-10\na,1,2,3\nb,10,20,30\n")
    Path("shots.csv").write_text(daily(4, 5, 6, start="2024-01-08").replace("cases", "shots"))
    assert doses(MODEL.read(CASES, covariates_from={"file": "wide.csv", "where": {"region": "b"}})) == [10, 20, 30]
    assert doses(MODEL.read(CASES, covariates_from={"file": "shots.csv", "count": "shots"})) == [4, 5, 6]
    with pytest.warns(lp.LawpalWarning, match="shots.csv is not used"):
        assert doses(MODEL.read(CASES.assign(doses=9), covariates_from="shots.csv")) == [9, 9, 9]


def test_a_column_for_each_year():
    text = "town,code,2023,2024,2025\na,X,365,732,1095\nb,Y,3650,7320,10950\n"
    for source in (io.StringIO(text), pd.read_csv(io.StringIO(text))):
        assert doses(MODEL.read(CASES, covariates_from={"file": source, "where": {"town": "b"}}))[:3] == [20] * 3
    table = lp.read_covariates(io.StringIO(text), by="town")
    assert table.index.year.tolist() == [2023, 2024, 2025]
    assert table["count[a]"].tolist() == [365, 732, 1095]


@pytest.mark.parametrize(
    "text", ["date,2000,2001,2002\n2024-01-08,1,2,3\n", "x,date,2000,2001,2002\na,2024-01-08,1,2,3\n"]
)
def test_years_may_be_the_names_of_strata(text):
    assert lp.read_covariates(io.StringIO(text)).iloc[0].to_dict() == {"2000": 1, "2001": 2, "2002": 3}


def test_a_list_of_files():
    Path("doses.csv").write_text(daily(4, 9, 15, start="2024-01-08").replace("cases", "doses"))
    assert doses(MODEL.read(CASES, covariates_from=["doses.csv"])) == [4, 9, 15]
    assert doses(MODEL.read(CASES, covariates_from=[{"file": "doses.csv", "cumulative": True}])) == [4, 5, 6]
    with pytest.warns(lp.LawpalWarning, match="only the first"):
        assert doses(MODEL.read(CASES, covariates_from=["doses.csv", FAULTS / "doses_running.csv"])) == [4, 9, 15]


def test_a_forecast_takes_a_file_under_its_covariates_name(capsys):
    with warnings.catch_warnings(action="ignore"):  # Three counts may make a doubtful fit.
        fit = MODEL.fit(CASES.assign(doses=0), method="laplace", seed=1, draws=400, progress=False)
    fit.save("fit.nc")
    Path("doses.csv").write_text(daily(*[150_000] * 3, start="2024-01-11").replace("cases", "doses"))
    Path("shots.csv").write_text(Path("doses.csv").read_text().replace("doses", "shots"))
    command = ("forecast", "fit.nc", "--periods", "3", "--seed", "1")
    named, plain = (run(capsys, *command, "--covariates", file) for file in ("doses=shots.csv", "doses.csv"))
    assert not named.status, named.said
    assert named.out == plain.out


def test_an_option_for_a_file_that_was_not_given(capsys):
    files = [str(FAULTS / name) for name in ("doses.toml", "cases.csv")]
    flags = ["--covariates", "doses.csv", "--covariates-option", "dose.csv:cumulative"]
    assert 'is not a file of --covariates; did you mean "doses.csv"' in run(capsys, "fit", *files, *flags).said


def test_equal_rows_of_a_covariate_beside_counts_that_are_added():
    cases = pd.concat([CASES.assign(age=age) for age in ("young", "old")])
    side = cases.drop(columns="cases").assign(doses=50)
    with pytest.warns(lp.LawpalWarning, match='Add them too with "sum_rows": True, or .* "mean_rows": True'):
        assert doses(MODEL.read(cases, sum_rows=True, covariates_from=side)) == [50] * 3
    assert doses(MODEL.read(cases, sum_rows=True, covariates_from={"file": side, "sum_rows": True})) == [100] * 3
    assert doses(MODEL.read(cases, sum_rows=True, covariates_from={"file": side, "mean_rows": True})) == [50] * 3


def test_periods_may_end_on_the_firsts_of_months():
    text = "date,n\n2024-01-01,0\n2024-02-01,62\n2024-03-01,149\n2024-04-01,180\n"
    totals = lp.read_counts(io.StringIO(text), cumulative=True, irregular=True, dates_mark="last")
    assert totals.dropna().to_dict() == dict(
        zip(pd.date_range("2024", periods=4, freq="MS"), [0, 62, 87, 31], strict=True)
    )
    assert totals.attrs["spans"][""] == {"2024-02-01": 31, "2024-03-01": 29, "2024-04-01": 31}
    by_day = lp.read_covariates(io.StringIO(text), cumulative=True, dates_mark="last")["n"]
    assert by_day[["2024-01-15", "2024-02-15", "2024-03-15"]].tolist() == [2, 3, 1]
    levels = lp.read_covariates(io.StringIO(text), dates_mark="last")["n"]
    assert levels["2024-01-02"] == 62


def test_calendar_months_stay_so_beside_counts_that_are_dated_by_last_days():
    months = io.StringIO("date,doses\n2024-01-01,62\n2024-02-01,87\n2024-03-01,31\n")
    assert doses(MODEL.read(CASES, dates_mark="last", covariates_from=months))[:3] == [2, 2, 2]


@pytest.mark.parametrize(("regions", "lacking"), [("aaa", '"b"'), ("aab", '"a", "b"'), ("zzz", '"a", "b"')])
@pytest.mark.parametrize("options", [{}, {"negatives": "missing"}])
def test_one_stratums_covariate_is_not_given_to_another_in_silence(regions, lacking, options):
    model = MODEL.replace(population=[1000, 2000], strata={"names": ["a", "b"]})
    side = {"file": CASES[["date"]].assign(region=list(regions), doses=[3, 1, 2])} | options
    with pytest.warns(lp.LawpalWarning) as caught:
        model.read(FAULTS / "cases_regions.csv", by="region", end="2024-01-10", covariates_from=side)
    assert any(f"has no value for {lacking}." in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("file", "expected"), [("doses_regions.csv", [60, 40]), ("doses_weekdays.csv", [100, 100])])
def test_each_region_of_a_batch_gets_its_covariates(file, expected):
    side = {"file": FAULTS / file} | ({"absent": "zero"} if "weekdays" in file else {})
    regions = split(MODEL, FAULTS / "cases_regions.csv", "region", None, {"covariates_from": side})
    assert [np.ravel(doses(regions.read(name)[1].to_dataset()))[0] for name in "ab"] == expected


def test_a_batch_cannot_take_its_covariates_from_standard_input(capsys):
    files = [str(FAULTS / name) for name in ("doses.toml", "cases_regions.csv")]
    answer = run(capsys, "batch", *files, "--by", "region", "--covariates", "-")
    assert answer.status
    assert "give the path of their file" in answer.said
