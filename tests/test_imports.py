"""Each folder imports only from those above it in docs/architecture.md."""

import ast
from pathlib import Path

import pytest
from helpers import run_python

ROOT = Path(__file__).parents[1]
ORDER = [
    "proxtorch._",  # what all share: checks, weights and the like
    "proxtorch.compiler",
    "proxtorch.kernels",
    "proxtorch.functional",
    "proxtorch.linops",
    "proxtorch.terms",
    "proxtorch.solvers",
    "proxtorch.models",
    ("proxtorch.io", "proxtorch.metrics"),
    "unrolled",
    "proxtorch.cli",
]
#: It hands out the models' names, and runs the command line.
FRONT = ("proxtorch.__init__", "proxtorch.__main__")


def rank(module):
    """A name such as `proxtorch.MumfordShah` counts as its home's."""
    if module in ("proxtorch.backend", "proxtorch.ConvergenceWarning"):
        return 2
    found = [k for k, prefix in enumerate(ORDER) if module.startswith(prefix)]
    return found[0] if found else ORDER.index("proxtorch.models")


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", ["proxtorch", "unrolled"])
def test_imports_follow_the_order(package):
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p
        for p in (ROOT / package).rglob("*.py")
    }
    pairs = [
        (module, name)
        for module, path in paths.items()
        for name in imports_of(path)
        if name.startswith(("proxtorch", "unrolled")) and module not in FRONT
    ]
    assert pairs
    assert [(module, name) for module, name in pairs if rank(name) > rank(module)] == []


def test_heavy_packages_load_only_when_needed():
    code = """
        import sys, unrolled
        heavy = "numba", "llvmlite", "triton", "kornia", "torchvision", "matplotlib"
        print([name for name in heavy if name in sys.modules])
    """
    assert run_python(code).strip() == "[]"
