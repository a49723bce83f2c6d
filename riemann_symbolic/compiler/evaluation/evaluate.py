"""The meaning of each operation, in NumPy and SciPy.

It runs the work that depends only on the data, the steps that belong to BLAS and LAPACK, and is the
reference for the kernels. Values are 2-D arrays, sparse arrays, or 3-D stacks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, MutableMapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...errors import DataError
from ...native.spans import any_span
from ..ir import Dim, Node, Phase, inputs_of, postorder
from . import elementary, indexing
from .factorization import Factorization, polar_factor

Sizes = Mapping[str, int]


def extent(dim: Dim, sizes: Sizes) -> int:
    return dim if isinstance(dim, int) else sizes[dim]


def extents(node: Node, sizes: Sizes) -> tuple[int, int]:
    return extent(node.rows, sizes), extent(node.cols, sizes)


def full_shape(node: Node, sizes: Sizes) -> tuple[int, ...]:
    """That of its value: with the count first, if it is a stack."""
    return extents(node, sizes) if node.stack is None else (extent(node.stack, sizes), *extents(node, sizes))


def dense(value: Any) -> np.ndarray:
    return value.toarray() if sparse.issparse(value) else value


def is_sparse(value: Any) -> bool:
    """Also if its rows are split over ranks."""
    return sparse.issparse(value) or hasattr(value, "indptr")


def csr(value: Any) -> Any:
    matrix = sparse.csr_array(value)
    matrix.sum_duplicates()
    return matrix


def matrix_sum(matrices: Sequence[Any], shape: tuple[int, int]) -> Any:
    """Sparse, unless one of them is dense."""
    if not all(map(sparse.issparse, matrices)):
        matrices = [dense(m) for m in matrices]
    return reduce(lambda a, b: a + b, matrices) if matrices else sparse.csr_array(shape)


def _add(node: Node, sizes: Sizes, *terms: Any) -> Any:
    if not all(map(sparse.issparse, terms)):
        terms = tuple(map(dense, terms))
    return reduce(lambda a, b: a + b, (t if c == 1 else c * t for c, t in zip(node.attr, terms, strict=True)))


def _multiply(a: Any, b: Any) -> Any:
    a, b = (b, a) if sparse.issparse(b) else (a, b)
    if not sparse.issparse(a) or b.ndim == 3:
        return dense(a) * b
    return a * b.item() if b.shape == (1, 1) and not sparse.issparse(b) else csr(a.multiply(b))


def _entrywise(node: Node, function: Callable[[np.ndarray], np.ndarray], value: Any) -> Any:
    if not (node.sparse and sparse.issparse(value)):
        return function(dense(value))
    value = csr(value)
    return sparse.csr_array((function(value.data), value.indices, value.indptr), shape=value.shape)


def _indicator(node: Node, sizes: Sizes, value: Any) -> np.ndarray:
    (low, high, is_inside), value = node.attr, dense(value)
    return (((low <= value) & (value <= high)) == is_inside).astype(float)


def _peak(node: Node, sizes: Sizes, exponents: Any, mask: Any, pattern: Any = None) -> np.ndarray:
    if pattern is not None:
        return elementary.row_peaks(exponents, mask, pattern.indptr)
    return elementary.peak(dense(exponents), dense(mask), tuple(k - 2 for k in (0, 1) if node.shape[k] == 1))


def _matmul(a: Any, b: Any) -> Any:
    if sparse.issparse(a) and b.ndim == 3:
        count, rows, cols = b.shape
        side_by_side = a @ b.swapaxes(0, 1).reshape(rows, count * cols)
        return side_by_side.reshape(a.shape[0], count, cols).swapaxes(0, 1)
    if sparse.issparse(b) and a.ndim == 3:
        return _matmul(b.T, a.swapaxes(1, 2)).swapaxes(1, 2)
    return a @ b


def _sum(node: Node, sizes: Sizes, value: Any) -> np.ndarray:
    if sparse.issparse(value):
        axis = None if node.is_scalar else 0 if node.rows == 1 else 1
        return np.reshape(value.sum(axis=axis), extents(node, sizes))
    return value.sum(axis=tuple(k - 2 for k in (0, 1) if node.shape[k] == 1), keepdims=True)


def _diagonal(value: Any) -> np.ndarray:
    return (value.diagonal() if value.ndim == 2 else np.diagonal(value, axis1=1, axis2=2))[..., None]


def _diag(value: np.ndarray) -> Any:
    if value.ndim == 3:
        return value * np.eye(value.shape[1])
    return sparse.diags_array(value[:, 0], format="csr")


def _window(node: Node, sizes: Sizes) -> Any:
    count, total = extents(node, sizes)
    start = node.attr[0] + (total if node.attr[1] else 0)
    if start < 0 or start + count > total:
        raise DataError(f"the expression reads entries {start} to {start + count - 1} of only {total}")
    matrix = sparse.eye_array(count, total, k=start, format="csr")
    return matrix if node.sparse else matrix.toarray()


def _coordinate(node: Node, sizes: Sizes) -> np.ndarray:
    count, stride, length = (extent(dim, sizes) for dim in node.attr)
    return (np.arange(count) // max(stride, 1) % max(length, 1)).astype(float)[:, None, None]


def _places(node: Node, sizes: Sizes, numbers: np.ndarray) -> np.ndarray:
    names = " and ".join(repr(x.name) for x in inputs_of([node])) or "the indices of a Sum or a slice"
    what = f"an index into {node.attr} items or rows, made from {names},"
    return indexing.checked_places(numbers, extent(node.attr, sizes), what)


def _selection(node: Node, sizes: Sizes, where: np.ndarray) -> Any:
    matrix = indexing.selection(where, extent(node.cols, sizes))
    return matrix if node.sparse else matrix.toarray()


def _restack(node: Node, sizes: Sizes, items: np.ndarray) -> np.ndarray:
    return indexing.each(items, extent(node.attr, sizes)).reshape(extents(node, sizes))


def _slopes(node: Node, sizes: Sizes, factor: Factorization, *known: np.ndarray) -> np.ndarray:
    """For each item, the matrix of a linear map on its entries: a derivative, or a Lyapunov solve."""
    n = factor.matrix.shape[-1]
    images = [
        factor.frechet(node.attr, *known, unit)
        if isinstance(node.attr, tuple)
        else factor.lyapunov(unit, node.attr)
        for unit in np.eye(n * n).reshape(-1, n, n)
    ]
    return np.stack(images, axis=-1).reshape(full_shape(node, sizes))


def _by_slopes(slopes: np.ndarray, direction: np.ndarray) -> np.ndarray:
    n = direction.shape[-1]
    return (slopes @ direction.reshape(*direction.shape[:-2], n * n, 1)).reshape(-1, n, n)


def _pattern(*matrices: Any) -> Any:
    units = [csr(m) for m in matrices]
    units = [sparse.csr_array((np.ones(m.nnz), m.indices, m.indptr), shape=m.shape) for m in units]
    return csr(reduce(lambda a, b: a + b, units))


def row_indices(pattern: Any) -> np.ndarray:
    return np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))


def _gather(pattern: Any, value: Any) -> np.ndarray:
    if pattern.nnz == 0:
        return np.zeros((0, 1))
    value = csr(value) if sparse.issparse(value) else value
    return np.asarray(value[row_indices(pattern), pattern.indices]).reshape(-1, 1)


def _scatter(pattern: Any, entries: np.ndarray) -> Any:
    return sparse.csr_array((entries[:, 0].copy(), pattern.indices, pattern.indptr), shape=pattern.shape)


def _sampled(pattern: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ek,ek->e", left[row_indices(pattern)], right[pattern.indices])[:, None]


def _sparse_product(matrix: Any, operand: np.ndarray, entries: np.ndarray | None = None) -> np.ndarray:
    return (matrix if entries is None else _scatter(matrix, entries)) @ operand


def _factored(node: Node, value: Any) -> Factorization:
    if isinstance(value, Factorization):
        return value
    return Factorization(value, node.args[0].declared("definite"), node.attr == "hermitian")


def _scalar(value: Any) -> np.ndarray:
    return np.asarray(value)[..., None, None]


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda node, sizes, *args: function(*args)


RULES: dict[str, Callable[..., Any]] = {
    "one": lambda node, sizes: np.ones((1, 1)),
    "zero": lambda node, sizes: np.zeros(extents(node, sizes)),
    "identity": lambda node, sizes: sparse.eye_array(extent(node.rows, sizes), format="csr"),
    "size": lambda node, sizes: np.full((1, 1), float(sizes[node.attr])),
    "literal": lambda node, sizes: np.array(node.attr),
    "window": _window,
    "counting": lambda node, sizes: np.arange(float(extent(node.rows, sizes)))[:, None],
    "add": _add,
    "mul": lambda node, sizes, *factors: reduce(_multiply, factors),
    "broadcast": lambda node, sizes, a: np.broadcast_to(a, a.shape[:-2] + extents(node, sizes)),
    "power": lambda node, sizes, a: _entrywise(node, lambda entries: entries**node.attr, a),
    "map": lambda node, sizes, a: _entrywise(node, elementary.function_named(node.attr), a),
    "real": lambda node, sizes, a: _entrywise(node, lambda entries: entries.real.copy(), a),
    "conj": lambda node, sizes, a: _entrywise(node, np.conj, a),
    "transpose": _plain(lambda a: a.T if a.ndim == 2 else a.swapaxes(1, 2)),
    "matmul": lambda node, sizes, *factors: reduce(_matmul, factors),
    "sum": _sum,
    "trace": _plain(lambda a: _diagonal(a).sum(axis=-2, keepdims=True)),
    "diag": _plain(_diag),
    "diagonal": _plain(_diagonal),
    "unstack": lambda node, sizes, a: dense(a).reshape(full_shape(node, sizes)),
    "restack": _restack,
    "coordinate": _coordinate,
    "places": _places,
    "arithmetic": lambda node, sizes, a, b: indexing.arithmetic(node.attr, dense(a), dense(b)),
    "stored": lambda node, sizes, a: sparse.coo_array(a).coords[node.attr[0]].astype(float)[:, None, None],
    "selection": _selection,
    "take": _plain(lambda stack, where: stack[where.ravel()]),
    "collect": lambda node, sizes, a, where: indexing.collect(dense(a), where, full_shape(node, sizes)[0]),
    "entries_at": _plain(indexing.entries_at),
    "stack_sum": _plain(lambda a: a.sum(axis=0)),
    "function": lambda node, sizes, a: _factored(node, a).function(node.attr),
    "frechet": lambda node, sizes, a, *moves: _factored(node, a).frechet(node.attr, *map(dense, moves)),
    "log_abs_det": lambda node, sizes, a: _scalar(_factored(node, a).determinant[1]),
    "det_sign": lambda node, sizes, a: _scalar(_factored(node, a).determinant[0]),
    "lyapunov": lambda node, sizes, a, b: _factored(node, a).lyapunov(dense(b), node.attr),
    "polar": _plain(lambda a: polar_factor(dense(a))),
    "squared_log": _plain(lambda _, log: _scalar((np.abs(dense(log)) ** 2).sum(axis=(-1, -2)))),
    # Safeguards.
    "times": _plain(_multiply),
    "guard": lambda node, sizes, a, mask: np.where(dense(mask) != 0, dense(a), node.attr),
    "indicator": _indicator,
    "polynomial": lambda node, sizes, a: np.polyval(node.attr[::-1], dense(a)),
    "exp_below": _plain(lambda a, shift: elementary.exp_below(dense(a), dense(shift))),
    "larger": _plain(lambda a, b: np.maximum(dense(a), dense(b))),
    "peak": _peak,
    "reweighted": _plain(lambda *args: elementary.reweighted(*map(dense, args))),
    "stack_peak": _plain(lambda a, mask: elementary.peak(a, dense(mask), (0,))[0]),
    "collect_peak": lambda node, sizes, *args: indexing.collect_peak(
        full_shape(node, sizes)[0], *map(dense, args)
    ),
    # Operations that only lowering introduces.
    "slopes": _slopes,
    "by_slopes": _plain(_by_slopes),
    "copy": _plain(dense),
    "dense": _plain(dense),
    "eigenvectors": lambda node, sizes, a: _factored(node, a).spectrum[1],
    "eigenvalue_table": lambda node, sizes, a: _factored(node, a).table(node.attr),
    "factor": lambda node, sizes, a: _factored(node, a),
    "solve": lambda node, sizes, a, b: a.solve(dense(b), node.attr),
    "apply": lambda node, sizes, a, b: a.apply(dense(b), *node.attr),
    "gram": _plain(lambda a, b: a.T @ b),
    "row_product": _plain(lambda a, b: a @ b),
    "sparse_product": _plain(_sparse_product),
    "pattern": _plain(_pattern),
    "gather": _plain(_gather),
    "scatter": _plain(_scatter),
    "sampled": _plain(_sampled),
}


def entry_count_name(pattern: Node) -> str:
    """The size that stands for a pattern's number of stored entries."""
    return f"nnz {pattern.digest.hex()}"


def require_finite(node: Node, value: Any) -> None:
    """Of a value that is computed from data alone."""
    entries = value.data if is_sparse(value) else value
    if node.args and isinstance(entries, np.ndarray) and not np.isfinite(entries).all():
        names = ", ".join(repr(n.name) for n in inputs_of([node]))
        raise DataError(
            f"a part of the expression that depends only on {names or 'constants'} is not finite; "
            "look for a division by zero, a singular matrix, or a root or logarithm of something that is "
            "not positive"
        )


def data_read_by(roots: Sequence[Node]) -> list[Node]:
    """The largest parts that depend on data alone."""
    read = [a for node in postorder(roots) if node.phase != Phase.DATA for a in node.args]
    return [node for node in dict.fromkeys([*read, *roots]) if node.phase == Phase.DATA]


def rules_for(sizes: Sizes) -> Mapping[str, Callable[..., Any]]:
    span = any_span(sizes.values())
    return span.rules if span.is_split else RULES


def evaluate(
    roots: Sequence[Node],
    values: MutableMapping[Node, Any],
    sizes: MutableMapping[str, int],
    disturb: Callable[[Node, Any], Any] | None = None,
) -> list[Any]:
    """Evaluate `roots`, adding to the known `values`; `disturb` may alter each new one."""

    def pending(tops: Sequence[Node]) -> list[Node]:
        return postorder(tops, lambda node: () if node in values else node.args)

    order, rules = pending(roots), rules_for(sizes)
    with np.errstate(all="ignore"):
        # Patterns come first, since a value can have one's size without depending on it.
        for node in pending([node for node in order if node.op == "pattern"]) + order:
            if node not in values:
                value = rules[node.op](node, sizes, *(values[a] for a in node.args))
                if node.op == "pattern":
                    sizes[entry_count_name(node)] = value.nnz
                values[node] = disturb(node, value) if disturb else value
    return [values[root] for root in roots]
