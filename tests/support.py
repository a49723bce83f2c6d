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
