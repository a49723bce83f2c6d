"""The rotation that best carries one cloud of points onto another: minimise ‖AR − B‖².

The second cloud is a noisy mirror image of the first, so the best orthogonal matrix is a reflection.
`Rotations` keeps the determinant at +1. Kabsch's formula gives the same rotation from an SVD.
"""

import numpy as np
import sympy as sp

import riemann_symbolic as rs

m, n = sp.symbols("m n")
R = rs.Variable("R", rs.Rotations(n))
A = rs.Parameter("A", (m, n))
B = rs.Parameter("B", (m, n))
problem = rs.Problem(cost=rs.norm(A * R - B) ** 2, name="procrustes")


def main(points=200):
    rng = np.random.default_rng(0)
    source = rng.standard_normal((points, 3)) * [3, 2, 1]
    target = source[:, ::-1] + 0.1 * rng.standard_normal((points, 3))

    result = rs.minimize(problem.bind(A=source, B=target), seed=0)

    u, _, vt = np.linalg.svd(source.T @ target)
    kabsch = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt
    print(result)
    print(f"found, with determinant {np.linalg.det(result.x):+.6f}", result.x, sep="\n")
    print("Kabsch's formula", kabsch, sep="\n")
    if not (result.success and np.linalg.norm(result.x - kabsch) < 1e-6):
        raise SystemExit("The best rotation was not found.")


if __name__ == "__main__":
    main()
