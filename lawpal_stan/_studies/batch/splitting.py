"""From what the user passed to each region's own model and counts."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._data import Counts, Groups, Inputs, Options, covariates_for
from lawpal_stan._data.cells.text import text
from lawpal_stan._data.remarks import a_few, quoted
from lawpal_stan._model import Model
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.request import request_for
from lawpal_stan._problem.specification import Specification
from lawpal_stan.errors import DataError, option, suggest


@dataclass(frozen=True)
class Regions:
    """The regions of a batch. Each is read only when it is asked for, so that a fault in one spares the rest."""

    model: Model
    names: list[str]
    counts: Callable[[str], Any]
    population: str | dict[str, Any] | None  # a column, or a value for each region; None for the model's
    #: Adds the covariates from other tables, if there are any, to the counts of the region with this name.
    with_covariates: Callable[[str, Counts], Inputs] | None = None

    def read(self, name: str) -> tuple[Model, Observations]:
        """Return a region's model, which has its population, and its checked data."""
        model, counts = self.model, self.counts(name)
        if isinstance(self.population, str):
            sizes, counts = _taken_out(self.population, counts, model)
            model = model.replace(population=sizes)
        elif self.population is not None:
            if name not in self.population:
                raise DataError(f"population: there is none for {quoted(name)}{suggest(name, self.population)}")
            model = model.replace(population=self.population[name])
        if self.with_covariates:
            counts = self.with_covariates(name, counts)
        return model, Specification.of(model).problem_to_fit(counts).observations


def split(model: Model, data: Any, by: str | None, population: Any, reading: Mapping[str, Any]) -> Regions:
    """Find the regions in the arguments of `batch`: a long table with `by`, a wide one, or a dict."""
    if hasattr(population, "items"):
        population = _by_name(population.items(), "population")
    elif population is not None and not isinstance(population, str):
        model, population = model.replace(population=population), None
    if by is not None:
        return _regions_in_table(model, data, text(by), population, reading)
    if reading or isinstance(population, str) or not (isinstance(data, Mapping) or _is_wide(data)):
        raise DataError(f"Name the column of regions with {option('by')}, or give a dict from regions to counts.")
    by_region = _by_name(data.items(), "data")
    if not by_region:
        raise DataError("data: there are no regions.")
    return Regions(model, list(by_region), by_region.__getitem__, population)


def _is_wide(data: Any) -> bool:
    """Whether the data are a table of nothing but counts, such as `read_counts(by=...)` gives."""
    return isinstance(data, pd.DataFrame) and all(dtype.kind in "iuf" for dtype in data.dtypes)


def _by_name(items: Iterable[tuple[Any, Any]], place: str) -> dict[str, Any]:
    """Return the items under their keys as text, which must all differ."""
    named: dict[str, Any] = {}
    for key, value in items:
        if text(key) in named:
            raise DataError(f"{place}: two regions are called {quoted(text(key))}. Give each its own name.")
        named[text(key)] = value
    return named


def _regions_in_table(model: Model, data: Any, by: str, population: Any, reading: Mapping[str, Any]) -> Regions:
    """Split a long table by its column `by`. Any tables of covariates are split by it too, if they have it."""
    if not (isinstance(data, str | os.PathLike | pd.DataFrame) or hasattr(data, "read")):
        raise DataError(f"by: this splits a file or a DataFrame, not a {type(data).__name__}. Leave it out.")
    tables = reading.get("covariates_from")
    options = Options.from_keywords(**{name: value for name, value in reading.items() if name != "covariates_from"})
    if options.by and not model.strata:
        raise DataError(f"The model has no strata, so {quoted(options.by)} cannot name them. Leave it out.")
    if _has_stream(tables):
        raise DataError("Covariates are read anew for each region, so give the path of their file, and not a stream.")
    request = request_for(Specification.of(model).description, covariates_elsewhere=tables is not None)
    groups = Groups(data, by, options, replace(request, population=population if isinstance(population, str) else None))

    def with_covariates(region: str, counts: Counts) -> Inputs:
        of_counts = replace(options, where=options.where | {by: [region]})
        found = covariates_for(request, tables, dated=counts.dated, of_counts=of_counts)
        return Inputs.of(counts, [table.as_of(counts.as_of) for table in found])

    return Regions(model, groups.names, groups.read, population, None if tables is None else with_covariates)


def _has_stream(tables: Any) -> bool:
    """Whether any of the tables is an open file or standard input, which can be read only once."""
    if isinstance(tables, Mapping | list | tuple):
        return any(map(_has_stream, tables.values() if isinstance(tables, Mapping) else tables))
    return isinstance(tables, io.IOBase) or (isinstance(tables, str) and tables == "-")


def _taken_out(column: str, counts: Counts, model: Model) -> tuple[Any, Counts]:
    """A region's population, or those of its strata, and its counts without them."""
    names, held = [f"{column}[{stratum}]" for stratum in model.strata] or [column], counts.covariates
    sizes = []
    for name in names:
        if name not in held and column not in held:
            raise DataError(f"population: the data have no {quoted(name)}.")
        given = held[name if name in held else column]
        values = pd.unique(given[~np.isnan(given)])
        if len(values) != 1:
            found = a_few([f"{value:,.12g}" for value in values], 3) or "none"
            raise DataError(f"population: {quoted(name)} must have one value for the region, but has {found}.")
        sizes.append(float(values[0]))
    if len(names) > 1 and column in held:
        raise DataError(
            f"population: {quoted(column)} is the same for every stratum, so it may be the whole region's. "
            "Give each stratum its own, or pass a dict from each region to a list."
        )
    sizes = [int(size) if size.is_integer() else size for size in sizes]
    others = {name: values for name, values in held.items() if name not in (column, *names)}
    return sizes if model.strata else sizes[0], replace(counts, covariates=others)
