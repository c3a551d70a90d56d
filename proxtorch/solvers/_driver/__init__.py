"""The one driver: it owns looping, stopping and gradients for every solver and model."""

from proxtorch.solvers._driver.iteration import Callback, Iteration, Progress, State
from proxtorch.solvers._driver.solver import Result, Solver

__all__ = ["Callback", "Iteration", "Progress", "Result", "Solver", "State"]
