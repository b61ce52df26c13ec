"""A table of vintages, read on any day, is what a reader of that day would have had."""

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from tests.data.helpers import values

pytestmark = pytest.mark.filterwarnings("error")

WEEKS = pd.date_range("2024-01-01", periods=8, freq="7D")
PLACES = ["01", "02", "NA"]


@pytest.fixture(scope="module")
def snapshots():
    """Each week adds a count, and revises some of the earlier ones."""
    rng, known = np.random.default_rng(1), {}
    counts = rng.poisson(50, (8, 3)).astype(float)
    for week in range(3, 8):
        counts = counts + rng.poisson(0.4, counts.shape)
        known[WEEKS[week] + pd.Timedelta(days=9)] = pd.DataFrame(counts[: week + 1], WEEKS[: week + 1], PLACES)
    return known


def long_table(snapshots, only_changes):
    table = pd.concat({day: wide.stack() for day, wide in snapshots.items()}, names=["as_of", "date", "place"])
    if only_changes:
        table = table[table.groupby(["date", "place"]).diff() != 0]
    return (
        table.rename("value").reset_index().assign(rate=lambda rows: rows["value"] / 7).sample(frac=1, random_state=0)
    )


@pytest.mark.parametrize("only_changes", [False, True])
def test_each_day_gives_its_snapshot(snapshots, only_changes, tmp_path):
    long_table(snapshots, only_changes).to_csv(path := tmp_path / "vintages.csv", index=False)
    vintages = lp.read_vintages(path, "value", by="place")
    assert list(vintages.as_of) == list(snapshots)
    for day, wide in snapshots.items():
        assert np.array_equal(vintages.at(day)[PLACES], wide)
        assert np.array_equal(vintages.at(day + pd.Timedelta(days=6))[PLACES], wide)
        assert lp.read_counts(path, "value", where={"place": "02"}, as_of=f"{day:%F}").tolist() == wide["02"].tolist()
        assert lp.read_counts(path, "value", sum_rows=True, as_of=day).tolist() == wide.sum(axis=1).tolist()
    assert np.array_equal(lp.read_counts(path, "value", by="place")[PLACES], wide)
    tidy = vintages.to_frame().set_index(["as_of", "date", "series"])["value"].sort_index()
    assert tidy.tolist() == np.concatenate([wide.to_numpy().ravel() for wide in snapshots.values()]).tolist()


def test_later_vintages_change_nothing_even_if_they_are_faulty(snapshots):
    table, day = long_table(snapshots, only_changes=True).astype({"value": object}), list(snapshots)[1]
    later = table["as_of"] > day
    spoilt = pd.concat([table.assign(value=table["value"].mask(later, "oops")), table[later]], ignore_index=True)
    read = [lp.read_vintages(each, "value", by="place").at(day) for each in (table[~later], spoilt)]
    pd.testing.assert_frame_equal(*read)


def test_units_are_not_mixed_when_none_is_chosen(snapshots):
    with pytest.raises(lp.DataError, match='"place" tells them apart'):
        lp.read_counts(long_table(snapshots, only_changes=True), "value")


SMALL = "as_of,date,n\n2024-01-03,2024-01-01,4\n2024-01-03,2024-01-02,1\n2024-01-05,2024-01-02,3\n"


def test_a_blank_withdraws_a_count(read):
    assert values(read(SMALL + "2024-01-06,2024-01-02,\n2024-01-06,2024-01-03,2\n")) == [4, None, 2]


def test_another_name_for_the_column(read, refusal):
    file = SMALL.replace("as_of", "issue")
    assert values(read(file, as_of="2024-01-04", as_of_column="issue")) == [4, 1]
    assert "--as-of-column" in refusal(file, as_of="2024-01-04")


def test_the_only_dates_are_those_of_the_counts(read):
    assert values(read("as of,total\n2024-01-01,4\n2024-01-02,9\n", cumulative=True)) == [4, 5]


@pytest.mark.parametrize(
    ("more", "as_of", "code", "message"),
    [
        ("", "2024-01-02", "before_first_vintage", 'by 2024-01-02: the first date in "as_of" is 2024-01-03'),
        ("2024-01-05,2024-01-02,8\n", None, "repeated_vintage", "Rows 4, 5 .* for 2024-01-02 as of 2024-01-05"),
        ("soon,2024-01-02,8\n", None, None, 'Row 5: "soon" in "as_of" is not a date'),
        ("", "Tuesday", None, "must be a date"),
    ],
)
def test_refusals(read, more, as_of, code, message):
    with pytest.raises(lp.DataError, match=message) as caught:
        read(SMALL + more, as_of=as_of)
    assert caught.value.code == code


def test_a_second_value_is_refused_even_if_its_rate_differs_too(snapshots):
    table = long_table(snapshots, only_changes=True)
    table = pd.concat([table, table[:1].assign(value=1, rate=1 / 7)], ignore_index=True)
    with pytest.raises(lp.DataError, match="each give a value"):
        lp.read_counts(table, "value", sum_rows=True)
