"""Linear operators on batches, each with its adjoint and a bound of its norm."""

from proxtorch.linops._base import Identity, LinearOperator, Stack
from proxtorch.linops._checking import check_adjoint
from proxtorch.linops._convolution import Convolution, Decimation
from proxtorch.linops._differences import Differences, Hessian, SymmetricGradient
from proxtorch.linops._fourier import Fourier
from proxtorch.linops._function import LinearFunction
from proxtorch.linops._haar import Haar, UndecimatedHaar
from proxtorch.linops._matrices import Diagonal, GraphDifferences, Matrix
from proxtorch.linops._nonlocal import NonlocalDifferences, NonlocalGraph
from proxtorch.linops._unknowns import Unknown
from proxtorch.linops._wavelets import Wavelet

__all__ = [
    "Convolution",
    "Decimation",
    "Diagonal",
    "Differences",
    "Fourier",
    "GraphDifferences",
    "Haar",
    "Hessian",
    "Identity",
    "LinearFunction",
    "LinearOperator",
    "Matrix",
    "NonlocalDifferences",
    "NonlocalGraph",
    "Stack",
    "SymmetricGradient",
    "UndecimatedHaar",
    "Unknown",
    "Wavelet",
    "check_adjoint",
]
