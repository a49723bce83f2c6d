"""Which Chebyshev polynomial corrects a window: its matrix, the interval that it damps, and its degree."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array

from ...compiler.evaluation.evaluate import row_indices
from ...distributed.matrix import SpreadMatrix
from ...linear.chebyshev import Chebyshev
from ...linear.davidson import Window
from ...preconditioning.rows import rows_of
from ...preconditioning.systems.pencil import Shifted
from .. import tuning

# The wanted components grow by e to about this power. Beyond that, the basis gains more than the polynomial.
_GAIN = 4.0
# Converged components grow too. Single precision keeps the wanted ones up to this power of e below them.
_MOST_GROWTH = 9.0
# Single precision resolves no finer polynomial.
_HIGHEST_DEGREE = 200
# The degree may grow by this factor in each iteration, so that little is lost if a preconditioner follows.
_RISE = 2.0
# Gershgorin's bound is sharpened by so many steps of the power method, once as many steps have used it.
_POWER_STEPS = 8


def _single(matrix: csr_array, data: np.ndarray) -> csr_array:
    """It shares the indices."""
    data = data.astype(np.complex64 if data.dtype.kind == "c" else np.float32)
    if isinstance(matrix, SpreadMatrix):
        return matrix.with_data(data)
    result = csr_array(matrix.shape)
    result.indptr, result.indices = (np.asarray(a, np.int32) for a in (matrix.indptr, matrix.indices))
    result.data = data
    return result


class Polynomial:
    """Its matrix is (sign·A − origin·B)/unit, with rows and columns scaled. Its eigenvalues end at `top`."""

    def __init__(
        self, form: Shifted, factors: list[csr_array], scaling: np.ndarray | None, window: Window
    ) -> None:
        self._form, pencil, lowest = form, form.pencil, float(form.davidson.ritz.values[0])
        self._degree, self._steps, self.scaling = _RISE, 0, scaling
        self._span = span = form.span
        # How a Ritz value above the origin shows in the scaled matrix. None if all columns can be shifted.
        self._mass: float | None = None
        if len(factors) > 1:
            sizes = [span.max(np.abs(factor.data).max(initial=1e-300, keepdims=True)) for factor in factors]
            self._origin, self._unit = 0.0, math.prod(sizes)
            sizes[0] *= pencil.sign
            self._factors = [_single(f, f.data / size) for f, size in zip(factors, sizes, strict=True)]
            self._top = 0.0 if pencil.is_negative else self._moduli_bound(np.ones(form.rows, np.float32), 1)
        else:
            matrix, self._origin = form.matrix(lowest), lowest
            data = matrix.data
            if scaling is not None and isinstance(matrix, SpreadMatrix):
                by_column = matrix.columns.extended(scaling)[matrix.indices]
                matrix = matrix.with_data(data := data * np.sqrt(scaling[row_indices(matrix)] * by_column))
            elif scaling is not None:
                data = data * np.sqrt(scaling[row_indices(matrix)] * scaling[matrix.indices])
                matrix = csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
            if scaling is not None or pencil.b is not None:
                squares = np.abs(form.iterate()[:, 0]) ** 2
                self._mass = 1 / float(span.sum((squares if scaling is None else squares / scaling).sum()))
            rows = rows_of(matrix)
            self._unit = float(span.max(rows.norms)) or 1.0
            self._top = float(span.max(rows.diagonal.real + rows.couplings)) / self._unit
            self._factors = [_single(matrix, data / self._unit)]
        roots = None if scaling is None else np.sqrt(scaling / span.max(scaling))
        self._chebyshev = Chebyshev(
            self._factors, window.residuals, roots, form.davidson.basis.panels.threaded
        )
        self.step_work = self._chebyshev.work

    @property
    def is_stale(self) -> bool:
        """A shift that all columns share must follow the lowest Ritz value."""
        values = self._form.davidson.ritz.values
        return self._mass is not None and self._origin - values[0] > self._reach(values) - values[0]

    def _reach(self, values: np.ndarray) -> float:
        return float(values[min(self._form.davidson.wanted + 1, len(values) - 1)])

    def _moduli_bound(self, vector: np.ndarray, steps: int) -> float:
        """Collatz–Wielandt: no eigenvalue exceeds the most that the moduli stretch a positive vector."""
        moduli, bound, lift = [_single(f, np.abs(f.data)) for f in self._factors], math.inf, np.float32(0.0)
        if len(moduli) == 1:
            diagonal = self._factors[0].diagonal().real
            lift = diagonal - np.abs(diagonal)
        for _ in range(steps):
            image = vector
            for factor in reversed(moduli):
                image = factor @ image
            image += lift * vector
            bound = min(bound, float(self._span.max(image / vector)))
            vector = np.maximum(image / np.float32(bound or 1.0), vector / 8)
        return bound * (1 + 1e-5)

    def correct(self, window: Window) -> int:
        """Overwrites the residuals, and gives the degree."""
        if self._steps >= _POWER_STEPS and tuning.paths.bound_sharpening:
            self._steps, ones = -(2**62), np.ones(self._form.rows, np.float32)
            self._top = min(self._top, self._moduli_bound(ones, _POWER_STEPS)) if self._top > 0 else self._top
        davidson, top = self._form.davidson, self._top
        values = (davidson.ritz.values - self._origin) * ((self._mass or 1.0) / self._unit)
        last = int(window.numbers.max())
        edge = float(values[min(last + 1 + davidson.width // 4, len(values) - 1)])
        shifts = values[window.numbers] if self._mass is None else np.zeros(davidson.width)
        wanted = float(np.median(shifts[window.numbers <= davidson.wanted]))
        highest, room = (
            min(_RISE * self._degree if tuning.paths.degree_ramp else math.inf, _HIGHEST_DEGREE),
            top - wanted,
        )
        if not (room > 0 and shifts.max() < top):
            return 1
        edge = max(edge, shifts.max() + 1e-6 * room, wanted + room * (_GAIN / (2 * highest)) ** 2)
        edge = min(edge, (shifts.max() + top) / 2)

        def rate(shift: float) -> float:
            return math.acosh(1 + 2 * (edge - shift) / (top - edge))

        lowest = min(float(values[0]), wanted)
        degree = min(highest, _GAIN / rate(wanted), _MOST_GROWTH / max(rate(lowest) - rate(wanted), 1e-9))
        self._degree = degree = max(round(degree), 1)
        if degree > 1 or self.scaling is not None:
            self._chebyshev.solve(window.residuals, window.norms, shifts, (edge, top), degree)
        self._steps += degree
        return degree
