"""The back end for CUDA: one Triton kernel a stage, with each launch prepared once."""

from proxtorch.compiler._trial import can_build
from proxtorch.compiler.triton._launch import depth, partial_grid, prepare, trusts

__all__ = ["can_build", "depth", "partial_grid", "prepare", "trusts"]
