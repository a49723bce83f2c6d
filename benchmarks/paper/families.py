"""The paper's five families of symmetric matrices."""

import math

import numpy as np
import scipy.sparse as sparse

from benchmarks import matrices

FAMILIES = (1, 2, 3, 4, 5)


def rotated_diagonal(n, rng, density=0.7, condition=10):
    """Eigenvalues in geometric progression, filled in by plane rotations, in the manner of sprandsym."""
    A = np.diag(np.geomspace(1, 1 / condition, n))
    # Counting the entries costs far more than a rotation, so they are counted once per batch.
    while np.count_nonzero(A) < density * n * n:
        for _ in range(1 + n // 50):
            pair, angle = rng.choice(n, 2, replace=False), rng.uniform(0, 2 * np.pi)
            rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            A[pair] = rotation @ A[pair]
            A[:, pair] = A[:, pair] @ rotation.T
    return (A + A.T) / 2


def matrix(family, n):
    """Sparse for families 1, 3 and 4. Family 1 is a little larger than n, as in the paper."""
    rng = np.random.default_rng(0)
    match family:
        case 1:
            return matrices.poisson([math.ceil(math.sqrt(n)) + 1] * 2)
        case 2:
            return np.ones((n, n)) + 2 * n * np.eye(n)
        case 3:
            return matrices.csr(matrices.tridiagonal(n, 10, 1))
        case 4:
            corners = sparse.coo_array(([1, 1], ([0, n - 1], [n - 1, 0])))
            return matrices.csr(sparse.diags_array(rng.random(n)) + corners)
    return rotated_diagonal(n, rng)


def spd_start(family, n):
    P = matrix(family, n)
    P = P.toarray() if sparse.issparse(P) else P
    if family == 4:
        # As published, its corners make it indefinite.
        P[[0, -1], [0, -1]] += 1
    return P
