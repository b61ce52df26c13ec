"""Making a fit, and the record by which it remembers how it was made.

The record is in the attributes of `idata`, so it is saved with the fit. `settings` has the sampler's options that the
user chose, and `left_out` has the name and value of each count that was treated as missing. Both are JSON. A fit that
lacks them stands for one with the default options, and no count left out.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lawpal_stan._inference.methods import recorded_options, sample
from lawpal_stan._inference.settings import Settings
from lawpal_stan._posterior.tree import build_tree
from lawpal_stan._problem.alignment import observe
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.places import left_out, place_table
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.specification import Specification
from lawpal_stan.errors import DataError, LawpalError


class Selection(NamedTuple):
    """A problem to fit, with the counts that were left out of it."""

    problem: Problem
    left_out: dict[str, float]  # the value of each, by its name

    @classmethod
    def of(
        cls, specification: Specification, data: Any, leave_out: Any, earlier: Mapping[str, float] | None = None
    ) -> "Selection":
        """Leave out the counts that the user names, and those that were left out `earlier` and are not revised."""
        given = observe(specification.description, data)
        is_left_out = np.isnan(left_out(given, leave_out).counts) & ~np.isnan(given.counts)
        still_absent = {}
        for name, value in (earlier or {}).items():
            place = _place(given, name)
            is_left_out |= place & (given.counts == value)
            if not place.any():
                still_absent[name] = value
        names = place_table(given.timeline, is_left_out).index
        values = dict(zip(names, given.counts[is_left_out].tolist(), strict=True))
        kept = given.with_counts(np.where(is_left_out, np.nan, given.counts))
        return cls(specification.joined_to_fit(kept), still_absent | values)

    @property
    def attrs(self) -> dict[str, str]:
        return {"left_out": json.dumps(self.left_out)}


def _place(observations: Observations, name: str) -> np.ndarray:
    """Mark the count of that name on (period, stream, stratum), or none if it is missing."""
    try:
        return np.isnan(left_out(observations, name).counts) & ~np.isnan(observations.counts)
    except DataError:
        return np.zeros(observations.counts.shape, dtype=bool)


def fitted(selection: Selection, method: str, settings: Settings) -> xr.DataTree:
    """Sample the posterior, and return the `idata` of the fit."""
    tree = build_tree(selection.problem, sample(method, selection.problem, settings), settings.seed)
    tree.attrs |= selection.attrs
    return tree


def recorded_left_out(attrs: Mapping[Any, Any]) -> dict[str, float]:
    """Return the value of each count that a fit left out, by its name."""
    try:
        return {name: float(value) for name, value in json.loads(attrs.get("left_out", "{}")).items()}
    except (ValueError, TypeError, AttributeError) as error:
        raise LawpalError(
            "The fit's record of the counts left out is damaged. Restore a copy, or fit again."
        ) from error


def fit_keywords(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a fit's record as keywords of `Model.fit`."""
    names = list(recorded_left_out(attrs))
    return {"method": str(attrs["method"]), **recorded_options(attrs), **({"leave_out": names} if names else {})}
