"""Variable projection: costs on graphs with both curved and Euclidean variables."""

import numpy as np
import pytest
import sympy as sp
from compiler.stacked import R, a, e, edges, m, n, t
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from solvers.poses import example, solve

import riemann_symbolic as rs
from riemann_symbolic.errors import SetupFailed
from riemann_symbolic.preconditioning.systems.flat_block import FlatBlock


def loose_walk(count, seed):
    """On a lattice in space. It closes few loops, so long parts of it swing almost freely."""
    rng = np.random.default_rng(seed)
    places = np.cumsum(np.eye(3)[rng.integers(3, size=count)] * rng.choice([-1, 1], (count, 1)), axis=0)
    near = KDTree(places).query_pairs(1.01, output_type="ndarray")
    near = near[(near[:, 1] > near[:, 0] + 1) & (rng.random(len(near)) < 0.3)]
    tails, heads = np.r_[: count - 1, near[:, 0]], np.r_[1:count, near[:, 1]]
    poses, errors = Rotation.random(count, rng), 0.05 * rng.standard_normal((2, len(tails), 3))
    return {
        "k": count,
        "a": tails,
        "b": heads,
        "Q": (poses[tails].inv() * poses[heads] * Rotation.from_rotvec(errors[0])).as_matrix(),
        "v": poses[tails].inv().apply(places[heads] - places[tails]) + errors[1],
        "kappa": np.full(len(tails), 200.0),
        "tau": np.full(len(tails), 400.0),
    }


@pytest.mark.parametrize("seed", range(3, 6))
def test_a_loose_walk_takes_few_steps_to_its_global_minimum(seed):
    graph = loose_walk(700, seed)
    result = solve(graph)
    dual, bound = example()["dual_matrix"](graph, result.x)
    # Straight steps alone need about fifteen.
    assert result.success and result.nit <= 9
    assert result.fun == pytest.approx(bound, rel=1e-8)
    assert np.linalg.eigvalsh(dual.toarray())[0] > -1e-7


def refuse(self, b, out):
    raise SetupFailed("not definite")


def go_uphill(self, b, out):
    out[:] = 0
    out[self._places] = 1e3 * b[self._places]


@pytest.mark.parametrize("fault", [refuse, go_uphill])
def test_a_block_that_does_not_help_does_no_harm(fault, monkeypatch):
    graph, calls = loose_walk(400, 0), []
    expected = solve(graph).fun
    monkeypatch.setattr(FlatBlock, "solve", lambda *arguments: (calls.append(1), fault(*arguments)))
    result = solve(graph)
    assert calls and result.success and result.fun == pytest.approx(expected, rel=1e-10)
    assert np.diff([step.fun for step in result.history]).max() < 1e-12 * expected


def test_the_block_of_two_stacks_beside_rotations(monkeypatch):
    """Poses that see landmarks. In their positions, the Hessian is twice the Laplacian of who sees what."""
    marks = rs.Variable("marks", rs.Stack(rs.Euclidean(3), n))
    seen, u = rs.Indices("seen", m, into=n), rs.Parameter("u", (m, 3, 1))
    problem = rs.Problem(cost=sp.Sum(rs.norm(marks[seen[e]] - t[a[e]] - R[a[e]] * u[e]) ** 2, edges))
    rng = np.random.default_rng(0)
    viewers, targets = np.repeat(np.arange(8), 6), (np.arange(8)[:, None] + np.arange(6)).ravel()
    model = problem.bind(k=8, n=13, a=viewers, seen=targets, u=rng.standard_normal((48, 3)))
    solves, original = [], FlatBlock.solve

    def recorded(self, b, out):
        original(self, b, out)
        site = self._graph.site
        solves.append([site.variables.wrap(site.layout.blocks(vector.copy())) for vector in (b, out)])

    monkeypatch.setattr(FlatBlock, "solve", recorded)
    assert rs.minimize(model, seed=0, preconditioner="direct").success and solves
    incidence = np.eye(21)[viewers] - np.eye(21)[8 + targets]
    for b, out in solves:
        image = 2 * incidence.T @ incidence @ np.r_[out["t"], out["marks"]]
        np.testing.assert_allclose(image, np.r_[b["t"], b["marks"]], atol=1e-10)
        assert not out["R"].any()
