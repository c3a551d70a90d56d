"""A program or a shell script written against the release still runs."""

import json
from pathlib import Path

import pytest
from release import interface

pytestmark = pytest.mark.cpu_only


def recorded(name):
    return json.loads(Path(__file__).with_name(name).read_text())


def test_every_public_name_keeps_its_signature():
    assert not list(
        interface.python_breaks(recorded("signatures.json"), interface.python_interface())
    )


def test_every_flag_keeps_its_meaning():
    old = recorded("command_line.json")
    assert not list(interface.command_line_breaks(old, interface.command_line()))


@pytest.mark.parametrize(
    ("new", "breaks"),
    [
        (lambda x, y=1, *, z=2, **options: 0, False),
        (lambda x=0, y=1, more=0, *, z=2, **options: 0, False),
        (lambda x, y=1, z=2, **options: 0, False),
        (lambda x, y=1, *, z=2, tol=0.1: 0, False),
        (lambda x, y=1, *, z=2: 0, True),
        (lambda u, y=1, *, z=2, **options: 0, True),
        (lambda x, y=3, *, z=2, **options: 0, True),
        (lambda x, y, *, z=2, **options: 0, True),
        (lambda x, *, y=1, z=2, **options: 0, True),
        (lambda x, more=0, y=1, *, z=2, **options: 0, True),
        (lambda x, y=1, *, z=2, more, **options: 0, True),
        (lambda x, y=1, **options: 0, True),
        (lambda x, /, y=1, *, z=2, **options: 0, True),
    ],
)
def test_a_signature_may_grow_but_not_break(new, breaks):
    old = interface.parameters(lambda x, y=1, *, z=2, **options: 0)
    assert any(interface.signature_breaks(old, interface.parameters(new))) == breaks


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        ({"repeats": True}, False),
        ({"default": "b"}, True),
        ({"required": True}, True),
        ({"values": 0}, True),
    ],
)
def test_a_flag_may_grow_but_not_break(change, breaks):
    flag = {"required": False, "default": "a", "values": 1, "repeats": False}
    assert any(interface.command_line_breaks({"run -m": flag}, {"run -m": flag | change})) == breaks
