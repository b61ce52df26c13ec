"""Each feature of a model recovers the truth, and its likelihood stays near the exact one."""

import numpy as np
import pandas as pd
import pytest

from tests.examples import example
from tests.workflows.helpers import assert_all_below, script

recovery = script("recovery.py")
FEATURES = recovery["FEATURES"]


@pytest.mark.study
@pytest.mark.parametrize("name", FEATURES)
def test_the_truth_is_recovered(name):
    found = recovery["estimates"](FEATURES[name], seed=1)
    numbers = found.dropna(subset="truth")
    assert_all_below((numbers["estimate"] - numbers["truth"]).abs() / numbers["standard_error"], 3.5)
    assert_all_below(numbers["standard_error"] / numbers["truth"], 0.35)
    if {"drift_z", "cases_weekday_z"} & set(FEATURES[name].truth):
        assert found["explained"].max() > 0.5


@pytest.mark.parametrize("name", FEATURES)
def test_the_likelihood_is_near_the_exact_one(name):
    assert abs(recovery["likelihood_errors"](FEATURES[name], seed=1, particles=200)["moments"]) < 0.5


@pytest.mark.parametrize("likelihood", ["moments", "bounded", "published"])
def test_two_strata_that_do_not_mix_give_twice_the_log_likelihood(likelihood):
    one = example({}, likelihood=likelihood)
    two = one.model.replace(
        population=[20_000, 20_000],
        strata={"names": ["a", "b"], "contact": np.eye(2)},
        flows={"S -> I": "beta * contact(I / N)", "I -> R": "gamma"},
    )
    counts = one.data()["cases"].to_numpy()
    both = two.log_likelihood(pd.DataFrame({"a": counts, "b": counts}), one.params)
    assert both == pytest.approx(2 * one.model.log_likelihood(counts, one.params), rel=1e-12)
