"""The audit's measurements. An *error* is the exact log-likelihood less the fit's approximate one."""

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

_WANTED_NOISE, _TOLERABLE_NOISE = 0.35, 0.75  # of one run. The audit averages two
_FEWEST_DRAWS, _MOST_DRAWS, _WORK = 200, 800, 10**8  # by default; the work is that of one run at every draw
_PERIOD_DRAWS, _PERIOD_PARTICLES = 0.03, 4  # as multiples of the audit's own
_PROBES = 0.25
_MARGIN = 0.5  # by which a tail probe's error must exceed the draws' to be news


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
    chosen = theta[:: math.ceil(len(theta) / max(_PERIOD_DRAWS * len(theta), 8))]
    with _progress.progress("Auditing", 2 * (len(everywhere) + len(chosen)), progress) as advance:
        repeats = np.array([exact.terms(everywhere, particles, rng, advance) for _ in range(2)])
        periods = _period_table(problem, approximate, chosen, _PERIOD_PARTICLES * particles, rng, advance)

    log_likelihood = approximate.log_likelihood(everywhere)
    with np.errstate(invalid="ignore"):
        estimates = np.logaddexp(*repeats.sum(axis=2)) - math.log(2)
        both = (repeats.sum(axis=2) - log_likelihood)[:, : len(theta)]
        errors, probe_errors = np.split(estimates - log_likelihood, [len(theta)])
        probe_weights = weigh(estimates[len(theta) :] - probe_density)
    weights, died = weigh(errors), np.isinf(repeats[0, : len(theta)])
    evidence = Evidence(
        likelihood=posterior.likelihood,
        particles=particles,
        noise=noise(both),
        spread=_spread(both),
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
    """The standard deviation of the error itself. Two runs have independent noise, which leaves their covariance."""
    alive = repeats[:, np.isfinite(repeats).all(axis=0)]
    return math.sqrt(max(np.cov(alive)[0, 1], 0)) if alive.shape[1] > 1 else math.nan


def _unseen(errors: Floats, probe_errors: Floats, probe_weights: Weights) -> float:
    """The share of the exact posterior where the approximation is too low by more than at almost any draw."""
    if not np.isfinite(errors).any():
        return math.nan
    return float(probe_weights.shares @ (probe_errors > np.quantile(errors[np.isfinite(errors)], 0.99) + _MARGIN))


def _lowest_ess(theta: Floats) -> float:
    """Return the lowest bulk ESS of draws on (chain, draw, entry), or 0 if any cannot be computed."""
    return float(np.nan_to_num(chain_statistic("ess", np.moveaxis(theta, 2, 0), method="bulk")).min())


def _shift_table(problem: Problem, all_draws: Floats, theta: Floats, weights: Weights) -> pd.DataFrame:
    """Weighted moments are set against unweighted ones of the same draws, so that their sampling error cancels."""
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
    """The error in each period's term. The look-ahead would blur these, so the filter runs without it."""
    exact = ParticleFilter(problem, look_ahead=False)
    terms = np.array([exact.terms(theta, particles, rng, advance) for _ in range(2)])
    terms[np.isinf(terms.cumsum(axis=2))] = np.nan
    errors = terms - approximate.pointwise(problem.symbols(problem.layout.unpack(theta))).sum(axis=(2, 3))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # for periods that no particle reached
        mean = np.nanmean(errors, axis=(0, 1))
        variance = np.nanmean((errors[0] - mean) * (errors[1] - mean), axis=0)
        run_noise = np.sqrt(np.nanmean((errors[0] - errors[1]) ** 2, axis=0) / 2)
    table = pd.DataFrame({"error": mean, "spread": np.sqrt(np.maximum(variance, 0)), "noise": run_noise})
    return table.set_index(problem.timeline.index)[~np.isnan(problem.observations.counts).all(axis=(1, 2))]
