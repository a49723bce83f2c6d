"""SPD data and pairs (A, B) under dense congruences."""

import numpy as np
import scipy.linalg as la
import sympy as sp
from solvers.families import LARGE, definite, indefinite, laplacian
from solvers.trials.coordinates import conditioned, up_to
from solvers.trials.exact import exact, length, rounded
from solvers.trials.names import ALPHABETS, named_trial
from solvers.trials.trial import Finding, rounding

import riemann_symbolic as rs

CHANGES = ("linear", "zeros", *ALPHABETS)


def congruent(matrix, factor):
    product = factor @ matrix @ factor.T
    return (product + product.mT) / 2


def any_condition(rng, change):
    return {"linear": up_to(rng, 6), "zeros": 1.0}.get(change, 10.0)


def karcher_mean(matrices):
    """By Bini and Iannazzo's damped fixed-point iteration."""
    mean = matrices.mean(axis=0)
    for _ in range(500):
        root = la.cholesky(mean, lower=True)
        values, vectors = np.linalg.eigh(congruent(matrices, la.inv(root)))
        slope = (vectors * np.log(values)[:, None] @ vectors.mT).sum(axis=0)
        ratios = values[:, -1] / values[:, 0] + 1e-8
        mean = congruent(la.expm(2 * slope / np.sum((ratios + 1) / (ratios - 1) * np.log(ratios))), root)
        if la.norm(slope) < 1e-12:
            return mean
    raise ArithmeticError("the reference mean has not converged")


def covariances(rng, change, declare, count, solver):
    """Both answers follow a congruence exactly, so the judge undoes it and has a well-scaled problem."""
    size, condition = int(rng.integers(2, 7)), any_condition(rng, change)
    samples = np.array([definite(rng, size) + np.eye(size) / 4 for _ in range(count)])
    factor = conditioned(rng, size, condition)
    if change == "zeros":
        groups = np.r_[0, 1, rng.integers(0, 3, size - 2)]
        samples, factor = samples * np.equal.outer(groups, groups), np.eye(size)
    matrices, inverse = congruent(samples, factor), la.inv(factor)

    def back(matrix):
        return rounded(exact(inverse) @ exact(matrix) @ exact(inverse).T)

    def judge(point):
        answer = karcher_mean(np.array([back(matrix) for matrix in matrices]))
        whiten = la.inv(la.cholesky(answer, lower=True))
        noise = congruent(rounding(congruent(answer, factor)) ** 2, (whiten @ inverse) ** 2)
        return Finding(
            la.norm(whiten @ (back(point) - answer) @ whiten.T) / size**0.5, (noise.sum() / size) ** 0.5
        )

    start = None if rng.random() < 0.3 else congruent(definite(rng, size) + np.eye(size), factor)
    data = {"C": matrices if declare is declare_centre else matrices[0]}
    return named_trial(change, declare, data, start, judge, solver=solver, note=f"condition {condition:.0e}")


def declare_centre(names):
    n, k, i = names.symbols("n k i")
    P, whiten = names.variable("P", rs.SPD(n)), names.parameter("C", k, n, n, symmetric=True)[i] ** -sp.S.Half
    return rs.Problem(cost=sp.Sum(rs.norm(rs.logm(whiten * P * whiten)) ** 2, (i, 0, k - 1)))


def centre(rng, change):
    return covariances(rng, change, declare_centre, int(rng.integers(2, 5)), rs.minimize)


def declare_gaussian(names):
    n = names.symbols("n")
    P, C = names.variable("P", rs.SPD(n)), names.parameter("C", n, n, symmetric=True)
    return rs.Problem(cost=rs.logdet(P) + sp.Trace(P**-1 * C))


def gaussian(rng, change):
    return covariances(rng, change, declare_gaussian, 1, rs.minimize)


def declare_pencil(names):
    n, p = names.symbols("n p")
    A, B = (names.parameter(name, n, n, sparse=True, symmetric=True) for name in "AB")
    X = names.variable("X", rs.Grassmann(n, p, B=B))
    return rs.Problem(cost=sp.Trace(X.T * A * X))


def sparse_product(matrix, block):
    return np.array([exact(row[row != 0]) @ block[row != 0] for row in matrix])


def pencil(rng, change):
    """A large pair changes by blocks of three rows, and so stays sparse."""
    blocks, width = (LARGE[0] // 3 + 1, 3) if rng.random() < 0.25 else (1, int(rng.integers(6, 16)))
    size, condition = blocks * width, any_condition(rng, change)
    stiffness, mass = indefinite(rng, size), laplacian(rng, size) / 8 + np.diag(rng.uniform(0.5, 2, size))
    factor = la.block_diag(*(conditioned(rng, width, condition) for _ in range(blocks)))
    if change == "zeros":
        parts = np.equal.outer(*[np.arange(size) < size // 2] * 2)
        stiffness, mass, factor = stiffness * parts, mass * parts, np.eye(size)
    values, vectors = la.eigh(stiffness, mass)
    count, inverse = 1 + int(np.argmax(np.diff(values[:4]))), la.inv(factor)
    data = {"A": congruent(stiffness, factor.T), "B": congruent(mass, factor.T), "p": count}
    floor = np.sqrt(np.sum(factor**2 @ rounding(inverse @ vectors[:, :count]) ** 2) / count)

    def judge(point):
        """Newton's correction, from the exact residual and the spectrum before the change."""
        point = point.reshape(size, count)
        if (rough := la.norm(vectors[:, count:].T @ mass @ factor @ point)) > 0.1:
            return Finding(rough, floor)
        X = exact(point)
        AX, BX = (sparse_product(data[name], X) for name in "AB")
        small, gram = rounded(X.T @ AX), rounded(X.T @ BX)
        if (off := length(gram - np.eye(count))) > 0.1:
            return Finding(off, floor)
        ritz, turn = la.eigh(small, gram)
        residual = inverse.T @ rounded(AX @ exact(turn) - BX @ exact(turn) * exact(ritz))
        correction = vectors[:, count:].T @ residual / np.subtract.outer(values[count:], ritz)
        return Finding(max(la.norm(correction), off / 2) / count**0.5, floor)

    return named_trial(
        change, declare_pencil, data, None, judge, note=f"{size} rows, condition {condition:.0e}"
    )


FAMILIES = dict.fromkeys((centre, gaussian, pencil), CHANGES)
