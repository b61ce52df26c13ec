"""Writes the whole Stan program for a model.

The program holds the model's structure. Every number that a user is likely to change is data, so that changing it needs
no new compilation.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lawpal_stan._description.lowering import lower
from lawpal_stan._description.parts import Description
from lawpal_stan._problem.problem import Problem
from lawpal_stan._stan.programs.draft import Draft
from lawpal_stan._stan.programs.full_covariance import FullCovarianceWriter
from lawpal_stan._stan.programs.moments import MomentsWriter
from lawpal_stan._stan.programs.parameters import declare_coordinates, declare_parameters
from lawpal_stan._stan.programs.poisson import PoissonWriter
from lawpal_stan._stan.programs.within_strata import WithinStrataWriter


@dataclass(frozen=True)
class StanProgram:
    """The text of a Stan program, and the functions that get its data."""

    code: str
    identifiers: Mapping[str, str]  # what each estimated parameter is called in the code
    getters: Mapping[str, Callable[[Problem], Any]]

    def data(self, problem: Problem) -> dict[str, Any]:
        """Return the program's data for a problem, as plain numbers and lists."""
        return {name: np.asarray(getter(problem)).tolist() for name, getter in self.getters.items()}


def write_filter(draft: Draft) -> None:
    """Add the filter to a draft, with the writer that suits its likelihood and its strata."""
    system, model = draft.system, draft.model
    if system.likelihood != "moments":
        PoissonWriter(draft).write()
    elif not model.strata or (system.is_panel and model.n_strata > 1):
        draft.is_by_unit = bool(model.strata)
        MomentsWriter(draft).write()
    elif model.covariance == "within_strata":
        WithinStrataWriter(draft).write()
    else:
        FullCovarianceWriter(draft).write()


def write_program(model: Description, *, for_sampler: bool = False) -> StanProgram:
    """Return the program that users read or, `for_sampler`, the same posterior in a transport map's coordinates."""
    draft = Draft(lower(model, model.likelihood))
    if for_sampler:
        declare_coordinates(draft)
    else:
        declare_parameters(draft)
    write_filter(draft)
    return StanProgram(draft.code(), {p.name: draft.name(p.name) for p in model.estimated}, draft.getters)
