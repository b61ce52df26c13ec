"""The division of a model's strata into *parts*, each of which is filtered by one call of the kernel.

Strata that are coupled make one part. The strata of a *panel*, which nothing couples, are filtered a few at a time,
side by side in the processor's vectors. A vector that the strata do not fill is padded with copies of the last stratum,
whose results are dropped.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.system import System
from lawpal_stan._filter.compiler.memory import VECTOR_LANES, round_up

# Up to this many states, independent strata have their covariance written out entry by entry, which runs fastest. That
# code grows with the square of the states or faster. The limit is a judgement of where it gets too slow to compile.
_MOST_UNROLLED = 16


@dataclass(frozen=True)
class Partition:
    """How the strata are divided into parts."""

    n_strata: int
    size: int  # the number of strata in a part
    lanes: int  # the number of strata that are computed at once, in a vector
    dense: bool  # whether a part has one covariance matrix, or else one for each stratum

    @classmethod
    def of(cls, system: System) -> "Partition":
        """Return the partition that suits a system."""
        n_strata, moments = system.model.n_strata, system.likelihood == "moments"
        is_large = len(system.states) > _MOST_UNROLLED
        dense = moments and (is_large if system.is_panel else system.model.covariance == "full")
        lanes = 1 if dense or n_strata == 1 else VECTOR_LANES
        return cls(n_strata, lanes if system.is_panel else n_strata, lanes, dense)

    @property
    def width(self) -> int:
        """The length of a part's arrays along the strata: `size`, rounded up to whole vectors."""
        return round_up(self.size, self.lanes)

    @property
    def n_parts(self) -> int:
        return round_up(self.n_strata, self.size) // self.size

    def split(self, values: Any) -> Floats:
        """Rearrange values from (row, stratum or 1) to (part, row, stratum in the part), with the padding."""
        strata = np.minimum(np.arange(self.n_parts * self.width), np.shape(values)[1] - 1)
        return np.asarray(values)[:, strata].reshape(len(values), self.n_parts, self.width).swapaxes(0, 1)

    def square(self, matrix: Any) -> Floats:
        """As `split`, for a matrix between coupled strata, whose rows are padded too.

        A stratum in the padding then has the last one's weight for itself. With any other, it would not be a copy, and
        could reach NaN, which no weight of zero keeps out of a total or a gradient.
        """
        return self.split(np.asarray(matrix)[np.minimum(np.arange(self.width), self.n_strata - 1)])

    def join(self, values: Floats) -> Floats:
        """Rearrange results from (batch, part, …, stratum in the part) to (batch, …, stratum), without the padding."""
        together = np.moveaxis(values, 1, -2)
        return together.reshape(*together.shape[:-2], self.n_parts * self.width)[..., : self.n_strata]
