"""Strata from a table."""

import pandas as pd
import pytest

import lawpal_stan as lp
from tests.description.models import sir

TABLE = "code,name,people,density\n01,North,6000,0.5\nNA,South,4000,1.25\n"
FILE = """
population = { column = "people" }
strata = { table = "units.csv", names = { column = "code" } }
flows = { "S -> I" = "beta * density * I / N", "I -> R" = 0.2 }
initial = { I = 10 }
observe = { cases = { flow = "S -> I", reporting = 0.5 } }
parameters = { beta = "lognormal(-1, 1)", density = { column = "density" } }
"""


def from_folder(folder, table=TABLE, **keys):
    (folder / "units.csv").write_text(table)
    (folder / "model.toml").write_text(FILE)
    return lp.Model.from_file(folder / "model.toml", **keys)


@pytest.mark.parametrize("keys", [{}, {"title": "changed"}])
def test_a_model_takes_its_strata_from_the_table_beside_it_and_then_needs_it_no_more(tmp_path, keys):
    model = from_folder(tmp_path, **keys)
    (tmp_path / "units.csv").unlink()
    written = lp.Model.from_toml(model.to_toml()).to_dict()
    assert written["strata"] == {"names": ["01", "NA"]}
    assert written["population"] == [6000, 4000]
    assert written["parameters"]["density"] == [0.5, 1.25]


def test_a_frame_can_name_the_strata_by_its_rows():
    table = pd.DataFrame({"people": [60, 40], "seeds": [1, 2]}, index=["a", "b"])
    model = sir(strata={"table": table}, population={"column": "people"}, initial={"I": {"column": "seeds"}})
    assert model == sir(strata={"names": ["a", "b"]}, population=[60, 40], initial={"I": [1, 2]})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4000", "", 'population: for "NA", the column "people" has nothing in place of a number'),
        ("4000", "0", 'population: expected a whole number .* for "NA"'),
        ("1.25", "high", 'parameters.density: for "NA", the column "density" has "high"'),
        ("people", "peoples", 'no column "people"; did you mean "peoples"'),
        ("NA", "01", '"01" is listed twice'),
        ("NA", "", "row 3 of the table has no name"),
        (TABLE, "", "strata.table: The file is empty"),
    ],
)
def test_a_fault_in_the_table_is_named(tmp_path, old, new, message):
    with pytest.raises(lp.ModelError, match=message):
        from_folder(tmp_path, TABLE.replace(old, new))
