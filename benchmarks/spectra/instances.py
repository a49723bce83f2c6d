"""Instances with their spectra, which are worked out once by ARPACK and kept with the results."""

import pickle

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu, svds

from benchmarks import RESULTS, problems
from benchmarks.instances import weights
from benchmarks.matrices import orthonormal
from benchmarks.spectra import matrices

MOST = 50
# The residual that is asked for, relative to the eigenvalues; and the least, relative to the matrix.
ACCURACY, ROUNDING = 1e-8, 1e-13


def lowest_pairs(A, B, is_factorised):
    """Lanczos can miss copies of an eigenvalue, so it searches again beside what it has found."""
    n, rng = A.shape[0], np.random.default_rng(0)
    mass = sparse.eye_array(n) if B is None else B
    top, shift = abs(A).sum(axis=1).max(), -1e-9 * A.trace() / mass.trace()
    if is_factorised:
        solve = splu((A - shift * mass).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
    values, X = np.zeros(0), np.zeros((n, 0))
    while True:
        BX, options = mass @ X, {"k": 5 if len(values) else MOST + 1, "v0": rng.random(n), "tol": 1e-10}
        if is_factorised:
            inverse = LinearOperator(
                (n, n), lambda b, X=X, BX=BX: (y := solve(b - BX @ (b @ X))) - X @ (y @ BX)
            )
            new, vectors = eigsh(A, M=B, sigma=shift, OPinv=inverse, **options)
        else:
            deflated = LinearOperator((n, n), lambda v, X=X: A @ v + X @ (2 * top * (v @ X)))
            new, vectors = eigsh(deflated, which="SA", ncv=2 * options["k"] + 30, **options)
        if len(values) and new.min() >= np.sort(values)[MOST]:
            order = np.argsort(values)[: MOST + 1]
            return values[order], np.linalg.norm(BX, axis=0)[order]
        values, X = np.r_[values, new], np.hstack([X, vectors])


def known(family, n, analyse):
    path = RESULTS / "spectra" / f"{family}-{n}.pickle"
    if not path.exists():
        data = getattr(matrices, family)(n)
        content = pickle.dumps((data, analyse(*data)))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return pickle.loads(path.read_bytes())


def eigenpairs(family, n, count, is_factorised):
    data, (values, lengths) = known(family, n, lambda A, B=None: lowest_pairs(A, B, is_factorised))
    A, B = data[0], data[1] if len(data) > 1 else None
    start = np.random.default_rng(0).standard_normal((A.shape[0], count))
    start = start @ np.linalg.inv(np.linalg.cholesky(start.T @ (start if B is None else B @ start))).T
    # A zero eigenvalue is judged on the scale of the first that is not.
    sizes = np.abs(values)
    sizes = np.maximum(sizes, sizes[sizes > 1e-6 * sizes.max()].min())[:count]
    rounding = ROUNDING * np.linalg.norm(A.diagonal()[:, None] * start)
    tol = 2 * max(ACCURACY * np.linalg.norm(sizes * lengths[:count]), rounding)
    named = dict(zip("AB", data, strict=False))
    return problems.Modes(
        named, start[:, 0] if count == 1 else start, values[:count].sum(), tol, values, sizes.sum()
    )


def singular_triplets(family, n, count):
    (A,), values = known(
        family, n, lambda A: np.sort(svds(A, MOST, return_singular_vectors=False, rng=0))[::-1]
    )
    rng, w = np.random.default_rng(0), weights(count)
    start = {
        name: orthonormal(rng.standard_normal((rows, count)))
        for name, rows in zip("PQ", A.shape, strict=True)
    }
    tol = ACCURACY * np.linalg.norm(values[:count] * w)
    return problems.TruncatedSVD({"A": A, "w": w}, start, -values[:count] @ w, tol)
