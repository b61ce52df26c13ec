"""What the filter, or the smoother, makes of every period, for some posterior draws."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._filter.filter import Filter, Record
from lawpal_stan._filter.kernel.programs import output_groups
from lawpal_stan._filter.states import States
from lawpal_stan._posterior.predictive import in_parts

_COVARIANCES_AT_ONCE, _COVARIANCES_KEPT = 2**20, 2**22
# The smoother's work is counted in multiplications. A step of the smallest block takes as long as so many.
_OVERHEAD, _USUAL_WORK = 10**4, 10**10
_FEWEST_DRAWS = 8


class Part(NamedTuple):
    """Some of the draws."""

    symbols: dict[str, Floats]
    record: Record
    states: States | None  # only where the record's means and variances are not enough


class History:
    """An iterable of `Part`. A small one is computed only once."""

    def __init__(self, filter: Filter, theta: Floats, *, smooth: bool) -> None:
        self.filter, self.theta, self.smooth = filter, theta, smooth
        self._with_states = smooth or bool(filter.problem.model.state_effects)
        n_blocks, n_rows = _blocks(filter)
        self._size = filter.problem.timeline.n_periods * n_blocks * n_rows**2
        self._kept: list[Part] = []

    def __iter__(self) -> Iterator[Part]:
        if self._size * len(self.theta) > _COVARIANCES_KEPT:
            return self._parts()
        self._kept = self._kept or list(self._parts())
        return iter(self._kept)

    def _parts(self) -> Iterator[Part]:
        filter, model = self.filter, self.filter.problem.model
        for symbols in in_parts(filter.problem, self.theta, max(_COVARIANCES_AT_ONCE // self._size, 1)):
            record = filter.record(symbols)
            states = filter.states(symbols, smooth=self.smooth) if self._with_states else None
            if states is not None:
                groups = output_groups(filter.system)[: len(model.compartments) + len(model.flows)]
                record = record._replace(outputs=states.totals(groups))
            yield Part(symbols, record, states)


def smoothable_draws(filter: Filter) -> float:
    """How many draws the smoother gets through in some seconds. Under one, it is too slow to run unasked."""
    n_blocks, n_rows = _blocks(filter)
    return _USUAL_WORK / (filter.problem.timeline.n_steps * n_blocks * (_OVERHEAD + n_rows**3))


def draws_with_states(filter: Filter, usual: int) -> int:
    return int(np.clip(smoothable_draws(filter), _FEWEST_DRAWS, usual))


def _blocks(filter: Filter) -> tuple[int, int]:
    """How many blocks the covariance has, and the rows of each."""
    model, n_states = filter.problem.model, len(filter.system.states)
    apart = filter.system.is_panel or model.covariance == "within_strata" or filter.likelihood != "moments"
    return (model.n_strata, n_states) if apart else (1, model.n_strata * n_states)
