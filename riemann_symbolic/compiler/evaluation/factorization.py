"""A square matrix with its factorisations, each computed at most once, and the functions they give.

Hermitian matrices use one eigendecomposition and divided differences (Daleckii–Krein), which stay
accurate at repeated eigenvalues. Other matrices use SciPy's functions of a block triangular matrix, or
`jets` if they are the small items of a stack.
A graded matrix keeps the relative accuracy of its small entries.
A singular or out-of-domain matrix gives NaN, which the solvers treat as a rejected point. In a stack
it leaves the other items alone.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...native import small
from ...native.quiet import warnings_ignored
from ...native.stacks import by_items
from . import graded, jets, squared_arcsine

Array = np.ndarray
Function = tuple[str, float]

# Three eigenvalues closer than this, relative to the function's scale, use a Taylor series.
CLUSTER = 4e-3
_SLAB_ENTRIES = 2**21
# Up to this order, what is kept for each item of a stack is a small multiple of it, and tiles beat LAPACK.
_TINY = 8
# Fewer items do not repay loading a kernel.
_MANY = 256
# The asymmetry that a few roundings explain.
_ASYMMETRY = 2e-14
# Scaling by the diagonal suits a matrix if it leaves no entry above this.
_LED_BY_DIAGONAL = 1e3


def adjoint(a: Any) -> Any:
    a = a.T if a.ndim == 2 else a.swapaxes(-1, -2)
    return a.conj() if a.dtype.kind == "c" else a


def are_finite(a: Array) -> Array:
    """For a matrix, or each item of a stack."""
    return np.asarray(np.isfinite(a).all(axis=(-1, -2)))


def polar_factor(a: Array) -> Array:
    is_finite = are_finite(a)[..., None, None]
    left, _, right = np.linalg.svd(np.where(is_finite, a, 0))
    return np.where(is_finite, left @ right, np.nan)


def _derivative(function: Function, t: Array, order: int) -> Array:
    name, exponent = function
    if name == squared_arcsine.NAME:
        return squared_arcsine.derivative(t, order)
    if name == "exp":
        return np.exp(t)
    if name == "log":
        return np.log(t) if order == 0 else _derivative(("power", -1.0), t, order - 1)
    return math.prod(exponent - k for k in range(order)) * t ** (exponent - order)


def first_differences(function: Function, a: Array, b: Array) -> Array:
    """(f(a) − f(b))/(a − b), without cancellation."""
    name, exponent = function
    if name == squared_arcsine.NAME:
        return squared_arcsine.first_differences(a, b)
    low, high = np.minimum(a, b), np.maximum(a, b)
    gap = high - low
    if name == "exp":
        change = -np.exp(high) * np.expm1(-gap)
    elif name == "log":
        change = np.log1p(gap / low)
    else:
        change = -(high**exponent) * np.expm1(-exponent * np.log1p(gap / low))
    return np.where(gap == 0, _derivative(function, low, 1), change / gap)


def second_differences(function: Function, a: Array, b: Array, c: Array) -> Array:
    low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
    middle = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    result = first_differences(function, middle, high) - first_differences(function, low, middle)
    result /= high - low
    singularity = 1.0 if function[0] == squared_arcsine.NAME else 0.0
    close = high - low <= CLUSTER * (1.0 if function[0] == "exp" else np.abs(middle - singularity))
    points = np.stack([low[close], middle[close], high[close]])
    centre = points.mean(axis=0)
    squares, cubes = ((points - centre) ** 2).sum(axis=0), ((points - centre) ** 3).sum(axis=0)
    # The complete symmetric polynomials of three offsets that sum to zero.
    weights = {2: 1.0, 4: squares / 2, 5: cubes / 3, 6: squares**2 / 4}
    result[close] = sum(_derivative(function, centre, k) / math.factorial(k) * h for k, h in weights.items())
    return result


class Factorization:
    """`matrix` is dense, sparse, or a stack of dense matrices."""

    def __init__(self, matrix: Any, definite: bool = False, hermitian: bool = False) -> None:
        """The flags say what is known of the matrix in exact arithmetic."""
        self.matrix = matrix
        self.definite, self._is_known_hermitian = definite, definite or hermitian
        self._differences: dict[tuple[Function, int], Array] = {}
        self._slabs: dict[tuple[Function, int], Array] = {}

    @cached_property
    def dense(self) -> Array:
        return self.matrix.toarray() if sparse.issparse(self.matrix) else self.matrix

    @cached_property
    def _is_graded(self) -> Array:
        return graded.is_graded(self.dense.diagonal(axis1=-2, axis2=-1))

    @cached_property
    def _units(self) -> Array | None:
        """For a dense graded matrix, the column d that leaves matrix/(d·dᵀ) with a diagonal near 1."""
        if sparse.issparse(self.matrix) or not self._is_graded.any():
            return None
        diagonal = self.dense.diagonal(axis1=-2, axis2=-1)
        units = graded.units(diagonal)[..., None]
        # The diagonal of an indefinite matrix need not show the scale of its rows. That of a definite one
        # leaves no entry above 2.
        is_led = np.abs(self.dense / (units * adjoint(units))).max(axis=(-1, -2)) <= _LED_BY_DIAGONAL
        return np.where((self._is_graded & is_led)[..., None, None], units, 1.0)

    @cached_property
    def _scaled(self) -> Array:
        return self.dense if self._units is None else self.dense / (self._units * adjoint(self._units))

    @cached_property
    def is_hermitian(self) -> bool:
        """Also true of a matrix that is not finite, whose functions are then NaN."""
        if self._is_known_hermitian:
            return True
        a = self._scaled
        return not np.any(
            np.abs(a - adjoint(a)).max(axis=(-1, -2)) > _ASYMMETRY * np.abs(a).max(axis=(-1, -2))
        )

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        a = self.dense
        if a.ndim == 3:
            values, vectors = _spectra(a, self._is_graded)
        elif np.isfinite(a).all():
            values, vectors = graded.spectrum(a) if self._is_graded else np.linalg.eigh(a)
        else:
            return np.full(a.shape[:-1], np.nan), np.full_like(a, np.nan)
        return (np.where(values > 0, values, np.nan) if self.definite else values), vectors

    @cached_property
    def _lu(self) -> Any:
        if sparse.issparse(self.matrix):
            try:
                return splu(sparse.csc_array(self.matrix))
            except RuntimeError:
                return None
        return la.get_lapack_funcs("getrf", [self.matrix])(self._scaled)[:2]

    def solve(self, right_side: Array, transposed: bool = False) -> Array:
        if self.matrix.ndim == 3 or right_side.ndim == 3:
            inverse = self._inverse
            return (inverse.swapaxes(-1, -2) if transposed else inverse) @ right_side
        if not sparse.issparse(self.matrix):
            solve = partial(la.lu_solve, self._lu, trans=int(transposed), check_finite=False)
            return solve(right_side) if self._units is None else solve(right_side / self._units) / self._units
        if self._lu is None:
            return right_side * np.nan
        if right_side.dtype.kind == "c" and self.matrix.dtype.kind != "c":
            return self.solve(right_side.real, transposed) + 1j * self.solve(right_side.imag, transposed)
        return self._lu.solve(right_side.astype(self.matrix.dtype), "T" if transposed else "N")

    @cached_property
    def _inverse(self) -> Array:
        if self.matrix.ndim == 2:
            return self.solve(np.eye(self.matrix.shape[0]))
        inverse = _inverses(self._scaled)
        return inverse if self._units is None else inverse / (self._units * adjoint(self._units))

    @cached_property
    def determinant(self) -> tuple[Array, Array]:
        """Its sign and the logarithm of its modulus."""
        if self.definite:
            logarithm = np.log(self.spectrum[0]).sum(axis=-1)
            return np.ones_like(logarithm), logarithm
        removed = 0.0 if self._units is None else 2 * np.log(self._units).sum(axis=(-1, -2))
        if self.matrix.ndim == 3:
            sign, logarithm = np.linalg.slogdet(self._scaled)
            return sign, logarithm + removed
        if self._lu is None:
            return np.zeros(()), np.full((), -np.inf)
        if sparse.issparse(self.matrix):
            swaps, pivot_values = _swaps(self._lu.perm_r) + _swaps(self._lu.perm_c), self._lu.U.diagonal()
        else:
            factors, pivots = self._lu
            swaps, pivot_values = int(np.count_nonzero(pivots != np.arange(len(pivots)))), factors.diagonal()
        return (-1.0) ** swaps * np.prod(np.sign(pivot_values)), np.log(np.abs(pivot_values)).sum() + removed

    def _is_spectral(self, function: Function) -> bool:
        """Squared sines are a Gram matrix, even where they are all rounding error."""
        return function[0] == squared_arcsine.NAME or self.is_hermitian

    def function(self, function: Function) -> Array:
        if function == ("power", -1.0) and not self.definite:
            return self._inverse
        if not self._is_spectral(function):
            return general_function(function, self.dense)
        values, vectors = self.spectrum
        images = _derivative(function, values, 0)
        if vectors.ndim == 2 and (images > 0).all():
            # A matrix times its own transpose takes half the work.
            half = vectors * np.sqrt(images)
            return half @ adjoint(half)
        return (vectors * images[..., None, :]) @ adjoint(vectors)

    def frechet(self, function: Function, *directions: Array) -> Array:
        if not self._is_spectral(function):
            return general_function(function, self.dense, *directions)
        values, vectors = self.spectrum
        turned = [adjoint(vectors) @ direction @ vectors for direction in directions]
        if len(turned) == 1:
            if (function, 1) not in self._differences:
                pairs = values[..., :, None], values[..., None, :]
                self._differences[function, 1] = first_differences(function, *pairs)
            core = self._differences[function, 1] * turned[0]
        else:
            core = sum(
                np.einsum("...ikj,...ik,...kj->...ij", table, e[..., :, part], f[..., part, :])
                for part, table in self._second_differences(function)
                for e, f in (turned, turned[::-1])
            )
        return vectors @ core @ adjoint(vectors)

    def table(self, terms: Any) -> Array:
        """Σ c·g(λᵢ)·f[λᵢ, λⱼ]·h(λⱼ), where each of g, f and h is a product of any number of functions."""
        values = self.spectrum[0]
        rows, columns, total = values[..., :, None], values[..., None, :], np.zeros(self.dense.shape)
        for coefficient, left, differenced, right in terms:
            factors = [_derivative(g, rows, 0) for g in left] + [_derivative(h, columns, 0) for h in right]
            total += math.prod(
                [coefficient, *factors, *(first_differences(f, rows, columns) for f in differenced)]
            )
        return total

    def _second_differences(self, function: Function) -> Iterator[tuple[slice, Array]]:
        """The n × n × n table, in slabs along its middle axis. It is kept if it is small."""
        values = self.spectrum[0]
        n = values.shape[-1]
        width = max(1, _SLAB_ENTRIES // max(values.size * n, 1))
        for part in (slice(k, k + width) for k in range(0, n, width)):
            table = self._slabs.get((function, part.start))
            if table is None:
                axes = values[..., :, None, None], values[..., None, part, None], values[..., None, None, :]
                table = second_differences(function, *axes)
                if width >= n or n <= _TINY:
                    self._slabs[function, part.start] = table
            yield part, table

    def lyapunov(self, right_side: Array, kind: str | None = None) -> Array:
        values, vectors = self.spectrum
        sums = values[..., :, None] + values[..., None, :]
        if kind == "skew":
            # The diagonal holds only rounding errors.
            sums = np.where(np.eye(values.shape[-1], dtype=bool), np.inf, sums)
        core = (adjoint(vectors) @ right_side @ vectors) / sums
        return vectors @ core @ adjoint(vectors)


def _swaps(permutation: Array) -> int:
    """A cycle of length k takes k − 1."""
    n = len(permutation)
    moves = sparse.csr_array((np.ones(n), permutation, np.arange(n + 1)), shape=(n, n))
    return n - connected_components(moves, return_labels=False)


def _spectra(stack: Array, is_graded: Array) -> tuple[Array, Array]:
    values, vectors = np.full(stack.shape[:-1], np.nan), np.full(stack.shape, np.nan, stack.dtype)

    def decompose(part: slice) -> None:
        is_finite = are_finite(items := stack[part])
        for chosen, method in ((~is_graded[part], np.linalg.eigh), (is_graded[part], graded.spectra)):
            if (chosen := chosen & is_finite).all() and len(items):
                values[part], vectors[part] = method(items)
            elif chosen.any():
                values[part][chosen], vectors[part][chosen] = method(items[chosen])

    by_items(decompose, stack)
    return values, vectors


def _inverses(stack: Array) -> Array:
    if len(stack) >= _MANY and small.real_order(stack) <= _TINY:
        inverse = small.in_tiles(small.inverse, stack)
        if not np.isfinite(inverse).all():
            inverse[~are_finite(inverse)] = np.nan
        return inverse
    inverse = np.full_like(stack, np.nan)
    try:
        by_items(lambda part: np.copyto(inverse[part], np.linalg.inv(stack[part])), stack)
    except np.linalg.LinAlgError:
        is_regular = np.isfinite(np.linalg.slogdet(stack)[1])
        inverse[is_regular] = np.linalg.inv(stack[is_regular])
    return inverse


def general_function(function: Function, matrix: Array, *directions: Array) -> Array:
    """f(M), or its derivative along one or two directions. Any of them may be a stack."""
    if all(a.ndim == 2 for a in (matrix, *directions)):
        if len(directions) == 2:
            return _corner(function, matrix, directions) + _corner(function, matrix, directions[::-1])
        return _corner(function, matrix, directions) if directions else _by_scipy(function, matrix)
    stacks = np.broadcast_arrays(matrix, *directions)
    if small.real_order(*stacks) > jets.LARGEST_ORDER:
        result = np.full(stacks[0].shape, np.nan, np.result_type(float, *stacks))
        left = np.arange(len(result))
    else:
        result = jets.derivative(function, *stacks)
        if np.isfinite(result).all():
            return result
        result[failed := np.flatnonzero(~are_finite(result))] = np.nan
        left = failed[_may_have_value(function, [stack[failed] for stack in stacks])]
    for k in left:
        result[k] = general_function(function, *(stack[k] for stack in stacks))
    return result


def _may_have_value(function: Function, stacks: list[Array]) -> Array:
    """Which of the items that `jets` gave up are worth a Schur method's time."""
    needs_root = function[0] == "log" or (function[0] == "power" and function[1] % 1 != 0)
    hopeful = np.all([are_finite(stack) for stack in stacks], axis=0) & needs_root
    if not any(map(np.iscomplexobj, stacks)):
        values = np.linalg.eigvals(stacks[0][hopeful])
        # Rounding can put a singular matrix's eigenvalue just below zero.
        is_negative = (values.imag == 0) & (values.real < -_ASYMMETRY * np.abs(values).max(axis=1)[:, None])
        hopeful[hopeful] = ~is_negative.any(axis=1)
    return hopeful


def _corner(function: Function, matrix: Array, directions: tuple[Array, ...]) -> Array:
    """The top right block of f([[M, E₁, 0], [0, M, E₂], [0, 0, M]])."""
    n, count = len(matrix), len(directions) + 1
    block = np.zeros((count * n, count * n), np.result_type(matrix, *directions))
    undo = 1.0
    for k in range(count):
        block[k * n : (k + 1) * n, k * n : (k + 1) * n] = matrix
    for k, part in enumerate(directions):
        # Directions as large as the matrix keep the corner's relative accuracy.
        ratio = float(np.abs(part).max() / np.abs(matrix).max()) or 1.0
        block[k * n : (k + 1) * n, (k + 1) * n : (k + 2) * n] = part / ratio
        undo *= ratio
    return _by_scipy(function, block)[:n, -n:] * undo


def _by_scipy(function: Function, matrix: Array) -> Array:
    if not np.isfinite(matrix).all():
        return matrix * np.nan
    name, exponent = function
    with warnings_ignored():
        if name == "power":
            result = la.fractional_matrix_power(matrix, exponent)
        elif name == "exp":
            result = la.expm(matrix)
        else:
            try:
                result = la.logm(matrix)
            except ValueError:
                # SciPy's own test of its result has overflowed.
                return matrix * np.nan
    if matrix.dtype.kind == "c" or result.dtype.kind != "c":
        return result
    # A real matrix with a negative eigenvalue has no real principal logarithm or root.
    is_real = np.abs(result.imag).max() <= 1e-9 * np.abs(result).max()
    if name == "log" and not is_real and np.isfinite(result).all():
        # There the imaginary part has an eigenvalue ±π. A small one is the rounding of nearly a half turn.
        is_real = np.abs(np.linalg.eigvals(result.imag)).max() <= 1e-3
    return result.real if is_real else matrix * np.nan
