"""The instances, and the judges of their answers in plain NumPy."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import eigvalsh

from benchmarks import matrices

# The relative accuracy that every contender must reach.
THETA_ACCURACY, OBSTACLE_ACCURACY = 1e-5, 1e-5


@dataclass
class Lovasz:
    """An answer is the matrix X, and the dual matrix Λ on the edges."""

    data: dict
    start: np.ndarray

    def fault(self, answer):
        (X, dual), edges = answer, self.data["E"].toarray()
        # Both are made feasible, so that they enclose the number.
        X = X * (1 - edges)
        X = X - min(eigvalsh(X)[0], 0) * np.eye(len(X))
        lower, upper = X.sum() / np.trace(X), eigvalsh(1 + dual * edges)[-1]
        return None if upper - lower <= THETA_ACCURACY * upper else f"between {lower:.6f} and {upper:.6f}"


@dataclass
class Obstacle:
    """½uᵀAu − fᵀu for u ≥ ψ."""

    data: dict
    start: np.ndarray

    def energy_and_gradient(self, u):
        image = self.data["A"] @ u
        return u @ (image / 2 - self.data["f"]), image - self.data["f"]

    def error(self, u):
        """The residual of the complementarity problem, over the load."""
        gap = self.data["A"].diagonal() * (u - self.data["psi"])
        residual = np.minimum(gap, self.energy_and_gradient(u)[1])
        return np.linalg.norm(residual) / np.linalg.norm(self.data["f"])

    def fault(self, u):
        return None if self.error(u) <= OBSTACLE_ACCURACY else f"relative residual {self.error(u):.1e}"


def lovasz(n, degree=10):
    """A random graph. The rank is half the one that always suffices; the judge shows that it does here."""
    rng = np.random.default_rng(0)
    i, j = rng.integers(0, n, (2, n * degree // 2))
    edges = sparse.coo_array((np.ones(np.sum(i != j)), (i[i != j], j[i != j])), shape=(n, n))
    start = rng.standard_normal((n, round(np.sqrt(n * degree) / 2)))
    return Lovasz({"E": matrices.csr(edges + edges.T).sign()}, start / np.linalg.norm(start))


def obstacle(n):
    """A loaded membrane on the unit square, over a floor with bumps."""
    sides = matrices.cube(n, 2)
    axis, spacing = np.linspace(0, 1, sides[0] + 2, retstep=True)
    wave = np.sin(3 * np.pi * axis[1:-1])
    psi = (0.1 * np.outer(wave, wave) - 0.3).ravel()
    data = {"A": matrices.poisson(sides) / spacing**2, "f": np.full(psi.size, -8.0), "psi": psi}
    return Obstacle(data, np.zeros(psi.size))
