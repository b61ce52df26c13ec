"""Lowers a renewal equation to real states that hold the infections of recent days.

The generation time and each stream's delay are weighted sums of the same states, so a delay adds few of its own. To
keep the states few, only the last days are held one by one. Each sum has one more state for all earlier infections, its
*tail*, which shrinks by the same share every day. The tail has the right total weight and the right mean, and it starts
late enough for its shape to be nearly right too.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lawpal_stan._description.expressions import ONE, TINY, ZERO, Expr, add_all, call, rewrite, symbol
from lawpal_stan._description.parts import Description, Flow, prior_draws
from lawpal_stan._description.renewal import INFECTIONS, INFECTIOUS, Renewal, rough_growth_rate
from lawpal_stan._description.system import Noise, State, counter_name

# The most by which a tail may change the distribution function of a generation time or a delay. It is the share that is
# cut from the end of a compartmental model's delay. If the distribution is estimated, it holds for most prior draws.
_TAIL_ERROR, _SHARE_OF_PRIOR_DRAWS = 0.005, 0.9
# So many days are always held one by one, so that a short list of chances is used exactly. They cost little.
_FEWEST_DAYS = 7
# The squared coefficient of variation that each day's infections gain in the lead-in. The steady growth that the model
# starts from is only a guess, and this lets the first counts overrule it without bending R. With 1, a day's infections
# are exponentially distributed, which is the widest that keeps their density finite at zero.
_LEAD_IN_VARIATION = 1.0
# Caps that keep an extreme draw from the priors finite. No epidemic comes near either.
_MOST_REPRODUCTION, _MOST_INFECTIONS = 1e6, 1e12
# Added to the expected infections, so that their relative variance is finite when none are expected.
_LEAST_EXPECTED = 1e-6


class _Tail(NamedTuple):
    """A geometric stand-in for the weights of all days after those that are held one by one."""

    first: Expr  # the weight of the first such day
    ratio: Expr  # of each later day's weight to that of the day before

    @classmethod
    def of(cls, later: Sequence[Expr]) -> "_Tail":
        """Return the tail that has the same total and the same mean as the `later` weights."""
        total = add_all(later)
        ratio = 1 - total / (add_all(days * share for days, share in enumerate(later, start=1)) + TINY)
        return cls(total * (1 - ratio), ratio)


class RenewalStates:
    """The states and the noises of a renewal model, apart from those of its effects.

    The constructor lays out the weighted sums, of which `infectious` is one. Expressions that use it can be lowered
    only after that, and then `states` and `noises` give the rest.
    """

    def __init__(self, model: Description, renewal: Renewal) -> None:
        self._model, self._renewal = model, renewal
        self._streams = [stream for stream in model.streams if stream.flows]
        # The weights of 0, 1, 2, … days in each sum, for each flow that the sum includes.
        self._weights: dict[Flow, dict[str, Sequence[Expr]]] = {
            flow: {INFECTIOUS: renewal.generation_shares} for flow in model.flows
        }
        for stream in self._streams:
            shares = stream.delay.shares if stream.delay and stream.is_delayed else (ONE,)
            for flow in (flow for flow in model.flows if flow.name in stream.flows):
                self._weights[flow][stream.name] = shares
        self._days_held = {
            flow: max(_days_to_hold(shares, model) for shares in sums.values()) for flow, sums in self._weights.items()
        }
        first_reproduction = self._first_value(renewal.reproduction, otherwise=ONE)
        self._initial_growth = rough_growth_rate(first_reproduction, renewal.generation_shares)
        #: The infections before a step, weighted by the generation time.
        self.infectious = self._sum_of_earlier(INFECTIOUS)

    def states(self, in_step: Callable[[Expr], Expr], labels: dict[Expr, str], *, tallies: bool) -> list[State]:
        """Return the states. `in_step` lowers an expression for use during a step, and `labels` gains some names."""
        labels[self._initial_growth] = "initial growth rate"
        new = {}
        for flow in self._model.flows:
            expected = call("min", in_step(self._capped(flow.rate)), _MOST_INFECTIONS)
            new[flow] = expected * symbol(_noise_name(flow))
            labels |= {expected: f"expected {flow.name}", new[flow]: f"new {flow.name}"}
        states = [state for flow in self._model.flows for state in self._history(flow, new[flow])]

        updates = {state.name: state.update for state in states}
        next_infectious = rewrite(self.infectious, lambda node: updates.get(node.name) or node)
        states.append(State(INFECTIOUS, self._renewal.initial_infections, INFECTIOUS, update=next_infectious))
        for stream in self._streams:
            name, counted = counter_name(stream.name), [flow for flow in new if flow.name in stream.flows]
            today = add_all(self._weights[flow][stream.name][0] * new[flow] for flow in counted)
            states.append(State(name, update=symbol(name) + today + self._sum_of_earlier(stream.name)))
        for flow in self._model.flows if tallies else ():
            states.append(
                State(f"#{flow.name}_tally", tally_of=flow.name, update=symbol(f"#{flow.name}_tally") + new[flow])
            )
        return states

    def noises(self) -> list[Noise]:
        """Return the gamma noise that multiplies each flow's expected number. Its variance is not yet lowered."""
        # A noise's variance is needed before the step's effects are drawn, so white noise is taken at its mean.
        factors = {effect.symbol: ONE for effect in self._model.state_effects if effect.is_factor}
        noises = []
        for flow in self._model.flows:
            variance = self._renewal.noise / (_substituted(self._capped(flow.rate), factors) + _LEAST_EXPECTED)
            if flow.name == INFECTIONS and (self._model.lead_in or self._model.start):
                variance += _LEAD_IN_VARIATION * call("step", -symbol("t"))
            noises.append(Noise(_noise_name(flow), "gamma", variance))
        return noises

    def _capped(self, rate: Expr) -> Expr:
        """Return a flow's rate with R kept finite, so that it can be multiplied by no infections."""
        reproduction = self._renewal.reproduction
        return rewrite(rate, lambda node: call("min", node, _MOST_REPRODUCTION) if node is reproduction else node)

    def _sum_of_earlier(self, name: str) -> Expr:
        """Return one of the weighted sums, over the days before a step."""
        terms = []
        for flow, sums in self._weights.items():
            shares, held = sums.get(name, ()), self._days_held[flow]
            terms += [share * _earlier(flow, days) for days, share in enumerate(shares[1 : held + 1], start=1)]
            terms += [symbol(_tail_name(flow, name))] if len(shares) > held + 1 else []
        return add_all(terms)

    def _history(self, flow: Flow, new: Expr) -> list[State]:
        """Return the states that hold a flow's number on each recent day, and the tails of its sums."""
        held, at_start = self._days_held[flow], self._before_start(flow)
        states = [
            State(_earlier(flow, days).name, at_start(days), update=_earlier(flow, days - 1) if days > 1 else new)
            for days in range(1, held + 1)
        ]
        for name, shares in self._weights[flow].items():
            if later := shares[held + 1 :]:
                tail, own = _Tail.of(later), _tail_name(flow, name)
                initial = add_all(share * at_start(days) for days, share in enumerate(later, start=held + 1))
                states.append(State(own, initial, update=tail.ratio * symbol(own) + tail.first * _earlier(flow, held)))
        return states

    def _before_start(self, flow: Flow) -> Callable[[int], Expr]:
        """Return a function that gives a flow's number so many days before the model starts.

        Infections have grown steadily, as the first value of R implies, and imports have been constant.
        """
        if flow.name != INFECTIONS:
            imports = self._first_value(flow.rate, otherwise=ZERO)
            return lambda days: imports
        return lambda days: self._renewal.initial_infections * call("exp", -days * self._initial_growth)

    def _first_value(self, tree: Expr, *, otherwise: Expr) -> Expr:
        """Return an expression with its effects at their centres, or `otherwise` if that still changes with time."""
        model = self._model
        centres = {effect.symbol: ONE if effect.is_factor else ZERO for effect in model.state_effects}
        first = _substituted(tree, centres | {effect.unit: ZERO for effect in model.effects})
        return first if first.symbols <= model.parameters.keys() else otherwise


def _earlier(flow: Flow, days: int) -> Expr:
    return symbol(f"#{flow.name}_lag_{days}")


def _tail_name(flow: Flow, weighted_sum: str) -> str:
    return f"#{weighted_sum}_from_older_{flow.name}"


def _noise_name(flow: Flow) -> str:
    return f"#{flow.name}_factor"


def _substituted(tree: Expr, values: Mapping[str, Expr]) -> Expr:
    return rewrite(tree, lambda node: values.get(node.name, node))


def _days_to_hold(shares: Sequence[Expr], model: Description) -> int:
    """Return how many days of a weighted sum must be held one by one, for a tail to serve for the others."""
    longest = len(shares) - 1
    if any(not share.symbols <= model.parameters.keys() for share in shares):  # A scenario changes them with time.
        return longest
    weights = np.reshape(np.broadcast_arrays(*prior_draws(shares, model.parameters)), (len(shares), -1))  # (day, draw)
    for held in range(_FEWEST_DAYS, longest - 1):
        later, days = weights[held + 1 :], np.arange(1, longest - held + 1)[:, None]
        total = later.sum(axis=0)
        ratio = 1 - total / ((days * later).sum(axis=0) + TINY)
        errors = np.abs(later.cumsum(axis=0) - total * (1 - ratio**days)).max(axis=0)
        if np.quantile(errors, _SHARE_OF_PRIOR_DRAWS) <= _TAIL_ERROR:
            return held
    return longest
