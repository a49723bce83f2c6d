"""A K-cycle (Notay and Vassilevski): block Gauss–Seidel smoothing, and two Krylov steps on each coarse level.

These make up for what interpolation loses, so that iterations do not grow with the number of levels.
"""

from __future__ import annotations

import numpy as np

from ...errors import SetupFailed
from ...native.launch import Launch, address, empty
from ...native.pointers import reals, words
from ...native.store import Kernel, kernel
from ..factors.balance import balance
from .gauss_seidel import GaussSeidel
from .nodal import Level
from .passes import Passes

# The work of a visit to each level must fall by this factor from level to level, on average.
_DECAY = 0.75
# Singular values of the coarsest matrix are raised to this share of the largest, as single precision needs.
_SINGULAR = 1e-6


@kernel
def _products(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    w, v, r, other_w, other_v = (
        reals(frame[0]),
        reals(frame[1]),
        reals(frame[2]),
        reals(frame[3]),
        reals(frame[4]),
    )
    wv = wr = across = back = 0.0
    for i in range(start, stop):
        wv += w[i] * v[i]
        wr += w[i] * r[i]
        across += w[i] * other_v[i]
        back += other_w[i] * v[i]
    out = reals(sums)
    out[0], out[1], out[2], out[3] = wv, wr, across, back


@kernel
def _krylov_step(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """With v = −A·c: after one visit, out = r + α·v; after two, the best combination of both corrections."""
    frame = words(table)
    out, a, b, first = reals(frame[0]), reals(frame[1]), reals(frame[2]), reals(frame[3])
    s, t = 1.0, -first[1] / first[0] if first[0] != 0 else 0.0
    if frame[4]:
        second = reals(frame[4])
        overlap = second[3] / first[0] if first[0] != 0 else 0.0
        pivot = second[0] - second[2] * overlap
        weight = -second[1] / pivot if abs(pivot) > 1e-10 * abs(second[0]) else 0.0
        s, t = t - weight * overlap, weight
    for i in range(start, stop):
        out[i] = s * a[i] + t * b[i]


class KCycle(Passes):
    """Krylov steps are not linear in the right side. Unless it `may_vary`, this is a W-cycle."""

    def __init__(self, levels: list[Level], may_vary: bool, threaded: bool = True) -> None:
        super().__init__(1, threaded)
        self._levels, self._may_vary = levels, may_vary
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
        vectors, csr = [empty(rows) for _ in range(6)], self._smoothers[depth].csr
        b, first, image, rest, second, next_image = map(self._named, vectors)
        once, again = self._cycles(depth, 2 * visits, [(b, first), (rest, second)])
        if not self._may_vary:
            adding = self._pass(csr, first, base=first, b=second)
            return b, [*once, self._pass(csr, rest, b=b, x=first), *again, adding], first

        def launch(function: Kernel, *words: int) -> Launch:
            return Launch(function, np.array(words, np.int64), rows, 2 * rows, 4, threaded=self._threaded)

        r, c, v, r2, c2, v2 = map(address, vectors)
        one, two = launch(_products, c, v, r, c, v), launch(_products, c2, v2, r2, c, v)
        once += [self._pass(csr, image, x=first), one, launch(_krylov_step, r2, r, v, address(one.sums), 0)]
        again += [self._pass(csr, next_image, x=second), two]
        return b, [*once, *again, launch(_krylov_step, v, c, c2, address(one.sums), address(two.sums))], image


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
