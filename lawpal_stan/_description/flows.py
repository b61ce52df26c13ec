"""Reads [flows], and the keys that say more about its compartments: `reservoirs`, [stages] and [initial]."""

from collections.abc import Collection
from typing import Any

from lawpal_stan._base import arguments
from lawpal_stan._description import fields
from lawpal_stan._description.expressions import Expr, rewrite, symbol
from lawpal_stan._description.parts import Flow, flow_name
from lawpal_stan._description.scope import Scope
from lawpal_stan._description.stay_reading import STAY_KEYS, read_stay
from lawpal_stan._description.stays import Stay
from lawpal_stan._description.system import POPULATION
from lawpal_stan.errors import ModelError, suggest

#: Each stage counts as one. The limit is a judgement, to refuse at once a model that would take very long to compile.
MAX_COMPARTMENTS = 100

#: A flow's source and target. None is the world outside the model.
Ends = tuple[str | None, str | None]


def read_ends(text: str, place: str) -> Ends:
    """Return the source and the target of `"S -> E"`, `"-> S"` or `"I ->"`."""
    ends = [end.strip() for end in text.replace("→", "->").split("->")]
    if len(ends) != 2 or not any(ends):
        raise ModelError(f'{place}: write a flow as "S -> E", arrivals as "-> S" and departures as "I ->".')
    source, target = (fields.name(end, place) if end else None for end in ends)
    if source == target:
        raise ModelError(f"{place}: a flow must lead to another compartment.")
    return source, target


def read_all_ends(flows: dict[str, Any]) -> dict[str, Ends]:
    """Return the source and the target for each key of [flows]."""
    ends: dict[str, Ends] = {}
    for key in flows:
        pair = read_ends(key, f"flows.{arguments.shown(key)}")
        if pair in ends.values():
            raise ModelError(f'flows."{key}": this flow is given twice. Add the two rates in one line.')
        ends[key] = pair
    return ends


def read_flow_names(value: Any, place: str, flows: Collection[str]) -> tuple[str, ...]:
    """Read the name of a flow, or a list of them. Return them in their usual spelling, which must be among `flows`."""
    have_arrows = all("->" in name for name in flows)  # Those of a renewal model have plain names.
    given = arguments.texts(value, place)
    names = arguments.texts([flow_name(*read_ends(text, place)) for text in given], place) if have_arrows else given
    for name in names:
        if name not in flows:
            raise ModelError(
                f'{place}: [{"flows" if have_arrows else "renewal"}] has no "{name}"{suggest(name, flows)}'
            )
    return names


def read_flows(
    keys: dict[str, Any], ends: dict[str, Ends], stages: dict[str, int], scope: Scope, step: float
) -> tuple[tuple[Flow, ...], dict[str, Stay]]:
    """Read [flows], given the entries of [stages]. Return the flows, and the stays that are given in days."""
    flows: dict[Ends, Flow] = {}
    stay_exits: dict[str, dict[str | None, dict[str, Any]]] = {}
    for key, value in keys.items():
        (source, target), place = ends[key], f'flows."{key}"'
        if not isinstance(value, dict):
            flows[source, target] = Flow(source, target, scope.expression(value, place))
        elif list(fields.table(value, place, ["people", *STAY_KEYS])) == ["people"]:
            people = scope.expression(value["people"], f"{place}.people")
            flows[source, target] = Flow(source, target, people, in_people=True)
        elif not value or "people" in value:
            raise ModelError(
                f'{place}: give a rate, or a number of people each day as in {{ people = "doses" }}, '
                "or a mean stay as in { days = 3 }."
            )
        elif source is None:
            raise ModelError(f"{place}: arrivals come from no compartment, so they have no stay. Give a number a day.")
        else:
            stay_exits.setdefault(source, {})[target] = value
    stays = {}
    for source, exits in stay_exits.items():
        stays[source], at_its_end = read_stay(source, exits, stages.get(source), scope, step)
        flows |= {(flow.source, flow.target): flow for flow in at_its_end}
    return tuple(flows[pair] for pair in ends.values()), stays


def read_reservoirs(value: Any, compartments: Collection[str], ends: dict[str, Ends]) -> tuple[str, ...]:
    """Read `reservoirs`, the compartments that hold an amount of something, such as virus in water, and not people."""
    reservoirs = tuple(
        arguments.choice(name, "reservoirs", compartments) for name in arguments.texts(value, "reservoirs")
    )
    for key, (source, target) in ends.items():
        if source and target and (source in reservoirs) != (target in reservoirs):
            reservoir, people = (source, target) if source in reservoirs else (target, source)
            raise ModelError(
                f'flows."{key}": {people} holds people, and the reservoir {reservoir} does not. '
                f'Write shedding as "-> {reservoir}" = "shed * I", and decay as "{reservoir} ->".'
            )
    if not any(source and source not in reservoirs for source, _ in ends.values()):
        raise ModelError("flows: at least one flow must have a source, to hold the population at the start.")
    return reservoirs


def read_stages(keys: dict[str, Any], compartments: tuple[str, ...]) -> dict[str, int]:
    """Read [stages], and return the number of stages in each compartment that it names."""
    return {
        arguments.choice(name, "stages", compartments): arguments.whole(value, f"stages.{name}", 1, MAX_COMPARTMENTS)
        for name, value in keys.items()
    }


def all_stages(
    given: dict[str, int], stays: dict[str, Stay], compartments: tuple[str, ...], flows: tuple[Flow, ...]
) -> dict[str, int]:
    """Return the number of stages in every compartment: as `given` in [stages], as its stay needs, or else one."""
    stages = dict.fromkeys(compartments, 1) | given | {name: len(stay.reached) for name, stay in stays.items()}
    for name in given:
        if not any(flow.source == name and not flow.in_people for flow in flows):
            raise ModelError(f"stages.{name}: nobody leaves {name} at a rate, so it has no stay to divide into stages.")
    if (total := sum(stages.values())) > MAX_COMPARTMENTS:
        raise ModelError(f"flows: the model has {total} compartments and stages; the limit is {MAX_COMPARTMENTS}.")
    return stages


def read_initial(keys: dict[str, Any], compartments: tuple[str, ...], scope: Scope) -> dict[str, Expr]:
    """Read [initial], the expected size of each compartment at the start. In it, `N` means the population."""
    initial = {}
    for name, value in keys.items():
        arguments.choice(name, "initial", compartments)
        tree = scope.quantity(f"initial_{name}", value, f"initial.{name}", named=False)
        initial[name] = rewrite(tree, lambda node: symbol(POPULATION) if node.name == "N" else node)
    return initial
