"""Block-diagonal matrices, which keep the sampler's cost in proportion to the number of strata in a large panel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._description.lowering import lower
from lawpal_stan._problem.layout import Layout

#: The group of the entries that belong to no single stratum.
SHARED = -1
# The most entries for which one dense matrix is kept. A judgement: a dense matrix holds every correlation, but its cost
# grows with the square of its size. Coupled strata have more correlations to hold, and a costlier filter beside which
# the matrix matters less, so their limit is higher.
_DENSE_IN_A_PANEL, _DENSE_IF_COUPLED = 100, 1_000


@dataclass(frozen=True)
class BlockDiagonal:
    """A square matrix that is zero outside some square blocks on its diagonal."""

    blocks: tuple[Floats, ...] = ()

    def spans(self) -> Iterator[tuple[Floats, slice]]:
        """Yield each block, with the slice of a vector that it acts on."""
        start = 0
        for block in self.blocks:
            yield block, slice(start, start + len(block))
            start += len(block)

    def times(self, x: Floats) -> Floats:
        """Multiply the vectors along the last axis of x. In Stan, `lawpal_times_blocks` does the same."""
        if not self.blocks:
            return x[..., :0]
        return np.concatenate([x[..., span] @ block.T for block, span in self.spans()], axis=-1)

    def inverse(self) -> BlockDiagonal:
        return BlockDiagonal(tuple(np.asarray(np.linalg.inv(block), dtype=float) for block in self.blocks))

    def stan_data(self, name: str) -> dict[str, Any]:
        """Return the matrix as data for Stan: the sizes of the blocks, and their values column by column."""
        values = np.concatenate([[], *(block.T.ravel() for block in self.blocks)])
        sizes = [len(block) for block in self.blocks]
        return {f"{name}_blocks": len(sizes), f"{name}_sizes": sizes, f"{name}_length": len(values), name: values}


def entry_groups(layout: Layout) -> Ints:
    """Return the stratum whose block each entry joins, or `SHARED`. In a small model, all are shared."""
    model, groups = layout.model, np.full(layout.size, SHARED)
    if layout.size <= (_DENSE_IN_A_PANEL if lower(model, model.likelihood).is_panel else _DENSE_IF_COUPLED):
        return groups
    for parameter in model.estimated:
        if "stratum" in parameter.dims:
            places = np.indices(layout.shapes[parameter.name])[parameter.dims.index("stratum")]
            groups[layout.slices[parameter.name]] = places.ravel()
    return groups


def split_by_group(entries: Ints, groups: Ints) -> list[Ints]:
    """Return the entries of each group, in the order in which they were given."""
    return [entries[groups[entries] == group] for group in np.unique(groups[entries])]
