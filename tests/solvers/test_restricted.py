"""Costs that are restricted to a basis by projecting their data."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs
from riemann_symbolic.compiler.evaluation.evaluate import dense, evaluate
from riemann_symbolic.runtime.model import instance_of, statement_of
from riemann_symbolic.solvers.eigen import acceleration

n, m, p = sp.symbols("n m p")
A, D = (rs.Parameter(name, (n, n), sparse=True, symmetric=True) for name in "AD")
M, C, E = rs.Parameter("M", (m, n), sparse=True), rs.Parameter("C", (m, p)), rs.Parameter("E", (n, p))
w, d = rs.Parameter("w", (p,)), rs.Parameter("d", (n,))
X, U, G = (
    rs.Variable("X", rs.Stiefel(n, p)),
    rs.Variable("U", rs.Stiefel(m, p)),
    rs.Variable("G", rs.Grassmann(n, p)),
)
S, x = rs.Variable("S", rs.Euclidean(3, 3)), rs.Variable("x", rs.Sphere(n))
Z, H = rs.Variable("Z", rs.Stiefel(n, p, complex=True)), rs.Parameter("H", (n, n), sparse=True, complex=True)

COSTS = {
    "ratio": sp.Trace(X.T * A * X) / sp.Trace(D * X * X.T),
    "procrustes": rs.norm(M * X - C) ** 2,
    "rotated": rs.norm(X * rs.diag(w) - E) + rs.inner(E, A * X) * n,
    "determinant": rs.logdet(X.T * (A * A + rs.diag(d) ** 2) * X),
    "joint diagonal": rs.norm(rs.diag(X.T * A * X)) ** 2 + rs.sum((X.T * D * X).applyfunc(sp.sin)),
    "two sides": rs.norm(U.T * M * X) ** 2 + sp.Trace(X.T * M.T * U) * sp.Trace(S.T * S),
    "low rank": rs.norm(A - X * rs.diag(w) * X.T) ** 2,
    "vector": rs.inner(x, A * x) + rs.inner(d, x) ** 2 + rs.sum(x),
    "complex": rs.norm(H * Z - E) ** 2 + sp.re(sp.Trace(Z.H * H * Z)) ** 2,
}


@pytest.mark.parametrize("name", COSTS)
def test_the_restricted_cost_is_the_cost_on_the_basis(name):
    statement, rng = statement_of(rs.Problem(cost=COSTS[name])), np.random.default_rng(0)
    restriction = statement.derive().restriction
    sizes = {"n": 17, "m": 23, "p": 2}

    def random(node):
        shape = [sizes.get(dim, dim) for dim in node.shape]
        value = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if node.is_complex else 0)
        return value + value.T if node.declared("symmetric") else value

    values, small, bases = {node: random(node) for node in statement.parameters}, {}, {}
    for k, (tall, short) in enumerate(zip(statement.variables, restriction.variables, strict=True)):
        if tall != short:
            sizes[short.rows] = 5
            bases[k] = np.hstack([random(tall) for _ in range(5)])[:, :5]
        small[short] = random(short)
        values[tall] = bases[k] @ small[short] if k in bases else small[short]
    for node, data in restriction.constants.items():
        small[node] = dense(evaluate([data], values, sizes)[0])
    for node, (left, data, right) in restriction.projections.items():
        small[node] = bases[left].conj().T @ dense(evaluate([data], values, sizes)[0])
        small[node] = small[node] if right is None else small[node] @ bases[right]
    (restricted,), (whole,) = (
        evaluate([restriction.cost], small, sizes),
        evaluate([statement.cost], values, sizes),
    )
    assert restricted.item() == pytest.approx(whole.item().real, rel=1e-10)


@pytest.mark.parametrize(
    "cost",
    [rs.sum(X.applyfunc(lambda t: t**4)), rs.norm(rs.diag(X * X.T)), rs.sum((M * X).applyfunc(sp.exp))],
)
def test_entrywise_costs_have_no_restriction(cost):
    assert statement_of(rs.Problem(cost=cost)).derive().restriction is None


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(acceleration, "_LEAST_WORK", 0)
    monkeypatch.setattr(acceleration, "_LEAST_PRODUCTS", 0)


def test_a_trace_ratio_with_a_mass(always):
    size, rng = 300, np.random.default_rng(0)
    R = sparse.random_array((size, size), density=0.02, rng=rng)
    a, below, mass = R + R.T, rng.uniform(1, 3, size), rng.uniform(1, 5, size)
    Y = rs.Variable("Y", rs.Grassmann(n, p, B=rs.Parameter("B", (n, n), sparse=True, symmetric=True)))
    problem = rs.Problem(cost=sp.Trace(Y.T * A * Y) / sp.Trace(Y.T * D * Y))
    result = rs.minimize(
        problem.bind(A=a, D=sparse.diags_array(below), B=sparse.diags_array(mass), p=3), seed=0
    )
    # At the global minimum ρ, and only there, the lowest eigenvalues of A − ρD add up to zero.
    assert result.success and any(step.direction == "subspace" for step in result.history)
    assert abs(la.eigvalsh(a - result.fun * np.diag(below), np.diag(mass))[:3].sum()) < 1e-10


def test_unbalanced_procrustes_takes_fewer_steps(always, monkeypatch):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((900, 300), density=0.03, rng=rng, data_sampler=rng.standard_normal)
    truth = la.qr(rng.standard_normal((300, 4)), mode="economic")[0]
    model = rs.Problem(cost=COSTS["procrustes"]).bind(M=matrix, C=matrix @ truth)
    result = rs.minimize(model, seed=0)
    assert result.success and np.allclose(result.x, truth, atol=1e-8)
    assert (np.diff([step.fun for step in result.history]) <= 1e-12).all()
    monkeypatch.setattr(instance_of(model).binding.program.derivation, "restriction", None)
    assert result.nit < rs.minimize(model, seed=0).nit
