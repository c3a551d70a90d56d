"""The examples in the docstrings run, and print what they show."""

import doctest
import re
from importlib import import_module

import pytest
import torch

import proxtorch
import unrolled
from proxtorch import functional, io, linops, metrics, solvers, terms
from proxtorch.models import stereo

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
    "io": io,
    "linops": linops,
    "metrics": metrics,
    "stereo": stereo,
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

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


class ByValue(doctest.OutputChecker):
    """PyTorch prints 2 as 2. or as 2.0000, depending on the last bit."""

    def check_output(self, want, got, optionflags):
        words = ["".join(NUMBER.sub("#", text).split()) for text in (want, got)]
        shown, found = ([float(x) for x in NUMBER.findall(text)] for text in (want, got))
        return words[0] == words[1] and found == pytest.approx(shown, abs=1.1e-4)


def test_every_public_name_has_an_example():
    bare = [name for name, x in PUBLIC.values() if callable(x) and ">>>" not in (x.__doc__ or "")]
    assert not bare


@pytest.mark.cpu_only
@pytest.mark.parametrize("example", EXAMPLES.values(), ids=lambda test: test.name)
def test_the_example_runs(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.DocTestRunner(ByValue()).run(example)
    assert outcome.failed == 0
