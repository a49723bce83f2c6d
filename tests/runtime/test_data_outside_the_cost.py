"""Data that only a constraint or a manifold uses is checked as that of the cost is."""

import numpy as np
import pytest
import sympy as sp

import riemann_symbolic as rs

n, c, i = sp.symbols("n c i")
x, S = rs.Variable("x", rs.Euclidean(n)), rs.Parameter("S", (n, n), symmetric=True)
a = rs.Indices("a", 2, into=n)
GOOD = {"S": np.eye(2), "c": 1.0, "a": [0, 1]}


def constrained(kind):
    return rs.Problem(cost=rs.norm(x) ** 2, **{kind: [S**-1 * x * sp.log(1 + c), x[a[i]] - 1]})


def ellipsoid():
    def projection(y, u):
        normal = S**-1 * y
        return u - normal * rs.inner(normal, u) / rs.inner(normal, normal)

    def retraction(y, v):
        return (y + v) * sp.log(1 + c) / sp.sqrt(rs.inner(y + v, S**-1 * (y + v)))

    y = rs.Variable("y", rs.Embedded(n, projection=projection, retraction=retraction))
    return rs.Problem(cost=rs.sum(y))


@pytest.mark.parametrize("place", ["equalities", "inequalities", "manifold"])
def test_bind_and_rebind_refuse_it(place):
    problem = ellipsoid() if place == "manifold" else constrained(place)
    good = {name: value for name, value in GOOD.items() if name != "a" or place != "manifold"}
    model = problem.bind(**good)
    for name, value, cause in [
        ("S", [[1, 2], [0, 1]], "declared symmetric"),
        ("S", np.diag([1, np.inf]), "NaN or infinity"),
        ("c", -2.0, "only on 'c' is not finite"),
        ("a", [0, 2], "beyond the last"),
    ]:
        if name in good:
            with pytest.raises(rs.DataError, match=cause):
                problem.bind(**good | {name: value})
            with pytest.raises(rs.DataError, match=cause):
                model.rebind(**{name: value})


def test_a_mass_matrix_that_another_manifold_uses_is_one_parameter():
    B = rs.Parameter("B", (n, n))
    ball = rs.Embedded(
        n,
        projection=lambda y, u: u - B * y * rs.inner(B * y, u) / rs.inner(B * y, B * y),
        retraction=lambda y, v: (y + v) / sp.sqrt(rs.inner(y + v, B * (y + v))),
    )
    problem = rs.Problem(cost=rs.inner(rs.Variable("y", ball), rs.Variable("z", rs.Sphere(n, B=B))))
    y = problem.bind(B=4 * np.eye(2)).manifold.random_point(0)["y"]
    assert y @ y == pytest.approx(0.25)
    with pytest.raises(rs.DataError, match="declared symmetric"):
        problem.bind(B=[[1, 1], [0, 1]])
