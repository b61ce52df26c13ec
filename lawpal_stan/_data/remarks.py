"""What the reader tells its user: notes, warnings, and the phrases that its messages share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from lawpal_stan._base.console import warn


@dataclass
class Remarks:
    """The notes and warnings from reading one table. Each is kept once, however often it is given.

    Warnings wait here until reading has succeeded, so that a refusal is the only message.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Record how something was understood."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Record something that the user should check."""
        if text not in self.warnings:
            self.warnings.append(text)

    def issue_warnings(self) -> None:
        """Give the warnings to the user."""
        for text in self.warnings:
            warn(text)


def quoted(text: object) -> str:
    """A name or a cell, cut short enough for a message."""
    line = " ".join(str(text).split())
    return f'"{line}"' if len(line) <= 70 else f'"{line[:69]}…"'


def a_few(items: Sequence[Any], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def names(items: Sequence[Any], most: int = 8) -> str:
    """As `listed`, with each item in quotes."""
    return a_few([quoted(item) for item in items], most)


def counted(number: float, noun: str) -> str:
    """Write a number with its noun, as in `1 row` or `1,200 rows`."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"
