"""The study of Rₜ under delays, with --quick."""

import pytest

from tests.workflows.helpers import assert_all_below


@pytest.mark.study
def test_smoothed_rt_is_unbiased(run):
    assert_all_below(run("rt_delays.py", "--models", "compartmental")["bias"].abs(), 0.02)
