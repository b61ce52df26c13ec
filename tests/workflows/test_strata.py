"""The benchmark of many strata, with --quick."""

import pytest


@pytest.mark.study
def test_a_covariance_within_strata_is_nearer_than_none(run):
    errors = run("benchmarks/strata.py")["coupled"].iloc[0]
    assert 0 < errors["within strata, error"] < errors["bounded, error"] < float("inf")
