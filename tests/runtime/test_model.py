import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, eigsh, gmres, minres
from stored import gallery
from support import NONCONSERVATIVE, RAYLEIGH, poisson, unit

import riemann_symbolic as rs

MATRIX = poisson(30, 1)
POINT = unit(np.random.default_rng(0).standard_normal(30))
PROJECTOR = np.eye(30) - np.outer(POINT, POINT)
SHIFTED = 2 * (MATRIX.toarray() - POINT @ MATRIX @ POINT * np.eye(30))
HESSIAN = PROJECTOR @ SHIFTED @ PROJECTOR


@pytest.fixture
def model():
    return RAYLEIGH.bind(A=MATRIX)


def test_the_derivative_takes_what_scipy_passes(model):
    operator = model.derivative(POINT)
    assert isinstance(operator, LinearOperator) and operator.shape == (30, 30)
    block = np.random.default_rng(1).standard_normal((30, 3))
    frozen = np.broadcast_to(1.0, 30)
    for v in (block, block[:, 0], block[:, :1], np.arange(30), block[:, 0] * (1 + 2j), frozen):
        np.testing.assert_allclose(operator @ v, HESSIAN @ v, atol=1e-12)
        np.testing.assert_allclose(operator.H @ v, HESSIAN @ v, atol=1e-12)
    with pytest.raises(ValueError, match="dimension|shape"):
        operator @ np.ones(31)
    with pytest.raises(rs.DataError, match="31 coordinates"):
        operator.to_tangent(np.ones(31))


def test_minres_and_eigsh(model):
    operator = model.derivative(POINT)
    b = operator.to_vector(model.field(POINT))
    step, failed = minres(operator, -b, rtol=1e-12)
    assert not failed
    np.testing.assert_allclose(HESSIAN @ operator.to_tangent(step), -b, atol=1e-8)
    ends = eigsh(operator, 2, which="BE", return_eigenvectors=False)
    assert sorted(ends) == pytest.approx(np.linalg.eigvalsh(HESSIAN)[[0, -1]])


def test_gmres_on_a_field():
    q = sparse.triu(MATRIX)
    model = NONCONSERVATIVE.bind(Q=q, target=POINT)
    operator, dense = model.derivative(POINT), PROJECTOR @ q @ PROJECTOR
    b = model.manifold.random_tangent(POINT, 0)
    for solved, matrix in ((operator, dense), (operator.T, dense.T)):
        np.testing.assert_allclose(matrix @ gmres(solved, b, rtol=1e-12)[0], b, atol=1e-9)


@pytest.mark.parametrize("family", ["spd", "oblique", "stiefel"])
def test_coordinates_turn_the_metric_into_the_dot_product(family):
    model = gallery.model(family)
    x = model.manifold.random_point(0)
    u, v = (model.manifold.random_tangent(x, seed) for seed in (1, 2))
    operator = model.derivative(x)
    a, b = operator.to_vector(u), operator.to_vector(v)
    assert a @ a == pytest.approx(1) and a @ b == pytest.approx(model.manifold.inner(x, u, v))
    np.testing.assert_allclose(operator.to_vector(operator.to_tangent(a)), a, atol=1e-13)


def test_what_was_returned_survives_later_calls(model):
    x = POINT.copy()
    operator, field = model.derivative(x), model.field(x)
    image = operator @ np.ones(30)
    x[:] = model.manifold.random_point(1)
    model.field(x), model.derivative(x) @ x, operator @ x, rs.minimize(model, x)
    np.testing.assert_allclose(field, PROJECTOR @ (2 * MATRIX @ POINT), atol=1e-13)
    np.testing.assert_array_equal(operator @ np.ones(30), image)


def test_apply_writes_only_where_it_safely_can(model):
    operator, v, out = model.derivative(POINT), np.ones(30), np.empty(30)
    assert operator.apply(v, out) is out
    np.testing.assert_allclose(out, HESSIAN @ v, atol=1e-12)
    for bad in (v, np.empty(29), np.empty(30, np.float32), np.empty(60)[::2]):
        with pytest.raises(rs.DataError, match="apply needs"):
            operator.apply(v, bad)


def test_split_gives_the_sparse_part_and_keeps_the_data_private(model):
    split = model.split(POINT)
    assert sparse.issparse(split.matrix()) and "assemblable" in str(split)
    np.testing.assert_allclose(split.matrix().toarray(), SHIFTED, atol=1e-13)
    for term in split.terms:
        term.left.data[:] = np.nan
    np.testing.assert_allclose(model.split(POINT).matrix().toarray(), SHIFTED, atol=1e-13)


def test_split_of_a_nonlinear_cost_is_its_hessian():
    z = np.linspace(1, 2, 6)
    found = gallery.model("euclidean").split(z).matrix().toarray()
    np.testing.assert_allclose(found, gallery.A.toarray() + np.diag(36 * z**2))


def test_split_of_matrix_variables_is_by_terms_or_columns():
    model = gallery.model("stiefel")
    x = model.manifold.random_point(0)
    v, split, operator = model.manifold.random_tangent(x, 1), model.split(x), model.derivative(x)
    total = {name: sum(t.left @ v[t.source] @ t.right for t in split.terms if t.target == name) for name in x}
    np.testing.assert_allclose(operator.to_vector(total), operator @ operator.to_vector(v), atol=1e-12)
    assert split.matrix(column=1).shape == (9, 9)
    for column in (None, 2):
        with pytest.raises(rs.DataError, match="column"):
            split.matrix(column)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        (np.ones(30), "not on the manifold"),
        (POINT[:5], "shape"),
        (POINT * np.nan, "NaN"),
        (POINT * 1j, "complex"),
        ({"y": POINT}, "'y'"),
        ({}, "no entry for the variable 'x'"),
    ],
)
def test_a_bad_point_is_named(model, point, message):
    for use in (model.derivative, model.split, lambda x: rs.minimize(model, x)):
        with pytest.raises(rs.DataError, match=message):
            use(point)


def test_a_field_has_no_cost():
    with pytest.raises(rs.DataError, match="no cost"):
        NONCONSERVATIVE.bind(Q=MATRIX, target=POINT).cost(POINT)


@pytest.mark.parametrize("family", gallery.DATA)
def test_models_are_pickled_and_copied(family):
    model = gallery.model(family)
    x = model.manifold.random_point(0)
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        np.testing.assert_equal(twin.field(x), model.field(x))


def test_a_problem_is_pickled_and_printed():
    twin = pickle.loads(pickle.dumps(RAYLEIGH))
    assert str(twin) == str(RAYLEIGH) and "grad f" in str(twin) and "Hess f" in str(twin)
    assert r"\operatorname{grad}" in twin.latex() and twin.latex() in twin._repr_latex_()
    assert "∇X" in str(NONCONSERVATIVE)
