"""NUTS chains that run in stages, under a transport map that improves between them.

Stan's own warm-up starts from a unit metric and adapts each chain alone, which on these posteriors costs more than the
sampling does. Ours starts from the curvature at the mode. After each stage, the draws of all chains together give a
better `TransportMap`, so that Stan has only a step size left to find.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._base.progress import Advance
from lawpal_stan._inference.blocks import entry_groups
from lawpal_stan._inference.centring import Centring
from lawpal_stan._inference.starts import Starts
from lawpal_stan._inference.targets import Target
from lawpal_stan._inference.transport import TransportMap
from lawpal_stan._inference.transport_fitting import fit_map
from lawpal_stan._problem.layout import Layout
from lawpal_stan._stan.engines import NutsSettings


@dataclass(frozen=True)
class Stage:
    """One run of Stan's NUTS under a fixed map: some iterations that adapt the step size, then some that are kept."""

    adapting: int
    kept: int
    target_acceptance: float
    max_depth: int = 10  # Stan's default
    tilt: float = 0.0  # Above 0, the sampled tails are heavier, so that the map is learned there too. For warm-up only.

    @property
    def iterations(self) -> int:
        return self.adapting + self.kept


# For each stage of the warm-up: the shares of it that adapt and that are kept, the maximum tree depth, and the tilt.
# The schedule is a judgement. An early stage has a poor map and so takes small steps, so it is short and its trees are
# shallow. Each later stage keeps about twice as many draws, as in Stan's own warm-up.
_WARMUP_PLAN = ((0.03, 0.05, 6, 0.0), (0.03, 0.11, 7, 0.6), (0.03, 0.21, 8, 0.6), (0.04, 0.40, 9, 0.6))
_WARMUP_ACCEPTANCE = 0.8  # Stan's default
_FIRST_STEP_SIZE = 0.2  # only a guess, from which the first stage adapts


def warmup_stages(warmup: int) -> list[Stage]:
    """Return the stages that learn the map. They leave a tenth of the warm-up, to adapt the final step size."""
    stages = [
        Stage(round(adapting * warmup), round(kept * warmup), _WARMUP_ACCEPTANCE, max_depth, tilt)
        for adapting, kept, max_depth, tilt in _WARMUP_PLAN
    ]
    return [stage for stage in stages if stage.adapting > 1]


class Chains:
    """The state of all the chains between stages: their last points, their step size, and the map so far."""

    def __init__(self, target: Target, layout: Layout, starts: Starts) -> None:
        self._target, self._layout = target, layout
        mode, curvature, groups = starts.mode.point, starts.precision, entry_groups(layout)
        self._centring = centring = Centring.at(mode, curvature, layout, groups)
        self._points, self._step_size = centring.centred(starts.points), _FIRST_STEP_SIZE
        centre, covariance = centring.centred(mode), centring.covariance(mode, curvature)
        self._map = TransportMap.normal(centre, covariance, _scalars_first(layout), groups)
        self._history: list[Floats] = []

    def run(self, stage: Stage, rng: np.random.Generator, advance: Advance) -> tuple[Floats, dict[str, NDArray[Any]]]:
        """Refit the map, and run a stage. Return its draws on (chain, draw, entry), and Stan's statistics."""
        if self._history:
            # The first stage may still be on its way from the starts, so it is forgotten as soon as there is another.
            usable = self._history[1:] if len(self._history) > 1 else self._history
            draws = np.concatenate(usable, axis=1)
            self._map = fit_map(draws, self._map)
        settings = NutsSettings(
            chains=len(self._points),
            warmup=stage.adapting,
            draws=stage.kept,
            seed=int(rng.integers(2**31)),
            target_acceptance=stage.target_acceptance,
            max_depth=stage.max_depth,
            metric="unit",
            step_size=self._step_size,
        )
        inits = [{"free": point} for point in self._map.free(self._points)]
        data = self._target.under(self._map, self._centring, stage.tilt)
        samples = self._target.runnable.sample(data, settings, inits, advance)
        free = samples.variables["free"]
        centred = self._map.unbounded(free.reshape(-1, free.shape[2])).reshape(free.shape)
        self._history.append(centred)
        self._points, self._step_size = centred[:, -1], float(np.median(samples.stats["step_size"]))
        return self._layout.constrain(self._centring.unbounded(centred)), samples.stats


def _scalars_first(layout: Layout) -> Ints:
    """Order the entries for the map, which models the first few best: scalars, other parameters, then deviates."""
    rank = np.zeros(layout.size)
    for parameter in layout.model.estimated:
        is_array, is_deviates = bool(parameter.dims), bool(parameter.scale)
        rank[layout.slices[parameter.name]] = int(is_array) + int(is_deviates)
    return np.argsort(rank, kind="stable")
