"""Nonnegative PCA: the unit vector x ≥ 0 of most variance xᵀCx, in noisy samples of a sparse signal.

At a local maximum, the positive entries of x are the leading eigenvector of their own block of C, and no
other entry would add variance. NumPy checks both. Plain PCA, blind to the signs, recovers less of the signal.
"""

import numpy as np
import sympy as sp

import riemann_symbolic as rs

n = sp.Symbol("n")
x = rs.Variable("x", rs.Sphere(n))
C = rs.Parameter("C", (n, n), symmetric=True)
problem = rs.Problem(cost=rs.inner(x, C * x), inequalities=[-x], name="nonnegative_pca")


def main(size=400, count=200, strength=1.5):
    rng = np.random.default_rng(0)
    signal = np.where(np.arange(size) < size // 10, (size // 10) ** -0.5, 0.0)
    samples = strength * np.outer(rng.standard_normal(count), signal) + rng.standard_normal((count, size))
    covariance = samples.T @ samples / count

    result = rs.maximize(problem.bind(C=covariance), seed=0)

    support = result.x > 1e-9
    values, vectors = np.linalg.eigh(covariance[np.ix_(support, support)])
    expected = np.zeros(size)
    expected[support] = np.abs(vectors[:, -1])
    gain = (covariance @ expected)[~support].max(initial=0.0)
    plain = np.linalg.eigh(covariance)[1][:, -1]
    print(result)
    print(f"variance  {result.fun:.8f}; the eigenvalue of its {support.sum()} entries is {values[-1]:.8f}")
    print(f"overlap   {result.x @ signal:.3f} with the signal; plain PCA has {abs(plain @ signal):.3f}")
    if not (result.success and np.abs(result.x - expected).max() < 1e-7 and gain < 1e-7):
        raise SystemExit("The nonnegative component was not found.")


if __name__ == "__main__":
    main()
