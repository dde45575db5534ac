"""Runs every example and every Python block of the manual."""

import os
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]

pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    if os.environ.get("SKREL_DATA"):
        monkeypatch.setenv("SKREL_DATA", str(Path(os.environ["SKREL_DATA"]).resolve()))
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, real_data):
    code = "\n".join(BLOCK.findall(page.read_text("utf-8")))
    if "fetch_cmapss(" in code:
        real_data("cmapss")
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples_run(script, capsys, real_data, monkeypatch):
    for folder in re.findall(r"Needs \W*SKREL_DATA/(\w+)", script.read_text("utf-8")):
        real_data(folder)
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
    if script.name == "demo.py":
        assert Path("output/maintenance.png").stat().st_size > 10_000
