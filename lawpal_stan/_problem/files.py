"""Reading a file for a model, which says what columns to look for and what they hold."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from lawpal_stan._data.options import EVERY_COLUMN, Options
from lawpal_stan._data.read import counts_from
from lawpal_stan._data.series.counts import Counts
from lawpal_stan._data.vintages import History, Vintages
from lawpal_stan._description.parts import Description, Stream
from lawpal_stan._problem.alignment import observe
from lawpal_stan._problem.covariates import given_covariates
from lawpal_stan._problem.frames import checked_tables, is_sampled, side_columns, stem
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.revisions import remembered_days, with_completeness
from lawpal_stan.errors import DataError

Has = Callable[[str], bool]


def read_file(model: Description, source: Any, covariates_from: Any, keywords: Mapping[str, Any]) -> xr.Dataset:
    options, choose = _reading(model, covariates_from, keywords)
    if any(stream.revised for stream in model.streams):
        finish, plain_too = partial(_as_dataset, model, covariates_from), options.as_of is None
        return Vintages(source, replace(options, as_of=None), finish, choose, plain_too=plain_too).at(options.as_of)
    return _as_dataset(model, covariates_from, counts_from(source, options, choose), lambda _: [])


def read_vintages(model: Description, source: Any, covariates_from: Any, keywords: Mapping[str, Any]) -> Vintages:
    options, choose = _reading(model, covariates_from, keywords)
    return Vintages(source, options, partial(_as_dataset, model, covariates_from), choose)


def _reading(model: Description, covariates_from: Any, keywords: Mapping[str, Any]) -> tuple[Options, Any]:
    options = Options.from_keywords(**keywords)
    return expecting(model, options), partial(with_columns_of, model, covariates_from is None)


def _as_dataset(model: Description, covariates_from: Any, counts: Counts, history: History) -> xr.Dataset:
    observations, notes = _observed(model, covariates_from, counts), list(counts.notes)
    if any(stream.revised for stream in model.streams) and (vintages := history(remembered_days(counts.period_days))):
        earlier = []
        for day, known in vintages[:-1]:
            with suppress(DataError), warnings.catch_warnings(action="ignore"):  # It may lack a stratum or a covariate.
                earlier.append((day, _observed(model, covariates_from, known)))
        observations = with_completeness([*earlier, (vintages[-1][0], observations)])
        notes += _completeness_notes(observations.trimmed(), len(earlier))
    return observations.to_dataset().assign_attrs(notes=notes)


def _completeness_notes(observations: Observations, n_earlier: int) -> list[str]:
    timeline = observations.timeline
    return [
        f"Going by {n_earlier} earlier vintage(s), the newest count of {name} is {np.median(share[-1]):.0%} complete, "
        f"give or take {np.median(sd[-1]):.0%}{', in the median stratum' * (share.shape[1] > 1)}."
        for name in timeline.completeness
        for share, sd in [timeline.completeness_of(name)]
    ]


def _observed(model: Description, covariates_from: Any, counts: Counts) -> Observations:
    given = checked_tables(model, counts)
    if covariates_from is not None:
        given.covariates[:0] = given_covariates(model, covariates_from, dated=counts.dated).covariates
    return observe(model, given)


def expecting(model: Description, options: Options) -> Options:
    """With the names that may be in the header, by which a header and a sheet are found."""
    columns = [*(stream.column for stream in model.streams), *side_columns(model)]
    return replace(options, expected=[*columns, *(model.strata.names if model.strata else ())])


def with_columns_of(model: Description, needs_covariates: bool, has: Has, options: Options) -> Options:
    """The model's columns, as the table spells them, unless the options name others."""
    wide = bool(model.strata) and options.by is None
    count = options.count or ([] if options.line_list else _stream_columns(model, has, wide))
    covariates = options.covariates
    if not covariates:
        spelled = [_first_held([[name], by_stratum(model, [name])][: 1 + wide], has) for name in side_columns(model)]
        covariates = [*chain(*(names for names in spelled if needs_covariates or all(map(has, names))))]

    def columns_of(streams: list[Stream]) -> list[str]:
        stems = {stream.column for stream in streams}
        return [EVERY_COLUMN] if len(streams) == len(model.streams) else [name for name in count if stem(name) in stems]

    real = options.real or columns_of([stream for stream in model.streams if stream.is_real])
    sampled = columns_of([stream for stream in model.streams if is_sampled(stream)])
    return replace(options, count=count, covariates=covariates, real=real, sampled=sampled)


def _stream_columns(model: Description, has: Has, wide: bool) -> list[str]:
    """An empty list lets the reader choose."""
    explicit = [
        name
        for stream in model.streams
        for name in (by_stratum(model, [stream.column]) if wide and not stream.total else [stream.column])
    ]
    (stream, *others), strata = model.streams, model.strata
    if others:
        return explicit
    if wide and strata and not stream.total:
        return _first_held([explicit, list(strata.names)], has)
    return _first_held([explicit, []], has) if stream.column == stream.name else explicit


def _first_held(spellings: list[list[str]], has: Has) -> list[str]:
    """The first that the table has; or else the one that it has most of, for the reader to name what is lacking."""
    return next((each for each in spellings if all(map(has, each))), max(spellings, key=lambda s: sum(map(has, s))))


def by_stratum(model: Description, columns: Iterable[str]) -> list[str]:
    strata = model.strata.names if model.strata else ()
    return [f"{column}[{stratum}]" for column in columns for stratum in strata]
