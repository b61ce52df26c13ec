"""The files that a command reads or writes beside its main ones: covariates, and a figure."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import lawpal_stan as lp

if TYPE_CHECKING:
    import pandas as pd


def covariate_tables(
    files: Sequence[str] | None, first_date: str | None, by: str | None = None
) -> dict[str, Any] | None:
    """The tables of `--covariates`, under the name of their covariate, or of their file if they name their own."""
    if not files:
        if first_date:
            raise lp.LawpalError("--covariates-first-date dates the rows of a file. Add --covariates FILE.")
        return None
    tables: dict[str, Any] = {}
    for text in files:
        name, equals, path = text.partition("=")
        if not equals or not name.isidentifier() or os.path.exists(text):  # noqa: PTH110 (a long name is no error)
            name, path = f"file {len(tables) + 1}", text
        if name in tables:
            raise lp.LawpalError(f'--covariates: "{name}" is given twice. Give one file for it.')
        tables[name] = read_covariates(path, first_date, by)
    return tables


def read_covariates(path: str | Path, first_date: str | None = None, by: str | None = None) -> pd.DataFrame:
    """A file need not have the column of strata, since a covariate may be the same for all."""
    try:
        return lp.read_covariates(path, by=by, first_date=first_date)
    except lp.DataError as error:
        if by is None or (error.code, error.column) != ("no_column", by):
            raise
    return lp.read_covariates(path, first_date=first_date)


def check_figure_path(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise lp.LawpalError(f"--plot: {path} must end in .png, .svg or .pdf.")


def check_spares(out: Path | None, *inputs: Path) -> None:
    """A fit may have taken hours."""
    if out and _resolved(out) in map(_resolved, inputs):
        raise lp.LawpalError(f"--out: the table would overwrite the fit {out}. Choose another name.")


def _resolved(path: Path) -> str:
    return os.path.realpath(os.path.expanduser(path))  # noqa: PTH111, since Path raises on a name such as "~$fit.nc"
