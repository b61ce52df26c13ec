"""Reads [strata], the population of each stratum, and the [moves] between strata."""

from typing import Any

from lawpal_stan._base import arguments
from lawpal_stan._description import fields
from lawpal_stan._description.parser import FUNCTIONS
from lawpal_stan._description.parts import Matrix, Migration, Strata
from lawpal_stan._description.scope import Scope
from lawpal_stan.errors import ModelError, suggest

#: These limits are judgements, meant to catch a slip before it costs time or memory. This one is above the world's
#: population.
MAX_POPULATION = 10**10
#: A matrix over this many strata has 25 million entries.
MAX_STRATA = 5_000
#: The most strata for an estimated contact matrix, which has a parameter for each pair of them.
MAX_ESTIMATED_STRATA = 100

Weights = dict[tuple[int, int], float]  # by origin and destination


def read_strata(value: Any) -> Strata:
    """Read [strata]: the names, and the matrices that are given in numbers."""
    keys = fields.table(value, "strata", ("names", "contact", "symmetric", "matrices", "table"))
    if "table" in keys:  # It is written out before the keys get here, so that no saved model depends on a file.
        raise ModelError("strata.table: a saved model must hold its own values, and cannot refer to a table.")
    names = arguments.texts(keys.get("names", []), "strata.names")
    if not 1 <= len(names) <= MAX_STRATA:
        raise ModelError(f"strata.names: list from 1 to {MAX_STRATA:,} names, not {len(names):,}.")
    symmetric = arguments.flag(keys.get("symmetric", False), "strata.symmetric")
    estimated, matrices = isinstance(keys.get("contact"), str), {}
    if estimated and len(names) > MAX_ESTIMATED_STRATA:
        raise ModelError(f"strata.contact: it can be estimated for up to {MAX_ESTIMATED_STRATA} strata. Give numbers.")
    if "contact" in keys and not estimated:
        matrices["contact"] = _read_matrix(keys["contact"], names, "strata.contact")
        if symmetric:
            raise ModelError("strata.symmetric: this applies only to a contact matrix that is estimated.")
    for name, rows in fields.table(keys.get("matrices", {}), "strata.matrices").items():
        place = f"strata.matrices.{fields.name(name, 'strata.matrices')}"
        if name in (*FUNCTIONS, "next"):
            raise ModelError(f'{place}: the name "{name}" already has a meaning. Choose another.')
        if isinstance(rows, str):
            raise ModelError(f"{place}: only strata.contact can be estimated. Give numbers, and estimate a factor.")
        matrices[name] = _read_matrix(rows, names, place)
    return Strata(names, matrices, estimated, symmetric)


def _read_matrix(value: Any, names: tuple[str, ...], place: str) -> Matrix:
    """Read a square matrix of numbers that are not negative. Its rows and columns are lists, or tables by stratum."""
    rows = fields.in_order(value, names, place)
    rows = [fields.in_order(row, names, place) for row in rows] if isinstance(rows, list) else []
    lengths = [len(row) if isinstance(row, list) else 1 for row in rows]
    if lengths != [len(names)] * len(names) or not isinstance(rows[0], list):
        raise ModelError(
            f"{place}: {len(names)} strata need {len(names)} rows of {len(names)} numbers, "
            f"but the rows have the lengths {arguments.shown(lengths)}."
        )
    return tuple(tuple(arguments.real(x, place, lowest=0) for x in row) for row in rows)


def read_population(value: Any, strata: Strata | None) -> tuple[int, ...]:
    """Read `population`, and return a number for each stratum. A model without strata has one."""
    if not strata or (len(strata.names) == 1 and not isinstance(value, list | dict)):
        return (arguments.whole(value, "population", 1, MAX_POPULATION),)
    sizes = fields.in_order(value, strata.names, "population")
    if not (isinstance(sizes, list) and len(sizes) == len(strata.names)):
        raise ModelError(f"population: give a list with one number for each of the {len(strata.names)} strata.")
    for name, size in zip(strata.names, sizes, strict=True):
        try:
            arguments.whole(size, "population", 1, MAX_POPULATION)
        except ModelError as error:
            raise ModelError(f"{str(error).removesuffix('.')}, for {arguments.shown(name)}.") from None
    return tuple(map(int, sizes))


def read_migration(name: str, value: Any, scope: Scope, people: tuple[str, ...]) -> Migration:
    """Read the table [moves.`name`]. People take each route at `rate` times the weight that `to` gives it."""
    place = f"moves.{name}"
    keys = fields.table(value, place, ("to", "rate", "compartments"))
    if not (strata := scope.strata):
        raise ModelError(f"{place}: a move leads from one stratum to another, so it needs a [strata] table.")
    if "to" not in keys or "rate" not in keys:
        raise ModelError(
            f'{place}: give "to", such as "next" or {{ child = "adult" }}, and "rate", per person per day.'
        )
    compartments = arguments.texts(keys.get("compartments", list(people)), f"{place}.compartments")
    for compartment in compartments:
        arguments.choice(compartment, f"{place}.compartments", people)
    weights = _read_weights(keys["to"], strata, f"{place}.to")
    weights = {(origin, to): weight for (origin, to), weight in weights.items() if weight and origin != to}
    if not weights or not compartments:
        raise ModelError(f"{place}: it takes nobody to another stratum.")
    outflow = [0.0] * len(strata.names)
    for (origin, _), weight in weights.items():
        outflow[origin] += weight
    rate = scope.quantity(f"{name}_rate", keys["rate"], f"{place}.rate", named=False)
    if set(outflow) != {1}:  # A stratum's total weight goes into its rate of leaving, so that its routes are shares.
        rate *= scope.quantity(f"{name}_weight", outflow, place)
    routes = tuple((origin, to, weight / outflow[origin]) for (origin, to), weight in weights.items())
    return Migration(name, compartments, rate, routes)


def _read_weights(value: Any, strata: Strata, place: str) -> Weights:
    """Read `to`, which is "next", a table of routes, the name of a matrix, or a matrix."""
    if value == "next":
        return {(origin, origin + 1): 1.0 for origin in range(len(strata.names) - 1)}
    if isinstance(value, dict):
        return _read_routes(value, strata, place)
    if isinstance(value, str):
        rows = strata.matrices[arguments.choice(value, place, ["next", *strata.matrices])]
    else:
        rows = _read_matrix(value, strata.names, place)
    return {(origin, to): weight for origin, row in enumerate(rows) for to, weight in enumerate(row)}


def _read_routes(origins: dict[str, Any], strata: Strata, place: str) -> Weights:
    """Read a table that gives each origin one destination, or a weight for each of several."""
    positions = {name: at for at, name in enumerate(strata.names)}

    def position(name: str, place: str) -> int:
        if name not in positions:
            raise ModelError(f"{place}: there is no stratum {arguments.shown(name)}{suggest(name, positions)}")
        return positions[name]

    weights = {}
    for origin, given in origins.items():
        start, here = position(origin, place), f"{place}.{origin}"
        destinations = {given: 1} if isinstance(given, str) else fields.table(given, here)
        for to, weight in destinations.items():
            weights[start, position(to, here)] = arguments.real(weight, here, lowest=0)
    return weights
