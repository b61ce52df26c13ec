import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._studies.batch.splitting import split
from tests.examples import EXAMPLES
from tests.studies.batch.helpers import MODEL, epidemic

NORTH = epidemic("North", population=4_000)
SOUTH = epidemic("South", population=9_000, start="2021-04-05").iloc[::7]
BOTH = pd.concat([NORTH, SOUTH])
STRATIFIED = MODEL.replace(population=[1_000, 1_000], strata={"names": ["young", "old"]})


def read(data, name, model=MODEL, by="region", population="people", **reading):
    model, observations = split(model, data, by, population, reading).read(name)
    return model.to_dict()["population"], observations.to_dataset()


@pytest.mark.parametrize("region", ["North", "South"])
@pytest.mark.parametrize("as_file", [True, False])
def test_a_region_is_read_as_if_it_were_alone(region, as_file, tmp_path):
    BOTH.to_csv(path := tmp_path / "cases.csv", index=False)
    population, observed = read(path if as_file else BOTH, region)
    alone = lp.read_counts(path, "cases", where={"region": region})
    assert observed["cases"].to_series().to_dict() == alone.to_dict()
    assert observed["cases_days"].attrs["period_days"] == {"North": 1, "South": 7}[region]
    assert population == {"North": 4_000, "South": 9_000}[region]


def test_numbered_regions_and_populations_are_not_taken_for_the_counts():
    data = NORTH.assign(region=101).rename(columns={"cases": "new", "region": "area"})
    assert read(data, "101", by="area")[1]["cases"].to_numpy().tolist() == NORTH["cases"].tolist()


def test_a_table_with_a_column_for_each_date(tmp_path):
    wide = NORTH.assign(date=NORTH["date"].astype(str)).pivot(
        index=["region", "people"], columns="date", values="cases"
    )
    wide.cumsum(axis=1).to_csv(tmp_path / "wide.csv")
    population, observed = read(tmp_path / "wide.csv", "North", cumulative=True)
    assert population == 4_000
    assert observed["cases"].to_numpy()[-19:].tolist() == NORTH["cases"].tolist()[1:]


def test_strata_in_rows_or_in_columns():
    young, old = NORTH.assign(age="young", people=3_000), NORTH.assign(age="old", cases=1)
    regions = split(STRATIFIED, pd.concat([old, young]), "region", "people", {"by": "age"})
    model, from_rows = regions.read("North")
    assert model.to_dict()["population"] == [3_000, 4_000]
    assert from_rows.counts[:, 0].tolist() == [[count, 1] for count in NORTH["cases"]]
    for names in (["young", "old"], ["cases[young]", "cases[old]"]):
        wide = NORTH[["date", "region"]].assign(**dict(zip(names, [NORTH["cases"], 1], strict=True)))
        _, from_columns = split(STRATIFIED, wide, "region", {"North": [3_000, 4_000]}, {}).read("North")
        np.testing.assert_array_equal(from_columns.counts, from_rows.counts)


def test_a_regions_population_is_not_given_to_each_of_its_strata():
    rows = pd.concat([NORTH.assign(age="young"), NORTH.assign(age="old")])
    with pytest.raises(lp.DataError, match="may be the whole region's"):
        split(STRATIFIED, rows, "region", "people", {"by": "age"}).read("North")


def test_each_region_keeps_its_own_covariates_and_streams():
    model = MODEL.replace(
        covariates=["mobility"],
        flows={"S -> I": "beta * mobility * I / N", "I -> R": 0.2},
        observe={"cases": {"flow": "S -> I", "reporting": 0.5}, "ends": {"flow": "I -> R", "reporting": 0.5}},
    )
    data = pd.concat([NORTH.assign(mobility=1.0, ends=2), NORTH.assign(region="East", mobility=0.7, ends=3)])
    _, observed = read(data, "East", model)
    assert set(observed["mobility"].to_numpy()) == {0.7}
    assert set(observed["ends"].to_numpy()) == {3}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_dict_takes_whatever_a_fit_does(name):
    model, data = EXAMPLES[name].model, EXAMPLES[name].data()
    _, observed = read({"A": data}, "A", model, by=None, population=None)
    assert model.log_likelihood(observed, EXAMPLES[name].params) == model.log_likelihood(data, EXAMPLES[name].params)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"cases": -4}, "cannot be negative"),
        ({"cases": "many"}, '"many" in "cases" is not a number'),
        ({"people": 5}, "must have one value for the region, but has 4,000, 5"),
        ({"date": pd.Timestamp("2021-03-01")}, "are all for 2021-03-01"),
    ],
)
@pytest.mark.filterwarnings("ignore:1 negative count")
def test_a_fault_in_one_region_is_its_own(change, complaint):
    data = pd.concat([NORTH, SOUTH], ignore_index=True).astype({"cases": object})
    data.loc[5, list(change)] = list(change.values())
    with pytest.raises(lp.DataError, match=complaint):
        read(data, "North")
    assert read(data, "South")[0] == 9_000


def test_a_missing_population_is_never_borrowed():
    with pytest.raises(lp.DataError, match="but has none"):
        read(pd.concat([NORTH, NORTH.assign(region="East", people=np.nan)]), "East")
    with pytest.raises(lp.DataError, match='none for "South"; did you mean "Souht"'):
        read(BOTH, "South", population={"North": 4_000, "Souht": 9_000})


def test_names_that_differ_only_in_case_stay_apart():
    with pytest.warns(lp.LawpalWarning, match="differ only in case"):
        regions = split(MODEL, pd.concat([NORTH, NORTH.assign(region="north")]), "region", None, {})
    assert regions.names == ["North", "north"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((BOTH, "regoin", None, {}), 'did you mean "region"'),
        ((BOTH, "region", "peopel", {}), 'did you mean "people"'),
        ((BOTH, "region", None, {"negative": "missing"}), 'did you mean "negatives"'),
        ((BOTH, "region", None, {"by": "people"}), "no strata"),
        ((BOTH, None, None, {}), "Name the column of regions"),
        (("cases.csv", None, None, {}), "Name the column of regions"),
        (([1, 2], "region", None, {}), "a file or a DataFrame"),
        (({1: [1], "1": [2]}, None, None, {}), 'two regions are called "1"'),
        (({}, None, None, {}), "no regions"),
    ],
)
def test_a_fault_of_the_whole_is_raised_at_once(arguments, complaint):
    with pytest.raises(lp.DataError, match=complaint):
        split(MODEL, *arguments)
