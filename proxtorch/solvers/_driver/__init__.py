"""The one driver: it owns looping, stopping and gradients for every solver and model."""

from proxtorch.solvers._driver.iteration import Callback, Iteration, Progress, State, Step, at_most
from proxtorch.solvers._driver.primal_dual import PrimalDualScheme
from proxtorch.solvers._driver.solver import Result, Run, Solver

__all__ = [
    "Callback",
    "Iteration",
    "PrimalDualScheme",
    "Progress",
    "Result",
    "Run",
    "Solver",
    "State",
    "Step",
    "at_most",
]
