"""The discretisations and graphs of the systems. On a grid, the last coordinate varies fastest."""

import math

import numpy as np
import scipy.sparse as sparse

from benchmarks.matrices import csr, laplacian, poisson


def grid(sides, low=0.0, high=1.0):
    """The coordinates of a cube's interior points, and their spacing."""
    axis, spacing = np.linspace(low, high, sides[0] + 2, retstep=True)
    return [part.ravel() for part in np.meshgrid(*[axis[1:-1]] * len(sides), indexing="ij")], spacing


def upwind(sides, wind):
    """First-order upwind differences for wind·∇, with Dirichlet boundaries and unit spacing."""
    total = 0
    for axis, speed in enumerate(wind):
        before, after = (sparse.eye_array(math.prod(part)) for part in (sides[:axis], sides[axis + 1 :]))
        line = sparse.eye_array(sides[axis]) - sparse.eye_array(sides[axis], k=-1)
        backward = sparse.kron(before, sparse.kron(line, after), format="csr")
        total += sparse.diags_array(np.maximum(speed, 0)) @ backward
        total += sparse.diags_array(np.maximum(-speed, 0)) @ backward.T
    return csr(total)


def neumann(sides):
    """The Laplacian of a grid with no flux through its boundary, and unit spacing."""
    A = poisson(sides)
    return csr(A - sparse.diags_array(A.sum(axis=1)))


def power_law_graph(n, rng, exponent=2.5, edges_per_node=4):
    """The Laplacian of a Chung-Lu graph with log-normal weights, which a random tree makes connected."""

    def ends():
        return (n * rng.random((edges_per_node - 1) * n) ** ((exponent - 1) / (exponent - 2))).astype(int)

    children, label = np.arange(1, n), rng.permutation(n)
    rows, columns = np.r_[children, ends()], np.r_[rng.integers(children), ends()]
    return laplacian(label[rows], label[columns], rng.lognormal(0, 1.5, rows.size), n)


def linear_elements(nodes):
    """∫φᵢ′φⱼ′, ∫φᵢφⱼ and ∫φᵢ′φⱼ for the hat functions of a line with unit spacing."""
    left, right = (sparse.eye_array(nodes - 1, nodes, k=k) for k in (0, 1))
    slope, mean = right - left, (right + left) / 2
    return csr(slope.T @ slope), csr(mean.T @ mean + slope.T @ slope / 12), csr(slope.T @ mean)


def plane_strain(side, poisson_ratio=0.3):
    """Bilinear elements with side × side free nodes, clamped along one edge; Young's modulus is 1."""
    Sx, Mx, Cx = (matrix[1:, 1:] for matrix in linear_elements(side + 1))
    Sy, My, Cy = linear_elements(side)
    mu = 1 / (2 + 2 * poisson_ratio)
    lam = 2 * mu * poisson_ratio / (1 - 2 * poisson_ratio)
    coupling = np.array([[0, lam], [mu, 0]])
    terms = [
        (Sx, My, np.diag([lam + 2 * mu, mu])),
        (Mx, Sy, np.diag([mu, lam + 2 * mu])),
        (Cx, Cy.T, coupling),
        (Cx.T, Cy, coupling.T),
    ]
    return csr(sum(sparse.kron(sparse.kron(X, Y, "coo"), block, "csr") for X, Y, block in terms))
