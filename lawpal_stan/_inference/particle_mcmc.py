"""The exact posterior, by particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein, 2010).

A chain keeps its point's likelihood estimate until it moves, and so the estimate's noise slows it but does not bias it.
There are three proposals, for three kinds of posterior:

- A few cheap steps on a `Surrogate`, among them a jump to an unused draw from a NUTS fit of the closest approximation.
  Where that is good, most are accepted, however many parameters there are. Each chain takes from a NUTS chain of its
  own, so that R-hat sees the faults of that fit too.
- A draw from a Student t that is fitted to the warm-up, and reaches tails that the approximation lacks.
- A step of a random walk, which needs nothing from the approximation.

Every draw tries the first. The more of those the warm-up accepted, the fewer draws go on to try the other two. These
are screened by the surrogate before they cost a particle filter (delayed acceptance: Christen and Fox, 2005). The
screen is bounded, so that it cannot shut a region off, and tempered by the same share of accepted NUTS draws, so that a
poor approximation has little say.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.stats import multivariate_t

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.progress import progress
from lawpal_stan._base.seeds import generator
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.convergence import MOST_RETRIES, SHORT_FIT, divergent_share
from lawpal_stan._inference.draws import Draws
from lawpal_stan._inference.nuts import sample_nuts
from lawpal_stan._inference.particle_surrogate import Surrogate
from lawpal_stan._inference.particle_tuning import choose_particles, closest_approximation, pilot_noise
from lawpal_stan._inference.random_walk import RandomWalk, Row, collect, stages, until_mixed
from lawpal_stan._inference.settings import Settings
from lawpal_stan._problem.problem import Problem
from lawpal_stan._simulation.particle import ParticleFilter
from lawpal_stan.errors import DataError, option

_DRAWS, _WARMUP = 500, 150
# Noise near 0.9 gives the most for the time spent on particles (Pitt, Silva, Giordani and Kohn, 2012).
_WANTED_NOISE, _TOLERABLE_NOISE, _MOST_NOISE = 0.7, 0.9, 2.0
# By the share of NUTS draws that are accepted: the share of draws that try the other proposals too.
_ACCEPTED, _ALSO_TRIED = (0.2, 0.45), (1.0, 0.1)
_SCREEN_BOUND = 4.0  # on the log of a ratio of densities
_FORGETTING = 0.03
_DEGREES_OF_FREEDOM = 4
_TRIES_TO_START = 20


def sample_particle(problem: Problem, settings: Settings) -> Draws:
    draws, warmup = settings.draws or _DRAWS, _WARMUP if settings.warmup is None else settings.warmup
    approximate = closest_approximation(problem)
    retries = MOST_RETRIES * settings.left_to_us
    nuts = sample_nuts(approximate, replace(settings, draws=warmup + (1 + retries) * draws, warmup=None))
    if nuts.attrs.get("interrupted"):
        raise KeyboardInterrupt  # Its draws are not exact, so there is nothing to keep.
    chains = _Chains(ParticleFilter(problem), Filter(approximate), nuts.theta, settings)

    with progress("Sampling the exact posterior", warmup + draws, settings.progress) as advance:
        history: list[Floats] = []
        for stage, length in enumerate(lengths := stages(warmup)):
            if history:
                recent = np.concatenate(history[len(history) // 4 :])
                chains.learn(recent, count_particles=stage == len(lengths) - 2)
            for _ in range(length):
                history.append(chains.draw(tune=True)["points"])
                advance()
        noise = chains.noise()
        stats, outcome = collect(chains.draw, draws, advance)
    if settings.left_to_us and not outcome:
        stats, outcome = until_mixed(chains.draw, draws, stats, problem.layout, settings.progress)
    attrs = {"method": "particle", "likelihood": "exact", "engine": "numba"}
    tuning = {"warmup": warmup, "particles": chains.particles, "particle_noise": noise}
    problems = "\n".join(_problems(nuts, noise, chains.particles))
    theta = problem.layout.constrain(stats.pop("points"))
    return Draws(theta, stats, {**attrs, **tuning, **outcome, "problems": problems})


class _Chains:
    """On the unbounded scale. `lp` is the surrogate's log density, and an *error* the exact one less that."""

    def __init__(self, exact: ParticleFilter, filter: Filter, approximate_draws: Floats, settings: Settings) -> None:
        self._rng = rng = generator(settings.seed, "particle")
        self._exact, self._layout = exact, exact.problem.layout
        # Shuffled, so that a proposal does not depend on the one before.
        pool = np.clip(self._layout.unconstrain(rng.permutation(approximate_draws, axis=1)), -1e12, 1e12)
        flat, self._pool = pool.reshape(-1, pool.shape[2]), iter(pool.swapaxes(0, 1))
        centre, covariance = flat.mean(axis=0), np.atleast_2d(np.cov(flat.T))
        self._surrogate, self._walk = Surrogate(filter, centre, covariance, rng), RandomWalk(covariance, rng)
        self._student = _Student(centre, self._walk.root)
        self._tried: list[tuple[Floats, Floats]] = []  # in the warm-up: points, and the approximation's errors there
        self._trust = _ACCEPTED[0]  # the share of NUTS draws that are accepted, and the screen's power
        self._given_particles = settings.particles
        self.particles = self._count_particles(flat)
        self._points, self._lp, self._errors = self._start(pool)

    def draw(self, *, tune: bool = False) -> Row:
        points = self._points
        proposed, jumped = self._surrogate.propose(points, self._lp, next(self._pool), tune=tune)
        from_nuts = self._try(proposed, None, remember=tune) & jumped
        from_student = walked = np.zeros_like(from_nuts)
        if self._rng.random() < np.interp(self._trust, _ACCEPTED, _ALSO_TRIED):
            far = self._student.draw(len(points), self._rng)
            from_student = self._try(far, self._student.log_density(points) - self._student.log_density(far))
            walked = self._try(self._walk.propose(points), 0.0)
            if tune:
                self._walk.tune(walked)
        if tune:
            self._trust += _FORGETTING * (from_nuts.mean() - self._trust)
        moved = {"accepted_nuts": from_nuts, "accepted_student": from_student, "accepted_walk": walked}
        return {"points": points.copy(), "lp": self._lp + self._errors, **moved}

    def learn(self, points: Floats, *, count_particles: bool) -> None:
        """Fit the proposals to these draws. A fresh estimate then frees any chain that a lucky one has trapped."""
        self._surrogate.learn(*map(np.concatenate, zip(*self._tried, strict=True)))
        lp = self._surrogate.log_density(self._points)
        self._lp, self._errors = lp, self._errors + self._lp - lp
        self._walk.learn(points)
        self._student = _Student(points.mean(axis=0), self._walk.root)
        if count_particles:
            self.particles = self._count_particles(points)
        errors = self._error(self._points, self._lp)
        self._errors = np.where(np.isfinite(errors), errors, self._errors)

    def noise(self) -> float:
        return pilot_noise(self._exact, self._layout.constrain(self._points), self.particles, self._rng)

    def _try(
        self, proposed: Floats, log_back_over_forth: Floats | float | None, *, remember: bool = False
    ) -> NDArray[np.bool_]:
        """Accept or reject. None stands for proposals from the surrogate, whose density cancels."""
        lp = self._surrogate.log_density(proposed)
        possible = np.isfinite(lp) & (proposed != self._points).any(axis=1)
        if log_back_over_forth is None:
            gain = screen = np.zeros(len(proposed))
        else:
            gain = np.where(possible, lp - self._lp + log_back_over_forth, 0)
            screen = self._trust * np.clip(gain, -_SCREEN_BOUND, _SCREEN_BOUND)
        thresholds = -self._rng.standard_exponential((2, len(proposed)))
        passed, errors = possible & (screen > thresholds[0]), np.full(len(proposed), -np.inf)
        errors[passed] = self._error(proposed[passed], lp[passed])
        if remember:
            self._tried.append((proposed, errors + self._surrogate.correction(proposed)))
        moved = errors - self._errors + gain - screen > thresholds[1]
        self._points[moved], self._lp[moved], self._errors[moved] = proposed[moved], lp[moved], errors[moved]
        return moved

    def _error(self, points: Floats, lp: Floats) -> Floats:
        theta = self._layout.constrain(points)
        log_prior = self._layout.log_prior(theta) + self._layout.log_jacobian(points)
        return self._exact.log_likelihood(theta, self.particles, self._rng) + log_prior - lp

    def _count_particles(self, points: Floats) -> int:
        theta = self._layout.constrain(points)
        return self._given_particles or choose_particles(
            self._exact, theta, self._rng, wanted_noise=_WANTED_NOISE, tolerable_noise=_TOLERABLE_NOISE
        )

    def _start(self, pool: Floats) -> tuple[Floats, Floats, Floats]:
        """Each chain's first draw at which some particles survive."""
        points, (lp, errors) = pool[:, 0].copy(), np.full((2, len(pool)), -np.inf)
        for _ in range(_TRIES_TO_START):
            if not (dead := ~np.isfinite(errors)).any():
                break
            points[dead] = pool[dead, self._rng.integers(pool.shape[1])]
            lp[dead] = self._surrogate.log_density(points[dead])
            errors[dead] = self._error(points[dead], lp[dead])
        if (dead := ~np.isfinite(errors)).all():
            terms = self._exact.terms(self._layout.constrain(points), self.particles, self._rng)
            raise DataError(
                f"All {self.particles:,} particles died by "
                f"{self._exact.problem.timeline.label(int(np.isinf(terms).argmax(axis=1).max()))}, at every start. "
                "Check that the model can give the counts there exactly: an approximate likelihood also allows more "
                "cases than there are people. If it can, give more particles."
            )
        source = np.where(dead, dead.argmin(), np.arange(len(dead)))
        return points[source], lp[source], errors[source]


class _Student:
    """A multivariate t, kept in terms of a root because a narrow ridge makes SciPy take its covariance for singular."""

    def __init__(self, centre: Floats, root: Floats) -> None:
        self._centre, self._root = centre, root
        self._standard = multivariate_t(np.zeros(len(centre)), df=_DEGREES_OF_FREEDOM)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self._centre + self._standard.rvs(n, rng).reshape(n, -1) @ self._root.T

    def log_density(self, points: Floats) -> Floats:
        """Up to a constant."""
        return self._standard.logpdf(np.linalg.solve(self._root, (points - self._centre).T).T)


def _problems(nuts: Draws, noise: float, particles: int) -> Iterator[str]:
    if noise > _MOST_NOISE:
        yield (
            f"With {particles:,} particles the log-likelihood is too noisy (standard deviation {noise:.1f}), so chains "
            f"can stick. Try {option('particles', particles * math.ceil(min(noise, 10) ** 2))}."
        )
    share = divergent_share(nuts.stats)
    if SHORT_FIT.has_diverged(share):
        yield (
            f"{share:.0%} of the NUTS draws that served as proposals were divergent, so part of the posterior may "
            f"have been missed. Try {option('target_acceptance', 0.99)}, or tighter priors."
        )
