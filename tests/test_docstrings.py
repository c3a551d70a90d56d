"""The examples in the docstrings run, and print what they show."""

import doctest
from importlib import import_module

import pytest
import torch

import proxtorch
import unrolled
from proxtorch import functional, linops, solvers, terms

PACKAGES = "", ".functional", ".terms", ".linops", ".solvers", ".models", ".models.stereo"
MODULES = [
    unrolled,
    *(import_module(f"proxtorch{name}") for name in (*PACKAGES, ".io", ".metrics")),
]
PUBLIC = {id(x): (name, x) for m in MODULES for name in m.__all__ for x in [getattr(m, name)]}
#: The names that every example may use.
GIVEN = {
    "torch": torch,
    "proxtorch": proxtorch,
    "unrolled": unrolled,
    "F": functional,
    "linops": linops,
    "solvers": solvers,
    "terms": terms,
}
FOUND = (
    test
    for name, x in PUBLIC.values()
    if callable(x)
    for test in doctest.DocTestFinder().find(x, name, module=False, globs=GIVEN)
)
EXAMPLES = {test.docstring: test for test in FOUND if test.examples}


@pytest.mark.cpu_only
@pytest.mark.parametrize("example", EXAMPLES.values(), ids=lambda test: test.name)
def test_the_example_runs(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.failed == 0
