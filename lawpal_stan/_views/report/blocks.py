"""The blocks of which a section of the report is made.

All their text is plain. The template `page.html` escapes it, and has a branch for each class of block.
"""

from __future__ import annotations

import base64
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._views.plots import style
from lawpal_stan._views.report.rendering import png
from lawpal_stan.errors import LawpalWarning

if TYPE_CHECKING:
    from lawpal_stan._views.results import Audit


class Subject(NamedTuple):
    """What a report is about: a fit's posterior, and its audit if the user asked for one."""

    posterior: Posterior
    audit: Audit | None


class Text(NamedTuple):
    """A paragraph."""

    text: str


class Statement(NamedTuple):
    """A finding in a coloured box: a bold headline, then a few sentences and a list of points."""

    tone: Literal["good", "bad", "caution", "neutral"]
    headline: str
    text: str = ""
    points: tuple[str, ...] = ()


class Table(NamedTuple):
    """A table. If it is `numeric`, its cells are aligned to the right."""

    cells: pd.DataFrame  # The index is shown as the first column. Without a name for it, there is no header.
    numeric: bool = True


class Code(NamedTuple):
    """The text of a file, which stays folded away until the reader clicks its label."""

    label: str
    text: str


class Picture(NamedTuple):
    """A figure with its caption. The caption's first sentence also serves as the figure's name."""

    png: str  # in base 64
    caption: str


Block = Text | Statement | Table | Code | Picture


def picture(draw: Callable[[], Figure], caption: str) -> Picture | Statement:
    """Draw a figure as a block. If that fails, return a note in its place, so that the rest of the report survives."""
    try:
        with style.off_screen():
            image = png(draw())
    except Exception as error:
        return failure(f'The figure "{caption.partition(".")[0]}"', error)
    return Picture(base64.b64encode(image).decode(), caption)


def failure(what: str, error: Exception) -> Statement:
    """Warn that a part of the report could not be made, and return a note that tells the reader so."""
    reason = str(error) or type(error).__name__
    warnings.warn(f"{what} is missing from the report: {reason}", LawpalWarning, stacklevel=2)
    return Statement("caution", f"{what} could not be made.", reason)


def rounded(value: float, spread: float) -> str:
    """Write a value to the decimal place of the second digit of its `spread`, since later digits mean nothing.

    For example, 1.5277 with a spread of 0.32 is "1.53". If the spread is zero or extreme, four digits are given.
    """
    if not math.isfinite(value):
        return "–"
    if not 1e-7 < spread < 1e12:
        return f"{value:.4g}"
    places = 1 - math.floor(math.log10(spread))
    return f"{round(value, places) + 0.0:,.{max(places, 0)}f}"  # Adding 0.0 turns -0.0 into 0.0.
