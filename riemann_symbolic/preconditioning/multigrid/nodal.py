"""Levels for unsymmetric matrices and for systems, in which `width` consecutive unknowns make a node.

A node's unknowns are coarsened alike and smoothed together, so reactions and saddle points inside a node do
no harm. The coarsening follows one graph of the nodes: smoothed aggregation if that is symmetric, else pairs.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csr_array

from ...compiler.assembly.linear_maps import diagonal_blocks, on_columns, plus_diagonal
from ...compiler.evaluation.evaluate import row_indices
from ...errors import SetupFailed
from ...runtime.data import with_kernel_indices
from ..factors.blocks import inverses
from ..rows import rows_of, without_zeros
from . import coarsening
from .coarsening import LARGEST_INVERTED
from .modes import SAMPLES
from .pairing import by_nodes, contracted, paired
from .products import product

# The coarsest level is inverted. It stays large where it is visited once, since a reaction that makes the
# matrix indefinite spoils the smoothing on very coarse levels.
COARSEST = 200
# A graph counts as symmetric if it differs from its transpose by less than this share.
_ASYMMETRY = 1e-6
# A part is like a Laplacian if its rows add up to less than this share of their moduli.
_LAPLACIAN = 0.3
# A diagonal that would be dominant if it were this much larger.
_NEARLY_DOMINANT = 1.01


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
    probe, rows = np.random.default_rng(0).random(len(size)), rows_of(graph)
    if np.abs(graph @ probe - probe @ graph).sum() <= _ASYMMETRY * size.sum():
        # Only its prolongations are used, so it may as well be definite.
        lift = np.maximum(size, rows.couplings) - rows.diagonal
        return _smoothed(matrix, blocks, plus_diagonal(graph, lift) if lift.any() else graph)
    if (upwinded := _upwinded(matrix, width)) is not None:
        matrix, blocks = upwinded, _blocks(upwinded, width)
        graph, size = _graph(matrix, blocks)
    levels: list[Level] = []
    while True:
        # The smoother solves for a node without neighbours.
        is_left_out = rows_of(graph).couplings == 0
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


def _upwinded(matrix: csr_array, width: int) -> csr_array | None:
    """With the least diffusion that lets each field's couplings oppose its diagonal again (Kuzmin), if any.

    Gauss–Seidel diverges on central differences and Galerkin elements beyond a cell Péclet number of 1.
    """
    rows, signs = row_indices(matrix), np.sign(matrix.diagonal())
    along = np.flatnonzero(matrix.data * signs[rows] > 0)
    along = along[
        (matrix.indices[along] != rows[along]) & ((matrix.indices[along] - rows[along]) % width == 0)
    ]
    if not len(along):
        return None
    places = rows[along], matrix.indices[along]
    own, mirror = np.abs(matrix.data[along]), matrix[places[::-1]] * signs[places[0]]
    # What a symmetric matrix has of such entries, as high-order elements do, is harmless.
    excess = csr_array((np.clip(own - mirror, 0, own), places), shape=matrix.shape)
    excess = excess.maximum(excess.T)
    diffusion = sparse.diags_array(signs) @ (sparse.diags_array(excess.sum(axis=1)) - excess)
    return with_kernel_indices(csr_array(matrix + diffusion)) if excess.nnz else None


def _smoothed(matrix: csr_array, blocks: np.ndarray, laplacian: csr_array) -> list[Level]:
    levels: list[Level] = []
    width = blocks.shape[1]
    # Inverting it takes no longer than the rest of the set-up.
    coarsest = min(max(COARSEST, 7 * math.cbrt(matrix.nnz)), LARGEST_INVERTED)
    if width == 1 and (laplacian.diagonal() <= _NEARLY_DOMINANT * np.abs(blocks.ravel())).all():
        # The matrix can be its own graph, which saves coarsening both.
        sign = np.sign(blocks.sum())
        with suppress(SetupFailed):
            own = coarsening.hierarchy(matrix if sign > 0 else -matrix, coarsest)
            matrices = [level.matrix if sign > 0 else -level.matrix for level in own]
            levels = [
                Level(a, inverses(_blocks(a, 1), False), level.restriction)
                for a, level in zip(matrices, own, strict=True)
            ]
            return levels if matrices[-1].shape[0] > LARGEST_INVERTED else [*levels[:-1], Level(matrices[-1])]
    for scalar in coarsening.hierarchy(laplacian, coarsest / width)[:-1]:
        restriction, prolongation = (on_columns(m, width) for m in (scalar.restriction, scalar.prolongation))
        levels.append(Level(matrix, inverses(blocks, False), restriction))
        matrix = with_kernel_indices(product(restriction, matrix, prolongation))
        blocks = _blocks(matrix, width)
    return [*levels, Level(matrix, None if matrix.shape[0] <= LARGEST_INVERTED else inverses(blocks, False))]


def _blocks(matrix: csr_array, width: int) -> np.ndarray:
    if width == 1:
        return matrix.diagonal().reshape(-1, 1, 1)
    return diagonal_blocks(matrix, matrix.shape[0] // width)


def _graph(matrix: csr_array, blocks: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """tr(D⁻¹Aᵢⱼ) for each pair of nodes, with a typical diagonal block D; and its diagonal, made positive.

    Neither the order nor the units of a node's unknowns and equations change it. Of a system only the parts
    like a Laplacian count, whose rows add up to nearly nothing: others would hide that constants are smooth.
    """
    count, width, _ = blocks.shape
    typical = inverses(np.median(blocks[:: max(1, count // SAMPLES)], axis=0)[None], False)[0].T
    if width == 1:
        graph = matrix if typical.item() > 0 else -matrix
    else:
        sample = np.arange(0, count, max(1, count // SAMPLES))[:, None] * width + np.arange(width)
        rows, parts = matrix[sample.ravel()], np.tile(np.eye(width), (count, 1))
        sums, sizes = (np.abs(m @ parts).reshape(-1, width, width).sum(axis=0) for m in (rows, abs(rows)))
        shares = np.divide(sums, sizes, out=np.ones_like(sums), where=sizes > 0)
        weights = np.where(shares <= max(_LAPLACIAN, 2 * shares.min()), typical, 0.0)
        graph = by_nodes(matrix, weights)
    diagonal = np.abs(graph.diagonal())
    return graph, without_zeros(diagonal)
