"""The model of a scenario, in which some parameters, defines or covariates take other values at some steps.

Wherever the model's expressions use a changed name, it becomes `old * (1 - switch) + new * switch`. The switch is a
symbol that is 0 or 1 at each step and in each stratum. With every switch at 0, the model gives exactly the numbers of
the fitted one, so it serves for both arms of the scenario.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import STRATUM_SUMS, ZERO, Expr, call, number, symbol, walk
from lawpal_stan._description.parser import parse
from lawpal_stan._description.parts import Description
from lawpal_stan._description.reading import read
from lawpal_stan.errors import ModelError, suggest


@dataclass(frozen=True, eq=False)
class Change:
    """A new value for one parameter, define or covariate, in some or all of the strata."""

    name: str
    value: float | str  # a number, or the text of an expression
    strata: Floats  # for each stratum, 1 if the change applies there and 0 if not
    switch: str  # the name of the symbol that turns it on; it starts with "#", which no name of the user's can


def read_changes(model: Description, changes: Any) -> list[Change]:
    """Check the user's dict of changes, and return a `Change` for each name, or for each stratum that it names."""
    if not isinstance(changes, Mapping) or not changes:
        raise ModelError('changes: expected a dict such as {"beta": "0.7 * beta"} or {"mu": 0.9}.')
    found: list[Change] = []
    for name, given in arguments.plain(changes, "changes").items():
        if name not in _changeable(model):
            raise ModelError(
                f'changes: "{name}" is no parameter, define or covariate that the model\'s expressions can use'
                f"{suggest(name, _changeable(model), most_listed=30)}"
            )
        for strata, value in _by_stratum(model, given, f"changes.{name}"):
            value = value if isinstance(value, str) else arguments.real(value, f"changes.{name}")
            found.append(Change(name, value, strata, f"#change_{len(found)}"))
    if len({change.name for change in found}) < len(changes):
        raise ModelError("changes: one of them has no value. Give a number or an expression.")
    return found


def _changeable(model: Description) -> list[str]:
    """List the names that can be changed. A parameter can be if it is one number, or one number for each stratum."""
    parameters = [name for name, parameter in model.parameters.items() if parameter.dims in ((), ("stratum",))]
    return [*parameters, *model.defines, *model.covariates]


def _by_stratum(model: Description, given: Any, place: str) -> Iterator[tuple[Floats, Any]]:
    """Yield each value that was given for a name, after an array that is 1 in the strata where it applies.

    The user gives one value for all strata, a list with one for each, or a dict from some strata to their values.
    """
    if not isinstance(given, list | dict):
        yield np.ones(model.n_strata), given
        return
    if not model.strata:
        raise ModelError(f"{place}: the model has no strata, so give one number or one expression.")
    names = model.strata.names
    if isinstance(given, list) and len(given) != len(names):
        raise ModelError(f"{place}: give one value for each of the {len(names)} strata, not {len(given)}.")
    values = given if isinstance(given, dict) else dict(zip(names, given, strict=True))
    for stratum, value in values.items():
        applies = np.zeros(len(names))
        applies[names.index(arguments.choice(stratum, place, names))] = 1
        yield applies, value


def changed_model(model: Description, keys: dict[str, Any], changes: list[Change]) -> Description:
    """Return the model with a switch for each change. `keys` are the keys of the file that `model` was read from."""
    marked, markers = _with_marked_defines(model, keys, {change.name for change in changes})
    changes_at: dict[Expr, list[Change]] = {}
    for change in changes:
        node = marked.defines.get(change.name, symbol(change.name))
        changes_at.setdefault(node, []).append(change)

    # Rebuild every expression from its leaves up, dropping the markers and adding the switches.
    rebuilt: dict[Expr, Expr] = {}
    for node in walk(tree for *_, tree in marked.places()):
        if node.args:
            old = call(node.op, *(rebuilt[arg] for arg in node.args))
        elif node.name in markers:
            old = ZERO
        else:
            old = node
        rebuilt[node] = old
        for change in changes_at.get(node, ()):
            switch = symbol(change.switch)
            rebuilt[node] = rebuilt[node] * (1 - switch) + _new_value(model, change, old) * switch

    return replace(marked.rewritten(lambda tree: rebuilt[tree]), parameters=model.parameters, defines=model.defines)


def _with_marked_defines(model: Description, keys: dict[str, Any], names: set[str]) -> tuple[Description, set[str]]:
    """Read the model again, so that the uses of each define among `names` can be recognised.

    Reading a model replaces each define by its expression. After that, a use of `x = "2 * beta"` looks like any other
    `2 * beta`, which must not change with it. So each of these defines has a marker added to it, which is a new
    parameter fixed at zero. Returns that model, and the names of the markers.
    """
    stem = "marker"  # lengthened until no name in the model starts with it
    while any(name.startswith(stem) for name in (*_changeable(model), *model.parameters, *model.compartments)):
        stem += "_"
    defines, parameters = dict(keys.get("define", {})), dict(keys.get("parameters", {}))
    markers = {name: f"{stem}{at}" for at, name in enumerate(defines) if name in names}
    defines |= {name: f"({defines[name]}) + {marker}" for name, marker in markers.items()}
    parameters |= dict.fromkeys(markers.values(), 0)
    return read(keys | {"define": defines, "parameters": parameters}), set(markers.values())


def _new_value(model: Description, change: Change, old: Expr) -> Expr:
    """Return the expression for a change's value.

    Within it, the changed name stands for `old`, which is the value that it would have without this change. Every other
    name stands for its value in the fitted model.
    """
    if not isinstance(change.value, str):
        return number(change.value)
    place, known = f"changes.{change.name}", [*_changeable(model), "t"]

    def resolve(name: str) -> Expr:
        if name not in known:
            raise ModelError(f'{place}: unknown name "{name}"{suggest(name, known, most_listed=30)}')
        return symbol("#old") if name == change.name else model.defines.get(name, symbol(name))

    # `old` may depend on the state, but what the user adds to it may not. So check the text with a placeholder for it.
    written = parse(change.value, place, resolve)
    if model.uses_state(written):
        culprit = "sums over strata" if any(node.op in STRATUM_SUMS for node in walk([written])) else "compartments"
        raise ModelError(
            f"{place}: a change cannot use {culprit}. Put that term in the model, multiplied by a fixed parameter, "
            "and change the parameter."
        )
    return parse(change.value, place, lambda name: old if name == change.name else resolve(name))
