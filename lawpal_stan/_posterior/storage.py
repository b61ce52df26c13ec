"""A fit as one netCDF file, which ArviZ and xarray can also open.

The groups are those of `Fit.idata`. The root's attributes add the number of the format, and the model as TOML.
"""

from __future__ import annotations

import numbers
import os

import xarray as xr

from lawpal_stan._base.files import atomic_path, user_path
from lawpal_stan._description.files import from_toml
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._posterior.tree import filter_likelihood
from lawpal_stan._problem.specification import Specification
from lawpal_stan.errors import LawpalError

#: The number of the file format. A file with a higher one is refused, with advice to upgrade.
FORMAT = 1

# How numeric arrays are stored: with the quickest level of compression, and a checksum that reveals damage.
_PACKED = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write the fit. If that fails, any earlier file of that name stays whole."""
    tree = posterior.idata.copy()
    tree.attrs = {**tree.attrs, "lawpal_format": FORMAT, "model": posterior.specification.to_toml()}
    encoding = {
        group.path: {name: dict(_PACKED) for name, v in group.data_vars.items() if v.ndim and v.dtype.kind in "fiub"}
        for group in tree.children.values()
    }
    with atomic_path(path) as temporary:
        # Python writes the bytes, because HDF5 can take the process down with it when the disk is full.
        temporary.write_bytes(tree.to_netcdf(None, engine="h5netcdf", encoding=encoding))


def load(path: str | os.PathLike[str]) -> Posterior:
    """Read a saved fit, or raise an error that says why the file is not one."""
    tree = _read(path)
    number = tree.attrs.pop("lawpal_format", None)
    if not isinstance(number, numbers.Integral):
        raise LawpalError(f"{path} is a netCDF file, but not a saved fit. Give a file that fit.save wrote.")
    if int(number) > FORMAT:
        raise LawpalError(f"{path} has format {number}, and this version reads up to {FORMAT}. Upgrade lawpal-stan.")
    try:
        posterior = Posterior(Specification(from_toml(tree.attrs.pop("model"))), tree)
        posterior.check_whole()
    except (LawpalError, KeyError, ValueError, AttributeError) as error:
        raise LawpalError(f"{path} is damaged or incomplete ({error}). Restore a copy, or fit again.") from error
    if "refit_due" in tree.attrs:  # An update rests on a filter, though some releases saved it as exact.
        tree.attrs["likelihood"] = filter_likelihood(posterior.likelihood)
    return posterior


def _read(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read every group of a netCDF file into memory, and close it."""
    try:
        file = user_path(path).open("rb")
    except OSError as error:
        raise LawpalError(f"Cannot read the fit {path}: {error.strerror}. Give a file such as fit.nc.") from error
    try:
        with file, xr.open_datatree(file, engine="h5netcdf") as opened:
            groups = {group.path: group.to_dataset().load().drop_encoding() for group in opened.subtree}
    except Exception as error:  # HDF5 reports damage under many types.
        raise LawpalError(f"{path} is not a saved fit, or is damaged. Restore a copy, or fit again.") from error
    return xr.DataTree.from_dict(groups)
