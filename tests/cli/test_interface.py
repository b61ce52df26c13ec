"""The command line and the workflows use the public interface, and no message advises a command in Python."""

import ast
import functools
import re
from pathlib import Path

import pytest
import typer

import lawpal_stan as lp
from lawpal_stan._cli import app, main

PACKAGE = Path(lp.__file__).parent
CLIENTS = [*PACKAGE.glob("_cli/*.py"), *Path(__file__).parents[2].glob("workflows/**/*.py")]
# These time a single gradient inside an engine, which no public name gives.
OF_THE_ENGINES = ("_speed_paths.py", "scaling.py", "strata.py")


def private_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = (f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names)
            yield from (name for name in names if re.match(r"lawpal_stan(?!\._cli)\b.*\._", name))
        elif isinstance(node, ast.Attribute) and re.fullmatch(r"_(?!_|replace|asdict|fields)\w+", node.attr):
            yield from [ast.unparse(node)] * (ast.unparse(node.value) != "self")


@functools.cache
def spelling():
    """A keyword that has a flag, or a method. CmdStan's own arguments have a `method` too, but with no quotes."""
    commands = typer.main.get_command(app).commands.values()
    flags = "|".join({each.name for command in commands for each in command.params} | {"native", "criteria"})
    assigned = rf"""(?<![\w-])(?!method=$)({flags})=(["\d\[]|True|False|$)"""
    return re.compile(rf"{assigned}|`({flags})`|\b(diagnose|verdict|audit)\(\)")


def python_spellings(source):
    """In sentences, apart from docstrings and what is marked as being for Python."""
    nodes = [ast.parse(source)]
    for node in nodes:
        if isinstance(node, ast.Constant):
            text = str(node.value)
            yield from [text] * bool(" " in text and re.search(r"[=`(]", text) and spelling().search(text))
        elif not (isinstance(node, ast.keyword) and node.arg == "python") and not is_docstring(node):
            nodes += ast.iter_child_nodes(node)


def is_docstring(node):
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def test_the_checks_find_what_they_look_for():
    assert (
        len(list(private_names("from lawpal_stan._base.files import a\nimport lawpal_stan._fit\nfit._posterior"))) == 3
    )
    source = """f('Use method="particle".', f"Try draws={n}.", "Raise `warmup`.", worded(python="See diagnose()."))"""
    assert len(list(python_spellings(source))) == 3


def test_only_public_names_are_used():
    sources = {path.name: path.read_text("utf-8") for path in CLIENTS if path.name not in OF_THE_ENGINES}
    assert {name: found for name, source in sources.items() if (found := list(private_names(source)))} == {}


def test_no_message_spells_out_a_keyword():
    sources = {path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    assert {name: found for name, source in sources.items() if (found := list(python_spellings(source)))} == {}


@pytest.mark.parametrize(
    ("arguments", "start"),
    [
        (["--periods", "3", "--period-days", "0"], "Error: --period-days: "),
        (["--periods", "3", "--start", "soon"], "Error: --start: "),
    ],
)
def test_a_faulty_argument_is_called_by_its_flag(capsys, arguments, start):
    with pytest.raises(SystemExit):
        main(["simulate", "sir", "--population", "100", *arguments])
    assert capsys.readouterr().err.startswith(start)
