"""One thing that a check found."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """One thing that a `Verdict` found. Its wording may change between releases, so a program should test its `code`.

    Attributes:
        about: "counts" if the model misses something in them, or "priors" if the estimates conflict with the priors
            or rest on them.
        code: The kind of finding. For the counts: "outliers" (single counts are far from their predictions), "stretch"
            (many in a row lie to one side), "calibration" (predictions are biased, too narrow, too wide or wrong in
            runs), "roughness" (simulated series are too smooth or too rough), "strays" (they have another shape) or
            "dies_out" (most never take off). For the priors: "far_out" (an estimate is in a prior's far tail) or
            "rests_on_priors" (the counts say little about R₀ or the attack rate).
        text: What was found, in words.
        remedy: What to try, or an empty string.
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
