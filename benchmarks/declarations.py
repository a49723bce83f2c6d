"""Each problem as a user of this library would declare it."""

from functools import cache

import sympy as sp

import riemann_symbolic as rs

k, m, n, p = sp.symbols("k m n p")


def symmetric(name, sparse=True):
    return rs.Parameter(name, (n, n), sparse=sparse, symmetric=True)


def weights():
    return rs.diag(rs.Parameter("w", (p, 1)))


@cache
def rayleigh(sparse=True):
    x = rs.Variable("x", rs.Sphere(n))
    return rs.Problem(cost=x.T * symmetric("A", sparse) * x, name="rayleigh")


@cache
def brockett():
    X = rs.Variable("X", rs.Stiefel(n, p))
    return rs.Problem(cost=sp.Trace(X.T * symmetric("A") * X * weights()), name="brockett")


@cache
def subspace():
    X = rs.Variable("X", rs.Grassmann(n, p))
    return rs.Problem(cost=sp.Trace(X.T * symmetric("A") * X), name="subspace")


@cache
def modes(is_vector, has_mass, is_operator=False):
    options = {"B": symmetric("B")} if has_mass else {}
    X = rs.Variable("X", rs.Sphere(n, **options) if is_vector else rs.Grassmann(n, p, **options))
    A = rs.Parameter("A", (n, n), sparse=not is_operator, symmetric=True, operator=is_operator)
    return rs.Problem(cost=sp.Trace(X.T * A * X), name="modes")


@cache
def truncated_svd(sparse=True):
    P, Q = rs.Variable("P", rs.Stiefel(m, p)), rs.Variable("Q", rs.Stiefel(n, p))
    A = rs.Parameter("A", (m, n), sparse=sparse)
    return rs.Problem(cost=-sp.Trace(P.T * A * Q * weights()), name="truncated_svd")


@cache
def gross_pitaevskii():
    x, beta = rs.Variable("x", rs.Sphere(n)), sp.Symbol("beta")
    cost = rs.inner(x, symmetric("H") * x) / 2 + beta * rs.sum(sp.HadamardPower(x, 4)) / 4
    return rs.Problem(cost=cost, name="gross_pitaevskii")


@cache
def max_cut():
    Y = rs.Variable("Y", rs.Oblique(n, p))
    return rs.Problem(cost=-sp.Trace(Y.T * symmetric("L") * Y) / 4, name="max_cut")


@cache
def f1():
    P = rs.Variable("P", rs.SPD(n))
    return rs.Problem(cost=rs.logdet(P) + sp.Trace(P**-1), name="f1")


@cache
def f2():
    P = rs.Variable("P", rs.SPD(n))
    return rs.Problem(cost=rs.logdet(P) - sp.Trace(P), name="f2")


@cache
def karcher():
    P, C, i = rs.Variable("P", rs.SPD(n)), rs.Parameter("C", (k, n, n), symmetric=True), sp.Symbol("i")
    whiten = C[i] ** -sp.S.Half
    return rs.Problem(cost=sp.Sum(rs.norm(rs.logm(whiten * P * whiten)) ** 2, (i, 0, k - 1)), name="karcher")


@cache
def perron():
    x = rs.Variable("x", rs.Sphere(n))
    return rs.Problem(field=rs.Parameter("A", (n, n), sparse=True) * x, name="perron")


@cache
def nonconservative(sparse=False):
    x = rs.Variable("x", rs.Sphere(n))
    field = rs.Parameter("Q", (n, n), sparse=sparse) * (x - rs.Parameter("zero", (n, 1)))
    return rs.Problem(field=field, name="nonconservative")


@cache
def completion():
    U, V = rs.Variable("U", rs.Euclidean(m, p)), rs.Variable("V", rs.Euclidean(n, p))
    Mask, M = (rs.Parameter(name, (m, n), sparse=True) for name in ("Mask", "M"))
    return rs.Problem(cost=rs.norm(sp.HadamardProduct(Mask, U * V.T) - M) ** 2, name="completion")


@cache
def lovasz():
    Y = rs.Variable("Y", rs.Sphere(n, p))
    orthogonal = sp.HadamardProduct(symmetric("E"), Y * Y.T)
    return rs.Problem(cost=rs.norm(rs.sum(Y, axis=0)) ** 2, equalities=[orthogonal], name="lovasz")


@cache
def obstacle():
    u, f, psi = rs.Variable("u", rs.Euclidean(n)), rs.Parameter("f", (n,)), rs.Parameter("psi", (n,))
    energy = rs.inner(u, symmetric("A") * u) / 2 - rs.inner(f, u)
    return rs.Problem(cost=energy, inequalities=[psi - u], name="obstacle")
