"""Units in which one step, and one length, can serve all entries of a point.

Beside a flat variable of size 1e12, any length that moves it would throw a unit vector anywhere. A mass
matrix with a widely spread diagonal does the same to the rows of one variable, and its projection loses their
digits. The run then takes place in units that remove this.
"""

from __future__ import annotations

import math

import numpy as np

from ...compiler.evaluation.evaluate import dense
from ...manifolds.base import ONE_UNIT
from ...manifolds.frames import Frames
from ...runtime.point import Point
from ...runtime.rescaling import Units
from .. import tuning
from ..options import Options
from ..state import Snapshot, State, Vector
from ..verdict import rounding


class UserUnits:
    """The way back from a run whose variables are the user's, divided by `sizes`."""

    def __init__(self, sizes: Units, original: Point) -> None:
        """`original` is a point of the user's own problem, and holds the start."""
        self.sizes, self._original = sizes, original

    def convert(self, start: Point) -> None:
        for k, (x, target) in enumerate(zip(self._original.blocks, start.blocks, strict=True)):
            target[...] = x / self.sizes.get(k, 1.0)

    def point(self, x: Vector) -> list[np.ndarray]:
        blocks = self._original.layout.blocks(x.copy())
        for k, unit in self.sizes.items():
            blocks[k] *= unit
        return blocks

    def residual(self, at: Snapshot) -> float:
        if not self.sizes:
            return at.residual_norm
        self._original.layout.join(self.point(at.x), self._original.x)
        self._original.evaluate()
        return self._original.residual_norm


def shared_units(state: State, options: Options) -> Units:
    """From the start. Variables whose own units will do are left out."""
    # The published methods, and the user's own solvers and tolerance, refer to the variables as they are.
    is_plain = options.method == "auto" and options.tol is None and isinstance(options.linear_solver, str)
    is_plain &= options.preconditioner is None or isinstance(options.preconditioner, str)
    if not is_plain:
        return {}
    units, has_others = {}, len(state.manifolds) > 1
    has_curved = not all(manifold.is_flat for manifold in state.manifolds)
    # A small variable may be about to grow, and a trust region serves it anyway. A line search does not.
    least = 0.0 if options.minimizes else rounding.TIGHT
    for k, manifold in enumerate(state.manifolds):
        if isinstance(manifold, Frames) and manifold.B is not None:
            # The covariant derivative mixes the rows, whatever has made their masses differ.
            is_mixed = not manifold.has_one_unit and (
                not options.minimizes or has_row_units(state, k, manifold)
            )
            if is_mixed or (has_others and manifold.span.max(manifold.row_units()) > ONE_UNIT):
                units[k] = _exact(manifold.row_units())
        elif has_curved and state.has_cost and manifold.is_flat:
            size = _size(state, k)
            if ONE_UNIT < size < math.inf or 0 < size < least:
                units[k] = _exact(np.full((1, 1), size))
    return units if units and tuning.paths.rescaling else {}


def has_row_units(state: State, k: int, manifold: Frames) -> bool:
    """Whether the rows' stiffnesses are more alike in B's units. On a graded mesh they are less so."""
    trial, units = state.trial, manifold.row_units()[:, 0]
    trial.x[:] = state.point.x
    trial.blocks[k][...] = manifold.random_point(np.random.default_rng(0))
    trial.evaluate()
    (field,) = trial.values([state.binding.program.derivation.ambient_field[k]])
    sizes = np.linalg.norm(dense(field), axis=1)
    rows = (sizes > 0) & (sizes < math.inf)
    span = manifold.span
    return bool(
        span.any(rows) and span.std(np.log(sizes * units)[rows]) < span.std(np.log(sizes / units)[rows])
    )


def _exact(sizes: np.ndarray) -> np.ndarray:
    """Powers of two, which change no digit."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _size(state: State, k: int) -> float:
    """Of a typical entry. A variable that starts at zero has that of its first step."""
    span = state.manifolds[k].span
    if size := rounding.typical(state.point.x[state.parts[k]], span):
        # An offset is no unit. Items that all start at one place say nothing of their spread.
        spread = rounding.spread(state, k)
        return spread if state.manifolds[k].count and spread > rounding.TIGHT * size else size
    if not state.point.evaluate() or not (stiffness := rounding.stiffness(state, k)):
        return 0.0
    return rounding.typical(state.point.field[state.parts[k]], span) / stiffness
