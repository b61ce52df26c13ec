"""`Observations` from a Dataset: a simulation, the data of a saved fit, or what `Model.read` gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base.arrays import Floats
from lawpal_stan._data import Closures
from lawpal_stan._data.remarks import names
from lawpal_stan._description.parts import Description
from lawpal_stan._problem.columns import day_number
from lawpal_stan._problem.observations import Observations, completeness_names
from lawpal_stan._problem.support import checked_support
from lawpal_stan._problem.timeline import Completeness, Timeline, lead_days
from lawpal_stan.errors import DataError


def is_stream(data: Any) -> bool:
    """Whether it is one variable of a `stream_dataset`."""
    return isinstance(data, xr.DataArray) and f"{data.name}_days" in data.coords


def joined_streams(streams: Mapping[str, xr.DataArray]) -> xr.Dataset:
    parts = [
        array.reset_coords()[[array.name, f"{array.name}_days"]].rename(
            {array.name: name, f"{array.name}_days": f"{name}_days"}
        )
        for name, array in streams.items()
    ]
    try:
        return xr.merge(parts, join="exact", compat="no_conflicts")
    except ValueError:
        raise DataError("The simulated streams have different periods. Make unwanted counts NaN instead.") from None


def from_dataset(model: Description, data: xr.Dataset) -> Observations:
    """From one replicate of a simulation, or from the observed data of a fit."""
    data = _one_replicate(model, data)

    def table(array: xr.DataArray) -> Floats:
        values = array.transpose(..., "stratum", missing_dims="ignore").to_numpy().astype(float)
        return values.reshape(len(values), -1)

    days = [data[f"{stream.name}_days"] for stream in model.streams]
    if not all("usual_days" in covered.attrs for covered in days):
        raise DataError("The Dataset has lost the attributes that give its windows. Change its counts in place.")
    period, labels = int(days[0].attrs["period_days"]), data.indexes["time"]
    first = labels[0] if isinstance(labels, pd.DatetimeIndex) else int(labels[0])
    spans = np.stack([covered.to_numpy() // period for covered in days], axis=1).astype(np.int64)
    is_sum = [bool(stream.flows) for stream in model.streams]
    spans[(spans > np.arange(1, len(spans) + 1)[:, None]) & is_sum] = 0  # windows that began before a cut
    counts = np.full((*spans.shape, model.n_strata), np.nan)
    for number, stream in enumerate(model.streams):
        counts[:, number, : 1 if stream.total else None] = table(data[stream.name])
    whole = counts[:, [not stream.is_real for stream in model.streams]]
    if np.isinf(counts).any() or ((whole < 0) | (whole % 1 > 0)).any():
        raise DataError("The Dataset has counts that are negative, fractional or infinite.")
    counts[spans == 0] = np.nan
    daily = _daily_names(model)
    since_start = np.arange(1 - lead_days(model, first), int(data["covariate_t"].max()) + 1) if daily else None
    covariates = {name: table(data[name].reindex(covariate_t=since_start)) for name in daily}
    strides = tuple(int(covered.attrs["usual_days"]) // period for covered in days)
    completeness = {
        stream.name: Completeness(*(table(data[name]) for name in wanted))
        for stream in model.streams
        if (wanted := completeness_names(stream)) and set(wanted) <= set(data.variables)
    }
    if not all((share > 0).all() and (sd >= 0).all() for share, sd in completeness.values()):
        raise DataError("The Dataset has a completeness that is missing or not above zero, or a negative sd of one.")
    vintages = {
        name: str(attrs["vintages"])
        for name in completeness
        if "vintages" in (attrs := data[f"{name}_completeness"].attrs)
    }
    closures = {
        stream.name: Closures.named(str(covered.attrs["closed_on"]))
        for stream, covered in zip(model.streams, days, strict=True)
        if "closed_on" in covered.attrs
    }
    timeline = Timeline(
        model,
        first,
        period,
        spans,
        strides,
        (),
        covariates,
        completeness=completeness,
        vintages=vintages,
        closures=closures,
    )
    cut = daily and str(first) != data["covariate_t"].attrs["first_period"]
    if cut or not timeline.index.equals(labels):
        raise DataError("The Dataset has lost some of its periods. Make their counts NaN instead of dropping them.")
    counts = checked_support(timeline, counts)
    timeline = Observations.ending_with_counts(timeline, counts).timeline
    last_days = tuple(
        max(own, int(covered.attrs["last_day"]) - day_number(first, period)) if "last_day" in covered.attrs else own
        for own, covered in zip(timeline.last_days, days, strict=True)
    )
    return Observations(replace(timeline, last_days=last_days), counts)


def _daily_names(model: Description) -> list[str]:
    """The keys of `Timeline.covariates`."""
    return [*model.covariates, *(stream.tested for stream in model.streams if stream.tested)]


def _one_replicate(model: Description, data: xr.Dataset) -> xr.Dataset:
    """The Dataset with its strata in the model's order, once it is known to hold one series for each stream."""
    if data.sizes.get("replicate", 1) > 1:
        raise DataError("The simulation has several replicates. Choose one, with .isel(replicate=0).")
    data = data.squeeze("replicate") if "replicate" in data.dims else data
    strata = list(model.strata.names) if model.strata else []
    if all(stream.total for stream in model.streams) and "stratum" not in data.indexes:
        strata = []
    if sorted(found := [str(name) for name in data.indexes.get("stratum", ())]) != sorted(strata):
        have = [names(each, 5) or "none" for each in (strata, found)]
        raise DataError(f"strata.names: the model has {have[0]}, but the data have {have[1]}.", code="other_strata")
    wanted = {name: [{"covariate_t"}, {"covariate_t", "stratum"}] for name in _daily_names(model)}
    for stream in model.streams:
        own = {"time", "stratum"} if strata and not stream.total else {"time"}
        wanted |= {stream.name: [own], f"{stream.name}_days": [{"time"}]}
    for name, dims in wanted.items():
        if name not in data.variables:
            raise DataError(f'The Dataset has no "{name}". Pass one from model.simulate, or a DataFrame.')
        if set(data[name].dims) not in dims or not data[name].size:
            raise DataError(f'In the Dataset, "{name}" has the sizes {dict(data[name].sizes)}, and is not one series.')
    return data.sel(stratum=strata) if strata else data
