"""Whether a fit's one-step predictions are calibrated.

The probability integral transform (PIT) of a count is the predicted probability of a lower one. Under a true model the
PITs are uniform and independent. So the check compares their distribution with a uniform one, and tests their
autocorrelation.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from arviz_stats.ecdf_utils import ecdf_pit
from scipy import special

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.display import Prose
from lawpal_stan._posterior.checks.finding import Finding
from lawpal_stan._posterior.posterior import Posterior

_CONFIDENCE = 0.99  # of each of the two tests, so that a true model fails each once in a hundred
# A judgement: among many thousands of counts, a lower autocorrelation would be significant but harmless.
_SLIGHT_CORRELATION = 0.1
_FEWEST_COUNTS = 10  # pairs of successive counts. A judgement: with fewer, the tests could detect almost nothing.
_MOST_IN_ENVELOPE = 1_000  # More PITs are thinned. That limits the time, and keeps slight faults from failing a fit.
_SIMULATIONS = 500  # from which ArviZ finds the band

CALIBRATED = "calibrated"

_ADVICE = {
    "too narrow": "The counts vary more than the model allows: add noise to reporting or to transmission.",
    "too wide": "The counts vary less than the model expects: narrow the priors of its noise, or remove some.",
    "too low": "The counts tend to lie above their predictions: check the priors and the initial state.",
    "too high": "The counts tend to lie below their predictions: check the priors and the initial state.",
    "wrong in runs": "Successive counts miss on the same side: try a weekday effect, or changing transmission.",
}


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationResult(Prose):
    """Where each count fell in its prediction. The public subclass `OneStepCalibration` adds the plot."""

    #: The probability integral transform (PIT) of each count, by stream, time and any stratum.
    pit: pd.Series
    #: By stream: the shares of counts in their 50% and 90% intervals, the PIT's autocorrelation, and a verdict.
    table: pd.DataFrame

    @property
    def ok(self) -> bool:
        """Whether no stream is badly calibrated."""
        return bool(self.table["verdict"].isin([CALIBRATED, "too few counts"]).all())

    def __str__(self) -> str:
        lines = []
        for row in self.table.itertuples():
            outcome = f"One-step predictions of {row.Index}: {row.verdict}."
            coverage = f"Their 90% intervals hold {row.cover_90:.0%} of {row.counts:,} counts."
            lines.append(" ".join([outcome, coverage, *_remedies(row.verdict)]))
        return "\n".join(lines)


def measure_calibration(posterior: Posterior) -> CalibrationResult:
    """Label the PIT of each count, and judge each stream."""
    problem, values = posterior.problem, posterior.one_step.pit
    labels = {"stream": [stream.name for stream in problem.model.streams], "time": problem.timeline.index}
    labels |= {"stratum": problem.model.strata.names} if problem.model.strata else {}
    index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    pit = pd.Series(values.swapaxes(0, 1).ravel(), index, name="pit").dropna()
    rows = {stream: _table_row(values) for stream, values in pit.groupby("stream", sort=False)}
    return CalibrationResult(pit, pd.DataFrame.from_dict(rows, orient="index").rename_axis("stream"))


def calibration_findings(calibration: CalibrationResult) -> Iterator[Finding]:
    """Yield a finding for each stream that is badly calibrated."""
    for row in calibration.table.itertuples():
        if remedies := _remedies(row.verdict):
            text = f"One-step predictions of {row.Index} are {row.verdict}."
            yield Finding("counts", "calibration", text, " ".join(remedies))


def _remedies(verdict: str) -> list[str]:
    """Return the advice for each fault that a stream's verdict names."""
    return [advice for fault, advice in _ADVICE.items() if fault in verdict]


def pit_envelope(pit: Floats) -> tuple[Floats, ...]:
    """Return levels from 0 to 1, the share of the PITs up to each, and the lower and upper edges of a band.

    Under a true model, the shares stay within the band at every level at once with probability `_CONFIDENCE`.
    """
    kept = np.sort(pit[:: math.ceil(len(pit) / _MOST_IN_ENVELOPE)])
    levels, lower, upper = _band(len(kept))
    found = np.searchsorted(kept, levels, side="right") / len(kept)
    return tuple(np.concatenate([[0], values, [1]]) for values in (levels, found, lower, upper))


@lru_cache
def _band(n_counts: int) -> tuple[Floats, ...]:
    """Return the levels and the band's edges for so many counts. They take a simulation, so they are cached."""
    levels, _, lower, upper = (
        ecdf_pit(np.zeros(n_counts), _CONFIDENCE, _SIMULATIONS) if n_counts > 1 else np.empty((4, 0))
    )
    return levels, lower, upper


def _table_row(pit: pd.Series) -> dict[str, float | str]:
    """Return one stream's coverage, autocorrelation and verdict."""
    distance = (pit - 0.5).abs()
    normal = pd.Series(special.ndtri(pit.clip(1e-6, 1 - 1e-6)), pit.index)
    before = normal.groupby("stratum").shift() if "stratum" in pit.index.names else normal.shift()
    enough = before.count() >= _FEWEST_COUNTS
    autocorrelation = normal.corr(before) if enough else math.nan
    faults = " and ".join(_faults(pit.to_numpy(), autocorrelation))
    return {
        "counts": len(pit),
        "cover_50": float((distance < 0.25).mean()),
        "cover_90": float((distance < 0.45).mean()),
        "autocorrelation": autocorrelation,
        "verdict": (faults or CALIBRATED) if enough else "too few counts",
    }


def _faults(pit: Floats, autocorrelation: float) -> Iterator[str]:
    """Yield what is wrong with one stream's predictions, as keys of `_ADVICE`."""
    _, found, lower, upper = pit_envelope(pit)
    if np.any((found < lower - 1e-9) | (found > upper + 1e-9)):
        # The larger of two departures names the fault. A uniform PIT has a standard deviation of 1/√12, and its
        # distance from a half has one of 1/√48.
        shift = (pit.mean() - 0.5) * math.sqrt(12)
        spread = (np.abs(pit - 0.5).mean() - 0.25) * math.sqrt(48)
        if abs(shift) > abs(spread):
            yield "too low" if shift > 0 else "too high"
        else:
            yield "too narrow" if spread > 0 else "too wide"
    if autocorrelation > max(special.ndtri(_CONFIDENCE) / math.sqrt(len(pit)), _SLIGHT_CORRELATION):
        yield "wrong in runs"
