"""Computed positions and KroneckerDelta, against plain loops."""

import math

import numpy as np
import pytest
import sympy as sp
from compiler.interpreter import interpreted

import riemann_symbolic as rs
from riemann_symbolic.compiler.ir import postorder
from riemann_symbolic.runtime.model import statement_of

n, m, e, i, j, h = sp.symbols("n m e i j h")
x, R = rs.Variable("x", rs.Euclidean(n)), rs.Variable("R", rs.Stack(rs.Euclidean(1), n))
w, a = rs.Parameter("w", (m,)), rs.Indices("a", m, into=n)
delta = sp.KroneckerDelta
W, A, H = [0.7, 1.2, 2.5, 3.0, -0.4, -2.5], [4, 0, 6, 2, 2, 5], 0.75
N, M = 7, len(W)
X = np.random.default_rng(0).uniform(1, 2, N)


@pytest.fixture(autouse=True)
def uncompiled():
    with interpreted():
        yield


def bound(problem):
    statement = statement_of(problem)
    names = {node.name for node in statement.parameters} | {"n"}
    names |= {"m"} & {node.stack or node.rows for node in postorder(statement.expressions)}
    return problem.bind(**{k: v for k, v in {"w": W, "a": A, "h": H, "n": N, "m": M}.items() if k in names})


def assert_linear(cost, gradient):
    model = bound(rs.Problem(cost=cost))
    point = X.reshape(np.shape(model.manifold.random_point(0)))
    assert model.cost(point) == pytest.approx(X @ gradient)
    np.testing.assert_allclose(np.ravel(model.field(point)), gradient, atol=1e-12)


POSITIONS = [
    (sp.floor(w[e]) + 3, lambda e: math.floor(W[e]) + 3),
    (sp.ceiling(w[e]) + 2, lambda e: math.ceil(W[e]) + 2),
    (sp.floor(w[e] / h) % n, lambda e: math.floor(W[e] / H) % N),
    (sp.floor(w[e] % 2.5), lambda e: math.floor(W[e] % 2.5)),
    (sp.floor(4 * sp.frac(w[e])), lambda e: math.floor(4 * (W[e] % 1))),
    (sp.Abs(sp.floor(w[e])), lambda e: abs(math.floor(W[e]))),
    (sp.floor(0.7 * e), lambda e: math.floor(0.7 * e)),
    (sp.floor(sp.sqrt(e + 3)), lambda e: math.isqrt(e + 3)),
    (-sp.Mod(e, -3), lambda e: -(e % -3)),
    (e // (4 - n) + 2, lambda e: e // (4 - N) + 2),
    ((e - 4) // 3 + 2, lambda e: (e - 4) // 3 + 2),
    (49 * e // n**2, lambda e: e),
    ((e - e % 3) / 3, lambda e: e // 3),
    ((e // 2) ** 2, lambda e: (e // 2) ** 2),
    (3**e % n, lambda e: 3**e % N),
    ((-1) ** e + 1, lambda e: (-1) ** e + 1),
    (sp.Min(e + 3, n - 1), lambda e: min(e + 3, N - 1)),
    (sp.Max(a[e] - 3, 0), lambda e: max(A[e] - 3, 0)),
    (a[sp.ceiling(e / 2)] // 2, lambda e: A[-(-e // 2)] // 2),
    (n // 2, lambda e: N // 2),
]


@pytest.mark.parametrize(("position", "loop"), POSITIONS, ids=[str(case[0]) for case in POSITIONS])
def test_a_computed_position(position, loop):
    gradient = np.bincount([loop(k) for k in range(M)], W, N)
    for picked in (x[position], R[position][0], sp.Sum(delta(position, i) * x[i], (i, 0, n - 1))):
        assert_linear(sp.Sum(w[e] * picked, (e, 0, m - 1)), gradient)


@pytest.mark.parametrize(
    ("position", "cause"),
    [
        (w[e], "not a whole number"),
        (sp.floor(w[e]), "negative"),
        (e % (n - 7), "division by zero"),
        (e // a[e], "division by zero"),
        (10 ** (5 * e) % n, "last digits are lost"),
        (sp.floor(x[e]), "cannot depend on a variable"),
        (e + j // 2, "must stand inside a Sum"),
    ],
)
def test_a_position_without_a_value_is_refused(position, cause):
    with pytest.raises((rs.DataError, rs.ExpressionError), match=cause):
        bound(rs.Problem(cost=sp.Sum(w[e] * x[position], (e, 0, m - 1))))


def test_rounded_limits_and_the_ends_of_slices():
    k = np.arange(N)
    assert_linear(sp.Sum(i * x[i], (i, n // 2, n - 1)), k * (k >= N // 2))
    assert_linear(rs.sum(x[sp.ceiling(n / 3) :]), k >= 3)
    assert_linear(x[1:][-1] + 2 * x[::2][-2] + 4 * x[::-1][-1] + 8 * x[:-1][1:][-1], [4, 0, 0, 0, 2, 8, 1])


@pytest.mark.parametrize("place", [-1, 0, 2, 9, n - 1, n, -n, n // 2, n / 2], ids=str)
def test_a_delta_of_one_index(place):
    value, k = float(sp.sympify(place).subs(n, N)), np.arange(N)
    for first, last in ((0, 0), (1, 2)):
        expected = (1 + (k == value)) * (k >= first) * (k < N - last)
        for item in (x[i], rs.sum(R[i])):
            assert_linear(sp.Sum((1 + delta(i, place)) * item, (i, first, n - 1 - last)), expected)


@pytest.mark.parametrize("other", [j, j + 1, j - 2, j + n, j + n // 2, n - 1 - j, 2 * j - 3], ids=str)
def test_a_delta_of_two_indices(other):
    for rows, columns in (((0, n - 1), (0, n - 1)), ((2, n - 2), (-1, 3))):
        spans = [range(first, sp.sympify(last).subs(n, N) + 1) for first, last in (rows, columns)]
        expected = np.ones(N)
        for k in spans[1]:
            if (row := other.subs({j: k, n: N})) in spans[0]:
                expected[row] += k + 5
        assert_linear(
            rs.sum(x) + sp.Sum(delta(i, other) * x[i] * (j + 5), (i, *rows), (j, *columns)), expected
        )


def test_a_delta_keeps_its_own_range():
    k = np.arange(N)
    assert_linear(sp.Sum(delta(i, j, (2, 4)) * x[i], (i, 0, n - 1), (j, 0, n - 1)), (k >= 2) & (k <= 4))
    terms = sp.Sum(delta(a[e], i, (2, 4)) * w[e], (e, 0, m - 1))
    assert_linear(sp.Sum(terms * rs.sum(R[i]), (i, 0, n - 1)), np.bincount(A, W) * (k >= 2) * (k <= 4))


@pytest.mark.parametrize("position", [a[e], a[e] + 1, a[e] - 2, e - 1, w[e], n - 1], ids=str)
def test_terms_that_belong_to_no_item_do_not_count(position):
    values = [position.xreplace({a[e]: A[k], w[e]: W[k]}) for k in range(M)]
    values = [float(sp.sympify(value).subs({e: k, n: N})) for k, value in enumerate(values)]
    expected = np.array([sum(W[k] * (t + 1) for k in range(M) if values[k] == t) for t in range(N)])
    own = sp.Sum(delta(position, i) * w[e] * (i + 1) * R[i][0], (e, 0, m - 1))
    assert_linear(sp.Sum(own, (i, 1, n - 1)), expected * (np.arange(N) > 0))
    field = bound(rs.Problem(field={R[i]: sp.Matrix([own])})).field(X.reshape(N, 1))
    np.testing.assert_allclose(field.ravel(), expected * X)


def test_deltas_in_constraints():
    ends = delta(i, -1) + 2 * delta(i, n - 1) + 4 * delta(i, n)
    shift = sp.FunctionMatrix(n, n, sp.Lambda((i, j), delta(i + 1, j)))
    model = rs.Problem(cost=rs.sum(x), equalities=[x[i] - ends, shift * x]).bind(n=N)
    expected = np.r_[X[:-1], X[-1] - 2, X[1:], 0]
    np.testing.assert_allclose(model._constraints.values([X[:, None]]), expected)


def test_a_shifted_delta_stays_sparse():
    cost = sp.Sum(delta(i + 1, j) * x[i] * x[j], (i, 0, n - 1), (j, 0, n - 1))
    model = rs.Problem(cost=cost).bind(n=10**6)
    assert model._instance.binding.product_work < 10**8


def test_a_computed_position_survives_export(tmp_path):
    problem = rs.Problem(cost=sp.Sum(x[sp.floor(w[e] / h) % n], (e, 0, m - 1)))
    assert "mod(floor(divide(" in str(problem)
    assert bound(rs.load(problem.generate(tmp_path))).cost(X) == bound(problem).cost(X)
