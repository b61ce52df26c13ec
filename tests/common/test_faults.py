"""The right values for pairs of features that the common checks found to fail together."""

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from tests.common.outbreak import model_keys

CASES_AND_BEDS = lp.Model(**model_keys({"binomial", "census"}))
WEEK = pd.date_range("2024-01-04", periods=6)  # from a Thursday


def values_of(data, stream):
    """Return a dict from each date that has a value to that value."""
    return {f"{date:%m-%d}": value for date, value in data[stream].to_series().dropna().items()}


def test_a_census_is_not_differenced_with_a_running_total():
    table = pd.DataFrame({"date": WEEK, "cases": [5, 9, 15, 22, 30, 41], "beds": [10, 12, 15, 19, 24, 30]})
    data = CASES_AND_BEDS.read(table, cumulative=True)
    assert data["cases"].sel(time=WEEK[1:]).values.tolist() == [4, 6, 7, 8, 11]
    assert data["beds"].sel(time=WEEK[1:]).values.tolist() == [12, 15, 19, 24, 30]


@pytest.mark.parametrize(("option", "days"), [({"closed_on": "sat,sun"}, 3), ({"absent": "zero"}, 1)])
def test_a_weekend_with_no_rows_has_no_census(option, days):
    table = pd.DataFrame({"date": WEEK[[0, 1, 4, 5]], "cases": [5, 4, 15, 6], "beds": [10, 12, 11, 13]})
    data = CASES_AND_BEDS.read(table, **option)
    assert values_of(data, "beds") == {"01-04": 10, "01-05": 12, "01-08": 11, "01-09": 13}
    assert data["cases_days"].sel(time="2024-01-08") == days


@pytest.mark.parametrize(("feature", "stream"), [("census", "beds"), ("sample", "positive"), ("normal", "searches")])
@pytest.mark.parametrize(
    ("dates_mark", "days"), [("first", ["01-01", "02-01", "03-01"]), ("last", ["01-31", "02-29", "03-31"])]
)
def test_in_a_table_of_months_a_level_is_of_the_day_that_dates_its_row(feature, stream, dates_mark, days):
    model = lp.Model(**model_keys({"binomial", feature}))
    table = pd.DataFrame({"date": [f"2024-{day}" for day in days], "cases": [90, 80, 70], stream: [7, 8, 9]})
    data = model.read(table.assign(tested=20), irregular=True, dates_mark=dates_mark)
    assert values_of(data, stream) == dict(zip(days, [7, 8, 9], strict=True))
    assert values_of(data, "cases") == {"01-31": 90, "02-29": 80, "03-31": 70}


def test_vintages_of_numbered_periods_are_read_as_they_stand():
    table = {"as_of": np.repeat(["2024-01-03", "2024-01-04"], [2, 3]), "day": [1, 2, 1, 2, 3], "cases": [5, 3, 5, 6, 4]}
    assert lp.read_counts(table).to_dict() == {1: 5, 2: 6, 3: 4}


def test_a_model_and_its_copies_share_their_traced_programs():
    copy = lp.Model.from_toml(CASES_AND_BEDS.to_toml())
    assert copy._description is CASES_AND_BEDS._description
    assert copy.replace(population=5_000)._description.population == (5_000,)


def test_a_limit_of_detection_goes_with_counts_that_are_dated_by_event():
    model = lp.Model(**model_keys({"binomial", "event delay", "normal", "limit of detection"}))
    data = model.read(pd.DataFrame({"date": WEEK[:3], "cases": [5, 4, 2], "searches": [3.5, 9.5, 12]}))
    assert data["searches"].values.tolist() == [9, 9.5, 12]


@pytest.mark.slow
@pytest.mark.parametrize("contact", [[[0.9, 0.1], [0.3, 0.7]], "lognormal(-0.7, 0.1)"], ids=["known", "estimated"])
def test_a_total_within_strata_is_near_that_with_the_full_covariance(contact):
    """Two strata leave part of a vector to padding, which must stay finite over a long series."""
    keys = model_keys({"weekly steps", "coupled", "contact", "moves", "total"})
    keys["strata"]["contact"] = contact
    full, within = lp.Model(**keys), lp.Model(**keys, covariance="within_strata")
    params = {"beta": 0.2, "gamma": 0.1} | ({"contact": np.full((2, 2), 0.5)} if isinstance(contact, str) else {})
    counts = full.simulate(params, 60, seed=1, period_days=7)
    assert within.log_likelihood(counts, params) == pytest.approx(full.log_likelihood(counts, params), abs=2)
