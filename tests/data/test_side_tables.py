"""Covariates, tables of strata and matrices get the options and the questions that counts do."""

import io
import re
import shlex
import shutil
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from tests.data.helpers import FAULTS, daily, days, run, values
from tests.description.models import TWO, sir

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(FAULTS, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def doses(text, **options):
    with warnings.catch_warnings(action="ignore", category=lp.LawpalWarning):
        return lp.read_covariates(io.StringIO(text), **options).iloc[:, 0]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ((0.5, 2, 4.5), {"cumulative": True}, [0.5, 1.5, 2.5]),
        ((10, 20, None, "", 80), {"cumulative": True}, [10, 10, 20, 20, 20]),
        ((5, None, None, 7, None, 2), {"absent": "zero"}, [5, 0, 0, 7, 0, 2]),
        ((5, 7), {"absent": "zero", "start": "2020-02-29", "end": "2020-03-03"}, [0, 5, 7, 0]),
        ((5, "", "NA", 7), {"blank": "zero"}, [5, 0, None, 7]),
        ((5, -999, 7), {"missing": "-999"}, [5, None, 7]),
        ((5, -2, 7), {"negatives": "missing"}, [5, None, 7]),
        ((5, -2, 7), {"negatives": "take-back"}, [3, 0, 7]),
        ((5, 0, 0, 21, 4), {"closed_on": "mon,tue"}, [5, 7, 7, 7, 4]),
        ((1, 2, 3, 4, 5, 6), {"start": "2020-03-03", "end": "2020-03-04"}, [3, 4]),
    ],
)
def test_the_options_of_counts_are_obeyed_for_covariates(cells, options, expected):
    assert values(doses(daily(*cells), **options)) == expected


def test_the_files_that_once_gave_too_many_doses():
    assert set(lp.read_covariates(FAULTS / "doses_running.csv", cumulative=True)["doses"]) == {100}
    weekdays = lp.read_covariates(FAULTS / "doses_weekdays.csv", absent="zero")["doses"]
    assert weekdays.tolist() == [0 if day.weekday() > 4 else 100 for day in weekdays.index]
    assert (weekdays == 0).any()


def test_running_totals_by_month_and_region():
    text = "month,region,doses\n2021-01,a,31\n2021-01,b,62\n2021-02,a,87\n2021-02,b,90\n"
    table = lp.read_covariates(io.StringIO(text), by="region", cumulative=True, irregular=True)
    assert (days(table), table.to_dict("list")) == (
        ["2021-01-01", "2021-02-01"],
        {"doses[a]": [31, 56], "doses[b]": [62, 28]},
    )


def test_rows_of_covariates_are_combined_only_on_request():
    text = "date,site,x\n2020-03-01,a,1.5\n2020-03-01,b,4.5\n"
    assert (values(doses(text, sum_rows=True)), values(doses(text, mean_rows=True))) == ([6], [3])
    with pytest.raises(lp.DataError, match=r"mean_rows=True.*sum_rows=True"):
        doses(text)


@pytest.mark.parametrize("options", [{"line_list": True}, {"covariates": "cases"}, {"sheet": 2}, {"cumulativ": True}])
def test_an_option_that_covariates_cannot_use_is_refused(options):
    with pytest.raises(lp.DataError, match=next(iter(options))):
        doses(daily(1, 2), **options)


def by_day(data):
    model = sir("beta * x * I / N", covariates={"x": {"per_day": True}})
    return model._problem(data).timeline.series["x"][:, 0].tolist()


def test_covariates_keep_their_periods_through_pandas():
    text = "start,end,x\n2021-01-01,2021-01-02,20\n2021-01-03,2021-01-04,40\n2021-01-05,2021-01-09,150\n"
    cases, table = pd.Series(3, pd.date_range("2021-01-01", periods=9)), lp.read_covariates(io.StringIO(text))
    for x in (io.StringIO(text), table, table["x"] * 1, {"file": io.StringIO(text), "decimal": "."}):
        assert by_day({"cases": cases, "x": x}) == [10, 10, 20, 20, *[30] * 5]


def test_running_totals_of_doses_are_warned_of_if_nobody_says_so(folder):
    with pytest.warns(lp.LawpalWarning, match=r"hardly ever fall.*cumulative=True"):
        lp.Model.from_file("doses.toml").read("cases.csv", covariates_from="doses_running.csv")


def doses_seen(capsys, *arguments):
    """The doses of each day that Stan is given, and what was said."""
    answer = run(capsys, "stan", "doses.toml", "--data", *arguments)
    return (np.ravel(answer.json["doses"]).tolist() if not answer.status else None), answer.said


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("cases.csv --covariates doses_week_ending.csv --dates-mark last", [200] * 7 + [300] * 7),
        ("cases.csv --covariates doses_week_ending.csv --covariates-option dates-mark=last", [200] * 7 + [300] * 7),
        (
            "cases.csv --covariates doses_week_ending.csv --dates-mark last --covariates-option dates-mark=first",
            [100] * 6 + [200] * 7 + [300],
        ),
        ("cases.csv --covariates doses_thousands.csv --decimal .", [1200] * 14),
        ("cases_regions.csv --covariates doses_regions.csv --where region=a", [60] * 14),
        ("cases_regions.csv --covariates doses_regions.csv --sum-rows --covariates-option sum-rows", [100] * 14),
        ("cases.csv --covariates doses_regions.csv --covariates-option where=region=b", [40] * 14),
        ("cases.csv --covariates doses=doses_running.csv --covariates-option doses:cumulative", [100] * 14),
    ],
)
def test_flags_reach_a_file_of_covariates(folder, capsys, flags, expected):
    assert doses_seen(capsys, *flags.split())[0] == expected


def test_a_flag_of_the_counts_does_not_overrule_what_a_side_file_shows(folder, capsys):
    (folder / "x.csv").write_text("week_start,doses\n2024-01-08,703.5\n2024-01-15,1400\n")
    flags = "cases.csv --covariates x.csv --dates-mark last --decimal ,"
    assert doses_seen(capsys, *flags.split())[0] == [100.5] * 7 + [200] * 7


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b'date,doses\n2024-01-08,"1,400"\n2024-01-15,"2,100"\n', [200] * 7 + [300] * 7),
        (b"date,doses\n08/01/2024,7\n09/01/2024,8\n", None),
        (b"date,region,doses\n2024-01-08,a,7\n2024-01-08,b,7\n2024-01-15,a,7\n2024-01-15,b,14\n", [1] * 7 + [1.5] * 7),
    ],
)
@pytest.mark.parametrize("other", [[], ["--covariates", "other.csv"]])
def test_the_advice_for_a_side_file_works_when_followed(folder, capsys, content, expected, other):
    (folder / "my doses.csv").write_bytes(content)
    (folder / "other.csv").write_text("date,rain\n2024-01-08,0.5\n")
    flags = ["cases.csv", "--covariates", "my doses.csv", *other]
    seen, said = doses_seen(capsys, *flags)
    advice = re.findall(r'--covariates-option (?:"[^"]+"|\S+?(?=,? ))', said)
    assert seen is None and advice and "my doses.csv: " in said
    seen, said = doses_seen(capsys, *flags, *shlex.split(next(each for each in advice if "where" not in each)))
    assert seen == expected if expected else "no value for 12 day(s), starting with 2024-01-10" in said


@pytest.mark.parametrize(
    ("setting", "message"),
    [("cumulativ", 'did you mean "cumulative"'), ("cumulative=no", "takes no value"), ("decimal", "takes a value")],
)
def test_a_faulty_option_of_a_side_file_is_named(folder, capsys, setting, message):
    flags = ["cases.csv", "--covariates", "doses_running.csv", "--covariates-option", setting]
    assert message in doses_seen(capsys, *flags)[1]


def towns(folder, content, table='"towns.csv"'):
    (folder / "towns.csv").write_bytes(content)
    text = (folder / "towns_dots.toml").read_text().replace('"towns_dots.csv"', table)
    (folder / "towns.toml").write_text(text)
    keys = lp.Model.from_file(folder / "towns.toml").to_dict()
    return dict(zip(keys["strata"]["names"], keys["population"], strict=True))


@pytest.mark.parametrize("name", ["dots", "trailing", "commas", "blank_row", "cp1252"])
def test_tables_of_towns_that_were_misread_or_refused(name):
    keys = lp.Model.from_file(FAULTS / f"towns_{name}.toml").to_dict()
    assert keys["strata"]["names"] == (["Köln", "Süd"] if name == "cp1252" else ["Nord", "Sued"])
    assert keys["population"] == [52_000, 18_000]


CLEAN = "town,people\nNord,52000\nSued,18000\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-16"),
        f"Towns, by size\nUpdated 2024-01-01,\n\n{CLEAN}\nSource: the census of 2021\n".encode(),
        CLEAN.replace(",", "\t").replace("000", " 000").encode(),
        b'"town" "people"\n"1" "Nord" 52000\n"2" "Sued" 18000\n',
        b'[{"town": "Nord", "people": 52000}, {"town": "Sued", "people": 18000}]',
        b"People;Town\n52.000;Nord\n\n18.000;Sued\n",
    ],
)
def test_forms_of_a_table_of_strata(folder, content):
    assert towns(folder, content) == {"Nord": 52_000, "Sued": 18_000}


def test_a_table_of_strata_gets_the_question_that_counts_would(folder):
    content = b"town,people\nNord,52.000\nSued,18.000\n"
    with pytest.raises(lp.ModelError, match="could have decimals or a thousands separator") as asked:
        towns(folder, content)
    key = re.findall(r'decimal = "."', str(asked.value))[-1]
    table = re.search(r"table = (\{.*\})", str(asked.value))[1].replace("KEY = VALUE", key)
    assert towns(folder, content, table) == {"Nord": 52_000, "Sued": 18_000}


def test_the_options_of_a_table_of_strata(folder):
    content = "year,town,people\n2020,Москва,9\n2021,Москва,12\n2021,Уфа,3\n".encode("cp1251")
    table = '{ file = "towns.csv", encoding = "cp1251", where = { year = 2021 } }'
    assert towns(folder, content, table) == {"Москва": 12, "Уфа": 3}
    with pytest.raises(lp.ModelError, match='unknown option "cumulative"'):
        towns(folder, content, '{ file = "towns.csv", cumulative = true }')


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("town,people\nNord,52,000\nSued,18,000\n", "Row 2 has 3 cells"),
        ("town,people\nNord,52000\nNewcastle upon Tyne\n", '"Newcastle upon Tyne", the column "people" has nothing'),
    ],
)
@pytest.mark.filterwarnings("ignore:.*fewer cells")
def test_a_table_of_strata_loses_nothing_in_silence(folder, content, message):
    with pytest.raises(lp.ModelError, match=message):
        towns(folder, content.encode())


MIXING = "beta * contact(I / N)"


def contact(folder, content, **options):
    (folder / "contacts.csv").write_text(content)
    model = sir(MIXING, **TWO | {"strata": {"names": ["a", "b"], "contact": {"file": "contacts.csv", **options}}})
    return model.to_dict()["strata"]["contact"]


LONG = {"rows": "to", "columns": "from", "values": "n"}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("age,a,b\na,1.5,2\nb,0,4\n", {}),
        ("Contacts a day\n\n;b;a\nb;4;0\na;2;1,5\n", {}),
        ('"a" "b"\n"a" 1.5 2\n"b" 0 4\n', {}),
        ("b,a\n4,0\n2,1.5\n", {}),
        ("1.5,2\n0,4\n", {}),
        ("age,a,b\na,1.5,2\nb,,4\n", {"blank": "zero"}),
        ("from,to,n\nb,b,4\na,a,1.5\nb,a,2\n", LONG | {"absent": "zero"}),
        ("at,from,to,n\nhome,a,a,9\nall,b,b,4\nall,a,a,1.5\nall,b,a,2\nall,a,b,0\n", LONG | {"where": {"at": "all"}}),
    ],
)
def test_forms_of_a_matrix(folder, content, options):
    assert contact(folder, content, **options) == [[1.5, 2], [0, 4]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("age,a,b\na,1,2\nc,3,4\n", {}, 'Row 3: the model has no stratum "c"'),
        ("age,a,b\na,1,2\na,3,4\n", {}, "Rows 2 and 3 are for the same stratum"),
        ("age,a,b\na,1,-2\nb,3,4\n", {}, 'row of "a" and the column of "b" is negative'),
        ("age,a,b\na,1,\nb,3,4\n", {}, 'is not a number. If a blank means zero, use blank = "zero"'),
        ("age;a;b\na;1.200;2\nb;3;4\n", {}, "decimals or a thousands separator"),
        ("from,to,n\na,a,1\nb,b,2\n", {}, 'no column for "b".*rows = '),
        ("from,to,n\na,b,1\n", LONG, 'lacks 3 values.*absent = "zero"'),
    ],
)
def test_a_fault_of_a_matrix_is_named(folder, content, options, message):
    with pytest.raises(lp.ModelError, match=f"strata.contact: .*{message}"):
        contact(folder, content, **options)


def test_a_column_of_a_matrix_is_not_left_out_in_silence(folder):
    with pytest.warns(lp.LawpalWarning, match='no stratum "c"'):
        assert contact(folder, "age,a,b,c\na,1,2,5\nb,3,4,6\n") == [[1, 2], [3, 4]]


def test_matrices_are_found_beside_the_model_and_written_into_it(tmp_path):
    (tmp_path / "m.csv").write_text(",a,b\na,0,0.25\nb,0.5,0\n")
    moves = {"travel": {"to": [[0, 0.25], [0.5, 0]], "rate": 0.01}}
    model = sir(MIXING, **TWO | {"strata": {"names": ["a", "b"], "contact": moves["travel"]["to"]}}, moves=moves)
    text = re.sub(r"\[\n    \[.*?\n\]", '{ file = "m.csv" }', model.to_toml(), flags=re.S)
    assert text.count("m.csv") == 2
    (tmp_path / "model.toml").write_text(text)
    assert lp.Model.from_file(tmp_path / "model.toml") == model


def test_a_matrix_in_pandas_goes_by_its_labels_even_if_they_are_numbers():
    frame = pd.DataFrame([[4, 3], [2, 1]], index=[65, 0], columns=[65, 0])
    model = sir(MIXING, **TWO | {"strata": {"names": ["0", "65"], "contact": frame}})
    assert model.to_dict()["strata"]["contact"] == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "content",
    [
        '"","V1","V2"\n"1",1.5,2\n"2",0,4\n',  # R's write.csv
        '"V1","V2"\n1.5,2\n0,4\n',
        '"","b","a"\n"1",4,0\n"2",2,1.5\n',
        ",0,1\n0,1.5,2\n1,0,4\n",  # pandas' to_csv
        "0,1\n1.5,2\n0,4\n",
        ",a,b\n0,1.5,2\n1,0,4\n",
        "1.500000e+00 2.000000e+00\n0.000000e+00 4.000000e+00\n",  # numpy's savetxt
        "state,town,a,b\nX,b,0,4\nX,a,1.5,2\n",
    ],
)
def test_a_matrix_as_other_programs_save_it(folder, content):
    assert contact(folder, content) == [[1.5, 2], [0, 4]]


def test_rows_of_a_matrix_that_are_chosen_as_advised_keep_their_names(folder):
    content = ",a,b\nb,3,4\nc,9,9\na,1,2\n"
    with pytest.raises(lp.ModelError) as error:
        contact(folder, content)
    advice = tomllib.loads(re.search(r"where = \{.*?\}", str(error.value))[0])
    assert contact(folder, content, **advice) == [[1, 2], [3, 4]]


def matrix_of(frame, names):
    return sir(MIXING, **TWO | {"strata": {"names": names, "contact": frame}}).to_dict()["strata"]["contact"]


def test_rows_and_columns_of_numbered_strata_may_be_in_different_orders():
    assert matrix_of(pd.DataFrame([[3, 4], [1, 2]], index=[2, 1], columns=[1, 2]), ["1", "2"]) == [[1, 2], [3, 4]]
    assert matrix_of(pd.DataFrame([[1, 2], [3, 4]], columns=[1, 2]), ["1", "2"]) == [[1, 2], [3, 4]]


def test_the_order_of_unnamed_rows_in_pandas_is_not_guessed_in_silence():
    with pytest.warns(lp.LawpalWarning, match="in the order of its columns"):
        assert matrix_of(pd.DataFrame([[4, 3], [2, 1]], columns=["b", "a"]), ["a", "b"]) == [[1, 2], [3, 4]]


def test_slips_in_naming_the_file_of_a_matrix(folder):
    with pytest.raises(lp.ModelError, match=r'write \{ file = "contacts.csv" \}'):
        matrix_of("contacts.csv", ["a", "b"])
    with pytest.raises(lp.ModelError, match="three different columns"):
        contact(folder, "from,to,n\na,a,1\nb,b,2\n", rows="from", columns="from", values="n", absent="zero")


def populations(table, names=None, column="people"):
    strata = {"table": table} | ({"names": {"column": names}} if names else {})
    model = sir(strata=strata, population={"column": column}, initial={"I": 1})
    return dict(zip(model.strata, model.to_dict()["population"], strict=True))


def test_the_index_of_a_table_of_strata():
    frame = pd.DataFrame({"state": ["x", "x"], "town": ["a", "b"], "people": [500, 600]})
    assert populations(frame.set_index("town", drop=False), "town") == {"a": 500, "b": 600}
    assert populations(frame.set_index("town", drop=False)) == {"a": 500, "b": 600}
    assert populations(frame.set_index(["state", "town"])) == {"('x', 'a')": 500, "('x', 'b')": 600}
    assert populations(frame.set_index(["state", "town"]), "town") == {"a": 500, "b": 600}


def test_columns_of_strata_go_by_the_names_that_pandas_gives_them(folder):
    (folder / "twins.csv").write_text(",people,people\na,500,50\nb,600,60\n")
    assert populations("twins.csv", "Unnamed: 0", "people.1") == {"a": 50, "b": 60}
    with pytest.warns(lp.LawpalWarning, match="the first is used"):
        assert populations("twins.csv") == {"a": 500, "b": 600}
