"""Each retraction against its published formula, and what each manifold refuses."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sparse
import sympy as sp
from compiler.applications import A, B, G, N, Q, bind, data, n, p
from compiler.interpreter import interpreted
from compiler.oracle import assert_close

import riemann_symbolic as rs


@pytest.fixture(autouse=True)
def without_compiling():
    with interpreted():
        yield


def manifold_of(declared, **values):
    return bind(rs.Problem(field=rs.Variable("x", declared)), data() | values).manifold


def stiefel_exp(P, V):
    Q, R = la.qr(V - P @ P.T @ V, mode="economic")
    M, N = np.split(la.expm(np.block([[P.T @ V, -R.T], [R, 0 * R]]))[:, : len(R)], 2)
    return P @ M + Q @ N


def cayley(P, V):
    W = V - P @ (P.T @ V) / 2
    generator, eye = W @ P.T - P @ W.T, np.eye(len(P))
    return la.solve(eye - generator / 2, (eye + generator / 2) @ P)


def polar(P, V):
    return (P + V) @ la.inv(la.sqrtm(np.eye(P.shape[1]) + V.T @ V))


def q_factor(P, V):
    Q, R = la.qr(P + V, mode="economic")
    return Q * np.sign(R.diagonal())


def great_circle(x, v):
    angle = np.linalg.norm(v, axis=-1, keepdims=True)
    return np.cos(angle) * x + np.sin(angle) * v / angle


def rescaled(x, v):
    return (x + v) / np.linalg.norm(x + v, axis=-1, keepdims=True)


def spd_exp(P, V):
    root = la.sqrtm(P)
    return root @ la.expm(la.inv(root) @ V @ la.inv(root)) @ root


FRAMES = {"exp": stiefel_exp, "cayley": cayley, "polar": polar, "qr": q_factor}
FORMULAS = [
    (rs.Sphere(n), {"exp": great_circle, "projection": rescaled}),
    (rs.Oblique(n, p), {"exp": great_circle, "projection": rescaled}),
    (rs.Stiefel(n, p), FRAMES),
    (rs.Stiefel(4, p), FRAMES),
    (rs.Rotations(n), FRAMES | {"exp": lambda P, V: P @ la.expm(P.T @ V)}),
    (
        rs.Grassmann(n, p),
        {"exp": lambda P, V: la.expm(V @ P.T - P @ V.T) @ P, "polar": polar, "qr": q_factor},
    ),
    (
        rs.SPD(n),
        {
            "exp": spd_exp,
            "exp-product": spd_exp,
            "second-order": lambda P, V: P + V + V @ la.solve(P, V) / 2,
            "first-order": np.add,
        },
    ),
]


@pytest.mark.parametrize(("declared", "formulas"), FORMULAS, ids=lambda value: str(value)[:16])
def test_retractions(declared, formulas):
    manifold = manifold_of(declared)
    x = manifold.random_point(0)
    assert set(formulas) == set(declared.retractions)
    for name, formula in formulas.items():
        for length in (1e-3, 1, 7):
            v = length * manifold.random_tangent(x, 1)
            assert_close(manifold.retract(x, v, name), formula(x, v), 1e-10, what=name)


def test_the_spd_metric():
    manifold = manifold_of(rs.SPD(n))
    P = manifold.random_point(0)
    U, V = (manifold.random_tangent(P, seed) for seed in (1, 2))
    assert manifold.inner(P, U, V) == pytest.approx(np.trace(la.solve(P, U) @ la.solve(P, V)), rel=1e-12)


def test_frames_for_a_badly_scaled_matrix():
    weights = sparse.diags_array(np.logspace(0, -11, 7))
    x = manifold_of(rs.Stiefel(n, n, B=B), B=weights).random_point(0)
    assert_close(x.T @ weights @ x, np.eye(7), 1e-9)


@pytest.mark.parametrize(
    "declaration",
    [
        {"cost": sp.Trace(G.T * A * G * N)},
        {"cost": rs.sum(sp.HadamardPower(G, 4))},
        {"cost": sp.det(G[:p, :])},
        {"field": Q * G * N},
    ],
    ids=str,
)
def test_dependence_on_a_grassmann_basis_is_refused(declaration):
    with pytest.raises(rs.DataError, match="depends on the basis"):
        bind(rs.Problem(**declaration), data())


def test_what_cannot_be_a_manifold_is_refused():
    with pytest.raises(rs.DataError, match="p ≤ n"):
        manifold_of(rs.Stiefel(n, p), p=8)
    with pytest.raises(rs.DataError, match="positive definite"):
        manifold_of(rs.Sphere(n, B=A))
    with pytest.raises(TypeError, match="rs.Parameter"):
        rs.Variable("x", rs.Sphere(3, B=np.eye(3)))
    with pytest.raises(rs.ExpressionError, match="positive integer"):
        rs.Sphere(2.5)


def test_a_reflection_is_not_a_rotation():
    model = rs.Problem(cost=sp.Trace(rs.Variable("T", rs.Rotations(2)))).bind()
    with pytest.raises(rs.DataError, match="determinant"):
        model.derivative(np.diag([1.0, -1.0]))


def _tangent(x, u):
    return u - x * rs.inner(x, u)


def _unit(x, v):
    return (x + v) / rs.norm(x + v)


@pytest.mark.parametrize(
    ("projection", "retraction"),
    [
        (lambda x, u: u - 2 * x * rs.inner(x, u), _unit),
        (_tangent, lambda x, v: x + v),
        (_tangent, lambda x, v: _unit(x, 2 * v)),
        (lambda x, u: u, _unit),
    ],
    ids=["reflection", "no normalisation", "wrong speed", "no constraint"],
)
def test_inconsistent_formulas_of_an_embedded_manifold_are_refused(projection, retraction):
    with pytest.raises(rs.DataError, match="projection"):
        manifold_of(rs.Embedded(n, projection=projection, retraction=retraction))
