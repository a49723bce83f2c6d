"""Fused, threaded operations on vectors, and the reusable memory of the Krylov methods.

The kernels use explicit lanes because their output is often one of their inputs, which would make
LLVM's own vectoriser fall back to scalar code.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..native.lanes import WIDTH, axpy, fma, load, splat, store, total
from ..native.launch import Launch, empty, vector_runner
from ..native.pointers import reals, words
from ..native.spans import span_of
from ..native.store import Kernel, kernel

Vector = np.ndarray
# Entries per block when a vector meets a whole basis, so that it stays in the first-level cache.
_BLOCK = 1024


@kernel
def _dot(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    a, b = reals(frame[0]), reals(frame[1])
    ab = splat(0.0)
    for i in range(start, stop, WIDTH):
        ab = fma(load(a, i, stop - i), load(b, i, stop - i), ab)
    reals(sums)[0] = total(ab)


@kernel
def _combine(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame, scalars = words(table), reals(table, 4)
    out, a, b, c = reals(frame[0]), reals(frame[1]), reals(frame[2]), reals(frame[3])
    s, t, u = scalars[0], scalars[1], scalars[2]
    square = zero = splat(0.0)
    for i in range(start, stop, WIDTH):
        left = stop - i
        value = axpy(s, load(a, i, left), axpy(t, load(b, i, left), axpy(u, load(c, i, left), zero)))
        store(out, i, left, value)
        square = fma(value, value, square)
    reals(sums)[0] = total(square)


@kernel
def _multiply(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    out, a, b = reals(frame[0]), reals(frame[1]), reals(frame[2])
    for i in range(start, stop, WIDTH):
        store(out, i, stop - i, fma(load(a, i, stop - i), load(b, i, stop - i), splat(0.0)))


@kernel
def _conjugate_step(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame, scalars = words(table), reals(table, 4)
    x, d, z = reals(frame[0]), reals(frame[1]), reals(frame[2])
    alpha, beta = scalars[0], scalars[1]
    xx = xd = dd = zero = splat(0.0)
    for i in range(start, stop, WIDTH):
        left = stop - i
        old = load(d, i, left)
        moved = axpy(alpha, old, load(x, i, left))
        new = axpy(beta, old, axpy(-1.0, load(z, i, left), zero))
        store(x, i, left, moved)
        store(d, i, left, new)
        xx, xd, dd = fma(moved, moved, xx), fma(moved, new, xd), fma(new, new, dd)
    out = reals(sums)
    out[0], out[1], out[2] = total(xx), total(xd), total(dd)


@kernel
def _minres_step(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame, scalars = words(table), reals(table, 4)
    x, older, old, z = reals(frame[0]), reals(frame[1]), reals(frame[2]), reals(frame[3])
    s, t, u, length = scalars[0], scalars[1], scalars[2], scalars[3]
    zero = splat(0.0)
    for i in range(start, stop, WIDTH):
        left = stop - i
        new = axpy(s, load(older, i, left), axpy(t, load(old, i, left), axpy(u, load(z, i, left), zero)))
        store(older, i, left, new)
        store(x, i, left, axpy(length, new, load(x, i, left)))


@kernel
def _basis_dots(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame, scalars = words(table), reals(table, 4)
    w, basis, out = reals(frame[0]), reals(frame[1]), reals(sums)
    count, stride = int(scalars[0]), int(scalars[1])
    for lo in range(start, stop, _BLOCK):
        hi = min(lo + _BLOCK, stop)
        for k in range(count):
            acc = splat(0.0)
            for i in range(lo, hi, WIDTH):
                acc = fma(load(basis, k * stride + i, hi - i), load(w, i, hi - i), acc)
            out[k] += total(acc)


@kernel
def _basis_update(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame, scalars = words(table), reals(table, 4)
    w, basis, weights = reals(frame[0]), reals(frame[1]), reals(frame[2])
    count, stride = int(scalars[0]), int(scalars[1])
    square = splat(0.0)
    for lo in range(start, stop, _BLOCK):
        hi = min(lo + _BLOCK, stop)
        for k in range(count):
            for i in range(lo, hi, WIDTH):
                store(w, i, hi - i, axpy(weights[k], load(basis, k * stride + i, hi - i), load(w, i, hi - i)))
        for i in range(lo, hi, WIDTH):
            square = fma(load(w, i, hi - i), load(w, i, hi - i), square)
    reals(sums)[0] = total(square)


class Loan:
    __slots__ = ("_vectors", "_free")

    def __init__(self, vectors: list[Vector], free: list[Vector]) -> None:
        self._vectors, self._free = vectors, free

    def __enter__(self) -> list[Vector]:
        return self._vectors

    def __exit__(self, *error: object) -> None:
        self._free += reversed(self._vectors)


class Workspace:
    """Vectors of one length, and the operations on them. One thread uses it at a time."""

    MAX_BASIS = 1024

    def __init__(self, size: int, threaded: bool = True) -> None:
        self.size, self.span, self.threaded = size, span_of(size), threaded
        self._run = vector_runner()
        self._free: list[Vector] = []
        self._taken: list[Vector] = []
        self._basis = np.empty((0, size))
        self._launches: list[Launch] = []

    def take(self) -> Vector:
        """A vector that is the caller's own until `reset`."""
        vector = self._free.pop() if self._free else empty(self.size)
        self._taken.append(vector)
        return vector

    def borrow(self, count: int) -> Loan:
        """Scratch vectors for the length of a `with` block."""
        free = self._free
        return Loan([free.pop() if free else empty(self.size) for _ in range(count)], free)

    def reset(self) -> None:
        """Takes back every vector, for a new run."""
        self._free += self._taken
        self._taken.clear()

    def basis(self, count: int) -> np.ndarray:
        """Rows for an orthonormal basis. The system commits their memory only as they are written."""
        if len(self._basis) < count:
            self._basis = empty((count, self.size))
        return self._basis

    def _launch(self, function: Kernel, streams: int, sum_count: int = 3) -> int:
        frame = np.zeros(8, np.int64)
        self._launches.append(
            self.span.launch(function, frame, self.size, streams * self.size, sum_count, 0, self.threaded)
        )
        return self._launches[-1].address

    # Each kernel is compiled when it is first used.
    _dot = cached_property(lambda self: self._launch(_dot, 1))
    _combine = cached_property(lambda self: self._launch(_combine, 1))
    _multiply = cached_property(lambda self: self._launch(_multiply, 1, sum_count=0))
    _conjugate_step = cached_property(lambda self: self._launch(_conjugate_step, 2))
    _minres_step = cached_property(lambda self: self._launch(_minres_step, 2, sum_count=0))
    _basis_update = cached_property(lambda self: self._launch(_basis_update, 8))

    @cached_property
    def _basis_dots(self) -> Launch:
        self._launch(_basis_dots, 8, self.MAX_BASIS)
        return self._launches[-1]

    @property
    def conjugate_launches(self) -> tuple[int, int]:
        """Those of `combine` and `conjugate_step`, for compiled callers."""
        return self._combine, self._conjugate_step

    def dot(self, a: Vector, b: Vector) -> float:
        return self._run(self._dot, a, b, a, a, 0.0, 0.0, 0.0, 0.0)[0]

    def combine(
        self,
        out: Vector,
        s: float,
        a: Vector,
        t: float = 0.0,
        b: Vector | None = None,
        u: float = 0.0,
        c: Vector | None = None,
    ) -> float:
        """out = s·a + t·b + u·c; gives ‖out‖²."""
        return self._run(self._combine, out, a, a if b is None else b, a if c is None else c, s, t, u, 0.0)[0]

    def multiply(self, out: Vector, a: Vector, b: Vector) -> None:
        self._run(self._multiply, out, a, b, a, 0.0, 0.0, 0.0, 0.0)

    def conjugate_step(
        self, x: Vector, d: Vector, z: Vector, alpha: float, beta: float
    ) -> tuple[float, float, float]:
        """x += α·d, then d = β·d − z; gives ⟨x, x⟩, ⟨x, d⟩ and ⟨d, d⟩."""
        return self._run(self._conjugate_step, x, d, z, z, alpha, beta, 0.0, 0.0)

    def minres_step(
        self, x: Vector, older: Vector, old: Vector, z: Vector, weights: tuple[float, float, float, float]
    ) -> None:
        """With weights (s, t, u, τ): older = s·older + t·old + u·z, then x += τ·older."""
        self._run(self._minres_step, x, older, old, z, *weights)

    def basis_dots(self, w: Vector, count: int) -> Vector:
        launch = self._basis_dots
        self._run(launch.address, w, self._basis[0], w, w, float(count), float(self.size), 0.0, 0.0)
        return launch.sums[:count].copy()

    def add_from_basis(self, w: Vector, weights: Vector, first: int = 0) -> float:
        """w += Σ weights[k]·basis[first + k]; gives ‖w‖²."""
        return self._run(
            self._basis_update,
            w,
            self._basis[first],
            weights,
            w,
            float(len(weights)),
            float(self.size),
            0.0,
            0.0,
        )[0]
