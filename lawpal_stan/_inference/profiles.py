"""Profile likelihoods: hold one parameter at a value, and maximise over the rest.

The interval holds the values whose profile is within χ²/2 of the top. Unlike an estimate ± 2 standard errors, it
follows a skewed or bent likelihood, and it stays within the bounds.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import ndtri

from lawpal_stan._base.arrays import Floats
from lawpal_stan._inference.objective import FAR
from lawpal_stan._inference.optimizer import Mode
from lawpal_stan._inference.penalised_likelihood import Surface

# The walk is paced by the root of twice the fall, which grows by 1 for each standard error where the top is a parabola.
_PACE = 0.4
_LONGEST_STRIDE = 2.0
_MOST_STRIDES = 60


@dataclass(frozen=True, eq=False)
class Profile:
    """`log_likelihood` is indexed by the parameter's value. An end of `interval` is a bound if the profile is open."""

    name: str
    level: float
    interval: tuple[float, float]
    log_likelihood: pd.Series

    def __repr__(self) -> str:
        return f"<Profile of {self.name}: {self.level:.0%} interval {self.interval[0]:.4g} to {self.interval[1]:.4g}>"


def profile(surface: Surface, top: Mode, entry: int, error: float, level: float) -> Profile:
    """Walk down from the top on each side. `error` is the entry's standard error, and sets the first stride."""
    walk, layout = _Walk(surface, top, entry), surface.layout
    stride = min(_PACE * error, 0.5) if np.isfinite(error) else 0.5
    ends = []
    for sign in (-1, 1):
        crossing = walk.crossing(sign * stride, float(ndtri((1 + level) / 2)))
        bound = layout.upper[entry] if walk.value(sign) > walk.value(0) else layout.lower[entry]
        ends.append(bound if crossing is None else walk.value(crossing))
    curve = pd.Series({walk.value(at): best for at, (_, best) in walk.visited.items()}, name="log_likelihood")
    name = layout.labels[entry]
    return Profile(name, level, (float(min(ends)), float(max(ends))), curve.sort_index().rename_axis(name))


class _Walk:
    def __init__(self, surface: Surface, top: Mode, entry: int) -> None:
        self._surface, self._entry, (self._top, self._highest) = surface, entry, top
        self._others = surface.free & (np.arange(len(self._top)) != entry)
        #: For each place along the entry, the best point there.
        self.visited = {float(self._top[entry]): top}

    def value(self, at: float) -> float:
        return float(self._surface.theta(np.full((1, len(self._top)), at))[0, self._entry])

    def crossing(self, stride: float, threshold: float) -> float | None:
        """Where the root of twice the fall reaches the threshold, or None if it never does."""
        at = float(self._top[self._entry])
        for _ in range(_MOST_STRIDES):
            if self._surface.bounded[self._entry] and at * np.sign(stride) >= FAR:
                break
            if self._root(at + stride) > threshold:
                return optimize.brentq(lambda x: self._root(x) - threshold, at, at + stride, xtol=1e-3 * abs(stride))
            growth = _PACE / max(self._root(at + stride) - self._root(at), _PACE / 2)
            at, stride = at + stride, float(np.clip(stride * growth, -_LONGEST_STRIDE, _LONGEST_STRIDE))
        return None

    def _root(self, at: float) -> float:
        if at not in self.visited:
            self.visited[at] = self._surface.polish(self._start(at), self._others)
        return float(np.sqrt(2 * np.clip(self._highest - self.visited[at].log_density, 0, 1e6)))

    def _start(self, at: float) -> Floats:
        """The nearest point so far, or the line through the nearest two if that is better, as it is on a ridge."""
        nearest = sorted(self.visited, key=lambda other: abs(other - at))[:2]
        first, second = (self.visited[place].point for place in (nearest[0], nearest[-1]))
        tried = np.array([first, first + (first - second) * (at - nearest[0]) / (nearest[0] - nearest[-1] or 1)])
        tried[:, self._entry] = at
        return tried[self._surface.log_density(tried).argmax()]
