"""Block-diagonal matrices, which keep the sampler's cost in proportion to the number of strata in a large panel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._description.lowering import lower
from lawpal_stan._problem.layout import Layout

SHARED = -1
# The most entries for which one dense matrix is kept. Where strata are coupled it is worth more, and the filter's own
# covariance costs more beside it.
_DENSE_IN_A_PANEL, _DENSE_IF_COUPLED = 100, 1_000


@dataclass(frozen=True)
class BlockDiagonal:
    """Its methods take vectors along an array's last axis. `lawpal_times_blocks` is the twin of `times`."""

    blocks: tuple[Floats, ...] = ()

    def spans(self) -> Iterator[tuple[Floats, slice]]:
        """Each block, and the entries that it acts on."""
        start = 0
        for block in self.blocks:
            yield block, slice(start, start + len(block))
            start += len(block)

    def times(self, x: Floats) -> Floats:
        return np.concatenate([x[..., :0], *(x[..., span] @ block.T for block, span in self.spans())], axis=-1)

    def inverse(self) -> BlockDiagonal:
        return BlockDiagonal(tuple(np.asarray(np.linalg.inv(block), dtype=float) for block in self.blocks))

    def stan_data(self, name: str) -> dict[str, Any]:
        values = np.concatenate([[], *(block.T.ravel() for block in self.blocks)])
        sizes = [len(block) for block in self.blocks]
        return {f"{name}_blocks": len(sizes), f"{name}_sizes": sizes, f"{name}_length": len(values), name: values}


def entry_groups(layout: Layout) -> Ints:
    """For each entry, the stratum whose block it joins, or `SHARED`. A small model has only shared entries."""
    model, groups = layout.model, np.full(layout.size, SHARED)
    if layout.size <= (_DENSE_IN_A_PANEL if lower(model, model.likelihood).is_panel else _DENSE_IF_COUPLED):
        return groups
    for parameter in model.estimated:
        if "stratum" in parameter.dims:
            places = np.indices(layout.shapes[parameter.name])[parameter.dims.index("stratum")]
            groups[layout.slices[parameter.name]] = places.ravel()
    return groups


def split_by_group(entries: Ints, groups: Ints) -> list[Ints]:
    """The entries of each group, in their order."""
    return [entries[groups[entries] == group] for group in np.unique(groups[entries])]
