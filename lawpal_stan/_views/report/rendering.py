"""Rendering a figure as a PNG for the report, more quickly than `savefig` does.

Matplotlib's own layouts draw a figure twice more to measure its text, which would take most of a report's time. Our
figures are plain grids, so their margins can be estimated from the lengths of their labels.
"""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

_DOTS_PER_INCH = 140  # A figure is then 1,260 pixels wide, which stays sharp in the page's column of about 900.
# In inches, for text of 8.5 or 9 points: the width of a digit, the height of a line, and the space between parts.
_LETTER, _LINE, _GAP = 0.076, 0.165, 0.09


def png(figure: Figure) -> bytes:
    """Lay out a figure, draw it once, and return it as a PNG with light compression, which is quick."""
    figure.set(dpi=_DOTS_PER_INCH, facecolor="white", layout_engine="none")
    _arrange(figure)
    canvas, written = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(written, "png", compress_level=2)
    return written.getvalue()


def _arrange(figure: Figure) -> None:
    """Give all panels the same size, with room in each row and column for the largest labels there."""
    axes = {ax: place for ax in figure.axes if ax.get_visible() and (place := ax.get_subplotspec())}
    n_rows, n_columns = next(iter(axes.values())).get_gridspec().get_geometry()
    left, top, bottom = np.zeros(n_columns), np.zeros(n_rows), np.zeros(n_rows)
    for ax, place in axes.items():
        row, column = place.rowspan[0], place.colspan[0]
        left[column] = max(left[column], _left_margin(ax))
        has_title = ax.get_title("left") or ax.get_title()
        top[row] = max(top[row], _GAP + _LINE if has_title else _GAP)
        bottom[row] = max(bottom[row], _bottom_margin(ax))
    if figure.legends or figure.get_suptitle():
        top[0] += 1.6 * _LINE
    if figure.get_supxlabel():
        bottom[-1] += 1.3 * _LINE

    width, height = figure.get_size_inches()
    each_width = (width - left.sum() - 2 * _GAP) / n_columns
    each_height = (height - top.sum() - bottom.sum()) / n_rows
    for ax, place in axes.items():
        row, column = place.rowspan[0], place.colspan[0]
        # The panel's lower left corner, measured from the figure's. Rows are numbered from the top.
        x = left[: column + 1].sum() + column * each_width
        y = bottom[row:].sum() + top[row + 1 :].sum() + (n_rows - 1 - row) * each_height
        ax.set_position((x / width, y / height, each_width / width, each_height / height))


def _left_margin(ax: Axes) -> float:
    longest = max(map(len, _tick_labels(ax.yaxis)), default=0)
    return 2 * _GAP + _LETTER * longest + 1.1 * _LINE * len(ax.get_ylabel().splitlines())


def _bottom_margin(ax: Axes) -> float:
    lines = max((len(label.splitlines()) for label in _tick_labels(ax.xaxis)), default=0)
    if ax.get_xlabel() or ax.xaxis.get_major_formatter().get_offset():
        lines += 1
    return _GAP + _LINE * lines


def _tick_labels(axis: Axis) -> list[str]:
    """Return the text that an axis will show at its ticks, without drawing it."""
    shown = axis.get_tick_params()
    if not shown.get("labelbottom", shown.get("labelleft", True)):
        return []
    return axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
