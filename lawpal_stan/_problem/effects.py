"""Random walks, splines, noise and weekday effects, all as one kind of thing: a blend of a few knots at each step."""

from dataclasses import dataclass

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._description.parts import Effect
from lawpal_stan._problem.timeline import Timeline
from lawpal_stan.errors import DataError

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

#: The kinds whose knots are running sums of the deviates. They start at zero.
CUMULATIVE = ("walk", "spline")


@dataclass(frozen=True, eq=False)
class Basis:
    """The path at step s is the sum over j of weight[j, s] × knots[index[j, s]]."""

    index: Ints
    weight: Floats
    cumulative: bool

    @property
    def size(self) -> int:
        return int(self.index.max()) + 1

    def path(self, deviates: Floats) -> Floats:
        """From (…, knot) to (…, step)."""
        knots = np.cumsum(deviates, axis=-1) if self.cumulative else deviates
        return (knots[..., self.index] * self.weight).sum(axis=-2)


def basis(effect: Effect, timeline: Timeline) -> Basis:
    """A longer timeline has the same knots, and then more."""
    if effect.kind == "weekday":
        return _weekday(effect, timeline)
    if effect.kind in ("gamma", "reverting") and not effect.every:
        return Basis(np.arange(timeline.n_steps)[None], np.ones((1, timeline.n_steps)), cumulative=False)
    position = timeline.position(effect)
    interval = np.floor(position).astype(np.int64)
    if effect.kind == "spline":
        index, weight = interval - interval[0] + np.arange(-2, 2)[:, None], _cubic_weights(position - interval)
    else:
        index, weight = interval[None] - interval[0] - (effect.kind == "walk"), np.ones((1, len(interval)))
    return Basis(np.maximum(index, 0), np.where(index < 0, 0, weight), effect.kind in CUMULATIVE)


def _cubic_weights(u: Floats) -> Floats:
    """The four cubic B-splines that are not zero at the share u of the way between two evenly spaced knots."""
    v = 1 - u
    return np.array([v**3, 4 - 3 * u**2 * (1 + v), 4 - 3 * v**2 * (1 + u), u**3]) / 6


def _weekday(effect: Effect, timeline: Timeline) -> Basis:
    """Centred on zero over a week. A count that covers several days gets the mean of their effects."""
    stream = [stream.name for stream in timeline.model.streams].index(str(effect.stream))
    # The ready-made renewal model has the effect whatever the counts. With whole weeks its weights are zero.
    if not timeline.model.renewal and timeline.strides[stream] * timeline.period_days % 7 == 0:
        raise DataError(
            f"observe.{effect.stream}.weekday: the counts cover whole weeks, so they show no weekdays. Leave it out."
        )
    first = timeline.index[0].weekday() if timeline.dated else 0
    days = (first + np.floor(timeline.t - 1).astype(int)) % 7
    weight = timeline.window_means(stream, np.eye(7)[days]).T - 1 / 7
    return Basis(np.broadcast_to(np.arange(7)[:, None], weight.shape), weight, cumulative=False)
