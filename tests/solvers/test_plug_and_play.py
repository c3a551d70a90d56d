"""Schedules, and a denoiser in the place of a prox."""

import pytest
import torch
from helpers import assert_gradients_match_finite_differences, blocks
from skimage import data
from torch.testing import assert_close

import unrolled
from proxtorch import TotalVariation
from proxtorch import functional as F
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T
from proxtorch.metrics import psnr

FIT = T.SquaredError(T.INPUT)


def test_schedules_equal_a_loop_written_by_hand():
    z, x = blocks(), blocks()
    layer = S.ForwardBackward(
        FIT + T.L1(S.Schedule(0.8, 0.1, 4)), step=S.Schedule(1.6, 0.05), iterations=6
    )
    found = layer(z, start=x)
    for k in range(6):
        step, lam = 1.6 / 2**k, 0.8 / 2 ** min(k, 3)
        x = F.prox_l1(x - step * (x - z), step * lam)
    assert_close(found, x)
    assert_gradients_match_finite_differences(layer, [z])


def test_a_run_to_a_tolerance_solves_the_problem_with_the_last_values():
    z = blocks().requires_grad_()
    result = S.ADMM(FIT + T.L1(S.Schedule(5.0, 0.3)), tol=1e-9).solve(z)
    expected = F.prox_l1(z, 0.3)
    assert_close(result.x, expected, rtol=0, atol=1e-7)
    assert_close(
        *(torch.autograd.grad(u.sum(), z) for u in (result.x, expected)), rtol=0, atol=1e-6
    )


@pytest.mark.parametrize("arguments", [(0.0, 1.0), (1.0, float("inf")), (1.0, 0.5, 0)])
def test_a_bad_schedule_is_refused(arguments):
    with pytest.raises(ValueError, match=r"(first|last|steps) must"):
        S.Schedule(*arguments)


@pytest.mark.parametrize("task", ["blur", "holes"])
@pytest.mark.parametrize(("scale", "is_told"), [(1, True), (255, False)])
def test_the_default_beats_tv_at_its_best_weight(task, scale, is_told):
    # On a smaller image the noise cannot be told from the texture.
    clean = torch.tensor(data.camera()[104:200, 184:280] / 255).float()[None, None]
    known = torch.rand(96, 96) > (0.5 if task == "holes" else -1)
    operator = L.Diagonal(known) if task == "holes" else L.Convolution(torch.eye(7) / 7)
    z = operator(clean) + 0.01 * known * torch.randn_like(clean)
    prior = T.Denoiser(unrolled.load("denoiser-gray"), 0.01 * scale if is_told else None)
    with torch.no_grad():
        found = S.ADMM(FIT @ operator + prior)(scale * z) / scale
    rivals = (
        TotalVariation(lam, operator=operator, iterations=300)(z) for lam in (0.001, 0.003, 0.01)
    )
    assert psnr(found, clean) > max(psnr(u, clean) for u in rivals) + 0.5


def test_a_level_falls_only_if_asked_and_a_given_step_stops_it():
    def levels(falling, **options):
        seen = []
        prior = T.Denoiser(
            lambda x, level: (seen.append(level[0].item()), x)[1], 0.04, falling=falling
        )
        S.ADMM(FIT + prior, iterations=5, **options)(blocks().float())
        return seen[-5:]

    falling = levels(True)
    assert falling == sorted(set(falling), reverse=True)
    assert falling[0] > 4 * falling[-1]
    assert levels(None) == levels(True, step=1.0) == pytest.approx([0.04] * 5)


def test_a_state_dict_from_before_levels_fell_keeps_its_constant_steps():
    def layer(**options):
        prior = T.Denoiser(unrolled.LearnedDenoiser(patch=2, width=2, stages=1), 0.1, **options)
        return S.ADMM(FIT + prior, iterations=3)

    old, new, z = layer(falling=False), layer(), blocks(1, 1).float()
    stored = layer().state_dict()
    new.load_state_dict(old.state_dict())
    assert_close(new(z), old(z))
    new.load_state_dict(stored)
    assert new.objective.terms[1].falling
