"""The scripts that make many fits, each with --quick."""

import numpy as np
import pandas as pd
import pytest

from tests.workflows.helpers import assert_all_below, assert_shows_data

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")]


@pytest.mark.study
def test_calibration(run, tmp_path, printed_tables):
    run("calibration.py")
    table = pd.read_csv(tmp_path / "coverage.csv", index_col="likelihood")
    assert table["failed"].to_dict() == {"moments": 0, "published": 0}
    assert abs(table.loc["moments", "mean error"]) < 3 * table.loc["moments", "posterior sd"]
    assert_all_below(table["posterior sd"], 0.1)  # The prior's is 0.57.

    _, of_sir = printed_tables()
    tails = pd.read_csv(tmp_path / "sir.csv", index_col="parameter")["tail"]
    assert "beta_over_gamma" in of_sir.index
    assert of_sir["covered"].to_dict() == (tails >= 0.05).groupby("parameter").sum().to_dict()
    assert_shows_data(tmp_path / "sir-ranks.png")


@pytest.mark.study
def test_the_batch_benchmark_times_a_batch_that_finds_the_truth(run, tmp_path, printed_tables):
    regions = run("benchmarks/batch.py")["short fits"]
    assert_all_below((regions["beta mean"] - 0.4).abs() / regions["beta sd"], 4)
    assert_all_below(regions["beta sd"], 0.04)
    (table,) = printed_tables()
    assert table.loc["short fits", ["regions", "workers"]].tolist() == [2, 1]
    assert np.isfinite(table).all(axis=None)
    assert "| short fits | 2 | 1 |" in (tmp_path / "batch.md").read_text()
