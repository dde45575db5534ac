"""Imports point only down the layers, and only to scikit-learn's public API."""

import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "skrel"
LAYERS = [
    ["_core"],
    ["_panel"],
    ["durations", "emissions", "_life_methods"],
    ["hsmm", "ngss", "hazard", "markov"],
    ["preprocessing"],
    ["rul", "streaming"],
    ["maintenance"],
    ["model_selection", "metrics", "datasets", "plotting"],
    ["_format1"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
IMPORT = re.compile(r"^\s*(?:from|c?import) ([\w.]+)", re.MULTILINE)


@pytest.mark.parametrize("part", HEIGHT)
def test_imports(part):
    sources = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/*.p[yx]*")]
    assert sources
    for source in sources:
        for top, *rest in (name.split(".") for name in IMPORT.findall(source.read_text("utf-8"))):
            if top == "skrel" and rest and rest[0] != part:
                assert HEIGHT[rest[0]] < HEIGHT[part], f"{source} imports skrel.{rest[0]}"
            assert top != "matplotlib" or part == "plotting", source
            assert top != "sklearn" or not any(name.startswith("_") for name in rest), source


def test_every_part_has_a_layer():
    parts = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("__", "py."))}
    assert parts == set(HEIGHT)
