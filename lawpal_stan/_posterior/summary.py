"""The posterior as a table, with a row for each number and ArviZ's columns."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base.arrays import Floats
from lawpal_stan._posterior.tree import DRAWS


def entries(group: xr.Dataset, names: Iterable[str]) -> dict[str, Floats]:
    """Each number of those variables on (chain, draw), under a label such as `beta` or `beta[young]`."""
    found = {}
    for name in names:
        variable = group[name].transpose(..., *DRAWS)
        places = itertools.product(*(variable.indexes[dim] for dim in variable.dims[:-2]))
        for place, draws in zip(places, variable.to_numpy().reshape(-1, *variable.shape[-2:]), strict=True):
            found[f"{name}[{', '.join(map(str, place))}]" if place else name] = draws
    return found


def summary_table(draws: dict[str, Floats], probability: float, mixing: pd.DataFrame) -> pd.DataFrame:
    stacked, interval = np.array(list(draws.values())), f"eti{100 * probability:g}"
    with np.errstate(all="ignore"):
        lower, upper = np.quantile(stacked, [(1 - probability) / 2, (1 + probability) / 2], axis=(1, 2))
        moments = {"mean": stacked.mean(axis=(1, 2)), "sd": stacked.std(axis=(1, 2))}
    table = pd.DataFrame(moments | {f"{interval}_lb": lower, f"{interval}_ub": upper}, index=list(draws))
    errors = {f"mcse_{kind}": _where_defined("mcse", stacked, method=kind) for kind in ("mean", "sd")}
    return table.join(mixing).assign(**errors)


def mixing_table(draws: dict[str, Floats]) -> pd.DataFrame:
    stacked = np.array(list(draws.values()))
    columns = {
        "ess_bulk": _where_defined("ess", stacked, method="bulk"),
        "ess_tail": _where_defined("ess", stacked, method="tail", prob=(0.05, 0.95)),
        "r_hat": _where_defined("rhat", stacked) if stacked.shape[1] > 1 else np.nan,
    }
    return pd.DataFrame(columns, index=list(draws))


def varies(draws: Floats) -> Any:
    """Whether draws on (…, chain, draw) are finite and not all the same."""
    return np.isfinite(draws).all(axis=(-2, -1)) & (draws != draws[..., :1, :1]).any(axis=(-2, -1))


def _where_defined(statistic: str, stacked: Floats, **options: Any) -> Floats:
    """One of ArviZ's statistics, or NaN. Left to itself, it gives a chain that never moved a perfect sample size."""
    from arviz_stats.base import array_stats

    result = np.full(len(stacked), np.nan)
    if (usable := varies(stacked)).any() and stacked.shape[2] >= 4:
        with np.errstate(all="ignore"):
            result[usable] = getattr(array_stats, statistic)(stacked[usable], **options)
    return result
