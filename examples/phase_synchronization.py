"""Recover n phases from noisy measurements Cᵢⱼ ≈ zᵢz̄ⱼ of a few of their differences.

The estimate maximises zᴴCz over |zᵢ| = 1. The problem is not convex, but any y with diag(y) − C
positive semidefinite bounds the maximum by Σyᵢ, and at moderate noise the bound is attained.
"""

import numpy as np
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

n = sp.Symbol("n")
z = rs.Variable("z", rs.Oblique(n, 1, complex=True))
C = rs.Parameter("C", (n, n), sparse=True, complex=True, hermitian=True)
problem = rs.Problem(cost=-rs.inner(z, C * z), name="phase_synchronization")


def main(size=500, noise=0.5):
    rng = np.random.default_rng(0)
    truth = np.exp(2j * np.pi * rng.random(size))
    i, j = sparse.triu(sparse.random_array((size, size), density=0.05, rng=rng), 1).coords
    measured = truth[i] * truth[j].conj() * np.exp(1j * noise * rng.standard_normal(len(i)))
    upper = sparse.csr_array((measured, (i, j)), shape=(size, size))
    matrix = upper + upper.conj().T

    result = rs.minimize(problem.bind(C=matrix), seed=0)

    y = np.real(result.x.conj() * (matrix @ result.x))
    bound = np.sum(y - np.linalg.eigvalsh(np.diag(y) - matrix)[0])
    # Differences determine the phases only up to a common shift.
    errors = np.angle(result.x / truth * np.vdot(result.x, truth))
    print(result)
    print(f"zᴴCz         {-result.fun:.8f}")
    print(f"dual bound   {bound:.8f}")
    print(f"phase error  {errors.std():.3f} rad, from measurements with errors of {noise} rad")
    if not (result.success and abs(bound + result.fun) < 1e-8 * bound):
        raise SystemExit("The global maximum was not certified.")


if __name__ == "__main__":
    main()
