"""Warnings about models that are valid, but are probably not what the user meant."""

from collections.abc import Iterator

import numpy as np

from lawpal_stan._description.checks import is_zero
from lawpal_stan._description.parts import Description, prior_draws
from lawpal_stan.errors import suggest

# Sampled gamma noise is the cube of a normal, cut off at zero. At this variance for a step, one draw in eight is cut
# off, and with more the mean and the spread drift from a gamma's. Where to warn is a judgement.
_MOST_SAMPLED_VARIANCE = 3
# The share of a dispersion's prior that may lie where it has no effect. A judgement, so that a thin tail passes.
_MOST_PRIOR_WASTED = 0.05


def lint(model: Description) -> Iterator[str]:
    """Yield a message for each thing in the model that is likely to be a mistake."""
    if model.unused:
        yield f"Nothing in the model uses {', '.join(model.unused)}. Use it or remove it."
    if model.renewal:  # The other warnings are about compartments of people.
        yield from _sampled_gammas_too_wide(model)
        return
    yield from _rates_that_include_their_source(model)
    yield from _unreachable_compartments(model)
    yield from _nobody_to_infect(model)
    yield from _non_people_in_n(model)
    yield from _dispersions_without_effect(model)
    yield from _sampled_gammas_too_wide(model)
    yield from _total_shares_in_open_populations(model)


def _rates_that_include_their_source(model: Description) -> Iterator[str]:
    """Warn of a rate such as `gamma * I`, copied from a differential equation, where `gamma` is meant."""
    everywhere = set(model.compartments)
    for flow in model.flows:
        if (
            flow.source
            and not flow.in_people
            and is_zero(model, flow.rate, everywhere - {flow.source})
            and not is_zero(model, flow.rate, everywhere)
        ):
            yield (
                f'flows."{flow.name}": a rate is for each person in {flow.source}, so the flow is multiplied by '
                f"{flow.source} twice. Unless you mean that, take {flow.source} out of the rate."
            )


def _unreachable_compartments(model: Description) -> Iterator[str]:
    """Warn of a compartment that always stays empty, which is often a misspelling of another."""
    reached = [
        c for c in model.compartments if c in (model.remainder, *model.initial, *(f.target for f in model.flows))
    ]
    for name in model.compartments:
        if name not in reached:
            yield f'flows: nobody starts in "{name}" and no flow leads there, so it stays empty{suggest(name, reached)}'


def _non_people_in_n(model: Description) -> Iterator[str]:
    """Warn if N includes compartments that no flow connects to the people, such as mosquitoes or virus in water."""
    joined = {model.remainder}
    ends = [{name for name in model.people if name in (flow.source, flow.target)} for flow in model.flows]
    while further := set().union(*(pair for pair in ends if pair & joined)) - joined:
        joined |= further
    apart = [name for name in model.people if name not in joined]
    filled = {*model.initial, *(flow.target for flow in model.flows if not flow.source)}
    if filled.intersection(apart) and (uses := [place for place, _, tree in model.places() if "N" in tree.symbols]):
        names, listed = ", ".join(apart), ", ".join(f'"{name}"' for name in apart)
        yield (
            f"{uses[0]}: N includes {names}, which nobody enters from {model.remainder} or leaves for it. If that is "
            f"not people, add reservoirs = [{listed}], and take it out of the population. Otherwise write out the sum "
            "that you mean, in place of N."
        )


def _dispersions_without_effect(model: Description) -> Iterator[str]:
    """Warn of a dispersion k that may exceed the k which the varying length of the infectious stay gives by itself."""
    for effect in model.state_effects:
        if not effect.infectious:
            continue
        most = model.stages[effect.infectious]
        (dispersions,) = prior_draws([effect.arguments["dispersion"]], model.parameters)
        if np.mean(dispersions > most) > _MOST_PRIOR_WASTED:
            yield (
                f"effects.{effect.name}.dispersion: the stay in {effect.infectious} varies so much that k is about "
                f"{most} with no superspreading, and a larger value changes nothing. Keep it below {most}, as with "
                f'"T[, {most}]", or give {effect.infectious} more [stages].'
            )


def _sampled_gammas_too_wide(model: Description) -> Iterator[str]:
    """Warn of sampled gamma noise that is too wide for the approximation by which it is sampled."""
    for effect in model.effects:
        if effect.kind != "gamma":
            continue
        typical_sd = np.median(prior_draws([effect.sd], model.parameters))
        if typical_sd**2 > _MOST_SAMPLED_VARIANCE * model.step:
            yield (
                f"effects.{effect.name}.sd: sampled gamma noise is true to a gamma only while sd² / step is below "
                f"{_MOST_SAMPLED_VARIANCE}. Set filtered = true, or take a longer step."
            )


def _total_shares_in_open_populations(model: Description) -> Iterator[str]:
    """Warn that a share over all strata weighs them by their first sizes, which arrivals and departures change."""
    for stream in model.streams:
        if stream.total and stream.family.signal == "share" and not model.conserves_people:
            yield (
                f"observe.{stream.name}: people arrive or depart, but the total share weighs the strata as they were "
                "at the start. That is right only while their sizes keep about the same proportions."
            )


def _nobody_to_infect(model: Description) -> Iterator[str]:
    """Warn if nobody starts where they could be infected. The order of the flows decides that, and is easily missed."""
    compartments = set(model.compartments)
    # A flow is taken for an infection if its rate depends on a compartment other than its source.
    susceptible = [f.source for f in model.flows if f.source and f.rate.symbols & (compartments - {f.source})]
    if susceptible and {model.remainder, *model.initial}.isdisjoint(susceptible):
        yield (
            f"flows: everyone else starts in {model.remainder}, the source of the first flow, and nobody in "
            f"{susceptible[0]}. If they should start in {susceptible[0]}, put a flow from there first."
        )
