"""The back end for the CPU: a pipeline of rows, in LLVM IR, on PyTorch's threads."""

from proxtorch.compiler.cpu._launch import can_build, depth, partial_grid, prepare, trusts

__all__ = ["can_build", "depth", "partial_grid", "prepare", "trusts"]
