"""A system rewritten so that it can be made linear about the smoothed values of its effects.

The filter makes a step linear where the step's noise is zero, and treats exp(x) as linear in x. The smoother knows
more, and the rewritten system has two kinds of symbol by which it says so:

- An effect's *innovation* is the change that noise made to it in a step. The rates are made linear about the effect's
  value with that change, which matters where an effect jumps, as a weekly walk does.
- The *covariance* of the effects is what remains of their uncertainty. The mean of exp(x) is exp(mean + variance / 2),
  and without the second term the smoothed x would be too high by that much.

Gamma noise and superspreading need neither, since a rate is linear in them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from lawpal_stan._description.expressions import Expr, add_all, call, derivative, rewrite, symbol
from lawpal_stan._description.lowering import lower
from lawpal_stan._description.parts import Description
from lawpal_stan._description.system import State, System
from lawpal_stan._filter.kernel.phases import Phase, phases, vector


class Expansion(NamedTuple):
    """The rewritten system, and the phases of its step."""

    system: System
    phases: list[Phase]
    effects: list[int]  # the states that hold effects
    signed: list[int]  # those of them that may be negative, and so have an innovation


def innovation_symbol(state: int) -> str:
    """Return the symbol for the innovation of the effect that this state holds."""
    return f"#innovation {state}"


def covariance_symbol(first: int, second: int) -> str:
    """Return the symbol for the covariance of the effects that two states hold."""
    return f"#covariance {first} {second}"


@lru_cache(maxsize=16)
def expansion(model: Description) -> Expansion:
    """Return a model's system for the smoother. It has every compartment, and a tally of each flow."""
    system = lower(model, "exact", for_output=True)  # The system for `moments` has its own correction of exp(x).
    factors = {effect.symbol for effect in model.state_effects if effect.is_factor}
    effects = [at for at, state in enumerate(system.states) if state.effect]
    signed = [at for at in effects if system.states[at].name not in factors]
    innovations = {at: innovation_symbol(at) for at in signed}
    held = {at: system.states[at].name for at in signed}

    shifted = with_effects(system, {at: _update(system.states[at]) + symbol(innovations[at]) for at in signed})
    system = _rewritten(shifted, lambda tree: _with_lognormal_means(tree, innovations))
    streams = tuple(
        replace(
            stream,
            signal=_with_lognormal_means(stream.signal, held),
            arguments={name: _with_lognormal_means(tree, held) for name, tree in stream.arguments.items()},
        )
        for stream in system.streams
    )
    system = replace(system, streams=streams)

    # The linear model's noise has the mean 0, and so its mean is the tangent's value where the innovations are 0.
    moves, *later = phases(system)
    mean = vector(
        tree - add_all(derivative(tree, name) * symbol(name) for name in innovations.values()) for tree in moves.mean
    )
    return Expansion(system, [replace(moves, mean=mean), *later], effects, signed)


def with_effects(system: System, values: Mapping[int, Expr]) -> System:
    """Return the system with other expressions for the values that effects have during a step, by their states.

    The rates change, and the updates of the effects' own states do not.
    """
    replacements = {_update(system.states[at]): value for at, value in values.items()}
    return _rewritten(
        system, lambda tree: rewrite(tree, lambda node: replacements.get(node, node), stop=replacements.__contains__)
    )


def _update(state: State) -> Expr:
    """Return an effect's value after a step, which is also the value that the step's rates use."""
    assert state.update is not None
    return state.update


def _rewritten(system: System, rule: Callable[[Expr], Expr]) -> System:
    """Return the system with the rule applied to each move's probability and to each reservoir's update."""
    return replace(
        system,
        moves=tuple(replace(move, probability=rule(move.probability)) for move in system.moves),
        states=tuple(
            replace(state, update=rule(state.update)) if state.update and not state.effect else state
            for state in system.states
        ),
    )


def _with_lognormal_means(tree: Expr, names: Mapping[int, str]) -> Expr:
    """Return the tree with half of each exponent's variance added to it.

    `names` has, for the state of each effect, a symbol that changes the tree as that effect does.
    """

    def with_half_variance(node: Expr) -> Expr:
        if node.op != "exp":
            return node
        slopes = {at: derivative(node.args[0], name) for at, name in names.items()}
        variance = add_all(slopes[i] * slopes[j] * symbol(covariance_symbol(i, j)) for i in slopes for j in slopes)
        return call("exp", node.args[0] + 0.5 * variance)

    return rewrite(tree, with_half_variance)
