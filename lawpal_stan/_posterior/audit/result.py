"""The outcome of an audit, and how it prints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import pandas as pd

from lawpal_stan._base.display import Prose

Grade = Literal["close", "shifted", "doubtful", "far", "unknown"]

#: The most that a mean may move, in posterior standard deviations, in a fit that is "close". A judgement: at this
#: shift, a normal 90% interval still holds 89% of the exact posterior.
LARGEST_SHIFT = 0.25

_MOST_ROWS = 12  # parameters that are printed or drawn


@dataclass(frozen=True, eq=False, repr=False)
class AuditResult(Prose):
    """An audit's grade and measurements. The public subclass `Audit` documents the fields, and adds the plot."""

    grade: Grade
    verdict: str
    likelihood: str
    spread: float
    noise: float
    particles: int
    pareto_k: float
    unseen: float
    shifts: pd.DataFrame
    periods: pd.DataFrame
    points: pd.DataFrame
    blocks: bool = False

    @property
    def ok(self) -> bool:
        """Whether the fit can stand for the exact posterior as it is."""
        return self.grade == "close"

    @property
    def reliable(self) -> bool:
        """Whether the weights can be trusted, and so `shifts` has the corrected values."""
        return self.grade in ("close", "shifted")

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"<Audit of the {self.likelihood} likelihood: {self.grade}>"

    def __str__(self) -> str:
        if self.grade == "unknown":
            return self.verdict
        lines = [
            self.verdict,
            f"- The log-likelihood's error has a standard deviation of {self.spread:.2f} over the draws, apart from "
            f"the noise of {self.particles:,} particles ({self.noise:.2f}).",
            f"- Pareto k is {self.pareto_k:.2f}, and about {self.unseen:.0%} of the exact posterior lies beyond the "
            "draws.",
        ]
        if self.reliable:
            lines += ["", most_shifted(self).to_string(float_format="{:.3g}".format)]
        return "\n".join(lines)


def most_shifted(audit: AuditResult) -> pd.DataFrame:
    """Return the rows of `shifts` whose means move most, in their own order."""
    ranks = audit.shifts["shift"].abs().rank(method="first", ascending=False)
    return audit.shifts[ranks <= _MOST_ROWS]
