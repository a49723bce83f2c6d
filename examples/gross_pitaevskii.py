"""The ground state of a Bose–Einstein condensate in a harmonic trap with an optical lattice.

It minimises the Gross–Pitaevskii energy ψᵀHψ + (β/2) Σψᵢ⁴ over unit vectors. A critical point is the
ground state exactly when it is the lowest eigenvector of its own Hamiltonian, H + β diag(ψ²).
"""

from importlib.util import find_spec

import numpy as np
import scipy.sparse as sparse
import sympy as sp
from scipy.sparse.linalg import eigsh

import riemann_symbolic as rs

n, beta = sp.symbols("n beta")
psi = rs.Variable("psi", rs.Sphere(n))
H = rs.Parameter("H", (n, n), sparse=True, symmetric=True)
energy = rs.inner(psi, H * psi) + beta / 2 * rs.sum(sp.HadamardPower(psi, 4))
problem = rs.Problem(cost=energy, name="gross_pitaevskii")


def draw(grid, density):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="x", ylabel="y", title="Gross–Pitaevskii ground state", aspect=1)
    figure.colorbar(axes.pcolormesh(grid, grid, density, shading="gouraud", cmap="magma"), label="|ψ|²")
    figure.savefig("gross_pitaevskii.png", dpi=150)
    print("wrote gross_pitaevskii.png")


def main(side=160, repulsion=500):
    grid, h = np.linspace(-8, 8, side, retstep=True)
    kinetic = sparse.diags_array([-0.5, 1, -0.5], offsets=[-1, 0, 1], shape=(side, side)) / h**2
    line = kinetic + sparse.diags_array(grid**2 / 2 + 10 * np.sin(np.pi * grid / 2) ** 2)
    hamiltonian, coupling = sparse.kronsum(line, line), repulsion / h**2
    uniform = np.ones(side**2) / side

    result = rs.minimize(problem.bind(H=hamiltonian, beta=coupling), uniform)

    mean_field = (hamiltonian + sparse.diags_array(coupling * result.x**2)).tocsc()
    found, lowest = result.x @ (mean_field @ result.x), eigsh(mean_field, 1, sigma=0)[0][0]
    print(result)
    print(f"chemical potential         {found:.10f}")
    print(f"lowest eigenvalue, ARPACK  {lowest:.10f}")
    if not (result.success and abs(found - lowest) < 1e-8 * lowest):
        raise SystemExit("The ground state was not found.")
    if find_spec("matplotlib"):
        draw(grid, (result.x.reshape(side, side) / h) ** 2)


if __name__ == "__main__":
    main()
