"""The scripts for accuracy, recovery and scaling, and the worked examples, each with --quick."""

import re

import numpy as np
import pytest

import lawpal_stan as lp
from tests.workflows.helpers import assert_all_below, assert_shows_data, script

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")


@pytest.mark.study
def test_accuracy(run, printed_tables):
    ordinary = run("accuracy.py").query("table == 'ordinary'")
    assert_all_below(ordinary["moments"].abs(), 1.5)
    assert 1.5 < ordinary["bounded"].abs().max(skipna=False) < np.inf
    by_case, *_ = printed_tables()
    errors = ordinary.query("case == 'competing exits'")["bounded"].abs()
    assert by_case.loc["competing exits", "bounded"] == f"{errors.median():.2f} / {errors.max():.2f}"


@pytest.mark.study
def test_recovery(run, printed_tables):
    assert_all_below(run("recovery.py")["moments"], 0.5)
    (table,) = printed_tables()
    estimate = re.match(r"beta 0.4 → ([\d.]+);", table.loc["weekly counts", "truth → mean estimate"])[1]
    assert float(estimate) == pytest.approx(0.4, rel=0.05)


@pytest.mark.study
@pytest.mark.sampling
def test_scaling(run, printed_tables):
    times = run("benchmarks/scaling.py")["embedded µs"]
    assert list(times.index) == [("bounded", 100, 4, 2), ("bounded", 1000, 4, 2)]
    assert times.between(0, np.inf, inclusive="neither").all()
    assert printed_tables()[-1]["embedded µs"].tolist() == times.tolist()


def test_the_scaling_benchmark_times_a_model_of_the_size_that_it_reports():
    scaling = script("benchmarks/scaling.py")
    model = scaling["age_groups"](scaling["Size"]("bounded", flows=10, strata=5))
    keys = model.to_dict()
    flows_between_stages = keys["stages"]["R"] - 1
    assert (model.likelihood, len(keys["flows"]) + flows_between_stages, len(model.strata)) == ("bounded", 10, 5)


@pytest.mark.study
@pytest.mark.sampling
@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("kikwit_ebola", r"total infections \| 3\d\d "),
        ("boarding_school", r"R₀ \| [345]\."),
        ("wales_flu", r"R₀ \| (1\.[5-9]|2\.[01])"),
        ("swiss_covid", r"first day with Rₜ below 1 \| (1[6-9]|2\d|3\d) March"),
    ],
)
def test_worked_example(name, row, run, capsys, tmp_path, shared_data):
    run(f"examples/{name}.py")
    assert re.search(row, capsys.readouterr().out)
    assert_shows_data(tmp_path / "reproduction.png")


@pytest.mark.study
@pytest.mark.sampling
@pytest.mark.parametrize(
    ("name", "parameter", "truth"),
    [("serosurvey", "reported", 0.12), ("wastewater", "shedding", 25_000), ("vaccination", "efficacy", 0.7)],
)
def test_a_simulated_example_recovers_its_truth(name, parameter, truth, run, tmp_path):
    run(f"examples/{name}.py")
    draws = lp.load(tmp_path / "fit.nc").idata["posterior"][parameter]
    assert np.median(draws) == pytest.approx(truth, rel=0.2)
