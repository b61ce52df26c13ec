"""What the Metropolis samplers share: a random walk that learns its steps, and a loop that survives an interruption."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.progress import Advance, progress
from lawpal_stan._inference.convergence import FULL_FIT, MOST_RETRIES
from lawpal_stan._inference.derived import with_derived
from lawpal_stan._problem.problem import Problem

# The optimal acceptance rate, and the step's length in the posterior's standard deviations, of Roberts, Gelman and
# Gilks (1997).
ACCEPTANCE, _STEP_LENGTH = 0.234, 2.38

# Where the stages of a warm-up end, as shares of it. A judgement: each is about twice as long as the last, as in Stan,
# since a better covariance makes the next draws worth more. The last tenth only tunes the length of the steps.
_STAGE_ENDS = np.array([0, 0.03, 0.08, 0.2, 0.45, 0.9, 1])
_FEWEST_KEPT = 4  # draws. An interruption before so many leaves nothing that can be diagnosed.

#: The chains' `points` and the sampler's statistics, by name. The first axis of each array is the chain.
Row = dict[str, NDArray[Any]]


class RandomWalk:
    """Normal proposals on the unbounded scale, for all chains at once, whose covariance and length can adapt."""

    def __init__(self, covariance: Floats, rng: np.random.Generator, acceptance: float | None = None) -> None:
        self._rng, self._acceptance = rng, acceptance or ACCEPTANCE
        self._length, self._tunings = _STEP_LENGTH / np.sqrt(len(covariance)), 0
        self.root = _cholesky(covariance)

    def propose(self, points: Floats) -> Floats:
        """Return a proposal for each of the points on (chain, entry)."""
        return points + self._length * self._rng.standard_normal(points.shape) @ self.root.T

    def step(
        self, log_density: Callable[[Floats], Floats], points: Floats, log_densities: Floats, *, tune: bool
    ) -> NDArray[np.bool_]:
        """Take one Metropolis step, changing `points` and their `log_densities` in place. Return which moved."""
        proposed = self.propose(points)
        new = log_density(proposed)
        # The log of a uniform number is minus an exponential one.
        moved = new > log_densities - self._rng.standard_exponential(len(points))
        points[moved], log_densities[moved] = proposed[moved], new[moved]
        if tune:
            self.tune(moved)
        return moved

    def tune(self, moved: NDArray[np.bool_]) -> None:
        """Lengthen the steps if too many chains moved, and shorten them if too few, by less each time."""
        self._tunings += 1
        self._length *= np.exp((moved.sum() / len(moved) - self._acceptance) / np.sqrt(self._tunings))

    def learn(self, points: Floats) -> None:
        """Adopt the covariance of these points on (point, entry).

        The old covariance is averaged in, with the weight of one point for each entry, so that the new one cannot be
        singular.
        """
        size, distinct = len(self.root), len(np.unique(points[:, 0]))
        if distinct > 1:
            old, new = self.root @ self.root.T, np.atleast_2d(np.cov(points.T))
            self.root, self._tunings = _cholesky((distinct * new + size * old) / (distinct + size)), 0


def _cholesky(covariance: Floats) -> Floats:
    """Return the Cholesky factor, after enlarging the diagonal enough to survive rounding."""
    return np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-24)).astype(float)


def warmup_lengths(warmup: int) -> list[int]:
    """Return the length of each stage of a warm-up. The proposals' covariance is learned between stages."""
    edges = np.unique(np.round(warmup * _STAGE_ENDS).astype(int))
    return np.diff(edges).tolist()


def recent_points(history: list[Floats]) -> Floats:
    """Pool the chains' warm-up points, without the first quarter, which may still depend on where they started."""
    return np.concatenate(history[len(history) // 4 :])


def collect(
    draw: Callable[[], Row], n: int, advance: Advance, earlier: Row | None = None
) -> tuple[Row, dict[str, int]]:
    """Call `draw` n times, and join the results on (chain, draw, …), after any `earlier` ones.

    Also return attributes for the fit. If the user interrupts, those say so, and the draws made so far are kept.
    """
    parts = [earlier] if earlier else []
    wanted = len(parts) + n
    try:
        while len(parts) < wanted:
            parts.append({name: values[:, None] for name, values in draw().items()})
            advance()
    except KeyboardInterrupt:
        if not earlier and len(parts) < _FEWEST_KEPT:
            raise
    joined = {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}
    return joined, {"interrupted": 1} if len(parts) < wanted else {}


def until_mixed(
    draw: Callable[[], Row], n: int, stats: Row, problem: Problem, show_progress: bool
) -> tuple[Row, dict[str, int]]:
    """Add n more draws to `stats`, up to `MOST_RETRIES` times, while the chains have not converged but still might."""
    outcome: dict[str, int] = {}
    for _ in range(MOST_RETRIES):
        # The tail R-hat depends on the scale, so this judges the parameters as the fit's diagnosis will see them.
        run = FULL_FIT.measure(with_derived(problem, problem.layout.constrain(stats["points"])), stats)
        if FULL_FIT.has_converged(run) or run.is_hopeless:
            break
        with progress("Sampling further", n, show_progress) as advance:
            stats, outcome = collect(draw, n, advance, stats)
        if outcome.get("interrupted"):
            break
    return stats, outcome
