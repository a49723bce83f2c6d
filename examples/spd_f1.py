"""The critical point of f₁(P) = ln det P + tr P⁻¹ over positive definite matrices: its minimum, P = I.

In the affine-invariant metric Newton's equation is the Lyapunov equation PV + VP = 2(P² − P³). The
compiler finds that structure in the derived operator, so each step is one direct solve.
"""

import numpy as np
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

n = sp.Symbol("n")
P = rs.Variable("P", rs.SPD(n))
problem = rs.Problem(cost=rs.logdet(P) + sp.Trace(P**-1), name="spd_f1")


def main(side=12):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    poisson = sparse.kronsum(line, line).toarray()
    size = len(poisson)

    result = rs.find_zero(problem.bind(n=size), poisson)

    error = np.linalg.norm(result.x - np.eye(size), 2)
    print(result)
    print("linear solver:", ", ".join(sorted({step.linear_solver for step in result.history})))
    print(f"f₁(P)     {result.fun:.12f}")
    print(f"f₁(I)     {size:.12f}")
    print(f"‖P − I‖₂  {error:.1e}")
    if not (result.success and error < 1e-6):
        raise SystemExit("The identity was not found.")


if __name__ == "__main__":
    main()
