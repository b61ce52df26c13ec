"""The scripts for measles and rotavirus, with --quick; and their model in a village."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import lawpal_stan as lp
from lawpal_stan._filter.filter import Filter
from tests.workflows.helpers import WORKFLOWS

pytestmark = pytest.mark.slow


def autoregression(counts):
    """The highest log-likelihood of negative binomial counts whose mean is linear in the count before."""

    def deviance(logs):
        floor, slope, size = np.exp(logs)
        return -stats.nbinom.logpmf(counts[1:], size, size / (size + floor + slope * counts[:-1])).sum()

    return -optimize.minimize(deviance, [0, 0, 2], method="Nelder-Mead").fun


@pytest.mark.study
def test_measles_beats_an_autoregression_in_a_town_that_the_paper_does_not_have(run, shared_data, tmp_path):
    counts = pd.read_csv(shared_data / "measles" / "measles_urban.csv", usecols=["Leicester"])["Leicester"].to_numpy()
    found = run("measles.py", "Leicester").loc["Leicester"]
    assert 0 > found["particles"] > autoregression(counts[312:417])  # 1950 and 1951, and the week before
    assert 250_000 < pd.read_csv(tmp_path / "maxima.csv")["people"].item() < 300_000


@pytest.mark.study
def test_rotavirus_passes_the_published_estimates(run, shared_data):
    table = run("rotavirus.py")
    assert table.at["moments", "ours"] > table.at["moments", "published"]
    assert table.at["moments", "published"] == pytest.approx(-6876.9, abs=30)  # The paper's, within 3 standard errors.
    assert table.at["beta[0-4]", "ours"] == pytest.approx(12.77, rel=0.02)


def test_years_of_zeros_in_a_village_give_a_finite_likelihood_and_gradient():
    weeks, years = pd.date_range("1950-01-02", periods=520, freq="7D"), pd.date_range("1944", "1962", freq="YS")
    cases = pd.Series(0, weeks)
    cases.iloc[[400, 401, 403]] = [1, 12, 3]
    data = {"cases": cases, "pop": pd.Series(600, years), "births": pd.Series(9, years)}
    filter = Filter(lp.Model.from_file(WORKFLOWS / "measles.toml", population=600)._problem(data))
    layout = filter.problem.layout
    values, gradients = filter.log_likelihood_and_gradient(layout.draw(200, np.random.default_rng(0)))
    assert np.isfinite(values).all()
    assert (values < 0).all()
    assert np.isfinite(gradients).all()
    assert (gradients != 0).any(axis=1).all()
