"""The critical point of f₂(P) = ln det P − tr P, a cost from dextrous grasping, over positive definite P.

That point, P = I, is a maximum. find_zero reaches it, because it seeks a zero of the gradient;
minimize reports that the cost has no minimum.
"""

import numpy as np
import sympy as sp

import riemann_symbolic as rs

n = sp.Symbol("n")
P = rs.Variable("P", rs.SPD(n))
problem = rs.Problem(cost=rs.logdet(P) - sp.Trace(P), name="spd_f2")


def main(size=100):
    start = 10 * np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)
    model = problem.bind(n=size)

    result = rs.find_zero(model, start)
    descent = rs.minimize(model, start)

    error = np.linalg.norm(result.x - np.eye(size), 2)
    print(result)
    print(f"f₂(P)     {result.fun:.12f}")
    print(f"f₂(I)     {-size:.12f}")
    print(f"‖P − I‖₂  {error:.1e}")
    print("minimize:", descent.message)
    if not (result.success and error < 1e-6):
        raise SystemExit("The identity was not found.")
    if descent.status is not rs.Status.UNBOUNDED:
        raise SystemExit("minimize did not report the unbounded cost.")


if __name__ == "__main__":
    main()
