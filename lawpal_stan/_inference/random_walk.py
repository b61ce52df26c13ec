"""What the Metropolis samplers share: a random walk that learns its steps, and a loop that survives an interruption."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.progress import Advance, progress
from lawpal_stan._inference.convergence import FULL_FIT, MOST_RETRIES
from lawpal_stan._problem.layout import Layout

#: The optimal acceptance rate, and step in units of the posterior's spread, of Roberts, Gelman and Gilks (1997).
ACCEPTANCE, _STEP = 0.234, 2.38

_FEWEST_KEPT = 4

Row = dict[str, NDArray[Any]]


class RandomWalk:
    """Normal steps with the shape of a covariance, for all chains at once, on the unbounded scale."""

    def __init__(self, covariance: Floats, rng: np.random.Generator, acceptance: float | None = None) -> None:
        self._rng, self._acceptance = rng, acceptance or ACCEPTANCE
        self._length, self._tunings = _STEP / np.sqrt(len(covariance)), 0
        self.root = _root(covariance)

    def propose(self, points: Floats) -> Floats:
        return points + self._length * self._rng.standard_normal(points.shape) @ self.root.T

    def step(
        self, log_density: Callable[[Floats], Floats], points: Floats, heights: Floats, *, tune: bool
    ) -> NDArray[np.bool_]:
        """One Metropolis step, in place. `heights` are the log densities of `points`. Returns which chains moved."""
        proposed = self.propose(points)
        new = log_density(proposed)
        moved = new > heights - self._rng.standard_exponential(len(points))
        points[moved], heights[moved] = proposed[moved], new[moved]
        if tune:
            self.tune(moved)
        return moved

    def tune(self, moved: NDArray[np.bool_]) -> None:
        """Lengthen the steps if too many chains moved, by less each time."""
        self._tunings += 1
        self._length *= np.exp((moved.sum() / len(moved) - self._acceptance) / np.sqrt(self._tunings))

    def learn(self, points: Floats) -> None:
        """Take the shape of these points, on (point, entry). The old shape counts for a few, so none is lost."""
        size, distinct = len(self.root), len(np.unique(points[:, 0]))
        if distinct > 1:
            old, new = self.root @ self.root.T, np.atleast_2d(np.cov(points.T))
            self.root, self._tunings = _root((distinct * new + size * old) / (distinct + size)), 0


def _root(covariance: Floats) -> Floats:
    return np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-24)).astype(float)


def stages(warmup: int) -> list[int]:
    """The lengths of the stages of a warm-up. The steps' shape is learned between them; the last tunes their length."""
    edges = np.unique(np.round(warmup * np.array([0, 0.03, 0.08, 0.2, 0.45, 0.9, 1])).astype(int))
    return np.diff(edges).tolist()


def collect(
    draw: Callable[[], Row], n: int, advance: Advance, earlier: Row | None = None
) -> tuple[Row, dict[str, int]]:
    """n results of `draw` on (chain, draw, …), or those made before an interruption; and attributes that say which.

    They follow the `earlier` ones, if there are any.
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
    draw: Callable[[], Row], n: int, stats: Row, layout: Layout, show_progress: bool
) -> tuple[Row, dict[str, int]]:
    """Add n more draws to `stats`, up to `MOST_RETRIES` times, while the chains have not converged but still might."""
    outcome: dict[str, int] = {}
    for _ in range(MOST_RETRIES):
        # The tail R-hat depends on the scale, so this judges the parameters as the fit's diagnosis will see them.
        run = FULL_FIT.measure(layout.constrain(stats["points"]), stats)
        if FULL_FIT.has_converged(run) or run.is_hopeless:
            break
        with progress("Sampling further", n, show_progress) as advance:
            stats, outcome = collect(draw, n, advance, stats)
        if outcome.get("interrupted"):
            break
    return stats, outcome
