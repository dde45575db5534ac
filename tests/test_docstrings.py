"""Every public name has a full numpydoc docstring, and every example in a docstring runs."""

import ast
import doctest
import inspect
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import skrel
from tests.public import own_members, public_estimators, public_objects
from tests.source import read_sources

SETTINGS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
IGNORED = set(SETTINGS["tool"]["numpydoc_validation"]["checks"]) - {"all"}
OBJECTS = public_objects()


@pytest.fixture(autouse=True)
def _no_line_numbers(monkeypatch):
    """Python 3.13 looks for a class's source in the public module that it is named after."""
    monkeypatch.setattr("numpydoc.validate.Validator.source_file_def_line", 1)


def faults(name):
    errors = validate(name)["errors"]
    return [f"{name}: {code} {text}" for code, text in errors if code not in IGNORED]


@pytest.mark.parametrize("name", OBJECTS)
def test_docstrings_are_complete(name):
    found = faults(name)
    if inspect.isclass(OBJECTS[name]):
        for member in own_members(OBJECTS[name]):
            found += faults(f"{name}.{member}")
    assert not found, "\n".join(found)


@pytest.mark.parametrize("name", public_estimators())
def test_estimators_have_an_example_relatives_and_sources(name):
    sections = NumpyDocString(inspect.getdoc(OBJECTS[name]))
    assert not [title for title in ("Examples", "See Also", "References") if not sections[title]]


def examples():
    """They are read from the source, since doctest's own finder is misled by ``__module__``."""
    for source in read_sources(Path(skrel.__file__).parent):
        for node in source.nodes:
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                text = ast.get_docstring(node) or ""
                if ">>>" in text:
                    name = f"{source.module}.{getattr(node, 'name', '')}"
                    yield pytest.param(text, str(source.path), node.body[0].lineno - 1, id=name)


@pytest.mark.parametrize(("text", "path", "line"), list(examples()))
def test_examples_in_docstrings_run(text, path, line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # No names are given: a reader must be able to paste the example.
    test = doctest.DocTestParser().get_doctest(
        text, {"__name__": "__main__"}, "example", path, line
    )
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    try:
        result = runner.run(test, out=report.append)
    finally:
        plt.close("all")
    assert not result.failed, "".join(report)
