"""A W-cycle with block Gauss–Seidel smoothing.

The second visit to each coarse level makes up for what piecewise constant interpolation loses.
"""

from __future__ import annotations

import numpy as np

from ...errors import SetupFailed
from ...native.launch import Launch
from ..factors.balance import balance
from .gauss_seidel import GaussSeidel
from .nodal import Level
from .passes import Passes

# The work of a visit to each level must fall by this factor from level to level, on average.
_DECAY = 0.75
# Singular values of the coarsest matrix are raised to this share of the largest, as single precision needs.
_SINGULAR = 1e-6


class WCycle(Passes):
    def __init__(self, levels: list[Level], threaded: bool = True) -> None:
        super().__init__(1, threaded)
        self._levels = levels
        # Brings the entries into the range of single precision.
        largest = float(np.abs(levels[0].matrix.data).max(initial=0.0)) or 1.0
        self._scale = 1.0 if 1e-10 < largest < 1e10 else largest
        self._smoothers = [
            GaussSeidel(level.matrix, level.inverses, 1 / self._scale, threaded)
            for level in levels
            if level.inverses is not None
        ]
        self._record(self._cycles(0, 1, [(self._input, self._output)])[0])
        # Only their single-precision copies are needed from here on.
        self._levels = []

    def __call__(self, b: np.ndarray, out: np.ndarray) -> None:
        self._plan(b, out)
        if self._scale != 1:
            out /= self._scale

    def _cycles(self, depth: int, visits: int, ports: list[tuple[int, int]]) -> list[list[Launch]]:
        """For each right side and result, one cycle. They share all that lies below."""
        matrix, inverses, restriction, is_paired = self._levels[depth]
        if inverses is None:
            inverse = self._stored(_inverse(matrix.toarray()), -self._scale)
            return [[self._pass(inverse, out, x=b)] for b, out in ports]
        sweeps, x, cycles = self._smoothers[depth], self._vector(matrix.shape[0]), []
        if restriction is None:
            return [[sweeps.from_zero(x, b), sweeps.backwards(out, x, b)] for b, out in ports]
        down, up = self._stored(restriction, -1.0), self._stored(restriction.T, -1.0)
        coarse_b, below, coarse_x = self._solve(depth + 1, visits)
        for b, out in ports:
            if is_paired:
                # A flow needs sweeps in both directions, before and after.
                before = [
                    sweeps.from_zero(out, b),
                    sweeps.backwards(x, out, b),
                    self._pass(sweeps.csr, out, b=b, x=x),
                ]
                after = [self._pass(up, out, base=x, x=coarse_x), sweeps.forwards(x, out, b)]
            else:
                before = [sweeps.from_zero(x, b), sweeps.residual_from_zero(out, x)]
                after = [self._pass(up, x, base=x, x=coarse_x)]
            cycles.append(
                [*before, self._pass(down, coarse_b, x=out), *below, *after, sweeps.backwards(out, x, b)]
            )
        return cycles

    def _solve(self, depth: int, visits: int) -> tuple[int, list[Launch], int]:
        """A coarse level's right side, the launches that solve for it, and their result."""
        level = self._levels[depth]
        rows, is_cheap = (
            level.matrix.shape[0],
            2 * visits * level.matrix.nnz <= _DECAY**depth * self._levels[0].matrix.nnz,
        )
        if not is_cheap or level.inverses is None:
            right_side, result = self._vector(rows), self._vector(rows)
            return right_side, self._cycles(depth, visits, [(right_side, result)])[0], result
        b, first, rest, second = (self._vector(rows) for _ in range(4))
        csr = self._smoothers[depth].csr
        once, again = self._cycles(depth, 2 * visits, [(b, first), (rest, second)])
        adding = self._pass(csr, first, base=first, b=second)
        return b, [*once, self._pass(csr, rest, b=b, x=first), *again, adding], first


def _inverse(matrix: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrix).all():
        raise SetupFailed("the multigrid hierarchy is not finite")
    balanced, left, right = balance(matrix)
    try:
        inverse = np.linalg.inv(balanced)
    except np.linalg.LinAlgError:
        inverse = balanced * np.nan
    if not np.linalg.norm(inverse) < 1 / _SINGULAR:
        u, values, vt = np.linalg.svd(balanced)
        inverse = vt.T / np.maximum(values, _SINGULAR * (values[0] or 1.0)) @ u.T
    return right[:, None] * inverse * left
