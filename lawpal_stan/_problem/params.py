"""Checking the dict of values that a user gives for a model's parameters."""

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
    """`params` as a batch of equal values. It may override fixed parameters.

    With `rng`, standard normal deviates that were not given are drawn, afresh for each member of the batch.
    """
    model, layout = problem.model, problem.layout
    if not hasattr(params, "keys"):
        raise ModelError(
            f"params: expected a dict from each parameter's name to its value, not {type(params).__name__}."
        )
    given = {str(name): _numbers(name, _unlabelled(layout, str(name), value)) for name, value in dict(params).items()}
    given = _in_own_terms(layout, given)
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
    """A dict, Series, DataFrame or DataArray as lists, with labelled axes in the model's order."""
    if not (isinstance(value, dict) or hasattr(value, "axes") or hasattr(value, "dims")):
        return value
    place, parameters = f'params: "{name}"', layout.model.parameters
    dims = parameters[name].dims if name in parameters else ("stratum",) * (1 + (name == "contact"))

    def ordered(part: Any, dims: tuple[str, ...]) -> Any:
        if not dims or dims[0] not in layout.coords:
            return part
        part = fields.in_order(part, layout.coords[dims[0]], place)
        return [ordered(item, dims[1:]) for item in part] if isinstance(part, list) else part

    return ordered(arguments.plain(value, place), dims)


def _numbers(name: Any, value: Any) -> Floats:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ModelError(f'params: "{name}" must be a finite number, not {value!r}.')
    return array.astype(float)


def _checked(layout: Layout, parameter: Parameter, value: Floats) -> Floats:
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


def _in_own_terms(layout: Layout, given: dict[str, Floats]) -> dict[str, Floats]:
    """A contact matrix as its entries, and a pooled parameter's values as a centre, a spread and deviates."""
    model = layout.model
    if (
        model.strata
        and CONTACT_ENTRIES in model.parameters
        and "contact" in given
        and "contact" not in model.parameters
    ):
        matrix = given.pop("contact")
        if matrix.shape != (model.n_strata,) * 2 or (model.strata.symmetric and not np.allclose(matrix, matrix.T)):
            kind = "symmetric " if model.strata.symmetric else ""
            raise ModelError(f'params: "contact" must be a {kind}{model.n_strata} by {model.n_strata} matrix.')
        given[CONTACT_ENTRIES] = np.array([matrix[pair] for pair in model.strata.pairs])
    for name in set(model.pooled) & set(given):
        if f"{name}_z" in given:
            raise ModelError(f'params: give either "{name}" or "{name}_z", not both.')
        prior, spread = layout.priors[f"{name}_centre"], model.parameters[f"{name}_spread"]
        each = _checked(layout, Parameter(name, prior, dims=("stratum",)), given.pop(name))
        centre = given.setdefault(f"{name}_centre", np.asarray(np.median(each)))
        if spread.prior:
            given.setdefault(spread.name, spread.prior.quantile(0.5))
        with np.errstate(all="ignore"):
            offsets = _linked(each, prior.lower, prior.upper) - _linked(centre, prior.lower, prior.upper)
            given[f"{name}_z"] = np.where(offsets == 0, 0, offsets / given.get(spread.name, spread.value))
        if not np.isfinite(given[f"{name}_z"]).all():
            raise ModelError(f'params: "{name}" must be strictly inside its bounds, and {spread.name} above zero.')
    return given


def _linked(x: Floats, lower: float, upper: float) -> Floats:
    """x on the scale where strata are pooled."""
    logs = [np.log(abs(x - edge)) for edge in (lower, upper) if math.isfinite(edge)]
    return logs[0] - sum(logs[1:]) if logs else x
