"""A rate that a compartment can take out of range is refused with the part at fault, and with a bound that works."""

import re

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from tests.description.models import sir

PARAMS = {"beta": 0.5, "gamma": 0.2, "mu": 0.5}
DATA = pd.DataFrame({"cases": [3, 4, 6], "pop": 900.0})


def log_likelihood(rate):
    return sir(rate=rate, covariates=["pop"], population=1000).log_likelihood(DATA, PARAMS)


@pytest.mark.parametrize(
    ("rate", "culprit", "floor"),
    [
        ("beta * I / (pop - I)", "pop - I", 1),
        ("beta * I / (pop - (I + R))", "pop - (I + R)", 1),
        ("beta * I / pop * (1 - 2 * I / N)", "1 - 2 * I / N", 0),
    ],
)
def test_the_difference_is_named_and_its_bound_is_accepted(rate, culprit, floor):
    bounded = f"max({culprit}, {floor})"
    with pytest.raises(lp.ModelError, match=f"I = .*The cause is {re.escape(culprit)}.*{re.escape(bounded)}") as error:
        log_likelihood(rate)
    assert "prior" not in str(error.value)
    assert np.isfinite(log_likelihood(rate.replace(f"({culprit})", bounded)))
