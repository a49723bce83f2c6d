"""Finishes a run whose solution has entries that are exactly zero.

Where those entries are all that the field depends on, as at the origin or at the null vector of an empty row,
the residual and its rounding error shrink together and no relative test is ever met. An absolute one would
take a tiny solution for zero. So the zeros are tried, and kept if each entry of X vanishes there.
"""

from __future__ import annotations

import math

import numpy as np

from ..state import Move, State
from ..verdict.entries import Entries
from ..verdict.rounding import FLOOR, LIMIT, TIGHT
from ..verdict.tolerance import Tolerance
from ..verdict.verdict import Verdict

# Zeros are looked for once the residual has fallen by `LIMIT`, and is still this share of its sensitivity.
_UNEXPLAINED = 1e-5


class Zeros:
    def __init__(self, state: State, tolerance: Tolerance) -> None:
        self.state, self.tolerance = state, tolerance
        # The origin is a critical point of many costs, and from afar looks like their minimum.
        self.may_hide_saddle = False
        self._highest = 0.0

    def move(self, verdict: Verdict) -> Move | None:
        state, tolerance, residual = self.state, self.tolerance, self.state.point.residual_norm
        if tolerance.tol is not None:
            return None
        self._highest = max(self._highest, residual)
        has_shrunk = state.length < TIGHT * state.start_size
        is_unexplained = has_shrunk or residual > _UNEXPLAINED * tolerance.sensitivity()
        has_vanished = is_unexplained and residual < LIMIT * self._highest
        if not has_vanished and verdict.entries is None and verdict.correction is None:
            return None
        with state.clock("stopping test"):
            if not (length := self._write_trial(verdict.entries and verdict.entries.tails)):
                return None
            if not state.try_point():
                return None
            with state.visiting_trial():
                if state.point.residual_norm and not (
                    tolerance.is_met() and Entries(state, FLOOR).unresolved() is None
                ):
                    return None
        self.may_hide_saddle = not state.is_bounded or length > TIGHT * state.length
        return Move("zeros", 1.0, length, 0, "none", None)

    def _write_trial(self, tails: np.ndarray | None) -> float:
        """Gives its distance from the point."""
        state, length = self.state, 0.0
        # A run that goes on after its zeros has left a saddle, and must not be sent back.
        starts = {} if self.may_hide_saddle else state.start
        state.trial.x[:] = state.point.x
        for k, (manifold, part, block) in enumerate(
            zip(state.manifolds, state.parts, state.trial.blocks, strict=True)
        ):
            if not manifold.has_ambient_metric:
                continue
            x, span = state.trial.x[part], manifold.span
            largest = max(span.max(np.abs(x)), span.max(np.abs(starts[k])) if k in starts else 0.0)
            # Beside the variable's largest entry, now or at the start.
            is_vanishing = (np.abs(x) < TIGHT * largest) | (False if tails is None else tails[part])
            if removed := float(span.masked_norm(x, is_vanishing)):
                length = math.hypot(length, removed)
                x[is_vanishing] = 0
                block[...] = manifold.retract(block, np.zeros_like(block), manifold.retractions[0])
        return length
