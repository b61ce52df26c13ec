"""What the likelihood surface says around its top: the standard errors, and which entries lie on a bound."""

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._inference.objective import Mask
from lawpal_stan._inference.penalised_likelihood import Surface

#: A change in the log-likelihood that counts as none.
NEGLIGIBLE = 1e-3

_FLAT = 1e-4  # less curvature than this is none: it would mean a standard error of 100 units
_STEP = 1e-3  # in units of an entry's standard error given the others
_TO_THE_BOUND = 12.0  # units of the surface: a factor of 160,000 in the distance from it


def standard_errors(surface: Surface, top: Floats, moving: Mask) -> tuple[Floats, float]:
    """Each entry's, in the surface's units; and the log density that a Newton step would still gain.

    That is infinite at a point with no gradient, from which no search can have moved.
    The error is infinite for an entry that moves along a ridge, and NaN for one that is not `moving`.
    """
    errors = np.full_like(top, np.nan)
    if not moving.any():
        return errors, 0.0
    block = np.ix_(moving, moving)
    (information,) = surface.information(top[None], moving, surface.is_deviate.astype(float)).dense()
    steps = _STEP / np.sqrt(np.maximum(information.diagonal(), 1))
    nudges = surface.sparsity.colours * steps * moving
    values, gradients = surface.log_density_and_gradient(top + np.vstack([np.zeros_like(top), nudges, -nudges]))
    if not np.isfinite(values).all():
        return np.where(moving, np.inf, np.nan), 0.0 if np.isfinite(values[0]) else np.inf
    above, below = np.split(gradients[1:], 2)
    precision = surface.sparsity.hessian(below - above, 2 * steps)[block]

    # Ridges are set aside first, since beside one that bends the Hessian shows a curvature that is not there.
    curvatures, axes = np.linalg.eigh(information[block])
    flat = curvatures < _FLAT
    strides = axes.T[~flat] / np.sqrt(np.maximum(curvatures[~flat], 1))[:, None]
    curvatures, rotation = np.linalg.eigh(strides @ precision @ strides.T)
    directions, curved = rotation.T @ strides, curvatures > _FLAT
    ridges = abs(np.vstack([axes.T[flat], directions[~curved]]))
    on_a_ridge = (ridges > 0.02 * ridges.max(axis=1, keepdims=True)).any(axis=0)
    whitened = directions[curved] / np.sqrt(curvatures[curved, None])
    errors[moving] = np.where(on_a_ridge, np.inf, np.linalg.norm(whitened, axis=0))
    return errors, float(np.sum((whitened @ gradients[0, moving]) ** 2) / 2)


def limits_reached(surface: Surface, top: Floats) -> Floats:
    """For each entry, the end of its range that is as good as the top, or NaN. If both ends are, it is on a ridge."""
    suspect = surface.free & ~surface.is_deviate
    level_above, level_below, centred = (
        surface.gains(top, np.where(suspect, values, top)) > -NEGLIGIBLE
        for values in (top + _TO_THE_BOUND, top - _TO_THE_BOUND, np.zeros_like(top))
    )
    # From far out, both strides end on level ground, so the way back is tried as far as the centre.
    level_above &= centred | (top >= 0) | ~level_below
    level_below &= centred | (top <= 0) | ~level_above
    rises = surface.layout.constrain_derivative(surface.centre) > 0
    limits = np.where(level_above == rises, surface.layout.upper, surface.layout.lower)
    return np.where((level_above ^ level_below) & suspect, limits, np.nan)
