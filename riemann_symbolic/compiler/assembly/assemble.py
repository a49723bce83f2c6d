"""The sparse matrix of a lowered linear expression, across variables and columns.

Each operation is linear in the one argument that depends on the direction, so it has a matrix, and the
expression's is their product. Entries are numbered along rows, as in memory. Where a dense row meets a dense
column, as when a sum over all rows scales a vector, the value between them becomes an unknown of its own: a
border. Operations that have no sparse matrix, such as solves and matrix functions, are left out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csr_array

from ...errors import TooLarge
from ..evaluation.evaluate import RULES, Sizes, dense, extent, extents, full_shape, row_indices
from ..ir import Dim, Node, Phase, items_read, postorder
from ..lowering.schedule import runs_over_items
from . import linear_maps as lm
from .linear_maps import Map

# Each border costs a solve per set-up and a dense column. Low-rank terms beyond these are left to Krylov.
MAX_BORDERS = 64
# A value becomes a border if it would add this many times the entries of the two factors, over MAX_BORDERS.
_HEAVY, _NEVER_HEAVY = 16, 4096
# BLAS does this many multiply-adds in the time that a sparse product does one.
_BLAS = 100
# Maps of a stack's items are assembled up to this many entries per item.
_LARGEST_ITEM = 64

# An unknown's number, and whether its conjugate is meant.
Source = tuple[int, bool]
Linear = dict[Source, Map]


class _Sampled(NamedTuple):
    """weights∘(δW·factorᵀ) on a pattern, or its mirror image; `inner` gives δW. Kept apart, it is small."""

    pattern: Node
    is_by_rows: bool
    weights: Map
    factor: np.ndarray
    inner: Linear


@dataclass
class _Value:
    linear: Linear = field(default_factory=dict)
    sampled: list[_Sampled] = field(default_factory=list)


class Assembly:
    """`value` gives what is known at the point. No matrix of more than `most_entries` is begun.

    With `by_rows`, only the blocks that map each row to the same row are right, and they come far cheaper.
    The unknowns are the variables and then the borders, whose `definitions` give them in earlier ones.
    """

    def __init__(
        self,
        directions: Sequence[Node],
        value: Callable[[Node], Any],
        sizes: Sizes,
        most_entries: float,
        by_rows: bool = False,
        moves_items: bool = False,
    ) -> None:
        self._moves_items = moves_items
        self._directions, self._known, self._sizes = list(directions), value, sizes
        self._most_entries, self._by_rows = most_entries, by_rows
        self._unknowns = [(math.prod(full_shape(v, sizes)), v.is_complex) for v in directions]
        self._definitions: list[Linear] = []
        self._memo: dict[tuple[Node, bool], _Value] = {}

    def blocks(self, target: int, node: Node) -> dict[int, Any]:
        """The real matrix by which each unknown changes `node`, which has the shape of unknown `target`."""
        value = self._each(self._value(node, is_mixed=False), node, self._directions[target].stack)
        return self._real(target, self._flat(value))

    def definitions(self) -> dict[int, dict[int, Any]]:
        first = len(self._directions)
        return {k: self._real(k, linear) for k, linear in enumerate(self._definitions, first)}

    def real_size(self, unknown: int) -> int:
        size, is_complex = self._unknowns[unknown]
        return size * (1 + is_complex)

    def _real(self, target: int, linear: Linear) -> dict[int, Any]:
        size, to_complex = self._unknowns[target]
        matrices = {source: lm.as_matrix(a, size) for source, a in linear.items()}
        return {
            k: lm.real_form(
                matrices.get((k, False)), matrices.get((k, True)), to_complex, self._unknowns[k][1]
            )
            for k in sorted({k for k, _ in linear})
        }

    # Operations

    def _value(self, node: Node, is_mixed: bool) -> _Value:
        """`is_mixed` says that rows are combined further on, so that couplings between them still count."""
        key = node, is_mixed and self._by_rows
        if key not in self._memo:
            is_open = node.phase == Phase.DIRECTION and not node.sparse
            self._memo[key] = self._operation(node, is_mixed) if is_open else _Value()
        return self._memo[key]

    def _operation(self, node: Node, is_mixed: bool) -> _Value:
        op = node.op
        if node in self._directions:
            return _Value({(self._directions.index(node), False): 1.0})
        if op == "add":
            pairs = zip(node.attr, node.args, strict=True)
            return _total(
                _scaled(c, self._each(self._value(term, is_mixed), term, node.stack)) for c, term in pairs
            )
        position, arg = next((k, a) for k, a in enumerate(node.args) if a.phase == Phase.DIRECTION)
        if runs_over_items(node) and op not in ("conj", "real"):
            return self._on_items(node, position)
        shape, inner_shape = extents(node, self._sizes), extents(arg, self._sizes)
        self._require(max(math.prod(shape), math.prod(inner_shape)))
        mixes = op in ("sparse_product", "matmul", "gram", "transpose") and position < 2
        value = self._value(arg, is_mixed or mixes)
        if op == "copy" or not (value.linear or value.sampled):
            return value
        if op in ("conj", "real"):
            mirrored = self._conjugated(value)
            return mirrored if op == "conj" else _scaled(0.5, _total([value, mirrored]))
        if op in ("mul", "times", "broadcast"):
            if inner_shape != shape:
                value = self._applied(_spreading(inner_shape, shape), value)
            weights = reduce(np.multiply, [dense(self._known(a)) for a in node.args if a != arg], np.ones(1))
            return _scaled(
                weights.item() if weights.size == 1 else np.broadcast_to(weights, shape).ravel(), value
            )
        if op == "sum":
            return self._applied(_spreading(shape, inner_shape).T.tocsr(), value)
        if op == "transpose":
            return self._transposed(value, inner_shape)
        if op == "sampled":
            other = self._known(node.args[3 - position])
            return _Value(sampled=[_Sampled(node.args[0], position == 1, 1.0, other, self._flat(value))])
        if op == "sparse_product" and position == 2:
            return self._scattered(node, value)
        is_masked = op == "sparse_product" and len(node.args) == 3
        if op not in ("sparse_product", "matmul", "row_product", "gram") or (is_masked and self._by_rows):
            return _Value()
        other = self._known(node.args[1 - position])
        if position == 0:
            value = self._transposed(value, inner_shape) if op == "gram" else value
            return self._from_right(value, dense(other), shape[0])
        if is_masked:
            entries = np.broadcast_to(self._known(node.args[2]).ravel(), other.nnz)
            other = lm.with_entries(other, entries.copy())
        return self._from_left(other.T if op == "gram" else other, value, shape[1], is_mixed)

    # Stacks

    def _each(self, value: _Value, node: Node, count: Dim | None) -> _Value:
        """A value that is the same for all items, once for each."""
        if node.stack is not None or count is None:
            return value
        entries = math.prod(extents(node, self._sizes))
        return self._applied(_spreading((1, entries), (extent(count, self._sizes), entries)), value)

    def _on_items(self, node: Node, position: int) -> _Value:
        """Sums over a stack of data alone are left out: they are dense, and as costly as all their items."""
        op, arg, sizes = node.op, node.args[position], self._sizes
        entries, inner = (math.prod(extents(a, sizes)) for a in (node, arg))
        is_small = op in ("unstack", "restack", "take", "collect") or max(entries, inner) <= _LARGEST_ITEM
        if not (self._moves_items and is_small):
            return _Value()
        value = self._each(self._value(arg, is_mixed=True), arg, items_read(node))
        if op in ("unstack", "restack") or not (value.linear or value.sampled):
            return value
        count = extent(items_read(node) or 1, sizes)
        if op == "stack_sum":
            return self._applied(_spreading((1, entries), (count, entries)).T.tocsr(), value)
        if op in ("take", "collect"):
            where = self._known(node.args[1])
            self._require(len(where) * entries)
            picking = lm.on_columns(lm.selection(where, extent(node.args[1].attr, sizes)), entries)
            return self._applied(picking if op == "take" else picking.T.tocsr(), value)
        # Any other operation acts on each item, and its own rule gives its matrix.
        self._require(count * entries * inner)
        args = [None if a is arg else self._known(a) for a in node.args]
        images = [
            RULES[op](node, sizes, *args[:position], unit, *args[position + 1 :])
            for unit in np.eye(inner).reshape(inner, 1, *extents(arg, sizes))
        ]
        blocks = np.stack([np.broadcast_to(image, full_shape(node, sizes)) for image in images], axis=-1)
        matrix = lm.block_diagonal(blocks.reshape(count, entries, inner))
        matrix.eliminate_zeros()
        return self._applied(matrix, value)

    def _transposed(self, value: _Value, shape: tuple[int, int]) -> _Value:
        places = np.arange(math.prod(shape)).reshape(shape).T
        return value if 1 in shape else self._applied(lm.selection(places, places.size), value)

    def _from_right(self, value: _Value, matrix: np.ndarray, rows: int) -> _Value:
        self._require(rows * matrix.size)
        return self._applied(lm.block_diagonal(np.tile(matrix.T, (rows, 1, 1))), value)

    def _from_left(self, matrix: Any, value: _Value, columns: int, is_mixed: bool) -> _Value:
        matrix = csr_array(matrix) if sparse.issparse(matrix) else matrix
        if is_mixed or not self._by_rows:
            self._require(matrix.size * columns)
            return self._applied(lm.on_columns(matrix, columns), value)
        result = {}
        for (k, is_conjugated), a in self._flat(value).items():
            rows, *rest = full_shape(self._directions[k], self._sizes)
            width = math.prod(rest)
            if rows == matrix.shape[0]:
                blocks = lm.row_blocks(matrix, lm.as_matrix(a, rows * width), columns, width)
                result[k, is_conjugated] = lm.block_diagonal(blocks)
        return _Value(result)

    # Masks

    def _scattered(self, node: Node, entries: _Value) -> _Value:
        """The matrix with these entries on a pattern, times a known operand."""
        pattern, operand = self._known(node.args[0]), self._known(node.args[1])
        if not self._by_rows:
            return self._applied(self._sampling(pattern, True, 1.0, operand).T.tocsr(), entries)
        values = []
        for term in entries.sampled:
            if term.is_by_rows and term.pattern == node.args[0]:
                weights = lm.with_entries(pattern, np.array(np.broadcast_to(term.weights, pattern.nnz)))
                blocks = lm.outer_sums(weights, operand, term.factor)
                values.append(self._applied(lm.block_diagonal(blocks), _Value(term.inner)))
        return _total(values)

    def _sampling(self, pattern: csr_array, is_by_rows: bool, weights: Map, factor: np.ndarray) -> csr_array:
        own, other = (row_indices(pattern), pattern.indices)[:: 1 if is_by_rows else -1]
        width = factor.shape[1]
        self._require(pattern.nnz * width)
        data, places = factor[other] * np.reshape(weights, (-1, 1)), own[:, None] * width + np.arange(width)
        shape = pattern.nnz, pattern.shape[not is_by_rows] * width
        return csr_array((data.ravel(), places.ravel(), width * np.arange(pattern.nnz + 1)), shape=shape)

    def _flat(self, value: _Value) -> Linear:
        terms = [
            self._applied(self._sampling(self._known(pattern), is_by_rows, weights, factor), _Value(inner))
            for pattern, is_by_rows, weights, factor, inner in value.sampled
        ]
        return _total([_Value(value.linear), *terms]).linear

    # Products and borders

    def _conjugated(self, value: _Value) -> _Value:
        def mirrored(linear: Linear) -> Linear:
            return {(k, flag != self._unknowns[k][1]): a.conjugate() for (k, flag), a in linear.items()}

        sampled = [
            _Sampled(pattern, is_by_rows, np.conj(weights), factor.conj(), mirrored(inner))
            for pattern, is_by_rows, weights, factor, inner in value.sampled
        ]
        return _Value(mirrored(value.linear), sampled)

    def _applied(self, matrix: Any, value: _Value) -> _Value:
        linear, border = self._flat(value), {}
        full = [a for a in linear.values() if not lm.is_diagonal(a)]
        if full:
            counts = np.sum([lm.row_counts(a) for a in full], axis=0, dtype=float)
            loads, held = lm.column_counts(matrix) * counts, matrix.size + counts.sum()
            heavy = np.flatnonzero(loads > max(_NEVER_HEAVY, _HEAVY * held / MAX_BORDERS))
            if len(heavy) and loads[heavy].sum() > held:
                border = self._border(matrix, linear, heavy)
                loads[heavy] = 0
                light = lm.selection(np.setdiff1d(np.arange(len(loads)), heavy), len(loads))
                matrix, linear = (
                    matrix @ light.T,
                    {source: lm.times(light, a) for source, a in linear.items()},
                )
            is_dense = not any(map(sparse.issparse, (matrix, *full)))
            self._require(loads.sum() / (_BLAS if is_dense else 1))
        return _Value({source: lm.times(matrix, a) for source, a in linear.items()} | border)

    def _border(self, matrix: Any, linear: Linear, heavy: np.ndarray) -> Linear:
        """Nothing once the borders are used up."""
        used = sum(size for size, _ in self._unknowns[len(self._directions) :])
        if self._by_rows or used + len(heavy) > MAX_BORDERS:
            return {}
        pick = lm.selection(heavy, matrix.shape[1])
        definition = {source: lm.times(pick, a) for source, a in linear.items()}
        is_complex = any(a.dtype.kind == "c" or self._unknowns[k][1] for (k, _), a in definition.items())
        self._unknowns.append((len(heavy), is_complex))
        self._definitions.append(definition)
        return {(len(self._unknowns) - 1, False): matrix[:, heavy]}

    def _require(self, entries: float) -> None:
        if entries > self._most_entries:
            raise TooLarge(f"assembling the derivative would take {entries:.1e} entries")


def _spreading(small: tuple[int, int], large: tuple[int, int]) -> csr_array:
    return lm.selection(np.broadcast_to(np.arange(math.prod(small)).reshape(small), large), math.prod(small))


def _scaled(weights: Map, value: _Value) -> _Value:
    linear = {source: lm.times(weights, a) for source, a in value.linear.items()}
    return _Value(linear, [term._replace(weights=lm.times(weights, term.weights)) for term in value.sampled])


def _total(values: Iterable[_Value]) -> _Value:
    total = _Value()
    # Diagonals first, so that each large matrix is copied once.
    for value in sorted(values, key=lambda value: not all(map(lm.is_diagonal, value.linear.values()))):
        for source, a in value.linear.items():
            total.linear[source] = lm.plus(total.linear[source], a) if source in total.linear else a
        total.sampled += value.sampled
    return total


def expected_entries(roots: Iterable[Node], value: Callable[[Node], Any], sizes: Sizes) -> float:
    """Roughly those of the whole matrix, from the sizes of the data alone."""
    total = 0.0
    for node in postorder(roots):
        if node.phase == Phase.DIRECTION and node.op in ("take", "collect"):
            total += math.prod(full_shape(node.args[1], sizes)) * math.prod(extents(node, sizes)) ** 2
        elif node.phase == Phase.DIRECTION and node.op == "input" and node.stack is not None:
            total += math.prod(full_shape(node, sizes))
        elif node.phase == Phase.DIRECTION and node.stack is None:
            rows, columns = extents(node, sizes)
            if node.op == "sparse_product":
                is_masked = node.args[1].phase != Phase.DIRECTION
                total += value(node.args[0]).nnz * columns ** (1 + is_masked) * (1 + is_masked)
            elif node.op in ("matmul", "row_product"):
                total += rows * columns * extents(node.args[0], sizes)[1]
            elif node.op == "input":
                total += rows * columns
    return total
