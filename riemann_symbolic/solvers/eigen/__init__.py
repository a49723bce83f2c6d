"""Steps for costs whose minimum is made of eigenvectors or singular vectors."""

from .davidson import DavidsonSteps
from .fallback import Fallback
from .lanczos import LanczosSteps, suits_lanczos
from .problems import eigenproblem_of
from .whole import WholeSolve

__all__ = ["DavidsonSteps", "Fallback", "LanczosSteps", "WholeSolve", "eigenproblem_of", "suits_lanczos"]
