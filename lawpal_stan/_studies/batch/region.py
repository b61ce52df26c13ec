"""One region's fit, as a worker makes it. The worker may share no disk with us, so its files travel as bytes."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from lawpal_stan._base.files import write_csv
from lawpal_stan._model import Model
from lawpal_stan._stan.engines.processes import workspace
from lawpal_stan._studies.runner.outcome import attempt
from lawpal_stan._studies.sampler import Sampler

FILES = ("fit.nc", "summary.csv", "report.html")


@dataclass(frozen=True)
class Fitted:
    row: dict[str, Any]  # for the table of all regions
    files: dict[str, bytes]


def fit_region(name: str, model: Model, observed: xr.Dataset, sampler: Sampler, report: bool) -> Fitted:
    fit = sampler.fit(model, observed)
    summary, diagnosis = fit.summary(), fit.diagnose()
    checked = attempt(fit.verdict)  # A check that fails must not cost the draws.
    faults = [checked.failure] if checked.failure else [each.text for each in checked.value.findings if each.serious]
    with workspace() as scratch:  # It is removed even if this process is killed.
        saved, table, page = paths = [scratch.folder / file for file in FILES]
        fit.save(saved)
        write_csv(summary.assign(likelihood=fit.likelihood).rename_axis(index="parameter", columns=None), table)
        if report:
            fit.report(page, title=name)
        files = {path.name: path.read_bytes() for path in paths if path.exists()}
    row = {
        "status": "converged" if diagnosis.ok else "not converged",
        "verdict": "not checked" if checked.failure else checked.value.status,
        "message": " ".join([*diagnosis.problems, *faults]),
        "likelihood": fit.likelihood,
        "r_hat": diagnosis.r_hat,
        "ess_bulk": diagnosis.ess_bulk,
    }
    estimates = summary[["mean", "sd", "eti90_lb", "eti90_ub"]].stack()
    return Fitted(row | {f"{parameter} {what}": float(value) for (parameter, what), value in estimates.items()}, files)


def fingerprint(model: Model, observed: xr.Dataset, sampler: Sampler, report: bool) -> str:
    """A hash of all that decides a region's result. Dates count by the day that they mean, not by how it is stored."""
    data = {
        name: [_plain(variable.to_numpy()), {key: str(value) for key, value in variable.attrs.items()}]
        for name, variable in observed.variables.items()
    }
    ingredients = [version("lawpal-stan"), model.to_toml(), data, asdict(sampler), report]
    return hashlib.sha256(json.dumps(ingredients, sort_keys=True, default=str).encode()).hexdigest()


def _plain(values: np.ndarray) -> Any:
    return (values.astype("datetime64[D]") if values.dtype.kind == "M" else values).tolist()
