"""Solvers: modules that run an algorithm unrolled or to convergence, with gradients."""

from proxtorch.solvers._driver import Progress, Result
from proxtorch.solvers._two_block import PALM, SLPAM, TwoBlockProblem, TwoBlockResult

__all__ = ["PALM", "SLPAM", "Progress", "Result", "TwoBlockProblem", "TwoBlockResult"]
