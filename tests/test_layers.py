"""Imports point only down the layers, never in a circle, and never at what is private."""

import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import skrel
from tests.source import import_graph, is_private, part_of, private_reaches, read_sources

SOURCES = read_sources(Path(skrel.__file__).parent)
LAYERS = [
    ["_core"],
    ["_panel"],
    ["durations", "emissions", "_life_methods"],
    ["hsmm", "ngss", "hazard", "markov"],
    ["preprocessing"],
    ["rul", "streaming"],
    ["model_selection", "metrics", "datasets"],
    ["maintenance"],
    ["plotting"],
    # On top, so that only skrel/__init__.py may import it.
    ["_format1"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
#: What would change the user's process or differ between platforms, and its one safe wrapper.
CONFINED = {
    r"^\s*(import|from) warnings": "skrel._core.warning",
    r"^\s*(import|from) threadpoolctl": "skrel._core.blas_threads",
    r"^\s*(import|from) tqdm": "skrel._core.progress",
    r"\b(ThreadPoolExecutor|sklearn\.utils\.parallel)\b": "skrel._core.parallel",
    r"\b(longdouble|long double|float128|seterr|set_config|set_option)\b": None,
}


def sources_of(part):
    return [source for source in SOURCES if source.part == part]


def test_every_part_has_a_layer():
    assert {source.part for source in SOURCES} == {"", *HEIGHT}


@pytest.mark.parametrize("part", HEIGHT)
def test_imports_point_down(part):
    for source in sources_of(part):
        for path in source.imports:
            top, *rest = path.split(".")
            if top == "skrel" and part_of(path) != part:
                assert HEIGHT.get(part_of(path), len(LAYERS)) < HEIGHT[part], (source.module, path)
            assert top != "matplotlib" or part == "plotting", source.module
            assert top != "sklearn" or not any(map(is_private, rest)), (source.module, path)


# Bringing old objects up to date is the one job that needs their insides.
@pytest.mark.parametrize("part", [part for part in HEIGHT if part != "_format1"])
def test_nothing_private_is_reached(part):
    reaches = private_reaches(SOURCES, part)
    assert not reaches, "\n".join(reaches)


@pytest.mark.parametrize("part", HEIGHT)
def test_there_is_no_import_circle(part):
    graph = {name: used for name, used in import_graph(SOURCES).items() if part_of(name) == part}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


@pytest.mark.parametrize("part", HEIGHT)
def test_the_users_process_is_left_alone(part):
    found = [
        f"{source.module}: {match[0].strip()!r}" + (f"; use {home}" if home else "")
        for source in sources_of(part)
        for pattern, home in CONFINED.items()
        if source.module != home and (match := re.search(pattern, source.text, re.MULTILINE))
    ]
    assert not found, "\n".join(found)


def test_the_checks_see_each_kind_of_fault(tmp_path):
    files = {
        "a/one.py": "from skrel.b._x import y\ndef f(m):\n  from skrel.a import two\n  m._hidden",
        "a/two.py": "from skrel.a.one import f\ngetattr(f, '_named')",
        "a/_kernel.pyx": "from skrel.b._y cimport (\n  z,\n)",
        "a/fine.py": "from skrel._core.x import y\nclass A:\n  _own = 1\nA._own",
    }
    (tmp_path / "skrel" / "a").mkdir(parents=True)
    for name, text in files.items():
        (tmp_path / "skrel" / name).write_text(text)
    sources = read_sources(tmp_path / "skrel")
    reached = [reach.split()[-1] for reach in private_reaches(sources, "a")]
    assert reached == ["skrel.b._y.z", "skrel.b._x.y", "._hidden", "._named"]
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph(sources)).prepare()
