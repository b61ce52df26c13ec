"""Fitting one region of a batch, which happens in a worker.

A worker on a cluster may share no disk with the main process, so it returns its files as bytes.
"""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base.files import write_csv
from lawpal_stan._forecast.rt_table import latest_estimate
from lawpal_stan._model import Model
from lawpal_stan._stan.engines.processes import workspace
from lawpal_stan._studies.runner.outcome import attempt
from lawpal_stan._studies.sampler import Sampler

FILES = ("fit.nc", "summary.csv", "report.html", "rt.csv")  # Only a renewal model has the last.


@dataclass(frozen=True)
class Fitted:
    """What a worker sends back for one region."""

    row: dict[str, Any]  # for the table of all regions
    files: dict[str, bytes]  # the content of each file, by its name


def fit_region(name: str, model: Model, observed: xr.Dataset, sampler: Sampler, report: bool) -> Fitted:
    """Fit and check one region, and return its files and its row of the batch's table."""
    fit = sampler.fit(model, observed)
    summary, diagnosis = fit.summary(), fit.diagnose()
    checked = attempt(fit.verdict)  # If the checks raise an error, the fit is still saved.
    if checked.failure:
        verdict, faults = "not checked", [checked.failure]
    else:
        verdict, faults = checked.value.status, [finding.text for finding in checked.value.findings if finding.serious]
    with workspace() as scratch:  # It is removed even if this process is killed.
        paths = [scratch.folder / file for file in FILES]
        saved, table, page, rt_table = paths
        fit.save(saved)
        write_csv(summary.assign(likelihood=fit.likelihood).rename_axis(index="parameter", columns=None), table)
        if "renewal" in model.to_dict():
            write_csv(by_period := fit.rt_table(), rt_table)
            summary = pd.concat([_latest_rt(by_period), summary])
        if report:
            fit.report(page, title=name)
        files = {path.name: path.read_bytes() for path in paths if path.exists()}
    row = {
        "status": "converged" if diagnosis.ok else "not converged",
        "verdict": verdict,
        "message": " ".join([*diagnosis.problems, *faults]),
        "likelihood": fit.likelihood,
        "r_hat": diagnosis.r_hat,
        "ess_bulk": diagnosis.ess_bulk,
    }
    estimates = summary[["mean", "sd", "eti90_lb", "eti90_ub"]].stack()
    return Fitted(row | {f"{parameter} {what}": float(value) for (parameter, what), value in estimates.items()}, files)


def _latest_rt(table: pd.DataFrame) -> pd.DataFrame:
    """Return the last Rₜ that rests on most of its reports as a row of a summary, or one such row for each stratum."""
    rt = table.loc["Rt"].rename(columns={"5%": "eti90_lb", "95%": "eti90_ub"})
    groups = (
        {f"Rt[{name}]": rows for name, rows in rt.groupby("stratum")} if "stratum" in rt.index.names else {"Rt": rt}
    )
    return pd.DataFrame({label: latest_estimate(rows) for label, rows in groups.items()}).T


def fingerprint(model: Model, observed: xr.Dataset, sampler: Sampler, report: bool) -> str:
    """Return a hash of everything that decides a region's result. A batch skips a region whose hash has not changed.

    A change to what goes into the hash makes every existing batch fit all its regions again.
    """
    data = {
        name: [_plain(variable.to_numpy()), {key: str(value) for key, value in variable.attrs.items()}]
        for name, variable in observed.variables.items()
    }
    ingredients = [version("lawpal-stan"), model.to_toml(), data, asdict(sampler), report]
    return hashlib.sha256(json.dumps(ingredients, sort_keys=True, default=str).encode()).hexdigest()


def _plain(values: np.ndarray) -> Any:
    """Return an array as lists. Dates become days, so that the hash does not depend on their unit of time."""
    return (values.astype("datetime64[D]") if values.dtype.kind == "M" else values).tolist()
