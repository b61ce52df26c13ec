"""Whether a fit's one-step predictions are calibrated.

The probability integral transform (PIT) of a count is the predicted probability of a lower one. Under a true model the
PITs are uniform and independent. So the check compares their distribution with a uniform one, and tests their
autocorrelation. It does that for each stream as a whole, and for each of its strata, since the other strata could hide
a fault in one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import special

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.display import Prose, listed
from lawpal_stan._description.parts import Stream
from lawpal_stan._filter.filter import Filter
from lawpal_stan._posterior import false_alarms
from lawpal_stan._posterior.checks import advice
from lawpal_stan._posterior.checks.finding import Finding
from lawpal_stan._posterior.one_step import OneStep
from lawpal_stan._problem.problem import Problem

# A judgement: among many thousands of counts, a lower autocorrelation would be significant but harmless.
_SLIGHT_CORRELATION = 0.1
_FEWEST_COUNTS = 10  # pairs of successive counts. A judgement: with fewer, the tests could detect almost nothing.
# All the PITs are used, but more than so many are given the margin of so many. That keeps slight faults from failing a
# fit.
_MOST_EVIDENCE = 1_000
_MOST_LEVELS, _SIMULATIONS = 100, 10_000  # of the band. They trade its precision for time.

CALIBRATED = "calibrated"
_FAULTS = ("too narrow", "too wide", "too low", "too high", "wrong in runs")


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationResult(Prose):
    """Where each count fell in its prediction. The public subclass `OneStepCalibration` adds the plot."""

    #: The probability integral transform (PIT) of each count, by stream, time and any stratum.
    pit: pd.Series
    #: By stream: the shares of counts in their 50% and 90% intervals, the PIT's autocorrelation, and a verdict.
    table: pd.DataFrame
    #: A row for each fault of each stream, with the strata that show it on their own, and a remedy.
    faults: pd.DataFrame = field(default_factory=lambda: _fault_table([]))
    #: That of the filter which made the predictions.
    likelihood: str = "moments"

    @property
    def ok(self) -> bool:
        """Whether no stream is badly calibrated."""
        return bool(self.table["verdict"].isin([CALIBRATED, "too few counts"]).all())

    def __str__(self) -> str:
        lines = []
        for row in self.table.itertuples():
            outcome = f"One-step predictions of {row.Index} by the {self.likelihood} filter: {row.verdict}."
            coverage = f"Their 90% intervals hold {row.cover_90:.0%} of {row.counts:,} counts."
            faults = self.faults[self.faults["stream"] == row.Index]
            places = [
                f"They are most clearly {each.fault} in {listed(list(each.strata))}."
                for each in faults.itertuples()
                if each.strata
            ]
            lines.append(" ".join([outcome, coverage, *places, *faults["remedy"]]))
        return "\n".join(lines)


def measure_calibration(filter: Filter, predictions: OneStep) -> CalibrationResult:
    """Label the PIT of each count, and judge each stream."""
    problem, model = filter.problem, filter.problem.model
    labels = {"stream": [stream.name for stream in model.streams], "time": problem.timeline.index}
    labels |= {"stratum": model.strata.names} if model.strata else {}
    index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    pit = pd.Series(predictions.pit.swapaxes(0, 1).ravel(), index, name="pit").dropna()

    n_counts = np.isfinite(predictions.pit).sum(axis=0)  # (stream, stratum)
    n_streams, n_series = int(n_counts.any(axis=1).sum()), int((n_counts > _FEWEST_COUNTS).sum())
    rows, faults = {}, []
    for number, stream in enumerate(model.streams):
        if not n_counts[number].any():
            continue
        own = predictions.pit[:, number]
        by_stratum = [values[~np.isnan(values)] for values in own.T]
        found: dict[str, list[str]] = {fault: [] for fault in _stream_faults(by_stratum, n_streams)}
        if model.strata and np.count_nonzero(n_counts[number]) > 1:
            for name, values in zip(model.strata.names, by_stratum, strict=True):
                for fault in _stratum_faults(values, n_series):
                    found.setdefault(fault, []).append(name)
        in_order = [fault for fault in _FAULTS if fault in found]
        rows[stream.name] = _table_row(by_stratum, in_order)
        faults += [(stream.name, fault, tuple(found[fault]), _remedy(fault, problem, stream)) for fault in in_order]
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("stream")
    return CalibrationResult(pit, table, _fault_table(faults), filter.likelihood)


def _fault_table(rows: list[tuple[str, str, tuple[str, ...], str]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["stream", "fault", "strata", "remedy"])


def calibration_findings(calibration: CalibrationResult) -> dict[tuple[str, ...], Finding]:
    """Return a finding for each fault, under its stream and its name."""
    findings: dict[tuple[str, ...], Finding] = {}
    for stream, fault, strata, remedy in calibration.faults.itertuples(index=False):
        where = f", most clearly in {listed(list(strata))}" if strata else ""
        text = f"One-step predictions of {stream} are {fault}{where}."
        findings[stream, fault] = Finding("counts", "calibration", text, remedy)
    return findings


def _remedy(fault: str, problem: Problem, stream: Stream) -> str:
    """Say what the fault means, and what to try."""
    model, weekday = problem.model, advice.weekday_effect(problem, stream)
    if fault == "too narrow":
        remedy = advice.sentence(advice.more_noise(model, stream), weekday, advice.changing_rates(model))
        return f"The counts vary more than the model allows. {remedy}"
    if fault == "too wide":
        return f"The counts vary less than the model expects. {advice.sentence(advice.less_noise(stream))}"
    if fault == "wrong in runs":
        return f"Successive counts miss on the same side. {advice.sentence(advice.changing_rates(model), weekday)}"
    side = "above" if fault == "too low" else "below"
    return f"The counts tend to lie {side} their predictions. Check the priors and the initial state."


def pit_envelope(pit: Floats, n_streams: int) -> tuple[Floats, ...]:
    """Return levels from 0 to 1, the share of one stream's PITs up to each, and the lower and upper edges of a band.

    Under a true model, the shares of all the streams stay within their bands at every level, except with the chance
    `false_alarms.DISTRIBUTION`.
    """
    levels, lower, upper = _band(min(len(pit), _MOST_EVIDENCE), false_alarms.DISTRIBUTION / n_streams)
    found = np.searchsorted(np.sort(pit), levels, side="right") / len(pit)
    return tuple(np.concatenate([[0], values, [1]]) for values in (levels, found, lower, upper))


@lru_cache
def _band(n_counts: int, chance: float) -> tuple[Floats, ...]:
    """Return levels, and the edges of a band that so many uniform PITs leave at some level with at most that chance.

    The number of PITs up to a level is binomial. The band holds the numbers whose tail probability is above a limit,
    which is the same at every level and is found by simulation (Säilynoja, Bürkner and Vehtari, 2022).
    """
    n_parts = min(n_counts, _MOST_LEVELS)
    if n_parts < 2:
        return tuple(np.empty((3, 0)))
    levels, numbers = np.arange(1, n_parts) / n_parts, np.arange(n_counts + 1)[:, None]
    at_most, at_least = special.bdtr(numbers, n_counts, levels), special.bdtrc(numbers - 1, n_counts, levels)
    tails = np.minimum(at_most, at_least)  # (number, level)
    in_parts = np.random.default_rng(0).multinomial(n_counts, np.full(n_parts, 1 / n_parts), _SIMULATIONS)
    least_tails = np.take_along_axis(tails, in_parts.cumsum(axis=1)[:, :-1], axis=0).min(axis=1)
    inside = tails >= np.quantile(least_tails, chance, method="lower")
    lowest, highest = inside.argmax(axis=0), n_counts - inside[::-1].argmax(axis=0)
    return levels, lowest / n_counts, highest / n_counts


def _table_row(by_stratum: list[Floats], faults: list[str]) -> dict[str, float | str]:
    """Return one stream's coverage, autocorrelation and verdict, from the PITs of each stratum in order of time."""
    distance = np.abs(np.concatenate(by_stratum) - 0.5)
    autocorrelation, n_pairs = _autocorrelation(by_stratum)
    return {
        "counts": len(distance),
        "cover_50": float((distance < 0.25).mean()),
        "cover_90": float((distance < 0.45).mean()),
        "autocorrelation": autocorrelation,
        "verdict": (" and ".join(faults) or CALIBRATED) if n_pairs >= _FEWEST_COUNTS else "too few counts",
    }


def _stream_faults(by_stratum: list[Floats], n_streams: int) -> Iterator[str]:
    """Yield what is wrong with the predictions of all a stream's strata together."""
    autocorrelation, n_pairs = _autocorrelation(by_stratum)
    if n_pairs < _FEWEST_COUNTS:
        return
    pit = np.concatenate(by_stratum)
    _, found, lower, upper = pit_envelope(pit, n_streams)
    if np.any((found < lower - 1e-9) | (found > upper + 1e-9)):
        yield _largest_departure(pit)[0]
    if _has_runs(autocorrelation, n_pairs, false_alarms.RUNS / n_streams):
        yield "wrong in runs"


def _stratum_faults(pit: Floats, n_series: int) -> Iterator[str]:
    """Yield what is wrong with the predictions of one stream in one stratum, which is one of so many series."""
    autocorrelation, n_pairs = _autocorrelation([pit])
    if n_pairs < _FEWEST_COUNTS:
        return
    chance = false_alarms.SINGLE_STRATA / n_series / len(_FAULTS)
    fault, size = _largest_departure(pit)
    if size * math.sqrt(min(len(pit), _MOST_EVIDENCE)) > -special.ndtri(chance):
        yield fault
    if _has_runs(autocorrelation, n_pairs, chance):
        yield "wrong in runs"


def _largest_departure(pit: Floats) -> tuple[str, float]:
    """Name the way in which the PITs depart most from uniform, and give its size in standard deviations of one PIT."""
    # A uniform PIT has a standard deviation of 1/√12, and its distance from a half has one of 1/√48.
    shift = (pit.mean() - 0.5) * math.sqrt(12)
    spread = (np.abs(pit - 0.5).mean() - 0.25) * math.sqrt(48)
    if abs(shift) > abs(spread):
        return "too low" if shift > 0 else "too high", abs(shift)
    return "too narrow" if spread > 0 else "too wide", abs(spread)


def _autocorrelation(by_stratum: list[Floats]) -> tuple[float, int]:
    """Return the correlation of successive residuals within strata, or NaN if they are too few, and how many pairs."""
    residuals = [special.ndtri(pit.clip(1e-6, 1 - 1e-6)) for pit in by_stratum]
    before, after = (np.concatenate([each[part] for each in residuals]) for part in (np.s_[:-1], np.s_[1:]))
    if len(before) < _FEWEST_COUNTS:
        return math.nan, len(before)
    with np.errstate(invalid="ignore"):
        return float(np.corrcoef(before, after)[0, 1]), len(before)


def _has_runs(autocorrelation: float, n_pairs: int, chance: float) -> bool:
    """Say whether the autocorrelation matters, and is higher than a true model's would be but for that chance."""
    return bool(autocorrelation > max(-special.ndtri(chance) / math.sqrt(n_pairs), _SLIGHT_CORRELATION))
