"""Refusing bad arguments, and work that cannot fit."""

from proxtorch._checks.arguments import Range

#: A layer that format 1 pickled whole looks for this class here.
__all__ = ["Range"]
