"""The parser that turns the text of an expression into a tree.

The text is never evaluated, and only what this grammar knows reaches generated code. The functions are those of
`OPERATIONS`, with the sums over strata and the functions of a date.

    comparison = sum [("<" | "<=" | ">" | ">=") sum]
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("-" | "+") signed | atom [("^" | "**") signed]
    atom       = number | name | name "(" arguments ")" | "(" comparison ")"
    arguments  = comparison {"," comparison}
"""

import datetime
import math
import re
from collections.abc import Callable, Sequence

from lawpal_stan._description.expressions import OPERATIONS, STRATUM_SUMS, Expr, call, number, symbol, walk
from lawpal_stan.errors import ModelError, suggest

#: The pattern of a name: letters of any alphabet, digits and underscores, with no digit first.
NAME = r"[^\W\d]\w*"

# Limits on the characters and the depth of an expression. They are far beyond what a model needs, and keep a runaway
# one from exhausting Python's stack, here and in the back ends.
MAX_LENGTH = 5_000
MAX_DEPTH = 100

#: The symbol that stands for the value of `t` on a date is named by this prefix and the ISO date.
DATE_PREFIX = "#date "

_NUMBER = r"(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_QUOTED = r"\"[^\"]*\"|'[^']*'"
_SIGN = r"\*\*|[<>]=|\S"  # Any other character is a token too, so that an error can name it.
_TOKEN = re.compile(rf"\s*({_NUMBER}|{NAME}|{_QUOTED}|{_SIGN})")
_END = ""  # the token after the last

_ALIASES = {"fmin": "min", "fmax": "max", "fabs": "abs"}  # Stan's spellings
_DATED = ("date", "after")  # the functions whose argument is a date in quotes


def _arities() -> dict[str, int]:
    """Return the number of arguments of each function that a model may apply to expressions."""
    arities = {name: operation.arity for name, operation in OPERATIONS.items() if operation.in_models}
    return arities | dict.fromkeys(STRATUM_SUMS, 1)


#: Every name that can stand before a bracket in any model.
FUNCTIONS = (*_arities(), *_ALIASES, *_DATED, "pi")


def parse(text: str, place: str, resolve: Callable[[str], Expr], matrices: Sequence[str] = ()) -> Expr:
    """Return the tree of an expression, or raise a `ModelError` that says what is wrong with it.

    Args:
        text: The expression.
        place: Where in the model it stands. Every error message starts with this.
        resolve: Gives the expression that a name stands for.
        matrices: The names of the model's own matrices, which can be called as `contact` is.
    """
    return _parsed(text, place, lambda: [_Parser(text, place, resolve, matrices).expression()])[0]


def parse_arguments(text: str, place: str, resolve: Callable[[str], Expr]) -> tuple[Expr, ...]:
    """Return the trees of several expressions that are separated by commas, as `parse` does for one."""
    return _parsed(text, place, lambda: _Parser(text, place, resolve, ()).expression_list())


def _parsed(text: str, place: str, read: Callable[[], list[Expr]]) -> tuple[Expr, ...]:
    """Return the trees that `read` makes of the text, unless they are too large or hold an undefined constant."""
    if len(text) > MAX_LENGTH:
        raise ModelError(f"{place}: the expression is longer than the limit of {MAX_LENGTH:,} characters.")
    try:
        trees = read()
    except RecursionError:
        raise ModelError(f"{place}: with its defines written out, the expression is nested too deeply.") from None
    if max(tree.depth for tree in trees) > MAX_DEPTH:
        raise ModelError(f"{place}: the expression is more than {MAX_DEPTH} operations deep, which is the limit.")
    if any(not math.isfinite(node.value) or (node.op == "/" and node.args[1] is number(0)) for node in walk(trees)):
        raise ModelError(f'{place}: part of "{text}" is infinite or undefined, such as a division by zero.')
    return tuple(trees)


class _Parser:
    """A recursive-descent parser of one text, with a method for each rule of the grammar."""

    def __init__(self, text: str, place: str, resolve: Callable[[str], Expr], matrices: Sequence[str]) -> None:
        self._text, self._place, self._resolve, self._matrices = text, place, resolve, matrices
        plain = re.sub("[−–]", "-", text)  # Text that is copied from a paper has typographic minus signs.
        self._tokens = [_END, *reversed(_TOKEN.findall(plain))]  # a stack, with the next token on top
        self._nesting = 0

    def expression(self) -> Expr:
        """Read the whole text as one expression."""
        tree = self._comparison()
        self._expect_end()
        return tree

    def expression_list(self) -> list[Expr]:
        """Read the whole text as expressions that are separated by commas."""
        trees = self._arguments()
        self._expect_end()
        return trees

    @property
    def _next(self) -> str:
        return self._tokens[-1]

    def _expect_end(self) -> None:
        if self._next != _END:
            raise self._unexpected("an operator such as *")

    def _take(self, *wanted: str) -> str | None:
        """Remove and return the next token if it is one of those wanted, and otherwise return None."""
        return self._tokens.pop() if self._next in wanted else None

    def _expect(self, wanted: str) -> None:
        if not self._take(wanted):
            raise self._unexpected(f'"{wanted}"')

    def _unexpected(self, wanted: str) -> ModelError:
        found = f'"{self._next}"' if self._next != _END else "the end"
        return ModelError(f'{self._place}: expected {wanted} but found {found}, in "{self._text}".')

    def _comparison(self) -> Expr:
        left = self._sum()
        if not (sign := self._take("<", "<=", ">", ">=")):
            return left
        right = self._sum()
        at_least, at_most = call("step", left - right), call("step", right - left)
        return {">=": at_least, "<=": at_most, "<": 1 - at_least, ">": 1 - at_most}[sign]

    def _sum(self) -> Expr:
        tree = self._product()
        while sign := self._take("+", "-"):
            tree = call(sign, tree, self._product())
        return tree

    def _product(self) -> Expr:
        tree = self._signed()
        while sign := self._take("*", "/"):
            tree = call(sign, tree, self._signed())
        return tree

    def _signed(self) -> Expr:
        self._nesting += 1
        if self._nesting > MAX_DEPTH // 2:
            raise ModelError(f"{self._place}: the expression is nested more than {MAX_DEPTH // 2} deep, the limit.")
        if sign := self._take("-", "+"):
            tree = -self._signed() if sign == "-" else self._signed()
        else:
            tree = self._atom()
            if self._take("^", "**"):
                tree = call("pow", tree, self._signed())
        self._nesting -= 1
        return tree

    def _atom(self) -> Expr:
        token = self._next
        if self._take("("):
            tree = self._comparison()
            self._expect(")")
            return tree
        if re.match(r"\.?[0-9]", token):
            return number(float(self._tokens.pop().replace("_", "")))
        if not re.fullmatch(NAME, token):
            raise self._unexpected("a number or a name")
        self._tokens.pop()
        if not self._take("("):
            return self._resolve(token)
        tree = self._dated(token) if token in _DATED else self._function(_ALIASES.get(token, token))
        self._expect(")")
        return tree

    def _dated(self, function: str) -> Expr:
        """Read the argument of `date`, which is the value of t on that day, or of `after`, which is 1 from then on."""
        try:
            day = symbol(DATE_PREFIX + datetime.date.fromisoformat(self._next.strip("\"'")).isoformat())
        except ValueError:
            raise self._unexpected("a date in quotes, such as '2020-03-17',") from None
        self._tokens.pop()
        return day if function == "date" else call("step", symbol("t") - day)

    def _function(self, name: str) -> Expr:
        """Read the arguments of a function, or of one of the model's matrices, and apply it to them."""
        if name == "pi":
            return number(math.pi)
        built_in = _arities()
        arities = dict.fromkeys(self._matrices, 1) | built_in
        if name not in arities:
            raise ModelError(f'{self._place}: unknown function "{name}"{suggest(name, [*arities, *_DATED])}')
        args = self._arguments()
        if len(args) != arities[name]:
            wanted = "1 argument" if arities[name] == 1 else f"{arities[name]} arguments"
            raise ModelError(f"{self._place}: {name} takes {wanted}, not {len(args)}.")
        if name in built_in:
            return call(name, *args)
        return call("contact", args[0], self._matrices.index(name))  # The second argument says which matrix.

    def _arguments(self) -> list[Expr]:
        args = [self._comparison()]
        while self._take(","):
            args.append(self._comparison())
        return args
