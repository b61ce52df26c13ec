"""Writes a program's parameters and their priors.

The program that users read declares each parameter by name. The one that the sampler runs has a single vector, from
which it computes them.
"""

import math

import numpy as np

from lawpal_stan._description.parts import Parameter
from lawpal_stan._description.priors import FAMILIES, Prior
from lawpal_stan._problem.problem import Problem
from lawpal_stan._stan.programs import transport
from lawpal_stan._stan.programs.draft import Draft


def declare_parameters(draft: Draft) -> None:
    """Declare each estimated parameter under its own name and with its bounds, and write the priors."""
    for parameter in draft.model.estimated:
        assert parameter.prior
        name = draft.name(parameter.name)
        bounds = ", ".join(filter(None, (_bound(draft, parameter, end) for end in ("lower", "upper"))))
        kind, sizes = _kind(draft, parameter)
        constraint = f"<{bounds}>" if bounds else ""
        draft.parameters.add(f"{kind}{constraint}{_in_brackets(sizes)} {name};")
    _write_priors(draft)


def declare_coordinates(draft: Draft) -> None:
    """Declare one vector, `free`, which a transport map in the data turns into the parameters, and write the priors."""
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
    """Declare a parameter as a local variable, whose entries come from the vector `theta` of all parameters."""
    kind, sizes = _kind(draft, parameter)

    def positions(problem: Problem) -> np.ndarray:
        entries = np.arange(1, problem.layout.size + 1)[problem.layout.slices[parameter.name]]
        return entries if sizes else entries[0]

    index_kind = f"array[{' * '.join(sizes)}] int" if sizes else "int"
    at = draft.datum(index_kind, draft.name(f"#{parameter.name}_at"), positions)
    value = f"to_matrix(theta[{at}], {', '.join(sizes)})" if kind == "matrix" else f"theta[{at}]"
    draft.priors.add(f"{kind}{_in_brackets(sizes)} {draft.name(parameter.name)} = {value};")


def _kind(draft: Draft, parameter: Parameter) -> tuple[str, list[str]]:
    """Return a parameter's Stan type, and the text for each of its sizes.

    Stan stores a matrix by columns and NumPy by rows, so the dimensions are reversed to keep the order of the entries.
    """
    sizes = [_size(draft, dim) for dim in reversed(parameter.dims)]
    return ("real", "vector", "matrix")[len(sizes)], sizes


def _in_brackets(sizes: list[str]) -> str:
    return f"[{', '.join(sizes)}]" if sizes else ""


def _size(draft: Draft, dim: str) -> str:
    if dim == "stratum":
        return "n_strata"
    return draft.datum("int<lower=1>", draft.name(f"#n_{dim}s"), lambda problem: len(problem.layout.coords[dim]))


def _bound(draft: Draft, parameter: Parameter, end: str) -> str:
    """Return the text for the "lower" or "upper" bound, or "" if there is none. Any but 0 and 1 is given as data."""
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
    """Declare a prior's arguments as data, and return the text for them.

    Neither the numbers nor the user's text for them are in the program, so changing them needs no new compilation.
    """
    if not (roles := FAMILIES[prior.family].arguments):
        return ""
    numbers = draft.datum(
        f"vector[{len(roles)}]",
        draft.name(f"#{name}_prior"),
        lambda problem: problem.layout.priors[name].arguments,
        f"{prior.family}({', '.join(roles)})",
    )
    return ", ".join(f"{numbers}[{place + 1}]" for place in range(len(roles)))
