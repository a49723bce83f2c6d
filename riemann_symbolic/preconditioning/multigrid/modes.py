"""Smoothed aggregation for matrices that have other smooth vectors than the constant, as in elasticity."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ...compiler.assembly.linear_maps import with_entries
from ...compiler.evaluation.evaluate import row_indices
from ...errors import SetupFailed
from ...runtime.data import with_kernel_indices
from ..rows import rows_of
from .coarsening import COARSEST, MAX_LEVELS, Level, smoothed
from .pairing import by_nodes
from .products import product

# Of the Jacobi step on the prolongation. Sums of moduli overestimate such matrices by about a third.
_WEIGHT = 1.8
# Shells have six unknowns per node.
_MOST_COMPONENTS = 6
# A vector is smooth if in most of the sampled rows it leaves less than this share of the row's moduli.
_SMOOTH, _MOST, SAMPLES = 0.02, 0.6, 500
# The least share of the moduli that couples different fields.
_COUPLED = 0.05


def components(matrix: csr_array) -> int:
    """The number of fields that lie interleaved in the unknowns, if each one's constant is smooth; else 0."""
    n = matrix.shape[0]
    rows = matrix[sample := np.random.default_rng(0).integers(n, size=SAMPLES)]
    norms, owners = abs(rows).sum(axis=1), row_indices(rows)
    for width in range(_MOST_COMPONENTS, 0, -1):
        if n % width == 0:
            sums = np.bincount(owners * width + rows.indices % width, rows.data.real, SAMPLES * width)
            is_smooth = np.mean(np.abs(sums).reshape(-1, width).sum(axis=1) < _SMOOTH * norms) >= _MOST
            # Fields that hardly touch, like the lines of an anisotropic grid, are coarsened apart anyway.
            across = np.abs(rows.data[(rows.indices - sample[owners]) % width != 0]).sum()
            if is_smooth and (width == 1 or across >= _COUPLED * norms.sum()):
                return width
    return 0


def constants(size: int, width: int) -> np.ndarray:
    return np.tile(np.eye(width), (size // width, 1))


def hierarchy(matrix: csr_array, width: int, modes: np.ndarray) -> list[Level]:
    """Every level reproduces the columns of `modes`. `width` consecutive unknowns make a node."""
    from pyamg.aggregation.aggregate import standard_aggregation
    from pyamg.aggregation.tentative import fit_candidates

    levels: list[Level] = []
    while True:
        matrix = with_kernel_indices(matrix)
        rows = rows_of(matrix)
        if not (rows.diagonal.min() > 0 or (levels and rows.diagonal.min() == 0)):
            raise SetupFailed("the matrix is not positive definite")
        if matrix.shape[0] <= COARSEST * modes.shape[1] or len(levels) == MAX_LEVELS:
            break
        graph = by_nodes(with_entries(matrix, np.abs(matrix.data)), np.ones((width, width)))
        aggregates = standard_aggregation(graph)[0]
        if not 0 < aggregates.shape[1] * modes.shape[1] < matrix.shape[0] or not aggregates.nnz:
            break
        tentative, modes = fit_candidates(aggregates, modes)
        tentative = tentative.tocsr()
        tentative.eliminate_zeros()
        prolongation = smoothed(matrix, tentative, rows.norms, _WEIGHT)
        levels.append(Level(matrix, rows.norms, prolongation, prolongation.T.tocsr()))
        matrix, width = product(levels[-1].restriction, matrix, prolongation), modes.shape[1]
    return [*levels, Level(matrix, rows.norms)]
