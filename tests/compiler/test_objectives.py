"""Random objectives on kernels against the plain path, for each kind of machine."""

from contextlib import nullcontext

import pytest
from helpers import assert_fused_matches_plain, exhaustive
from llvmlite import binding
from random_objectives import TERMS, draw_problem

import proxtorch
from proxtorch.compiler.cpu import _ir, _machine, _schedule


def seeds(quick, every):
    return [seed if seed in quick else exhaustive(seed) for seed in every]


@pytest.mark.parametrize("seed", seeds(range(len(TERMS)), range(3 * len(TERMS))))
def test_values_and_gradients(seed, monkeypatch):
    if seed % 2:  # as for a large image, whose rows go through a pipeline
        monkeypatch.setattr("proxtorch.compiler._kernel._SMALL_PLANE", 0)
    assert_fused_matches_plain(*draw_problem(seed))


@pytest.mark.parametrize("seed", seeds([0, 10, 32], [0, 2, 10, 15, 32, 35, 46, 60]))
def test_in_float32_over_many_steps_and_threads(seed, three_threads, monkeypatch):
    monkeypatch.setattr("proxtorch._runtime.threads._SERIAL_BELOW", 0)
    monkeypatch.setattr("proxtorch.compiler._kernel._SMALL_PLANE", 0)
    solve, inputs = draw_problem(seed, iterations=23)
    assert_fused_matches_plain(solve, [x.float() for x in inputs], 1e-4)


@pytest.mark.parametrize("seed", seeds([1, 33], [1, 10, 23, 33, 34, 46, 56, 89]))
def test_in_tritons_interpreter(seed, device):
    pytest.importorskip("triton")
    from triton_interpreter import interpreted

    with nullcontext() if device == "cuda" else interpreted() as watch:
        assert_fused_matches_plain(*draw_problem(seed, 2, [(263,), (3, 7), (3, 3, 5)]))
    assert watch is None or watch.launches


@pytest.mark.cpu_only
@pytest.mark.parametrize("features", ["", "+avx2,+fma"])
@pytest.mark.parametrize("seed", [3, exhaustive(15), exhaustive(32), exhaustive(46)])
def test_on_an_older_processor(seed, features, monkeypatch):
    here = _machine.host()
    if not here.triple.startswith("x86_64") or features.split(",")[0] not in here.features:
        pytest.skip("this processor cannot run that code")
    older = _machine.Target(here.triple, "x86-64", features)
    monkeypatch.setattr(_machine, "host", lambda: older)
    assert_fused_matches_plain(*draw_problem(seed))


@pytest.mark.cpu_only
@pytest.mark.parametrize("seed", [2, exhaustive(32), exhaustive(46)])
def test_it_compiles_for_arm64(seed, monkeypatch):
    arm, objects = _machine.Target("aarch64-unknown-linux-gnu", "generic", "+neon"), []

    def addresses(functions, target):
        objects.append(arm.machine().emit_object(binding.parse_assembly(_ir.module(functions))))
        return _machine.addresses(functions, target)

    # Another name for this machine gets past the caches. Without AVX-512, its lanes are as ARM's.
    here = _machine.host()
    twin = here._replace(processor="generic", features="," * seed)
    monkeypatch.setattr(_machine, "host", lambda: twin)
    monkeypatch.setattr(_schedule, "addresses", addresses)
    solve, inputs = draw_problem(seed)
    with proxtorch.backend("fused"):
        solve(*(x.float().requires_grad_() for x in inputs)).sum().backward()
    aarch64 = (183).to_bytes(2, "little")
    assert len(objects) >= 2
    assert all(code[:4] == b"\x7fELF" and code[18:20] == aarch64 for code in objects)
