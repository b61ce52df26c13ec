"""From the user's data to `Observations`: each stream and covariate, put on one timeline.

`_data` reads and checks the tables, once. From there on only checked series are handled, and they never go back.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lawpal_stan._data import Inputs, inputs_for
from lawpal_stan._description.parts import Description
from lawpal_stan._problem.columns import check_dating, find_streams, period_label, series_of
from lawpal_stan._problem.covariates import by_day, from_the_start, held_beyond_counts
from lawpal_stan._problem.detection import with_censored_cells
from lawpal_stan._problem.from_dataset import from_dataset, is_stream, joined_streams
from lawpal_stan._problem.history import with_completeness
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.request import request_for
from lawpal_stan._problem.support import checked_support
from lawpal_stan._problem.timeline import Timeline
from lawpal_stan.errors import DataError


def observe(model: Description, data: Any) -> Observations:
    """Match the user's data to the model's streams and covariates."""
    if is_stream(data) and len(model.streams) == 1:
        data = {model.streams[0].name: data}
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset) and data and all(map(is_stream, data.values())):
        data = joined_streams(data)
    if isinstance(data, xr.Dataset):
        return from_dataset(model, data)
    given = inputs_for(request_for(model), data)
    return with_completeness(with_censored_cells(model, given, partial(_aligned, model)), given)


def _aligned(model: Description, given: Inputs) -> Observations:
    """Put all streams on the coarsest grid that has an edge wherever one of their windows has."""
    streams = find_streams(model, given)
    dated = streams[0].dated
    check_dating(dated, streams)
    first_day = min(column.first_day for column in streams)
    offsets = [column.first_day - first_day for column in streams]
    period = math.gcd(*offsets, *(column.period_days for column in streams))
    first = period_label(first_day, period, dated=dated)
    n_days = max(offset + column.days for offset, column in zip(offsets, streams, strict=True))
    n_periods = n_days // period
    covariates = by_day(model, given, period, n_days)
    check_dating(dated, list(covariates.values()))
    strides = tuple(column.period_days // period for column in streams)
    spans = np.zeros((n_periods, len(streams)), dtype=np.int64)
    counts = np.full((n_periods, len(streams), model.n_strata), np.nan)
    for number, (column, offset, stride) in enumerate(zip(streams, offsets, strides, strict=True)):
        place = stride - 1 if model.streams[number].flows else 0
        rows = offset // period + np.arange(len(column.values)) * stride + place
        spans[rows[-1] :: stride, number] = stride
        spans[rows, number] = column.spans * stride
        for row in np.flatnonzero(column.spans > 1):
            spans[rows[row - column.spans[row] + 1 : row], number] = 0
        counts[rows, number] = column.values
    timeline = Timeline(model, first, period, spans, strides, (), from_the_start(model, first, period, covariates))
    closures = {stream.name: series_of(model, stream, given)[0].closures for stream in model.streams if stream.flows}
    timeline = replace(timeline, closures={name: closed for name, closed in closures.items() if closed})
    if model.covariates and model.n_strata > 1:
        held_beyond_counts(timeline, counts)
    observations = Observations.ending_with_counts(timeline, checked_support(timeline, counts))
    _check_as_of(observations)
    return replace(observations, timeline=observations.timeline.with_blanks_in_pattern(observations.counted))


def _check_as_of(observations: Observations) -> None:
    timeline = observations.timeline
    for number, stream in enumerate(timeline.model.streams):
        reported = np.flatnonzero((observations.counts[:, number] > 0).any(axis=1))
        if stream.as_of and reported.size:
            opening = reported[-1] + 1 - timeline.spans[reported[-1], number]
            if timeline.day_of(stream.as_of) < opening * timeline.period_days:
                raise DataError(
                    f"observe.{stream.name}.as_of: there are counts for {timeline.label(opening)}, after "
                    f"{stream.as_of}. Give the day on which the data were taken, or leave it out."
                )
