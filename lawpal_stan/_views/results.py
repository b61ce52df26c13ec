"""The results of checking a fit, as users receive them.

`_posterior` measures and judges, but cannot draw. Each class here extends one of its results with `plot`, and has the
documentation that users read. Each function runs a check and returns the public class. Matplotlib is slow to import,
so the figures are imported when they are drawn.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from lawpal_stan._posterior.audit.result import AuditResult
from lawpal_stan._posterior.checks.calibration import CalibrationResult, measure_calibration
from lawpal_stan._posterior.checks.sensitivity import SensitivityResult, measure_sensitivity
from lawpal_stan._posterior.checks.verdict import VerdictResult, judge
from lawpal_stan._posterior.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class OneStepCalibration(CalibrationResult):
    """Whether the predictions of each count, from the counts before it, have the right centre and spread.

    Get one from `Fit.one_step_calibration`. It prints as prose.

    Attributes:
        pit: The probability integral transform (PIT) of each count, by stream, time and any stratum: the predicted
            chance of a lower count, with ties broken at random. Under a true model it is uniform between 0 and 1.
        table: A row for each stream, with the number of `counts`, the shares of them inside their 50% and 90%
            intervals (`cover_50` and `cover_90`), the `autocorrelation` of successive residuals, and a `verdict`. That
            is "calibrated", "too few counts", or what is wrong with the predictions: "too narrow", "too wide",
            "too low" or "too high", and "wrong in runs" if successive counts miss on the same side.
        faults: A row for each `fault` of each `stream`, with the `strata` that show it on their own, and a `remedy`.
            Each stratum is tested as well as the stream as a whole, and a fault in either is in the stream's verdict.
        likelihood: That of the filter which made the predictions. After an exact fit it is "moments", and
            `Fit.verdict` says whether a fault is only that filter's error.
        ok: Whether every stream is calibrated, or has too few counts to judge.

    Example:
        >>> fit.one_step_calibration().table["verdict"]["cases"]
        'calibrated'
    """

    def plot(self) -> Figure:
        """Draw how far the PIT's distribution is from uniform, in bands that together hold 99% of true models.

        Returns:
            A Matplotlib figure, with a panel for each stream.

        Example:
            >>> figure = fit.one_step_calibration().plot()
        """
        from lawpal_stan._views.plots.checks import plot_pit

        return plot_pit(self)


@dataclass(frozen=True, eq=False, repr=False)
class PriorSensitivity(SensitivityResult):
    """How far each parameter's posterior moves when the priors, or the likelihood, are raised to a power near 1.

    Get one from `Fit.prior_sensitivity`. It prints as prose.

    Attributes:
        table: A row for each parameter, with its sensitivity to the `prior` and to the `likelihood`, and a `verdict`.
            A sensitivity of 0.05 or more counts. The verdict is "data decide" if the parameter is not sensitive to the
            priors, "priors decide" if it is sensitive to them alone, and "priors and data pull" if to both.
        ok: Whether no parameter is sensitive to the priors.

    Example:
        >>> sensitivity = fit.prior_sensitivity()
        >>> sensitivity.table.nlargest(3, "prior")
    """

    def plot(self) -> Figure:
        """Draw both sensitivities, for the 30 parameters that the priors move most.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.prior_sensitivity().plot()
        """
        from lawpal_stan._views.plots.checks import plot_sensitivity

        return plot_sensitivity(self)


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(VerdictResult):
    """Whether a fit can be relied on: the sampler worked, and the model suits both the counts and the priors.

    Get one from `Fit.verdict`. It is true if the fit passes, and prints as prose.

    Attributes:
        diagnosis: The `Diagnosis`, which says whether the sampler worked.
        findings: Each `Finding` from the checks of the counts and of the priors.
        outliers: The counts that are wildly unlike their one-step predictions, under the names that `leave_out` takes.
            The columns are the `start` and `end` of the count's window, its `stream` and any `stratum`, the `observed`
            count, the `predicted` median with its 90% interval from `lower` to `upper`, and the `chance` of a count
            so far out.
        calibration: The `OneStepCalibration` of each stream.
        parameters: A row for each parameter, with its posterior `median`, its `prior_median`, the prior probability of
            a value further out than the estimate (`tail`), and whether that is small enough to be `far_out`.
        headlines: A row for `R0` (or `R0_yearly_mean`) and for the `attack_rate`. The columns are the `median` and its
            90% interval from `lower` to `upper`; the `prior_share`, from 0 if the counts decide the figure to 1 if the
            priors do; the parameters whose `priors` matter most; and whether it `rests_on_priors`. An attack rate
            always does if reporting is unknown and under a tenth of the susceptibles were infected.
        converged: Whether the sampler worked.
        fits_counts: Whether the model's predictions are consistent with the counts.
        fits_priors: Whether every estimate lies where its prior allows.
        ok: Whether all three hold.
        status: The first that applies of "not converged", "misses the counts", "strains the priors" and "passes".

    Example:
        >>> verdict = fit.verdict()
        >>> if not verdict.fits_counts:
        ...     print(verdict.outliers)
    """

    calibration: OneStepCalibration


@dataclass(frozen=True, eq=False, repr=False)
class Audit(AuditResult):
    """How far a fit's approximate likelihood is from the exact one, as measured with a particle filter.

    Get one from `Fit.audit`. It is true if the grade is "close", and prints as prose. An *error* is the exact
    log-likelihood minus the fit's. An error that is the same at every draw moves no estimate, so its spread is what
    matters.

    Attributes:
        grade: "close" if the fit can stand for the exact posterior; "shifted" if it is off by a known amount, which
            `shifts` corrects; "doubtful" if it may be off by an unknown amount; "far" if it should not be used; and
            "unknown" if the audit cannot tell.
        verdict: The grade in words, with its reason and a remedy.
        likelihood: The name of the fit's likelihood.
        spread: The standard deviation of the error over the draws, without the particle filter's noise.
        noise: The standard deviation of the log-likelihood from one run of the particle filter.
        particles: The number of particles in each run.
        pareto_k: The tail shape of the importance weights that would correct the draws. Above 0.7, a few dominate.
        unseen: A rough share of the exact posterior that lies beyond the fit's draws, where the error is greater.
        shifts: For each parameter, the fit's `mean` and `sd`. If `reliable`, also `exact_mean` and `exact_sd`, the
            `shift` of the mean in the fit's standard deviations, and `sd_ratio`, the exact sd over the fit's.
        periods: For each period with a count, the mean `error` of its term, its `spread` and its `noise`.
        points: The `approximate` log-likelihood and its `error` at each point that was measured. Its `kind` is "draw"
            for a posterior draw, or "scout" for a point in the tails beyond the draws.
        blocks: Whether the block particle filter stood in for the exact likelihood, as it does where coupled strata
            make the whole filter collapse. The audit is then not exact itself.
        ok: Whether the grade is "close".
        reliable: Whether the grade is "close" or "shifted", so that `shifts` has the corrected values.

    Example:
        >>> audit = fit.audit(draws=100, progress=False)
        >>> worst_period = audit.periods["error"].abs().idxmax()
    """

    def plot(self) -> Figure:
        """Draw the error at each point and in each period, and the shifts if they are reliable.

        Returns:
            A figure of two or three panels.

        Example:
            >>> figure = fit.audit(draws=100, progress=False).plot()
        """
        from lawpal_stan._views.plots.audit import plot_audit

        return plot_audit(self)


def one_step_calibration(posterior: Posterior) -> OneStepCalibration:
    """Check the calibration of the one-step predictions."""
    return OneStepCalibration(**vars(measure_calibration(posterior.filter, posterior.one_step)))


def prior_sensitivity(posterior: Posterior, most_entries: float = math.inf) -> PriorSensitivity:
    """Measure the sensitivity to the priors of each parameter that has at most `most_entries` numbers."""
    return PriorSensitivity(**vars(measure_sensitivity(posterior, most_entries)))


def verdict(posterior: Posterior) -> Verdict:
    """Check the sampler, the fit to the counts and the agreement with the priors."""
    found = judge(posterior)
    with_plot = replace(found, calibration=OneStepCalibration(**vars(found.calibration)))
    return Verdict(**vars(with_plot))


def audit(
    posterior: Posterior,
    *,
    draws: int | None = None,
    particles: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Audit:
    """Measure the error of the approximate likelihood. The arguments are those of `Fit.audit`."""
    from lawpal_stan._posterior.audit.measure import run_audit  # It imports Numba, which is slow.

    return Audit(**vars(run_audit(posterior, draws=draws, particles=particles, seed=seed, progress=progress)))
