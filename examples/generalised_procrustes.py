"""The mean of many shapes, each seen in its own orientation: minimise Σ ‖AᵢRᵢ − M‖².

A stack of rotations and an ordinary matrix are found together. Gower's method, which alternates between
Kabsch's formula and the mean, gives the same shape. The two are compared by MMᵀ, which no rotation changes.
"""

import numpy as np
import sympy as sp
from scipy.spatial.transform import Rotation

import riemann_symbolic as rs

i, k, n = sp.symbols("i k n")
R = rs.Variable("R", rs.Stack(rs.Rotations(3), k))
M = rs.Variable("M", rs.Euclidean(n, 3))
A = rs.Parameter("A", (k, n, 3))
problem = rs.Problem(cost=sp.Sum(rs.norm(A[i] * R[i] - M) ** 2, (i, 0, k - 1)), name="generalised_procrustes")


def gower(shapes, sweeps=30):
    mean = shapes[0]
    for _ in range(sweeps):
        left, _, right = np.linalg.svd(shapes.mT @ mean)
        left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
        mean = np.mean(shapes @ left @ right, axis=0)
    return mean


def main(count=500, landmarks=20):
    rng = np.random.default_rng(0)
    shape = rng.standard_normal((landmarks, 3)) * [3, 2, 1]
    shapes = (shape + 0.3 * rng.standard_normal((count, landmarks, 3))) @ Rotation.random(
        count, rng
    ).as_matrix()
    shapes -= shapes.mean(axis=1, keepdims=True)

    result = rs.minimize(problem.bind(A=shapes), seed=0)

    found, expected = result.x["M"], gower(shapes)
    difference = np.linalg.norm(found @ found.T - expected @ expected.T) / np.linalg.norm(expected) ** 2
    print(result)
    print(f"size of the mean shape       {np.linalg.norm(found):.10f}")
    print(f"by Gower's method            {np.linalg.norm(expected):.10f}")
    print(f"relative difference in MMᵀ   {difference:.1e}")
    if not (result.success and difference < 1e-8):
        raise SystemExit("The mean shape was not found.")


if __name__ == "__main__":
    main()
