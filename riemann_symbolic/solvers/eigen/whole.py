"""A small eigenproblem, solved at once by LAPACK."""

from __future__ import annotations

import numpy as np

from ...linear.basis import Breakdown
from ...native.spans import total_of
from ..state import Move
from ..verdict.tolerance import Tolerance
from .eigensolver import Eigensolver, Spectrum
from .problems import Eigenproblem


class WholeSolve(Eigensolver):
    def __init__(self, tolerance: Tolerance, problem: Eigenproblem) -> None:
        super().__init__(tolerance, problem)
        self._spectrum = Spectrum(np.zeros(0))

    def advance(self) -> Move:
        if self.is_started:
            raise Breakdown
        span, rows = (panels := self.problem.panels[self.problem.variable]).span, total_of(panels.rows)
        self.state.point.products += -(-rows // self.wanted)
        values, vectors = self.problem.whole_pairs(span.own(np.eye(rows, dtype=panels.dtype)))
        self._spectrum = Spectrum(
            values, float(np.linalg.norm(vectors[:, : self.wanted], axis=0).max()) ** -2
        )
        self.is_started = True
        return self._move(np.ascontiguousarray(span.own(vectors[:, : self.wanted])), 1, "lapack", None)

    def search(self) -> Move | None:
        if self.is_started or self.state.starts_at_minimum:
            return None
        move = self.advance()
        return move if self._is_lower() else None

    def spectrum(self) -> Spectrum:
        return self._spectrum

    def least_curvature(self) -> float | None:
        # It has no further step that could aim at anything.
        return None

    def is_certain(self) -> bool:
        return self.is_started
