"""A whole Stan program. It holds the model's structure; every number that a user is likely to change is data."""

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
    code: str
    identifiers: Mapping[str, str]  # what each estimated parameter is called in the code
    getters: Mapping[str, Callable[[Problem], Any]]

    def data(self, problem: Problem) -> dict[str, Any]:
        return {name: np.asarray(getter(problem)).tolist() for name, getter in self.getters.items()}


def write_filter(draft: Draft) -> None:
    system, model = draft.system, draft.model
    if system.likelihood != "moments":
        PoissonWriter(draft).write()
    elif not model.strata or (system.is_panel and model.n_strata > 1):
        draft.is_by_unit = bool(model.strata)
        MomentsWriter(draft).write()
    else:
        (WithinStrataWriter if model.covariance == "within_strata" else FullCovarianceWriter)(draft).write()


def write_program(model: Description, *, for_sampler: bool = False) -> StanProgram:
    """The program that users read or, `for_sampler`, the same one in the coordinates that warm-up learns."""
    draft = Draft(lower(model, model.likelihood))
    (declare_coordinates if for_sampler else declare_parameters)(draft)
    write_filter(draft)
    return StanProgram(draft.code(), {p.name: draft.name(p.name) for p in model.estimated}, draft.getters)
