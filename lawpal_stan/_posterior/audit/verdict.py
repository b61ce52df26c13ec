"""Grading the audit's measurements, and putting the grade into words. Every doubt counts against the fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lawpal_stan._inference.importance import FOR_AUDIT, Weights
from lawpal_stan._posterior.audit.result import LARGEST_SHIFT, AuditResult, Grade
from lawpal_stan._simulation.particle.estimate import remedy
from lawpal_stan.errors import option, worded

# These limits are judgements. Stricter ones would send more sound fits to the slow exact sampler.
_MOST_NOISE = 1.0  # With a noisier particle filter, the weights would mostly reflect its noise.
_MOST_DEAD = 0.5  # the share of the draws at which all particles may die
_FAR = 2.0  # With errors of this standard deviation, only about one draw in fifty would be effective.
_LEAST_PROBE_ESS = 10  # effective tail probes, which need give only a rough share
_MOST_UNSEEN = 0.05  # of the exact posterior, which is as much as one tail of a 90% interval
_LARGEST_SD_RATIO = 1.25  # between the exact and the fitted standard deviation, either way, in a fit that is "close"
_NOTABLE_ERROR = 0.25  # in one period's log-likelihood, for that period to be named


class Evidence(NamedTuple):
    """All that the audit measured. The public class `Audit` describes the fields that have no comment here."""

    likelihood: str
    particles: int
    noise: float
    spread: float
    dead: float  # the share of the draws at which every particle died, twice
    deaths: str  # the words for where particles died
    collapses: str  # the words for where the filter collapsed, if it did so at most of the draws
    blocks: bool
    fit_ess: float  # the lowest effective sample size among the fit's parameters
    weights: Weights  # that turn the audited draws into draws from the exact posterior
    probe_weights: Weights  # that do the same for the tail probes
    unseen: float
    shifts: pd.DataFrame
    periods: pd.DataFrame


def judge(evidence: Evidence, points: pd.DataFrame) -> AuditResult:
    """Grade the evidence and add a remedy. Corrected estimates are kept only if their weights can be trusted."""
    grade, verdict = _grade(evidence)
    shifts = evidence.shifts.copy()
    if grade not in ("close", "shifted"):
        shifts[["exact_mean", "exact_sd", "shift", "sd_ratio"]] = np.nan
    if grade not in ("close", "unknown"):
        better = "" if evidence.likelihood == "moments" else 'likelihood = "moments", or '
        verdict += _where(evidence)
        if not evidence.blocks:  # Exact sampling uses the whole filter.
            verdict += f" Fit again with {better}{option('method', 'particle')} for the exact posterior."
        elif better:
            verdict += ' Fit again with likelihood = "moments".'
    if evidence.blocks:
        verdict += (
            " This audit is not exact: a filter of all the coupled strata together would collapse, so a block particle "
            "filter stood in for the exact likelihood. It cannot see an error that comes from treating the strata's "
            "states as independent."
        )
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
        blocks=evidence.blocks,
    )


def _grade(evidence: Evidence) -> tuple[Grade, str]:
    """Return the grade, and its reason in words. The tests run from the gravest fault to the slightest."""
    name, particles = f"The {evidence.likelihood} likelihood", evidence.particles
    reference = "that of the block particle filter" if evidence.blocks else "the exact one"
    if evidence.dead > _MOST_DEAD:
        return "unknown", (
            f"Cannot tell: all {particles:,} particles died at {evidence.dead:.0%} of the draws, most often "
            f"{evidence.deaths}. Check that the model can give the counts there exactly, then try "
            f"{_more_particles(10 * particles, evidence.blocks)}."
        )
    if evidence.collapses:
        return "unknown", (
            f"Cannot tell: with {particles:,} particles the filter collapsed at most of the draws, "
            f"{evidence.collapses}. {remedy(_more_particles(10 * particles, evidence.blocks))}"
        )
    if not evidence.noise <= _MOST_NOISE:
        # The variance falls as one over the number of particles, so this many should bring the noise down to 0.5.
        enough = round(particles * 4 * min(evidence.noise, 5) ** 2)
        return "unknown", (
            f"Cannot tell: the particle filter is too noisy (standard deviation {evidence.noise:.1f}) to measure the "
            f"approximation against. Try {_more_particles(enough, evidence.blocks)}."
        )
    if evidence.spread > _FAR:
        return "far", (
            f"{name} is far from {reference}: its error varies by {evidence.spread:.1f} log units over the "
            "posterior. Do not rely on this fit's estimates or intervals."
        )
    if evidence.fit_ess < FOR_AUDIT.fewest_effective:
        return "unknown", (
            f"Cannot tell: the fit has only {evidence.fit_ess:.0f} effective draws. Make it converge, then audit it."
        )
    if doubt := _doubt(evidence):
        return "doubtful", f"{name} may mislead here, and reweighting cannot say by how much: {doubt}."
    shift = evidence.shifts["shift"].abs()
    ratio = np.maximum(evidence.shifts["sd_ratio"], 1 / evidence.shifts["sd_ratio"])
    if shift.max() <= LARGEST_SHIFT and ratio.max() <= _LARGEST_SD_RATIO:
        return "close", (
            f"{name} is close to {reference} for this fit: no mean would move by more than {shift.max():.2f} "
            f"posterior standard deviations, and no standard deviation by more than {ratio.max() - 1:.0%}."
        )
    return "shifted", (
        f"{name} distorts this posterior by a known amount: the mean of {shift.idxmax()} should move by "
        f"{shift.max():.2f} standard deviations, and the standard deviation of {ratio.idxmax()} should be "
        f"{evidence.shifts['sd_ratio'][ratio.idxmax()]:.2f} times as large. The table has the corrected values."
    )


def _doubt(evidence: Evidence) -> str:
    """Return the reason why the weights cannot be trusted, or an empty string if they can."""
    weights = evidence.weights
    if evidence.unseen > _MOST_UNSEEN:
        return "the exact posterior extends to values that the fit's draws miss, so its intervals may be too narrow"
    if not weights.meet(FOR_AUDIT):
        return (
            f"a few draws have most of the weight (Pareto k is {weights.pareto_k:.2f}, and {weights.effective:.0f} of "
            f"{len(weights.shares):,} are effective)"
        )
    if evidence.probe_weights.effective < _LEAST_PROBE_ESS:
        return "too few of the points tried beyond the fit's draws were plausible to show that it misses nothing"
    return ""


def _more_particles(number: int, blocks: bool) -> str:
    """Advise that many particles. The command line cannot give an audit any, so there it advises another way."""
    other_way = f"the exact fit, --method particle --particles {number}"
    if blocks:
        other_way = f"fit.audit(particles={number}) in Python"
    return worded(python=f"particles={number}", command_line=other_way)


def _where(evidence: Evidence) -> str:
    """Return a sentence that names up to three periods whose errors stand out from the noise, if any do."""
    periods = evidence.periods
    size = np.hypot(periods["error"], periods["spread"])
    worst = size[(size > _NOTABLE_ERROR) & (size > 2 * periods["noise"])].nlargest(3).index.sort_values()
    if worst.empty:
        return ""
    labels = worst.strftime("%Y-%m-%d") if isinstance(worst, pd.DatetimeIndex) else [f"period {at}" for at in worst]
    return f" The error is largest at {', '.join(labels)}."
