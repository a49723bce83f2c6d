"""Levels for unsymmetric matrices and for systems, in which `width` consecutive unknowns make a node.

A node's unknowns are coarsened alike and smoothed together, so reactions and saddle points inside a node do
no harm. The coarsening follows one graph of the nodes: smoothed aggregation if that is symmetric, else pairs.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csr_array

from ...compiler.evaluate import row_indices
from ...compiler.linear_maps import on_columns, row_blocks, with_entries
from ...errors import SetupFailed
from ...runtime.data import with_kernel_indices
from ..factors.blocks import inverses
from ..systems.rows import plus_diagonal, rows_of
from . import coarsening
from .pairing import contracted, paired

# The coarsest level is inverted. It stays large where it is visited once, since a reaction that makes the
# matrix indefinite spoils the smoothing on very coarse levels.
COARSEST, LARGEST_INVERTED = 200, 1200
# A node whose couplings add up to less than this share of its diagonal is left to the smoother.
_DOMINANT = 0.2
# A graph counts as symmetric if it differs from its transpose by less than this share.
_ASYMMETRY = 1e-6
_SAMPLES = 101


class Level(NamedTuple):
    matrix: csr_array
    # Of the nodes' diagonal blocks. None on a coarsest level that is inverted.
    inverses: np.ndarray | None = None
    restriction: csr_array | None = None
    is_paired: bool = False


def hierarchy(matrix: csr_array, width: int) -> list[Level]:
    matrix = with_kernel_indices(csr_array(matrix))
    if matrix.shape[0] <= COARSEST:
        return [Level(matrix)]
    blocks = _blocks(matrix, width)
    if not np.einsum("ijk->ij", np.abs(blocks)).all():
        raise SetupFailed("some equation does not depend on the unknowns of its own node")
    graph, size = _graph(matrix, blocks)
    probe = np.random.default_rng(0).random(len(size))
    if np.abs(graph @ probe - probe @ graph).sum() <= _ASYMMETRY * size.sum():
        return _smoothed(matrix, blocks, plus_diagonal(-graph, np.maximum(size, rows_of(graph).couplings)))
    levels: list[Level] = []
    while True:
        is_left_out = rows_of(graph).couplings < _DOMINANT * size
        nodes = paired(with_kernel_indices(graph + graph.T), size, is_left_out)
        if not 0 <= nodes.max() < len(nodes) / 2:
            return [*levels, Level(matrix, inverses(blocks, False), is_paired=True)]
        aggregate = np.maximum(nodes[:, None] * width + np.arange(width, dtype=np.int32), -1).ravel()
        coarse, restriction = contracted(matrix, aggregate)
        levels.append(Level(matrix, inverses(blocks, False), restriction, is_paired=True))
        if coarse.shape[0] <= COARSEST:
            return [*levels, Level(coarse)]
        matrix, blocks = coarse, _blocks(coarse, width)
        graph, size = _graph(matrix, blocks)


def _smoothed(matrix: csr_array, blocks: np.ndarray, laplacian: csr_array) -> list[Level]:
    levels, width = [], blocks.shape[1]
    # Inverting it takes no longer than the rest of the set-up.
    coarsest = min(max(COARSEST, 7 * math.cbrt(matrix.nnz)), LARGEST_INVERTED)
    for scalar in coarsening.hierarchy(laplacian, coarsest / width)[:-1]:
        restriction, prolongation = (on_columns(m, width) for m in (scalar.restriction, scalar.prolongation))
        levels.append(Level(matrix, inverses(blocks, False), restriction))
        matrix = with_kernel_indices(coarsening.galerkin(restriction, matrix, prolongation))
        blocks = _blocks(matrix, width)
    return [*levels, Level(matrix, None if matrix.shape[0] <= LARGEST_INVERTED else inverses(blocks, False))]


def _blocks(matrix: csr_array, width: int) -> np.ndarray:
    if width == 1:
        return matrix.diagonal().reshape(-1, 1, 1)
    return row_blocks(sparse.eye_array(matrix.shape[0] // width, format="csr"), matrix, width, width)


def _graph(matrix: csr_array, blocks: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """−tr(D⁻¹Aᵢⱼ) between nodes, and |tr(D⁻¹Aᵢᵢ)|, for a typical diagonal block D.

    Neither the order nor the units of a node's unknowns and equations change these.
    """
    count, width, _ = blocks.shape
    typical = inverses(np.median(blocks[:: max(1, count // _SAMPLES)], axis=0)[None], False)[0]
    if width == 1:
        graph = with_entries(matrix, -typical.item() * matrix.data)
    else:
        weights = -typical.ravel()[matrix.indices % width * width + row_indices(matrix) % width] * matrix.data
        graph = contracted(with_entries(matrix, weights), np.arange(count * width, dtype=np.int32) // width)[
            0
        ]
    diagonal = graph.diagonal()
    return plus_diagonal(graph, -diagonal), np.where(diagonal == 0, 1.0, np.abs(diagonal))
