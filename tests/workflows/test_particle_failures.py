"""The scripts on where the particle filter and `moments` fail, each with --quick."""

import pytest

import lawpal_stan as lp
from lawpal_stan._filter.faults import overcorrection
from lawpal_stan._filter.filter import Filter
from lawpal_stan._problem.params import read_params
from tests.workflows.helpers import script

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore:Blank or marked")]


@pytest.mark.filterwarnings("error:.*particle")
def test_on_londons_hospitals_the_particle_filter_agrees_with_importance_sampling(run, shared_data):
    row = run("hospital.py").iloc[0]
    assert row["particle filter"] == pytest.approx(row["independent"], abs=1.5)


@pytest.mark.parametrize(("changes", "warned"), [({}, True), ({"R": 2.8, "seeds": 500, "drift_sd": 0.1}, False)])
def test_a_correction_that_empties_a_compartment_is_named(shared_data, changes, warned):
    model = lp.Model.from_file(shared_data / "hospital/london.toml")
    problem = model._problem(model.read(shared_data / "hospital/london.csv", end="2020-04-03"))
    symbols = problem.symbols(read_params(problem, script("hospital.py")["MAXIMUM"] | changes))
    messages = "".join(overcorrection(Filter(problem), symbols))
    assert ("2020-03-16" in messages and "empties E" in messages) if warned else not messages


def test_collapse(run):
    tables = run("benchmarks/collapse.py")
    assert tables["alarms"]["warnings"].sum() == 0
    row = tables["blocks"].loc[3]
    assert row["blocks"] == pytest.approx(row["whole"], abs=5)
