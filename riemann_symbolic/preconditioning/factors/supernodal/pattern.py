"""Where the blocks of a symmetric matrix are."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ....errors import TooLarge

# The ordering indexes up to five times as many in 32 bits.
_MOST_INDICES = 2**28


def starts_of(sizes: np.ndarray) -> np.ndarray:
    """Where each of consecutive runs begins, and where the last ends."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


class BlockPattern:
    """A symmetric graph in CSR, with sorted columns and its diagonal, and each node's number of unknowns.

    Unknowns are numbered node by node. A matrix is one flat array of the blocks in CSR order, each by rows.
    """

    def __init__(self, indptr: np.ndarray, indices: np.ndarray, widths: np.ndarray) -> None:
        indptr, indices, widths = (np.asarray(given) for given in (indptr, indices, widths))
        nodes, blocks = widths.size, indices.size
        if any(
            given.ndim != 1 or (given.size and given.dtype.kind not in "iu")
            for given in (indptr, indices, widths)
        ):
            raise ValueError("indptr, indices and widths must be vectors of integers")
        degrees: np.ndarray = np.diff(indptr.astype(np.int64))
        if len(indptr) != nodes + 1 or indptr[0] != 0 or indptr[-1] != blocks or (degrees < 0).any():
            raise ValueError(f"indptr must rise from 0 to {blocks} in {nodes} steps, one for each node")
        if blocks and not 0 <= indices.min() <= indices.max() < nodes:
            raise ValueError(f"indices must lie from 0 to {nodes - 1}")
        if (widths < 0).any():
            raise ValueError("widths must not be negative")
        if max(blocks, widths.sum(dtype=float)) > _MOST_INDICES:
            raise TooLarge("the blocks or the unknowns overflow 32-bit integers")
        # Copies, since kernels trust what was checked here.
        self.indptr, self.indices, self.widths = (
            given.astype(np.int32) for given in (indptr, indices, widths)
        )
        self.graph = csr_array((np.ones(blocks, np.int8), self.indices, self.indptr), shape=(nodes, nodes))
        if not (self.graph.has_canonical_format and self.graph.diagonal().all()):
            raise ValueError("each row's columns must be sorted and distinct, and include the diagonal")
        mirrored = self.graph.tocsc()
        if not (np.array_equal(mirrored.indptr, indptr) and np.array_equal(mirrored.indices, indices)):
            raise ValueError("the graph must be symmetric")
        self.node_starts = starts_of(self.widths)
        self.block_starts = starts_of(
            np.repeat(self.widths.astype(np.int64), degrees) * self.widths[self.indices]
        )
        self.unknowns, self.entries = int(self.node_starts[-1]), int(self.block_starts[-1])
