"""Messages and warnings for the user. They go to standard error, so that standard output holds only results."""

import inspect
import re
import sys
import warnings

from lawpal_stan.errors import LawpalWarning

# All but the tab and the line feed.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(message: object) -> None:
    """Print a message on standard error, as plain text.

    Control characters become "?", so that a name in a user's file cannot send codes to the terminal.

    Args:
        message: What to print. It is converted with `str`.

    Example:
        >>> say("Fitting 3 regions.")
    """
    if sys.stderr is not None:
        print(_CONTROL_CHARACTERS.sub("?", str(message)), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    """Issue a `LawpalWarning` that points at the user's line: the nearest caller that is outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "lawpal_stan":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LawpalWarning, stacklevel=level)
