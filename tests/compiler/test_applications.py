"""Everyday problems at every kind of size, their memory, and the formulas known for some of them."""

import tracemalloc

import numpy as np
import pytest
import sympy as sp
from compiler import applications
from compiler.applications import COSTS, FIELDS, A, B, D, P, R, X, b, bind, data, n, problem, x
from compiler.interpreter import interpreted
from compiler.oracle import assert_close, check_model

import riemann_symbolic as rs
from riemann_symbolic.compiler.evaluation.evaluate import dense
from riemann_symbolic.compiler.ir import postorder
from riemann_symbolic.runtime.point import Point

EVERY = COSTS | FIELDS
SQUARE = {"f1", "f2", "procrustes", "karcher", "karcher_by_trace", "riccati", "karcher_field"}
i, j = sp.symbols("i j")


@pytest.mark.parametrize("name", EVERY)
def test_every_small_size(name):
    with interpreted():
        declared = problem(name)
        for sizes in ((7, 9, 3, 4), (7, 5, 1, 2), (4, 4, 4, 4), (1, 1, 1, 1)):
            applications.check(declared, EVERY[name][1], data(*sizes))


@pytest.mark.parametrize(
    ("name", "widths"),
    [("gross_pitaevskii", [1]), ("hermitian", [1]), ("brockett", [1, 3, 8, 11, 97]), ("completion", [5])],
)
def test_compiled_kernels_over_many_chunks_and_tiles(name, widths):
    declared = problem(name)
    for p in widths:
        values = data(n=150 if p > 96 else 30_011, m=20_003, p=p, with_dense=False)
        check_model(bind(declared, values), lambda d=values, **point: SPARSE_COSTS[name](d, **point))


def _completion(d, E, F):
    W = d["W"].tocoo()
    fitted = W.copy()
    fitted.data *= np.sum(E[W.row] * F[W.col], axis=1)
    return ((fitted - d["R"]) ** 2).sum() + d["beta"] * (np.sum(E**2) + np.sum(F**2))


SPARSE_COSTS = {
    "gross_pitaevskii": lambda d, x: np.sum(x * (d["A"] @ x + d["b"] * x) / 2 + d["beta"] * x**4 / 4),
    "hermitian": lambda d, z: np.vdot(z, d["H"] @ z),
    "brockett": lambda d, X: np.sum(X * (d["A"] @ X @ d["N"])),
    "completion": _completion,
}


@pytest.mark.parametrize("name", ["gross_pitaevskii", "brockett", "completion"])
def test_memory_is_linear_and_a_product_allocates_nothing_large(name):
    declared, values = problem(name), data(n=50_000, m=50_000, p=4, with_dense=False)
    small = bind(declared, data())
    small.derivative(small.manifold.random_point(0)) @ np.ones(small._instance.binding.layout.size)
    tracemalloc.start()
    try:
        model = bind(declared, values)
        derivative = model.derivative(model.manifold.random_point(0))
        v, out = np.ones(derivative.shape[0]), np.empty(derivative.shape[0])
        derivative.apply(v, out)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.reset_peak()
        derivative.apply(v, out)
        assert tracemalloc.get_traced_memory()[1] - held < 50_000
    finally:
        tracemalloc.stop()
    assert peak < 40 * v.nbytes + 10 * values["A"].data.nbytes


THIN = [
    rs.norm(A - X * X.T) ** 2,
    sp.Trace((X * X.T * A) ** 2),
    rs.norm((sp.Identity(n) - X * X.T) * A * X) ** 2,
    rs.norm(A * X * X.T - X * X.T * A) ** 2,
    rs.norm(R - R * X * X.T) ** 2,
    rs.norm(rs.diag(x) - X * X.T) ** 2,
    rs.sum(sp.HadamardProduct(A, (X * X.T).applyfunc(sp.exp))),
    sp.Trace(X.T * B**-1 * X),
    x.T * (A + sp.OneMatrix(n, n) + b * b.T) ** 2 * x,
    sp.Sum((x[i] - x[j]) ** 2 + A[i, j] * sp.cos(x[i] - x[j]), (i, 0, n - 1), (j, 0, n - 1)),
]


@pytest.mark.parametrize("cost", [name for name in EVERY if name not in SQUARE] + THIN, ids=str)
def test_nothing_large_is_formed(cost):
    declared = problem(cost) if isinstance(cost, str) else rs.Problem(cost=cost)
    outputs = [node for routine in declared._program()[0].routines.values() for node in routine.outputs]
    formed = [node for node in postorder(outputs) if not node.sparse and node.op != "factor"]
    assert [node for node in formed if set(node.shape) <= {"n", "m"}] == []


def test_the_square_of_a_negated_vector():
    y = rs.Variable("y", rs.Euclidean(n))
    with interpreted():
        model = rs.Problem(field=sp.HadamardPower(-y, 2)).bind(n=2)
        assert model.field([2.0, 3.0]).tolist() == [4.0, 9.0]


@pytest.mark.parametrize("name", "HIJKLM")
def test_the_diagonal_of_a_hermitian_matrix(name):
    """The name decides which of H and its transpose is the canonical one."""
    H = rs.Parameter(name, (n, n), sparse=True, complex=True, hermitian=True)
    values = data() | {name: data()["H"]}
    with interpreted():
        declared = rs.Problem(cost=rs.inner(rs.diag(H), x) + sp.re(sp.Trace(H)))
        applications.check(declared, lambda d, x: d.H.diagonal().real @ (x + 1), values)


def test_a_real_sum_stays_real_beside_its_imaginary_multiple():
    y = rs.Variable("y", rs.Euclidean(n))
    field = y + b + A * y + (sp.I * y + sp.I * b).applyfunc(lambda t: sp.re(sp.exp(t), evaluate=False))
    with interpreted():
        applications.check(rs.Problem(field=field), lambda d, y: y + d.b + d.A @ y + np.cos(y + d.b), data())


@pytest.mark.parametrize("is_complex", [False, True])
def test_every_elementary_function_compiles(is_complex):
    y, t = rs.Variable("y", rs.Euclidean(n, complex=is_complex)), sp.Symbol("t")
    functions = [
        sp.exp,
        sp.sin,
        sp.cos,
        sp.tan,
        sp.sinh,
        sp.cosh,
        sp.tanh,
        sp.asin,
        sp.acos,
        sp.atan,
        sp.asinh,
    ]
    terms = [f(t / 5) for f in [*functions, sp.atanh]] + [sp.log(t + 6), sp.acosh(t + 6), sp.Abs(t)]
    terms += [(t + 6) ** e for e in (-1, -2, -17, 3, 0.5, -0.5, 1.3)]
    formula = sp.Add(*terms) + (0 if is_complex else sp.erf(t) + sp.sign(t))
    reference = sp.lambdify(t, formula, ["scipy", "numpy"])
    check_model(rs.Problem(field=y.applyfunc(sp.Lambda(t, formula))).bind(n=9), lambda y: reference(y))


@pytest.mark.parametrize("field", [rs.expm(P / 4 + D), (D - 2 * P) ** -1, (D - P).T * (D * P + P)], ids=str)
def test_points_that_share_temporaries_keep_their_own_views_and_factorisations(field):
    with interpreted():
        model, shared = bind(rs.Problem(field=field), data()), {}
        first, second = (Point(model._instance.binding, shared) for _ in range(2))
        model._instance.at([model.manifold.random_point(0)], first)
        model._instance.at([model.manifold.random_point(1)], second)
        v, alone = np.eye(7).ravel(), model._instance.at([model.manifold.random_point(0)])
        assert_close(first.apply("product", v, 0 * v), alone.apply("product", v, 0 * v), 1e-13)


def _applied(model, point, tangent):
    derivative = model.derivative(point)
    return derivative.to_tangent(derivative @ derivative.to_vector(tangent))


def _start(name):
    values = data()
    model = bind(problem(name), values)
    point = model.manifold.random_point(0)
    arrays = {key: dense(value) for key, value in values.items()}
    return model, arrays, point, model.manifold.random_tangent(point, 1)


def test_the_formulas_on_the_sphere():
    with interpreted():
        model, d, p, v = _start("rayleigh")
        projector = np.eye(7) - np.outer(p, p)
        assert_close(model.field(p), 2 * projector @ d["A"] @ p, 1e-10)
        assert_close(_applied(model, p, v), 2 * projector @ (d["A"] @ v - (p @ d["A"] @ p) * v), 1e-10)
        model, d, p, v = _start("nonconservative")
        ambient = d["Q"] @ (p - d["b"][:, 0])
        assert_close(_applied(model, p, v), projector @ d["Q"] @ v - (p @ ambient) * v, 1e-10)


def test_the_formulas_of_the_truncated_svd():
    def sym(a):
        return (a + a.T) / 2

    with interpreted():
        model, d, point, tangent = _start("svd")
        (P, Q), (V, U), A, N = point.values(), tangent.values(), d["R"], d["N"]
        S1, S2 = sym(P.T @ A @ Q @ N), sym(Q.T @ A.T @ P @ N)
        assert_close(model.field(point), {"U": P @ S1 - A @ Q @ N, "X": Q @ S2 - A.T @ P @ N}, 1e-10)
        left, right = V @ S1 - A @ U @ N, U @ S2 - A.T @ V @ N
        expected = {"U": left - P @ sym(P.T @ left), "X": right - Q @ sym(Q.T @ right)}
        assert_close(_applied(model, point, tangent), expected, 1e-10)


@pytest.mark.parametrize("name", ["f1", "f2"])
def test_the_formulas_and_the_sylvester_structure_on_spd(name):
    with interpreted():
        model, _, P, V = _start(name)
        eye, inverse = np.eye(7), np.linalg.inv(P)
        gradient, factor, merit = {
            "f1": (P - eye, inverse / 2, eye - inverse),
            "f2": (P - P @ P, -P / 2, P @ P @ P - P @ P),
        }[name]
        assert_close(model.field(P), gradient, 1e-10)
        assert_close(_applied(model, P, V), factor @ V + V @ factor, 1e-10)
        assert_close(_applied(model, P, gradient), merit, 1e-10)
        structure = model._instance.binding.program.derivation.structure
        assert not (structure.remainder or structure.entrywise)
        factors = [model._instance.at([P]).values([block.left, block.right]) for block in structure.blocks]
        assert sorted((block.left.sparse, block.right.sparse) for block in structure.blocks) == [
            (0, 1),
            (1, 0),
        ]
        assert_close(sum(left @ V @ right for left, right in factors), factor @ V + V @ factor, 1e-10)


def test_identities_cancel_before_they_can_swamp_a_small_hessian():
    with interpreted():
        model, _, P, V = _start("f1")
        expected = (np.linalg.solve(P, V) + np.linalg.solve(P, V).T) / 2e12
        assert_close(_applied(model, 1e12 * P, V), expected, 1e-10)
