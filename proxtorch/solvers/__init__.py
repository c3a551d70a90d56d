"""Solvers: modules that run an algorithm unrolled or to convergence, with gradients."""

from proxtorch._weights.placeholders import Schedule
from proxtorch.solvers._admm import ADMM, PPXA
from proxtorch.solvers._chambolle_pock import ChambollePock
from proxtorch.solvers._condat_vu import CondatVu
from proxtorch.solvers._deepinv import DeepinvPrior
from proxtorch.solvers._douglas_rachford import DavisYin, DouglasRachford
from proxtorch.solvers._driver import Progress, Result
from proxtorch.solvers._forward_backward import FISTA, ForwardBackward
from proxtorch.solvers._iterative import IterativeSolver
from proxtorch.solvers._mlfbf import MLFBF
from proxtorch.solvers._two_block import PALM, SLPAM, TwoBlockProblem, TwoBlockResult

__all__ = [
    "ADMM",
    "FISTA",
    "MLFBF",
    "PALM",
    "PPXA",
    "SLPAM",
    "ChambollePock",
    "CondatVu",
    "DavisYin",
    "DeepinvPrior",
    "DouglasRachford",
    "ForwardBackward",
    "IterativeSolver",
    "Progress",
    "Result",
    "Schedule",
    "TwoBlockProblem",
    "TwoBlockResult",
]
