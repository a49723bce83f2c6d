"""Entries of positive variables that are near zero, where the metric hides the slope of the cost.

Newton's method changes such an entry by a fixed factor a step, and its gradient is small whichever way the
cost falls. So `minimize` moves it directly: to rest on the boundary if the cost falls all the way there, and
away from it if it falls inwards. What is left of the field is then the residual of the KKT conditions.
"""

from __future__ import annotations

import math

import numpy as np

from ..manifolds.base import LEAST_ENTRY, RESTING
from .options import Options
from .result import Status
from .rounding import FLOOR
from .run import Halt, Move, Run, Vector

# An entry is near zero below this share of its variable's largest, now or at the start.
_NEAR = 1e-3
# It drifts if Newton's step would change it by this share, and is held by nothing if by this many times.
_DRIFT, _UNHELD = 0.3, 20
# An entry is lifted, by a factor at least, to the first of these shares of the largest where it still rises.
_LEVELS, _LEAST_LIFT = 10.0 ** -np.array([1, 2, 3, 4, 6, 8, 11, 15, 20, 28, 40, 56, 80]), 30
# Each attempt to lower entries leaves out those that turned back in the last.
_ATTEMPTS = 3
# Without a boundary, a cost would fall on by at least this share of itself.
_FALLING = 1e-10
# A search for a zero moves entries so often at most, each time to within 25% from any size.
_MOST_RESCUES, _HALVINGS = 20, 10


class Boundary:
    def __init__(self, run: Run, options: Options) -> None:
        self.run, self._minimizes, self._has_tol = run, options.minimizes, options.tol is not None
        self._places = [k for k, factor in enumerate(run.factors) if factor.has_positive_entries]
        self._was_last, self._rescues = False, 0
        if options.minimizes:
            run.bounded_below = [run.parts[k] for k in self._places]

    def move(self, is_converged: bool) -> Move | None:
        """Halts a run that the boundary keeps from a solution."""
        run = self.run
        # Newton's steps get their turn in between.
        if not self._places or (self._was_last and not is_converged):
            self._was_last = False
            return None
        with run.clock("stopping test"):
            largest = self._largest()
            is_near = (run.point.x < _NEAR * largest) & (largest > 0)
            attempt = self._descend if self._minimizes else self._rescue
            self._was_last = attempt(is_near, largest, is_converged)
        if not self._was_last:
            return None
        run.rescaled_at = run.visits + 1
        lengths = [run.factors[k].distance(run.point.blocks[k], run.trial.blocks[k]) for k in self._places]
        return Move("boundary entries", 1.0, math.hypot(*lengths), 0, "none", None)

    def _descend(self, is_near: Vector, largest: Vector, is_converged: bool) -> bool:
        x, field = self.run.point.x, self.run.point.field
        if (is_resting := is_near & (x <= RESTING) & (field == 0)).any():
            self._halt_if_bottomless(is_resting)
        if is_converged:
            # An absolute tolerance is also met where all entries are tiny together.
            is_rising = (largest > 0) & (field < 0)
            return self._lift(is_near & is_rising, largest) or (
                self._has_tol and self._lift(is_rising, x / _NEAR)
            )
        drifting = self._drifting(is_near) | (is_near & (x <= RESTING))
        return self._lift(drifting & (field < 0), largest) or self._lower(drifting & (field > 0))

    def _rescue(self, is_near: Vector, largest: Vector, is_converged: bool) -> bool:
        """To ‖X‖ the boundary looks like a zero. Entries are taken to where their field changes sign."""
        if not (drifting := self._drifting(is_near)).any():
            return False
        if self._rescues < _MOST_RESCUES and any(
            self._bisect(drifting, top * largest) for top in (_NEAR, 1, 1 / _NEAR)
        ):
            self._rescues += 1
            return True
        if is_converged or (self.run.point.x[drifting] <= RESTING).any():
            raise Halt(
                Status.STEP_TOO_SMALL,
                "The run is drawn to the boundary, where a positive entry vanishes and the field only "
                "shrinks with it. Start nearer to a zero inside, or use minimize, which accepts that.",
            )
        return False

    def _bisect(self, mask: Vector, high: Vector) -> bool:
        run, low, signs = self.run, self.run.point.x, np.sign(self.run.point.field)
        if not (self._try(mask, high) and (mask := mask & (signs * run.trial.field < 0)).any()):
            return False
        for _ in range(_HALVINGS):
            if not self._try(mask, middle := np.sqrt(low) * np.sqrt(high)):
                return False
            is_beyond = signs * run.trial.field < 0
            low, high = np.where(is_beyond, low, middle), np.where(is_beyond, middle, high)
        return True

    def _largest(self) -> Vector:
        """For each positive entry, what it is near zero beside. Zero for all others."""
        run, largest = self.run, np.zeros_like(self.run.point.x)
        for k in self._places:
            x = run.point.blocks[k]
            largest[run.parts[k]] = max(x.max(initial=0), run.start.get(k, x).max(initial=0))
        return largest

    def _response(self, mask: Vector) -> tuple[Vector, Vector]:
        """The coordinates of a change of these entries by their own size, and that of the field."""
        point = self.run.point
        change, image = (
            point.apply("to_coordinates", point.x * mask, np.empty(len(mask))),
            np.empty(len(mask)),
        )
        point.product(change, image)
        return change, image

    def _drifting(self, mask: Vector) -> Vector:
        field = self.run.point.field
        if not (mask := mask & (field != 0)).any():
            return mask
        return mask & (np.abs(field) > _DRIFT * np.abs(self._response(mask)[1]))

    def _try(self, mask: Vector, values: Vector | float) -> bool:
        run = self.run
        run.trial.x[:] = np.where(mask, values, run.point.x)
        for k in self._places:
            run.trial.blocks[k][...] = run.factors[k].normalize(run.trial.blocks[k])
        return run.try_point()

    def _is_no_worse(self) -> bool:
        return self.run.trial.cost <= self.run.point.cost + FLOOR * abs(self.run.point.cost)

    def _lower(self, mask: Vector) -> bool:
        for _ in range(_ATTEMPTS):
            if not (mask.any() and self._try(mask, LEAST_ENTRY)):
                break
            if not (turned := mask & (self.run.trial.field < 0)).any():
                return self._is_no_worse()
            mask = mask & ~turned
        return False

    def _lift(self, mask: Vector, largest: Vector) -> bool:
        """A convex cost is lower wherever all the lifted entries still rise."""
        run, too_high = self.run, mask
        values = np.zeros_like(largest)
        for level in _LEVELS:
            values[too_high] = level * largest[too_high]
            if not (mask := mask & (values > _LEAST_LIFT * run.point.x)).any():
                break
            if not self._try(mask, values):
                too_high = mask
            elif not (too_high := mask & (run.trial.field >= 0)).any():
                if self._is_no_worse():
                    return True
                too_high = mask
        return False

    def _halt_if_bottomless(self, is_resting: Vector) -> None:
        """As for log x, whose field does not shrink with x."""
        run = self.run
        run.trial.x[:] = run.point.x
        run.trial.evaluate()
        field, (change, image) = run.trial.field, self._response(is_resting)
        if (is_resting & (field > _UNHELD * image) & (field * change > _FALLING * abs(run.point.cost))).any():
            raise Halt(
                Status.UNBOUNDED,
                f"A positive entry has fallen to {LEAST_ENTRY:g}, and the cost keeps falling with it. Look "
                "for a logarithm or a negative power that has the wrong sign.",
            )
