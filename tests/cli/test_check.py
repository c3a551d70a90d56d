"""`proxtorch check`."""

import pytest
from helpers import exhaustive, run

import proxtorch
from proxtorch.cli import _comparison


@pytest.mark.parametrize("names", [["threshold", "TV"], exhaustive([])], ids=["two", "all"])
def test_the_kernels_agree(names, capsys):
    assert run("check", *names, "--size", 20, "--double") == 0
    assert capsys.readouterr().out.count("| agrees |") == len(names or _comparison.CASES)


def test_a_wrong_or_broken_kernel_is_reported_and_the_rest_go_on(monkeypatch, capsys):
    def wrong(z, lam):
        return z * lam * (1.1 if proxtorch._runtime.backend.current_backend() == "fused" else 1)

    def broken(z, lam):
        raise RuntimeError("no\ndriver")

    monkeypatch.setitem(_comparison.CASES, "tv", wrong)
    monkeypatch.setitem(_comparison.CASES, "simplex", broken)
    assert run("check", "simplex", "tv", "threshold", "--size", 16) == 1
    printed = capsys.readouterr()
    verdicts = [line.split("|")[-2].strip() for line in printed.out.splitlines()[-3:]]
    assert verdicts == ["RuntimeError: no driver", "DISAGREES", "agrees"]
    assert "2 of 3 checks failed" in printed.err


def test_an_unknown_name_lists_the_known_ones(capsys):
    assert run("check", "total") == 1
    assert "'mumford-shah'" in capsys.readouterr().err
