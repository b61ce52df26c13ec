"""Picking one quantity out of a forecast: a stream, a compartment, a flow or, in a scenario, the infections.

`pick` returns any of them in the same form, a `Series`, on which the summaries, the hub tables and the fan chart work.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan.errors import LawpalError, suggest


@dataclass(frozen=True, eq=False)
class Series:
    """One quantity of a forecast, in one stratum or summed over them all: its simulated paths, and its past.

    A window is the stretch of time that one value covers. A stream may have a count only every few periods, such as a
    weekly count in a daily model, and then `paths` and `past` have only the periods in which a window ends.
    """

    name: str
    paths: xr.DataArray  # on (sample, time), or on (arm, sample, time) for a scenario
    past: xr.DataArray  # a stream's observed counts on (time), or else the filtered means on (sample, time)
    window_days: int
    period_days: int
    is_stream: bool
    is_level: bool  # whether it is a value at one time, like prevalence, and not a number of events in a window
    is_whole: bool  # whether it counts people or events, unlike a signal or the amount in a reservoir


def streams(forecast: Any) -> list[str]:
    """Return the names of a forecast's streams, after checking that the user did pass a forecast."""
    if not isinstance(forecast, xr.Dataset) or not {"sample", "time", "observed_time"} <= set(forecast.dims):
        raise LawpalError("Expected the whole Dataset that fit.forecast or fit.scenario returns.")
    return [str(name) for name, variable in forecast.items() if "kind" in variable.attrs]


def strata(forecast: xr.Dataset, name: str) -> list[str | None]:
    """List the values of `stratum` that `pick` accepts for a quantity: None for the total, and then each stratum.

    A stream that is observed only as a total has no strata. A signal that is measured in each stratum, such as a
    concentration in wastewater, has no total, since signals do not add up.
    """
    variable = forecast[name if name in streams(forecast) else "compartments"]
    names = [str(label) for label in variable.indexes.get("stratum", ())]
    has_total = not names or variable.attrs.get("kind") != "signal"
    return [None, *names] if has_total else [*names]


def one_arm(forecast: xr.Dataset) -> xr.Dataset:
    """Return the forecast unchanged, after checking that it is one, and does not hold both arms of a scenario."""
    streams(forecast)  # This refuses anything that is not a forecast.
    if "arm" in forecast.dims:
        raise LawpalError('This has both arms of a scenario. Choose one, with .sel(arm="scenario").')
    return forecast


def pick(forecast: xr.Dataset, name: str | None, stratum: str | None) -> Series:
    """Take one quantity out of a forecast. No `name` means the first stream, and no `stratum` means their total."""
    stream_names = streams(forecast)
    name = stream_names[0] if name is None else arguments.text(name, "of")
    period_days = int(forecast[f"{stream_names[0]}_days"].attrs["period_days"])
    is_stream = name in stream_names
    if is_stream:
        paths, past, window_days = _stream(forecast, name)
        kind = forecast[name].attrs["kind"]
        is_level, is_whole = kind != "incidence", kind != "signal"
    else:
        dim, labels = _find_hidden(forecast, name)
        paths = forecast[f"{dim}s"].sel({dim: labels}).sum(dim)
        past = forecast[f"filtered_{dim}s"].sel({dim: labels}).sum(dim).rename(filtered_time="time")
        window_days = period_days
        is_level = dim == "compartment"
        is_whole = name not in forecast["compartments"].attrs.get("amounts", "").split(", ")
    check_stratum(forecast, name, stratum)
    paths, past = _in_stratum(paths, stratum), _in_stratum(past, stratum)
    return Series(name, paths, past, window_days, period_days, is_stream, is_level, is_whole)


def check_stratum(forecast: xr.Dataset, name: str, stratum: str | None) -> None:
    """Refuse a stratum that the quantity does not have, or None if it has no total."""
    choices = strata(forecast, name)
    if stratum not in choices:
        fault = f'there is no "{stratum}" for "{name}"' if stratum else f'"{name}" has no total, so choose one'
        raise LawpalError(f"stratum: {fault}{suggest(stratum or '', filter(None, choices))}")


def _in_stratum(values: xr.DataArray, stratum: str | None) -> xr.DataArray:
    """Select one stratum, or add them all up for None. Time becomes the last dimension."""
    if "stratum" in values.dims:
        values = values.sel(stratum=stratum) if stratum else values.sum("stratum", skipna=False)
    return values.reset_coords(drop=True).transpose(..., "time")


def has_counts(forecast: xr.Dataset, stream: str) -> bool:
    """Whether any window of the stream ends within the forecast."""
    return bool(forecast[f"{stream}_days"].any())


def _stream(forecast: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray, int]:
    """Return a stream's paths, its observed counts, and the usual number of days in its windows."""
    days, past_days = forecast[f"{name}_days"], forecast[f"observed_{name}_days"]
    usual_days = int(days.attrs["usual_days"])
    if not has_counts(forecast, name):
        raise LawpalError(
            f'"{name}" is counted every {usual_days} days, and no count falls due within the forecast. '
            "Forecast more periods."
        )
    paths = forecast[name].isel(time=days > 0)
    past = forecast[f"observed_{name}"].isel(observed_time=past_days > 0)
    if forecast[name].attrs["kind"] == "incidence":
        paths = _per_usual_window(paths, str(days.name), usual_days)
        past = _per_usual_window(past, str(past_days.name), usual_days)
    return paths, past.rename(observed_time="time"), usual_days


def _per_usual_window(counts: xr.DataArray, days_coordinate: str, usual_days: int) -> xr.DataArray:
    """Scale each count to the usual window, so that one which covers more days is not mistaken for a peak."""
    days = counts[days_coordinate]
    return counts if np.all(days == usual_days) else counts * usual_days / days


def infection_flows(forecast: xr.Dataset) -> list[str]:
    """Return the flows that are new infections. Only a scenario records them, so for a forecast there are none."""
    return [flow for flow in str(forecast.attrs.get("infections", "")).split(", ") if flow]


def _find_hidden(forecast: xr.Dataset, name: str) -> tuple[str, list[str]]:
    """Look up a name that is not a stream's. Returns "compartment" or "flow", and the labels there to add up."""
    choices = {str(label): (dim, [label]) for dim in ("flow", "compartment") for label in forecast.indexes[dim]}
    if flows := infection_flows(forecast):
        choices.setdefault("infections", ("flow", flows))
    if name not in choices:
        known = [*streams(forecast), *choices]
        raise LawpalError(
            f'There is no stream, compartment or flow "{name}"{suggest(str(name), known, most_listed=30)}'
        )
    return choices[name]
