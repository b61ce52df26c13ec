"""`Audit`: what a user holds after `Fit.audit`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import pandas as pd

from lawpal_stan._base.display import Prose

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Grade = Literal["close", "shifted", "doubtful", "far", "unknown"]

#: The most that a mean may move, in posterior standard deviations, in a fit that is "close".
LARGEST_SHIFT = 0.25

_MOST_ROWS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Prose):
    """How far a fit's likelihood is from the exact one. An *error* is the exact log-likelihood less the fit's.

    Attributes:
        grade: From best to worst, "close", "shifted", "doubtful" or "far"; or "unknown" if it cannot tell.
        verdict: The same in words, with a remedy.
        likelihood: The name of the fit's likelihood.
        spread: The standard deviation of the error over the draws, without the particle filter's noise.
        noise: The standard deviation of one run of the particle filter.
        particles: How many each run had.
        pareto_k: Of the weights that would correct the draws. Above 0.7, a few draws dominate.
        unseen: A rough share of the exact posterior that lies where the error is greater than at the draws.
        shifts: For each parameter, the fit's `mean` and `sd`. If `reliable`, also `exact_mean` and `exact_sd`, the
            `shift` of the mean in the fit's standard deviations, and `sd_ratio`.
        periods: For each period with a count, the mean `error` of its term, its `spread` and its `noise`.
        points: The `approximate` log-likelihood and its `error` at each point. Its `kind` is "draw", or "scout" for a
            probe of the tails beyond the draws.

    Example:
        >>> audit = fit.audit(draws=100, progress=False)
        >>> worst_period = audit.periods["error"].abs().idxmax()
    """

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
            lines += ["", self._most_shifted().to_string(float_format="{:.3g}".format)]
        return "\n".join(lines)

    def plot(self) -> Figure:
        """Draw the error at each point and in each period, and the shifts if they are reliable.

        Returns:
            A figure of two or three panels.

        Example:
            >>> figure = fit.audit(draws=100, progress=False).plot()
        """
        from lawpal_stan._views.plots.audit import plot_audit

        shifts = self._most_shifted()["shift"] if self.reliable else None
        title = f"Audit of the {self.likelihood} likelihood: {self.grade}"
        return plot_audit(title, self.points, self.periods, shifts, LARGEST_SHIFT)

    def _most_shifted(self) -> pd.DataFrame:
        return self.shifts[self.shifts["shift"].abs().rank(method="first", ascending=False) <= _MOST_ROWS]
