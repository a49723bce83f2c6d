"""Whole problems on stacks and graphs, beside SciPy."""

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from scipy.optimize import least_squares
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp, softmax

import riemann_symbolic as rs

e, i, j, k, m, p = sp.symbols("e i j k m p")
edges, items = (e, 0, m - 1), (i, 0, k - 1)
a, b = rs.Indices("a", m, into=k), rs.Indices("b", m, into=k)
x, y = rs.Variable("x", rs.Stack(rs.Euclidean(2), k)), rs.Variable("y", rs.Euclidean(k))
w = rs.Parameter("w", (m,))


def test_derivatives_are_checked_on_a_stack_of_matrices():
    R, Q = rs.Variable("R", rs.Stack(rs.Rotations(3), k)), rs.Parameter("Q", (m, 3, 3))
    problem = rs.Problem(cost=sp.Sum(rs.norm(R[b[e]] - R[a[e]] * Q[e]) ** 2, edges))
    model = problem.bind(k=4, a=[0, 1, 2], b=[1, 2, 2], Q=Rotation.random(3, 0).as_matrix())
    report = rs.check_derivatives(model)
    assert report.passed and report.verdicts["derivative"].tolerance < 1e-5


@pytest.mark.parametrize("is_listed", [True, False], ids=["self-loops", "all pairs"])
def test_a_point_has_no_slope_in_its_distance_to_itself(is_listed):
    rng = np.random.default_rng(0)
    start, (tails, heads) = rng.standard_normal((6, 2)), np.indices((6, 6)).reshape(2, -1)
    ranges = np.linalg.norm(start[tails] - start[heads], axis=1) + 0.1 * rng.random(36)
    if is_listed:
        cost = sp.Sum((rs.norm(x[a[e]] - x[b[e]]) - w[e]) ** 2, edges)
        model = rs.Problem(cost=cost).bind(k=6, a=tails, b=heads, w=ranges)
    else:
        cost = sp.Sum((rs.norm(x[i] - x[j]) - rs.Parameter("D", (k, k))[i, j]) ** 2, items, (j, 0, k - 1))
        model = rs.Problem(cost=cost).bind(D=ranges.reshape(6, 6))

    def misfits(flat):
        return np.linalg.norm(flat.reshape(6, 2)[tails] - flat.reshape(6, 2)[heads], axis=1) - ranges

    result = rs.minimize(model, start)
    expected = least_squares(misfits, start.ravel(), "3-point", ftol=1e-14, xtol=1e-14, gtol=1e-14)
    assert result.success and result.fun == pytest.approx(2 * expected.cost)
    np.testing.assert_allclose(pdist(result.x), pdist(expected.x.reshape(6, 2)), rtol=1e-6)


def test_a_constant_beside_a_nested_sum_of_exponentials_does_not_overflow():
    cost = sp.Sum(sp.log(1 + sp.Sum(sp.KroneckerDelta(a[e], i) * sp.exp(y[b[e]]), edges)), items)
    model = rs.Problem(cost=cost).bind(k=4, a=[0, 0, 1, 2], b=[0, 1, 2, 3])
    point = np.array([900.0, 901.0, -900.0, 0.5])
    groups = [np.r_[0, point[members]] for members in ([0, 1], [2], [3])]
    assert model.cost(point) == pytest.approx(sum(map(logsumexp, groups)))
    np.testing.assert_allclose(model.field(point), np.concatenate([softmax(own)[1:] for own in groups]))


def test_a_power_whose_exponent_is_data_can_be_preconditioned():
    """A p-Laplacian on a path, whose fluxes are the sums of the loads beyond them."""
    D, load = rs.Parameter("D", (k, k), sparse=True), rs.Parameter("load", (k,))
    problem = rs.Problem(cost=sp.Sum(sp.Abs((D * y)[i, 0]) ** p, items) / p - rs.inner(load, y))
    differences = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(200, 200))
    model = problem.bind(D=differences, load=np.ones(200), p=3.0)
    result = rs.minimize(model, np.arange(1.0, 201), preconditioner="direct")
    assert result.success and result.history[0].preconditioner == "direct"
    np.testing.assert_allclose(differences @ result.x, np.sqrt(np.arange(200, 0, -1)), rtol=1e-7)


@pytest.mark.parametrize(("spring", "kind"), [(1.0, "minimum"), (0.0, "degenerate"), (-1e-5, "saddle")])
def test_a_long_chain_is_classified(spring, kind):
    count = 10_000
    cost = sp.Sum(rs.norm(x[a[e]] - x[b[e]]) ** 2, edges) + p * rs.norm(x[0]) ** 2
    model = rs.Problem(cost=cost).bind(k=count, a=np.arange(count - 1), b=np.arange(1, count), p=spring)
    found = rs.classify(model, np.zeros((count, 2)))
    assert found.kind == kind
    if kind == "minimum":
        assert found.smallest == pytest.approx(8 * np.sin(np.pi / (4 * count + 2)) ** 2, rel=1e-5, abs=0)
