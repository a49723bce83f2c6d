"""Problems on which a small gradient misleads. The status must tell the truth, by an independent answer."""

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from solvers.trials.names import LETTERS, declared
from solvers.trials.rigid import declare_clouds, declare_poses, planar
from support import A, data_file, m, n

import riemann_symbolic as rs

e, k, width = sp.symbols("e k width")
x = rs.Variable("x", rs.Euclidean(n))
low, high = rs.Parameter("low", (n,)), rs.Parameter("high", (n,))


def assert_truthful(result, error):
    """Between the two errors either status is true."""
    assert error < 1e-6 if result.success else not error < 1e-8, f"{result.status.name}, error {error:.0e}"


# Each of NIST's curves, as a function of its coefficients b and the abscissa t.
CURVES = {
    "Bennett5": lambda b, t: b[0] * sp.exp(-sp.log(b[1] + t) / b[2]),
    "MGH10": lambda b, t: b[0] * sp.exp(b[1] / (t + b[2])),
    "MGH17": lambda b, t: b[0] + b[1] * sp.exp(-t * b[3]) + b[2] * sp.exp(-t * b[4]),
}


@pytest.mark.parametrize(("name", "start"), [("Bennett5", 0), ("MGH10", 0), ("MGH17", 1)])
def test_a_narrow_valley_is_no_minimum(name, start):
    lines = data_file(f"nist/{name}.dat").read_text().splitlines()
    *starts, certified, _ = np.array([line.split()[2:] for line in lines[40:50] if " = " in line], float).T
    values, places = np.loadtxt(lines[60:]).T
    t, z = rs.Parameter("t", (m,)), rs.Parameter("z", (m,))
    problem = rs.Problem(cost=sp.Sum((CURVES[name](x, t[e]) - z[e]) ** 2, (e, 0, m - 1)))
    result = rs.minimize(problem.bind(n=len(certified), t=places, z=values), starts[start], seed=0)
    # The two decays of MGH17 may swap places.
    assert_truthful(result, np.abs(np.sort(result.x) / np.sort(certified) - 1).max())


@pytest.mark.parametrize("weight", [1e10, 1e14])
def test_a_stiff_loop_is_not_solved_once_its_stiff_edges_are(weight):
    """The edges of a regular pentagon agree, so the answer is that pentagon, wherever it lies."""
    rng, tails = np.random.default_rng(0), np.arange(5)
    headings, heads = 2 * np.pi * tails / 5, np.roll(tails, -1)
    corners = np.cumsum(planar(headings - headings[1])[:, :, 0], axis=0)
    turns, moves = planar(np.full(5, headings[1])), np.tile([1.0, 0], (5, 1))
    model = declared(declare_poses, LETTERS).bind(k=5, a=tails, b=heads, Q=turns, v=moves, w=weight)
    start = {"R": planar(headings + rng.normal(0, 0.1, 5)), "t": corners + rng.normal(0, 0.1, (5, 2))}
    result = rs.minimize(model, start, seed=0, max_iterations=500)
    R, t = result.x["R"], result.x["t"]
    assert_truthful(
        result, max(np.abs(R[0].T @ R - planar(headings)).max(), np.abs(t[heads] - t - R[:, :, 0]).max())
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("easting", [0, 5e5, 4e6, 4e7])
def test_clouds_in_map_coordinates(easting, seed):
    rng, middle = np.random.default_rng(seed), easting * np.array([1, 1, 0])
    points, normals = 10 * rng.standard_normal((200, 3)), rng.standard_normal((200, 3))
    images = Rotation.from_rotvec([0.1, -0.05, 0.1]).apply(points) + 0.2 + rng.normal(0, 0.01, points.shape)
    X, Y = points + middle, images + middle

    def moved(pose):
        return Rotation.from_rotvec(pose[:3]).apply(X - middle) + pose[3:]

    def gaps(pose):
        return np.sum((moved(pose) - (Y - middle)) * normals, axis=1)

    best = moved(least_squares(gaps, np.zeros(6), "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x)
    model = declared(declare_clouds, LETTERS).bind(X=X, Y=Y, N=normals)
    result = rs.minimize(model, {"R": np.eye(3), "t": np.zeros(3)}, seed=0, max_iterations=500)
    assert_truthful(result, np.abs(X @ result.x["R"].T + result.x["t"] - middle - best).max() / 10)


@pytest.mark.parametrize("unit", [1, 10, 1000])
def test_a_box_in_mixed_units(unit):
    """Where it is positive the cost grows with every entry, so the top corner is its maximum."""
    cost = (x[0] ** 2 + 2 * x[0] + 4) * (rs.sum(x[1:, :]) - 150_000)
    bottom, top = np.array([[0.5, 5e4, 1e4, 5e3], [1.5, 2e5, 1.2e5, 9e4]]) * [1, unit, unit, unit]
    model = rs.Problem(cost=cost, inequalities=[low - x, x - high]).bind(low=bottom, high=top)
    result = rs.maximize(model, (bottom + top) / 2, seed=0)
    assert_truthful(result, np.abs((result.x - top) / (top - bottom)).max())


DISTANCE_IN_A_BOX = rs.Problem(
    cost=width * rs.norm(x - rs.Parameter("centre", (n,))) ** 2, inequalities=[low - x, x - high]
)


@pytest.mark.parametrize("large", [1, 1e9, 1e12])
def test_a_large_entry_does_not_excuse_the_violation_of_another(large):
    model = DISTANCE_IN_A_BOX.bind(width=1, centre=[large, 0], low=[0, 1.1], high=[2 * large, 1])
    assert not rs.minimize(model, seed=0).success


@pytest.mark.parametrize("size", [1, 3])
def test_a_maximum_on_a_bound_is_left(size):
    """At zero the gradient vanishes, and only half of the directions of negative curvature are feasible."""
    zeros = np.zeros(size)
    model = DISTANCE_IN_A_BOX.bind(width=-1, centre=zeros, low=zeros, high=zeros + 1)
    for seed in range(10):
        result = rs.minimize(model, zeros, seed=seed)
        assert result.success and np.allclose(result.x, 1, rtol=0, atol=1e-7), seed


def test_rotations_keep_their_determinant():
    """Reflections would reach the sum of the singular values. Rotations must subtract the least."""
    U, V = (rs.Variable(name, rs.Rotations(3)) for name in "UV")
    model = rs.Problem(cost=-sp.Trace(U.T * rs.Parameter("M", (3, 3)) * V)).bind(M=np.diag([5, -3, 2]))
    for seed in range(3):
        result = rs.minimize(model, seed=seed)
        assert result.success and result.fun == pytest.approx(-6, rel=1e-9)
        assert np.allclose(np.linalg.det([result.x["U"], result.x["V"]]), 1)


@pytest.mark.parametrize("preconditioner", ["auto", "block-jacobi", None])
def test_a_flat_direction_does_not_hide_a_saddle(preconditioner):
    """Turning all rotations alike costs nothing. The last starts half a turn from its neighbour."""
    R, (a, b) = rs.Variable("R", rs.Stack(rs.Rotations(3), k)), (rs.Indices(name, m, into=k) for name in "ab")
    chain = rs.Problem(cost=sp.Sum(rs.norm(R[a[e]] - R[b[e]]) ** 2, (e, 0, m - 1)))
    start = np.array([np.eye(3), np.eye(3), np.eye(3), np.diag([1.0, -1, -1])])
    result = rs.minimize(
        chain.bind(k=4, a=[0, 1, 2], b=[1, 2, 3]), start, seed=0, preconditioner=preconditioner
    )
    assert result.success and np.allclose(result.x, result.x[0], rtol=0, atol=1e-7)


def test_a_massless_unknown_makes_the_largest_eigenvalue_infinite():
    v = rs.Variable("v", rs.Sphere(n, B=rs.Parameter("B", (n, n), sparse=True, symmetric=True)))
    stiffness = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(3, 3))
    model = rs.Problem(cost=sp.Trace(v.T * A * v)).bind(A=stiffness, B=np.diag([1.0, 0, 1]))
    assert not any(rs.maximize(model, seed=seed).success for seed in range(3))


def test_an_exact_answer_with_zero_entries_is_a_success():
    R, before, after = rs.Variable("R", rs.Rotations(3)), rs.Parameter("P", (3, n)), rs.Parameter("Q", (3, n))
    problem = rs.Problem(cost=rs.norm(R * before - after) ** 2)
    points = np.random.default_rng(2).standard_normal((3, 25))
    for axis in np.eye(3):
        for turn in Rotation.from_rotvec(np.outer(np.linspace(-3, 3, 12), axis)).as_matrix():
            result = rs.minimize(problem.bind(P=points, Q=turn @ points), np.eye(3), seed=0)
            assert result.success and np.allclose(result.x, turn, rtol=0, atol=1e-9), result.message


@pytest.mark.parametrize("size", [1e-9, 1e-4, 1, 1e6])
def test_classify_does_not_depend_on_units(size):
    model = rs.Problem(cost=((x[0] / width) ** 2 - 1) ** 2 + (x[1] / width) ** 2).bind(n=2, width=size)
    kinds = [
        rs.classify(model, size * np.array(point)).kind for point in ([1.5, 2.0], [1.0, 0.0], [0.0, 0.0])
    ]
    assert kinds == ["not critical", "minimum", "saddle"]
