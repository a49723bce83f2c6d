"""Steps that minimise the cost over a small basis, where the compiler can restrict it to one."""

from .eigenproblems import eigenproblem_of
from .stepper import SubspaceSteps

__all__ = ["SubspaceSteps", "eigenproblem_of"]
