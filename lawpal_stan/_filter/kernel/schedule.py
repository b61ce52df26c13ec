"""The counts and their windows as symbols, so that a traced program reads them as it does any other data.

Their names start with "#", which a user's name cannot.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.system import StreamModel, System
from lawpal_stan._problem.problem import Problem

PERIOD = "##period"  # the number of the step's period, which is 0 during the lead-in
PERIOD_OPENS = "##period opens"  # 1 in the first step of a period, else 0
PERIOD_CLOSES = "##period closes"  # 1 in its last step, else 0
SYMMETRISE = "##symmetrise"  # 1 in the steps that make a full covariance exactly symmetric again, else 0

# In steps. It is a judgement: often enough that rounding has no time to grow, and seldom enough to cost little.
_SYMMETRISE_EVERY = 16


def window_opens(stream: StreamModel) -> str:
    """Return the name of the symbol that is 1 in the first step of each of a stream's windows, and otherwise 0."""
    return f"#{stream.name} opens"


def observed(stream: StreamModel) -> str:
    """Return the name of the symbol for a stream's observation. Its value means nothing where `present` is 0."""
    return f"#{stream.name} observed"


def present(stream: StreamModel) -> str:
    """Return the name of the symbol that is 1 in a step where the stream has an observation, and otherwise 0."""
    return f"#{stream.name} present"


def window_closes(stream: StreamModel) -> str:
    """Return the name of the symbol that is 1 in the last step of each of a stream's windows, and otherwise 0."""
    return f"#{stream.name} closes"


@dataclass(frozen=True)
class Data:
    """All that a traced program needs, apart from the estimated parameters."""

    problem: Problem
    system: System
    overrides: Mapping[str, Floats]  # other values for symbols that the problem knows

    @property
    def n_steps(self) -> int:
        return self.problem.timeline.n_steps

    @cached_property
    def symbols(self) -> dict[str, Floats]:
        """The value of every symbol that does not depend on the estimated parameters, on (step or 1, stratum or 1)."""
        timeline, layout, n_strata = self.problem.timeline, self.problem.layout, self.problem.model.n_strata
        periods, steps = timeline.period_of_step, np.arange(timeline.n_steps)
        by_step = {
            PERIOD: np.maximum(periods, 0),
            PERIOD_OPENS: np.diff(periods, prepend=periods[0] - 1),
            PERIOD_CLOSES: np.diff(periods, append=periods[-1] + 1) * (periods >= 0),
            SYMMETRISE: steps % _SYMMETRISE_EVERY == 0,
        }
        symbols = {name: value[0] for name, value in {**self.problem.known, **self.overrides}.items()}
        for number, stream in enumerate(self.system.streams):
            by_step |= {
                window_opens(stream): timeline.opens[:, number],
                window_closes(stream): timeline.closes[:, number],
            }
            values = self.problem.observations.counts[by_step[PERIOD], number]
            symbols[present(stream)] = timeline.closes[:, [number]] & ~np.isnan(values)
            symbols[observed(stream)] = np.nan_to_num(values, nan=1)  # Every family can score a 1 without a NaN.
        for parameter in self.problem.model.estimated:
            at = layout.slices[parameter.name]
            stride = (at.stop - at.start) // n_strata if parameter.dims[:1] == ("stratum",) else 0
            symbols[first_entry(parameter.name)] = at.start + stride * np.arange(n_strata)[None]
        return symbols | {name: value[:, None].astype(float) for name, value in by_step.items()}


def first_entry(parameter: str) -> str:
    """Return the name of the symbol that says where, in theta, a stratum's values of a parameter start."""
    return f"#{parameter} at"
