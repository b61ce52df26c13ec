"""The scripts for the paper's filtering figure and its Table 1."""

import pandas as pd
import pytest

from tests.workflows.helpers import assert_shows_data, means_and_sds


def test_the_error_of_the_filter_falls_with_the_population(run, tmp_path, printed_tables):
    run("paper/filtering.py")
    (table,) = printed_tables()
    errors = table["root mean square error of q̄"]
    assert errors[1_000] > errors[10_000] > errors[100_000]
    assert errors[100_000] < 0.05
    assert_shows_data(tmp_path / "filtering.png")


def test_table_1_recovers_the_truth_in_a_large_population(run, tmp_path, printed_tables):
    run("paper/table1.py")
    estimates = pd.read_csv(tmp_path / "estimates.csv", index_col="population").loc[10**6]
    means = estimates[["beta", "gamma", "mu", "sigma"]].mean(skipna=False)
    assert means.tolist() == pytest.approx([0.15, 0.1, 0.5, 0.1], rel=0.06)
    (table,) = printed_tables()
    shown, _ = means_and_sds(table.set_index("population", append=True).loc[(200, 10**6), means.index])
    assert shown.tolist() == pytest.approx(means.tolist(), abs=0.0005)
