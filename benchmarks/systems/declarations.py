"""Each system as a user of this library would declare it."""

from functools import cache

import sympy as sp

import riemann_symbolic as rs
from benchmarks.declarations import n, symmetric


def unknowns(names):
    return [rs.Variable(name, rs.Euclidean(n)) for name in names]


def vector(name):
    return rs.Parameter(name, (n,))


@cache
def convection():
    (u,), A = unknowns("u"), rs.Parameter("A", (n, n), sparse=True)
    return rs.Problem(field=A * u + sp.HadamardPower(u, 3) - vector("f"), name="convection")


@cache
def brusselator():
    (u, v), L, (b, du, dv) = unknowns("uv"), symmetric("L"), sp.symbols("b du dv")
    exchange = sp.HadamardProduct(sp.HadamardPower(u, 2), v) - b * u
    field = {u: du * L * u + u - vector("a") - exchange, v: dv * L * v + exchange}
    return rs.Problem(field=field, name="brusselator")


@cache
def control():
    (y, u, p), alpha = unknowns("yup"), sp.Symbol("alpha")
    objective = rs.norm(y - vector("target")) ** 2 / 2 + alpha * rs.norm(u) ** 2 / 2
    constraint = symmetric("A") * y + sp.HadamardPower(y, 3) - u
    return rs.Problem(cost=objective + rs.inner(p, constraint), name="control")


@cache
def harmonic_map():
    X, B = rs.Variable("X", rs.Oblique(n, 3)), rs.Parameter("B", (n, 3))
    return rs.Problem(cost=rs.inner(X, symmetric("A") * X) / 2 - rs.inner(B, X), name="harmonic_map")


@cache
def delay_eigenpair():
    (z,), lam, tau = unknowns("z"), rs.Variable("lam", rs.Euclidean(1)), sp.Symbol("tau")
    equation = symmetric("A") * z + sp.exp(-tau * lam[0]) * symmetric("B") * z - lam[0] * z
    return rs.Problem(
        field={z: equation, lam: vector("c").T * z - sp.OneMatrix(1, 1)}, name="delay_eigenpair"
    )


@cache
def network():
    (u,), c = unknowns("u"), sp.Symbol("c")
    return rs.Problem(field=symmetric("L") * u + c * u.applyfunc(sp.sinh) - vector("f"), name="network")


@cache
def elasticity():
    (u,), c = unknowns("u"), sp.Symbol("c")
    stored = rs.inner(u, symmetric("K") * u) / 2 + c * rs.sum(sp.HadamardPower(u, 4)) / 4
    return rs.Problem(cost=stored - rs.inner(vector("f"), u), name="elasticity")
