"""`Calibration`: the result of fitting many simulated epidemics, and how often the intervals held the truth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from lawpal_stan._base import arguments
from lawpal_stan._base.spellings import older_keyword
from lawpal_stan._studies.runner import Outcome
from lawpal_stan.errors import LawpalError, ModelError, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANK_BINS = 10  # With 100 fits, each bin then expects 10, which is enough for a chi-squared test.


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of `calibrate`: how well fits to simulated epidemics recovered the parameters that made them.

    A replicate is one simulated epidemic and its fit. Every fit that gave draws is counted, converged or not, since
    leaving out the difficult ones would flatter the method.

    Attributes:
        replicates: A row for each replicate: its `status`, the total count that was `reported`, the fit's `r_hat`,
            `ess` and share of `divergent` draws, and any `message`.
        estimates: A row for each parameter of each replicate that gave draws: its `truth`, the posterior `mean` and
            `sd`, the truth's `rank` among the draws, and `tail`, the smaller of the shares of draws above and
            below the truth.
        likelihood: The likelihood that was fitted.
        seed: The seed that reproduces these epidemics.
        from_prior: Whether the truth was drawn from the prior. Only then should the ranks be uniform.

    Example:
        >>> calibration = lp.calibrate(model, periods=60, seed=1)  # doctest: +SKIP
        >>> calibration.coverage(0.5)  # doctest: +SKIP
    """

    replicates: pd.DataFrame
    estimates: pd.DataFrame
    likelihood: str
    seed: int
    from_prior: bool

    @classmethod
    def from_outcomes(cls, outcomes: Sequence[Outcome], likelihood: str, seed: int, *, from_prior: bool) -> Calibration:
        """Gather the results of `calibrate`'s workers. That function calls this for you.

        Args:
            outcomes: The outcome of each replicate.
            likelihood: The likelihood that was fitted.
            seed: The seed from which the epidemics were simulated.
            from_prior: Whether the truths were drawn from the prior.

        Returns:
            The calibration.

        Example:
            >>> calibration = Calibration.from_outcomes(outcomes, "moments", 1, from_prior=True)  # doctest: +SKIP
        """
        index = pd.Index([outcome.key for outcome in outcomes], name="replicate")
        replicates = pd.DataFrame(map(_row, outcomes), index).astype({"reported": "Int64"})
        fitted = {outcome.key: outcome.value.estimates for outcome in outcomes if not outcome.failure}
        return cls(replicates, pd.concat(fitted, names=["replicate", "parameter"]), likelihood, seed, from_prior)

    @property
    def ranks(self) -> pd.DataFrame:
        """The truth's rank among the draws, from 0 to 1, with a row for each fit and a column for each parameter."""
        return self._by_parameter("rank")

    @older_keyword("level", means="probability")
    def coverage(self, probability: float = 0.9) -> pd.DataFrame:
        """Tabulate how often each parameter's central interval held the truth.

        Args:
            probability: That of the interval.

        Returns:
            A row for each parameter. The interval held the truth in `covered` out of `fits`. `coverage` is that share,
            and `low` to `high` is its exact 95% binomial interval. `at_least` is the share if every fit that failed or
            did not converge counts as a miss. If the truth came from the prior, `uniform_p` is the p-value of a
            chi-squared test that the ranks are uniform.

        Example:
            >>> calibration.coverage(0.9)["coverage"]  # doctest: +SKIP
        """
        if not 0 < arguments.real(probability, "probability") < 1:
            raise LawpalError(f"probability: expected a number such as 0.9, not {probability}.")
        held = _held(self._by_parameter("tail"), probability)
        covered, fits = held.sum(), len(held)
        intervals = [stats.binomtest(number, fits).proportion_ci() for number in covered]
        converged = self.replicates["status"].eq("converged")[held.index]
        table = pd.DataFrame({"covered": covered, "fits": fits, "coverage": covered / fits})
        table[["low", "high"]] = np.array(intervals)
        table["at_least"] = held[converged].sum() / len(self.replicates)
        if self.from_prior:
            table["uniform_p"] = [stats.chisquare(_rank_counts(ranks)).pvalue for _, ranks in self.ranks.items()]
        return table

    def account(self) -> str:
        """Say in words what became of the replicates.

        Returns:
            Sentences that say how many converged, failed or had no cases.

        Example:
            >>> calibration.account()  # doctest: +SKIP
            '100 of 100 fits converged.'
        """
        status, total = self.replicates["status"], len(self.replicates)
        parts = [f"{status.eq('converged').sum()} of {total} fits converged."]
        if unconverged := status.eq("not converged").sum():
            parts.append(f"{unconverged} did not, and are counted as they are; more draws or warm-up may help.")
        if len(failed := self.replicates["message"][status.eq("failed")]):
            parts.append(
                f"{len(failed)} failed, and count only in at_least. Replicate {failed.index[0]}: {failed.iloc[0]}"
            )
        if empty := self.replicates["reported"].eq(0).sum():
            parts.append(f"In {empty}, no case was reported; those are fitted and counted like the rest.")
        return " ".join(parts)

    def plot_ranks(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """Plot a histogram of each parameter's ranks, which is flat if the fits are calibrated.

        A U shape means that the intervals are too narrow, a hump that they are too wide, and a slope that the estimates
        are biased.

        Args:
            parameters: Which to draw; by default, all.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = calibration.plot_ranks("beta")  # doctest: +SKIP
        """
        from lawpal_stan._views.plots.calibration import plot_ranks

        return plot_ranks(self._by_parameter("rank", parameters).apply(_rank_counts))

    def plot_coverage(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """Plot each parameter's coverage against the probability of the interval.

        Args:
            parameters: Which to draw; by default, all.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = calibration.plot_coverage()  # doctest: +SKIP
        """
        from lawpal_stan._views.plots.calibration import plot_coverage

        tails = self._by_parameter("tail", parameters)
        coverage = pd.DataFrame({level: _held(tails, level).mean() for level in np.linspace(0.01, 0.99, 99)})
        return plot_coverage(coverage.T, len(tails))

    def __repr__(self) -> str:
        truth = "the truth from the prior" if self.from_prior else "a fixed truth"
        heading = f"Coverage of 90% intervals, with {truth} and the {self.likelihood} likelihood (seed {self.seed})"
        return "\n".join([heading, self.coverage().round(3).to_string(), self.account()])

    def _by_parameter(self, column: str, parameters: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Spread one column of `estimates` into a table with a row for each fit and a column for each parameter.

        Among `parameters`, a name such as "mu" stands for all of its strata, such as "mu[65+]".
        """
        labels = self.estimates.index.unique("parameter")
        table = self.estimates[column].unstack("parameter")[labels]
        stems = labels.map(lambda label: label.partition("[")[0])
        wanted = list(labels) if parameters is None else arguments.several(parameters)
        for name in wanted:
            if name not in labels and name not in stems:
                raise ModelError(f'parameters: unknown parameter "{name}"{suggest(str(name), stems.unique())}')
        return table.loc[:, labels.isin(wanted) | stems.isin(wanted)]


def _held(tails: pd.DataFrame, level: float) -> pd.DataFrame:
    """Say whether each central interval of this probability held the truth, given the truth's tail probability."""
    return tails >= round((1 - level) / 2, 12)  # Rounded, so that a truth just at the interval's end is inside it.


def _rank_counts(ranks: pd.Series) -> np.ndarray:
    return np.histogram(ranks, _RANK_BINS, range=(0, 1))[0]


def _row(outcome: Outcome) -> dict[str, Any]:
    """Return one replicate's row of `Calibration.replicates`."""
    row = dict.fromkeys(["status", "reported", "r_hat", "ess", "divergent", "message"], np.nan)
    if outcome.failure:
        return row | {"status": "failed", "message": outcome.failure}
    fit = outcome.value
    status = "converged" if fit.health.converged else "not converged"
    figures = fit.health._asdict()
    message = " ".join([*outcome.warnings, figures.pop("problems")]).strip()
    return row | figures | {"status": status, "reported": fit.reported, "message": message}
