"""The scripts on nowcasts, each with --quick."""

import pytest

pytestmark = pytest.mark.study


def test_the_german_hub_is_scored_as_its_paper_does(run, shared_data):
    summary = run("german_nowcasts.py")
    assert summary.loc["National, uncorrected", "wis"] == pytest.approx(1167.15, abs=0.01)
    assert summary["targets"].tolist() == [4591, 29, 6 * 29]
    assert summary.loc["National", "wis"] < summary.loc["National, uncorrected", "wis"] / 4


def test_weekly_nowcasts_score_the_newest_week_of_each_state(run, shared_data):
    (row,) = run("weekly_nowcasts.py").itertuples()
    assert row.counts == 2 * 52
    assert row.inside_50 < 0.5 < row.cover_90
