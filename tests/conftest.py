import gc
import os
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

# Parallel test processes would otherwise fight over the cores with spinning OpenMP threads.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)

# Their own tensors stay on the CPU. The commands still pick a GPU for themselves.
_FOR_THE_CPU = {"cli", "test_docs.py", "test_io.py", "test_launch.py"}
# They compare whole networks with values from a CPU. All others meet TF32, as users do.
_WITHOUT_TF32 = {"learning", "test_fixed_steps.py"}


def pytest_addoption(parser):
    best = "cuda" if torch.cuda.is_available() else "cpu"
    parser.addoption("--device", default=best, choices=["cpu", "cuda"], help="where tests run")


def pytest_configure(config):
    if config.getoption("--device") == "cpu":
        os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is imported
    elif not torch.cuda.is_available():
        raise pytest.UsageError("--device cuda needs a GPU, and PyTorch finds none")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = Path(__file__).with_name("slow.txt").read_text("utf-8").splitlines()
    slow = tuple(f"tests/{line}" for line in lines if line and not line.startswith("#"))
    for item in items:
        if item.nodeid.startswith(slow):
            item.add_marker(pytest.mark.exhaustive)


def pytest_collection_finish():
    # Compilers make millions of objects, and each full collection would walk all of PyTorch's.
    gc.freeze()
    gc.set_threshold(100_000)


@contextmanager
def _on_its_device(node):
    is_for_cpu = node.get_closest_marker("cpu_only") or _FOR_THE_CPU & set(node.path.parts[-2:])
    name = "cpu" if is_for_cpu else node.config.getoption("--device")
    if name == "cpu":
        yield name
        return
    # The oracles take and give NumPy arrays.
    to_numpy, from_numpy = torch.Tensor.numpy, torch.from_numpy
    with pytest.MonkeyPatch.context() as patch, torch.device(name):
        patch.setattr(torch.Tensor, "numpy", lambda x, **options: to_numpy(x.cpu(), **options))
        patch.setattr(torch, "from_numpy", lambda array: from_numpy(array).to(name))
        if _WITHOUT_TF32 & set(node.path.parts[-2:]):
            patch.setattr(torch.backends.cudnn, "allow_tf32", False)
        yield name


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    with _on_its_device(collector):  # for a module's constants
        return (yield)


@pytest.fixture(autouse=True)
def device(request):
    """The test's default device."""
    torch.manual_seed(0)
    with _on_its_device(request.node) as name:
        yield name


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def data_folder():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PROXTORCH_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set PROXTORCH_DATA")
    return folder
