"""Running the stochastic model on from the filtered state."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._description.checks import MAX_COVARIANCE
from lawpal_stan._description.lowering import lower
from lawpal_stan._filter.filter import Filter, Record
from lawpal_stan._filter.states import States
from lawpal_stan._forecast.state import draw_state
from lawpal_stan._problem.completeness import is_final
from lawpal_stan._problem.layout import Values
from lawpal_stan._problem.observations import Observations, by_stratum, stream_dataset
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.timeline import Timeline
from lawpal_stan._simulation.simulator import Paths
from lawpal_stan.errors import LawpalError, LawpalWarning, worded

_NUMBERS_IN_A_PART = 2**22
_PATHS = ("sample", "time")


class Start(NamedTuple):
    """For each member of a batch: where a simulation resumes, and how the epidemic got there."""

    resume: tuple[int, Floats] | None  # None at the very start, where the simulator draws the state itself
    histories: Floats  # (history, period, compartments then flows, stratum): the filtered means
    history: Ints  # which of them is each member's


@dataclass(frozen=True, eq=False)
class _Paused(Timeline):
    """The first periods of a timeline. Unlike a plain cut, it knows of the windows that are still open as it ends."""

    whole: Timeline

    @property
    def opens(self) -> NDArray[np.bool_]:  # type: ignore[override]
        return self.whole.opens[: self.n_steps]


class Origin:
    """The start of one period of a problem, given the counts before it.

    Whatever likelihood gave the parameters, the state comes from the `moments` filter, which is the nearest to the
    exact one. The Poisson filters are too sure of the state, and serve only where that one cannot.
    """

    def __init__(self, problem: Problem, period: int) -> None:
        self._problem, self.period = problem, period
        self._system = lower(problem.model, "exact", for_output=True)
        head = problem.timeline.resized(period)
        timeline = _Paused(**{field.name: getattr(head, field.name) for field in fields(head)}, whole=problem.timeline)
        before = Problem(Observations(timeline, problem.observations.counts[:period]))
        model = problem.model
        alone = self._system.is_panel or model.covariance == "within_strata"
        self._block = sum(part.tally_of is None for part in self._system.states) * (1 if alone else model.n_strata)
        affordable = self._block <= MAX_COVARIANCE or model.likelihood == "moments"
        likelihoods = dict.fromkeys(["moments"] * affordable + [model.likelihood])
        self._filters = [Filter(before, likelihood) for likelihood in likelihoods]

    def parts(self, values: Values, samples: int) -> Iterator[dict[str, Floats]]:
        """The symbols of the samples, a few at a time, since each sample has a path and a covariance."""
        size = len(self._system.states) * self._problem.model.n_strata
        covariance = size * self._block * (self._filters[0].likelihood == "moments")
        batch = max(_NUMBERS_IN_A_PART // (covariance + size * self._problem.timeline.n_periods), 1)
        for first in range(0, samples, batch):
            yield self._problem.symbols({name: value[first : first + batch] for name, value in values.items()})

    def draw(self, symbols: Mapping[str, Floats], rng: np.random.Generator) -> Start:
        model, batch = self._problem.model, max(map(len, symbols.values()))
        if not self.period:
            nothing = np.empty((1, 0, len(model.compartments) + len(model.flows), model.n_strata))
            return Start(None, nothing, np.zeros(batch, dtype=np.int64))
        past, layout = self._filters[0].problem, self._filters[0].problem.layout
        values = {
            name: _until(symbols[name], self._problem.layout.shapes[name], shape)
            for name, shape in layout.shapes.items()
        }
        # Paths that differ only in what is to come need the filter once.
        distinct, member = np.unique(layout.pack(values), axis=0, return_inverse=True)
        record = self._filtered(past.symbols(layout.unpack(distinct)))
        state = draw_state(self._system, States(*(part[member] for part in record.last)), rng)
        return Start((self.period, state), record.outputs[..., 0].copy(), member)

    def _filtered(self, symbols: Mapping[str, Floats]) -> Record:
        for filter in self._filters:
            record = filter.record(symbols)
            if all(np.isfinite(part).all() for part in record.last):
                if filter.likelihood != "moments":
                    warnings.warn(
                        'The "moments" filter is too large for this model or failed on it, so the hidden state was '
                        "drawn as independent Poisson counts. The intervals of the first periods may be too narrow.",
                        LawpalWarning,
                        stacklevel=2,
                    )
                return record
        raise LawpalError(
            "The filter fails for some draws, so there is no state to go on from. "
            + worded(python="See fit.diagnose().", command_line="See the fit's report.")
        )


def _until(symbol: Floats, whole: tuple[int, ...], shape: tuple[int, ...]) -> Floats:
    """A parameter's values without the deviates of later periods."""
    return symbol.reshape(len(symbol), *whole)[(slice(None), *map(slice, shape))]


def labelled(problem: Problem, n_observed: int, runs: list[tuple[Start, Paths]]) -> xr.Dataset:
    """The parts of a simulation as one Dataset, with the counts of the first `n_observed` periods beside them."""
    model, timeline = problem.model, problem.timeline
    history = np.stack([start.histories[at] for start, _ in runs for at in start.history])
    paths = Paths(*map(np.concatenate, zip(*(paths for _, paths in runs), strict=True)))
    first, observed = history.shape[1], stream_dataset(timeline, problem.observations.counts)
    final = is_final(timeline)

    dataset = xr.Dataset(coords=observed.isel(time=slice(first, None)).coords)
    for number, stream in enumerate(model.streams):
        observed.coords[f"{stream.name}_final"] = "time", final[:, number].all(axis=1)
        drawn = paths.counts[:, :, number, : 1 if stream.total else None]
        values = drawn.astype(float if stream.is_real or np.isnan(drawn).any() else np.int64)
        dataset[stream.name] = (_PATHS, values[..., 0]) if stream.total else by_stratum(model, _PATHS, values)
        dataset[stream.name].attrs["kind"] = (
            "incidence" if stream.flows else "signal" if stream.is_real else "prevalence"
        )
    dataset["reporting"] = by_stratum(model, (*_PATHS, "stream"), paths.reporting)
    for prefix, outputs in (("", paths.outputs), ("filtered_", history)):
        parts = np.split(outputs, [len(model.compartments)], axis=2)
        for dim, part in zip(("compartment", "flow"), parts, strict=True):
            dataset[f"{prefix}{dim}s"] = by_stratum(model, ("sample", f"{prefix}time", dim), part)
    effects = [state.effect for state in lower(model, "exact", for_output=True).states if state.effect]
    for name, path in zip(effects, np.moveaxis(paths.effects, 2, 0), strict=True):
        dataset[name] = by_stratum(model, _PATHS, path)
    amounts = [*model.reservoirs, *(flow.name for flow in model.flows if not model.moves_people(flow))]
    dataset["compartments"].attrs |= {"amounts": ", ".join(amounts)} if amounts else {}
    prefixed = {name: f"observed_{name}" for name in observed.variables if name != "stratum"}
    return dataset.assign(observed.isel(time=slice(n_observed)).rename(prefixed)).assign_coords(
        filtered_time=timeline.index[:first].rename("filtered_time"),
        stream=[stream.name for stream in model.streams],
        compartment=list(model.compartments),
        flow=[flow.name for flow in model.flows],
    )
