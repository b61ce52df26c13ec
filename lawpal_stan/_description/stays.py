"""A stay in a compartment that is given by its mean, and perhaps its standard deviation, in days.

Time moves in steps, so a stay is a whole number of them. One stage that is left with the probability p in each step
gives a geometric stay, whose mean is 1 / p steps. A narrower stay is a chain of such stages, all with the same p. A
whole number of stages gives only certain spreads, so some people skip the last stage, which gives every spread in
between. That is Tijms's mixture of two Erlang distributions, in discrete time. Its mean and variance are exact.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from operator import mul
from typing import Any

import numpy as np

from lawpal_stan._description.expressions import ONE, ZERO, Expr, add_all, call

# A stage that everyone leaves at once would need an infinite rate. This probability stands in for 1.
_MOST_LEAVING = 1 - 1e-12
# How far, in relative terms, a stay may pass the limits of what is possible before that counts as more than rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Stay:
    """The stay in one compartment, for those who do not leave it early by a flow that has a rate of its own."""

    days: Expr
    sd: Expr | None
    onward: tuple[Expr, ...]  # for each stage but the last, the probability that it is followed by another

    @classmethod
    def of(cls, days: Expr, sd: Expr | None, n_stages: int, step: float) -> Stay:
        """Return the stay with this mean and spread, in at most `n_stages` stages. With no `sd`, it uses them all."""
        if sd is None:
            return cls(days, None, (ONE,) * (n_stages - 1))
        spread = _spread(days, sd, step)
        return cls(days, sd, tuple(1 - _skipping(spread, stage) for stage in range(2, n_stages + 1)))

    @property
    def reached(self) -> list[Expr]:
        """The probability of reaching each stage."""
        return list(accumulate(self.onward, mul, initial=ONE))

    def rate(self, step: float) -> Expr:
        """Return the rate at which each stage is left, divided by the number of stages, as it is for [stages]."""
        leaving = call("min", step * add_all(self.reached) / self.days, _MOST_LEAVING)
        return -call("log1p", -leaving) / (step * len(self.reached))

    def as_equal_stages(self, step: float) -> Expr:
        """Return the number of stages, which need not be whole, that would give this spread if nobody skipped any."""
        return add_all(self.reached) if self.sd is None else 1 / call("min", _spread(self.days, self.sd, step), 1)

    def rewritten(self, rule: Callable[[Expr], Expr]) -> Stay:
        """Return a copy with `rule` applied to each expression."""
        return replace(self, days=rule(self.days), sd=self.sd and rule(self.sd), onward=tuple(map(rule, self.onward)))


def _spread(days: Any, sd: Any, step: float) -> Any:
    """Return (variance + mean) / mean² of the stay in steps. For k stages it is 1 / k, whatever their length."""
    return (sd * sd + days * step) / (days * days)


def _skipping(spread: Expr, k: int) -> Expr:
    """Return the probability of skipping the k-th stage: 0 if k stages or more are needed, and 1 if k − 1 suffice.

    In between, it is the root α of spread × (k − α)² = k − α².
    """
    if spread.op == "number" and spread.value <= 1 / k:
        return ZERO
    c = call("min", call("max", spread, 1 / k), 1 / (k - 1))
    root = call("sqrt", call("max", k * (1 - (k - 1) * c), 0))
    return call("min", call("max", (k * c - root) / (1 + c), 0), 1)


def stages_needed(days: Any, sd: Any, step: float) -> Any:
    """Return the fewest stages that give this mean and standard deviation, for numbers or arrays of them."""
    return np.maximum(np.ceil((1 - _ROUNDING) / _spread(days, sd, step)), 1)


def why_impossible(days: float, sd: float | None, n_stages: int, step: float) -> str | None:
    """Return why at most `n_stages` stages cannot give this stay, with a remedy, or None if they can."""
    steps = f"steps of {step:g} day{'' if step == 1 else 's'}"
    shortest = step * (n_stages if sd is None else 1)
    if days < shortest * (1 - _ROUNDING):
        each = f" in each of its {n_stages} stages" if shortest > step else ""
        return (
            f"a stay of {days:.3g} days is too short for {steps}, since everyone stays a step{each}. "
            "Take a shorter step"
        )
    if sd is None:
        return None
    fraction = days / step % 1
    least, most = step * math.sqrt(fraction * (1 - fraction)), math.sqrt(days * max(days - step, 0))
    if not least - _ROUNDING * days <= sd <= most * (1 + _ROUNDING):
        remedy = "Take a shorter step" if 0 < sd < days else "Leave out sd, or split the compartment in two"
        return (
            f"{steps} cannot give a spread of sd = {sd:.3g} to a stay of {days:.3g} days. "
            f"They give an sd from {least:.3g} to {most:.3g}. {remedy}"
        )
    if (needed := int(stages_needed(days, sd, step))) > n_stages:
        return (
            f"a spread of sd = {sd:.3g} in a stay of {days:.3g} days needs {needed} stages, and the compartment has "
            f"{n_stages}. Give it more in [stages]"
        )
    return None
