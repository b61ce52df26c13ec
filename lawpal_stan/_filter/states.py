"""The mean and covariance of a system's states, as NumPy arrays.

The covariance comes in *blocks*. Where the strata are filtered together there is one block, whose row i × strata + k is
state i in stratum k. Otherwise each stratum has a block of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._filter.kernel.partition import Partition


def to_blocks(values: Floats, n_blocks: int) -> Floats:
    """Rearrange values from (…, state, stratum) to (…, block, row)."""
    return values.swapaxes(-1, -2) if n_blocks > 1 else values.reshape(*values.shape[:-2], 1, -1)


def from_blocks(values: NDArray[Any], n_strata: int) -> NDArray[Any]:
    """Rearrange values from (…, block, row) to (…, state, stratum)."""
    return values.swapaxes(-1, -2) if values.shape[-2] > 1 else values.reshape(*values.shape[:-2], -1, n_strata)


class States(NamedTuple):
    """The mean and covariance of all the states, with any leading axes, such as the batch and the period."""

    mean: Floats  # (…, state, stratum)
    covariance: Floats  # (…, block, row, row)

    @classmethod
    def unpacked(cls, outputs: dict[str, Floats], n_states: int, partition: Partition) -> "States":
        """Return the states that a kernel wrote to its outputs, which are on (batch, part, time, entry).

        A filter that keeps no covariance takes the states to be independent and Poisson, so each variance is then the
        mean.
        """

        def by_stratum(values: Floats, n_rows: int) -> Floats:
            return partition.join(values[..., : n_rows * partition.width].reshape(*values.shape[:3], n_rows, -1))

        mean, flat = by_stratum(outputs["mean"], n_states), outputs.get("covariance")
        if flat is None:
            return cls(mean, mean.swapaxes(-1, -2)[..., None] * np.eye(n_states))
        if partition.dense:  # The kernel wrote a square matrix, padded to whole vectors.
            padded, size = round(flat.shape[-1] ** 0.5), n_states * partition.size
            P = flat.reshape(*flat.shape[:3], padded, padded).swapaxes(1, 2)[..., :size, :size]
            return cls(mean, (P + P.swapaxes(-1, -2)) / 2)
        # The kernel wrote each stratum's upper triangle. `entry` says where in that each entry of the matrix is.
        upper, entry = np.triu_indices(n_states), np.empty((n_states, n_states), dtype=int)
        entry[upper] = entry.T[upper] = np.arange(len(upper[0]))
        return cls(mean, by_stratum(flat, len(upper[0])).swapaxes(-1, -2)[..., entry])

    @property
    def within_strata(self) -> Floats:
        """The covariance of each stratum's own states, on (…, stratum, state, state)."""
        if self.covariance.shape[-3] == self.mean.shape[-1]:
            return self.covariance
        return np.einsum("...ikjk->...kij", self.covariance.reshape(self.mean.shape + self.mean.shape[-2:]))

    def totals(self, groups: list[list[int]]) -> Floats:
        """Return the mean and the variance of the sum of each group of states, on (…, group, stratum, 2)."""
        weights = np.array([np.isin(np.arange(self.mean.shape[-2]), group) for group in groups], dtype=float)
        variance = ((self.within_strata @ weights.T) * weights.T).sum(axis=-2).swapaxes(-1, -2)
        return np.stack([weights @ self.mean, variance], axis=-1)

    def deviates(self, rng: np.random.Generator) -> Floats:
        """Draw standard normal numbers that have the correlations of the states, in the shape of the mean."""
        sd = np.sqrt(np.maximum(np.einsum("...ii->...i", self.covariance), 1e-60))
        correlation = np.nan_to_num(self.covariance / (sd[..., None] * sd[..., None, :])).clip(-1, 1)
        variances, axes = np.linalg.eigh(correlation)
        along = np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(variances.shape)
        return from_blocks((axes @ along[..., None])[..., 0], self.mean.shape[-1])

    @property
    def sd(self) -> Floats:
        """The standard deviation of each state, on (…, state, stratum)."""
        return np.sqrt(np.maximum(np.einsum("...kii->...ik", self.within_strata), 0))
