"""Seeded instances of the problems: data, the common start, and what is known of the answer."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import svds

from benchmarks import matrices, problems
from benchmarks.matrices import csr, orthonormal, unit


def rayleigh(A, lowest=None, tol=None, seed=0):
    start = unit(np.random.default_rng(seed).standard_normal(A.shape[0]))
    return problems.Rayleigh({"A": A}, start, lowest, tol)


def poisson(n, dimension):
    sides = matrices.cube(n, dimension)
    return rayleigh(matrices.poisson(sides), matrices.poisson_eigenvalues(sides, 1)[0])


def graph(n):
    return rayleigh(matrices.irregular_graph(n, np.random.default_rng(1)))


def real_matrix(file, lowest, tol):
    return rayleigh(matrices.read_market(file), lowest, tol)


def small_batch(count, n=100):
    """Many small problems, each with its own matrix and start."""
    rng = np.random.default_rng(1)
    line = matrices.poisson([n])
    batch = [csr(line + sparse.diags_array(rng.random(n))) for _ in range(count)]
    return [rayleigh(A, np.linalg.eigvalsh(A.toarray())[0], seed=seed) for seed, A in enumerate(batch)]


def weights(p):
    return np.arange(p, 0, -1.0)


def eigenpairs(n, manifold, p=8):
    # A square grid has double eigenvalues, which single-vector Lanczos can miss.
    sides = round(n**0.5 * 1.15), round(n**0.5 / 1.15)
    A, lowest = matrices.poisson(sides), matrices.poisson_eigenvalues(sides, p)
    start = orthonormal(np.random.default_rng(0).standard_normal((A.shape[0], p)))
    if manifold == "grassmann":
        return problems.Subspace({"A": A}, start, lowest.sum())
    return problems.Brockett({"A": A, "w": weights(p)}, start, lowest @ weights(p))


def truncated_svd(m, p=5):
    """Column scales that decay like word frequencies, as in a term-document matrix."""
    rng = np.random.default_rng(0)
    n = m // 2
    A = csr(matrices.scattered((m, n), 10, rng) @ sparse.diags_array((1 + rng.permutation(n)) ** -0.25))
    largest = np.sort(svds(A, p, return_singular_vectors=False, rng=rng))[::-1]
    start = {name: orthonormal(rng.standard_normal((rows, p))) for name, rows in [("P", m), ("Q", n)]}
    return problems.TruncatedSVD({"A": A, "w": weights(p)}, start, -largest @ weights(p))


def gross_pitaevskii(n, interaction=500):
    """A condensate in a harmonic trap on the square (−8, 8)², from a constant start."""
    sides = matrices.cube(n, 2)
    axis, spacing = np.linspace(-8, 8, sides[0] + 2, retstep=True)
    trap = np.add.outer(axis[1:-1] ** 2, axis[1:-1] ** 2).ravel() / 2
    H = csr(matrices.poisson(sides) / (2 * spacing**2) + sparse.diags_array(trap))
    return problems.GrossPitaevskii({"H": H, "beta": interaction / spacing**2}, unit(np.ones(trap.size)))


def max_cut(file, bound, rank):
    L = matrices.read_gset(file)
    start = unit(np.random.default_rng(0).standard_normal((L.shape[0], rank)))
    return problems.MaxCut({"L": L}, start, -bound, 1e-6)


def log_det(sides):
    return problems.LogDet({}, matrices.poisson(sides).toarray(), absolute_tol=1e-6)


def karcher(n, count=20):
    samples = np.random.default_rng(0).standard_normal((count, n, n + n // 4))
    C = samples @ samples.mT / n
    C = (C + C.mT) / 2
    return problems.Karcher({"C": C}, C.mean(axis=0))


def perron(n):
    return problems.Perron({"A": matrices.scattered((n, n), 8, np.random.default_rng(0))}, unit(np.ones(n)))


def completion(n, per_row=20, rank=5):
    """With only two entries per unknown, recovery needs a start near the factors."""
    rng = np.random.default_rng(0)
    mask = matrices.scattered((n, n), per_row, rng).sign()
    factors = {name: rng.standard_normal((n, rank)) for name in "UV"}
    start = {name: F + 0.1 * rng.standard_normal(F.shape) for name, F in factors.items()}
    problem = problems.Completion({"Mask": mask, "M": problems.sample(mask, **factors)}, start)
    problem.absolute_tol = 1e-4 * problem.residual(start)
    return problem


def product(n, p):
    problem = poisson(n, 2) if p == 1 else eigenpairs(n, "stiefel", p)
    X = problem.start.reshape(-1, p)
    tangent = problems.stiefel_project(X, np.random.default_rng(1).standard_normal(X.shape))
    return problems.Product(problem, tangent.reshape(problem.start.shape))
