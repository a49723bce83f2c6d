"""An eigensolver's steps for as long as they serve, and then Newton's."""

from __future__ import annotations

import math
from collections.abc import Callable

from ...linear.basis import Breakdown
from ...linear.krylov import NotDefinite
from ..directions.steihaug import corrected, flat_shift
from ..globalization.stepper import Stepper
from ..state import Move, Vector
from ..verdict.correction import Depth, NewtonEquation, Solve
from ..verdict.verdict import Verdict
from .eigensolver import Eigensolver


class Fallback(Stepper):
    solves_inexactly = False

    def __init__(self, eigensolver: Eigensolver, newton: Callable[[bool], Stepper]) -> None:
        """`newton` makes the other method, given whether its start is known to have no symmetry."""
        self.state, self._new_newton = eigensolver.state, newton
        self._method: Eigensolver | Stepper = eigensolver

    def _newton(self, may_be_certain: bool = True) -> Stepper:
        if isinstance(self._method, Eigensolver):
            self._method = self._new_newton(may_be_certain and self._method.is_certain())
        return self._method

    @property
    def equation(self) -> NewtonEquation:
        return self

    def error_bound(self) -> float:
        return self._method.error_bound() if isinstance(self._method, Eigensolver) else math.inf

    def correct(self, field: Vector, out: Vector, depth: Depth) -> Solve | None:
        state = self.state
        if isinstance(self._method, Eigensolver) and (precondition := self._method.preconditioner()):

            def watch(residual: float) -> bool:
                state.tick(residual)
                return depth.is_reached(residual, is_nearly_inverse=True)

            try:
                shift = flat_shift(state, field, precondition)
                descent = corrected(state, field, out, depth, shift, watch, precondition)
                if descent.ending != "negative curvature" and descent.residual_norm <= depth.enough:
                    return Solve(descent.iterations, "cg", None)
            except NotDefinite:
                pass
        return self._newton().equation.correct(field, out, depth)

    def advance(self) -> Move:
        if isinstance(self._method, Eigensolver):
            try:
                with self.state.clock("subspace"):
                    return self._method.advance()
            except Breakdown:
                pass
        return self._newton().advance()

    def refine(self, verdict: Verdict) -> Move | None:
        return self._newton().refine(verdict)

    def leave_critical_point(self, verdict: Verdict, has_moved: bool) -> Move | None:
        if isinstance(self._method, Eigensolver):
            try:
                with self.state.clock("saddle search"):
                    move = self._method.search()
            except Breakdown:
                pass
            else:
                if move is not None:
                    move.direction = "negative curvature"
                return move
        return self._newton(may_be_certain=False).leave_critical_point(verdict, has_moved)
