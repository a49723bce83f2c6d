"""Pose graphs and their relatives, solved with default options."""

import os
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from compiler.stacked import a, b, e, edges, k, t, v
from solvers.poses import example, solve
from support import ROOT, data_file

import riemann_symbolic as rs


@pytest.mark.parametrize(
    ("name", "published"),
    [("CSAIL", 31.70), ("intel", 52.35), ("sphere2500", 1687), ("parking-garage", 1.263)],
)
def test_published_minima(name, published):
    result = solve(example()["read_g2o"](data_file(f"pose_graphs/{name}.g2o")))
    assert result.success and float(f"{result.fun:.4g}") == published
    # Neither the rigid motions nor the search for negative curvature may take long.
    assert result.nmatvec < 60


def test_parts_self_loops_repeats_and_unused_poses():
    first, second = example()["city_walk"](60, seed=1), example()["city_walk"](40, seed=2)
    loop = {"a": [7], "b": [7], "Q": [np.eye(2)], "v": [[3.0, 4.0]], "kappa": [1], "tau": [1]}
    moved = second | {"a": second["a"] + 65, "b": second["b"] + 65}
    joined = {name: np.concatenate([part[name] for part in (first, moved, first, loop)]) for name in loop}
    result = solve(joined | {"k": 110})
    assert result.success and result.nmatvec < 60
    assert result.fun == pytest.approx(2 * solve(first).fun + solve(second).fun + 25, rel=1e-10)


@pytest.mark.parametrize("preconditioner", ["auto", "direct", "block-jacobi"])
def test_no_terms(preconditioner):
    nothing = {"a": [], "b": [], "Q": np.zeros((0, 2, 2)), "v": np.zeros((0, 2)), "kappa": [], "tau": []}
    result = rs.minimize(example()["problem"].bind(k=3, **nothing), seed=0, preconditioner=preconditioner)
    assert result.success and result.fun == 0 and result.x["R"].shape == (3, 2, 2)


@pytest.mark.parametrize("preconditioner", [None, "direct", "block-jacobi", "amg", "jacobi"])
def test_every_preconditioner_finds_the_same_minimum(preconditioner):
    graph = example()["city_walk"](50)
    result = solve(graph, preconditioner=preconditioner)
    assert result.success and result.fun == pytest.approx(solve(graph).fun, rel=1e-10)


def test_a_saddle_beside_a_symmetry_is_left():
    """A squeezed chain of springs: straight, it is at a critical point, and buckling lowers the cost."""
    count, gap = 12, t[b[e]] - t[a[e]]
    lengths = rs.Parameter("lengths", (edges[2] + 1,))
    problem = rs.Problem(cost=sp.Sum((rs.norm(gap) ** 2 - lengths[e] ** 2) ** 2, edges))
    tails, heads = np.r_[: count - 1, 0], np.r_[1:count, count - 1]
    model = problem.bind(k=count, a=tails, b=heads, lengths=np.r_[np.ones(count - 1), count - 2])
    straight = rs.find_zero(model, np.outer(np.arange(count), [0.9, 0, 0]))
    assert straight.success and straight.fun > 0.01 and not straight.x[:, 1:].any()
    result = rs.minimize(model, straight.x)
    assert result.success and result.fun < 1e-15


def test_least_squares_on_a_graph():
    rng = np.random.default_rng(0)
    tails, heads = np.r_[:299, rng.integers(300, size=200)], np.r_[1:300, rng.integers(300, size=200)]
    gaps = rng.standard_normal((499, 3))
    problem = rs.Problem(cost=sp.Sum(rs.norm(t[b[e]] - t[a[e]] - v[e]) ** 2, edges) + rs.norm(t[0]) ** 2)
    result = rs.minimize(problem.bind(k=300, a=tails, b=heads, v=gaps), seed=0)
    expected = np.linalg.lstsq((np.eye(300)[heads] - np.eye(300)[tails])[:, 1:], gaps)[0]
    np.testing.assert_allclose(result.x, np.r_[np.zeros((1, 3)), expected], atol=1e-9)
    assert result.nmatvec < 30


def test_results_do_not_depend_on_the_threads():
    script = (
        "import hashlib, runpy, riemann_symbolic as rs; parts = runpy.run_path('examples/pose_graph.py');"
        "graph = parts['city_walk'](9000); model = parts['problem'].bind(**graph);"
        "x = rs.minimize(model, seed=0, max_iterations=4).x;"
        "print(hashlib.sha1(x['R'].tobytes() + x['t'].tobytes()).hexdigest())"
    )
    digests = {
        subprocess.check_output(
            [sys.executable, "-c", script],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_NUM_THREADS": threads},
        )
        for threads in ("1", "2")
    }
    assert len(digests) == 1


def test_terms_without_a_block_of_their_own_item():
    spins, grid = rs.Variable("s", rs.Stack(rs.Sphere(3), k)), np.arange(400).reshape(20, 20)
    tails, heads = np.r_[grid[:-1].flat, grid[:, :-1].flat], np.r_[grid[1:].flat, grid[:, 1:].flat]
    magnet = rs.Problem(cost=-sp.Sum(rs.inner(spins[a[e]], spins[b[e]]), edges)).bind(k=400, a=tails, b=heads)
    result = rs.minimize(magnet, seed=0, preconditioner="direct")
    assert result.success and result.fun == pytest.approx(-len(tails))
    assert {setup.outcome for setup in result.setups} <= {"built", "refreshed"}


def test_map_coordinates_cost_few_steps_and_no_digits_that_they_leave():
    graph, offset = example()["city_walk"](300, seed=3), np.array([5e5, 4.5e6])
    start, near = example()["chordal_start"](graph), solve(graph)
    far = rs.minimize(example()["problem"].bind(**graph), start | {"t": start["t"] + offset})
    assert far.success and far.nit < 15
    shapes = [(x["t"] - x["t"][0]) @ x["R"][0] for x in (near.x, far.x)]
    np.testing.assert_allclose(*shapes, atol=1e-6)
