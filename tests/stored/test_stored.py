import pickle
import warnings

import numpy as np
import pytest
from compiler.interpreter import interpreted
from scipy.linalg import subspace_angles
from stored import gallery

import riemann_symbolic as rs


@pytest.mark.parametrize("family", gallery.COSTS)
def test_a_stored_cost_has_its_value(family):
    with warnings.catch_warnings(action="error"):
        model = rs.load(gallery.path(family)).bind(**gallery.DATA[family])
    x = model.manifold.random_point(1)
    assert model.cost(x) == pytest.approx(gallery.COSTS[family](x), rel=1e-12)


def test_a_stored_field_has_its_value():
    model = gallery.model("rotations")
    r = model.manifold.random_point(1)
    spin = r.T @ gallery.G @ r @ r
    assert np.linalg.det(r) == pytest.approx(1)
    np.testing.assert_allclose(model.field(r), r @ (spin - spin.T) / 2, atol=1e-13)


def test_stored_manifolds_keep_their_constraints():
    basis = gallery.model("grassmann").manifold.random_point(0)
    np.testing.assert_allclose(basis.T @ gallery.B @ basis, np.eye(2), atol=1e-12)
    rows = gallery.model("oblique").manifold.random_point(0)
    assert rows.dtype == complex and np.linalg.norm(rows, axis=1) == pytest.approx(np.ones(4))
    assert np.linalg.norm(gallery.model("embedded").manifold.random_point(0)) == pytest.approx(2)


def test_the_stored_result():
    result = rs.load_result(gallery.FOLDER / "format1_result.npz")
    assert result.success and result.status is rs.Status.CONVERGED
    assert result.fun == pytest.approx(2 - 2 * np.cos(np.pi / 5), rel=1e-14)
    np.testing.assert_allclose(result.x, np.sqrt(0.4) * np.sin(np.pi * np.arange(1, 5) / 5), atol=1e-10)
    assert result.initial_residual_norm == pytest.approx(1.0)
    assert result.nit == len(result.history) > 0
    assert result.history[-1].residual_norm == result.residual_norm
    assert result.history[-1].direction == "newton"
    assert (result.setups, result.timings, result.advice) == ([], {}, [])
    assert "No preconditioner" in result.report()


def test_the_stored_result_with_a_report():
    result = rs.load_result(gallery.FOLDER / "format2_result.npz")
    assert result.status is rs.Status.MAX_ITERATIONS and result.x.shape == (1000,) and result.nit == 1
    assert [(s.step, s.preconditioner, s.outcome) for s in result.setups] == [(1, "jacobi", "built")]
    assert sum(result.timings.values()) == pytest.approx(result.time, abs=0.01)
    assert '"auto"' in result.advice[0] and result.advice[0] in result.report()


def test_a_stored_stack_and_its_result():
    """Two poses, measured to lie 1 and 3 apart."""
    graph = {
        "a": [0, 0],
        "b": [1, 1],
        "Q": [np.eye(2)] * 2,
        "v": [[1, 0], [3, 0]],
        "kappa": [1, 1],
        "tau": [1, 1],
    }
    model = rs.load(gallery.FOLDER / "format2_stack.py").bind(k=2, **graph)
    poses = rs.load_result(gallery.FOLDER / "format2_stack_result.npz").x
    np.testing.assert_allclose(poses["R"][0].T @ (poses["t"][1] - poses["t"][0]), [2, 0], atol=1e-8)
    assert model.cost(poses) == pytest.approx(2)


def test_stored_manifolds_with_other_metrics():
    with interpreted():
        model = rs.load(gallery.FOLDER / "format2_metrics.py").bind(n=3)
        h, u, s, p, f = (model.manifold.random_point(0)[name] for name in "husPF")
        expected = np.arccosh(h[0]) ** 2 + np.log(u).sum() + (s**2).sum() + np.trace(p @ p).real + f.sum()
        assert model.cost(model.manifold.random_point(0)) == pytest.approx(expected)
    assert h[0] ** 2 - h[1:] @ h[1:] == pytest.approx(1) and len(h) == 4 and u.min() > 0
    assert s.sum(axis=0) == pytest.approx([1, 1]) and np.linalg.norm(f) == pytest.approx(1)
    assert p.imag.any() and np.linalg.eigvalsh(p)[0] > 0


def test_stored_distances_between_subspaces():
    with interpreted():
        model = rs.load(gallery.FOLDER / "format2_distances.py").bind(k=2)
        x = model.manifold.random_point(0)
        assert model.cost(x) == pytest.approx(np.sum(subspace_angles(*x) ** 2))


def test_stored_indices():
    a, weights = np.array([4, 0, 4]), np.arange(25.0).reshape(5, 5)
    with interpreted():
        model = rs.load(gallery.FOLDER / "format2_indices.py").bind(a=a, A=weights)
        point = model.manifold.random_point(0)
        x, u = point["x"], point["U"]
        spread = np.log(np.exp(u[a] @ u.T).sum(axis=1))
        assert model.cost(point) == pytest.approx(
            x[::2] @ x[::2] + np.sum(x[a] ** 3) + weights[a, (a + 1) % 5] @ spread
        )


def test_stored_constraints_and_their_multipliers():
    problem = rs.load(gallery.FOLDER / "format2_constraints.py")
    assert "h0 = " in str(problem) and "g0 = " in str(problem)
    result = rs.load_result(gallery.FOLDER / "format3_result.npz")
    assert problem.bind(E=np.ones((3, 3)), p=2).cost(result.x) == pytest.approx(result.fun)
    # Two rows are orthogonal, and the third is their unit bisector.
    assert result.success and result.violation < 1e-8 and result.fun == pytest.approx((1 + 2**0.5) ** 2)
    (on_edges,), (on_total,) = result.multipliers.values()
    assert on_edges.nnz == 2 and on_edges[0, 1] == pytest.approx(-1 - 0.5**0.5) and on_total == 0


def test_the_stored_result_of_three_ranks():
    result = rs.load_result(gallery.FOLDER / "format4_result.bin")
    assert result.success and list(result.x) == ["c", "z"]
    np.testing.assert_allclose(result.x["z"], np.arange(7) + 1j, atol=1e-12)
    np.testing.assert_allclose(result.x["c"], [3, 4], atol=1e-12)


@pytest.mark.parametrize("name", ["format5_result.npz", "format5_split_result.bin", "format3_result.pickle"])
def test_stored_results_with_and_without_a_plan(name):
    path, has_plan = gallery.FOLDER / name, name.startswith("format5")
    result = rs.load_result(path) if has_plan else pickle.loads(path.read_bytes())
    assert result.success and ("trust region" in result.report()) == has_plan == bool(result.plan)
    np.testing.assert_allclose(abs(result.x), np.sqrt(0.4) * np.sin(np.pi * np.arange(1, 5) / 5), atol=1e-10)
