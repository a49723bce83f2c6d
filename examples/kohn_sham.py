"""A Kohn–Sham-type nonlinear eigenproblem: p electrons in a 1-D trap, repelling through their density.

The energy tr(XᵀHX) + ½ρᵀWρ, with ρ = diag(XXᵀ), depends only on the span of the orbitals X, so the
unknown is a point of the Grassmann manifold. The check is a self-consistent field (SCF) iteration.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

n, p = sp.symbols("n p")
X = rs.Variable("X", rs.Grassmann(n, p))
H = rs.Parameter("H", (n, n), sparse=True, symmetric=True)
W = rs.Parameter("W", (n, n), symmetric=True)
rho = rs.diag(X * X.T)
problem = rs.Problem(cost=sp.Trace(X.T * H * X) + rs.inner(rho, W * rho) / 2, name="kohn_sham")


def scf_energy(hamiltonian, coulomb, electrons):
    """Fill the lowest levels of H + diag(Wρ) and mix in their density, until it stops changing."""
    density = np.zeros(len(coulomb))
    for _ in range(500):
        potential = coulomb @ density
        levels, orbitals = scipy.linalg.eigh_tridiagonal(
            hamiltonian.diagonal() + potential,
            hamiltonian.diagonal(1),
            select="i",
            select_range=(0, electrons - 1),
        )
        change = np.sum(orbitals**2, axis=1) - density
        if np.linalg.norm(change) < 1e-10:
            return levels.sum() - density @ potential / 2
        density += 0.3 * change
    raise SystemExit("The SCF iteration did not converge.")


def main(size=400, electrons=6):
    grid, h = np.linspace(-10, 10, size, retstep=True)
    kinetic = sparse.diags_array([-0.5, 1, -0.5], offsets=[-1, 0, 1], shape=(size, size)) / h**2
    hamiltonian = kinetic + sparse.diags_array(grid**2 / 2)
    coulomb = 1 / np.hypot(1, grid[:, None] - grid)

    result = rs.minimize(problem.bind(H=hamiltonian, W=coulomb, p=electrons), seed=0)

    exact = scf_energy(hamiltonian, coulomb, electrons)
    print(result)
    print(f"ground-state energy  {result.fun:.10f}")
    print(f"by SCF iteration     {exact:.10f}")
    if not (result.success and abs(result.fun - exact) < 1e-9 * exact):
        raise SystemExit("The ground state was not found.")


if __name__ == "__main__":
    main()
