"""Imaging models as layers."""

from proxtorch.models._mumford_shah.layer import MumfordShah, MumfordShahResult

__all__ = ["MumfordShah", "MumfordShahResult"]
