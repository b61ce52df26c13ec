"""The figure of an audit, which shows where the approximate log-likelihood differs from the exact one."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lawpal_stan._posterior.audit.result import LARGEST_SHIFT, AuditResult, most_shifted
from lawpal_stan._views.plots import style

_SHOWN_BELOW = 15  # Points this far below the best, by both likelihoods, have no weight and would squash the rest.


def plot_audit(audit: AuditResult) -> Figure:
    """Draw the error at each point and in each period, and the shifts of the means if they are reliable."""
    panels = 3 if audit.reliable else 2
    figure, axes = style.grid(panels, panels, height=3.2)
    _draw_points(axes[0], audit.points, "Block filter" if audit.blocks else "Exact")
    _draw_periods(axes[1], audit.periods)
    if audit.reliable:
        _draw_shifts(axes[2], most_shifted(audit)["shift"][::-1])
    figure.suptitle(f"Audit of the {audit.likelihood} likelihood: {audit.grade}", x=0.01, ha="left", color=style.INK)
    return figure


def _draw_points(ax: Axes, points: pd.DataFrame, reference: str) -> None:
    """Draw the error against the approximate log-likelihood, for the points that have any weight."""
    points = points[np.isfinite(points["error"])]
    approximate, exact = points["approximate"], points["approximate"] + points["error"]
    points = points[(approximate > approximate.max() - _SHOWN_BELOW) | (exact > exact.max() - _SHOWN_BELOW)]
    for kind, label, colour in (("scout", "beyond the draws", style.DATA), ("draw", "posterior draws", style.MODEL)):
        own = points[points["kind"] == kind]
        ax.plot(own["approximate"], own["error"], "o", color=colour, markersize=2.5, alpha=0.6, mew=0, label=label)
    style.heading(ax, f"{reference} less approximate")
    ax.set_xlabel("approximate log-likelihood", fontsize=9, color=style.INK)
    ax.locator_params(axis="x", nbins=4)
    ax.legend(frameon=False, fontsize=8, markerscale=2, handletextpad=0)


def _draw_periods(ax: Axes, periods: pd.DataFrame) -> None:
    """Draw the mean and the spread of the error in each period's term."""
    time, error, spread = periods.index, periods["error"], periods["spread"]
    ax.axhline(0, color=style.PRIOR, linewidth=0.7)
    ax.fill_between(time, error - spread, error + spread, color=style.MODEL, alpha=0.25, linewidth=0)
    ax.plot(time, error, color=style.MODEL, linewidth=1.2)
    style.heading(ax, "By period: mean ± sd")
    style.time_axis(ax, error.to_xarray())


def _draw_shifts(ax: Axes, shifts: pd.Series) -> None:
    """Draw how far each mean should move, over the range that counts as close."""
    ax.axvspan(-LARGEST_SHIFT, LARGEST_SHIFT, color=style.RULE, linewidth=0)
    ax.axvline(0, color=style.PRIOR, linewidth=0.7)
    ax.plot(shifts.to_numpy(), range(len(shifts)), "o", color=style.MODEL, markersize=4)
    ax.set_yticks(range(len(shifts)), map(style.plain, shifts.index))
    reach = 1.2 * max(shifts.abs().max(), LARGEST_SHIFT)
    ax.set_xlim(-reach, reach)
    style.heading(ax, "Shift of the mean")
    ax.set_xlabel("posterior standard deviations", fontsize=9, color=style.INK)
