"""Lays out Stan text: indents its blocks, and wraps its long statements."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

_WIDTH = 120
# The places where a line may break, best first, each with how many of its characters stay on the first line.
_BREAKS = ((", ", 1), (" + ", 0), (" - ", 0), (" * ", 0), (" .* ", 0), (" / ", 0), (" ./ ", 0))


class Lines(list[str]):
    """A list of lines of Stan, which are indented as blocks open and close."""

    _depth = 0

    def add(self, *lines: str) -> None:
        self.extend("  " * self._depth + line if line else "" for line in lines)

    def section(self, lines: Sequence[str]) -> None:
        """Add lines, after a blank one unless they are the first in their block."""
        if lines and self and not self[-1].endswith("{"):
            self.add("")
        self.add(*lines)

    def paragraph(self, comment: str) -> None:
        """Start a new section with a comment."""
        self.section([f"// {comment}"])

    @contextmanager
    def block(self, opening: str | None) -> Iterator[None]:
        """Put braces around the lines that are added inside the `with`. If `opening` is None, there are no braces."""
        if opening is None:
            yield
            return
        self.add(f"{opening} {{".lstrip())
        self._depth += 1
        yield
        self._depth -= 1
        self.add("}")

    def text(self) -> str:
        return "".join(f"{piece}\n" for line in self for piece in _wrapped(line))


def _wrapped(line: str) -> Iterator[str]:
    """Yield a line in pieces that fit the width. The comment of a line that is too long goes above it."""
    code, mark, comment = line.partition("//")
    indent = code[: len(code) - len(code.lstrip())]
    if len(line) > _WIDTH and mark and code.strip():
        yield indent + mark + comment
        code, mark, comment = code.rstrip(), "", ""
    while len(code) > _WIDTH and (cut := _best_break(code)):
        yield code[:cut]
        code = f"{indent}    {code[cut:].lstrip()}"
    yield code + mark + comment


def _best_break(code: str) -> int | None:
    """Return where to break a statement, in the second half of the line, or None if there is no place.

    The best place is inside the fewest brackets, then of the best kind in `_BREAKS`, and then furthest to the right.
    """
    preferences = {
        at + kept: (_open_brackets(code[:at]), rank, -at)
        for rank, (text, kept) in enumerate(_BREAKS)
        for at in range(_WIDTH // 2, _WIDTH)
        if code.startswith(text, at)
    }
    return min(preferences, key=lambda cut: preferences[cut], default=None)


def _open_brackets(code: str) -> int:
    return code.count("(") + code.count("[") - code.count(")") - code.count("]")
