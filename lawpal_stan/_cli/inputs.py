"""MODEL and DATA: a model from a file or by name, and the columns of a file that the model asks for."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lawpal_stan as lp
from lawpal_stan._cli.count_options import SIDE_FLAGS, CountOptions
from lawpal_stan._cli.side_files import covariate_tables
from lawpal_stan.output import say

if TYPE_CHECKING:
    import xarray as xr

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or a ready-made model such as seir.")]
Population = Annotated[
    list[int] | None, typer.Option(metavar="N", help="The population. With strata, repeat it for each.")
]
Likelihood = Annotated[
    str | None, typer.Option(metavar="moments|bounded|published|pal", help="Use this in place of the model's own.")
]
StrataColumn = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="The column that names each row's stratum, in a long table.")
]


def load_model(
    name: str, population: list[int] | None = None, likelihood: str | None = None, *, usual_population: int = 0
) -> lp.Model:
    """The model in the file of that name, or else the ready-made one, which may fall back on `usual_population`."""
    changes: dict[str, Any] = {"likelihood": likelihood} if likelihood else {}
    if population:
        changes["population"] = population if len(population) > 1 else population[0]
    if Path(name).suffix or Path(name).name != name or os.path.isfile(name):  # noqa: PTH113 (a long name is no error)
        return lp.Model.from_file(name, **changes)
    try:
        return lp.models.get(name, **changes)
    except lp.ModelError as error:
        if population or error.place != "population":
            raise
    if not usual_population:
        raise lp.ModelError(f'The model "{name}" needs the size of the population: add --population N.')
    return lp.models.get(name, population=usual_population, **changes)


def read_for(model: lp.Model, data: str, reading: CountOptions, strata_column: str | None = None) -> xr.Dataset:
    """Read the model's streams and covariates, and say how the file was understood. Flags overrule the model."""
    counts = model.read(data, **_for_model(model, reading, strata_column))
    for note in counts.attrs["notes"]:
        say(note)
    return counts


def vintages_for(model: lp.Model, data: str, reading: CountOptions, strata_column: str | None = None) -> lp.Vintages:
    """As `read_for`, for a table with a column `as_of` that is to be seen at many dates."""
    return model.read_vintages(data, **_for_model(model, reading, strata_column))


def _for_model(model: lp.Model, reading: CountOptions, strata_column: str | None) -> CountOptions:
    """Return the keywords of `Model.read` for these flags."""
    if strata_column:
        if not model.strata:
            raise lp.DataError("--strata-column: the model has no strata. Pick one series with --where COLUMN=VALUE.")
        if "by" in reading:
            raise lp.DataError("--strata-column and --by do not go together. Leave one out.")
        reading = {**reading, "by": strata_column}
    return with_side_files(reading)


def with_side_files(reading: CountOptions) -> CountOptions:
    """Replace the flags for files of covariates with the keyword `covariates_from`."""
    files, settings = reading.get("covariate_files"), reading.get("covariates_option")
    tables = covariate_tables(files, settings, first_date=reading.get("covariates_first_date"))
    return {name: value for name, value in reading.items() if name not in SIDE_FLAGS} | {"covariates_from": tables}
