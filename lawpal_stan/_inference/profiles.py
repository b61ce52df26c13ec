"""Profile likelihoods: hold one parameter at a value, and maximise over the rest.

The interval holds the values whose profile is within χ²/2 of the maximum. Unlike an estimate ± 2 standard errors, it
follows a skewed or bent likelihood, and it stays within the bounds.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import ndtri

from lawpal_stan._base.arrays import Floats
from lawpal_stan._inference.objective import FURTHEST
from lawpal_stan._inference.optimizer import Mode
from lawpal_stan._inference.penalised_likelihood import PenalisedLikelihood

# The *root deviance* is √(2 × the fall in log-likelihood from the maximum). Where the log-likelihood is a parabola, it
# is the distance in standard errors. Steps aim to raise it by this much, which puts five points on each side of a 95%
# interval: a judgement, which trades the detail of the curve for time.
_SPACING = 0.4
# These limit the search along a profile that stays flat. Sixty of the longest steps go far beyond `FURTHEST`.
_LONGEST_STEP = 2.0
_MOST_STEPS = 60


@dataclass(frozen=True, eq=False)
class Profile:
    """The profile likelihood of one parameter, with its confidence interval. Get one from `Maximum.profile`.

    Attributes:
        name: The parameter, such as "beta" or "beta[young]".
        level: The confidence of the interval, such as 0.95.
        interval: Its lower and upper end. Where the likelihood never falls far enough, an end is the parameter's bound,
            which may be infinite.
        log_likelihood: The highest log-likelihood at each value of the parameter that was tried, indexed by that value.

    Example:
        >>> lower, upper = model.maximize(counts).profile("beta").interval  # doctest: +SKIP
    """

    name: str
    level: float
    interval: tuple[float, float]
    log_likelihood: pd.Series

    def __repr__(self) -> str:
        return f"<Profile of {self.name}: {self.level:.0%} interval {self.interval[0]:.4g} to {self.interval[1]:.4g}>"


def profile(objective: PenalisedLikelihood, maximum: Mode, entry: int, error: float, level: float) -> Profile:
    """Profile one entry on each side of the maximum. `error` is its standard error, which sets the first step."""
    search, layout = _ProfileSearch(objective, maximum, entry), objective.layout
    step = min(_SPACING * error, 0.5) if np.isfinite(error) else 0.5
    threshold, ends = float(ndtri((1 + level) / 2)), []
    for sign in (-1, 1):
        crossing = search.crossing(sign * step, threshold)
        bound = layout.upper[entry] if search.value(sign) > search.value(0) else layout.lower[entry]
        ends.append(bound if crossing is None else search.value(crossing))
    curve = pd.Series({search.value(at): best for at, (_, best) in search.visited.items()}, name="log_likelihood")
    name = layout.labels[entry]
    return Profile(name, level, (float(min(ends)), float(max(ends))), curve.sort_index().rename_axis(name))


class _ProfileSearch:
    """The points found so far on one entry's profile. A position `at` is in the objective's coordinates."""

    def __init__(self, objective: PenalisedLikelihood, maximum: Mode, entry: int) -> None:
        self._objective, self._entry = objective, entry
        self._maximum, self._highest = maximum.point, maximum.log_density
        self._others = objective.free & (np.arange(len(self._maximum)) != entry)
        #: For each position that was tried, the maximum over the other entries.
        self.visited = {float(self._maximum[entry]): maximum}

    def value(self, at: float) -> float:
        """Return the parameter's own value at a position."""
        return float(self._objective.theta(np.full((1, len(self._maximum)), at))[0, self._entry])

    def crossing(self, step: float, threshold: float) -> float | None:
        """Step away from the maximum, and return where the root deviance reaches the threshold, if it does."""
        at = float(self._maximum[self._entry])
        for _ in range(_MOST_STEPS):
            if self._objective.bounded[self._entry] and at * np.sign(step) >= FURTHEST:
                break
            if self._root_deviance(at + step) > threshold:
                return optimize.brentq(
                    lambda x: self._root_deviance(x) - threshold, at, at + step, xtol=1e-3 * abs(step)
                )
            rise = self._root_deviance(at + step) - self._root_deviance(at)
            growth = _SPACING / max(rise, _SPACING / 2)  # A step may at most double.
            at, step = at + step, float(np.clip(step * growth, -_LONGEST_STEP, _LONGEST_STEP))
        return None

    def _root_deviance(self, at: float) -> float:
        """Return the root deviance at a position, maximising over the other entries on a first visit."""
        if at not in self.visited:
            self.visited[at] = self._objective.local_maximum(self._start(at), self._others)
        return float(np.sqrt(2 * np.clip(self._highest - self.visited[at].log_density, 0, 1e6)))

    def _start(self, at: float) -> Floats:
        """Return where to start maximising: the nearest point so far, or an extrapolation if that is better.

        The extrapolation follows the line through the nearest two points, and so keeps to a ridge.
        """
        nearest, *further = sorted(self.visited, key=lambda other: abs(other - at))
        point = extrapolated = self.visited[nearest].point
        if further:
            change = point - self.visited[further[0]].point
            extrapolated = point + change * (at - nearest) / (nearest - further[0])
        tried = np.array([point, extrapolated])
        tried[:, self._entry] = at
        return tried[self._objective.log_density(tried).argmax()]
