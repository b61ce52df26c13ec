"""What a `revised` stream learns from its vintages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._data import read_triangle
from lawpal_stan._problem.reporting.growth import learn_reporting
from lawpal_stan._problem.timeline import Completeness

FAULTS = Path(__file__).parents[1] / "data" / "faults"
MODEL = lp.Model.from_file(FAULTS / "revised.toml")


def learn_completeness(table, period_days, open_days):
    options = {"by": "place", "dates_mark": "last", "as_of_rows": "changes"}
    shares, sds = learn_reporting(read_triangle(table, open_days + period_days - 1, options).triangle).now()
    return Completeness(shares, sds)


def published(shares, days, *, period_days=1, size=2000, sd=0.0, seed=0):
    """Vintages of counts whose expected completeness, on (age, stratum), is `shares`."""
    rng, shares = np.random.default_rng(seed), np.reshape(shares, (len(shares), -1))
    ends = np.arange(-20 * period_days, max(days) + 1, period_days)
    arrivals = np.diff(shares, axis=0, prepend=0, append=1)
    reported = np.cumsum(rng.poisson(size * arrivals, (len(ends), *arrivals.shape)), axis=1).astype(float)
    reported[:, 0] = np.rint(reported[:, 0] * np.exp(sd * rng.normal(size=reported[:, 0].shape)))
    vintages = []
    for day in days:
        known = np.flatnonzero((day - 35 < ends) & (ends <= day))
        ages = np.minimum((day - ends[known]) // period_days, len(shares))
        counts = pd.DataFrame(reported[known, ages], pd.to_datetime(ends[known] + 20_000, unit="D").rename("date"))
        vintages.append(
            counts.melt(var_name="place", ignore_index=False).assign(as_of=pd.Timestamp(day + 20_000, unit="D"))
        )
    return pd.concat(vintages).reset_index()


@pytest.mark.parametrize("every", [1, 7])
def test_daily_completeness_is_recovered_from_daily_or_weekly_vintages(every):
    shares = [0.2, 0.5, 0.7, 0.9]
    learned = learn_completeness(published(shares, range(0, 140, every)), 1, 14)
    np.testing.assert_allclose(learned.share[::-1, 0][:6], [*shares, 1, 1], rtol=0.05)
    assert learned.share[0] == 1
    assert learned.sd[0] == 0


def test_strata_differ_and_the_spread_is_that_beyond_chance():
    shares = np.array([[0.9] * 19 + [0.6]])
    vintages = published(shares, range(4, 400, 7), period_days=7, sd=0.1)
    learned = learn_completeness(vintages, 7, 28)
    assert np.median(learned.share[-1]) == pytest.approx(0.9, abs=0.03)
    assert 0.55 < learned.share[-1, -1] < 0.75
    assert np.median(learned.sd[-1]) == pytest.approx(0.1, abs=0.025)
    np.testing.assert_allclose(learned.share[-2], 1, atol=0.01)
    small = learn_completeness(published(np.full((1, 40), 0.7), range(4, 400, 7), period_days=7, size=30), 7, 28)
    assert np.median(small.share[-1]) == pytest.approx(0.7, abs=0.03)
    assert np.median(small.sd[-1]) < 0.07  # Chance alone moves these counts by 0.12.


def test_one_outage_widens_its_stratum_and_hardly_moves_the_others():
    vintages = published(np.full((1, 10), 0.9), range(4, 60, 7), period_days=7)
    second_last = vintages[(vintages["as_of"] == vintages["as_of"].unique()[-2]) & (vintages["place"] == 0)]
    vintages.loc[second_last["date"].idxmax(), "value"] = 0
    learned = learn_completeness(vintages, 7, 28)
    np.testing.assert_allclose(learned.share[-1], 0.9, atol=0.05)
    assert learned.sd[-1, 0] > 4 * learned.sd[-1, 1]


def test_with_no_revision_yet_the_newest_count_is_whole_but_a_little_uncertain():
    learned = learn_completeness(published([0.5], [4], period_days=7), 7, 28)
    assert (learned.share == 1).all()
    assert 0.04 < learned.sd[-1, 0] < 0.06


def completeness(table, **options):
    return MODEL.read(table, **options)["cases_completeness"].to_numpy()


@pytest.mark.parametrize(
    ("file", "options", "percent"),
    [
        ("weekly_revised_daily.csv", {}, 50),
        ("week_in_progress.csv", {}, 43),
        ("issue_weeks.csv", {"date": "epiweek", "as_of_column": "issue", "weeks": "mmwr"}, 60),
    ],
)
def test_ages_are_in_days_and_not_in_whole_periods(file, options, percent):
    data = MODEL.read(FAULTS / file, **options)
    assert f"is {percent}% complete" in data.attrs["notes"][-1]
    np.testing.assert_allclose(data["cases_completeness"][:-1], 1, atol=0.005)


@pytest.mark.parametrize("weekday", range(7))
def test_a_week_that_is_published_daily_is_as_complete_as_its_days(weekday):
    days = pd.date_range("2024-01-01", periods=70 + weekday + 1)
    table = pd.DataFrame({"week_start": days - pd.to_timedelta(days.day_of_week, "D"), "as_of": days})
    shares = completeness(table.assign(cases=40 * (days.day_of_week + 1)))
    np.testing.assert_allclose(shares[-2:], [1, (weekday + 1) / 7], atol=0.005)


def test_a_month_in_progress_is_as_complete_as_its_days():
    months = pd.date_range("2023-01-01", periods=12, freq="MS")
    rows = [(month, month + pd.Timedelta(days=age), cases) for month in months for age, cases in ((9, 100), (35, 300))]
    table = pd.DataFrame(rows[:-1], columns=["date", "as_of", "cases"])
    assert completeness(table, irregular=True)[-1] == pytest.approx(1 / 3, abs=0.02)


def test_a_wide_triangle_and_a_line_list_teach_the_same():
    triangle = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=40), "d0": 5, "d1": 3, "d2": 2})
    cases = triangle.melt("date").loc[lambda cells: cells.index.repeat(cells["value"])]
    line_list = pd.DataFrame(
        {"onset": cases["date"], "as_of": cases["date"] + pd.to_timedelta(cases["variable"].str[1] + "D")}
    )
    shares = completeness(triangle, as_of="2024-02-09")
    np.testing.assert_allclose(shares[-3:], [1, 0.8, 0.5], atol=0.005)
    np.testing.assert_allclose(completeness(line_list, line_list=True, date="onset", as_of="2024-02-09"), shares)


@pytest.mark.parametrize("last_length", [2, 9])
def test_uneven_windows_age_from_their_ends(last_length):
    lengths = np.array([3, 9, 5, 2, 8, 4, 9, 3, 6, 2, 7, last_length])
    ends = pd.Timestamp("2024-01-01") + pd.to_timedelta(lengths.cumsum(), "D")
    windows = pd.DataFrame({"start": ends - pd.to_timedelta(lengths - 1, "D"), "end": ends})
    versions = [
        windows.assign(as_of=ends + pd.Timedelta(days=age), cases=n * lengths) for age, n in ((1, 60), (2, 100))
    ]
    table = pd.concat(versions).iloc[:-1]
    assert completeness(table)[-1] == pytest.approx(0.6, abs=0.01)
    newest = lp.nowcast(table, 14).isel(time=-1)
    assert newest["time"] == windows["start"].iloc[-1]
    assert newest.median() == pytest.approx(100 * last_length, rel=0.05)
