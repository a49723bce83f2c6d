"""The three slowest modes of a convection–diffusion operator, as an invariant subspace.

The span of X is invariant when the tangent part of AX, (I − XXᵀ)AX, vanishes. A is not symmetric, so this
field is not a gradient. Newton's method finds the zero near its start: the modes of diffusion alone.
"""

import numpy as np
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

n, p = sp.symbols("n p")
X = rs.Variable("X", rs.Grassmann(n, p))
A = rs.Parameter("A", (n, n), sparse=True)
problem = rs.Problem(field=A * X, name="invariant_subspace")


def main(side=40, wind=2.0):
    h = 1 / (side + 1)
    drift = wind * h / 2
    line = sparse.diags_array([-1 - drift, 2, -1 + drift], offsets=[-1, 0, 1], shape=(side, side)) / h**2
    operator = sparse.kronsum(line, line)
    modes = [(1, 1), (1, 2), (2, 1)]
    sine = {k: np.sqrt(2 * h) * np.sin(k * np.pi * h * np.arange(1, side + 1)) for k in (1, 2)}
    start = np.column_stack([np.kron(sine[j], sine[k]) for j, k in modes])

    result = rs.find_zero(problem.bind(A=operator, p=len(modes)), start)

    found = np.sort(np.linalg.eigvals(result.x.T @ (operator @ result.x)).real)
    exact = np.sum(2 - 2 * np.sqrt(1 - drift**2) * np.cos(np.pi * h * np.array(modes)), axis=1) / h**2
    print(result)
    print("eigenvalues")
    print("  of XᵀAX    ", *(f"{value:.9f}" for value in found))
    print("  closed form", *(f"{value:.9f}" for value in exact))
    if not (result.success and np.allclose(found, exact, rtol=1e-7, atol=0)):
        raise SystemExit("The slowest modes were not found.")


if __name__ == "__main__":
    main()
