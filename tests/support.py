"""Problems and matrices that many tests share, so that their kernels are compiled once."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"

n, m, p = sp.symbols("n m p")
x = rs.Variable("x", rs.Sphere(n))
A = rs.Parameter("A", (n, n), sparse=True, symmetric=True)
Q = rs.Parameter("Q", (n, n), sparse=True)
target = rs.Parameter("target", (n, 1))

RAYLEIGH = rs.Problem(cost=x.T * A * x, name="rayleigh")
NONCONSERVATIVE = rs.Problem(field=Q * (x - target), name="nonconservative")


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"the reference matrix {name} is not in ../shared/data")
    return DATA / name


def real_matrix(name):
    return rs.read_matrix(data_file(name))


def poisson(side, dimensions):
    """The finite-difference Laplacian on a cube, with zero boundary values."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = line
    for _ in range(dimensions - 1):
        matrix = sparse.kronsum(matrix, line)
    return sparse.csr_array(matrix)


def poisson_eigenvalues(side, dimensions):
    line = 4 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2)) ** 2
    return np.sort(sum(np.meshgrid(*[line] * dimensions, sparse=True)).ravel())


def unit(vector):
    return vector / np.linalg.norm(vector)


def hub(size):
    """The couplings of the first unknown to all others."""
    star = sparse.coo_array((np.ones(size - 1), (np.zeros(size - 1, int), np.arange(1, size))), (size, size))
    return star + star.T


def recirculation(side, diffusion):
    """Upwind differences for a vortex on a square, with zero boundary values."""
    h, eye, total = 2 / (side + 1), sparse.eye_array(side), 0
    x, y = np.meshgrid(*[h * np.arange(1, side + 1) - 1] * 2, indexing="ij")
    back = eye - sparse.eye_array(side, k=-1)
    for wind, step in ((y * (1 - x * x), sparse.kron(back, eye)), (x * (y * y - 1), sparse.kron(eye, back))):
        for sign, difference in ((1, step), (-1, step.T)):
            total = (
                total + sparse.diags_array(diffusion / h + np.maximum(sign * wind.ravel(), 0)) @ difference
            )
    return sparse.csr_array(total / h)


def truss(length, height):
    """The stiffness of a plane lattice with diagonal bars, clamped at one end; x and y alternate."""
    number, rows = np.arange(length * height).reshape(length, height), []
    for dx, dy in ((1, 0), (0, 1), (1, 1), (1, -1)):
        here = number[: length - dx, max(-dy, 0) : height - max(dy, 0)].ravel()
        pick = sparse.eye_array(number.size, format="csr")
        rows.append(sparse.kron(pick[here + dx * height + dy] - pick[here], [[dx, dy]]) / np.hypot(dx, dy))
    stretch = sparse.vstack(rows, format="csr")[:, 2 * height :]
    return sparse.csr_array(stretch.T @ stretch)
