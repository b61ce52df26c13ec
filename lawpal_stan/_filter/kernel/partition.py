"""The program filters one *part* of the strata: all of them where they are coupled, or a vector's worth of a panel.

Where strata do not fill a vector, copies of the last one do, and count for nothing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.system import System
from lawpal_stan._filter.compiler.memory import round_up

_LANES = 4
_MOST_UNROLLED = 16  # states. Their covariance written out entry by entry would be slow to compile


@dataclass(frozen=True)
class Partition:
    """How the strata are divided into parts."""

    n_strata: int
    size: int  # the strata in a part, without the copies that coupled strata are padded with
    lanes: int
    dense: bool  # whether a part has one covariance matrix, or else one for each stratum

    @classmethod
    def of(cls, system: System) -> "Partition":
        n_strata, moments = system.model.n_strata, system.likelihood == "moments"
        is_large = len(system.states) > _MOST_UNROLLED
        dense = moments and (is_large if system.is_panel else system.model.covariance == "full")
        lanes = 1 if dense or n_strata == 1 else _LANES
        return cls(n_strata, lanes if system.is_panel else n_strata, lanes, dense)

    @property
    def width(self) -> int:
        return round_up(self.size, self.lanes)

    @property
    def n_parts(self) -> int:
        return -(-self.n_strata // self.size)

    def split(self, values: Any) -> Floats:
        """From (row, stratum or 1) to (part, row, stratum in the part)."""
        strata = np.minimum(np.arange(self.n_parts * self.width), np.shape(values)[1] - 1)
        return np.asarray(values)[:, strata].reshape(len(values), self.n_parts, self.width).swapaxes(0, 1)

    def join(self, values: Floats) -> Floats:
        """From (batch, part, …, stratum in the part) to (batch, …, stratum)."""
        together = np.moveaxis(values, 1, -2)
        return together.reshape(*together.shape[:-2], self.n_parts * self.width)[..., : self.n_strata]
