"""Taking the audit's measurements, with a particle filter.

An *error* is the exact log-likelihood minus the fit's approximate one. The particle filter estimates the exact one with
some noise. It runs twice at each point, and the difference between the runs separates that noise from the error.
"""

from __future__ import annotations

import math
import warnings

import numpy as np
import pandas as pd

from lawpal_stan._base import arguments
from lawpal_stan._base import progress as _progress
from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.seeds import generator
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.convergence import chain_statistic
from lawpal_stan._inference.importance import Weights, weigh
from lawpal_stan._inference.particle_tuning import choose_particles, noise, work
from lawpal_stan._posterior.audit.result import AuditResult
from lawpal_stan._posterior.audit.tail_probes import probe_tails
from lawpal_stan._posterior.audit.verdict import Evidence, judge
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._problem.problem import Problem
from lawpal_stan._simulation.particle import ParticleFilter
from lawpal_stan.errors import LawpalError

# These are judgements, which trade the precision of the audit for its time.
_WANTED_NOISE, _TOLERABLE_NOISE = 0.35, 0.75  # the standard deviation of one run's log-likelihood; two are averaged
_FEWEST_DRAWS, _MOST_DRAWS = 200, 800  # by default
_WORK = 10**8  # Between those, the draws are as many as one run at each can cover with this `work`.
# The errors of single periods are small beside the noise, so they are measured at few draws with more particles.
_PERIOD_DRAWS, _PERIOD_PARTICLES = 0.03, 4  # as multiples of the audit's own
_FEWEST_PERIOD_DRAWS = 8
_PROBES = 0.25  # points in the tails, for each draw
# A probe counts as unseen if its error exceeds almost all the draws' by this. It is about the noise of a tolerable pair
# of runs, so that noise alone seldom does it.
_MARGIN = 0.5


def run_audit(
    posterior: Posterior,
    *,
    draws: int | None = None,
    particles: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> AuditResult:
    """Run the particle filter twice at each of `draws` posterior draws, and at some points beyond them."""
    if posterior.likelihood == "exact":
        raise LawpalError("audit: this fit sampled the exact likelihood, so there is no approximation to check.")
    if posterior.idata.attrs["method"] == "particle":
        raise LawpalError(
            "audit: this is an exact fit that was updated with an approximate likelihood, and an audit cannot measure "
            "the error of the update alone. For exact draws, fit all the counts again by particle MCMC."
        )
    problem, rng = posterior.problem, generator(posterior.seed if seed is None else seed, "audit")
    draws = None if draws is None else arguments.whole(draws, "draws", 100, 10**6)
    particles = None if particles is None else arguments.whole(particles, "particles", 2, 10**7)
    exact, approximate = ParticleFilter(problem), Filter(problem)

    with _progress.progress("Preparing the audit", None, progress):
        particles = particles or choose_particles(
            exact, posterior.spread(100), rng, wanted_noise=_WANTED_NOISE, tolerable_noise=_TOLERABLE_NOISE
        )
        draws = draws or min(max(_WORK // work(problem, particles), _FEWEST_DRAWS), _MOST_DRAWS)
        theta = posterior.spread(min(draws, max(posterior.theta[..., 0].size, 100)))
        probes, probe_density = probe_tails(problem, theta, round(_PROBES * len(theta)), rng)
    everywhere = np.concatenate([theta, probes])
    n_chosen = max(_PERIOD_DRAWS * len(theta), _FEWEST_PERIOD_DRAWS)
    chosen = theta[:: math.ceil(len(theta) / n_chosen)]  # for the errors by period
    with _progress.progress("Auditing", 2 * (len(everywhere) + len(chosen)), progress) as advance:
        repeats = np.array([exact.terms(everywhere, particles, rng, advance) for _ in range(2)])
        periods = _period_table(problem, approximate, chosen, _PERIOD_PARTICLES * particles, rng, advance)

    log_likelihood = approximate.log_likelihood(everywhere)
    with np.errstate(invalid="ignore"):
        totals = repeats.sum(axis=2)  # (run, point)
        # It is the likelihood, and not its log, that a particle filter estimates without bias.
        estimates = np.logaddexp(*totals) - math.log(2)
        errors_by_run = (totals - log_likelihood)[:, : len(theta)]
        errors, probe_errors = np.split(estimates - log_likelihood, [len(theta)])
        probe_weights = weigh(estimates[len(theta) :] - probe_density)
    weights, died = weigh(errors), np.isinf(repeats[0, : len(theta)])
    evidence = Evidence(
        likelihood=posterior.likelihood,
        particles=particles,
        noise=noise(errors_by_run),
        spread=_spread(errors_by_run),
        dead=float(np.mean(~np.isfinite(errors))),
        deadliest=problem.timeline.label(int(died.sum(axis=0).argmax())),
        fit_ess=_lowest_ess(posterior.theta),
        weights=weights,
        probe_weights=probe_weights,
        unseen=_unseen(errors, probe_errors, probe_weights),
        shifts=_shift_table(problem, posterior.theta, theta, weights),
        periods=periods,
    )
    points = pd.DataFrame(
        {
            "kind": ["draw"] * len(theta) + ["scout"] * len(probes),
            "approximate": log_likelihood,
            "error": np.concatenate([errors, probe_errors]),
        }
    )
    return judge(evidence, points)


def _spread(repeats: Floats) -> float:
    """Return the standard deviation of the error over the draws, from two runs on (run, draw).

    The runs share the error but have independent noise, so their covariance is the error's variance.
    """
    alive = repeats[:, np.isfinite(repeats).all(axis=0)]
    return math.sqrt(max(np.cov(alive)[0, 1], 0)) if alive.shape[1] > 1 else math.nan


def _unseen(errors: Floats, probe_errors: Floats, probe_weights: Weights) -> float:
    """Estimate the share of the exact posterior in which the error is larger than at almost any of the fit's draws.

    The approximation is too low there, so the fit has too few draws there for reweighting to correct it.
    """
    finite = errors[np.isfinite(errors)]
    if not finite.size:
        return math.nan
    is_unseen = probe_errors > np.quantile(finite, 0.99) + _MARGIN
    return float(probe_weights.shares @ is_unseen)


def _lowest_ess(theta: Floats) -> float:
    """Return the lowest bulk ESS of draws on (chain, draw, entry), or 0 if any cannot be computed."""
    return float(np.nan_to_num(chain_statistic("ess", np.moveaxis(theta, 2, 0), method="bulk")).min())


def _shift_table(problem: Problem, all_draws: Floats, theta: Floats, weights: Weights) -> pd.DataFrame:
    """Return each parameter's mean and sd in the fit, and as corrected by the weights of the audited draws.

    The correction compares weighted with unweighted moments of the same draws, so that their sampling error cancels.
    """
    mean, sd = all_draws.mean(axis=(0, 1)), all_draws.std(axis=(0, 1))
    weighted_mean, weighted_sd = weights.moments(theta)
    with np.errstate(all="ignore"):
        shift, ratio = (weighted_mean - theta.mean(axis=0)) / sd, weighted_sd / theta.std(axis=0)
    columns = {"mean": mean, "sd": sd, "exact_mean": mean + shift * sd, "exact_sd": ratio * sd}
    return pd.DataFrame(
        {**columns, "shift": shift, "sd_ratio": ratio}, pd.Index(problem.layout.labels, name="parameter")
    )


def _period_table(
    problem: Problem,
    approximate: Filter,
    theta: Floats,
    particles: int,
    rng: np.random.Generator,
    advance: _progress.Advance,
) -> pd.DataFrame:
    """Return the mean, the spread and the noise of the error in each period's term of the log-likelihood.

    The particle filter runs without its look-ahead, which would move part of each term into earlier periods.
    """
    exact = ParticleFilter(problem, look_ahead=False)
    terms = np.array([exact.terms(theta, particles, rng, advance) for _ in range(2)])
    terms[np.isinf(terms.cumsum(axis=2))] = np.nan  # from the period in which all the particles died
    errors = terms - approximate.pointwise(problem.symbols(problem.layout.unpack(theta))).sum(axis=(2, 3))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # for periods that no particle reached
        mean = np.nanmean(errors, axis=(0, 1))
        variance = np.nanmean((errors[0] - mean) * (errors[1] - mean), axis=0)
        run_noise = np.sqrt(np.nanmean((errors[0] - errors[1]) ** 2, axis=0) / 2)
    table = pd.DataFrame({"error": mean, "spread": np.sqrt(np.maximum(variance, 0)), "noise": run_noise})
    has_a_count = ~np.isnan(problem.observations.counts).all(axis=(1, 2))
    return table.set_index(problem.timeline.index)[has_a_count]
