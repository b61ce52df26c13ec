"""The renewal equation, which a model can have in place of compartments and flows.

The expected infections on day t are R(t) × Σ w(k) × infections(t − k), where w(k) is the probability that a generation
takes k days. A `Description` holds such a model as one reservoir, `infectious`, whose size is that sum, and a flow into
it, `infections`. Infections are real numbers, since only a share of them is counted, and that share is not known.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from lawpal_stan._description.delays import Delay
from lawpal_stan._description.expressions import TINY, ZERO, Expr, add_all, call

#: The names of the reservoir, of the flow of local infections, and of that of imported ones.
INFECTIOUS, INFECTIONS, IMPORTS = "infectious", "infections", "imports"

# Added to a generation time's squared coefficient of variation, which is divided by, and is zero if the time is fixed.
_LEAST_VARIATION = 1e-6


@dataclass(frozen=True)
class Renewal:
    """The table [renewal]."""

    generation_time: Delay
    reproduction: Expr  # R on the day of infection
    initial_infections: Expr  # the number a day, as the model starts
    noise: Expr  # the variance of a day's infections, divided by their mean

    @property
    def generation_shares(self) -> tuple[Expr, ...]:
        """The probability that a generation takes 0, 1, 2, … days.

        Nobody infects another on the day of their own infection, so whatever a continuous distribution gives to day 0
        goes to day 1.
        """
        same_day, next_day, *later = self.generation_time.shares
        return ZERO, same_day + next_day, *later

    def rewritten(self, rule: Callable[[Expr], Expr]) -> Renewal:
        """Return a copy with `rule` applied to each expression."""
        return replace(
            self,
            generation_time=self.generation_time.rewritten(rule),
            reproduction=rule(self.reproduction),
            initial_infections=rule(self.initial_infections),
            noise=rule(self.noise),
        )


def rough_growth_rate(reproduction: Expr, shares: Sequence[Expr]) -> Expr:
    """Return the growth rate per day that R would give if the generation time were a gamma with the same moments."""
    mean = add_all(days * share for days, share in enumerate(shares))
    variation = add_all(share * (days / mean - 1) ** 2 for days, share in enumerate(shares)) + _LEAST_VARIATION
    return call("expm1", variation * call("log", reproduction + TINY)) / (variation * mean)


def growth_rate(reproduction: Expr, shares: Sequence[Expr]) -> Expr:
    """Return the rate r per day at which infections would grow if R stayed as it is.

    It solves the Euler–Lotka equation, R × Σ w(k) exp(−r k) = 1, by two steps of Newton's method on its log.
    """
    rate = rough_growth_rate(reproduction, shares)
    for _ in range(2):
        discount, total, weighted_days = call("exp", -rate), ZERO, ZERO
        for days in range(len(shares) - 1, 0, -1):  # Horner's rule
            total = (total + shares[days]) * discount
            weighted_days = (weighted_days + days * shares[days]) * discount
        rate += call("log", (reproduction + TINY) * total) * total / weighted_days
    return rate
