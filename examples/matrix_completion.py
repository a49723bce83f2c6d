"""Recover a low-rank matrix UVᵀ from 2% of its entries.

The mask is sparse, so UVᵀ is evaluated only at the known entries and is never formed. The check
compares entries that the solver has not seen.
"""

import numpy as np
import scipy.sparse as sparse
import sympy as sp
from scipy.sparse.linalg import svds

import riemann_symbolic as rs

m, n, p = sp.symbols("m n p")
U = rs.Variable("U", rs.Euclidean(m, p))
V = rs.Variable("V", rs.Euclidean(n, p))
mask = rs.Parameter("mask", (m, n), sparse=True)
M = rs.Parameter("M", (m, n), sparse=True)
problem = rs.Problem(cost=rs.norm(sp.HadamardProduct(mask, U * V.T) - M) ** 2, name="matrix_completion")


def main(rows=2000, columns=3000, rank=4, density=0.02):
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((rows, rank)), rng.standard_normal((columns, rank))
    pattern = sparse.random_array((rows, columns), density=density, rng=rng)
    i, j = pattern.coords
    known = sparse.coo_array((np.vecdot(left[i], right[j]), (i, j)), shape=pattern.shape)
    u, s, vt = svds(known / density, rank, rng=rng)
    start = {"U": u * np.sqrt(s), "V": vt.T * np.sqrt(s)}

    result = rs.minimize(problem.bind(mask=pattern != 0, M=known, p=rank), start)

    i, j = rng.integers(rows, size=10_000), rng.integers(columns, size=10_000)
    unseen = pattern.tocsr()[i, j] == 0
    i, j = i[unseen], j[unseen]
    found, exact = np.vecdot(result.x["U"][i], result.x["V"][j]), np.vecdot(left[i], right[j])
    error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
    print(result)
    print(f"{len(i):,} unseen entries, with a relative error of {error:.1e}")
    print("  found", *(f"{value:+.8f}" for value in found[:4]), "…")
    print("  true ", *(f"{value:+.8f}" for value in exact[:4]), "…")
    if not (result.success and error < 1e-6):
        raise SystemExit("The matrix was not recovered.")


if __name__ == "__main__":
    main()
