"""What all figures share: colours, grids of panels, the time axis, bands and the observed counts.

A typical figure is made like this:

    shown = panels(observed, ["cases", "deaths"])
    figure, axes = grid(len(shown))
    for ax, panel in zip(axes, shown, strict=True):
        bands(ax, panel.of(predicted), "sample")
        points(ax, panel.of(observed))
        finish(ax, panel.title, panel.of(observed))
    legend(figure)

Sizes, widths and opacities in this package are a matter of appearance alone, and no result depends on them.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from lawpal_stan._base import arguments
from lawpal_stan.errors import LawpalError, suggest

# From Okabe and Ito's palette, which stays distinct under colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
MODEL = PALETTE[0]  # blue, for estimates and predictions
DATA = PALETTE[5]  # vermilion, for observed counts
PRIOR = "#8A939B"  # grey, for a baseline and for the axes
INK = "#24292F"  # nearly black, for text
RULE = "#E4E7EB"  # pale grey, for grid lines and reference bands

#: The edges of the 90% and 50% bands, and the median.
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
MOST_PANELS = 60  # A figure with more is refused. This is already 20 rows, several pages long.
PAGE_WIDTH = 9  # inches
_MOST_HEADROOM = 4  # A linear axis reaches at most this many times the highest count.


class Sheet(Figure):
    """A Matplotlib figure that a notebook shows only once.

    A notebook shows the value of a cell, and its inline back end also shows every figure that is still open when the
    cell ends. A plain figure that a function returns would therefore appear twice.
    """

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """Close the figure as the notebook shows it. Returning no formats leaves the rendering to IPython."""
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


class Panel(NamedTuple):
    """What one panel of a figure shows: a variable, in one stratum if there are strata."""

    name: str
    stratum: str | None = None

    @property
    def title(self) -> str:
        return self.name if self.stratum is None else f"{self.name}, {self.stratum}"

    def of(self, dataset: xr.Dataset) -> xr.DataArray:
        """Select this panel's values. Periods without any are dropped, so that a weekly series draws as one line."""
        values = dataset[self.name]
        if "stratum" in values.dims:
            values = values.sel(stratum=self.stratum)
        return values.dropna("time", how="all")


def panels(dataset: xr.Dataset, names: Iterable[str], strata: str | Sequence[str] | None = None) -> list[Panel]:
    """Return a panel for each of these variables in each chosen stratum, or just one for a variable without strata."""
    kept = chosen(strata, [str(name) for name in dataset.indexes.get("stratum", ())], "strata")
    return [Panel(name, each) for name in names for each in (kept if "stratum" in dataset[name].dims else [None])]


def chosen(wanted: str | Sequence[str] | None, available: Sequence[str], option: str) -> list[str]:
    """Check the names that the user gave for an option, and return them as a list. None stands for all of them."""
    names = list(available) if wanted is None else arguments.several(wanted)
    for name in names:
        if name not in available:
            raise LawpalError(f'{option}: there is no "{name}"{suggest(str(name), available)}')
    return names


def plain(text: object) -> str:
    """Escape the dollar signs in a user's text, which Matplotlib would otherwise read as mathematics."""
    return str(text).replace("$", r"\$")


def sheet(height: float) -> Figure:
    """Make an empty figure that is as wide as a page, and `height` inches high."""
    return plt.figure(figsize=(PAGE_WIDTH, height), layout="constrained", FigureClass=Sheet)


def grid(n: int, columns: int | None = None, *, height: float | None = None) -> tuple[Figure, list[Axes]]:
    """Make a figure as wide as a page, with n empty panels in rows that are `height` inches high."""
    check_panels(n)
    columns = columns or {1: 1, 2: 1, 4: 2}.get(n, 3)
    rows = math.ceil(n / columns)
    if height is None:
        height_among_several = 2.7 if columns < 3 else 2.2
        height = 3.8 if n == 1 else height_among_several
    figure = sheet(rows * height + 0.4)  # with room for the legend
    return figure, [tidy(figure.add_subplot(rows, columns, number + 1)) for number in range(n)]


def check_panels(n: int) -> None:
    if not 0 < n <= MOST_PANELS:
        raise LawpalError(f"That makes {n} panels, and a figure takes from 1 to {MOST_PANELS}. Choose what to draw.")


def columns_for(shown: Sequence[Panel]) -> int | None:
    """Return the number of strata, if the panels form a table with a column for each that fits the page, or None."""
    strata = {panel.stratum for panel in shown}
    is_table = None not in strata and len(shown) > len(strata)
    return len(strata) if is_table and 2 <= len(strata) <= 4 else None


def count_scale(ax: Axes, log: bool, values: xr.DataArray | None = None) -> None:
    """With `log`, make the vertical axis logarithmic. Call this before `finish`.

    So that zeros can be drawn, the axis is linear below 1, or below the smallest positive value if that is less.
    """
    if log:
        positive = np.ones(1) if values is None else values.to_numpy()[values.to_numpy() > 0]
        power_of_ten = np.floor(np.log10(positive.min(initial=1)))
        ax.set_yscale("symlog", linthresh=10**power_of_ten, linscale=0.3)


def keep_readable(ax: Axes, counts: np.ndarray) -> None:
    """Lower the top of a linear axis that is so high that the counts would lie flat, and say so on the panel."""
    top = _MOST_HEADROOM * np.nanmax(np.abs(counts), initial=0)
    if ax.get_yscale() == "linear" and 0 < top < ax.get_ylim()[1]:
        ax.set_ylim(max(ax.get_ylim()[0], -top), top)
        note = "predictions run off the top"
        ax.text(0.01, 0.98, note, transform=ax.transAxes, va="top", fontsize=8, color=INK, zorder=4)


def tidy(ax: Axes) -> Axes:
    """Give a panel light axes on its left and bottom only, and return it."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(PRIOR)
    ax.tick_params(color=PRIOR, labelcolor=INK, labelsize=8.5, length=3)
    return ax


def heading(ax: Axes, title: str) -> None:
    """Put a title at the top left of a panel."""
    # Giving `y` spares Matplotlib from measuring where the title fits, each time that it draws.
    ax.set_title(plain(title), loc="left", fontsize=10, color=INK, y=1)


def finish(ax: Axes, title: str, series: xr.DataArray, label: str = "") -> None:
    """Give a panel its title, its time axis, and a vertical axis that starts at zero unless something lies below."""
    heading(ax, title)
    time_axis(ax, series)
    ax.set_ylabel(plain(label), fontsize=9, color=INK)
    ax.grid(axis="y", color=RULE, linewidth=0.7)
    ax.set_axisbelow(True)
    if ax.get_yscale() == "linear":
        ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        if ax.dataLim.y0 >= 0:
            ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))


def time_axis(ax: Axes, series: xr.DataArray) -> None:
    """Mark the horizontal axis with dates, or with the numbers of periods if the series has no dates."""
    ax.margins(x=0.01)
    narrow = ax.get_position().width < 0.5
    if series["time"].dtype.kind == "M":
        locator = mdates.AutoDateLocator(minticks=2 if narrow else 4, maxticks=5 if narrow else 10)
        ax.xaxis.set_major_locator(locator)
        # Each list has a format for ticks that are years, months, days, hours, minutes or seconds apart: for most
        # ticks, for those that start a larger unit (such as January), and for the note at the end of the axis.
        formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
        zeros = ["", "%b\n%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
        years = ["", "%Y", "%Y", "%Y", "%Y", "%Y"]
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, None, formats, years, zeros))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5 if narrow else 10, integer=True, steps=[1, 2, 5, 10]))
        ax.set_xlabel("period", fontsize=9, color=INK)


def bands(ax: Axes, draws: xr.DataArray, dim: str | Sequence[str], colour: str = MODEL) -> None:
    """Draw the median of the draws along `dim`, with 50% and 90% bands."""
    ordered = draws.transpose(*([dim] if isinstance(dim, str) else dim), "time").to_numpy()
    flat = ordered.reshape(math.prod(ordered.shape[:-1]), ordered.shape[-1])
    quantile = np.nanquantile if np.isnan(flat).any() else np.quantile
    ribbons(ax, draws["time"].to_numpy(), quantile(flat, QUANTILES, axis=0), colour)


def ribbons(ax: Axes, time: Any, quantiles: Any, colour: str = MODEL, middle: str = "median") -> None:
    """Draw a median with 50% and 90% bands, from one row for each of `QUANTILES`. `middle` labels the median."""
    ax.fill_between(time, quantiles[0], quantiles[4], color=colour, alpha=0.18, linewidth=0, label="90% interval")
    ax.fill_between(time, quantiles[1], quantiles[3], color=colour, alpha=0.32, linewidth=0, label="50% interval")
    ax.plot(time, quantiles[2], color=colour, linewidth=1.4, label=middle)


def points(ax: Axes, counts: xr.DataArray, label: str = "observed") -> None:
    """Draw the counts as dots, which are smaller where they would crowd each other."""
    size = 3.5 if ax.get_position().width > 0.5 or counts.size < 30 else 2.8
    size *= 0.6 if counts.size > 250 else 1
    ax.plot(counts["time"], counts, "o", color=DATA, markersize=size, markeredgewidth=0, label=label, zorder=3)


def align(axes: Sequence[Axes]) -> None:
    """Give panels the same stretch of time, so that a peak in one can be found in another."""
    if limits := [ax.get_xlim() for ax in axes if np.isfinite(ax.dataLim.x0)]:
        for ax in axes:
            ax.set_xlim(np.min(limits), np.max(limits))


def legend(figure: Figure) -> Figure:
    """Add one legend for all the panels, above them, and return the figure."""
    pairs = itertools.chain.from_iterable(zip(*ax.get_legend_handles_labels(), strict=True) for ax in figure.axes)
    entries = {label: handle for handle, label in pairs}
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper right", ncols=6, frameon=False, fontsize=9)
    return figure


@contextmanager
def off_screen() -> Iterator[None]:
    """Within this context, new figures open no window. They are closed when it ends, even after an error."""
    before = set(plt.get_fignums())
    try:
        with plt.ioff():
            yield
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
