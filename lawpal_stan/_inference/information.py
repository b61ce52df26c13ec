"""Information matrices, whose cost in a panel grows with the number of strata and not with its square.

There an entry that belongs to a stratum moves that stratum's counts alone. So one pass of the filter can try a change
in every stratum, and the matrix is an arrow: a block for each stratum, bordered by the entries that they share.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._description.lowering import lower
from lawpal_stan._problem.layout import Layout


@dataclass(frozen=True)
class Sparsity:
    """Unless the model is a panel, every entry counts as shared."""

    shared: Ints
    own: Ints  # (stratum, entry)

    @classmethod
    def of(cls, layout: Layout) -> Sparsity:
        model, entries = layout.model, np.arange(layout.size)
        own = np.zeros((model.n_strata, 0), dtype=np.int64)
        if model.n_strata > 1 and lower(model, model.likelihood).is_panel:
            for parameter in model.estimated:
                if "stratum" in parameter.dims:
                    places = entries[layout.slices[parameter.name]].reshape(layout.shape(parameter))
                    own = np.c_[own, np.moveaxis(places, parameter.dims.index("stratum"), 0).reshape(len(own), -1)]
        return cls(np.setdiff1d(entries, own), own)

    @property
    def is_panel(self) -> bool:
        return self.own.size > 0

    @cached_property
    def colours(self) -> Floats:
        """(pass, entry): 1 for the entries that a pass changes together. The shared ones come first, one at a time."""
        colours = np.zeros((len(self.shared) + self.own.shape[1], len(self.shared) + self.own.size))
        colours[np.arange(len(self.shared)), self.shared] = 1
        colours[len(self.shared) + np.arange(self.own.shape[1]), self.own] = 1
        return colours

    def by_entry(self, changes: Floats) -> Floats:
        """From what each pass changes in each stratum, on (pass, stratum), to what each entry changes in all."""
        found = np.empty(self.colours.shape[1])
        found[self.shared], found[self.own] = changes[: len(self.shared)].sum(axis=1), changes[len(self.shared) :].T
        return found

    def hessian(self, changes: Floats, steps: Floats) -> Floats:
        """From what each pass changes in the gradient, on (pass, entry), when it moves its entries by their `steps`."""
        shared, own, hessian = self.shared, self.own, np.zeros((len(steps), len(steps)))
        hessian[shared] = changes[: len(shared)] / steps[shared, None]
        hessian[own[..., None], shared] = hessian[shared, own[..., None]]
        hessian[own[..., None], own[:, None]] = changes[len(shared) :, own].swapaxes(0, 1) / steps[own][..., None]
        return (hessian + hessian.T) / 2


class Information:
    """The outer products of the counts' scores, plus a diagonal (Berndt, Hall, Hall and Hausman, 1974).

    That only estimates the negative Hessian. But it is never negative, and the products are exactly zero along a ridge,
    however the ridge bends. `scores` are on (batch, pass, count, stratum).
    """

    def __init__(self, sparsity: Sparsity, scores: Floats, diagonal: Floats) -> None:
        self._shared, self._own = shared, own = sparsity.shared, sparsity.own
        of_shared, of_own = np.split(scores, [len(shared)], axis=1)
        of_own, flat = np.moveaxis(of_own, 3, 1), of_shared.reshape(*of_shared.shape[:2], scores[0, 0].size)
        self._corner = _outer(flat, diagonal[shared])
        self._blocks = _outer(of_own, diagonal[own])
        self._border = of_own @ of_shared.transpose(0, 3, 2, 1)

    def dense(self) -> Floats:
        """(batch, entry, entry)."""
        shared, own = self._shared, self._own
        matrix = np.zeros((len(self._corner), len(shared) + own.size, len(shared) + own.size))
        matrix[:, shared[:, None], shared] = self._corner
        matrix[:, own[..., None], own[:, None]] = self._blocks
        matrix[:, own[..., None], shared] = matrix[:, shared, own[..., None]] = self._border
        return matrix

    def solve(self, vectors: Floats) -> Floats:
        """For one vector from each member of the batch. The diagonal must be above zero."""
        corner, blocks, border = self._inverses
        if not self._own.size:
            return _times(corner, vectors)
        solution, own = np.empty_like(vectors), vectors[:, self._own]
        solution[:, self._shared] = shared = _times(corner, vectors[:, self._shared] - _total(border, own))
        solution[:, self._own] = _times(blocks, own) - _times(border, shared[:, None])
        return solution

    @cached_property
    def _inverses(self) -> tuple[Floats, Floats, Floats]:
        """Of the Schur complement and of the blocks; and the blocks' inverses times the border."""
        blocks = _inverse(definite(self._blocks))
        border = blocks @ self._border
        return _inverse(definite(self._corner) - (self._border.mT @ border).sum(axis=1)), blocks, border


def definite(matrices: Floats) -> Floats:
    """Where a score is huge, rounding would lose what was added to the diagonal."""
    return matrices * (1 + 1e-10 * np.eye(matrices.shape[-1]))


def _inverse(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.inv(matrices), dtype=np.float64)


def _outer(scores: Floats, diagonal: Floats) -> Floats:
    return scores @ scores.mT + diagonal[..., None] * np.eye(diagonal.shape[-1])


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _total(border: Floats, own: Floats) -> Floats:
    return _times(border.mT, own).sum(axis=1)
