import pytest
import torch

from proxtorch.kernels.cpu.elementwise import evaluate


def four_functions(x):
    return torch.exp(x), torch.expm1(x), torch.log(x), torch.log1p(x)


@pytest.mark.usefixtures("three_threads")
def test_exponentials_and_logarithms_match_pytorch():
    sizes = torch.cat([torch.logspace(-310, 308, 9001, dtype=torch.float64), 20 * torch.rand(9000)])
    x = torch.cat([sizes, -sizes, torch.tensor([0, 1, -1, torch.inf, -torch.inf, torch.nan])])
    found = evaluate("four_functions", four_functions, [x], 4)
    torch.testing.assert_close(found, four_functions(x), rtol=1e-15, atol=3e-308, equal_nan=True)
