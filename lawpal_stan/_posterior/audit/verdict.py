"""From the audit's measurements to a verdict. Every doubt counts against the fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lawpal_stan._inference.importance import FOR_AUDIT, Weights
from lawpal_stan._posterior.audit.result import LARGEST_SHIFT, AuditResult, Grade
from lawpal_stan.errors import option, worded

_MOST_NOISE, _MOST_DEAD = 1.0, 0.5
_FAR = 2.0  # With errors of this spread, weights keep one draw in fifty.
_LEAST_PROBE_ESS = 10
_MOST_UNSEEN = 0.05
_LARGEST_SD_RATIO = 1.25
_NOTABLE_ERROR = 0.25  # in one period


class Evidence(NamedTuple):
    """The fields that `AuditResult` shares are described there."""

    likelihood: str
    particles: int
    noise: float
    spread: float
    dead: float  # the share of the draws at which every particle died, twice
    deadliest: str  # the period where that happened most
    fit_ess: float
    weights: Weights
    probe_weights: Weights
    unseen: float
    shifts: pd.DataFrame
    periods: pd.DataFrame


def judge(evidence: Evidence, points: pd.DataFrame) -> AuditResult:
    grade, verdict = _grade(evidence)
    shifts = evidence.shifts.copy()
    if grade not in ("close", "shifted"):
        shifts[["exact_mean", "exact_sd", "shift", "sd_ratio"]] = np.nan
    if grade not in ("close", "unknown"):
        better = "" if evidence.likelihood == "moments" else 'likelihood = "moments", or '
        verdict += f"{_where(evidence)} Fit again with {better}{option('method', 'particle')} for the exact posterior."
    return AuditResult(
        grade=grade,
        verdict=verdict,
        likelihood=evidence.likelihood,
        spread=evidence.spread,
        noise=evidence.noise,
        particles=evidence.particles,
        pareto_k=evidence.weights.pareto_k,
        unseen=evidence.unseen,
        shifts=shifts,
        periods=evidence.periods,
        points=points,
    )


def _grade(evidence: Evidence) -> tuple[Grade, str]:
    name, particles = f"The {evidence.likelihood} likelihood", evidence.particles
    if evidence.dead > _MOST_DEAD:
        return "unknown", (
            f"Cannot tell: all {particles:,} particles died at {evidence.dead:.0%} of the draws, most often at "
            f"{evidence.deadliest}. Check that the model can give the counts there exactly, then try "
            f"{_more_particles(10 * particles)}."
        )
    if not evidence.noise <= _MOST_NOISE:
        return "unknown", (
            f"Cannot tell: the particle filter is too noisy (standard deviation {evidence.noise:.1f}) to measure the "
            f"approximation against. Try {_more_particles(round(particles * 4 * min(evidence.noise, 5) ** 2))}."
        )
    if evidence.spread > _FAR:
        return "far", (
            f"{name} is far from the exact one: its error varies by {evidence.spread:.1f} log units over the "
            "posterior. Do not rely on this fit's estimates or intervals."
        )
    if evidence.fit_ess < FOR_AUDIT.fewest_effective:
        return "unknown", (
            f"Cannot tell: the fit has only {evidence.fit_ess:.0f} effective draws. Make it converge, then audit it."
        )
    if doubt := _doubt(evidence):
        return "doubtful", f"{name} may mislead here, and reweighting cannot say by how much: {doubt}."
    shift, ratio = evidence.shifts["shift"].abs(), np.exp(np.log(evidence.shifts["sd_ratio"]).abs())
    if shift.max() <= LARGEST_SHIFT and ratio.max() <= _LARGEST_SD_RATIO:
        return "close", (
            f"{name} is close to the exact one for this fit: no mean would move by more than {shift.max():.2f} "
            f"posterior standard deviations, and no standard deviation by more than {ratio.max() - 1:.0%}."
        )
    return "shifted", (
        f"{name} distorts this posterior by a known amount: the mean of {shift.idxmax()} should move by "
        f"{shift.max():.2f} standard deviations, and the standard deviation of {ratio.idxmax()} should be "
        f"{evidence.shifts['sd_ratio'][ratio.idxmax()]:.2f} times as large. The table has the corrected values."
    )


def _doubt(evidence: Evidence) -> str:
    """Why the weights cannot be trusted, or nothing."""
    weights = evidence.weights
    if evidence.unseen > _MOST_UNSEEN:
        return "the exact posterior reaches into places that the fit's draws miss, so its intervals may be too narrow"
    if not weights.meet(FOR_AUDIT):
        return (
            f"a few draws carry the weight (Pareto k is {weights.pareto_k:.2f}, and {weights.effective:.0f} of "
            f"{len(weights.shares):,} are effective)"
        )
    if evidence.probe_weights.effective < _LEAST_PROBE_ESS:
        return "the search beyond the fit's draws found too few good points to rule out more of the posterior there"
    return ""


def _more_particles(number: int) -> str:
    """On the command line, `--particles` is for the exact sampler, and an audit takes none."""
    return worded(python=f"particles={number}", command_line=f"the exact fit, --method particle --particles {number}")


def _where(evidence: Evidence) -> str:
    periods = evidence.periods
    size = np.hypot(periods["error"], periods["spread"])
    worst = size[(size > _NOTABLE_ERROR) & (size > 2 * periods["noise"])].nlargest(3).index.sort_values()
    if worst.empty:
        return ""
    labels = worst.strftime("%Y-%m-%d") if isinstance(worst, pd.DatetimeIndex) else [f"period {at}" for at in worst]
    return f" The error is largest at {', '.join(labels)}."
