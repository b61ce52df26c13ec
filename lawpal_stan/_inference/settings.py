"""The options of `Model.fit`, checked before any work starts."""

from dataclasses import dataclass, field

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._stan.engines import ENGINES
from lawpal_stan.errors import ModelError


@dataclass(frozen=True)
class Settings:
    """None stands for the method's own default."""

    seed: int
    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    engine: str = "auto"
    native: bool = True
    target_acceptance: float | None = None
    particles: int | None = None
    progress: bool = True
    near: Floats | None = field(default=None, compare=False)  # draws of a like posterior, which a method may start from

    def __post_init__(self) -> None:
        ranges = {"chains": (1, 1_000), "draws": (4, 10**7), "warmup": (0, 10**7), "particles": (2, 10**7)}
        for name, (lowest, highest) in ranges.items():
            if (value := getattr(self, name)) is not None or name == "chains":
                object.__setattr__(self, name, arguments.whole(value, name, lowest, highest))
        arguments.choice(self.engine, "engine", ENGINES)
        if (
            self.target_acceptance is not None
            and not 0 < arguments.real(self.target_acceptance, "target_acceptance") < 1
        ):
            raise ModelError(f"target_acceptance: expected a number between 0 and 1, not {self.target_acceptance}.")

    @property
    def left_to_us(self) -> bool:
        """Whether a sampler may run longer than usual, if its chains show that it must."""
        return self.chains > 1 and (self.draws, self.warmup, self.target_acceptance) == (None,) * 3
