"""Picking one quantity out of a forecast: a stream, a compartment, a flow or, in a scenario, the infections."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan.errors import LawpalError, suggest


@dataclass(frozen=True, eq=False)
class Series:
    """Both arrays have `time`, without the periods in which no window ends."""

    name: str
    paths: xr.DataArray  # on (sample, time), after any arm
    past: xr.DataArray  # a stream's counts, or else the filtered mean of each sample
    window_days: int
    period_days: int
    is_stream: bool
    is_level: bool  # a value at one time, and not a number of events over a window
    is_whole: bool  # a number of people or events, and not a signal or an amount


def streams(forecast: Any) -> list[str]:
    if not isinstance(forecast, xr.Dataset) or not {"sample", "time", "observed_time"} <= set(forecast.dims):
        raise LawpalError("Expected the whole Dataset that fit.forecast or fit.scenario returns.")
    return [str(name) for name, variable in forecast.items() if "kind" in variable.attrs]


def strata(forecast: xr.Dataset, name: str) -> list[str | None]:
    """What a quantity can be given for: None, which stands for the total, and then each stratum.

    A stream may have only the total. A signal that is measured in each stratum has none, since signals do not add up.
    """
    variable = forecast[name if name in streams(forecast) else "compartments"]
    names = [str(label) for label in variable.indexes.get("stratum", ())]
    return [*names] if names and variable.attrs.get("kind") == "signal" else [None, *names]


def one_arm(forecast: xr.Dataset) -> xr.Dataset:
    if streams(forecast) and "arm" in forecast.dims:
        raise LawpalError('This has both arms of a scenario. Choose one, with .sel(arm="scenario").')
    return forecast


def pick(forecast: xr.Dataset, name: str | None, stratum: str | None) -> Series:
    """By default the first stream, summed over any strata."""
    counted = streams(forecast)
    name = counted[0] if name is None else arguments.text(name, "of")
    period_days = int(forecast[f"{counted[0]}_days"].attrs["period_days"])
    if name in counted:
        paths, past, window_days = _stream(forecast, name)
        is_level, is_whole = (forecast[name].attrs["kind"] != kind for kind in ("incidence", "signal"))
    else:
        dim, labels = _hidden(forecast, name)
        paths, past = (forecast[f"{prefix}{dim}s"].sel({dim: labels}).sum(dim) for prefix in ("", "filtered_"))
        past, window_days, is_level = past.rename(filtered_time="time"), period_days, dim == "compartment"
        is_whole = name not in forecast["compartments"].attrs.get("amounts", "").split(", ")
    if stratum not in (choices := strata(forecast, name)):
        fault = f'there is no "{stratum}" for "{name}"' if stratum else f'"{name}" has no total, so choose one'
        raise LawpalError(f"stratum: {fault}{suggest(stratum or '', filter(None, choices))}")
    if "stratum" in paths.dims:
        paths, past = (a.sel(stratum=stratum) if stratum else a.sum("stratum", skipna=False) for a in (paths, past))
    paths, past = (array.reset_coords(drop=True).transpose(..., "time") for array in (paths, past))
    return Series(name, paths, past, window_days, period_days, name in counted, is_level, is_whole)


def has_counts(forecast: xr.Dataset, stream: str) -> bool:
    return bool(forecast[f"{stream}_days"].any())


def _stream(forecast: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray, int]:
    days, past_days = forecast[f"{name}_days"], forecast[f"observed_{name}_days"]
    usual = int(days.attrs["usual_days"])
    if not has_counts(forecast, name):
        raise LawpalError(f'"{name}" is counted every {usual} days, and no count falls due. Forecast more periods.')
    paths, past = forecast[name].isel(time=days > 0), forecast[f"observed_{name}"].isel(observed_time=past_days > 0)
    if forecast[name].attrs["kind"] == "incidence":  # A count over a longer window than usual is no peak.
        paths, past = _per_window(paths, days.name, usual), _per_window(past, past_days.name, usual)
    return paths, past.rename(observed_time="time"), usual


def _per_window(counts: xr.DataArray, days: Any, usual: int) -> xr.DataArray:
    return counts if np.all(counts[days] == usual) else counts * usual / counts[days]


def infection_flows(forecast: xr.Dataset) -> list[str]:
    return [flow for flow in str(forecast.attrs.get("infections", "")).split(", ") if flow]


def _hidden(forecast: xr.Dataset, name: str) -> tuple[str, list[str]]:
    choices = {str(label): (dim, [label]) for dim in ("flow", "compartment") for label in forecast.indexes[dim]}
    if flows := infection_flows(forecast):
        choices.setdefault("infections", ("flow", flows))
    if name not in choices:
        known = [*streams(forecast), *choices]
        raise LawpalError(
            f'There is no stream, compartment or flow "{name}"{suggest(str(name), known, most_listed=30)}'
        )
    return choices[name]
