"""The Karcher mean of covariance matrices: the P with the least sum of squared geodesic distances to them.

C is a stack, whose length is known only at `bind`. The mean is the one solution of Σ log(P⁻¹Cᵢ) = 0,
and its determinant is the geometric mean of the determinants.
"""

import numpy as np
import scipy.linalg
import sympy as sp

import riemann_symbolic as rs

i, k, n = sp.symbols("i k n")
P = rs.Variable("P", rs.SPD(n))
C = rs.Parameter("C", (k, n, n), symmetric=True)
whiten = C[i] ** -sp.S.Half
distance = rs.norm(rs.logm(whiten * P * whiten))
problem = rs.Problem(cost=sp.Sum(distance**2, (i, 0, k - 1)), name="karcher_mean")


def main(count=20, size=8):
    samples = np.random.default_rng(0).standard_normal((count, size, 2 * size))
    covariances = samples @ samples.mT / (2 * size)

    result = rs.minimize(problem.bind(C=covariances), covariances.mean(axis=0))

    logarithms = [scipy.linalg.logm(np.linalg.solve(result.x, matrix)) for matrix in covariances]
    residual = np.linalg.norm(np.mean(logarithms, axis=0))
    print(result)
    print(f"ln det P                      {np.linalg.slogdet(result.x).logabsdet:.10f}")
    print(f"mean of ln det Cᵢ             {np.linalg.slogdet(covariances).logabsdet.mean():.10f}")
    print(f"‖mean of log(P⁻¹Cᵢ)‖, SciPy   {residual:.1e}")
    if not (result.success and residual < 1e-7):
        raise SystemExit("The Karcher mean was not found.")


if __name__ == "__main__":
    main()
