"""The meaning of the lowered operations on values that have a split dimension.

A dense value holds this rank's slice of that dimension, and a sparse one is a `SpreadMatrix`. Any value
without one is the same on all ranks.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ..compiler.evaluation.evaluate import RULES, Sizes
from ..compiler.ir import ELEMENTWISE, Dim, Node, describe, inputs_of
from ..errors import DataError
from ..native.spans import span_of, total_of
from .matrix import SpreadMatrix, aligned
from .spread import Spread

_SLICES, _INVERSES = "a slice or a single entry", "an inverse, a determinant or a matrix function"
_NAMES = dict.fromkeys(("window", "selection"), _SLICES) | dict.fromkeys(("factor", "solve"), _INVERSES)


def _spread(dim: Dim, sizes: Sizes) -> Spread | None:
    span = span_of(sizes.get(dim) if isinstance(dim, str) else dim)
    return span if isinstance(span, Spread) else None


def _is_split(node: Node, sizes: Sizes) -> bool:
    return any(_spread(dim, sizes) for value in (node, *node.args) for dim in value.shape)


def require_covered(node: Node, sizes: Sizes) -> None:
    if not _is_split(node, sizes):
        return
    count = sum(_spread(dim, sizes) is not None for dim in node.shape)
    if node.op not in _COVERED or node.stack is not None:
        what = (
            f"{_NAMES.get(node.op, f'the operation {node.op!r}')} of something that is split over the ranks"
        )
    elif count == 2 and not node.sparse:
        what = f"a dense {describe(node.shape)} matrix, all of whose columns each rank would need"
    elif count == 1 and node.sparse:
        what = f"a sparse {describe(node.shape)} matrix of which only one size is split"
    else:
        return
    names = ", ".join(repr(x.name) for x in inputs_of([node]))
    raise DataError(f"rs.Rows does not cover {what}" + (f"; it is made from {names}" if names else ""))


def _typed(node: Node, value: Any) -> np.ndarray:
    """A rank without entries must send as many bytes as the others."""
    return np.asarray(value, np.complex128 if node.is_complex else np.float64)


def _local(node: Node, sizes: Sizes, *args: Any) -> Any:
    """Needs no other rank."""
    matrices = [a for a in args if isinstance(a, SpreadMatrix)]
    if not matrices:
        return RULES[node.op](node, sizes, *args)
    blocks, columns = aligned(matrices)
    value = RULES[node.op](node, sizes, *(blocks.pop(0) if isinstance(a, SpreadMatrix) else a for a in args))
    return SpreadMatrix(value, matrices[0].rows, columns) if node.sparse else _typed(node, value)


def _pattern(node: Node, sizes: Sizes, *matrices: SpreadMatrix) -> SpreadMatrix:
    pattern = _local(node, sizes, *matrices)
    # Its entries are a split dimension of their own.
    pattern.nnz = SplitSize(pattern.rows.ranks, pattern.rows.ranks.gather(pattern.nnz)).share
    return pattern


def _reduced(node: Node, sizes: Sizes) -> Spread | None:
    """The split dimension that the node's arguments have and it has not."""
    dims = (dim for arg in node.args for dim in arg.shape if dim not in node.shape)
    return next(filter(None, (_spread(dim, sizes) for dim in dims)), None)


def _sum(node: Node, sizes: Sizes, *args: Any) -> np.ndarray:
    own, span = RULES[node.op](node, sizes, *args), _reduced(node, sizes)
    return own if span is None else span.sum(_typed(node, own))


def _peak(node: Node, sizes: Sizes, *args: Any) -> np.ndarray:
    own, span = RULES["peak"](node, sizes, *args), _reduced(node, sizes)
    return own if span is None or len(args) == 3 else span.ranks.max(own)


def _matmul(node: Node, sizes: Sizes, *factors: Any) -> Any:
    if node.sparse or isinstance(factors[0], SpreadMatrix):
        return reduce(lambda a, b: a @ b, factors)
    left, right = factors
    span = _spread(node.args[0].cols, sizes)
    return left @ right if span is None else span.sum(_typed(node, left @ right))


def _sparse_product(node: Node, sizes: Sizes, matrix: SpreadMatrix, operand: Any, *entries: Any) -> Any:
    return (matrix.with_data(entries[0][:, 0]) if entries else matrix) @ operand


def _sampled(node: Node, sizes: Sizes, pattern: SpreadMatrix, left: Any, right: Any) -> np.ndarray:
    return RULES["sampled"](node, sizes, pattern.local, left, pattern.columns.extended(right))


def _diag(node: Node, sizes: Sizes, *column: np.ndarray) -> SpreadMatrix:
    span = _spread(node.rows, sizes)
    assert span is not None
    return SpreadMatrix.of_diagonal(column[0][:, 0] if column else np.ones(span.share), span)


_COVERED: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(ELEMENTWISE, _local),
    **dict.fromkeys(("input", "zero", "broadcast", "row_product", "diagonal", "gather", "scatter"), _local),
    "transpose": RULES["transpose"],
    "counting": lambda node, sizes: RULES["counting"](node, sizes) + span_of(sizes[node.rows]).start,
    "identity": _diag,
    "diag": _diag,
    "pattern": _pattern,
    "sum": _sum,
    "gram": _sum,
    "peak": _peak,
    "matmul": _matmul,
    "sparse_product": _sparse_product,
    "sampled": _sampled,
}


def _rule(node: Node, sizes: Sizes, *args: Any) -> Any:
    if node.op == "size":
        return np.full((1, 1), float(total_of(sizes[node.attr])))
    require_covered(node, sizes)
    return (_COVERED if _is_split(node, sizes) else RULES)[node.op](node, sizes, *args)


class SplitSize(Spread):
    """The span of one of a problem's sizes. Expressions in such a size are evaluated by these rules."""

    rules = dict.fromkeys(RULES, _rule)
