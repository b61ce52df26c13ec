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
    adapting: int  # iterations that find the step size
    kept: int
    target_acceptance: float
    max_depth: int = 10
    tilt: float = 0.0  # fattens the tails, so that the map is learned there too; for warm-up only

    @property
    def iterations(self) -> int:
        return self.adapting + self.kept


def warmup_stages(warmup: int) -> list[Stage]:
    """They leave a tenth of the warm-up for the final step size. The first, under a poor map, are shallow."""
    plan = [(0.03, 0.05, 6, 0.0), (0.03, 0.11, 7, 0.6), (0.03, 0.21, 8, 0.6), (0.04, 0.40, 9, 0.6)]
    stages = [Stage(round(first * warmup), round(kept * warmup), 0.8, depth, tilt) for first, kept, depth, tilt in plan]
    return [stage for stage in stages if stage.adapting > 1]


class Chains:
    """Each stage goes on from where the last one stopped."""

    def __init__(self, target: Target, layout: Layout, starts: Starts) -> None:
        self._target, self._layout = target, layout
        mode, curvature, groups = starts.mode.point, starts.precision, entry_groups(layout)
        self._centring = centring = Centring.at(mode, curvature, layout, groups)
        self._points, self._step_size = centring.centred(starts.points), 0.2
        centre, covariance = centring.centred(mode), centring.covariance(mode, curvature)
        self._map = TransportMap.normal(centre, covariance, _scalars_first(layout), groups)
        self._history: list[Floats] = []

    def run(self, stage: Stage, rng: np.random.Generator, advance: Advance) -> tuple[Floats, dict[str, NDArray[Any]]]:
        """The parameters on (chain, draw, entry), and the sampler's statistics."""
        if self._history:
            # The first stage may still be on its way from the starts, so it is forgotten as soon as there is another.
            draws = np.concatenate(self._history[1:] or self._history, axis=1)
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
    """The entries in the order of their claim to lead: single numbers, then other parameters, then deviates."""
    rank = np.zeros(layout.size)
    for parameter in layout.model.estimated:
        rank[layout.slices[parameter.name]] = bool(parameter.dims) + bool(parameter.scale)
    return np.argsort(rank, kind="stable")
