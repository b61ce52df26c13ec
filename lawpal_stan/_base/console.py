"""Messages for people. They go to standard error, so that standard output holds results alone."""

import re
import sys

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(message: object) -> None:
    """Print plain text: a user's names are never markup, and cannot send codes to the terminal.

    Args:
        message: Anything that has a `str`. It goes to standard error.

    Example:
        >>> say("Fitting 3 regions.")
    """
    if sys.stderr is not None:
        print(_CONTROL_CHARACTERS.sub("?", str(message)), file=sys.stderr, flush=True)
