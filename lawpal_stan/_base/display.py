"""How results, lists of names and numbers are shown to the user."""

import html


class Prose:
    """A base class for a result whose `str` is prose. A prompt or a notebook then shows that, and not its fields."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(str(self))}</pre>'


def listed(names: list[str], most: int = 4) -> str:
    """Join names as in a sentence: "a, b and c". A long list is cut to `most` names, as in "a, b and 7 more".

    A list with only one name too many is given whole, since "1 more" would be no shorter.
    """
    shown = [*names[:most], f"{len(names) - most:,} more"] if len(names) > most + 1 else names
    if len(shown) < 2:
        return "".join(shown)
    return f"{', '.join(shown[:-1])} and {shown[-1]}"


def figure(value: float) -> str:
    """Format a number to three significant digits. From 100 up it is written in full, such as 12,345."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"
