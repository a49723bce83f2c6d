"""Checks the user's data against the declarations, and makes private copies in the kernels' layout.

The kernels have no bounds checks, so everything they index with is validated here, on the copy.
"""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..compiler.evaluation.evaluate import extent
from ..compiler.evaluation.factorization import adjoint
from ..compiler.evaluation.indexing import first_bad_index
from ..compiler.ir import Dim, Node, describe, postorder
from ..compiler.ir import algebra as al
from ..compiler.ir.stacks import stored_count
from ..errors import DataError
from .linear_operator import GivenOperator, is_operator
from .statement import Statement

INDEX_LIMIT = 2**31 - 1
_SYMMETRY_TOLERANCE = 1e-12  # in double precision
_SIGNS = {
    "positive": np.greater,
    "negative": np.less,
    "nonnegative": np.greater_equal,
    "nonpositive": np.less_equal,
    "nonzero": np.not_equal,
}


def bind_data(
    statement: Statement, given: Mapping[str, Any], shapes: Mapping[Node, tuple[int, int]] | None = None
) -> tuple[dict[Node, Any], dict[str, int]]:
    """The value of each parameter, and of each size. The caller keeps those whose `shapes` it gives."""
    parameters = {p.name: p for p in statement.parameters}
    sizes = _Sizes(statement)
    _check_names(given, parameters, sizes.names)
    for name in sizes.names & given.keys():
        value = given[name]
        is_count = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if not (is_count and sizes.least(name) <= int(value) <= INDEX_LIMIT):
            raise DataError(f"the size {name!r} must be a positive integer below 2³¹, not {value!r}")
        sizes.learn(name, int(value), f"{name}={value}")
    values = {}
    for name, node in parameters.items():
        if (shape := (shapes or {}).get(node)) is None:
            values[node] = _converted(node, given[name])
            shape = values[node].shape
        dims = node.shape if node.stack is None else (node.stack, *node.shape)
        for dim, actual in zip(dims, shape, strict=True):
            sizes.learn(dim, actual, f"{name!r}, declared {describe(dims)}, has shape {describe(shape)}")
    for node, value in values.items():
        value = values[node] = _with_declared_properties(node, value, given[node.name])
        if (count := stored_count(node.name)) in sizes.names:
            entries = sparse.coo_array(value).nnz
            sizes.learn(count, entries, f"{node.name!r} has {entries} stored entries")
    sizes.complete()
    for node, value in values.items():
        if node.declared("indices") and (fault := first_bad_index(value, extent(node.attr[4], sizes.known))):
            raise DataError(f"the indices {node.name!r}, into {node.attr[4]} items, hold {fault}")
    return values, sizes.known


def _check_names(given: Mapping[str, Any], parameters: Mapping[str, Node], size_names: set[str]) -> None:
    accepted = [*parameters, *sorted(size_names)]
    for name in given:
        if name not in accepted:
            close = difflib.get_close_matches(name, accepted, 1)
            hint = (
                f"did you mean {close[0]!r}?"
                if close
                else f"it takes {', '.join(map(repr, accepted)) or 'none'}"
            )
            raise DataError(f"the problem has no parameter or size named {name!r}; {hint}")
    if missing := [name for name in parameters if name not in given]:
        raise DataError(f"no data for {', '.join(map(repr, missing))}; pass each parameter to bind by name")


class _Sizes:
    def __init__(self, statement: Statement) -> None:
        self.derived = statement.derived_sizes
        nodes = postorder([*statement.variables, *statement.parameters, *statement.expressions])
        dims = {d for n in nodes for d in (*n.shape, n.stack, n.attr if n.op == "size" else None)}
        dims |= {name for size in self.derived.values() for _, names in size.terms for name in names}
        dims |= {n.attr[4] for n in nodes if n.declared("indices")}
        # A sum may have no terms, but no unknown may be empty.
        counts = {n.stack for n in nodes}
        self._may_be_zero = counts - {d for x in statement.variables for d in (*x.shape, x.stack)}
        self.names = {d for d in dims if isinstance(d, str) and d not in self.derived}
        self.known: dict[str, int] = {}
        self._sources: dict[str, str] = {}

    def least(self, dim: Dim) -> int:
        return int(dim not in self._may_be_zero)

    def learn(self, dim: Dim, value: int, source: str) -> None:
        if not self.least(dim) <= value <= INDEX_LIMIT:
            raise DataError(f"{source}, but sizes must be positive and below 2³¹")
        if isinstance(dim, int):
            if dim != value:
                raise DataError(source)
        elif self.known.setdefault(dim, value) != value:
            earlier = self._sources[dim]
            raise DataError(
                source if earlier == source else f"{source}, but {dim} = {self.known[dim]} since {earlier}"
            )
        else:
            self._sources.setdefault(dim, source)

    def complete(self) -> None:
        for name, (terms, divisor, is_rounded) in self.derived.items():
            # A known n − 1 or 2n gives n.
            open_terms = [(c, f) for c, f in terms if any(k not in self.known for k in f)]
            if name in self.known and len(open_terms) == 1 and len(open_terms[0][1]) == 1 and not is_rounded:
                rest = sum(
                    c * math.prod(self.known[k] for k in f) for c, f in terms if (c, f) not in open_terms
                )
                self.learn(
                    open_terms[0][1][0],
                    (divisor * self.known[name] - rest) // open_terms[0][0],
                    self._sources[name],
                )
        if missing := sorted(self.names - self.known.keys()):
            raise DataError(
                f"the data does not fix the size {missing[0]!r}; pass it, as in bind({missing[0]}=5)"
            )
        for name, (terms, divisor, is_rounded) in self.derived.items():
            value, remainder = divmod(sum(c * math.prod(self.known[k] for k in f) for c, f in terms), divisor)
            if remainder and not is_rounded:
                raise DataError(
                    f"the size {name} comes to {value + remainder / divisor:g}, which is not whole"
                )
            self.learn(name, value, f"the size {name} comes to {value}")


def as_numbers(value: Any, what: str, is_complex: bool, remedy: str = "") -> np.ndarray:
    """A finite double-precision array, which may share memory with `value`."""
    if np.ma.is_masked(value):
        raise DataError(f"{what} has masked entries; fill them first")
    try:
        array = np.asarray(value)
        if array.dtype == object and array.size and isinstance(array.flat[0], numbers.Number):
            array = array.astype(np.complex128)
            array = array if array.imag.any() else array.real
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{what} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise DataError(f"{what} must be an array of numbers, not {type(value).__name__} of {array.dtype}")
    if array.dtype.kind == "c" and not is_complex:
        raise DataError(
            f"{what} is complex but declared real; {remedy or 'pass its real part if that is meant'}"
        )
    array = np.asarray(array, np.complex128 if is_complex else np.float64)
    if not np.isfinite(array).all():
        raise DataError(f"{what} contains NaN or infinity")
    return array


def _converted(node: Node, value: Any) -> Any:
    what = f"the parameter {node.name!r}"
    remedy = "declare it with rs.Parameter(..., complex=True)"
    if node.declared("operator"):
        return GivenOperator(node, value if is_operator(value) else _checked_matrix(node, value))
    if is_operator(value):
        raise DataError(
            f"{what} must be an array of numbers; for a LinearOperator, declare it with "
            "rs.Parameter(..., operator=True)"
        )
    if sparse.issparse(value) and 1 not in node.shape and node.stack is None:
        if not node.sparse:
            raise DataError(
                f"{what} is declared dense but is sparse; declare it with rs.Parameter(..., sparse=True)"
            )
        if value.ndim != 2:
            raise DataError(
                f"{what} is declared {describe(node.shape)} but has shape {describe(value.shape)}"
            )
        return _private_csr(value, what, lambda data: as_numbers(data, what, node.is_complex, remedy))
    if sparse.issparse(value) and (value.ndim == 1 or 1 in value.shape):
        value = (
            _private_csr(value.reshape(1, -1) if value.ndim == 1 else value, what, np.asarray)
            .toarray()
            .ravel()
        )
    if node.declared("indices"):
        return _index_array(node, value)
    array = np.array(as_numbers(value, what, node.is_complex, remedy), order="C")
    stack = array.shape[:1] if node.stack is not None else ()
    if array.shape == stack == (0,) and all(isinstance(dim, int) for dim in node.shape):
        array = array.reshape(0, *map(int, node.shape))
    if array.ndim - len(stack) < 2 and 1 in node.shape:
        length = math.prod(array.shape[len(stack) :])
        array = array.reshape(*stack, *((length, 1) if node.cols == 1 else (1, length)))
    if array.ndim != 2 + (node.stack is not None):
        declared = describe(node.shape if node.stack is None else (node.stack, *node.shape))
        raise DataError(f"{what} is declared {declared} but has shape {array.shape}")
    return with_kernel_indices(sparse.csr_array(array)) if node.sparse else array


def _index_array(node: Node, value: Any) -> np.ndarray:
    what = f"the indices {node.name!r}"
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise DataError(f"{what} are not an array of numbers: {error}") from None
    if np.ma.is_masked(value) or array.dtype.kind not in "iuf":
        remedy = "; for a mask, pass np.flatnonzero(mask)" if array.dtype == bool else ""
        kind = "a masked array" if np.ma.is_masked(value) else array.dtype
        raise DataError(f"{what} must be whole numbers, not {kind}{remedy}")
    if array.ndim > 3 or sum(length != 1 for length in array.shape) > 1:
        raise DataError(
            f"{what} must be one list of {node.stack} numbers, not of shape {array.shape}; "
            "declare rs.Indices for each column"
        )
    return array.astype(np.float64).reshape(array.size, 1, 1)


def _checked_matrix(node: Node, value: Any) -> Any:
    """A private copy of a matrix that is given for an operator. The probes test its symmetry."""
    if callable(value):
        raise DataError(
            f"the operator {node.name!r} is given a function; wrap it in scipy.sparse.linalg.LinearOperator"
        )
    flags = ["sparse"] * sparse.issparse(value)
    return _converted(al.symbol(node.name, node.shape, flags=flags, is_complex=node.is_complex), value)


def _private_csr(value: Any, what: str, convert: Any) -> Any:
    if max(value.shape) > INDEX_LIMIT:
        raise DataError(f"{what} has shape {describe(value.shape)}, but sizes must be below 2³¹")
    if value.format not in ("csr", "csc", "coo", "bsr"):
        value = value.tocoo()
    # Entries become doubles before duplicates are added up: small integers would overflow.
    data = np.array(convert(value.data))
    if value.format == "coo":
        row, col = np.array(value.row), np.array(value.col)
        _check_range(what, row, value.shape[0], len(data))
        _check_range(what, col, value.shape[1], len(data))
        matrix = sparse.coo_array((data, (row, col)), shape=value.shape).tocsr()
    else:
        indptr, indices = np.array(value.indptr), np.array(value.indices)
        major, minor = value.shape[::-1] if value.format == "csc" else value.shape
        if value.format == "bsr":
            major, minor = major // data.shape[1], minor // data.shape[2]
        is_sound = indptr.shape == (major + 1,) and indptr.dtype.kind in "iu" and indptr[0] == 0
        if not is_sound or np.any(indptr[1:] < indptr[:-1]) or indptr[-1] > min(len(indices), len(data)):
            raise DataError(
                f"{what} is malformed: its indptr must rise from 0 to the number of stored entries"
            )
        count = int(indptr[-1])
        _check_range(what, indices[:count], minor, count)
        kind = getattr(sparse, f"{value.format}_array")
        matrix = kind((data[:count], indices[:count], indptr), shape=value.shape).tocsr()
    matrix.sum_duplicates()
    # Sums of duplicates can overflow.
    convert(matrix.data)
    return with_kernel_indices(matrix)


def _check_range(what: str, indices: np.ndarray, limit: int, count: int) -> None:
    is_sound = indices.shape == (count,) and indices.dtype.kind in "iu"
    if not is_sound or (count and (indices.min() < 0 or indices.max() >= limit)):
        raise DataError(
            f"{what} is malformed: it needs one index from 0 to {limit - 1} for each stored entry"
        )


def with_kernel_indices(matrix: Any) -> Any:
    """A CSR matrix of our own, with the 32-bit indices that kernels read."""
    matrix = matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)
    if matrix.nnz > INDEX_LIMIT:
        raise DataError(f"a sparse matrix has {matrix.nnz} stored entries; the limit is 2³¹ − 1")
    matrix.indptr = np.ascontiguousarray(matrix.indptr, np.int32)
    matrix.indices = np.ascontiguousarray(matrix.indices, np.int32)
    matrix.data = np.ascontiguousarray(matrix.data)
    return matrix


def _with_declared_properties(node: Node, value: Any, original: Any) -> Any:
    for flag, holds in _SIGNS.items():
        if node.declared(flag) and not holds(value, 0).all():
            raise DataError(f"the symbol {node.name!r} is declared {flag}, but is given {value.item()}")
    if node.declared("integer") and value != np.round(value):
        raise DataError(f"the symbol {node.name!r} is declared an integer, but is given {value.item()}")
    for flag in ("symmetric", "hermitian"):
        if node.declared(flag) and not node.declared("operator"):
            mirror = (
                adjoint(value)
                if flag == "hermitian"
                else value.T
                if value.ndim == 2
                else value.swapaxes(1, 2)
            )
            value = _symmetrized(node, flag, value, mirror, _precision(original))
    return value


def _precision(original: Any) -> np.finfo:
    """That of the data as given, or of the doubles that it becomes if those are coarser."""
    dtype: np.dtype[Any] = original.dtype if sparse.issparse(original) else np.asarray(original).dtype
    is_narrow = dtype.kind in "fc" and np.finfo(dtype).bits < 64
    return np.finfo(dtype.name if is_narrow else "float64")


def symmetry_tolerance(precision: np.finfo) -> float:
    """Every type must keep the same share of its digits: 5e-6 in single precision."""
    return _SYMMETRY_TOLERANCE ** (precision.nmant / np.finfo(float).nmant)


def asymmetry(node: Node, flag: str, place: Iterable[int], gap: float, precision: np.finfo) -> str:
    return (
        f"the parameter {node.name!r} is declared {flag} but is not: "
        f"entry {[int(k) for k in place]} differs from its mirror image by {gap:.3g}, "
        f"more than rounding in {precision.dtype.name} explains; drop {flag}=True or symmetrise the data"
    )


def _symmetrized(node: Node, flag: str, value: Any, mirror: Any, precision: np.finfo) -> Any:
    """Rounding-level asymmetry is averaged away; anything more is an error."""
    if sparse.issparse(value):
        mirror = mirror.tocsr()
        if all(
            np.array_equal(getattr(value, part), getattr(mirror, part))
            for part in ("indptr", "indices", "data")
        ):
            return value
        difference = sparse.coo_array(abs(value - mirror))
        place, gaps = difference.coords, difference.data
        scale = np.sqrt(abs(value).max(axis=1).toarray().ravel())
        allowed = scale[place[0]] * scale[place[1]]
    else:
        place = np.nonzero(value != mirror)
        gaps, scale = np.abs(value - mirror)[place], np.sqrt(np.abs(value).max(axis=-1))
        allowed = scale[place[:-1]] * scale[(*place[:-2], place[-1])]
    # Each entry is judged by its own row and column, so that large entries cannot hide small ones.
    if (wrong := np.flatnonzero(gaps > symmetry_tolerance(precision) * allowed)).size:
        worst = wrong[gaps[wrong].argmax()]
        raise DataError(asymmetry(node, flag, [k[worst] for k in place], gaps[worst], precision))
    average = (value + mirror) / 2
    return with_kernel_indices(average) if sparse.issparse(average) else np.ascontiguousarray(average)
