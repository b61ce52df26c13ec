"""What all figures share: colours, grids of panels, the time axis, bands and the observed counts.

figure, axes = grid(len(shown := panels(observed, ["cases", "deaths"])))
for ax, panel in zip(axes, shown, strict=True):
    bands(ax, panel.of(predicted), "sample")
    points(ax, panel.of(observed))
    finish(ax, panel.title, panel.of(observed))
legend(figure)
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
MODEL, DATA, PRIOR, INK, RULE = PALETTE[0], PALETTE[5], "#8A939B", "#24292F", "#E4E7EB"

#: The edges of the 90% and 50% bands, and the median.
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
MOST_PANELS = 60


class Sheet(Figure):
    """A figure that a notebook shows once, even if it is both new and the value of its cell."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in plt.get_backend():  # That back end would show it again, as it closes it at the cell's end.
            plt.close(self)
        return {}


class Panel(NamedTuple):
    """One variable, in one stratum if there are strata."""

    name: str
    stratum: str | None = None

    @property
    def title(self) -> str:
        return self.name if self.stratum is None else f"{self.name}, {self.stratum}"

    def of(self, dataset: xr.Dataset) -> xr.DataArray:
        """Its values, without the periods that have none, so that a weekly series on a daily grid draws as a line."""
        values = dataset[self.name]
        if "stratum" in values.dims:
            values = values.sel(stratum=self.stratum)
        return values.dropna("time", how="all")


def panels(dataset: xr.Dataset, names: Iterable[str], strata: str | Sequence[str] | None = None) -> list[Panel]:
    """A panel for each name and stratum."""
    kept = chosen(strata, [str(name) for name in dataset.indexes.get("stratum", ())], "strata")
    return [Panel(name, each) for name in names for each in (kept if "stratum" in dataset[name].dims else [None])]


def chosen(wanted: str | Sequence[str] | None, available: Sequence[str], option: str) -> list[str]:
    """The names that the user picked with an option, or all of them."""
    names = list(available) if wanted is None else arguments.several(wanted)
    for name in names:
        if name not in available:
            raise LawpalError(f'{option}: there is no "{name}"{suggest(str(name), available)}')
    return names


def plain(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def sheet(height: float) -> Figure:
    """A figure as wide as a page, and so many inches high."""
    return plt.figure(figsize=(9, height), layout="constrained", FigureClass=Sheet)


def grid(n: int, columns: int | None = None, *, height: float | None = None) -> tuple[Figure, list[Axes]]:
    """A figure as wide as a page, with n panels in rows that are `height` inches high."""
    check_panels(n)
    columns = columns or (1 if n < 3 else 2 if n == 4 else 3)
    rows = math.ceil(n / columns)
    height = height or (3.8 if n == 1 else 2.7 if columns < 3 else 2.2)
    figure = sheet(rows * height + 0.4)
    return figure, [tidy(figure.add_subplot(rows, columns, number + 1)) for number in range(n)]


def check_panels(n: int) -> None:
    if not 0 < n <= MOST_PANELS:
        raise LawpalError(f"That makes {n} panels, and a figure takes from 1 to {MOST_PANELS}. Choose what to draw.")


def columns_for(shown: Sequence[Panel]) -> int | None:
    """A column for each stratum, where the panels make such a table and it fits the page."""
    strata = {panel.stratum for panel in shown}
    return len(strata) if None not in strata and 1 < len(strata) <= 4 and len(shown) > len(strata) else None


def count_scale(ax: Axes, log: bool, values: xr.DataArray | None = None) -> None:
    """A logarithmic axis is linear below the least of `values`, or 1, so that it keeps the zeros.

    Call it before `finish`."""
    if log:
        positive = np.ones(1) if values is None else values.to_numpy()[values.to_numpy() > 0]
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min(initial=1))), linscale=0.3)


def tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(PRIOR)
    ax.tick_params(color=PRIOR, labelcolor=INK, labelsize=8.5, length=3)
    return ax


def heading(ax: Axes, title: str) -> None:
    # With y given, it is not measured at each draw.
    ax.set_title(plain(title), loc="left", fontsize=10, color=INK, y=1)


def finish(ax: Axes, title: str, series: xr.DataArray, label: str = "") -> None:
    """The title, a time axis that suits the series, and a vertical axis from zero unless something lies below it."""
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
    ax.margins(x=0.01)
    narrow = ax.get_position().width < 0.5
    if series["time"].dtype.kind == "M":
        locator = mdates.AutoDateLocator(minticks=2 if narrow else 4, maxticks=5 if narrow else 10)
        ax.xaxis.set_major_locator(locator)
        formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
        zeros = ["", "%b\n%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
        years = ["", "%Y", "%Y", "%Y", "%Y", "%Y"]
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, None, formats, years, zeros))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5 if narrow else 10, integer=True, steps=[1, 2, 5, 10]))
        ax.set_xlabel("period", fontsize=9, color=INK)


def bands(ax: Axes, draws: xr.DataArray, dim: str | Sequence[str], colour: str = MODEL) -> None:
    """The median of draws along `dim`, with 50% and 90% bands."""
    ordered = draws.transpose(*([dim] if isinstance(dim, str) else dim), "time").to_numpy()
    flat = ordered.reshape(math.prod(ordered.shape[:-1]), ordered.shape[-1])
    quantile = np.nanquantile if np.isnan(flat).any() else np.quantile
    ribbons(ax, draws["time"].to_numpy(), quantile(flat, QUANTILES, axis=0), colour)


def ribbons(ax: Axes, time: Any, quantiles: Any, colour: str = MODEL, middle: str = "median") -> None:
    """`bands`, from one row for each of `QUANTILES`."""
    ax.fill_between(time, quantiles[0], quantiles[4], color=colour, alpha=0.18, linewidth=0, label="90% interval")
    ax.fill_between(time, quantiles[1], quantiles[3], color=colour, alpha=0.32, linewidth=0, label="50% interval")
    ax.plot(time, quantiles[2], color=colour, linewidth=1.4, label=middle)


def points(ax: Axes, counts: xr.DataArray, label: str = "observed") -> None:
    size = 3.5 if ax.get_position().width > 0.5 or counts.size < 30 else 2.8
    size *= 0.6 if counts.size > 250 else 1
    ax.plot(counts["time"], counts, "o", color=DATA, markersize=size, markeredgewidth=0, label=label, zorder=3)


def align(axes: Sequence[Axes]) -> None:
    """Give panels the same stretch of time, so that a peak in one can be found in another."""
    if limits := [ax.get_xlim() for ax in axes if np.isfinite(ax.dataLim.x0)]:
        for ax in axes:
            ax.set_xlim(np.min(limits), np.max(limits))


def legend(figure: Figure) -> Figure:
    """One key for all panels, above them."""
    pairs = itertools.chain.from_iterable(zip(*ax.get_legend_handles_labels(), strict=True) for ax in figure.axes)
    entries = {label: handle for handle, label in pairs}
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper right", ncols=6, frameon=False, fontsize=9)
    return figure


@contextmanager
def unseen() -> Iterator[None]:
    """Figures made inside open no window, and are closed at the end even after a failure."""
    before = set(plt.get_fignums())
    try:
        with plt.ioff():
            yield
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
