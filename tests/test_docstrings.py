"""Every module and class says what it is, and every public name what it takes and gives, with an example that runs."""

import ast
import doctest
import functools
import inspect
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import lawpal_stan as lp

MODULES = (lp, lp.datasets, lp.errors, lp.forecasts, lp.models, lp.nowcasts, lp.output, lp.plots)


def public():
    for module in MODULES:
        for name in module.__all__:
            yield name, (thing := getattr(module, name))
            for member, value in vars(thing).items() if inspect.isclass(thing) else ():
                if not member.startswith("_") and inspect.isroutine(getattr(thing, member)):
                    yield f"{name}.{member}", getattr(value, "__func__", value)


PUBLIC = {f"{thing.__module__.removeprefix('lawpal_stan.')}.{name}": thing for name, thing in public()}


def section(text, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)*)", text, re.M)
    return found[1] if found else ""


def lacks(thing):
    text = inspect.cleandoc(thing.__doc__ or "")
    missing = [] if ">>> " in section(text, "Example") else ["Example"]
    if inspect.isclass(thing):  # Users are handed most of these, and need only know what they hold.
        names = [name for name in inspect.get_annotations(thing) if not name.startswith("_")]
        return missing + [name for name in names if not re.search(rf"\b{name}\b", text)]
    signature = inspect.signature(thing)
    listed = set(re.findall(r"^    \**(\w+)(?: \(.*?\))?:", section(text, "Args"), re.M))
    missing += sorted((set(signature.parameters) - {"self", "cls"}) ^ listed)
    has_result = signature.return_annotation not in (None, "None")
    return missing + ["Returns"] * (has_result and not section(text, "(?:Returns|Yields)"))


def test_docstrings_are_complete():
    assert {name: lacks(thing) for name, thing in PUBLIC.items() if lacks(thing)} == {}


def test_an_incomplete_docstring_is_caught():
    def double(x, exact) -> float:
        """Twice.

        Args:
            x: A number.
            gone: No longer an argument.
        """

    assert lacks(double) == ["Example", "exact", "gone", "Returns"]


def undocumented(source):
    """The classes in a module's source that have no docstring, after "the module" if that has none."""
    nodes = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Module | ast.ClassDef)]
    return [getattr(node, "name", "the module") for node in nodes if not ast.get_docstring(node)]


def test_every_module_and_class_has_a_docstring():
    package = Path(lp.__file__).parent
    sources = {path.relative_to(package).as_posix(): path.read_text(encoding="utf-8") for path in package.rglob("*.py")}
    assert "_problem/timeline.py" in sources
    assert {name: missing for name, source in sources.items() if (missing := undocumented(source))} == {}


def test_a_module_or_class_without_a_docstring_is_caught():
    source = 'class Outer:\n    """Has one."""\n    class Inner: pass\nclass Blank:\n    """ """'
    assert undocumented(source) == ["the module", "Blank", "Inner"]


@functools.cache
def package_classes():
    """The names of all the classes that the package defines."""
    sources = (path.read_text(encoding="utf-8") for path in Path(lp.__file__).parent.rglob("*.py"))
    return {name for source in sources for name in re.findall(r"^class (\w+)", source, re.M)}


def returned_classes(thing):
    """The package's classes in a function's return annotation, or in those of a class's fields and properties.

    Annotations are read as text, since many name a class that is imported only for type checkers.
    """
    annotations = member_annotations(thing) if inspect.isclass(thing) else [return_annotation(thing)]
    texts = [each if isinstance(each, str) else inspect.formatannotation(each) for each in annotations]
    # An evaluated annotation has its module in front, which tells a class of ours from another of the same name.
    dotted = (name for text in texts for name in re.findall(r"[\w.]+", text))
    ours = {name.rpartition(".")[2] for name in dotted if "." not in name or name.startswith("lawpal_stan.")}
    return ours & package_classes()


def member_annotations(cls):
    """The type of each public field, and the return type of each public method and property."""
    by_name = {}
    for base in reversed(cls.__mro__):  # so that a subclass overrides its bases
        for name, member in vars(base).items():
            function = getattr(member, "fget", None) or getattr(member, "func", member)  # a property, cached or not
            by_name[name] = return_annotation(function)
        by_name |= inspect.get_annotations(base)
    return [annotation for name, annotation in by_name.items() if not name.startswith("_")]


def return_annotation(function):
    return getattr(function, "__annotations__", {}).get("return")


def test_every_returned_class_is_exported():
    exported = {name for module in MODULES for name in module.__all__}
    hidden = {name: returned_classes(thing) - exported for name, thing in PUBLIC.items()}
    assert {name: classes for name, classes in hidden.items() if classes} == {}


def test_returned_classes_are_found_wherever_they_are_annotated():
    assert returned_classes(lp.load) == {"Fit", "Model"}
    assert returned_classes(lp.progress) == {"Advance"}
    assert returned_classes(lp.Maximum.profile) == {"Profile"}
    assert {"Diagnosis", "Finding"} <= returned_classes(lp.Verdict)


def test_the_lazy_imports_are_those_that_type_checkers_see():
    tree = ast.parse(Path(lp.__file__).read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and "lawpal_stan" in node.module]
    assert sorted(alias.name for node in imports for alias in node.names) == sorted(lp.__all__)


def test_dir_shows_the_modules():
    assert {module.__name__.partition(".")[2] for module in MODULES[1:]} <= set(dir(lp))


@pytest.fixture(scope="module")
def assumed():
    """The names that the reference's first block defines."""
    page = (Path(__file__).resolve().parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names := {})
    return names


@pytest.mark.sampling
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, assumed, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    thing, report = PUBLIC[name], []
    if thing.__module__ == lp.datasets.__name__ and thing is not lp.datasets.sars_hong_kong:
        request.getfixturevalue("shared_data")
    example = doctest.DocTestParser().get_doctest(
        thing.__doc__, vars(sys.modules[thing.__module__]) | assumed, name, None, None
    )
    for statement in example.examples:  # One that shows no output may print what it likes.
        statement.want = statement.want or "...\n"
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed = doctest.DocTestRunner(optionflags=flags).run(example, out=report.append).failed
    plt.close("all")
    assert not failed, "".join(report)
