"""The files that a command reads or writes beside its main ones: covariates, and a figure."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lawpal_stan as lp
from lawpal_stan._cli.count_options import side_options


def covariate_tables(
    files: Sequence[str] | None, settings: Sequence[str] | None, **for_all: str | None
) -> dict[str, Any] | None:
    """Return the files of `--covariates`, each with its own options, in the form that a model takes them.

    `settings` are the values of `--covariates-option`, and `for_all` holds options that other flags give to every file.
    A file stands under the name of its covariate, or under its number if its columns name their own.
    """
    if not files:
        if settings or for_all.get("first_date"):
            flag = "--covariates-option" if settings else "--covariates-first-date"
            raise lp.LawpalError(f"{flag} says how to read a file of covariates. Add --covariates FILE.")
        return None
    paths: dict[str, str] = {}
    for text in files:
        name, equals, path = text.partition("=")
        if not equals or not name.isidentifier() or os.path.exists(text):  # noqa: PTH110 (a long name is no error)
            name, path = f"file {len(paths) + 1}", text
        if name in paths:
            raise lp.LawpalError(f'--covariates: "{name}" is given twice. Give one file for it.')
        paths[name] = path

    own: dict[str, list[str]] = {name: [] for name in paths}
    shared = []
    for setting in settings or ():
        labels = [(name, label) for name, path in paths.items() for label in (name, path)]
        prefixes = {name: f"{label}:" for name, label in labels if setting.startswith(f"{label}:")}
        for name, prefix in prefixes.items():
            own[name].append(setting.removeprefix(prefix))
        if prefixes:
            continue
        if ":" in (key := setting.partition("=")[0]):
            file = key.rpartition(":")[0]
            hint = lp.errors.suggest(file, paths.values())
            raise lp.LawpalError(f'--covariates-option: "{file}" is not a file of --covariates{hint}')
        shared.append(setting)
    common = {name: value for name, value in for_all.items() if value is not None} | side_options(shared)
    return {name: {"file": path} | common | side_options(own[name]) for name, path in paths.items()}


def covariate_table(file: Path | None, settings: Sequence[str] | None) -> dict[str, Any] | None:
    """As `covariate_tables`, for a command that takes a single file."""
    tables = covariate_tables([str(file)] if file else None, settings)
    if tables is None:
        return None
    ((name, table),) = tables.items()
    return tables if name.isidentifier() else table


def check_figure_path(path: Path) -> None:
    """Refuse a path for `--plot` whose suffix names no format that figures are saved in."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise lp.LawpalError(f"--plot: {path} must end in .png, .svg or .pdf.")


def check_spares(out: Path | None, *inputs: Path) -> None:
    """Refuse an `--out` that would overwrite one of the fits that were read, which may have taken hours."""
    if out and _resolved(out) in map(_resolved, inputs):
        raise lp.LawpalError(f"--out: the table would overwrite the fit {out}. Choose another name.")


def _resolved(path: Path) -> str:
    return os.path.realpath(os.path.expanduser(path))  # noqa: PTH111, since Path raises on a name such as "~$fit.nc"
