"""The data of the benchmarks: seeded synthetic matrices, and readers for the real ones."""

from functools import reduce

import numpy as np
import scipy.io
import scipy.sparse as sparse

from benchmarks import ROOT

DATA = ROOT.parent / "shared" / "data"


def csr(matrix):
    """The form in which every contender gets sparse data: canonical CSR with 4-byte indices."""
    matrix = sparse.csr_array(matrix, dtype=float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def tridiagonal(n, diagonal, beside):
    return sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], shape=(n, n), dtype=float)


def cube(n, dimension):
    """The sides of the cubic grid with about n points."""
    return (round(n ** (1 / dimension)),) * dimension


def poisson(sides):
    """The finite-difference Laplacian of a grid, with Dirichlet boundaries and unit spacing."""
    lines = [tridiagonal(side, 2, -1) for side in sides]
    return csr(reduce(lambda a, b: sparse.kronsum(a, b, format="csr"), lines))


def poisson_eigenvalues(sides, count):
    """The lowest eigenvalues of `poisson(sides)`, in closed form."""
    lines = [4 * np.sin(np.arange(1, count + 1) * np.pi / (2 * side + 2)) ** 2 for side in sides]
    return np.sort(reduce(np.add.outer, lines), axis=None)[:count]


def laplacian(rows, columns, weights, n):
    adjacency = sparse.coo_array((weights, (rows, columns)), shape=(n, n))
    adjacency = adjacency + adjacency.T
    return csr(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)


def irregular_graph(n, rng):
    """The Laplacian, plus a random potential, of a connected graph whose degrees follow a power law."""
    ring = np.arange(n)
    hubs = rng.permutation(n)[(n * rng.random(4 * n) ** 2).astype(int)]
    rows = np.concatenate([ring, hubs])
    columns = np.concatenate([np.roll(ring, 1), rng.integers(n, size=4 * n)])
    return csr(laplacian(rows, columns, np.ones(5 * n), n) + sparse.diags_array(rng.random(n)))


def scattered(shape, per_row, rng):
    """A matrix with positive entries in random columns, `per_row` of them in each row."""
    rows = np.repeat(np.arange(shape[0]), per_row)
    columns = rng.integers(shape[1], size=rows.size)
    return csr(sparse.coo_array((rng.uniform(0.1, 1, rows.size), (rows, columns)), shape=shape))


def orthonormal(matrix):
    """The Q factor, with R's diagonal non-negative."""
    Q, R = np.linalg.qr(matrix)
    return np.ascontiguousarray(Q * np.where(np.diag(R) < 0, -1, 1))


def unit(array):
    """A unit vector, or a matrix with unit rows."""
    return array / np.linalg.norm(array, axis=-1, keepdims=True)


def read_market(name):
    return csr(scipy.io.mmread(DATA / name))


def read_gset(name):
    """The Laplacian of a Gset graph."""
    with open(DATA / name) as file:
        n = int(file.readline().split()[0])
        rows, columns, weights = np.loadtxt(file, dtype=int, unpack=True)
    return laplacian(rows - 1, columns - 1, weights.astype(float), n)
