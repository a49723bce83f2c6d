"""One suite for every manifold, a stack of each, and mixed products, with a cost and with two fields."""

import types

import numpy as np
import pytest
import sympy as sp
from compiler.applications import ELLIPSOID, A, B, H, Q, bind, data, i, n, p
from compiler.interpreter import interpreted
from compiler.oracle import assert_close, check_model, flat, mapped, matrices, slope

import riemann_symbolic as rs
from riemann_symbolic.compiler.evaluation.evaluate import dense
from riemann_symbolic.manifolds import MatrixSphere

M = rs.Parameter("M", (n, n), sparse=True, complex=True, hermitian=True)
FRAMES = rs.Embedded(
    n,
    p,
    projection=lambda x, u: u - x * rs.sym(x.H * u),
    retraction=lambda x, v: (x + v) * ((x + v).adjoint() * (x + v)) ** -sp.S.Half,
    complex=True,
)
MANIFOLDS = {
    f"{kind.__name__}{label}": [kind(*sizes, **options)]
    for kind, sizes in ((rs.Sphere, [n]), (rs.Stiefel, [n, p]), (rs.Grassmann, [n, p]))
    for label, options in {
        "": {},
        "-B": {"B": B},
        "-complex": {"complex": True},
        "-complex-B": {"complex": True, "B": M},
    }.items()
} | {
    "Euclidean": [rs.Euclidean(n, p)],
    "Euclidean-complex": [rs.Euclidean(n, complex=True)],
    "Oblique": [rs.Oblique(n, p)],
    "Oblique-complex": [rs.Oblique(n, p, complex=True)],
    "phases": [rs.Oblique(n, 1, complex=True)],
    "Rotations": [rs.Rotations(n)],
    "SPD": [rs.SPD(n)],
    "SPD-complex": [rs.SPD(n, complex=True)],
    "matrix-sphere": [rs.Sphere(n, p)],
    "matrix-sphere-complex": [rs.Sphere(n, p, complex=True)],
    "Hyperbolic": [rs.Hyperbolic(n - 1)],
    "Positive": [rs.Positive(n, p)],
    "Simplex": [rs.Simplex(n)],
    "Simplex-columns": [rs.Simplex(n, p)],
    "Embedded": [ELLIPSOID],
    "Embedded-complex": [FRAMES],
    "Sphere-SPD-Oblique": [rs.Sphere(n), rs.SPD(n), rs.Oblique(n, p)],
    "Grassmann-Stiefel-Rotations": [rs.Grassmann(n, p, complex=True), rs.Stiefel(n, p, B=B), rs.Rotations(n)],
    "Hyperbolic-Simplex-Positive": [rs.Hyperbolic(n - 1), rs.Simplex(n, p), rs.Positive(n)],
    "Simplex-SPD-Sphere": [rs.Simplex(n), rs.SPD(n, complex=True), rs.Sphere(n, p)],
}
STACKS = {
    f"Stack-{name}": [rs.Stack(one, 2)]
    for name, (one, *others) in MANIFOLDS.items()
    if not (others or name.endswith(("complex-B", "sphere-complex", "phases")))
}
DATA, ITEM_DATA = data(n=6), data(n=3, p=2)
for values in (DATA, ITEM_DATA):
    values["M"] = values["B"] + values["H"] / 10


def total(term, items):
    return sp.Add(*(sp.Sum(term(x), (i, 0, 1)) if i in x.free_symbols else term(x) for x in items))


@pytest.fixture(scope="module", params=MANIFOLDS | STACKS)
def case(request):
    """Problems that depend on each variable only through its span, and that couple the variables."""
    variables = list(map(rs.Variable, "abc", (MANIFOLDS | STACKS)[request.param]))
    variables, values = ([variables[0][i]], ITEM_DATA) if request.param in STACKS else (variables, DATA)
    coupling = total(lambda x: rs.inner(x, A * x), variables) / 10
    cost = sp.sin(coupling) + total(lambda x: rs.norm(x.H * H * x) ** 2, variables) / 50
    fields = [{x: coupling * Q * x for x in variables}, {x: A * x * (x.H * Q * x) / 10 for x in variables}]
    with interpreted():
        models = [bind(rs.Problem(cost=cost), values)] + [
            bind(rs.Problem(field=field), values) for field in fields
        ]
        manifold = models[0].manifold
        point = manifold.random_point(0)
        yield types.SimpleNamespace(
            data=values,
            cost=models[0],
            fields=models[1:],
            manifold=manifold,
            x=point,
            u=manifold.random_tangent(point, 1),
            v=manifold.random_tangent(point, 2),
            retractions=sorted({name for factor in manifold._factors for name in factor.retractions}),
        )


def along(case, t, retraction=None):
    return case.manifold.retract(case.x, mapped(lambda part: t * part, case.v), retraction)


def applied(model, x, v):
    derivative = model.derivative(x)
    return derivative.to_tangent(derivative @ derivative.to_vector(v))


def defect(factor, y, values):
    """How far y is from the manifold, by the constraint that defines it."""
    if isinstance(factor, rs.Stack):
        return max(defect(factor.item, one, values) for one in y)
    if isinstance(factor, rs.SPD):
        return np.abs(y - y.conj().T).max() + (np.linalg.eigvalsh(y)[0] <= 0)
    if isinstance(factor, rs.Hyperbolic):
        return abs(np.hypot(1, np.linalg.norm(y[1:])) / y[0, 0] - 1)
    if isinstance(factor, rs.Positive | rs.Simplex):
        return isinstance(factor, rs.Simplex) * np.abs(y.sum(axis=0) - 1).max() + (y.min() <= 0)
    if isinstance(factor, MatrixSphere):
        return abs(np.linalg.norm(y) - 1)
    if isinstance(factor, rs.Euclidean | rs.Oblique):
        return isinstance(factor, rs.Oblique) * np.abs(np.linalg.norm(y, axis=1) - 1).max()
    weight = values["B"] if isinstance(factor, rs.Embedded) and not factor.is_complex else factor.B
    gram = y.conj().T @ (y if weight is None else weight @ y)
    return np.abs(gram - np.eye(len(gram))).max() + (
        isinstance(factor, rs.Rotations) and np.linalg.det(y) < 0
    )


def defects(case, y):
    blocks = matrices(case.cost, y).values()
    return np.array([defect(*pair, case.data) for pair in zip(case.manifold._factors, blocks, strict=True)])


def test_the_derivatives_of_a_cost_and_of_a_field(case):
    A, H, Q = (dense(case.data[name]) for name in "AHQ")

    def coupling(point):
        return sum(np.vdot(x, A @ x).real for x in point.values()) / 10

    def cost(**point):
        return (
            np.sin(coupling(point))
            + sum(np.linalg.norm(x.conj().mT @ H @ x) ** 2 for x in point.values()) / 50
        )

    check_model(case.cost, cost)
    check_model(case.fields[0], lambda **point: {name: coupling(point) * Q @ x for name, x in point.items()})


def test_retractions_start_at_the_point_with_the_given_velocity(case):
    for name in case.retractions:
        assert_close(along(case, 0.0, name), case.x, 1e-14)
        assert_close(slope(lambda t, name=name: flat(along(case, t, name))), case.v, 1e-9)


def test_long_steps_stay_on_the_manifold(case):
    # Far along an unbounded geodesic, a point is beyond floating point.
    is_bounded = all(factor.is_bounded or factor.is_flat for factor in case.manifold._factors)
    for name in set(case.retractions) - {"first-order"}:
        for length in (0.5, 10, 1e4, 1e8) if is_bounded else (0.5, 10):
            assert defects(case, along(case, length, name)).max() < 1e-12


def test_many_steps_do_not_drift(case):
    for name in case.retractions:
        y = case.x
        # A stack's retractions are compared with its items' in test_stacks.py.
        for seed in range(30 if case.data is DATA else 2):
            step = mapped(lambda part: part / 3, case.manifold.random_tangent(y, seed))
            y = case.manifold.retract(y, step, name)
        assert defects(case, y).max() < 1e-13


def test_tangents_keep_the_constraint_to_first_order(case):
    for tangent in (case.v, case.fields[1].field(case.x), applied(case.fields[1], case.x, case.v)):
        size = 1 + np.linalg.norm(flat(tangent))
        assert defects(case, mapped(lambda x, w, s=size: x + 1e-7 / s * w, case.x, tangent)).max() < 1e-12


def test_the_projection_is_orthogonal_and_has_the_manifolds_dimension(case):
    derivative = case.cost.derivative(case.x)
    matrix = np.array([derivative.to_vector(derivative.to_tangent(e)) for e in np.eye(derivative.shape[0])])
    assert_close(matrix @ matrix, matrix, 1e-12)
    assert_close(matrix.T, matrix, 1e-12)
    assert matrix.trace() == pytest.approx(sum(factor.dimension for factor in case.manifold._factors))
    product = derivative.to_vector(case.u) @ derivative.to_vector(case.v)
    assert product == pytest.approx(case.manifold.inner(case.x, case.u, case.v))


def test_the_connection_is_compatible_with_the_metric(case):
    inner, (first, second), x = case.manifold.inner, case.fields, case.x

    def product(y):
        return inner(y, first.field(y), second.field(y))

    expected = inner(x, applied(first, x, case.v), second.field(x))
    expected += inner(x, first.field(x), applied(second, x, case.v))
    assert slope(lambda t: product(along(case, t))) == pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_the_hessian_is_self_adjoint(case):
    pairs = ((case.u, case.v), (case.v, case.u))
    one, other = (case.manifold.inner(case.x, u, applied(case.cost, case.x, v)) for u, v in pairs)
    assert one == pytest.approx(other, rel=1e-10)


def test_a_point_off_the_manifold_is_refused(case):
    if not isinstance(case.manifold._factors[0].item, rs.Euclidean):
        with pytest.raises(rs.DataError, match="not on the manifold"):
            case.cost.derivative(mapped(lambda x: -1.01 * x, case.x))
