"""A zero of a vector field on the sphere that is not the gradient of any cost.

The field is the tangent part of Q(x − c), for a skew-symmetric Q and a unit vector c. In odd dimensions
Q has a null vector z, and there are exactly two zeros: c and its mirror image c − 2(zᵀc)z.
"""

import numpy as np
import scipy.linalg
import sympy as sp

import riemann_symbolic as rs

n = sp.Symbol("n")
x = rs.Variable("x", rs.Sphere(n))
Q = rs.Parameter("Q", (n, n))
c = rs.Parameter("c", (n, 1))
problem = rs.Problem(field=Q * (x - c), name="nonconservative")


def main(size=101):
    rng = np.random.default_rng(0)
    gaussian = rng.standard_normal((size, size))
    skew = gaussian - gaussian.T
    zero = np.ones(size) / np.sqrt(size)

    result = rs.find_zero(problem.bind(Q=skew, c=zero), seed=1)

    null = scipy.linalg.null_space(skew)
    mirrored = zero - 2 * null @ (null.T @ zero)
    distances = np.linalg.norm(result.x - [zero, mirrored], axis=1)
    print(result)
    print(f"distance to c                 {distances[0]:.1e}")
    print(f"distance to its mirror image  {distances[1]:.1e}")
    if not (result.success and distances.min() < 1e-6):
        raise SystemExit("Neither zero was found.")


if __name__ == "__main__":
    main()
