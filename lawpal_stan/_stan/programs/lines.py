"""Stan text, indented and wrapped."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

_WIDTH = 120
# Where a line may break, best first, and how much of that text stays on the first line.
_BREAKS = ((", ", 1), (" + ", 0), (" - ", 0), (" * ", 0), (" .* ", 0), (" / ", 0), (" ./ ", 0))


class Lines(list[str]):
    """Statements, indented as blocks open and close."""

    _depth = 0

    def add(self, *lines: str) -> None:
        self.extend("  " * self._depth + line if line else "" for line in lines)

    def section(self, lines: Sequence[str]) -> None:
        """Add lines, set off from those before them."""
        self.add(*([""] if lines and self and not self[-1].endswith("{") else []), *lines)

    def paragraph(self, comment: str) -> None:
        self.section([f"// {comment}"])

    @contextmanager
    def block(self, opening: str | None) -> Iterator[None]:
        """Braces around what is added meanwhile, unless `opening` is None."""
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
    """A long statement in pieces, each broken in as few brackets as can be. Its comment then goes first."""
    code, mark, comment = line.partition("//")
    indent = code[: len(code) - len(code.lstrip())]
    if len(line) > _WIDTH and mark and code.strip():
        yield indent + mark + comment
        code, mark, comment = code.rstrip(), "", ""
    while len(code) > _WIDTH:
        places = [
            (sum(map(code[:at].count, "([")) - sum(map(code[:at].count, ")]")), rank, -(at + kept))
            for rank, (text, kept) in enumerate(_BREAKS)
            for at in range(_WIDTH // 2, _WIDTH)
            if code.startswith(text, at)
        ]
        if not places:
            break
        cut = -min(places)[-1]
        yield code[:cut]
        code = f"{indent}    {code[cut:].lstrip()}"
    yield code + mark + comment
