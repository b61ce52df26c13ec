"""The checks that the other tests here rely on do fail on wrong results."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from tests.workflows.helpers import assert_all_below, assert_shows_data, script


@pytest.mark.parametrize("values", [pd.Series([0.5, np.nan]), [], [0.5, 1.0]], ids=["NaN", "empty", "too high"])
def test_a_wrong_value_is_not_below_a_limit(values):
    with pytest.raises(AssertionError):
        assert_all_below(values, 1)


def test_a_figure_of_nans_shows_no_data(tmp_path):
    figure = Figure()
    axes = figure.subplots()
    axes.fill_between([0, 1], np.nan, np.nan, label="band")
    axes.plot([0, 1], [np.nan, np.nan], label="median")
    axes.legend()
    figure.savefig(tmp_path / "empty.png")
    with pytest.raises(AssertionError):
        assert_shows_data(tmp_path / "empty.png")


def test_a_table_reads_back_as_it_was_printed(printed_tables):
    table = pd.DataFrame({"error": [0.25, np.nan], "grade": ["close", "far"]}, pd.Index(["a", "b"], name="fit"))
    script("_shared.py")["show"](table)
    pd.testing.assert_frame_equal(printed_tables()[0], table)
