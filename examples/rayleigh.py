"""The lowest eigenvalue of the 3-D Poisson matrix, with a million unknowns.

It is the minimum of the Rayleigh quotient xᵀAx over unit vectors.
"""

import numpy as np
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

n = sp.Symbol("n")
x = rs.Variable("x", rs.Sphere(n))
A = rs.Parameter("A", (n, n), sparse=True, symmetric=True)
problem = rs.Problem(cost=x.T * A * x, name="rayleigh")


def main(side=100):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    poisson = sparse.kronsum(sparse.kronsum(line, line), line)

    result = rs.minimize(problem.bind(A=poisson), seed=0)

    exact = 12 * np.sin(np.pi / (2 * side + 2)) ** 2
    print(result)
    print(f"lowest eigenvalue, n = {side**3:,}")
    print(f"  found        {result.fun:.12e}")
    print(f"  closed form  {exact:.12e}")
    if not (result.success and abs(result.fun - exact) < 1e-9 * exact):
        raise SystemExit("The lowest eigenvalue was not found.")


if __name__ == "__main__":
    main()
