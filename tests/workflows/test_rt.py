"""The scorer of Rt, against the definition of the CRPS."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from tests.workflows.helpers import script


def test_the_score_is_the_crps_of_a_normal_with_the_intervals_width():
    estimate = {"series": "walk", "method": "a", "view": "hindsight", "centre": 1.1, "level": 0.9}
    low, high = stats.norm(1.1, 0.2).interval(0.9)
    estimates = pd.DataFrame([estimate | {"day": day, "lower": low, "upper": high} for day in (9, 10)])
    truth = pd.DataFrame({"series": "walk", "day": [9, 10], "true_rt": [5, 1.3]})  # Day 9 is too early to be scored.
    crps, _ = integrate.quad(
        lambda x: (stats.norm.cdf(x, 1.1, 0.2) - np.heaviside(x - 1.3, 1)) ** 2, -1, 3, points=[1.3]
    )
    score, cover = script("rt.py")["scores"](estimates, truth).iloc[0, 0].split()
    assert (float(score), cover) == (pytest.approx(crps, abs=1e-4), "(100%)")
