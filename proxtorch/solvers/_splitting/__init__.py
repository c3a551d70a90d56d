"""What the splitting solvers share: taking an objective apart, step sizes, and the module."""

from proxtorch.solvers._splitting.iteration import SplittingIteration
from proxtorch.solvers._splitting.problem import Problem
from proxtorch.solvers._splitting.solver import SplittingSolver

__all__ = ["Problem", "SplittingIteration", "SplittingSolver"]
