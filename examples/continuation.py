"""A Bose–Einstein condensate in a harmonic trap, followed as its repulsion β grows.

`rebind` changes β and shares the Hamiltonian. Each run starts from the last result, and takes over its
preconditioner. A state is the ground state exactly when it is the lowest eigenvector of H + β diag(ψ²).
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
problem = rs.Problem(cost=energy, name="continuation")


def draw(grid, repulsions, potentials, profiles):
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for profile, colour in zip(profiles, colormaps["viridis"](np.linspace(0, 1, len(profiles))), strict=True):
        left.plot(grid, profile, color=colour)
    left.set(xlabel="x", ylabel="|ψ|²", title="The cloud spreads as β grows")
    right.plot(repulsions, potentials, "o", label="found")
    right.plot(repulsions, np.sqrt(repulsions / np.pi), label="Thomas–Fermi limit")
    right.set(xlabel="β", ylabel="chemical potential")
    right.legend()
    figure.savefig("continuation.png", dpi=150)
    print("wrote continuation.png")


def main(side=160, steps=8):
    grid, h = np.linspace(-8, 8, side, retstep=True)
    kinetic = sparse.diags_array([-0.5, 1, -0.5], offsets=[-1, 0, 1], shape=(side, side)) / h**2
    line = kinetic + sparse.diags_array(grid**2 / 2)
    hamiltonian, repulsions = sparse.kronsum(line, line), np.geomspace(100, 500, steps)

    model, result, potentials, profiles = problem.bind(H=hamiltonian, beta=0), None, [], []
    print("     β  products  chemical potential  lowest eigenvalue, ARPACK")
    for repulsion in repulsions:
        model = model.rebind(beta=repulsion / h**2)
        result = rs.minimize(model, result, seed=0)

        density = (result.x / h) ** 2
        mean_field = (hamiltonian + sparse.diags_array(repulsion * density)).tocsc()
        found, lowest = result.x @ (mean_field @ result.x), eigsh(mean_field, 1, sigma=0)[0][0]
        print(f"{repulsion:6.1f}{result.nmatvec:10}{found:20.10f}{lowest:27.10f}")
        if not (result.success and abs(found - lowest) < 1e-8 * lowest):
            raise SystemExit("The ground state was not found.")
        potentials.append(found)
        profiles.append(density.reshape(side, side)[side // 2])
    print(result)
    if find_spec("matplotlib"):
        draw(grid, repulsions, potentials, profiles)


if __name__ == "__main__":
    main()
