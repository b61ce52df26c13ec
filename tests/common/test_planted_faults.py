"""The common checks can fail. Each test plants a fault of a kind that has been seen, and expects a check to find it."""

import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._views.report import page
from tests.common import checks
from tests.common.covering import case
from tests.common.trial import Trial

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")]


@pytest.fixture
def trial(tmp_path):
    return Trial(case("weeks, binomial"), tmp_path)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda forecast: forecast.assign(cases=forecast["cases"] // 7),
        lambda forecast: forecast.assign_coords(time=forecast.indexes["time"] - pd.Timedelta(days=7)),
    ],
    ids=["a day's count for a week's", "a week early"],
)
def test_a_wrong_forecast_is_found(trial, spoil):
    trial.forecast = spoil(trial.forecast)
    with pytest.raises(AssertionError):
        checks.check_a_forecast_follows_the_counts_and_is_of_their_size(trial)


def test_an_update_that_ignores_the_new_count_is_found(trial):
    trial.updated = trial.fit
    with pytest.raises(KeyError):
        checks.check_an_update_forecasts_from_the_new_count(trial)


def test_an_accusation_is_found(trial, monkeypatch):
    monkeypatch.setattr(lp.Verdict, "fits_counts", False)
    with pytest.raises(pytest.fail.Exception):
        checks.check_a_true_model_is_not_accused(trial)


def test_a_section_that_is_missing_from_the_report_is_found(trial, monkeypatch):
    monkeypatch.setattr(page, "SECTIONS", {"Method": lambda subject: {}["laplace"]})
    with pytest.raises(AssertionError, match="could not be made"):
        checks.check_the_command_makes_the_same_fit_and_a_whole_report(trial)
