"""Kernels under forks, threads and read-only installs."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from helpers import run_python

import proxtorch
from proxtorch import MumfordShah


def test_forked_dataloader_worker_after_the_parent_has_run():
    run_python("""
        import torch
        from proxtorch import MumfordShah

        torch.set_num_threads(2)
        layer, images = MumfordShah(0.02, 2, iterations=10), torch.rand(4, 1, 1, 150, 150)
        expected = [layer(image) for image in images]
        loader = torch.utils.data.DataLoader(
            images, batch_size=None, collate_fn=layer, num_workers=2, timeout=120,
            multiprocessing_context="fork",
        )
        for got, wanted in zip(loader, expected, strict=True):
            torch.testing.assert_close(got, wanted)
        assert torch.get_num_threads() == 2
    """)


@pytest.mark.usefixtures("three_threads")
def test_two_threads_at_once():
    layer, images = MumfordShah(0.02, 2, iterations=30), torch.rand(8, 1, 1, 150, 150)

    def run(image):
        image = image.clone().requires_grad_()
        u = layer(image)
        return u, *torch.autograd.grad(u.square().sum(), image)

    with ThreadPoolExecutor(2) as pool:
        torch.testing.assert_close(list(pool.map(run, images)), list(map(run, images)))


@pytest.mark.usefixtures("three_threads")
def test_python_threads_stand_in_for_openmp(monkeypatch):
    layer, z = MumfordShah(0.02, 2, iterations=5), torch.rand(1, 1, 150, 150)
    expected = layer(z)
    monkeypatch.setattr("proxtorch._runtime.threads.openmp", lambda: None)
    assert torch.equal(layer(z), expected)


def test_nowhere_to_write_a_cache(tmp_path):
    # Permissions do not stop root, so a file stands where each cache folder would go.
    package = tmp_path / "proxtorch"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(proxtorch.__file__).parent, package, ignore=ignore)
    for source in list(package.rglob("__init__.py")):
        (source.parent / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    script = """
        import sys, torch, proxtorch
        assert proxtorch.MumfordShah(0.02, 2, iterations=3)(torch.rand(1, 1, 9, 9)).isfinite().all()
        assert proxtorch.functional.project_simplex(torch.rand(3, 9)).isfinite().all()
        print(sys.modules["proxtorch.kernels.cpu.simplex"].__file__)
    """
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert run_python(script, cwd=tmp_path, **homes).startswith(str(package))
    assert not list(tmp_path.rglob("*.nbc"))
