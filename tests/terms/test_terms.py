"""Terms as modules, and the rules that combine them. Their proxes are in the table of cases."""

import copy

import pytest
import torch
from torch.testing import assert_close

from proxtorch import linops
from proxtorch import terms as T


def test_learned_parameters_stay_in_range_and_survive_a_state_dict():
    term, x = T.Huber(0.5, 2.0, learn=("delta", "weight")), torch.randn(3, 8)
    optimizer = torch.optim.SGD(term.parameters(), lr=3)
    (term.prox(x) - x).square().sum().backward()
    optimizer.step()
    assert 0 < term.delta < 0.5
    assert 0 < term.weight < 2
    fixed = T.Huber(1.0)
    fixed.load_state_dict(copy.deepcopy(term).state_dict())
    assert_close(fixed.prox(x), term.prox(x))


@pytest.mark.parametrize(
    ("term", "conjugate"),
    [
        (T.L1(0.7), T.Box(-0.7, 0.7)),
        (T.GroupL2(0.7), T.L2Ball(0.7)),
        (T.Linf(0.7), T.L1Ball(0.7)),
        (T.Power(3, 1 / 3), T.Power(1.5, 1 / 1.5)),
        (T.SquaredError(weight=4.0), T.SquaredError(weight=0.25)),
        (T.IntervalSupport(-0.2, 0.9), T.Box(-0.2, 0.9)),
    ],
)
def test_known_conjugate_pairs(term, conjugate):
    x = torch.randn(4, 7).double()
    assert_close(term.prox_conjugate(x, 1.3), conjugate.prox(x, 1.3))
    assert_close(conjugate.prox_conjugate(x, 1.3), term.prox(x, 1.3))


@pytest.mark.parametrize(
    "term",
    [
        T.L1() + T.GroupL2() + T.Simplex(),
        T.TV1D() + T.L1(torch.rand(6)),
        T.TV1D() + T.L0(),
        T.GroupL2() + T.SquaredError(weight=torch.rand(6)),
        T.L1() @ linops.Differences(1),
    ],
)
def test_a_prox_that_does_not_split_is_refused(term):
    with pytest.raises(NotImplementedError, match=r"proxtorch\.solvers"):
        term.prox(torch.randn(2, 6))


def test_a_nonconvex_term_has_no_conjugate_prox():
    with pytest.raises(NotImplementedError, match="not convex"):
        T.L0().prox_conjugate(torch.randn(2, 6))


def test_values_add_and_scale_per_sample():
    x, weights = torch.randn(2, 6), torch.tensor([2.0, 3.0])
    expected = weights * x.abs().sum(1) + x.square().sum(1) / 2
    assert_close(sum([weights * T.L1(), T.SquaredError()])(x), expected)
