"""Writing a figure to a file. The command line imports this as it starts, so Matplotlib is imported late."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from lawpal_stan._base.files import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure at 150 dots per inch, and close it. If writing fails, any earlier file is left as it was.

    Args:
        figure: A Matplotlib figure.
        path: The file, whose suffix gives the format, such as .png, .svg or .pdf.

    Example:
        >>> lp.output.save_figure(fit.plot_bands(), "bands.png")
    """
    import matplotlib.pyplot as plt

    try:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, dpi=150)
    finally:
        plt.close(figure)
