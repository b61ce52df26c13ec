"""A model in which some names take other values at some steps.

Each change becomes `old * (1 - on) + new * on` in the model's trees, where `on` is a symbol that is 0 or 1 at each step
and in each stratum. With every `on` at 0, that is the fitted model to the last bit.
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
    name: str
    value: float | str
    strata: Floats  # 1 where it applies, else 0
    switch: str  # the symbol `on`


def read_changes(model: Description, changes: Any) -> list[Change]:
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
    numbers = [name for name, parameter in model.parameters.items() if parameter.dims in ((), ("stratum",))]
    return [*numbers, *model.defines, *model.covariates]


def _by_stratum(model: Description, given: Any, place: str) -> Iterator[tuple[Floats, Any]]:
    if not isinstance(given, list | dict):
        yield np.ones(model.n_strata), given
        return
    if not model.strata:
        raise ModelError(f"{place}: the model has no strata, so give one number or one expression.")
    names = model.strata.names
    if isinstance(given, list) and len(given) != len(names):
        raise ModelError(f"{place}: give one value for each of the {len(names)} strata, not {len(given)}.")
    for stratum, value in given.items() if isinstance(given, dict) else zip(names, given, strict=True):
        yield np.eye(len(names))[names.index(arguments.choice(stratum, place, names))], value


def changed_model(model: Description, keys: dict[str, Any], changes: list[Change]) -> Description:
    """`keys` are those that `model` was read from."""
    marked, markers = _marked(model, keys, {change.name for change in changes})
    targets: dict[Expr, list[Change]] = {}
    for change in changes:
        targets.setdefault(marked.defines.get(change.name, symbol(change.name)), []).append(change)

    new: dict[Expr, Expr] = {}
    for node in walk(tree for *_, tree in marked.places()):
        old = call(node.op, *(new[arg] for arg in node.args)) if node.args else ZERO if node.name in markers else node
        new[node] = old
        for change in targets.get(node, ()):
            on = symbol(change.switch)
            new[node] = new[node] * (1 - on) + _new_value(model, change, old) * on

    return replace(marked.rewritten(new.__getitem__), parameters=model.parameters, defines=model.defines)


def _marked(model: Description, keys: dict[str, Any], names: set[str]) -> tuple[Description, set[str]]:
    """The model read again, with a parameter of zero added to each of these defines.

    Defines are written out where they are used, so without a mark `x = "2 * beta"` is like any other `2 * beta`.
    """
    stem = "marker"
    while any(name.startswith(stem) for name in (*_changeable(model), *model.parameters, *model.compartments)):
        stem += "_"
    defines, parameters = dict(keys.get("define", {})), dict(keys.get("parameters", {}))
    markers = {name: f"{stem}{at}" for at, name in enumerate(defines) if name in names}
    defines |= {name: f"({defines[name]}) + {marker}" for name, marker in markers.items()}
    parameters |= dict.fromkeys(markers.values(), 0)
    return read(keys | {"define": defines, "parameters": parameters}), set(markers.values())


def _new_value(model: Description, change: Change, old: Expr) -> Expr:
    """In an expression, the changed name stands for what it would otherwise be, and others for what was fitted."""
    if not isinstance(change.value, str):
        return number(change.value)
    place, known = f"changes.{change.name}", [*_changeable(model), "t"]

    def resolve(name: str) -> Expr:
        if name not in known:
            raise ModelError(f'{place}: unknown name "{name}"{suggest(name, known, most_listed=30)}')
        return symbol("#old") if name == change.name else model.defines.get(name, symbol(name))

    written = parse(change.value, place, resolve)
    if model.uses_state(written):
        culprit = "sums over strata" if any(node.op in STRATUM_SUMS for node in walk([written])) else "compartments"
        raise ModelError(f"{place}: a change cannot bring in {culprit}. Put that in the model, and change a factor.")
    return parse(change.value, place, lambda name: old if name == change.name else resolve(name))
