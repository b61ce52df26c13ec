"""One thing that a check found."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """One thing that a `Verdict` found. Its words may change between releases, so a program should ask the fields.

    Attributes:
        about: "counts" if the model misses something in them, or "priors" if the estimates lean on or against those.
        code: For the counts, "outliers", "stretch", "calibration", "roughness", "strays" or "dies_out". For the
            priors, "far_out" or "rests_on_priors".
        text: What was found.
        remedy: What to try.
        serious: Whether it fails the fit. Otherwise it is only worth knowing.

    Example:
        >>> str(Finding("counts", "outliers", "One count is wild.", "Check it."))
        'One count is wild. Check it.'
    """

    about: Literal["counts", "priors"]
    code: str
    text: str
    remedy: str = ""
    serious: bool = True

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}".strip()
