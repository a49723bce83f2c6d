"""Steps that minimise the cost over a small basis, where the compiler can restrict it to one."""

from .acceleration import Accelerated, restriction_for
from .davidson import SubspaceSteps
from .lanczos import LanczosSteps, suits_lanczos
from .problems import eigenproblem_of

__all__ = [
    "Accelerated",
    "LanczosSteps",
    "SubspaceSteps",
    "eigenproblem_of",
    "restriction_for",
    "suits_lanczos",
]
