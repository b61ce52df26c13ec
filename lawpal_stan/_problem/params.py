"""Checks the dict of values that a user gives for a model's parameters, and converts it to `Values`."""

import math
from typing import Any

import numpy as np

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._description import fields
from lawpal_stan._description.parts import CONTACT_ENTRIES, Parameter
from lawpal_stan._description.ranges import check_values
from lawpal_stan._problem.layout import Layout, Values
from lawpal_stan._problem.problem import Problem
from lawpal_stan.errors import ModelError, suggest


def read_params(problem: Problem, params: Any, *, batch: int = 1, rng: np.random.Generator | None = None) -> Values:
    """Check the user's `params`, and return them repeated `batch` times. They may override fixed parameters.

    With `rng`, any standard normal deviates that were not given are drawn, afresh for each member of the batch.
    """
    model, layout = problem.model, problem.layout
    if not hasattr(params, "keys"):
        raise ModelError(
            f"params: expected a dict from each parameter's name to its value, not {type(params).__name__}."
        )
    given = {str(name): _numbers(name, _unlabelled(layout, str(name), value)) for name, value in dict(params).items()}
    _replace_contact_matrix(layout, given)
    for name in set(model.pooled) & set(given):
        _replace_pooled_values(layout, given, name)
    for name in given:
        if name in model.defines:
            raise ModelError(f'params: "{name}" is computed from other parameters. Give those instead.')
        if name not in model.parameters:
            raise ModelError(f'params: unknown parameter "{name}"{suggest(name, model.parameters, most_listed=30)}')
    values = {name: _checked(layout, model.parameters[name], value)[None] for name, value in given.items()}
    values = {name: np.repeat(value, batch, axis=0) for name, value in values.items()}
    if rng:
        drawn = [p for p in model.estimated if p.scale and p.name not in given]
        values |= {p.name: rng.standard_normal((batch, *layout.shape(p))) for p in drawn}
    if missing := [name for name in layout.shapes if name not in values]:
        raise ModelError(f"params: no value was given for {', '.join(missing)}.")
    check_values(model, problem.symbols(values))
    return values


def _unlabelled(layout: Layout, name: str, value: Any) -> Any:
    """Convert a dict, Series, DataFrame or DataArray to nested lists, with its labels in the model's order."""
    if not (isinstance(value, dict) or hasattr(value, "axes") or hasattr(value, "dims")):
        return value
    place, parameters = f'params: "{name}"', layout.model.parameters
    if name in parameters:
        dims = parameters[name].dims
    else:  # It may be the contact matrix, or a pooled parameter's value in each stratum.
        dims = ("stratum", "stratum") if name == "contact" else ("stratum",)

    def ordered(part: Any, dims: tuple[str, ...]) -> Any:
        if not dims or dims[0] not in layout.coords:
            return part
        part = fields.in_order(part, layout.coords[dims[0]], place)
        return [ordered(item, dims[1:]) for item in part] if isinstance(part, list) else part

    return ordered(arguments.plain(value, place), dims)


def _numbers(name: Any, value: Any) -> Floats:
    """Return a value as an array of floats, and refuse it unless it holds only finite numbers."""
    try:
        array = np.asarray(value)
    except ValueError:  # Its rows differ in length. It is refused below, as anything else that is not numbers is.
        array = np.array(None)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ModelError(f'params: "{name}" must be a finite number, not {value!r}.')
    return array.astype(float)


def _checked(layout: Layout, parameter: Parameter, value: Floats) -> Floats:
    """Check a value against its parameter's shape and bounds. A single number is repeated to fill that shape."""
    shape, prior = layout.shape(parameter), parameter.prior
    if value.shape not in ((), shape):
        wanted = f"the shape {shape}, for {' and '.join(parameter.dims)}" if shape else "a single number"
        raise ModelError(f'params: "{parameter.name}" needs {wanted}, but has the shape {value.shape}.')
    if prior and (outside := (value < prior.lower) | (value > prior.upper)).any():
        raise ModelError(
            f"params: {parameter.name} = {value[outside][0]:g} is outside [{prior.lower:g}, {prior.upper:g}], "
            f"the range of its prior {prior}."
        )
    return np.broadcast_to(value, shape)


def _replace_contact_matrix(layout: Layout, given: dict[str, Floats]) -> None:
    """If the contact matrix is estimated and `given` has a whole one, replace that by its estimated entries."""
    model = layout.model
    is_estimated = CONTACT_ENTRIES in model.parameters and "contact" not in model.parameters
    if not (model.strata and is_estimated and "contact" in given):
        return
    matrix = given.pop("contact")
    if matrix.shape != (model.n_strata,) * 2 or (model.strata.symmetric and not np.allclose(matrix, matrix.T)):
        kind = "symmetric " if model.strata.symmetric else ""
        raise ModelError(f'params: "contact" must be a {kind}{model.n_strata} by {model.n_strata} matrix.')
    given[CONTACT_ENTRIES] = np.array([matrix[pair] for pair in model.strata.pairs])


def _replace_pooled_values(layout: Layout, given: dict[str, Floats], name: str) -> None:
    """Replace a pooled parameter's values in `given` by the centre, the spread and the deviates that produce them.

    Unless they are given too, the centre is the median of the values, and the spread is the median of its prior.
    """
    if f"{name}_z" in given:
        raise ModelError(f'params: give either "{name}" or "{name}_z", not both.')
    prior, spread = layout.priors[f"{name}_centre"], layout.model.parameters[f"{name}_spread"]
    by_stratum = _checked(layout, Parameter(name, prior, dims=("stratum",)), given.pop(name))
    centre = given.setdefault(f"{name}_centre", np.asarray(np.median(by_stratum)))
    if spread.prior:
        given.setdefault(spread.name, spread.prior.quantile(0.5))
    with np.errstate(all="ignore"):
        offsets = _linked(by_stratum, prior.lower, prior.upper) - _linked(centre, prior.lower, prior.upper)
        given[f"{name}_z"] = np.where(offsets == 0, 0, offsets / given.get(spread.name, spread.value))
    if not np.isfinite(given[f"{name}_z"]).all():
        raise ModelError(f'params: "{name}" must be strictly inside its bounds, and {spread.name} above zero.')


def _linked(x: Floats, lower: float, upper: float) -> Floats:
    """Return x on the scale on which strata are pooled: the logit between two bounds, or the log distance from one."""
    log_distances = [np.log(abs(x - bound)) for bound in (lower, upper) if math.isfinite(bound)]
    if len(log_distances) == 2:
        return log_distances[0] - log_distances[1]
    return log_distances[0] if log_distances else x
