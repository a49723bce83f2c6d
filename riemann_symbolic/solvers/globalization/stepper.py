"""What the Newton iteration asks of a method. Each step is left in the state's trial point."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ..monitor import Stalled
from ..state import Move
from ..verdict.correction import NewtonEquation
from ..verdict.verdict import Verdict


class Stepper(ABC):
    # Whether its steps are inexact Newton steps, of which the judge's correction may replace the last.
    solves_inexactly = True

    @property
    @abstractmethod
    def equation(self) -> NewtonEquation:
        """Its linear solver, for the judge."""

    @abstractmethod
    def advance(self) -> Move:
        """Raises Stalled if it finds no step."""

    @abstractmethod
    def refine(self, verdict: Verdict) -> Move | None:
        """Along the judge's correction, which sees errors that the residual's norm hides."""

    def recover(self, stall: Stalled) -> Move:
        """From a stall at a point that is no solution."""
        raise stall

    def leave_critical_point(self, verdict: Verdict, has_moved: bool) -> Move | None:
        """If it is not of the kind that is wanted."""
        return None
