"""The lowest Bloch states of an electron in a two-dimensional crystal, in a basis of plane waves.

The kinetic energy is diagonal in that basis and the potential is diagonal on the grid, so the Hamiltonian is
two FFTs and no matrix. This potential is a sum over the axes, so its energies are sums of those of two small
tridiagonal matrices.
"""

from importlib.util import find_spec

import numpy as np
import sympy as sp
from scipy import fft
from scipy.linalg import eigh, eigvalsh_tridiagonal
from scipy.sparse.linalg import LinearOperator

import riemann_symbolic as rs

n, p = sp.symbols("n p")
X = rs.Variable("X", rs.Grassmann(n, p, complex=True))
H = rs.Parameter("H", (n, n), complex=True, hermitian=True, operator=True)
problem = rs.Problem(cost=sp.Trace(X.H * H * X), name="plane_waves")


def hamiltonian(waves, momentum, depths):
    """−½(∇ + ik)² + a·cos x + b·cos y on the coefficients of exp(iG·r)."""
    side = len(waves)
    grid = 2 * np.pi * np.arange(side) / side
    kinetic = np.add.outer(*((waves + k) ** 2 / 2 for k in momentum))
    potential = np.add.outer(*(depth * np.cos(grid) for depth in depths))

    def apply(block):
        states = block.T.reshape(-1, side, side)
        images = kinetic * states + fft.fft2(potential * fft.ifft2(states))
        return images.reshape(-1, side**2).T

    return LinearOperator((side**2, side**2), matvec=apply, matmat=apply, dtype=complex)


def draw(energies, states):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.8 * len(states), 2.1), layout="constrained")
    for axes, energy, state in zip(figure.subplots(1, len(states)), energies, states, strict=True):
        axes.imshow(np.abs(fft.ifft2(state).T) ** 2, origin="lower", cmap="magma", interpolation="bicubic")
        axes.set(title=f"E = {energy:.3f}", xticks=[], yticks=[])
    figure.savefig("plane_waves.png", dpi=150)
    print("wrote plane_waves.png")


def main(side=48, bands=6, momentum=(0.2, 0.1), depths=(3.0, 2.0)):
    waves = fft.fftfreq(side, 1 / side)
    operator = hamiltonian(waves, momentum, depths)

    result = rs.minimize(problem.bind(H=operator, p=bands), seed=0)

    found, turn = eigh(result.x.conj().T @ (operator @ result.x))
    lines = [
        eigvalsh_tridiagonal((np.sort(waves) + k) ** 2 / 2, np.full(side - 1, depth / 2))
        for k, depth in zip(momentum, depths, strict=True)
    ]
    exact = np.sort(np.add.outer(*lines), axis=None)[:bands]
    print(result)
    print("energies")
    print("  found    ", *(f"{value:.10f}" for value in found))
    print("  separated", *(f"{value:.10f}" for value in exact))
    if not (result.success and np.allclose(found, exact, rtol=0, atol=1e-9)):
        raise SystemExit("The lowest states were not found.")
    if find_spec("matplotlib"):
        draw(found, (result.x @ turn).T.reshape(bands, side, side))


if __name__ == "__main__":
    main()
