"""The largest singular values of a sparse matrix, on a product of two Stiefel manifolds.

With distinct, decreasing weights w, the maximum of tr(PᵀAQ diag(w)) has the leading left and right
singular vectors, in order, as the columns of P and Q.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

m, n, p = sp.symbols("m n p")
P = rs.Variable("P", rs.Stiefel(m, p))
Q = rs.Variable("Q", rs.Stiefel(n, p))
A = rs.Parameter("A", (m, n), sparse=True)
w = rs.Parameter("w", (p, 1))
problem = rs.Problem(cost=-sp.Trace(P.T * A * Q * rs.diag(w)), name="truncated_svd")


def main(rows=1000, columns=300, rank=3):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((rows, columns), density=0.02, rng=rng, data_sampler=rng.standard_normal)

    result = rs.minimize(problem.bind(A=matrix, w=np.arange(rank, 0, -1)), seed=0)

    found = np.diag(result.x["P"].T @ (matrix @ result.x["Q"]))
    exact = scipy.linalg.svdvals(matrix.toarray())[:rank]
    print(result)
    print("singular values")
    print("  found ", *(f"{value:.12f}" for value in found))
    print("  LAPACK", *(f"{value:.12f}" for value in exact))
    if not (result.success and np.allclose(found, exact, rtol=1e-9, atol=0)):
        raise SystemExit("The largest singular values were not found.")


if __name__ == "__main__":
    main()
