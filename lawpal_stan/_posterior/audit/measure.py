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
from lawpal_stan._simulation.particle.blocks import can_use_blocks
from lawpal_stan._simulation.particle.collapse import Collapse, where
from lawpal_stan._simulation.particle.estimate import TRIAL_PARTICLES, blocks_would_help, tried_out, usual_collapses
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
# With more coupled strata the whole filter is not tried. A judgement: it is slow to prepare, and all but sure to fail.
_MOST_STRATA_TOGETHER = 30
# A run that collapsed and ends this much lower than the audit's own never recovered. A judgement, well above the noise.
_NEVER_RECOVERED = 10.0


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
    seed = posterior.seed if seed is None else seed
    problem, rng = posterior.problem, generator(seed, "audit")
    draws = None if draws is None else arguments.whole(draws, "draws", 100, 10**6)
    particles = None if particles is None else arguments.whole(particles, "particles", 2, 10**7)
    approximate = Filter(problem)

    with _progress.progress("Preparing the audit", None, progress):
        exact = _chosen_filter(problem, posterior.spread(100), particles or TRIAL_PARTICLES, generator(seed, "trials"))
        particles = particles or choose_particles(
            exact, posterior.spread(100), rng, wanted_noise=_WANTED_NOISE, tolerable_noise=_TOLERABLE_NOISE
        )
        draws = draws or min(max(_WORK // work(problem, particles), _FEWEST_DRAWS), _MOST_DRAWS)
        theta = posterior.spread(min(draws, max(posterior.theta[..., 0].size, 100)))
        probes, probe_density = probe_tails(problem, theta, round(_PROBES * len(theta)), rng)
    everywhere = np.concatenate([theta, probes])
    n_chosen = max(_PERIOD_DRAWS * len(theta), _FEWEST_PERIOD_DRAWS)
    chosen = np.arange(0, len(theta), math.ceil(len(theta) / n_chosen))  # for the errors by period
    with _progress.progress("Auditing", 2 * (len(everywhere) + len(chosen)), progress) as advance:
        repeats, collapses = _run_twice(exact, everywhere, particles, rng, advance)
        totals = repeats.sum(axis=2)  # (run, point)
        stepwise = ParticleFilter(problem, look_ahead=False, blocks=exact.blocks)
        terms = _period_terms(
            stepwise, theta[chosen], totals.min(axis=0)[chosen], _PERIOD_PARTICLES * particles, rng, advance
        )

    log_likelihood = approximate.log_likelihood(everywhere)
    with np.errstate(invalid="ignore"):
        # It is the likelihood, and not its log, that a particle filter estimates without bias.
        estimates = np.logaddexp(*totals) - math.log(2)
        errors_by_run = (totals - log_likelihood)[:, : len(theta)]
        errors, probe_errors = np.split(estimates - log_likelihood, [len(theta)])
        probe_weights = weigh(estimates[len(theta) :] - probe_density)
    weights, at_draws = weigh(errors), collapses[0][: len(theta)]
    deaths, usual = [each for run in at_draws for each in run if each.died], usual_collapses(at_draws)
    evidence = Evidence(
        likelihood=posterior.likelihood,
        particles=particles,
        noise=noise(errors_by_run),
        spread=_spread(errors_by_run),
        dead=float(np.mean(~np.isfinite(errors))),
        deaths=where(problem, deaths) if deaths else "",
        collapses=where(problem, usual) if usual else "",
        blocks=exact.blocks,
        fit_ess=_lowest_ess(posterior.theta),
        weights=weights,
        probe_weights=probe_weights,
        unseen=_unseen(errors, probe_errors, probe_weights),
        shifts=_shift_table(problem, posterior.theta, theta, weights),
        periods=_period_table(problem, approximate, theta[chosen], terms),
    )
    points = pd.DataFrame(
        {
            "kind": ["draw"] * len(theta) + ["scout"] * len(probes),
            "approximate": log_likelihood,
            "error": np.concatenate([errors, probe_errors]),
        }
    )
    return judge(evidence, points)


def _chosen_filter(problem: Problem, theta: Floats, particles: int, rng: np.random.Generator) -> ParticleFilter:
    """Return the whole filter with the guide that suits these draws, or the block filter if the whole one collapses."""
    if problem.model.n_strata <= _MOST_STRATA_TOGETHER or not can_use_blocks(problem):
        whole, collapses = tried_out(ParticleFilter(problem), theta, particles, rng)
        if not (collapses and blocks_would_help(problem, collapses)):
            return whole
    in_blocks, _ = tried_out(ParticleFilter(problem, blocks=True), theta, particles, rng)
    return in_blocks


def _run_twice(
    filter: ParticleFilter, theta: Floats, particles: int, rng: np.random.Generator, advance: _progress.Advance
) -> tuple[Floats, list[list[list[Collapse]]]]:
    """Return the terms of the log-likelihood on (run, point, period), and the collapses of each run at each point."""
    terms = np.empty((2, len(theta), filter.problem.timeline.n_periods))
    collapses: list[list[list[Collapse]]] = [[], []]
    for repeat in range(2):
        for point, run in enumerate(filter.runs(theta, particles, rng, advance)):
            terms[repeat, point] = run.terms.sum(axis=1)
            collapses[repeat].append(run.collapses)
    return terms, collapses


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


def _period_terms(
    filter: ParticleFilter,
    theta: Floats,
    totals: Floats,
    particles: int,
    rng: np.random.Generator,
    advance: _progress.Advance,
) -> Floats:
    """Return each period's term of the log-likelihood on (run, point, period), with NaN from where a run failed.

    The filter must have no look-ahead, which would move part of each term into earlier periods. It then fails more
    easily, so each run is checked against the `totals` that the audit found at its point.
    """
    terms, collapses = _run_twice(filter, theta, particles, rng, advance)
    has_failed = np.zeros(terms.shape, dtype=bool)
    for repeat, point in np.argwhere(terms.sum(axis=2) < totals - _NEVER_RECOVERED):
        if own := collapses[repeat][point]:
            has_failed[repeat, point, min(own).period :] = True
    has_failed |= has_failed.mean(axis=(0, 1)) > 0.5  # Where most runs failed, the rest cannot be trusted either.
    return np.where(has_failed | np.isinf(terms.cumsum(axis=2)), np.nan, terms)


def _period_table(problem: Problem, approximate: Filter, theta: Floats, terms: Floats) -> pd.DataFrame:
    """Return the mean, the spread and the noise of the error in each period's term of the log-likelihood."""
    errors = terms - approximate.pointwise(problem.symbols(problem.layout.unpack(theta))).sum(axis=(2, 3))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # for periods that no particle reached
        mean = np.nanmean(errors, axis=(0, 1))
        variance = np.nanmean((errors[0] - mean) * (errors[1] - mean), axis=0)
        run_noise = np.sqrt(np.nanmean((errors[0] - errors[1]) ** 2, axis=0) / 2)
    table = pd.DataFrame({"error": mean, "spread": np.sqrt(np.maximum(variance, 0)), "noise": run_noise})
    has_a_count = ~np.isnan(problem.observations.counts).all(axis=(1, 2))
    return table.set_index(problem.timeline.index)[has_a_count]
