"""The same counts, written in many layouts and given by every route, lead to the same likelihood.

The expected value never goes through the reader: it is that of the simulation's own Dataset, which holds its windows.
"""

import io
import json
import random

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from tests.data.helpers import run
from tests.description.models import PARAMS, TWO, sir

pytestmark = pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")

DOSES = {"S -> I": "beta * I / N", "I -> R": "gamma", "S -> R": {"people": "doses"}}
LARGE = {"population": 5_000_000, "initial": {"I": 3000}}
MODELS = {
    "one series": sir(**LARGE),
    "strata": sir(**TWO | {"population": [3_000_000, 2_000_000], "initial": {"I": 3000}}),
    "doses": sir(**LARGE, flows=DOSES, covariates={"doses": {"per_day": True}}),
}
FIRST = pd.Timestamp("2023-12-18")


def simulated(model, period_days, seed):
    """A replicate with one count missing, and the same as a table with a row for each period and stratum."""
    dates = pd.date_range(FIRST, periods=6 if period_days == 7 else 16, freq=f"{period_days}D")
    doses = pd.Series(np.random.default_rng(seed).integers(100, 900, len(dates)), dates) * period_days + 0.5
    covariates = doses if model.covariates else None
    data = model.simulate(PARAMS, len(dates), seed=seed, period_days=period_days, start=FIRST, covariates=covariates)
    data = data.isel(replicate=0)
    data["cases"] = data["cases"].where(data["time"] != dates[2])
    table = data["cases"].to_series().astype("Int64").rename("cases").reset_index().rename(columns={"time": "date"})
    return data, table.assign(**{"doses": doses.to_numpy()} if model.covariates else {})


def laid_out(table, period_days, pick):
    """The table as an agency might publish it, and the options that this needs."""
    options = {}
    if "stratum" in table and pick.random() < 0.5:
        table = table.pivot(index="date", columns="stratum", values="cases")[["b", "a"]].reset_index()
    elif "stratum" in table:
        options["by"] = "stratum"
    if "cases" in table and pick.random() < 0.3:  # in two parts, to be added
        third = table["cases"] // 3
        table = pd.concat([table.assign(sex="f", cases=third), table.assign(sex="m", cases=table["cases"] - third)])
        options["sum_rows"] = True
    if "cases" in table and pick.random() < 0.3:  # with an earlier vintage
        early = table.assign(as_of="2024-03-01", cases=table["cases"] * 9 // 10)
        table = pd.concat([early, table.assign(as_of="2024-03-08")])
    if pick.random() < 0.3:  # beside another country
        table = pd.concat([table.assign(country="Österreich"), table.assign(country="Schweiz")[::2]])
        options["where"] = {"country": "Österreich"}
    form = pick.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", *["%G-W%V"] * (period_days == 7)])
    dates = table["date"]
    if period_days == 7 and "W" not in form and pick.random() < 0.5:
        dates, options["dates_mark"] = dates + pd.Timedelta(days=6), "last"
    table = table.assign(date=dates.dt.strftime(form)).sample(frac=1, random_state=pick.randrange(99))
    return table[pick.sample(list(table), len(table.columns))].reset_index(drop=True), options


def saved(table, folder, pick):
    form = pick.choice(["csv", "german", "tsv", "xlsx", "json", "csv.gz"])
    path = folder / f"counts.{form}"
    if form == "xlsx":
        table.to_excel(path, index=False)
    elif form == "json":
        table.to_json(path, orient="records")
    elif form == "german":
        path.write_bytes(f"Fälle\n\n{table.to_csv(index=False, sep=';', decimal=',')}".encode("cp1252"))
    else:
        text = {"sep": "\t", "encoding": "utf-16"} if form == "tsv" else {}
        table.to_csv(path, index=False, na_rep=pick.choice(["", "NA"]), **text)
    return path


def as_flags(options):
    for name, value in options.items():
        yield "--" + name.replace("_", "-")
        if value is not True:
            yield "=".join(*value.items()) if name == "where" else value


@pytest.mark.parametrize("seed", range(36))
def test_every_layout_and_route_gives_one_likelihood(seed, tmp_path, capsys):
    pick, model = random.Random(seed), list(MODELS.values())[seed % 3]
    period_days = pick.choice([1, 7])
    truth, plain = simulated(model, period_days, seed)
    table, options = laid_out(plain, period_days, pick)
    path = saved(table, tmp_path, pick)

    columns = {"count": "cases" if "cases" in table else ["a", "b"], "covariates": model.covariates}
    in_pandas = lp.read_counts(path, **columns, **options)
    routes = {
        "model.read of a path": model.read(path, **options),
        "model.read of an open file": model.read(io.BytesIO(path.read_bytes()), **options),
        "model.read of a DataFrame": model.read(table, **options),
        "a path with its options": {"file": path, **options},
        "read_counts of a path": in_pandas,
        "read_counts of a DataFrame": lp.read_counts(table, **columns, **options),
        "model.read of read_counts": model.read(in_pandas),
    }
    if not options:
        routes |= {"a path": path, "a DataFrame": table, "a dict": table.to_dict("list")}
    if model.covariates:
        side = {name: value for name, value in options.items() if name != "sum_rows"}
        counts, doses = table.drop(columns="doses"), tmp_path / "doses.csv"
        table.drop(columns=["cases", "sex"], errors="ignore").drop_duplicates().to_csv(doses, index=False)
        routes["a side file"] = model.read(counts, covariates_from=doses, **options)
        routes["read_covariates"] = model.read(counts, covariates_from=lp.read_covariates(doses, **side), **options)
        routes["a dict of series"] = {"cases": in_pandas["cases"], "doses": {"file": doses, **side}}

    expected = model.log_likelihood(truth, PARAMS)
    assert np.isfinite(expected)
    found = {route: model.log_likelihood(data, PARAMS) for route, data in routes.items()}
    assert found == dict.fromkeys(routes, pytest.approx(expected, rel=1e-12))
    assert {route: model._problem(data).timeline.first for route, data in routes.items()} == dict.fromkeys(
        routes, FIRST
    )

    model.to_file(tmp_path / "model.toml")
    command = run(capsys, "stan", str(tmp_path / "model.toml"), "--data", str(path), *as_flags(options))
    assert command.json == json.loads(json.dumps(model.stan_data(truth)))
