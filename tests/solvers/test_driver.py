"""The driver's promises, through Mumford-Shah on both back ends."""

import gc
import weakref

import pytest
import torch
from helpers import PeakMemory, assert_gradients_match_finite_differences, blocks, exhaustive

import proxtorch
from proxtorch import ConvergenceWarning, MumfordShah, linops, solvers, terms


@pytest.fixture(autouse=True, params=["auto", "torch"])
def backend(request):
    with proxtorch.backend(request.param):
        yield request.param


def test_a_sample_does_not_depend_on_its_batch():
    z = torch.cat([blocks(), torch.ones(1, 1, 12, 11), blocks(noise=0.2)])
    beta = torch.tensor([0.5, 1.0, 8.0])
    together = MumfordShah(0.05, beta).solve(z)
    assert len(together.iterations.unique()) == 3
    for k in range(3):
        alone = MumfordShah(0.05, beta[k]).solve(z[k : k + 1])
        assert alone.iterations == together.iterations[k]
        torch.testing.assert_close(alone.x[0], together.x[k], rtol=0, atol=1e-14)


def test_warm_starts():
    z = blocks()
    first = MumfordShah(0.02, 2, iterations=7).solve(z)
    kept = [part.clone() for part in first.state]
    second = MumfordShah(0.02, 2, iterations=5)(z, init=first.state)
    torch.testing.assert_close(second, MumfordShah(0.02, 2, iterations=12)(z))
    torch.testing.assert_close(list(first.state), kept, rtol=0, atol=0)
    solved = MumfordShah(0.02, 2).solve(z)
    assert MumfordShah(0.02, 2).solve(z, init=solved.state).iterations == 1
    with pytest.raises(ValueError, match="init has shapes"):
        MumfordShah(0.02, 2)(z[..., 1:], init=solved.state)


def test_gradients_pass_through_a_warm_start():
    layer = MumfordShah(0.02, 2, iterations=4)
    assert_gradients_match_finite_differences(
        lambda a, b: layer(b, init=layer.solve(a).state), [blocks(), blocks()]
    )


@pytest.mark.parametrize("requires_grad", [False, True])
def test_history_and_callback_see_each_step_once(requires_grad):
    z, seen = blocks(2).requires_grad_(requires_grad), []
    layer = MumfordShah(0.02, 2, iterations=10)
    result = layer.solve(
        z, history=True, callback=lambda progress: seen.append(progress.iterations)
    )
    if requires_grad:
        result.x.sum().backward()
    assert seen == list(range(1, 11))
    for steps in (0, 3, 10):
        expected = MumfordShah(0.02, 2, iterations=steps).solve(z).energy
        torch.testing.assert_close(result.history[steps], expected)


def test_stopping_short_warns_forward_and_backward():
    z = blocks().requires_grad_()
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        result = MumfordShah(0.5, 200, tol=1e-12, max_iter=3).solve(z)
    assert not result.converged
    assert result.iterations == 3
    with pytest.warns(ConvergenceWarning, match="implicit gradient"):
        result.x.square().sum().backward()


@pytest.mark.parametrize("iterations", [None, 6])
def test_second_derivatives_are_right_or_raise(backend, iterations):
    layer = MumfordShah(0.02, 2, iterations=iterations)

    def gradient(beta, z):
        with torch.enable_grad():
            beta = beta.requires_grad_()
            return torch.autograd.grad(layer(z, beta=beta)[0, 0, 0].sum(), beta, create_graph=True)[
                0
            ]

    inputs = [torch.tensor(2.0).double(), blocks()]
    if iterations:
        assert_gradients_match_finite_differences(gradient, inputs)
    else:
        with pytest.raises(RuntimeError, match="second derivatives"):
            torch.autograd.grad(gradient(*inputs), inputs[0])


@pytest.mark.parametrize("iterations", [None, 0, 6])
def test_the_output_can_be_modified_in_place(iterations):
    z, layer = blocks().requires_grad_(), MumfordShah(0.02, 2, iterations=iterations)
    before = z.detach().clone()
    expected = torch.autograd.grad((layer(z) * 2).square().sum(), z)
    torch.testing.assert_close(torch.autograd.grad(layer(z).mul_(2).square().sum(), z), expected)
    assert torch.equal(z, before)


def test_a_zero_cotangent_gives_a_zero_gradient():
    z = blocks(2).requires_grad_()
    MumfordShah(0.02, 2)(z)[0].square().sum().backward()
    assert z.grad[0].abs().sum() > 0
    assert not z.grad[1].any()


@pytest.mark.filterwarnings("ignore::proxtorch.ConvergenceWarning")
@pytest.mark.parametrize(("mode", "growth"), [("none", 1), ("implicit", 1), ("unrolled", 2.1)])
@pytest.mark.parametrize("backend", ["auto", exhaustive("torch")], indirect=True)
@pytest.mark.cpu_only
def test_memory_for_four_times_the_steps(mode, growth, backend):
    def peak(steps):
        z = blocks(height=40, width=40).requires_grad_(mode != "none")
        stop = {"tol": 1e-30, "max_iter": steps} if mode == "implicit" else {"iterations": steps}
        with PeakMemory() as memory:
            u = MumfordShah(0.05, 50, **stop)(z)
            if u.requires_grad:
                u.square().sum().backward()
        return memory.peak

    assert 0 < peak(576) <= growth * peak(144)


@pytest.mark.parametrize("iterations", [None, 6])
def test_a_call_leaves_no_reference_cycle(iterations):
    z = blocks().requires_grad_()
    u = MumfordShah(0.02, 2, iterations=iterations)(z)
    u.sum().backward()
    alive = weakref.ref(z)
    del u, z
    assert alive() is None


@pytest.mark.parametrize("iterations", [None, 6])
def test_nor_does_a_step_that_is_several_kernels(iterations):
    z = blocks().requires_grad_()
    prior = terms.L1(0.1) @ linops.Differences(boundary="periodic")
    u = solvers.ADMM(terms.SquaredError(terms.INPUT) + prior, iterations=iterations, tol=1e-2)(z)
    alive = weakref.ref(z)
    del u, z
    gc.collect()
    assert alive() is None


def test_a_warning_names_the_callers_line():
    with pytest.warns(ConvergenceWarning) as seen:
        MumfordShah(0.02, 2, max_iter=1)(blocks())
    assert seen[0].filename == __file__
