"""A model as plain data: its keys, what they mean, and the problem that it poses with any counts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol
from weakref import WeakValueDictionary

from lawpal_stan._base import arguments
from lawpal_stan._description import files
from lawpal_stan._description.parts import Description
from lawpal_stan._description.ranges import check_ranges
from lawpal_stan._description.reading import read
from lawpal_stan._problem.alignment import observe
from lawpal_stan._problem.capacity import check_capacity, check_doses
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.places import left_out
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.unobserved import unobserved
from lawpal_stan.errors import ModelError

# The descriptions that are in use, by the text of their keys.
_DESCRIPTIONS: WeakValueDictionary[str, Description] = WeakValueDictionary()


class Specified(Protocol):
    """Whatever can give the keys of a model file, as a `Model` does."""

    def to_dict(self) -> dict[str, Any]: ...


class Specification:
    """What lies behind a `Model`. Treat `keys` as read-only."""

    def __init__(self, keys: Mapping[str, Any]) -> None:
        self.keys: dict[str, Any] = arguments.plain(keys)
        self.description = _shared_description(self.keys)
        self.keys.pop("format", None)

    @classmethod
    def of(cls, model: Specified) -> Specification:
        return cls(model.to_dict())

    def __reduce__(self) -> tuple[Any, ...]:
        return Specification, (self.keys,)

    def to_toml(self) -> str:
        return files.to_toml(self.keys)

    def problem(self, data: Any) -> Problem:
        return self.joined(observe(self.description, data))

    def problem_to_fit(self, data: Any, leave_out: Any = ()) -> Problem:
        """For estimating: there must be something to estimate, and possible counts to do it with."""
        return self.joined_to_fit(left_out(observe(self.description, data), leave_out))

    def joined_to_fit(self, observations: Observations) -> Problem:
        """Do as `problem_to_fit` does, for counts that are already on the model's timeline."""
        if not self.description.estimated:
            raise ModelError("parameters: every one is fixed, so there is nothing to estimate. Give one a prior.")
        observations = observations.trimmed()
        check_capacity(observations)
        return self.joined(observations)

    def problem_without_counts(
        self,
        periods: int = 1,
        period_days: int | str | None = None,
        start: Any = None,
        covariates: Any = None,
        closed_on: Any = (),
    ) -> Problem:
        return self.joined(unobserved(self.description, periods, period_days, start, covariates, closed_on))

    def joined(self, observations: Observations) -> Problem:
        check_ranges(self.description, observations.timeline.series)
        problem = Problem(observations)
        check_doses(problem)
        return problem


def _shared_description(keys: dict[str, Any]) -> Description:
    """Read the keys, or return the description that equal keys already have.

    The filter's programs are traced once for each description, which takes seconds for a large model. So a model, its
    fits, their updates and the origins of a backtest should all share one.
    """
    text = repr(sorted(({"format": files.FORMAT} | keys).items()))
    if (description := _DESCRIPTIONS.get(text)) is None:
        description = _DESCRIPTIONS[text] = read(keys)
    return description
