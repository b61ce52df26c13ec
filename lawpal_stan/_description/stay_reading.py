"""Reads the entries of [flows] that give a stay, such as `{ days = 5.2, sd = 2.1 }`, or a `share` of its end."""

from typing import Any

import numpy as np

from lawpal_stan._description.expressions import Expr, add_all
from lawpal_stan._description.parts import Flow, flow_name, prior_draws
from lawpal_stan._description.scope import Scope
from lawpal_stan._description.stays import Stay, stages_needed, why_impossible
from lawpal_stan.errors import ModelError

#: The keys that make an entry of [flows] part of a stay.
STAY_KEYS = ("days", "sd", "share")

# The share of the priors' draws that may give a stay which the step cannot. Such a draw gets the nearest that it can.
# The limit is a judgement: it lets a lognormal prior have its thin tail, but not enough of one to move an estimate.
_MOST_IMPOSSIBLE = 0.025
_ENOUGH_STAGES = 0.995  # the share of the draws that get all the stages they need, which leaves room within that limit
_PRIOR_DRAWS = 1_000
_MOST_STAGES = 100  # as for all of a model's compartments together


def read_stay(
    source: str, exits: dict[str | None, dict[str, Any]], n_stages: int | None, scope: Scope, step: float
) -> tuple[Stay, list[Flow]]:
    """Return the stay in `source`, and the flows that people take when it ends.

    `exits` has the table of each such flow, by its target. `n_stages` is what [stages] says of the compartment.
    """
    places = {target: f'flows."{flow_name(source, target)}"' for target in exits}
    main = _exit_with_days(source, exits, places)
    place = places[main]
    days = _in_parameters(f"{source}_days", exits[main]["days"], scope, f"{place}.days")
    sd = _in_parameters(f"{source}_sd", exits[main]["sd"], scope, f"{place}.sd") if "sd" in exits[main] else None
    stay = Stay.of(days, sd, _checked_stages(days, sd, n_stages, scope, step, place), step)

    shares = {
        target: scope.quantity(
            f"{source}_{target or 'out'}_share", keys["share"], f"{places[target]}.share", named=False
        )
        for target, keys in exits.items()
        if target != main
    }
    shares[main] = 1 - add_all(shares.values())
    return stay, [Flow(source, target, share * stay.rate(step), share=share) for target, share in shares.items()]


def _exit_with_days(source: str, exits: dict[str | None, dict[str, Any]], places: dict[str | None, str]) -> str | None:
    """Return the target of the one exit that gives the stay, once every other is known to give only its share."""
    with_days = [target for target, keys in exits.items() if "days" in keys]
    if not with_days:
        raise ModelError(f'{next(iter(places.values()))}: give "days", the mean stay, on one flow out of {source}.')
    if len(with_days) > 1:
        raise ModelError(
            f'{places[with_days[1]]}: {source} has one stay, so give "days" on one flow out of it, and on the others '
            "the share who take them, as in { share = 0.2 }. For stays that differ by outcome, use two compartments."
        )
    (main,) = with_days
    if "share" in exits[main]:
        raise ModelError(
            f'{places[main]}.share: the flow with "days" takes everyone who takes no other. '
            f"Give the shares on the other flows out of {source}."
        )
    for target, keys in exits.items():
        if target != main and "sd" in keys:
            raise ModelError(f'{places[target]}.sd: give it beside "days", in {places[main]}.')
    return main


def _in_parameters(name: str, value: Any, scope: Scope, place: str) -> Expr:
    """Read a mean or a standard deviation. A prior in its place declares the parameter `name`."""
    tree = scope.quantity(name, value, place, named=False)
    scope.check_in_parameters([tree], place)
    return tree


def _checked_stages(days: Expr, sd: Expr | None, n_stages: int | None, scope: Scope, step: float, place: str) -> int:
    """Return the number of stages: `n_stages` if that is given, or else as many as the priors call for.

    Raise `ModelError` if they cannot give the stay.
    """
    trees = [days] if sd is None else [days, sd]
    means, *sds = np.broadcast_arrays(*map(np.atleast_1d, prior_draws(trees, scope.parameters, _PRIOR_DRAWS)))
    if not np.all([means > 0, *(each >= 0 for each in sds)]):
        raise ModelError(f'{place}: "days" must be above zero, and "sd" not below. A prior may need "T[0, ]".')
    is_estimated = any(scope.parameters[name].prior for tree in trees for name in tree.symbols)
    allowed = _MOST_IMPOSSIBLE if is_estimated else 0
    if n_stages is None:
        needed = stages_needed(means, sds[0], step) if sds else 1
        n_stages = int(np.quantile(needed, _ENOUGH_STAGES if is_estimated else 1, method="higher"))

    if n_stages > _MOST_STAGES:
        raise ModelError(
            f"{place}: so narrow a stay needs {n_stages:,} stages, and the limit is {_MOST_STAGES}. Take a longer step."
        )
    pairs = zip(means, sds[0] if sds else [None] * len(means), strict=True)
    faults = [fault for mean, spread in pairs if (fault := why_impossible(mean, spread, n_stages, step))]
    if len(faults) > allowed * len(means):
        share = f", or narrow the priors: {len(faults) / len(means):.0%} of their draws fail" if is_estimated else ""
        raise ModelError(f"{place}: {faults[0]}{share}.")
    return n_stages
