"""What all the filters share: the observations, the check on the start, and the call of an observation step."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lawpal_stan._description.expressions import ONE
from lawpal_stan._description.families import FAMILIES
from lawpal_stan._description.system import StreamModel
from lawpal_stan._problem.problem import Problem
from lawpal_stan._stan.programs.draft import Draft
from lawpal_stan._stan.programs.terms import Terms

EACH_STRATUM = "for (k in 1:n_strata)"

# For the likelihoods that carry no covariance, the step for a count with a reporting_sd.
_POISSON_STEPS = {"bounded": "lawpal_step", "published": "lawpal_published_step"}


def opens(draft: Draft, stream: StreamModel) -> str:
    number = draft.system.streams.index(stream)
    return draft.datum(
        "array[n_steps] int<lower=0, upper=1>",
        draft.name(f"#{stream.name}_opens"),
        lambda problem: problem.timeline.opens[:, number].astype(int),
        "whether a window starts with this step",
    )


def refuse_overfull_start(draft: Draft, terms: Terms) -> None:
    """The compartment that holds everyone else must not start below zero."""
    estimated = {parameter.name for parameter in draft.model.estimated}
    if (rest := draft.system.states[draft.system.remainder].initial).symbols & estimated:
        text = terms.value(rest, in_loop=False)
        least = f"min({text})" if draft.model.strata else text
        draft.before.add(f"target += {least} < 0 ? negative_infinity() : 0.0;  // more people than there are")


class Observation:
    """The text for scoring one of a stream's observations: in stratum k, if it has one for each."""

    def __init__(self, draft: Draft, terms: Terms, stream: StreamModel) -> None:
        self._draft, self._terms, self._stream, self._family = draft, terms, stream, FAMILIES[stream.family]
        self._by_stratum = bool(draft.model.strata) and not stream.summed
        self._y, self._is_present = self._declare()

    def _declare(self) -> tuple[str, str]:
        """The data. Any number could be a real-valued observation, so those have flags beside them."""
        draft, stream = self._draft, self._stream
        number, strata = draft.system.streams.index(stream), slice(None) if self._by_stratum else 0
        array, at = ("array[n_steps, n_strata]", "[n, k]") if self._by_stratum else ("array[n_steps]", "[n]")

        def values(problem: Problem) -> np.ndarray:
            return problem.observations.values_by_step[:, number, strata]

        name = draft.name(stream.name, stream)
        if self._family.support == "count":
            comment = "each count at the last step of its window; -1 elsewhere"
            draft.datum(f"{array} int<lower=-1>", name, lambda p: np.nan_to_num(values(p), nan=-1).astype(int), comment)
            return name + at, f"{name}{at} >= 0"
        flags = draft.name(f"#{stream.name}_observed")
        draft.datum(f"{array} int<lower=0, upper=1>", flags, lambda p: np.isfinite(values(p)).astype(int))
        draft.datum(f"{array} real", name, lambda p: np.nan_to_num(values(p)), f"read only where {flags} is 1")
        return name + at, flags + at

    @contextmanager
    def where_present(self) -> Iterator[None]:
        """A summed stream's arguments are the same in all strata, so the first stratum's serve."""
        draft = self._draft
        with (
            draft.loop.block(EACH_STRATUM if self._by_stratum and not draft.is_by_unit else None),
            draft.loop.block(f"if ({self._is_present})"),
            self._terms.scope("k" if self._by_stratum else "1" if draft.model.strata else ""),
        ):
            yield

    @property
    def completeness(self) -> str | None:
        return None if self._stream.completeness is ONE else self._terms.factor(self._stream.completeness)

    def thinned(self, text: str) -> str:
        """The part of something that can have been reported yet."""
        if not self.completeness:
            return text
        return f"{self.completeness} * ({text})" if " + " in text else f"{self.completeness} * {text}"

    def score(self, *moments: str) -> None:
        """Call the step on the signal's mean (and variance), and declare its result as the `update`."""
        draft, family, given = self._draft, self._family, self._stream.arguments
        names = [name for name in (*family.arguments, family.optional) if name and name in given]
        if draft.system.likelihood == "moments":
            step = family.stan[family.optional in given]
        else:
            step = _POISSON_STEPS[draft.system.likelihood] if self._stream.reporting_sd else "pal_step"
        draft.include("pal.stan" if step == "pal_step" else "lawpal.stan")
        arguments = ", ".join([self._y, *moments, *(self._terms.argument(given[name]) for name in names)])
        update = draft.local.update
        draft.loop.add(f"vector[{1 + len(moments)}] {update} = {step}({arguments});", f"target += {update}[1];")
