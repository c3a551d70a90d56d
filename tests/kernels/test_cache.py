"""Whatever happens to the kernels' cache on disk costs only time."""

import errno
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest
import torch
from helpers import run_python

from proxtorch.kernels.cpu._simd import Kernel, disk

pytestmark = pytest.mark.cpu_only


def _double(task, tasks, x, out):
    for k in range(x.shape[0]):
        out[k] = 2 * x[k]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.fixture
def compiles(folder, caplog):
    """Runs a new kernel, which knows only what is on disk, and tells whether it was compiled."""

    def run(dtype=torch.float32):
        x = torch.arange(5, dtype=dtype)
        out = torch.zeros_like(x)
        caplog.clear()
        with caplog.at_level(logging.INFO, "proxtorch.kernels"):
            Kernel(_double)(1, x, out)
        assert out.tolist() == [0, 2, 4, 6, 8]
        return "compiling" in caplog.text

    return run


def test_each_signature_is_compiled_once(compiles):
    assert [compiles(dtype) for dtype in 2 * [torch.float32, torch.int64]] == [1, 1, 0, 0]


def _flip_a_bit(stored):
    """In the machine code, where unpickling would notice nothing."""
    place = stored.index(b"\x7fELF") + 80 if b"\x7fELF" in stored else len(stored) // 2
    return stored[:place] + bytes([stored[place] ^ 1]) + stored[place + 1 :]


@pytest.mark.parametrize("spoil", [lambda x: b"", lambda x: x[: len(x) // 2], _flip_a_bit])
def test_a_damaged_entry_is_replaced(spoil, compiles, folder):
    compiles()
    (entry,) = folder.rglob("*.nbc")
    entry.write_bytes(spoil(entry.read_bytes()))
    assert compiles()
    assert not compiles()


def test_one_signatures_code_is_never_loaded_for_another(compiles, folder):
    compiles(), compiles(torch.int64)
    first, second = folder.rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert compiles()
    assert compiles(torch.int64)


@pytest.mark.parametrize(("owner", "step"), [(Path, "write_bytes"), (os, "replace")])
def test_a_failed_write_leaves_nothing(owner, step, compiles, folder, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(owner, step, fail)
    assert compiles()
    assert not [path for path in folder.rglob("*") if path.is_file()]


def test_a_folder_in_the_place_of_an_entry(compiles, folder):
    compiles()
    (entry,) = folder.rglob("*.nbc")
    entry.unlink(), entry.mkdir()
    assert compiles()


def test_writers_at_once_never_mix_their_entries(tmp_path):
    """Each has a store of its own on one folder, as a process has."""

    def write_and_read(writer):
        entries = disk._Entries(tmp_path, "kernel")
        for key in 20 * [writer % 2, 2]:
            entries.save(key, [key] * 20_000)
            assert entries.load(key) == [key] * 20_000

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write_and_read, range(4)))
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.exhaustive
def test_machines_with_other_lanes_share_a_cache(tmp_path):
    """A weight's gradient is summed in scratch that is as wide as the lanes."""
    script = """
        import os, torch
        from llvmlite import binding

        features = binding.get_host_cpu_features()
        features["avx512f"] = os.environ["WIDE"] == "1"
        binding.get_host_cpu_features = lambda: features

        import proxtorch
        torch.manual_seed(0)
        cost, lam = torch.rand(1, 3, 4, 37).double(), torch.tensor(0.05).double().requires_grad_()
        found = []
        for name in "fused", "torch":
            with proxtorch.backend(name):
                p = proxtorch.MultiLabel(lam, iterations=4)(cost)
            found += torch.autograd.grad(p.square().sum(), lam)
        assert found[1] != 0
        torch.testing.assert_close(*found)
    """
    entries = []
    for wide in "10":
        run_python(script, WIDE=wide, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
        entries.append({path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")})
    assert entries[0]
    assert entries[0] == entries[1]
