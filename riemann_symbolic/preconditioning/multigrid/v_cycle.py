"""Algebraic multigrid: a V-cycle on our threaded kernels.

PyAMG's own cycle is serial and takes one column at a time.
The matrices are held in single precision, which a preconditioner does not notice.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...native.lanes import WIDTH, axpy, load, splat, store
from ...native.launch import Launch, Plan, address, empty
from ...native.pointers import integers, reals, singles, words
from ...native.store import ordered_kernel
from ..interface import SetupFailed
from .coarsening import Level, hierarchy

_DENSE_LIMIT = 1500
# Jacobi sweeps scaled by ℓ¹ row norms, whose polynomial in (0, 1] stays below 1 for any definite matrix.
# Coarse levels are cheap, and get two Chebyshev steps.
_FINE_STEPS, _COARSE_STEPS = (1.6,), (1.15, 2.9)


@ordered_kernel
def _sweep(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """out = base + weights∘(b − A·x). A null pointer leaves its part out; vectors are passed by reference."""
    frame = words(table)
    indptr, indices, data, weights = (
        integers(frame[0]),
        integers(frame[1]),
        singles(frame[2]),
        singles(frame[3]),
    )
    out, base = reals(words(frame[4])[0]), reals(words(frame[5])[0])
    b, x = reals(words(frame[6])[0]), reals(words(frame[7])[0])
    has_base, has_b, has_x = words(frame[5])[0] != 0, words(frame[6])[0] != 0, words(frame[7])[0] != 0
    has_weights = frame[3] != 0
    for i in range(start, stop):
        value = b[i] if has_b else 0.0
        if has_x:
            k, end = indptr[i], indptr[i + 1]
            while k < end:
                value -= data[k] * x[indices[k]]
                k += 1
        if has_weights:
            value *= weights[i]
        out[i] = base[i] + value if has_base else value


@ordered_kernel
def _sweep_columns(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    indptr, indices, data, weights = (
        integers(frame[0]),
        integers(frame[1]),
        singles(frame[2]),
        singles(frame[3]),
    )
    out, base = reals(words(frame[4])[0]), reals(words(frame[5])[0])
    b, x = reals(words(frame[6])[0]), reals(words(frame[7])[0])
    has_base, has_b, has_x = words(frame[5])[0] != 0, words(frame[6])[0] != 0, words(frame[7])[0] != 0
    has_weights, p, zero = frame[3] != 0, frame[8], splat(0.0)
    for j in range(0, p, WIDTH):
        for i in range(start, stop):
            value = load(b, i * p + j, p - j) if has_b else zero
            if has_x:
                k, end = indptr[i], indptr[i + 1]
                while k < end:
                    value = axpy(-data[k], load(x, indices[k] * p + j, p - j), value)
                    k += 1
            rest = load(base, i * p + j, p - j) if has_base else zero
            store(out, i * p + j, p - j, axpy(weights[i] if has_weights else 1.0, value, rest))


class Multigrid:
    """A symmetric positive definite approximation of M⁻¹, up to a factor, on `columns` columns at once."""

    def __init__(self, matrix: Any, columns: int, threaded: bool = True) -> None:
        matrix = sparse.csr_array(matrix)
        matrix.indptr, matrix.indices = (np.asarray(a, np.int32) for a in (matrix.indptr, matrix.indices))
        levels = hierarchy(matrix)
        # Brings the entries into the range of single precision.
        self.scale = float(levels[0].norms.max())
        self.work = 0
        self._columns, self._threaded = columns, threaded
        self._launches: list[Launch] = []
        self._held: list[np.ndarray] = []
        self._ports, self._null = np.zeros(2, np.int64), self._hold(np.zeros(1, np.int64))
        self._cycle(levels, address(self._ports), address(self._ports) + 8, _FINE_STEPS)
        self._plan = Plan(self._ports, self._launches, [0])

    def __call__(self, b: np.ndarray, out: np.ndarray) -> None:
        """On flat vectors; the result is M⁻¹·b times `scale`."""
        self._plan(b, out)

    def _hold(self, array: np.ndarray) -> int:
        self._held.append(array)
        return address(array)

    def _vector(self, rows: int) -> int:
        return self._hold(np.array([self._hold(empty(rows * self._columns))], np.int64))

    def _stored(self, matrix: Any, factor: float) -> tuple[np.ndarray, ...]:
        matrix = sparse.csr_array(matrix)
        data = np.multiply(matrix.data, factor, out=np.empty(len(matrix.data), np.float32), casting="unsafe")
        parts = (np.asarray(matrix.indptr, np.int32), np.asarray(matrix.indices, np.int32), data)
        self._held += parts
        return parts

    def _add(
        self, csr: tuple[np.ndarray, ...], out: int, base: int = 0, b: int = 0, x: int = 0, weights: int = 0
    ) -> None:
        references = [reference or self._null for reference in (out, base, b, x)]
        frame = np.array([*map(address, csr), weights, *references, self._columns], np.int64)
        rows = len(csr[0]) - 1
        work = (len(csr[2]) if x else 0) * -(-self._columns // 4) + rows * self._columns
        self.work += work
        sweep = _sweep if self._columns == 1 else _sweep_columns
        self._launches.append(
            Launch(sweep, frame, rows, work, indptr=csr[0] if x else None, threaded=self._threaded)
        )

    def _cycle(self, levels: list[Level], b: int, out: int, steps: tuple[float, ...]) -> None:
        matrix, norms, prolongation, restriction = levels[0]
        rows = matrix.shape[0]
        if len(levels) == 1 and rows <= _DENSE_LIMIT:
            self._add(self._stored(_definite_inverse(matrix.toarray()), -self.scale), out, x=b)
            return
        weights = [
            self._hold((step * self.scale / np.where(norms > 0, norms, np.inf)).astype(np.float32))
            for step in steps
        ]
        csr, x, spare = self._stored(matrix, 1 / self.scale), self._vector(rows), out
        self._add(csr, x, b=b, weights=weights[0])
        for weight in weights[1:]:
            self._add(csr, spare, base=x, b=b, x=x, weights=weight)
            x, spare = spare, x
        if len(levels) > 1:
            coarse_b, coarse_x = (self._vector(prolongation.shape[1]) for _ in range(2))
            self._add(csr, spare, b=b, x=x)
            self._add(self._stored(restriction, -1.0), coarse_b, x=spare)
            self._cycle(levels[1:], coarse_b, coarse_x, _COARSE_STEPS)
            self._add(self._stored(prolongation, -1.0), x, base=x, x=coarse_x)
        for weight in reversed(weights):
            self._add(csr, spare, base=x, b=b, x=x, weights=weight)
            x, spare = spare, x


def _definite_inverse(matrix: np.ndarray) -> np.ndarray:
    """The coarsest matrix shows the lowest modes, so an indefinite M is caught here."""
    if not np.isfinite(matrix).all():
        raise SetupFailed("the multigrid hierarchy is not finite")
    root = np.sqrt(np.abs(matrix.diagonal()))
    root[root == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(root, root))
    if values[0] < -1e-8 * values[-1]:
        raise SetupFailed("the matrix is not positive definite")
    vectors /= root[:, None]
    # Single precision could not keep the inverse of a more singular matrix definite.
    return (vectors / np.maximum(values, 1e-5 * max(values[-1], 1.0))) @ vectors.T
