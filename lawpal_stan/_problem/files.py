"""`Model.read` and `Model.read_vintages`, which read a table into a Dataset on the model's timeline."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from lawpal_stan._data import Counts, Covariates, Inputs, Options, Vintages, counts_from, covariates_for
from lawpal_stan._description.parts import Description
from lawpal_stan._problem.alignment import observe
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.request import request_for


def read_file(model: Description, source: Any, covariates_from: Any, keywords: Mapping[str, Any]) -> xr.Dataset:
    """Read a model's counts and covariates from a table, with the reader's options in `keywords`."""
    reader = _Reader(model, covariates_from, keywords)
    return reader.dataset(counts_from(source, reader.options, reader.request))


def read_vintages(model: Description, source: Any, covariates_from: Any, keywords: Mapping[str, Any]) -> Vintages:
    """Read a table that was published on several days. Each vintage then comes as `read_file` would give it."""
    reader = _Reader(model, covariates_from, keywords)
    return Vintages(source, reader.options, reader.dataset, reader.request)


class _Reader:
    """The options and the request with which a table is read for a model, and any covariates from other tables.

    Those covariates are read once, however many vintages of the counts are asked for.
    """

    def __init__(self, model: Description, covariates_from: Any, keywords: Mapping[str, Any]) -> None:
        self.options = Options.from_keywords(**keywords)
        self.request = request_for(model, covariates_elsewhere=covariates_from is not None)
        self._model, self._covariates_from = model, covariates_from
        self._covariates: list[Covariates] | None = [] if covariates_from is None else None

    def dataset(self, counts: Counts) -> xr.Dataset:
        """Put counts on the model's timeline, with the covariates as they were known on the same day."""
        if self._covariates is None:  # They were not read earlier, as only the counts show whether there are dates.
            self._covariates = covariates_for(
                self.request, self._covariates_from, dated=counts.dated, of_counts=self.options
            )
        inputs = Inputs.of(counts, [table.as_of(counts.as_of) for table in self._covariates])
        observations = observe(self._model, inputs)
        return observations.to_dataset().assign_attrs(notes=[*inputs.notes, *_notes_on_completeness(observations)])


def _notes_on_completeness(observations: Observations) -> list[str]:
    """Return a note for each revised stream, which says how complete its newest count is."""
    notes = []
    for name in observations.timeline.completeness:
        share, sd = observations.trimmed().timeline.completeness_of(name)
        where = ", in the median stratum" if share.shape[1] > 1 else ""
        notes.append(
            f"Going by earlier vintages, the newest count of {name} is {np.median(share[-1]):.0%} complete, "
            f"give or take {np.median(sd[-1]):.0%}{where}."
        )
    return notes
