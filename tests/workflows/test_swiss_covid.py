"""The script for the paper's Swiss results, with --quick."""

import pandas as pd
import pytest

from tests.workflows.helpers import assert_all_below, assert_shows_data, means_and_sds


@pytest.mark.study
@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_the_papers_posterior_is_found_and_constant_reporting_is_too_smooth(run, shared_data, tmp_path):
    run("swiss_covid.py")
    table = pd.read_csv(tmp_path / "table_2.csv", index_col="parameter")
    paper_means, paper_sds = means_and_sds(table["paper, over-dispersed"])
    our_means, _ = means_and_sds(table["published"])
    assert_all_below((our_means - paper_means).abs() / paper_sds, 0.75)
    p_values = pd.read_csv(tmp_path / "roughness.csv", index_col="likelihood")["p_value"]
    assert p_values["pal"] < 0.01
    assert p_values["published"] > 0.5 and p_values["bounded"] > 0.5
    for name in ("bands", "spaghetti", "spaghetti_pair"):
        assert_shows_data(tmp_path / f"{name}.png")
