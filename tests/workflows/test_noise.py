"""The study of the filter with noise in the state, with --quick."""

import pytest

from tests.workflows.helpers import assert_all_below


@pytest.mark.study
def test_the_filter_is_near_an_independent_bootstrap_filter(run):
    errors = run("noise.py", "--only", "errors")["errors"]
    assert errors["effect"].nunique() == 6
    assert_all_below(errors["error"].abs(), 1.5)
