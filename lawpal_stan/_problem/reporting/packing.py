"""A triangle as one piece of text, in which form it travels with a Dataset and is saved with a fit.

As a variable it would add dimensions to the user's data, and be broadcast or cut by whatever the user does to those.
An attribute is left alone. The text is a compressed NumPy archive, in base 64.
"""

import base64
import io
import zipfile
import zlib
from dataclasses import fields

import numpy as np

from lawpal_stan._data import Triangle
from lawpal_stan.errors import DataError


def packed(triangle: Triangle) -> str:
    archive = io.BytesIO()
    np.savez_compressed(archive, **{each.name: getattr(triangle, each.name) for each in fields(triangle)})
    return base64.b64encode(archive.getvalue()).decode("ascii")


def unpacked(text: str) -> Triangle:
    try:
        with np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as archive:
            arrays = {each.name: archive[each.name] for each in fields(Triangle)}
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError("The record of earlier vintages is damaged. Read the counts and fit them again.") from error
    plain = {name: arrays[name].tolist() for name in ("period_days", "date_age", "names", "today")}
    return Triangle(**(arrays | plain))
