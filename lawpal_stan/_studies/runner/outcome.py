"""`Outcome`, which records how a task ended, and `attempt`, which turns any call into one."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lawpal_stan.errors import LawpalError, LawpalWarning


@dataclass(frozen=True)
class Outcome:
    """The result of one task: its value if it succeeded, or else the reason for its failure."""

    key: Any = None
    value: Any = None
    failure: str | None = None
    timed_out: bool = False
    warnings: tuple[str, ...] = ()  # the text of each `LawpalWarning`, which the task did not show
    seconds: float = 0.0


def attempt(call: Callable[[], Any]) -> Outcome:
    """Make a call, and catch its errors and warnings in an outcome, so that one failed task stops no other."""
    start, value, failure = time.monotonic(), None, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LawpalWarning)
        try:
            value = call()
        except LawpalError as error:
            failure = str(error)
        except Exception as error:
            failure = f"Unexpected {type(error).__name__}: {error}"
    texts = dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, LawpalWarning))
    return Outcome(value=value, failure=failure, warnings=tuple(texts), seconds=time.monotonic() - start)
