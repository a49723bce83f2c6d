"""rs.squared_distance and model.manifold.distance, against the length of a geodesic that is known."""

import numpy as np
import pytest
import scipy.linalg as la
import sympy as sp
from compiler.applications import ELLIPSOID, B, i, n
from compiler.interpreter import interpreted
from compiler.oracle import assert_close, check_model

import riemann_symbolic as rs

MANIFOLDS = {
    "Euclidean": rs.Euclidean(3, 2, complex=True),
    "Sphere": rs.Sphere(3),
    "Sphere-complex": rs.Sphere(2, complex=True),
    "matrix-sphere": rs.Sphere(3, 2),
    "Oblique": rs.Oblique(2, 3),
    "phases": rs.Oblique(3, 1, complex=True),
    "Rotations-2": rs.Rotations(2),
    "Rotations-3": rs.Rotations(3),
    "Rotations-4": rs.Rotations(4),
    "unitary": rs.Stiefel(2, 2, complex=True),
    "lines": rs.Grassmann(3, 1),
    "Grassmann": rs.Grassmann(5, 3),
    "Grassmann-complex": rs.Grassmann(4, 2, complex=True),
    "SPD": rs.SPD(3),
    "SPD-complex": rs.SPD(2, complex=True),
    "Hyperbolic": rs.Hyperbolic(3),
    "Positive": rs.Positive(3, 2),
    "Simplex": rs.Simplex(3, 2),
}


@pytest.fixture(autouse=True)
def uncompiled():
    with interpreted():
        yield


@pytest.mark.parametrize("name", MANIFOLDS)
def test_the_distance_to_data_along_a_geodesic(name):
    declared = MANIFOLDS[name]
    x, Y = rs.Variable("x", declared), rs.Parameter("Y", declared.shape, complex=declared.is_complex)
    y = declared.random_point(np.random.default_rng(0))
    model = rs.Problem(cost=rs.squared_distance(x, Y) / 2).bind(Y=y)
    manifold = model.manifold
    v = manifold.random_tangent(y, 1)
    for length in (0.0, 1e-9, 1e-3, 0.1, 0.6):
        point = manifold.retract(y, length * v, "exp")
        assert manifold.distance(point, y) == pytest.approx(length, abs=1e-14)
        assert np.sqrt(2 * abs(model.cost(point))) == pytest.approx(length, abs=1e-14)
        # The gradient points along the geodesic, and is an eigenvector of the Hessian with eigenvalue 1.
        derivative = model.derivative(point)
        gradient = derivative.to_vector(model.field(point))
        assert np.linalg.norm(gradient) == pytest.approx(length, abs=1e-13)
        way = gradient if length > 1e-6 else derivative.to_vector(manifold.random_tangent(point, 2))
        assert_close(derivative @ way, way, 1e-10)


@pytest.mark.parametrize("name", ["Rotations-3", "Grassmann", "SPD-complex", "Hyperbolic", "Simplex"])
def test_distances_between_the_items_of_a_stack(name):
    x, a = rs.Variable("x", rs.Stack(MANIFOLDS[name], 2)), rs.Indices("a", 2, into=2)
    # One term joins an item to itself.
    model = rs.Problem(cost=sp.Sum(rs.squared_distance(x[i], x[a[i]]), (i, 0, 1))).bind(a=[1, 1])
    check_model(model, lambda x: MANIFOLDS[name].distance(x[0], x[1]) ** 2)


def turned(*angles, odd=0):
    return la.block_diag(*([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]] for t in angles), np.eye(odd))


# The angle of the cut locus, the squared speed, and a geodesic by its angle. Other angles stay as they are.
GEODESICS = {
    "Sphere": (np.pi, 1, lambda t: turned(t, odd=1)[:, :1]),
    "Rotations-2": (np.pi, 2, turned),
    "Rotations-3": (np.pi, 2, lambda t: turned(t, odd=1)),
    "Rotations-4": (np.pi, 2, lambda t: turned(t, 0)),
    "unitary": (np.pi, 1, lambda t: np.diag(np.exp([1j * t, 0]))),
    "lines": (np.pi / 2, 1, lambda t: turned(t, odd=1)[:, :1]),
    "Grassmann": (np.pi / 2, 1, lambda t: turned(t, 0, odd=1)[:, [0, 2, 4]]),
}


@pytest.mark.parametrize("name", GEODESICS)
def test_the_distance_up_to_the_cut_locus(name):
    declared, (limit, speed, geodesic) = MANIFOLDS[name], GEODESICS[name]
    rng = np.random.default_rng(0)
    left = rs.Rotations(declared.rows).random_point(rng)
    right = rs.Rotations(declared.cols).random_point(rng)
    x, Y = rs.Variable("x", declared), rs.Parameter("Y", declared.shape, complex=declared.is_complex)
    model = rs.Problem(cost=rs.squared_distance(x, Y) / 2).bind(Y=left @ geodesic(0) @ right)
    is_exact = name in ("Rotations-2", "Rotations-3", "unitary", "lines", "Grassmann")
    for gap in (1.0, 0.8, 1e-4, 1e-8, *[1e-12] * is_exact):
        angle = limit - gap
        point = left @ geodesic(angle) @ right
        velocity = left @ (geodesic(angle + np.pi / 2) - geodesic(angle - np.pi / 2)) @ right / 2
        assert model.cost(point) == pytest.approx(speed * angle**2 / 2, rel=1e-12)
        assert_close(model.field(point), angle * velocity, 1e-14 / gap if name == "Sphere" else 1e-12)
        derivative = model.derivative(point)
        way = derivative.to_vector(velocity)
        assert way @ (derivative @ way) == pytest.approx(speed, rel=1e-11 if is_exact else 1e-5)


@pytest.mark.parametrize("gap", [0, 1e-8])
def test_a_half_turn_has_a_gradient_from_one_side(gap):
    X, C = rs.Variable("X", rs.Rotations(3)), rs.Parameter("C", (3, 3))
    problem = rs.Problem(cost=rs.squared_distance(X, C))
    for axis in np.array([[1, 2, 2], [3, 0, 0], [1, -1, 0]]):
        axis = axis / np.linalg.norm(axis)
        turn = 2 * np.outer(axis, axis) - np.eye(3) + gap * np.cross(np.eye(3), axis)
        model = problem.bind(C=turn)
        assert np.linalg.norm(model.field(np.eye(3))) == pytest.approx(8**0.5 * (np.pi - gap), rel=1e-14)


def manifold_of(*declared):
    variables = map(rs.Variable, "xy", declared)
    return rs.Problem(cost=sp.Add(*(rs.sum(x) for x in variables))).bind().manifold


def test_the_farthest_points_and_a_product():
    x, half_turn = np.array([0.6, 0.8, 0.0]), np.diag([-1.0, -1.0, 1.0])
    product = manifold_of(rs.Sphere(3), rs.Rotations(3))
    assert product.distance({"x": x, "y": np.eye(3)}, {"x": -x, "y": half_turn}) == pytest.approx(
        np.pi * np.sqrt(1 + 2)
    )
    assert manifold_of(rs.Stiefel(3, 3)).distance(np.eye(3), -half_turn) == np.inf


def test_neighbours_far_from_the_hyperbolic_origin():
    # Their Minkowski product has an error of 0.01.
    x, y = (np.r_[np.cosh(r), np.sinh(r) * np.array([0.6, 0.8])] for r in (16, 16.01))
    assert manifold_of(rs.Hyperbolic(2)).distance(x, y) == pytest.approx(0.01, rel=1e-6)


@pytest.mark.parametrize(
    "declared", [rs.Stiefel(n, 2), rs.Sphere(n, B=B), rs.Grassmann(n, 2, B=B), ELLIPSOID]
)
def test_a_manifold_without_a_closed_form_says_so(declared):
    x = rs.Variable("x", declared)
    with pytest.raises(rs.ExpressionError, match="no closed form"):
        rs.Problem(cost=rs.squared_distance(x, rs.Parameter("y", x.shape)))


def test_what_is_no_pair_of_points_is_refused():
    x, y = rs.Variable("x", rs.Sphere(3)), rs.Variable("y", rs.Simplex(3))
    for pair, message in {
        (2 * x, 2 * x): "is neither",
        (x, y): "points of one manifold",
        (x, rs.Parameter("c", (4,))): "must be real and 3 × 1",
    }.items():
        with pytest.raises(rs.ExpressionError, match=message):
            rs.Problem(cost=rs.squared_distance(*pair))
    with pytest.raises(rs.DataError, match="second point .* not on the manifold"):
        manifold_of(rs.Sphere(2)).distance([1, 0], [1, 1])
    with pytest.raises(rs.DataError, match="no closed form"):
        manifold_of(rs.Stiefel(3, 2)).distance(np.eye(3, 2), np.eye(3, 2))
