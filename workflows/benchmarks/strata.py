"""What a gradient costs with many strata: in a panel, with a covariance within strata, and for 954 measles towns.

Times are CPU times on one core. No public call times one gradient, so this script also uses the private `Filter`.
The measles tables are read from the folder `measles` in LAWPAL_DATA, and left out if that is not set.

    python workflows/benchmarks/strata.py [--quick] [--out DIR]
"""

import os
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import lawpal_stan as lp
from lawpal_stan._filter.filter import Filter
from lawpal_stan._problem.params import read_params

WORKFLOWS = Path(__file__).parents[1]
sys.path.append(str(WORKFLOWS))
from _shared import parse_options, show  # noqa: E402

TRUTH = {"beta": 0.45, "gamma": 0.25, "i0": 10.0, "mu": 0.5, "sigma": 0.1}
MEASLES = {"R0": 30, "latent_days": 8, "infectious_days": 5, "alpha": 0.97, "iota": 0.1, "amplitude": 0.3}
MEASLES |= {"cohort": 0.3, "rho": 0.55, "psi": 0.4, "s0": 0.035, "e0": 0.001, "i0": 0.001, "noise_sd": 1.2}


def seirs(n_strata: int, own_share: float | None = None) -> lp.Model:
    """Return an SEIRS model whose strata make `own_share` of their contacts at home, and most others nearby.

    Without `own_share` it is a panel, whose strata do not meet.
    """
    strata: dict[str, Any] = {"names": [f"unit {number}" for number in range(n_strata)]}
    if own_share is not None:
        away = np.exp(-abs(np.arange(n_strata)[:, None] - np.arange(n_strata)) / 3) - np.eye(n_strata)
        strata["contact"] = own_share * np.eye(n_strata) + (1 - own_share) * away / away.sum(axis=1, keepdims=True)
    infectious = "I / N" if own_share is None else "contact(I / N)"
    return lp.Model(
        population=[100_000] * n_strata,
        strata=strata,
        covariance="full" if own_share is None else "within_strata",
        flows={"S -> E": f"beta * {infectious}", "E -> I": 0.3, "I -> R": "gamma", "R -> S": 0.01},
        initial={"I": "i0"},
        observe={"cases": {"flow": "E -> I", "reporting": "mu", "reporting_sd": "sigma"}},
        parameters=dict.fromkeys(TRUTH, "lognormal(-1, 1)")
        | {"mu": "beta(2, 2)", "beta": {"prior": "lognormal(-1, 1)", "strata": "separate"}},
    )


def milliseconds(cases: Sequence[tuple[lp.Model, Any]], params: Mapping[str, Any], rounds: int = 7) -> list[float]:
    """Time one gradient of each model on its data, as the median over rounds.

    The models take turns, so that a busy machine slows them alike. One more round comes first, to compile them.
    """
    filters = [Filter(model._problem(data)) for model, data in cases]
    times = np.empty((1 + rounds, len(cases)))
    for row in times:
        for at, filter in enumerate(filters):
            theta = filter.problem.layout.pack(read_params(filter.problem, params))
            began = time.process_time()
            value = filter.log_likelihood_and_gradient(theta)[0]
            row[at] = time.process_time() - began
            assert np.isfinite(value).all()
    return list(1e3 * np.median(times[1:], axis=0))


def panels(sizes: Sequence[int]) -> pd.DataFrame:
    """Time a gradient for a panel of each size."""
    cases = [(model, model.simulate(TRUTH, 100, seed=1)) for model in map(seirs, sizes)]
    table = pd.DataFrame({"ms": milliseconds(cases, TRUTH)}, pd.Index(sizes, name="units in a panel"))
    return table.assign(**{"times the row above": table["ms"] / table["ms"].shift()})


def coupled(n_strata: int, own_share: float, series: int) -> dict[str, float]:
    """Time three likelihoods for strata that meet, and compare the two cheaper ones with the full covariance.

    An error is the worst distance from the full covariance's log-likelihood, over `series` simulated series.
    """
    within = seirs(n_strata, own_share)
    models = {"full": within.replace(covariance="full"), "within strata": within}
    models["bounded"] = within.replace(likelihood="bounded", covariance="full")
    data = [within.simulate(TRUTH, 100, seed=seed) for seed in range(series)]
    values = pd.DataFrame({name: [m.log_likelihood(each, TRUTH) for each in data] for name, m in models.items()})
    costs = milliseconds([(model, data[0]) for model in models.values()], TRUTH)
    errors = values.drop(columns="full").sub(values["full"], axis=0).abs().max(skipna=False)
    return {f"{name}, ms": cost for name, cost in zip(models, costs, strict=True)} | dict(errors.add_suffix(", error"))


def measles(folder: Path) -> pd.DataFrame:
    """Time a gradient of workflows/measles.toml, with one set of parameters for all towns, over 1950–63."""
    tables = {name: lp.read_covariates(folder / f"{name}_urban.csv", first_date=1944) for name in ("pop", "births")}
    people = tables["pop"].loc["1950"].iloc[0]
    model = lp.Model.from_file(
        WORKFLOWS / "measles.toml",
        population=people.round().astype(int).tolist(),
        strata={"names": list(people.index)},
        effects={"noise": {"kind": "gamma", "sd": "lognormal(0, 1)", "strata": "separate"}},
    )
    weeks = {"first_date": "1944-01-07", "period_days": 7, "dates_mark": "last"}
    data = model.read(
        folder / "measles_urban.csv", covariates_from=tables, start="1950-01-01", end="1963-12-31", **weeks
    )
    seconds = milliseconds([(model, data)], MEASLES, rounds=3)[0] / 1e3
    return pd.DataFrame(
        {"weeks": data.sizes["time"], "seconds": seconds}, pd.Index([len(people)], name="measles towns")
    )


def main(arguments: Sequence[str] | None = None) -> dict[str, pd.DataFrame]:
    options = parse_options(__file__, __doc__, arguments)
    settings = [(3, 0.5)] if options.quick else [(10, 0.2), (10, 0.5), (10, 0.9), (20, 0.5), (40, 0.5), (80, 0.5)]
    with mock.patch.dict(os.environ, LAWPAL_CORES="1"):
        tables = {"panels": panels([4, 40] if options.quick else [20, 200, 2000])}
        rows = [coupled(*setting, series=1 if options.quick else 5) for setting in settings]
        tables["coupled"] = pd.DataFrame(rows, pd.MultiIndex.from_tuples(settings, names=["strata", "at home"]))
        if os.environ.get("LAWPAL_DATA") and not options.quick:
            tables["measles"] = measles(Path(os.environ["LAWPAL_DATA"], "measles"))
    for name, table in tables.items():
        table.to_csv(options.out / f"{name}.csv")
        show(table)
    return tables


if __name__ == "__main__":
    main()
