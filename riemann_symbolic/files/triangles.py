"""The whole of a sparse matrix of which a file lists one triangle."""

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..errors import DataError


def mirrored(stored: coo_array, symmetry: str) -> coo_array:
    """The whole matrix from one triangle."""
    row, col, data = stored.row, stored.col, stored.data
    lower, upper = row > col, row < col
    off = lower | upper
    if symmetry == "skew-symmetric" and data[~off].any():
        raise DataError("the header says skew-symmetric, but the diagonal is not zero")
    if symmetry == "hermitian" and data[~off].imag.any():
        raise DataError("the header says hermitian, but the diagonal is not real")
    if lower.any() and upper.any():
        listed = csr_array((np.ones(off.sum(), bool), (row[off], col[off])), shape=stored.shape)
        i, j = listed.multiply(listed.T).nonzero()
        if len(i):
            raise DataError(
                f"a {symmetry} file lists one triangle, but this one has both ({i[0] + 1}, {j[0] + 1}) and "
                f"({j[0] + 1}, {i[0] + 1}); if it lists the whole matrix, declare it general (unsymmetric)"
            )
    image = data[off]
    if symmetry != "symmetric":
        image = image.conj() if symmetry == "hermitian" else -image
    coords = np.concatenate([row, col[off]]), np.concatenate([col, row[off]])
    return coo_array((np.concatenate([data, image]), coords), shape=stored.shape)
