"""From what the user passed to each region's own model and counts."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._data import Counts, Groups, Options
from lawpal_stan._data.cells.text import text
from lawpal_stan._data.remarks import listed, quoted
from lawpal_stan._model import Model
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.request import request_for
from lawpal_stan._problem.specification import Specification
from lawpal_stan.errors import DataError, option, suggest


@dataclass(frozen=True)
class Regions:
    """A region is read only when asked for, so that a fault in it is its own."""

    model: Model
    names: list[str]
    counts: Callable[[str], Any]
    population: str | dict[str, Any] | None  # a column, or a value for each region; None for the model's

    def read(self, name: str) -> tuple[Model, Observations]:
        model, counts = self.model, self.counts(name)
        if isinstance(self.population, str):
            sizes, counts = _taken_out(self.population, counts, model)
            model = model.replace(population=sizes)
        elif self.population is not None:
            if name not in self.population:
                raise DataError(f"population: there is none for {quoted(name)}{suggest(name, self.population)}")
            model = model.replace(population=self.population[name])
        return model, Specification.of(model).problem_to_fit(counts).observations


def split(model: Model, data: Any, by: str | None, population: Any, reading: Mapping[str, Any]) -> Regions:
    if hasattr(population, "items"):
        population = _by_name(population.items(), "population")
    elif population is not None and not isinstance(population, str):
        model, population = model.replace(population=population), None
    if by is not None:
        groups = _groups(model, data, text(by), population if isinstance(population, str) else None, reading)
        return Regions(model, groups.names, groups.read, population)
    if reading or isinstance(population, str) or not (isinstance(data, Mapping) or _is_wide(data)):
        raise DataError(f"Name the column of regions with {option('by')}, or give a dict from regions to counts.")
    by_region = _by_name(data.items(), "data")
    if not by_region:
        raise DataError("data: there are no regions.")
    return Regions(model, list(by_region), by_region.__getitem__, population)


def _is_wide(data: Any) -> bool:
    """A table of nothing but counts, such as `read_counts(by=...)` gives."""
    return isinstance(data, pd.DataFrame) and all(dtype.kind in "iuf" for dtype in data.dtypes)


def _by_name(items: Iterable[tuple[Any, Any]], place: str) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for key, value in items:
        if text(key) in named:
            raise DataError(f"{place}: two regions are called {quoted(text(key))}. Give each its own name.")
        named[text(key)] = value
    return named


def _groups(model: Model, data: Any, by: str, population: str | None, reading: Mapping[str, Any]) -> Groups:
    if not (isinstance(data, str | os.PathLike | pd.DataFrame) or hasattr(data, "read")):
        raise DataError(f"by: this splits a file or a DataFrame, not a {type(data).__name__}. Leave it out.")
    options = Options.from_keywords(**reading)
    if options.by and not model.strata:
        raise DataError(f"The model has no strata, so {quoted(options.by)} cannot name them. Leave it out.")
    return Groups(data, by, options, replace(request_for(Specification.of(model).description), population=population))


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
            found = listed([f"{value:,.12g}" for value in values], 3) or "none"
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
