"""`Verdict`: three separate questions about a fit, since it can pass any two and fail the third.

Did the sampler work? Does the model reproduce the counts? Do the estimates sit easily with the priors?
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from lawpal_stan._base.console import say
from lawpal_stan._base.display import Prose
from lawpal_stan._posterior.checks.calibration import OneStepCalibration, calibration_findings, one_step_calibration
from lawpal_stan._posterior.checks.epidemics import epidemic_findings
from lawpal_stan._posterior.checks.finding import Finding
from lawpal_stan._posterior.checks.priors import headline_table, prior_findings, prior_table
from lawpal_stan._posterior.checks.residuals import outlier_findings, stretch_findings
from lawpal_stan._posterior.diagnosis import Diagnosis
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan.errors import LawpalWarning, worded

PASSES = "passes"


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Prose):
    """Whether a fit can be relied on. Get one from `Fit.verdict`. It is true if the fit passes, and prints as prose.

    Attributes:
        diagnosis: Whether the sampler worked.
        findings: What the checks of the counts and of the priors found.
        outliers: The counts that are wildly unlike their one-step predictions, under the names that `leave_out` takes.
            The columns are the `start` and `end` of the count's window, its `stream` and any `stratum`, the `observed`
            count, the `predicted` median with its 90% interval from `lower` to `upper`, and the `chance` of a count
            so far out.
        calibration: How well the one-step predictions of each stream are calibrated.
        parameters: Each one's posterior `median`, its `prior_median`, the prior's `tail` beyond the estimate, and
            whether that is `far_out`.
        headlines: For `R0` (or `R0_yearly_mean`) and the `attack_rate`, the `median`, `lower` and `upper`;
            the `prior_share`, from 0 if the counts decide the figure to 1 if the priors do; the parameters whose
            `priors` matter most; and whether it `rests_on_priors`. An attack rate does so too if reporting is
            unknown and under a tenth of the susceptibles were infected.

    Example:
        >>> verdict = fit.verdict()
        >>> if not verdict.fits_counts:
        ...     print(verdict.outliers)
    """

    diagnosis: Diagnosis
    findings: tuple[Finding, ...]
    outliers: pd.DataFrame
    calibration: OneStepCalibration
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


def judge(posterior: Posterior) -> Verdict:
    calibration, parameters, headlines = (
        one_step_calibration(posterior),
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
    return Verdict(posterior.diagnose(), findings, posterior.outliers.table.copy(), calibration, parameters, headlines)


def on_counts(verdict: Verdict) -> tuple[str, str, tuple[str, ...]]:
    """A headline, its evidence, and the findings."""
    pit, points = verdict.calibration.pit, _points(verdict, "counts")
    evidence = f"One step ahead, {((pit - 0.5).abs() < 0.45).mean():.0%} of {len(pit):,} lie in their 90% interval."
    if not verdict.fits_counts:
        return "The model misses something in the counts.", evidence, points
    if (verdict.calibration.table["verdict"] == "too few counts").all():
        return "There are too few counts to tell whether the model suits them.", "", points
    return "The model's predictions are consistent with the counts.", evidence, points


def on_priors(verdict: Verdict) -> tuple[str, str, tuple[str, ...]]:
    """A headline, its evidence, and the findings."""
    points = _points(verdict, "priors")
    if not verdict.fits_priors:
        return "The estimates lie far out in their priors.", "", points
    if points:
        return "Some results rest on the priors.", "They are only as good as those are.", points
    return "The estimates lie within their priors.", "", points


def _points(verdict: Verdict, about: str) -> tuple[str, ...]:
    return tuple(str(finding) for finding in verdict.findings if finding.about == about)


def announce(*checks: Callable[[], Verdict | Diagnosis], quiet: bool) -> None:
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
