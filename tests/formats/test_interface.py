"""A program that was written against a release keeps working. `interface_1.toml` records what release 1 offered.

These tests check that every name is still there, and that every call and command line that was accepted still is. What
the calls return is tested elsewhere.
"""

import ast
import functools
import inspect
import textwrap
import tomllib
from pathlib import Path

import pytest
import typer

import lawpal_stan as lp
from lawpal_stan._cli import app

RELEASED = tomllib.loads(Path(__file__).with_name("interface_1.toml").read_text(encoding="utf-8"))
# Its arguments can come in either order, which a signature cannot show. tests/test_spellings.py makes those calls.
REORDERED = "Model.reproduction_number"


def find(dotted_name):
    return functools.reduce(getattr, dotted_name.split("."), lp)


def attributes(cls):
    """The public names that an instance has: those of its class, its annotated fields, and those set on `self`."""
    names = set(dir(cls))
    for base in cls.__mro__:
        if base.__module__.startswith("lawpal_stan"):
            names |= set(inspect.get_annotations(base))
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                    names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return {name for name in names if not name.startswith("_")}


def broken_calls(recorded, function):
    """Describe the calls that the recorded signature accepted, and that the function refuses or reads differently."""
    old = inspect.signature(eval(f"lambda {recorded}: None")).parameters.values()
    new, renamed = inspect.signature(function), getattr(function, "older_keywords", {})
    named = [each for each in old if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    fewest = sum(each.kind == each.POSITIONAL_ONLY for each in named)
    most = sum(each.kind != each.KEYWORD_ONLY for each in named)
    takes_any_keyword = any(each.kind == each.VAR_KEYWORD for each in old)

    broken = []
    for by_position in range(fewest, most + 1):
        for with_optional in (False, True):
            # Each argument's value is the name of the parameter that should receive it.
            args = [renamed.get(each.name, each.name) for each in named[:by_position]]
            rest = [each for each in named[by_position:] if with_optional or each.default is each.empty]
            keywords = [renamed.get(each.name, each.name) for each in rest]
            keywords += ["any_other"] if takes_any_keyword and with_optional else []
            try:
                bound = new.bind(*args, **{name: name for name in keywords}).arguments
            except TypeError as error:
                broken.append(f"{args} and {keywords}: {error}")
                continue
            if list(bound)[:by_position] != args:
                broken.append(f"{args} go to {list(bound)[:by_position]}")
    return broken


def usage(parameter):
    """How an argument or a flag is typed: NAME, --switch or --flag VALUE, with ... if repeatable and ! if required."""
    if parameter.param_type_name == "argument":
        words = parameter.name.upper()
    else:
        words = parameter.opts[0] if parameter.is_flag else f"{parameter.opts[0]} VALUE"
    repeatable = parameter.multiple or parameter.nargs == -1
    return words + ("..." if repeatable else "") + ("!" if parameter.required else "")


def broken_usages(recorded, current):
    """The recorded usages that are gone, and new ones that are required. One may become optional or repeatable."""

    def allows(now, then):
        same = now.rstrip(".!") == then.rstrip(".!")
        return same and ("..." in now or "..." not in then) and ("!" in then or "!" not in now)

    gone = [then for then in recorded if not any(allows(now, then) for now in current)]
    return gone + [now for now in current if "!" in now and not any(allows(now, then) for then in recorded)]


def model_with(table, key):
    """Make a model that has this key in a table such as "observe.NAME", with a value that may well be wrong."""
    keys = {
        "population": 100,
        "strata": {"names": ["a", "b"]},
        "flows": {"S -> I": "rate"},
        "parameters": {"rate": {"prior": "lognormal(0, 1)"}},
        "observe": {"cases": {"flow": "S -> I", "reporting": 0.5}},
    }
    inner = keys
    path = table.replace("FLOW", "I -> R").replace("parameters.NAME", "parameters.rate")
    for part in [] if table == "model" else path.split("."):
        inner = inner.setdefault(part, {})
    inner[key] = "?"
    return lp.Model(**keys)


def is_unknown(table, key):
    try:
        model_with(table, key)
    except lp.LawpalError as error:
        return f'unknown key "{key}"' in str(error)
    return False


@pytest.mark.parametrize("module", RELEASED["names"])
def test_every_name_is_still_public(module):
    assert set(RELEASED["names"][module]) <= set((lp if module == "lawpal_stan" else find(module)).__all__)


def test_every_class_keeps_its_attributes():
    missing = {name: set(then) - attributes(find(name)) for name, then in RELEASED["attributes"].items()}
    assert {name: lost for name, lost in missing.items() if lost} == {}


def test_every_call_still_binds():
    calls = {name: recorded for name, recorded in RELEASED["signatures"].items() if name != REORDERED}
    broken = {name: broken_calls(recorded, find(name)) for name, recorded in calls.items()}
    assert {name: reasons for name, reasons in broken.items() if reasons} == {}


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_every_command_keeps_its_arguments_and_flags(name):
    recorded = RELEASED["commands"][name]
    current = [usage(parameter) for parameter in typer.main.get_command(app).commands[name].params]
    assert broken_usages(recorded, current) == []
    then, now = ([each.rstrip(".!") for each in usages if each[0] != "-"] for usages in (recorded, current))
    assert now[: len(then)] == then


@pytest.mark.parametrize("table", RELEASED["model_keys"])
def test_every_model_key_is_still_known(table):
    assert is_unknown(table, "no_such_key")
    assert [key for key in RELEASED["model_keys"][table] if is_unknown(table, key)] == []


def test_every_ready_made_model_is_still_there():
    assert set(RELEASED["ready_made_models"]) <= set(lp.models.names())


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a, b=1, extra=2, *, c=3, more=4: None, False),
        (lambda a, b=1, c=3: None, False),
        (lambda a, renamed=1, *, c=3: None, True),
        (lambda a, inserted=0, b=1, *, c=3: None, True),
        (lambda a, *, b=1, c=3: None, True),
        (lambda a, /, b=1, *, c=3: None, True),
        (lambda a, b, *, c=3: None, True),
        (lambda a, b=1: None, True),
    ],
)
def test_a_changed_signature_is_judged_rightly(function, is_broken):
    assert bool(broken_calls("a, b=..., *, c=...", function)) == is_broken


def test_a_changed_flag_is_judged_rightly():
    assert broken_usages(["--a VALUE!", "--b"], ["--a VALUE...", "--b", "--new"]) == []
    assert broken_usages(["--a VALUE...", "--b"], ["--a VALUE", "--b VALUE", "--c!"]) == ["--a VALUE...", "--b", "--c!"]
