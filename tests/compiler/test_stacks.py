"""Stacks, indices and sums over terms, against loops in NumPy and finite differences."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from compiler import stacked
from compiler.interpreter import interpreted
from compiler.oracle import check_model
from compiler.stacked import G, Q, R, a, b, e, edges, i, items, j, k, points, rows, t, w, x, y

import riemann_symbolic as rs
from riemann_symbolic.compiler.ir import Node

POSES = stacked.COSTS["poses"][0]


@pytest.mark.parametrize("name", [*stacked.COSTS, *stacked.FIELDS])
def test_interpreted(name, tmp_path):
    with interpreted():
        problem, reference = stacked.case(name)
        assert problem.latex()
        check_model(stacked.bind(rs.load(problem.generate(tmp_path))), reference)


@pytest.mark.parametrize("name", ["poses", "inverses", "complex", "mixture", "consensus"])
def test_compiled(name):
    problem, reference = stacked.case(name)
    check_model(stacked.bind(problem), reference)


def test_a_product_is_one_pass_over_the_terms_and_one_over_the_items():
    with interpreted():
        steps = stacked.bind(rs.Problem(cost=POSES))._instance.binding.program.routines["product"].steps
    assert not any(isinstance(step, Node) for step in steps)
    assert [step.step.rows for step in steps] == ["m", "k", None]


def test_kernels_do_not_depend_on_the_count():
    problem, values = rs.Problem(cost=POSES), stacked.data()
    data = {name: values[name] for name in ("a", "b", "Q", "v", "w")}
    few = problem.bind(k=5, **data)
    many = problem.bind(k=5000, **{name: np.repeat(value, 99, axis=0) for name, value in data.items()})
    assert few._instance.binding.kernels is many._instance.binding.kernels


def test_a_singular_item_has_a_zero_determinant_and_spoils_no_other():
    matrices = np.array([[[0.0, 1, 0], [1, 0, 0], [0, 0, 2]], np.ones((3, 3)), np.zeros((3, 3))])
    with interpreted():
        assert rs.Problem(cost=sp.Sum(sp.Determinant(G[i]), items)).bind(k=3).cost(matrices) == pytest.approx(
            -2
        )
        inverse = rs.Problem(field=G[i].inv()).bind(k=3).field(matrices)
    np.testing.assert_allclose(inverse[0], np.linalg.inv(matrices[0]))
    assert np.isnan(inverse[1:]).all()


def test_a_mixture_is_finite_far_from_every_component():
    mu = stacked.mu
    density = sp.exp(-(rs.norm(points[j] - mu[i]) ** 2) / 2)
    with interpreted():
        problem = rs.Problem(cost=-sp.Sum(sp.log(sp.Sum(density, items)), rows))
        model, centres = problem.bind(k=2, points=[[100.0], [0.0]]), np.array([[0.0], [1.0]])
        assert model.cost(centres) == pytest.approx(99**2 / 2 - np.log1p(np.exp(-0.5)))
        share = 1 / (1 + np.exp(0.5))
        np.testing.assert_allclose(model.field(centres), [[0], [-99 + share]], atol=1e-12)


def test_a_term_of_weight_zero_does_not_count_even_if_it_is_infinite():
    with interpreted():
        problem = rs.Problem(cost=sp.Sum(w[e] * sp.log(rs.norm(t[a[e]] - t[b[e]])), edges))
        model = problem.bind(k=2, a=[0, 0], b=[1, 0], w=[1, 0])
        assert model.cost([[0, 0, 0], [2, 0, 0]]) == pytest.approx(np.log(2))
        np.testing.assert_allclose(model.field([[0, 0, 0], [2, 0, 0]])[:, 0], [-0.5, 0.5])


@pytest.mark.parametrize("length", range(3, 9))
def test_steps_count_as_in_numpy(length):
    values = np.arange(1.0, length + 1)
    for key in (np.s_[::2], np.s_[1::3], np.s_[::-1], np.s_[-2::-2], np.s_[:-1:2]):
        for vector, sizes in ((x, {"n": length}), (rs.Variable("x", rs.Euclidean(length)), {})):
            with interpreted():
                cost = rs.Problem(cost=rs.norm(vector[key]) ** 2).bind(**sizes).cost(values)
            assert cost == pytest.approx(np.sum(values[key] ** 2))


@pytest.mark.parametrize(
    ("heads", "message"),
    [
        ([0, 5, 1], "'b'.* 5 at position 1, which is beyond the last, 4"),
        ([0, 1, -1], "'b'.* -1 at position 2, which is negative"),
        ([1.5, 1, 2], "'b'.* 1.5 at position 0, which is not a whole number"),
        ([0, np.nan, 2], "'b'.* nan at position 1"),
        ([0, 2**32, 2], "'b'.* 4294967296 at position 1"),
        ([True, False, True], "'b' must be whole numbers.*flatnonzero"),
        (["0", "1", "2"], "'b' must be whole numbers"),
        ([[0, 1], [1, 2], [2, 3]], "'b' must be one list"),
        ([0, 1], "'b'.*m = 3"),
    ],
)
def test_bad_indices_are_refused_by_name_and_position(heads, message):
    with pytest.raises(rs.DataError, match=message):
        rs.Problem(cost=sp.Sum(rs.inner(t[a[e]], t[b[e]]), edges)).bind(k=5, a=[0, 1, 2], b=heads)


@pytest.mark.parametrize("term", [rs.norm(t[a[e] + 1]), y[a[e] + 1] ** 2, y[a[e] / 3] ** 2])
def test_a_computed_index_is_checked_too(term):
    with interpreted(), pytest.raises(rs.DataError, match="made from 'a'.* at position 2"):
        rs.Problem(cost=sp.Sum(term, edges)).bind(k=5, a=[0, 3, 4])


def test_indices_are_copied():
    tails = np.array([0, 1], np.int32)
    with interpreted():
        model = rs.Problem(cost=sp.Sum(t[a[e]][0], edges)).bind(k=2, a=tails)
        tails[:] = 99
        assert model.cost([[1, 0, 0], [2, 0, 0]]) == 3


@pytest.mark.parametrize(
    "misuse", [lambda: R * Q[e], lambda: R.T, lambda: rs.norm(R), lambda: y[a], lambda: list(R)]
)
def test_a_whole_stack_is_no_expression(misuse):
    with pytest.raises(TypeError, match=r"write \w\[i\] inside sp.Sum"):
        misuse()


def test_a_point_names_its_bad_item():
    point = np.tile(np.eye(3), (4, 1, 1))
    point[2, 0, 0] = -1
    with interpreted(), pytest.raises(rs.DataError, match="item 2: its determinant"):
        rs.Problem(cost=sp.Sum(sp.Trace(R[i]), items)).bind(k=4).derivative(point)


def test_items_of_a_grassmann_stack_must_each_be_free_of_their_basis():
    span = stacked.span
    with interpreted(), pytest.raises(rs.DataError, match="depends on the basis"):
        stacked.bind(rs.Problem(cost=sp.Sum(sp.Trace(span[a[e]].T * span[b[e]]), edges)))


def test_the_count_is_asked_for():
    with pytest.raises(rs.DataError, match=rf"bind\({k}=5\)"):
        rs.Problem(cost=sp.Sum(t[a[e]][0], edges)).bind(a=[0, 1])


def test_a_sparse_factor_leaves_a_term_for_each_stored_entry():
    count, weights = 100_000, rs.Parameter("W", (k, k), sparse=True)
    cost = sp.Sum(weights[i, j] * rs.inner(t[i], t[j]), items, (j, 0, k - 1))
    model = rs.Problem(cost=cost).bind(W=sparse.eye_array(count, k=1))
    assert model.cost(np.ones((count, 3))) == 3 * (count - 1)
    assert model.rebind(W=sparse.eye_array(count)).cost(np.ones((count, 3))) == 3 * count
    assert pickle.loads(pickle.dumps(model)).cost(np.ones((count, 3))) == 3 * (count - 1)
