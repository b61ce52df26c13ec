"""`flusight.py` and its scoring, on a small made-up season that has a gap, zeros and a location that joins late."""

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from tests.workflows.helpers import assert_all_below, script

POPULATIONS = {"01": 5_000_000, "02": 700_000, "04": 2_000_000}
SATURDAYS = pd.date_range("2030-08-03", periods=22, freq="7D")
ROUNDS = SATURDAYS[[15, 16, 17]]

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")]


def truth():
    rng, weeks = np.random.default_rng(0), np.arange(len(SATURDAYS))
    rows = [
        {"location": location, "date": date, "value": rng.poisson(people * 1e-6 * (0.5 + np.exp(0.3 * (week - 10))))}
        for location, people in POPULATIONS.items()
        for week, date in zip(weeks, SATURDAYS, strict=True)
    ]
    return pd.DataFrame(rows)


def vintages():
    parts = []
    for number, reference_date in enumerate(ROUNDS):
        known = truth().query("date < @reference_date and not (location == '02' and date == '2030-09-07')")
        known = known.assign(value=known["value"].where(known["date"] < known["date"].max(), known["value"] * 9 // 10))
        known = known[(known["location"] != "04") | (number > 0)]
        parts.append(known.assign(as_of=reference_date - pd.Timedelta(days=3)))
    return pd.concat(parts)


def forecast_season(folder, vintages, rounds):
    folder.mkdir()
    vintages.to_csv(folder / "vintages.csv", index=False)
    pd.DataFrame({"reference_date": rounds, "as_of": rounds - pd.Timedelta(days=3)}).to_csv(folder / "rounds.csv")
    people = pd.Series({"US": sum(POPULATIONS.values())} | POPULATIONS, name="population")
    people.rename_axis("location").to_csv(folder / "locations.csv")
    script("flusight.py")["main"]([str(folder), "--out", str(folder)])
    return sorted(folder.glob("model-output/*/*.csv"))


@pytest.fixture(scope="module")
def submissions(tmp_path_factory):
    return forecast_season(tmp_path_factory.mktemp("flusight") / "season", vintages(), ROUNDS[:2])


def test_each_round_has_every_location_and_follows_the_counts(submissions):
    assert [path.name for path in submissions] == ["2030-11-16-lawpal-sirs.csv", "2030-11-23-lawpal-sirs.csv"]
    for path, date in zip(submissions, ROUNDS, strict=False):
        rules = script("flusight.py")["rules"](f"{date:%Y-%m-%d}", ["US", *POPULATIONS])
        assert lp.forecasts.check_submission(path, rules) == []
    scoring = script("flusight_score.py")
    scores = scoring["scored"](scoring["read"](submissions[1]), truth().astype({"date": str}))
    assert len(scores) == 12
    assert scores["cover90"].mean() > 0.6
    # Intervals that are wide enough would always cover. This limit is the score of a sure forecast that is 2 times off.
    assert_all_below(scores["wis_log"].groupby("horizon").mean(), np.log(2))


@pytest.mark.study
def test_changing_a_later_vintage_leaves_earlier_rounds_as_they_were(submissions, tmp_path):
    table = vintages()
    table.loc[table["as_of"] > ROUNDS[0], "value"] += 50
    first, second = forecast_season(tmp_path / "season", table, ROUNDS[:2])
    assert first.read_text() == submissions[0].read_text()
    assert second.read_text() != submissions[1].read_text()


@pytest.mark.study
def test_removing_later_vintages_leaves_every_round_as_it_was(submissions, tmp_path):
    table = vintages()
    again = forecast_season(tmp_path / "season", table[table["as_of"] < ROUNDS[1]], ROUNDS[:2])
    assert [path.read_text() for path in again] == [path.read_text() for path in submissions]


def test_the_score_is_twice_the_mean_pinball_loss():
    task = {"reference_date": "2030-11-16", "location": "01", "horizon": 0, "target_end_date": "2030-11-16"}
    submission = pd.DataFrame(task | {"output_type_id": [0.05, 0.25, 0.75, 0.95], "value": [2, 4, 8, 12]})
    counts = pd.DataFrame({"location": ["01"], "date": "2030-11-16", "value": 10})
    (row,) = script("flusight_score.py")["scored"](submission, counts).itertuples()
    assert row.wis == pytest.approx((0.05 * 8 + 0.25 * 6 + 0.75 * 2 + 0.05 * 2) / 2)
    assert (row.cover50, row.cover90) == (False, True)
