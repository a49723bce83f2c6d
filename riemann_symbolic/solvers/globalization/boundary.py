"""Entries of positive variables that are near zero, where the metric hides the slope of the cost.

Newton's method changes such an entry by a fixed factor a step, and its gradient is small whichever way the
cost falls. So `minimize` moves it directly: to rest on the boundary if the cost falls all the way there, and
away from it if it falls inwards. What is left of the field is then the residual of the KKT conditions.
"""

from __future__ import annotations

import math

import numpy as np

from ...manifolds.base import LEAST_ENTRY, RESTING
from ...results.result import Status
from .. import tuning
from ..monitor import Halt
from ..options import Options
from ..state import Move, State, Vector
from ..verdict.rounding import FLOOR, TIGHT

# An entry is near zero below this share of its variable's largest, now or at the start.
_NEAR = 1e-3
# It drifts if Newton's step would change it by this share, and is held by nothing if by this many times.
_DRIFT, _UNHELD = 0.3, 20
# A search for a zero moves entries so often at most.
_MOST_RESCUES = 20
# A lifted entry is tried at this share of the largest, and then at its square, its fourth power, and so on.
_FIRST_LEVEL = 0.1


class Boundary:
    def __init__(self, state: State, options: Options) -> None:
        self.state, self._minimizes, self._has_tol = state, options.minimizes, options.tol is not None
        self._places = [k for k, manifold in enumerate(state.manifolds) if manifold.has_positive_entries]
        self._was_last, self._rescues = False, 0
        if options.minimizes:
            state.bounded_below = [state.parts[k] for k in self._places]

    def move(self, is_converged: bool) -> Move | None:
        """Halts a run that the boundary keeps from a solution."""
        state = self.state
        # Newton's steps get their turn in between.
        if not self._places or (self._was_last and not is_converged):
            self._was_last = False
            return None
        with state.clock("stopping test"):
            largest = self._largest()
            is_near = (state.point.x < _NEAR * largest) & (largest > 0)
            attempt = self._descend if self._minimizes else self._rescue
            self._was_last = attempt(is_near, largest, is_converged)
        if not self._was_last:
            return None
        state.rescaled_at = state.visits + 1
        lengths = [
            state.manifolds[k].distance(state.point.blocks[k], state.trial.blocks[k]) for k in self._places
        ]
        return Move("boundary entries", 1.0, math.hypot(*lengths), 0, "none", None)

    def _descend(self, is_near: Vector, largest: Vector, is_converged: bool) -> bool:
        x, field = self.state.point.x, self.state.point.field
        if (is_resting := is_near & (x <= RESTING) & (field == 0)).any():
            self._halt_if_bottomless(is_resting)
        if is_converged:
            # An absolute tolerance is also met where all entries are tiny together.
            is_rising = (largest > 0) & (field < 0)
            return self._lift(is_near & is_rising, largest) or (
                self._has_tol and self._lift(is_rising, x / _NEAR)
            )
        if not tuning.paths.boundary_descent:
            return False
        drifting = self._drifting(is_near) | (is_near & (x <= RESTING))
        return self._lift(drifting & (field < 0), largest) or self._lower(drifting & (field > 0))

    def _rescue(self, is_near: Vector, largest: Vector, is_converged: bool) -> bool:
        """To ‖X‖ the boundary looks like a zero. Entries are taken to where their field changes sign."""
        if not (drifting := self._drifting(is_near)).any():
            return False
        if (
            self._rescues < _MOST_RESCUES
            and tuning.paths.boundary_rescue
            and any(self._bisect(drifting, top * largest) for top in (_NEAR, 1, 1 / _NEAR))
        ):
            self._rescues += 1
            return True
        if is_converged or (self.state.point.x[drifting] <= RESTING).any():
            raise Halt(
                Status.STEP_TOO_SMALL,
                "The run is drawn to the boundary, where a positive entry vanishes and the field only "
                "shrinks with it. Start nearer to a zero inside, or use minimize, which accepts that.",
            )
        return False

    def _bisect(self, mask: Vector, high: Vector) -> bool:
        state, low, signs = self.state, self.state.point.x, np.sign(self.state.point.field)
        if not (self._try(mask, high) and (mask := mask & (signs * state.trial.field < 0)).any()):
            return False
        # Newton's method takes over from within its own drift.
        while (high[mask] > (1 + _DRIFT) * low[mask]).any():
            if not self._try(mask, middle := np.sqrt(low) * np.sqrt(high)):
                return False
            is_beyond = signs * state.trial.field < 0
            low, high = np.where(is_beyond, low, middle), np.where(is_beyond, middle, high)
        return True

    def _largest(self) -> Vector:
        """For each positive entry, what it is near zero beside. Zero for all others."""
        state, largest = self.state, np.zeros_like(self.state.point.x)
        for k in self._places:
            x = state.point.blocks[k]
            largest[state.parts[k]] = max(x.max(initial=0), state.start.get(k, x).max(initial=0))
        return largest

    def _response(self, mask: Vector) -> tuple[Vector, Vector]:
        """The coordinates of a change of these entries by their own size, and that of the field."""
        point = self.state.point
        change, image = (
            point.apply("to_coordinates", point.x * mask, np.empty(len(mask))),
            np.empty(len(mask)),
        )
        point.product(change, image)
        return change, image

    def _drifting(self, mask: Vector) -> Vector:
        field = self.state.point.field
        if not (mask := mask & (field != 0)).any():
            return mask
        return mask & (np.abs(field) > _DRIFT * np.abs(self._response(mask)[1]))

    def _try(self, mask: Vector, values: Vector | float) -> bool:
        state = self.state
        state.trial.x[:] = np.where(mask, values, state.point.x)
        for k in self._places:
            state.trial.blocks[k][...] = state.manifolds[k].normalize(state.trial.blocks[k])
        return state.try_point()

    def _is_no_worse(self) -> bool:
        return self.state.trial.cost <= self.state.point.cost + FLOOR * abs(self.state.point.cost)

    def _lower(self, mask: Vector) -> bool:
        """Each attempt leaves out the entries that turned back in the last, while those get fewer by half."""
        most = len(mask)
        while mask.any() and self._try(mask, LEAST_ENTRY):
            if not (turned := mask & (self.state.trial.field < 0)).any():
                return self._is_no_worse()
            if (count := int(turned.sum())) > most:
                break
            mask, most = mask & ~turned, count // 2
        return False

    def _lift(self, mask: Vector, largest: Vector) -> bool:
        """A convex cost is lower wherever all the lifted entries still rise."""
        state, too_high = self.state, mask
        values, level = np.zeros_like(largest), _FIRST_LEVEL
        while level > LEAST_ENTRY:
            values[too_high], level = level * largest[too_high], level**2
            if not (mask := mask & (_FIRST_LEVEL * values > state.point.x)).any():
                break
            if not self._try(mask, values):
                too_high = mask
            elif not (too_high := mask & (state.trial.field >= 0)).any():
                if self._is_no_worse():
                    return True
                too_high = mask
        return False

    def _halt_if_bottomless(self, is_resting: Vector) -> None:
        """As for log x, whose field does not shrink with x."""
        state = self.state
        state.trial.x[:] = state.point.x
        state.trial.evaluate()
        field, (change, image) = state.trial.field, self._response(is_resting)
        if (is_resting & (field > _UNHELD * image) & (field * change > TIGHT * abs(state.point.cost))).any():
            raise Halt(
                Status.UNBOUNDED,
                f"A positive entry has fallen to {LEAST_ENTRY:g}, and the cost keeps falling with it. Look "
                "for a logarithm or a negative power that has the wrong sign.",
            )
