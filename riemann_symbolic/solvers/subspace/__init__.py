"""Steps that minimise the cost over a small basis, where the compiler can restrict it to one."""

from .acceleration import Accelerated, restriction_for
from .eigenproblems import eigenproblem_of
from .stepper import SubspaceSteps

__all__ = ["Accelerated", "SubspaceSteps", "eigenproblem_of", "restriction_for"]
