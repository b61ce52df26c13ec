"""`VerdictResult`: three separate questions about a fit, since it can pass any two and fail the third.

Did the sampler work? Does the model reproduce the counts? Do the estimates sit easily with the priors?
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from lawpal_stan._base.console import say
from lawpal_stan._base.display import Prose
from lawpal_stan._posterior.checks.calibration import CalibrationResult, calibration_findings, measure_calibration
from lawpal_stan._posterior.checks.epidemics import epidemic_findings
from lawpal_stan._posterior.checks.finding import Finding
from lawpal_stan._posterior.checks.priors import headline_table, prior_findings, prior_table
from lawpal_stan._posterior.checks.residuals import outlier_findings, stretch_findings
from lawpal_stan._posterior.diagnosis import Diagnosis
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan.errors import LawpalWarning, worded

PASSES = "passes"


@dataclass(frozen=True, eq=False, repr=False)
class VerdictResult(Prose):
    """The outcome of all the checks of a fit. The public subclass `Verdict` documents the fields."""

    diagnosis: Diagnosis
    findings: tuple[Finding, ...]
    outliers: pd.DataFrame
    calibration: CalibrationResult
    parameters: pd.DataFrame
    headlines: pd.DataFrame

    @property
    def converged(self) -> bool:
        """Whether the sampler worked."""
        return self.diagnosis.ok

    @property
    def fits_counts(self) -> bool:
        """Whether the model's predictions are consistent with the counts."""
        return not any(finding.serious for finding in self.findings if finding.about == "counts")

    @property
    def fits_priors(self) -> bool:
        """Whether every estimate lies where its prior allows."""
        return not any(finding.serious for finding in self.findings if finding.about == "priors")

    @property
    def ok(self) -> bool:
        """Whether the fit has converged, and agrees with both the counts and the priors."""
        return self.status == PASSES

    @property
    def status(self) -> str:
        """The first that holds of "not converged", "misses the counts", "strains the priors" and "passes"."""
        if not self.converged:
            return "not converged"
        return "misses the counts" if not self.fits_counts else PASSES if self.fits_priors else "strains the priors"

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        parts = [[" ".join(opening).strip(), *points] for *opening, points in (on_counts(self), on_priors(self))]
        return "\n".join([str(self.diagnosis), *("\n- ".join(part) for part in parts)])


def judge(posterior: Posterior) -> VerdictResult:
    calibration, parameters, headlines = (
        measure_calibration(posterior),
        prior_table(posterior),
        headline_table(posterior),
    )
    findings = (
        *outlier_findings(posterior),
        *stretch_findings(posterior),
        *calibration_findings(calibration),
        *epidemic_findings(posterior),
        *prior_findings(parameters, headlines),
    )
    return VerdictResult(
        posterior.diagnose(), findings, posterior.outliers.table.copy(), calibration, parameters, headlines
    )


def on_counts(verdict: VerdictResult) -> tuple[str, str, tuple[str, ...]]:
    """A headline, its evidence, and the findings."""
    pit, points = verdict.calibration.pit, _points(verdict, "counts")
    evidence = f"One step ahead, {((pit - 0.5).abs() < 0.45).mean():.0%} of {len(pit):,} lie in their 90% interval."
    if not verdict.fits_counts:
        return "The model misses something in the counts.", evidence, points
    if (verdict.calibration.table["verdict"] == "too few counts").all():
        return "There are too few counts to tell whether the model suits them.", "", points
    return "The model's predictions are consistent with the counts.", evidence, points


def on_priors(verdict: VerdictResult) -> tuple[str, str, tuple[str, ...]]:
    """A headline, its evidence, and the findings."""
    points = _points(verdict, "priors")
    if not verdict.fits_priors:
        return "The estimates lie far out in their priors.", "", points
    if points:
        return "Some results rest on the priors.", "They are only as good as those are.", points
    return "The estimates lie within their priors.", "", points


def _points(verdict: VerdictResult, about: str) -> tuple[str, ...]:
    return tuple(str(finding) for finding in verdict.findings if finding.about == about)


def announce(*checks: Callable[[], VerdictResult | Diagnosis], quiet: bool) -> None:
    """Give the first verdict that can be reached, unasked. A bad one is a warning, which `quiet` does not silence."""
    for check in checks:
        try:
            verdict = check()
        except (Exception, KeyboardInterrupt) as error:  # Whatever went wrong, the user must still get the draws.
            advice = worded(python=" Call fit.verdict().", command_line="")
            warnings.warn(f"The fit was not fully checked ({error!r}).{advice}", LawpalWarning, 3)
            continue
        if not verdict.ok:
            warnings.warn(str(verdict), LawpalWarning, 3)
        elif not quiet:
            say(str(verdict))
        return
