"""Decorators that let a public function go on taking its arguments as an earlier release did.

The function is written, documented and type-checked with the usual spelling alone, and that is what `help` and
`inspect.signature` show. The decorator translates a call in the older spelling before the function sees it, and gives
no warning. It adds a frame to the stack, so a warning from within should be raised with `console.warn`.
"""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar, cast

from lawpal_stan.errors import LawpalError, ModelError, option

Function = TypeVar("Function", bound=Callable[..., Any])


def older_keyword(older: str, *, means: str) -> Callable[[Function], Function]:
    """Let a function take the keyword `older` in place of its parameter `means`.

    Giving both is an error. An error about the value calls it by the name that the caller used. The decorated function
    lists what it translates in its attribute `older_keywords`.
    """
    usual = means

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def translated(*args: Any, **kwargs: Any) -> Any:
            name_used = older if older in kwargs else usual
            if name_used == older:
                value = kwargs.pop(older)
                if usual in signature.bind_partial(*args, **kwargs).arguments:
                    raise ModelError(
                        f"{option(older)} is another name for {option(usual)}, and both were given. "
                        f"Give only {option(usual)}.",
                        place=older,
                    )
                kwargs[usual] = value
            try:
                return function(*args, **kwargs)
            except LawpalError as error:
                if error.place in (older, usual):
                    _rename_place(error, name_used)
                raise

        vars(translated)["older_keywords"] = {**getattr(function, "older_keywords", {}), older: usual}
        return cast(Function, translated)

    return decorate


def _rename_place(error: LawpalError, name: str) -> None:
    """Make an error about an argument call it `name`, both in its message and in its `place`."""
    error.args = (str(error).replace(f"{error.place}: ", f"{name}: ", 1),)
    error.place = name


class KnownNames(NamedTuple):
    """The keys that a model expects in a dict of parameters, and those that it expects in a dict or table of data."""

    params: Collection[str]
    data: Collection[str]


def params_may_come_first(names_of: Callable[[Any], KnownNames]) -> Callable[[Function], Function]:
    """Let a method that takes `(data, params)` also take `(params)` and `(params, data)`.

    Both may be dicts, so two arguments that come by position are told apart by their keys. `names_of` gives the keys to
    look for, from the method's `self`. An argument that comes by keyword is always what its keyword says.
    """

    def decorate(method: Function) -> Function:
        @functools.wraps(method)
        def reordered(self: Any, *args: Any, **kwargs: Any) -> Any:
            if len(args) == 1 and "params" not in kwargs:
                return method(self, params=args[0], **kwargs)
            if len(args) == 2:
                args = _data_then_params(args[0], args[1], names_of(self))
            return method(self, *args, **kwargs)

        return cast(Function, reordered)

    return decorate


def _data_then_params(first: Any, second: Any, names: KnownNames) -> tuple[Any, Any]:
    """Return the two arguments in the order (data, params), or raise `ModelError` if their keys do not settle it."""
    first_likeness, second_likeness = _likeness_to_params(first, names), _likeness_to_params(second, names)
    if first_likeness == second_likeness:
        raise ModelError(
            "Cannot tell from their keys which argument holds the data and which the parameters. "
            "Give them by name, as in data=counts, params=values."
        )
    return (second, first) if first_likeness > second_likeness else (first, second)


def _likeness_to_params(value: Any, names: KnownNames) -> tuple[float, bool]:
    """Score how much a value looks like a dict of parameters. Of two scores, the greater is the likelier.

    The score is first the share of its keys that name parameters, and then, to break a tie, whether none names data.
    """
    if not hasattr(value, "keys"):
        return -1.0, False
    keys = [str(key) for key in value.keys()]  # noqa: SIM118 (a Series iterates over its values)
    if not keys:  # A model whose parameters are all fixed takes an empty dict.
        return 1.0, True
    share = sum(key in names.params for key in keys) / len(keys)
    return share, not any(key in names.data for key in keys)
