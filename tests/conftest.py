import os
from pathlib import Path

import pytest
import torch

# Parallel test processes would otherwise fight over the cores with spinning OpenMP threads.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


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
