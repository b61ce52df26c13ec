"""What a section is made of. All text is plain; the template escapes it, and has a branch for each kind of block."""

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
    """What a report is about."""

    posterior: Posterior
    audit: Audit | None


class Text(NamedTuple):
    text: str


class Statement(NamedTuple):
    """A few words that stand out."""

    tone: Literal["good", "bad", "caution", "neutral"]
    headline: str
    text: str = ""
    points: tuple[str, ...] = ()


class Table(NamedTuple):
    cells: pd.DataFrame  # of text; the index is the first column
    numeric: bool = True


class Code(NamedTuple):
    """Folded away until it is clicked."""

    label: str
    text: str


class Picture(NamedTuple):
    png: str  # in base 64
    caption: str


Block = Text | Statement | Table | Code | Picture


def picture(draw: Callable[[], Figure], caption: str) -> Picture | Statement:
    """The figure, or a note in its place: one that fails must not cost the reader the rest."""
    try:
        with style.unseen():
            image = png(draw())
    except Exception as error:
        return failure(f'The figure "{caption.partition(".")[0]}"', error)
    return Picture(base64.b64encode(image).decode(), caption)


def failure(what: str, error: Exception) -> Statement:
    reason = str(error) or type(error).__name__
    warnings.warn(f"{what} is missing from the report: {reason}", LawpalWarning, stacklevel=2)
    return Statement("caution", f"{what} could not be made.", reason)


def rounded(value: float, spread: float) -> str:
    """To the place of the spread's second digit, since later digits mean nothing."""
    if not math.isfinite(value):
        return "–"
    if not 1e-7 < spread < 1e12:
        return f"{value:.4g}"
    places = 1 - math.floor(math.log10(spread))
    return f"{round(value, places) + 0.0:,.{max(places, 0)}f}"
