"""Steps that minimise the cost over a small basis, where the compiler can restrict it to one."""

from .acceleration import Accelerated, restriction_for
from .eigenproblems import eigenproblem_of
from .krylov import LanczosSteps, suits_lanczos
from .stepper import SubspaceSteps

__all__ = [
    "Accelerated",
    "LanczosSteps",
    "SubspaceSteps",
    "eigenproblem_of",
    "restriction_for",
    "suits_lanczos",
]
