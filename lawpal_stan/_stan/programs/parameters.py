"""The parameters and their priors: declared as a modeller would, or taken from the sampler's own coordinates."""

import math

import numpy as np

from lawpal_stan._description.parts import Parameter
from lawpal_stan._description.priors import Prior
from lawpal_stan._stan.programs import transport
from lawpal_stan._stan.programs.draft import Draft


def declare_parameters(draft: Draft) -> None:
    for parameter in draft.model.estimated:
        assert parameter.prior
        name = draft.name(parameter.name)
        bounds = ", ".join(filter(None, (_bound(draft, parameter, end) for end in ("lower", "upper"))))
        kind, sizes = _kind(draft, parameter)
        draft.parameters.add(f"{kind}{f'<{bounds}>' if bounds else ''}{sizes} {name};")
    _write_priors(draft)


def declare_coordinates(draft: Draft) -> None:
    """The same posterior over one vector, `free`, which a map in the data turns into the parameters."""
    draft.functions.add(*transport.FUNCTIONS)
    draft.datum("int<lower=1>", "n_free", lambda problem: problem.layout.size)
    draft.datum("array[4] vector[n_free]", "bounds", lambda problem: problem.layout.bounds)
    draft.data.add(*transport.DATA)
    draft.parameters.add("vector[n_free] free;")
    draft.priors.add(*transport.theta_lines(centring=any(parameter.scale for parameter in draft.model.estimated)))
    for parameter in draft.model.estimated:
        _take_from_theta(draft, parameter)
    _write_priors(draft)


def _take_from_theta(draft: Draft, parameter: Parameter) -> None:
    kind, sizes = _kind(draft, parameter)
    at = draft.datum(
        f"array[{sizes[1:-1].replace(',', ' *')}] int" if sizes else "int",
        draft.name(f"#{parameter.name}_at"),
        lambda p: np.arange(1, p.layout.size + 1)[p.layout.slices[parameter.name]][slice(None) if sizes else 0],
    )
    value = f"to_matrix(theta[{at}], {sizes[1:-1]})" if kind == "matrix" else f"theta[{at}]"
    draft.priors.add(f"{kind}{sizes} {draft.name(parameter.name)} = {value};")


def _kind(draft: Draft, parameter: Parameter) -> tuple[str, str]:
    """Stan's matrices run down their columns, so the dimensions are reversed to keep the order of the entries."""
    sizes = [_size(draft, dim) for dim in reversed(parameter.dims)]
    return ("real", "vector", "matrix")[len(sizes)], f"[{', '.join(sizes)}]" if sizes else ""


def _size(draft: Draft, dim: str) -> str:
    if dim == "stratum":
        return "n_strata"
    return draft.datum("int<lower=1>", draft.name(f"#n_{dim}s"), lambda problem: len(problem.layout.coords[dim]))


def _bound(draft: Draft, parameter: Parameter, end: str) -> str:
    if math.isinf(value := getattr(parameter.prior, end)):
        return ""
    if value in (0, 1):
        return f"{end}={value:.0f}"
    name = draft.name(f"#{parameter.name}_{end}")
    return f"{end}={draft.datum('real', name, lambda problem: getattr(problem.layout.priors[parameter.name], end))}"


def _write_priors(draft: Draft) -> None:
    for parameter in draft.model.estimated:
        if parameter.prior and parameter.prior.family != "uniform":
            name = draft.name(parameter.name)
            values = f"to_vector({name})" if len(parameter.dims) > 1 else name
            draft.priors.add(
                f"{values} ~ {parameter.prior.family}({_arguments(draft, parameter.name, parameter.prior)});"
            )


def _arguments(draft: Draft, name: str, prior: Prior) -> str:
    """They are data, so that changing them compiles nothing."""
    if not (count := len(prior.arguments)):
        return ""
    numbers = draft.datum(f"vector[{count}]", draft.name(f"#{name}_prior"), lambda p: p.layout.priors[name].arguments)
    return ", ".join(f"{numbers}[{place + 1}]" for place in range(count))
