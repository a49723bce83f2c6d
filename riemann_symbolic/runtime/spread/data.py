"""Checks data of which some is `Rows`, settles which sizes are split and how, and keeps this rank's part."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping
from hashlib import blake2b
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...compiler.evaluation.evaluate import row_indices
from ...compiler.evaluation.factorization import adjoint
from ...compiler.ir import Dim, Node
from ...distributed.communicator import Communicator, communicator, mpi
from ...distributed.machine import arithmetic
from ...distributed.matrix import SpreadMatrix, aligned
from ...distributed.rules import SplitSize
from ...distributed.spread import Spread
from ...errors import DataError
from ...native.spans import span_of, total_of
from ..data import _converted, _precision, asymmetry, bind_data, symmetry_tolerance, with_kernel_indices
from ..rows import Rows
from ..statement import Statement
from .coverage import require_covered_sizes, require_covered_statement

Values = dict[Node, Any]


def ranks_of(data: Mapping[str, Any]) -> Communicator:
    return communicator(_comm(next(value for value in data.values() if isinstance(value, Rows))))


def _is_petsc(value: Any) -> bool:
    return any(f"{kind.__module__}.{kind.__name__}" == "petsc4py.PETSc.Mat" for kind in type(value).__mro__)


def _comm(rows: Rows) -> Any:
    if rows.comm is None and not _is_petsc(rows.rows):
        return mpi().COMM_WORLD
    comm = rows.rows.comm if rows.comm is None else rows.comm
    return comm.tompi4py() if hasattr(comm, "tompi4py") else comm


def checksum(value: Any) -> bytes:
    parts = (value.indptr, value.indices, value.data) if sparse.issparse(value) else (value,)
    return b"".join(blake2b(np.ascontiguousarray(part).data, digest_size=16).digest() for part in parts)


def require_same(ranks: Communicator, facts: Mapping[str, Any]) -> None:
    """Each key is the message for a value that is not the same on every rank."""
    first, *others = ranks.gather(dict(facts))
    for rank, other in enumerate(others, 1):
        for message in first:
            if first[message] != other.get(message):
                raise DataError(message.replace("{ranks}", f"ranks 0 and {rank}"))


def spread_data(
    statement: Statement, given: Mapping[str, Any], ranks: Communicator, fixed: Mapping[str, int]
) -> tuple[Values, dict[str, int]]:
    """As `bind_data`. The sizes of an earlier model are `fixed`; then not every parameter must be given."""
    named = [node for node in statement.parameters if node.name in given or not fixed]
    wrapped = {node: given[node.name] for node in named if isinstance(given.get(node.name), Rows)}
    nodes = [*statement.variables, *statement.parameters, *statement.expressions]
    require_same(
        ranks,
        {
            "{ranks} bind different problems": [node.digest for node in nodes],
            "{ranks} do not wrap the same parameters in rs.Rows": [node.name for node in wrapped],
            "{ranks} differ in their vector instructions or in their libraries' versions, so they "
            "could round differently and lose step": arithmetic(),
        },
    )
    require_covered_statement(statement)
    blocks = ranks.call(lambda: {node: _block(node, rows, ranks) for node, rows in wrapped.items()})
    spans: dict[Dim, Spread] = {
        name: span for name, size in fixed.items() if isinstance(span := span_of(size), Spread)
    }
    spans, shapes = _row_spans(blocks, ranks, spans)
    if fixed and (new := spans.keys() - {name for name in fixed if span_of(fixed[name]).is_split}):
        raise DataError(f"the size {min(map(str, new))} of this model is not split; bind the problem anew")

    free = {name: total_of(size) for name, size in fixed.items() if name not in statement.derived_sizes}
    part = dataclasses.replace(statement, parameters=named)
    values, sizes = ranks.call(bind_data, part, {**free, **given}, shapes)
    same = {
        f"the parameter {node.name!r} differs between {{ranks}}; wrap each rank's rows in rs.Rows": checksum(
            value
        )
        for node, value in values.items()
    }
    require_same(ranks, {f"the size {name} differs between {{ranks}}": n for name, n in sizes.items()} | same)

    _add_column_spans(statement, spans, sizes, wrapped, ranks)
    require_covered_sizes(statement, spans)
    values = {node: _own_part(node, value, spans) for node, value in values.items()}
    for node, block in blocks.items():
        if node.sparse:
            block = SpreadMatrix.numbered_globally(block, spans[node.rows], spans[node.cols])
            block = _symmetrized(node, block, wrapped[node].rows)
        values[node] = block
    return values, sizes | {str(dim): span.share for dim, span in spans.items()}


def _block(node: Node, rows: Rows, ranks: Communicator) -> Any:
    """A private, checked copy."""
    comm, value = _comm(rows), rows.rows
    if not isinstance(comm, mpi().Intracomm) or comm.Compare(ranks.comm) != mpi().CONGRUENT:
        raise DataError(f"the rows of {node.name!r} have another communicator than the rest of the data")
    if node.rows == 1:
        raise DataError(f"the parameter {node.name!r} has one row; give it whole, without rs.Rows")
    if _is_petsc(value):
        if not value.isAssembled():
            raise DataError(f"the PETSc matrix for {node.name!r} is not assembled; call its assemble()")
        if value.comm.size != ranks.size:
            raise DataError(f"the PETSc matrix for {node.name!r} is not split over the ranks of comm")
        indptr, indices, data = value.getValuesCSR()
        value = sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, value.getSize()[1]))
        value = value if node.sparse else value.toarray()
    return _converted(node, value)


def _row_spans(
    blocks: Values, ranks: Communicator, spans: dict[Dim, Spread]
) -> tuple[dict[Dim, Spread], dict[Node, tuple[int, int]]]:
    """Also gives the global shapes."""
    shapes = {}
    for node, block in blocks.items():
        counts, widths = zip(*ranks.gather(block.shape), strict=True)
        if len(set(widths)) > 1:
            raise DataError(
                f"the rows of {node.name!r} have from {min(widths)} to {max(widths)} columns on different "
                "ranks; give each rank all columns, with their global numbers"
            )
        own = SplitSize(ranks, counts)
        span, shapes[node] = spans.setdefault(node.rows, own), (own.total, widths[0])
        if span.total == own.total and span.starts != own.starts:
            rank = next(k for k in range(ranks.size) if span.starts[k + 1] != own.starts[k + 1])
            raise DataError(
                f"rank {rank} has {counts[rank]} rows of {node.name!r}, but {np.diff(span.starts)[rank]} of "
                f"the other data with {node.rows} rows; split them alike"
            )
    return spans, shapes


def _add_column_spans(
    statement: Statement,
    spans: dict[Dim, Spread],
    sizes: Mapping[str, int],
    wrapped: Mapping[Node, Rows],
    ranks: Communicator,
) -> None:
    """Both sizes of a sparse matrix are split if one is: evenly, unless the data says how."""
    matrices = [node for node in statement.parameters if node.sparse]
    for _, node in itertools.product(matrices, matrices):
        for dim, other in (node.shape, node.shape[::-1]):
            if other in spans and dim not in spans:
                spans[dim] = SplitSize.even(ranks, dim if isinstance(dim, int) else sizes[dim])
                if node in wrapped and spans[dim].all(_is_petsc(mat := wrapped[node].rows)):
                    spans[dim] = SplitSize(ranks, ranks.gather(mat.getLocalSize()[1]))


def _own_part(node: Node, whole: Any, spans: Mapping[Dim, Spread]) -> Any:
    rows, cols = (spans.get(dim) for dim in node.shape)
    if rows and cols:
        return SpreadMatrix.numbered_globally(with_kernel_indices(rows.own(whole).copy()), rows, cols)
    return rows.own(whole).copy() if rows else cols.own(whole.T).T.copy() if cols else whole


def _symmetrized(node: Node, matrix: SpreadMatrix, original: Any) -> SpreadMatrix:
    """As `data._symmetrized`."""
    span = matrix.rows
    for flag in filter(node.declared, ("symmetric", "hermitian")):
        (own, mirror), columns = aligned([matrix, adjoint(matrix) if flag == "hermitian" else matrix.T])
        parts = ("indptr", "indices", "data")
        if span.all([np.array_equal(getattr(own, part), getattr(mirror, part)) for part in parts]):
            continue
        precision = np.finfo(float) if _is_petsc(original) else _precision(original)
        largest = np.zeros(own.shape[0])
        np.maximum.at(largest, row_indices(own), np.abs(own.data))
        scale, gaps = columns.extended(np.sqrt(largest)), sparse.coo_array(abs(own - mirror))
        wrong = np.flatnonzero(gaps.data > symmetry_tolerance(precision) * scale[gaps.row] * scale[gaps.col])
        finding = None
        if wrong.size:
            worst = wrong[gaps.data[wrong].argmax()]
            place = span.start + gaps.row[worst], columns.global_numbers(gaps.col[[worst]])[0]
            finding = asymmetry(node, flag, place, gaps.data[worst], precision)
        if finding := span.first(finding):
            raise DataError(finding)
        matrix = SpreadMatrix((own + mirror) / 2, span, columns)
    return matrix
