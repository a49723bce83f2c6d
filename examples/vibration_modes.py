"""The lowest vibration modes of a clamped rectangular membrane: Kx = ω²Mx, by bilinear finite elements.

`B=M` makes the modes orthonormal in the mass matrix, XᵀMX = I. Decreasing weights w sort them.
"""

from importlib.util import find_spec

import numpy as np
import scipy.sparse as sparse
import sympy as sp
from scipy.sparse.linalg import eigsh

import riemann_symbolic as rs

n, p = sp.symbols("n p")
K = rs.Parameter("K", (n, n), sparse=True, symmetric=True)
M = rs.Parameter("M", (n, n), sparse=True, symmetric=True)
w = rs.Parameter("w", (p, 1))
X = rs.Variable("X", rs.Stiefel(n, p, B=M))
problem = rs.Problem(cost=sp.Trace(X.T * K * X * rs.diag(w)), name="vibration_modes")


def string(length, nodes):
    """The stiffness and mass matrices of linear elements on an interval."""
    h = length / (nodes + 1)
    bands = {"offsets": [-1, 0, 1], "shape": (nodes, nodes)}
    return sparse.diags_array([-1.0, 2, -1], **bands) / h, sparse.diags_array([1.0, 4, 1], **bands) * h / 6


def draw(shapes, frequencies):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3 * len(shapes), 2.4), layout="constrained")
    for k, (shape, frequency) in enumerate(zip(shapes, frequencies, strict=True), 1):
        axes = figure.add_subplot(1, len(shapes), k, title=f"ω = {frequency:.3f}", xticks=[], yticks=[])
        peak = np.abs(shape).max()
        axes.imshow(shape.T, extent=(0, 1.5, 0, 1), cmap="RdBu", vmin=-peak, vmax=peak)
    figure.savefig("vibration_modes.png", dpi=150)
    print("wrote vibration_modes.png")


def main(side=80, modes=4):
    (kx, mx), (ky, my) = string(1.5, side), string(1.0, side)
    stiffness = (sparse.kron(kx, my) + sparse.kron(mx, ky)).tocsc()
    mass = sparse.kron(mx, my).tocsc()

    result = rs.minimize(problem.bind(K=stiffness, M=mass, w=np.arange(modes, 0, -1)), seed=0)

    found = np.sqrt(np.diag(result.x.T @ (stiffness @ result.x)))
    exact = np.sqrt(np.sort(eigsh(stiffness, modes, mass, sigma=0)[0]))
    print(result)
    print("frequencies ω")
    print("  found ", *(f"{value:.10f}" for value in found))
    print("  ARPACK", *(f"{value:.10f}" for value in exact))
    if not (result.success and np.allclose(found, exact, rtol=1e-8, atol=0)):
        raise SystemExit("The lowest modes were not found.")
    if find_spec("matplotlib"):
        draw(result.x.T.reshape(modes, side, side), found)


if __name__ == "__main__":
    main()
