"""`make test-oldest` installs exactly the floors that the package declares."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]


def versions(lines, operator):
    return {
        requirement.name: [
            Version(s.version) for s in requirement.specifier if s.operator == operator
        ]
        for requirement in map(Requirement, lines)
    }


def test_every_dependency_is_tested_at_its_floor():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lines = (ROOT / "constraints-oldest.txt").read_text().splitlines()
    floors = versions(declared, ">=")
    assert all(floors.values())
    assert floors == versions([line for line in lines if not line.startswith("#")], "==")
