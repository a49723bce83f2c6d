"""A small eigenproblem, solved at once by LAPACK."""

from __future__ import annotations

import numpy as np

from ...linear.basis import Breakdown
from ...native.spans import total_of
from ..state import Move
from ..verdict.tolerance import Tolerance
from .eigensolver import Eigensolver
from .problems import Eigenproblem


class WholeSolve(Eigensolver):
    def __init__(self, tolerance: Tolerance, problem: Eigenproblem) -> None:
        super().__init__(tolerance, problem)
        self._values, self._mass = np.zeros(0), 1.0

    def advance(self) -> Move:
        if self.is_started:
            raise Breakdown
        pencil, panels = self.problem.pencil, self.problem.panels[self.problem.variable]
        span, rows = panels.span, total_of(panels.rows)
        identity = span.own(np.eye(rows, dtype=panels.dtype))
        a, b = map(span.whole, (pencil.a @ identity, identity if pencil.b is None else pencil.b @ identity))
        self.state.point.products += -(-rows // self.wanted)
        self._values, vectors = pencil.pairs(a, b, self.wanted, count=min(self.wanted + 1, rows))
        self._mass, self.is_started = (
            1 / float(np.linalg.norm(vectors[:, : self.wanted + 1], axis=0).max()) ** 2,
            True,
        )
        return self._move(np.ascontiguousarray(span.own(vectors[:, : self.wanted])), 1, "lapack", None)

    def search(self) -> Move | None:
        if self.is_started or self.state.starts_at_minimum:
            return None
        move = self.advance()
        return move if self._is_lower() else None

    def least_curvature(self) -> float | None:
        return self._curvature(self._values, mass=self._mass) if self.is_started else None

    def is_certain(self) -> bool:
        return self.is_started
