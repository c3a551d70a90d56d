"""The manual's code runs, and its lists are whole."""

import json
import re
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PACKAGES = "functional", "terms", "linops", "solvers", "models", "models.stereo"
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if CODE.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(CODE.findall(page.read_text("utf-8"))), {"__name__": "page"})


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_is_stored_with_small_figures(path, monkeypatch):
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: figures.append(pyplot.close()))
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    figures = []
    exec("\n".join("".join(cell["source"]) for cell in cells), {"__name__": "notebook"})
    stored = [
        out for cell in cells for out in cell["outputs"] if "image/png" in out.get("data", ())
    ]
    assert len(stored) == len(figures) > 0
    assert path.stat().st_size < 500_000


def test_each_benchmark_table_has_its_place():
    scripts = " ".join(path.read_text("utf-8") for path in ROOT.glob("benchmarks/*.py"))
    names = re.findall(r'(?:publish|denoising_table)\(\s*"([\w-]+)"', scripts)
    places = re.findall(r"<!-- (.+) -->\n\|", (ROOT / "docs/benchmarks.md").read_text("utf-8"))
    assert sorted(names) == sorted(places)


@pytest.mark.parametrize("module", ["unrolled", *(f"proxtorch.{name}" for name in PACKAGES)])
def test_every_public_name_is_in_the_manual(module):
    words = set(re.findall(r"\w+", " ".join(page.read_text("utf-8") for page in PAGES)))
    assert set(import_module(module).__all__) - words == set()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
