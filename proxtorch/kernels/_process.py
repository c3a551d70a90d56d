"""Noticing a fork, after which the parent's thread pools are dead and must not be waited on."""

import os

_IMPORTED_BY = os.getpid()


def is_forked() -> bool:
    return os.getpid() != _IMPORTED_BY
