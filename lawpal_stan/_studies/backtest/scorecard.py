"""The result of a backtest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from lawpal_stan._base import arguments
from lawpal_stan._studies.backtest.scores import SCORES
from lawpal_stan._studies.health import unconverged_advice
from lawpal_stan.errors import option

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODEL, CONVERGED, NOT_CONVERGED = "model", "converged", "not converged"
UPDATED, REFIT_DUE = "updated", "updated, refit due"

_MOST_SERIES = 8  # in a plot
_POOR_COVERAGE = 0.75


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The scores of a model's past forecasts, and those of two baselines. Print it for a verdict.

    Attributes:
        scores: A row for each forecaster and count: where and when, the median and 90% interval, and the scores.
        fits: For each origin: "converged", "not converged", "updated", "updated, refit due", or why its fit failed.
        seed: The seed that gives these forecasts again.

    Example:
        >>> test = lp.backtest(model, counts, horizon=14)  # doctest: +SKIP
        >>> test.summary("horizon")["relative_wis"]  # doctest: +SKIP
    """

    scores: pd.DataFrame
    fits: pd.Series
    seed: int

    def summary(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """Mean scores for each stream and forecaster, and for each "horizon", "origin" or "stratum" if `by` says so.

        `relative_wis` is the WIS over that of repeating last week. Coverage is a share; elsewhere, lower is better.

        Args:
            by: One or more of those three.

        Returns:
            A row for each group and forecaster, with the number of `counts` that were scored.

        Example:
            >>> test.summary(["stratum", "horizon"])  # doctest: +SKIP
        """
        choices = [name for name in ("horizon", "origin", "stratum") if name in self.scores]
        keys = [
            "stream",
            *dict.fromkeys(arguments.choice(k, "by", choices) for k in ([by] if isinstance(by, str) else by)),
        ]
        groups = self.scores.groupby([*keys, "forecaster"], sort=False)
        table = groups[SCORES].mean().assign(counts=groups.size())
        last_week = table["wis"].xs("last week", level="forecaster").reindex(table.index.droplevel("forecaster"))
        table.insert(2, "relative_wis", table["wis"] / last_week.to_numpy())
        return table.sort_index(level=keys, sort_remaining=False, kind="stable")

    @property
    def problems(self) -> list[str]:
        """What went wrong in the fits."""
        failed, found = self.fits[~self.fits.isin([CONVERGED, NOT_CONVERGED, UPDATED, REFIT_DUE])], []
        if len(failed):
            found.append(
                f"{len(failed)} of {len(self.fits)} fits failed, and their origins are left out for the baselines too, "
                f"which flatters the model. The first: {failed.iloc[0]}"
            )
        if unconverged := int((self.fits == NOT_CONVERGED).sum()):
            found.append(
                f"{unconverged} of {len(self.fits)} fits {unconverged_advice()} "
                "Their forecasts are scored all the same."
            )
        if due := int((self.fits == REFIT_DUE).sum()):
            found.append(
                f"At {due} of {len(self.fits)} origins a refit was due, so their forecasts rest on too few draws. "
                f"Lower {option('refit_every')}."
            )
        return found

    def _verdicts(self) -> Iterator[str]:
        for stream, rows in self.summary().groupby("stream"):
            rows = rows.droplevel("stream")
            wis, coverage = rows["wis"], rows["cover_90"][MODEL]
            best = wis.drop(MODEL).idxmin()
            outcome = "beats both baselines" if wis[MODEL] < wis[best] else f'does NOT beat the baseline "{best}"'
            trust = ", so they are not to be trusted" if coverage < _POOR_COVERAGE else ""
            yield (
                f"{stream}: the model {outcome}, with a mean WIS of {wis[MODEL]:,.1f} to {wis[best]:,.1f}. Its 90% "
                f"intervals held {coverage:.0%} of {rows['counts'][MODEL]:,} counts{trust}."
            )

    def __repr__(self) -> str:
        return "\n".join([self.summary().round(2).to_string(), *self._verdicts(), *self.problems])

    def plot(self, strata: str | Sequence[str] | None = None) -> Figure:
        """Every forecast's median and 90% interval, with a column for each forecaster and a row for each series.

        Args:
            strata: Those to show. By default all or, if they are many, the eight with the highest counts.

        Returns:
            A Matplotlib figure.

        Example:
            >>> test.plot().savefig("backtest.png")  # doctest: +SKIP
        """
        from lawpal_stan._views.plots import style

        scores = self.scores
        if "stratum" in scores:
            largest = scores.groupby("stratum")["observed"].sum().nlargest(_MOST_SERIES).index
            named = [
                arguments.choice(name, "strata", scores["stratum"].unique()) for name in arguments.several(strata or ())
            ]
            scores = scores[scores["stratum"].isin(named or largest)]
        series = scores.groupby([name for name in ("stream", "stratum") if name in scores], sort=False)
        forecasters = self.scores["forecaster"].unique()
        figure, axes = style.grid(series.ngroups * len(forecasters), len(forecasters), height=2.8)
        panels = ((labels, rows, name) for labels, rows in series for name in forecasters)
        for ax, (labels, rows, name) in zip(axes, panels, strict=True):
            for _, one in rows[rows["forecaster"] == name].groupby("origin"):
                edge, marker = (0, "") if len(one) > 1 else (4, "_")  # A band of one period has no width.
                band = one["time"], one["lower"], one["upper"]
                ax.fill_between(*band, color=style.MODEL, alpha=0.2, linewidth=edge, label="90% interval")
                ax.plot(one["time"], one["median"], color=style.MODEL, linewidth=1.2, marker=marker, label="median")
            observed = rows.groupby("time")["observed"].first().to_xarray()
            style.points(ax, observed)
            style.finish(ax, f"{', '.join(labels)}: {name}", observed)
            ax.set_ylim(0, 2 * float(observed.max()) + 1)  # One wild forecast must not flatten the rest.
        return style.legend(figure)
