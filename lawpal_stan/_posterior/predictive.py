"""Counts from the stochastic model, run from its start with drawn parameters, and how rough they are."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base.arrays import Floats
from lawpal_stan._problem.problem import Problem
from lawpal_stan._simulation.simulator import Simulator

_NUMBERS_IN_A_PART = 2**19
_SIMULATED_IN_A_PART = 2**21  # Larger, since the simulator pays for each step of each part in Python.
_FEWEST_PREDICTIONS = 50
_RARE, _UNUSUAL = 0.01, 0.05  # p-values this near to 0 or 1


def in_parts(
    problem: Problem, theta: Floats, most: int = _NUMBERS_IN_A_PART, *, numbers: int = _NUMBERS_IN_A_PART
) -> Iterator[dict[str, Floats]]:
    """The symbols for (draw, entry), some draws at a time: each can have a value for every step and stratum."""
    size = min(max(numbers // (problem.timeline.n_steps * problem.model.n_strata), 1), most)
    for start in range(0, len(theta), size):
        yield problem.symbols(problem.layout.unpack(theta[start : start + size]))


def predictive_counts(problem: Problem, theta: Floats, rng: np.random.Generator) -> Floats:
    """(draw, period, stream, stratum). Missing counts are predicted too; NaN is where no window ends."""
    simulator = Simulator(problem)
    parts = in_parts(problem, theta, numbers=_SIMULATED_IN_A_PART)
    with np.errstate(over="ignore"):  # A wild prior draw has an infinite rate, which moves everyone.
        return np.concatenate([simulator.run(symbols, rng).counts for symbols in parts])


def took_off(problem: Problem, predicted: xr.Dataset) -> np.ndarray:
    """For each predicted epidemic, whether it has a tenth of the observed cases. The observed one did not die out."""
    observed, totals = 0.0, np.zeros(predicted.sizes["sample"])
    for number, stream in enumerate(problem.model.streams):
        if stream.family.signal == "events":
            counts = problem.observations.counts[:, number]
            simulated = predicted[stream.name].to_numpy().reshape(len(totals), len(counts), -1)
            observed += np.nansum(counts)
            totals += simulated[:, ~np.isnan(counts[:, : simulated.shape[2]])].sum(axis=1)
    return totals >= observed // 10


def roughness_table(problem: Problem, predicted: xr.Dataset) -> pd.DataFrame:
    """For each stream, the roughness of its counts among those of predictions with the same gaps."""
    if (alive := took_off(problem, predicted)).sum() >= _FEWEST_PREDICTIONS:
        predicted = predicted.isel(sample=alive)
    rows = {}
    for number, stream in enumerate(problem.model.streams):
        spans = problem.timeline.spans[:, number]
        ends = np.flatnonzero(spans)
        lengths = spans[ends, None] if stream.flows else 1
        simulated = predicted[stream.name].to_numpy()[:, ends]
        simulated = (simulated if simulated.ndim == 3 else simulated[..., None]) / lengths
        observed = problem.observations.counts[ends, number, : simulated.shape[2]] / lengths
        rows[stream.name] = _compared(
            float(roughness(observed[None])[0]), roughness(np.where(np.isnan(observed), np.nan, simulated))
        )
    columns = ["observed", "predicted", "predicted_lb", "predicted_ub", "p_value", "verdict"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("stream")


def roughness(series: Floats) -> Floats:
    """How far counts lie from the mean of their two neighbours, as a share of their size, from (draw, time, stratum).

    A trend adds nothing to it, and being a share, it does not mistake a larger epidemic for a rougher one.
    """
    middle, beside = series[:, 1:-1], (series[:, :-2] + series[:, 2:]) / 2
    with np.errstate(invalid="ignore"):
        return np.nansum(abs(middle - beside), axis=(1, 2)) / np.nansum(abs(middle + beside) / 2, axis=(1, 2))


def _compared(observed: float, predicted: Floats) -> tuple[float | str, ...]:
    predicted = predicted[np.isfinite(predicted)]  # An epidemic with no cases has no roughness.
    if np.isnan(observed) or len(predicted) < _FEWEST_PREDICTIONS:
        return observed, np.nan, np.nan, np.nan, np.nan, "too few counts"
    p_value = float(np.mean(predicted > observed) + np.mean(predicted == observed) / 2)
    tail, fault = min((p_value, "too smooth"), (1 - p_value, "too rough"))
    verdict = fault if tail < _RARE else f"somewhat {fault}" if tail < _UNUSUAL else "like the data"
    return observed, *np.quantile(predicted, [0.5, 0.05, 0.95]), p_value, verdict
