"""Every operator, solver and model on an empty batch, and under another default device."""

import pytest
import torch
from call_cases import CALLS, ITERATIVE, MODELS, NETWORKS, STOPS, make_call, outcome
from helpers import exhaustive

pytestmark = pytest.mark.filterwarnings("ignore::proxtorch.ConvergenceWarning")
RUNS = [(name, stop) for name in CALLS for stop in (STOPS if name in ITERATIVE else ["unrolled"])]


def _compiles_more(name):
    return name in MODELS | NETWORKS and not name.endswith(("warm", "usual", "norms"))


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr("proxtorch.models.stereo._continuous.layer._STEPS", 2)


@pytest.mark.parametrize(("name", "stop"), RUNS)
def test_an_empty_batch(name, stop):
    function, tensors = make_call(name, 0, stop)
    output, *gradients = outcome(function, tensors)
    assert len(output) == 0
    # No sample uses a shared weight, so its gradient is zero and not NaN.
    assert not any(x.any() for x in gradients)


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("name", "stop"), [exhaustive(*run) if _compiles_more(run[0]) else run for run in RUNS]
)
def test_another_default_device(name, stop):
    function, tensors = make_call(name, stop=stop)
    expected = outcome(function, tensors)
    with torch.device("meta"):
        found = outcome(function, tensors)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
