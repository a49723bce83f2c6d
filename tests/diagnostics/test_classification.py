import numpy as np
import pytest
import scipy.sparse as sparse
from stored import gallery
from support import NONCONSERVATIVE, RAYLEIGH, poisson, poisson_eigenvalues, real_matrix, unit

import riemann_symbolic as rs
from riemann_symbolic.diagnostics import spectrum


def mode(size, k):
    return unit(np.sin(np.pi * k * np.arange(1, size + 1) / (size + 1)))


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("size", [2, 3, 40])
def test_every_eigenvector_with_its_tangent_eigenvalues(size, scale):
    model, values = RAYLEIGH.bind(A=scale * poisson(size, 1)), scale * poisson_eigenvalues(size, 1)
    for k in range(size):
        found, others = rs.classify(model, mode(size, k + 1)), 2 * (np.delete(values, k) - values[k])
        assert found.kind == {0: "minimum", size - 1: "maximum"}.get(k, "saddle")
        assert [found.smallest, found.largest] == pytest.approx(others[[0, -1]], rel=1e-9, abs=0)


@pytest.mark.parametrize(("k", "kind"), [(1, "minimum"), (2, "saddle"), (4999, "saddle"), (5000, "maximum")])
def test_eigenvalues_that_are_small_beside_the_norm(k, kind):
    values = poisson_eigenvalues(5000, 1)
    found = rs.classify(RAYLEIGH.bind(A=poisson(5000, 1)), mode(5000, k))
    others = 2 * (np.delete(values, k - 1) - values[k - 1])
    assert found.kind == kind
    if kind != "saddle":
        assert min(abs(found.smallest), abs(found.largest)) == pytest.approx(np.abs(others).min(), rel=1e-6)


def test_an_iteration_that_does_not_converge_is_not_taken_for_a_minimum(monkeypatch):
    monkeypatch.setattr(spectrum, "_MAX_WORK", 0)
    monkeypatch.setattr(spectrum, "_LAST_ITERATIONS", 10)
    assert rs.classify(RAYLEIGH.bind(A=poisson(5000, 1)), mode(5000, 2)).kind == "unresolved"


@pytest.mark.parametrize(
    ("name", "gap"), [("1138_bus.mtx.gz", 0.0986223473394 - 0.00351686000748), ("bcsstk25.mtx", 7.694058)]
)
def test_badly_scaled_matrices(name, gap):
    matrix = real_matrix(name)
    first, second = sparse.linalg.eigsh(matrix, 2, sigma=0, v0=np.ones(matrix.shape[0]))[1].T
    model = RAYLEIGH.bind(A=matrix)
    found = rs.classify(model, first)
    assert found.kind == "minimum" and found.smallest == pytest.approx(2 * gap, rel=1e-6)
    assert rs.classify(model, unit(first + 0.3 * second)).kind == "not critical"


@pytest.mark.parametrize("size", [5, 700])
@pytest.mark.parametrize("error", [0.0, 1e-12, 1e-6])
def test_a_repeated_eigenvalue_is_degenerate_also_at_an_inexact_point(size, error):
    model = RAYLEIGH.bind(A=sparse.diags_array(np.r_[1.0, 1.0, np.linspace(2, 3, size - 2)]))
    x = unit(np.r_[0.6, 0.8, error * np.ones(size - 2)])
    assert rs.classify(model, x).kind == "degenerate"


@pytest.mark.parametrize("matrix", [sparse.eye_array(1), sparse.eye_array(7), sparse.csr_array((4, 4))])
def test_constant_costs_are_degenerate(matrix):
    model = RAYLEIGH.bind(A=matrix)
    for seed in range(10):
        assert rs.classify(model, model.manifold.random_point(seed)).kind == "degenerate"


@pytest.mark.parametrize("size", [1, 6, 700])
def test_flat_space(size):
    def kind(x, diagonal, b=0.0, c=0.0):
        matrix = sparse.diags_array(diagonal * np.ones(size))
        model = gallery.model("euclidean", A=matrix, b=b, target=np.full(size, c))
        return rs.classify(model, np.full(size, x)).kind

    assert kind(0.0, 1.0) == kind(1e-9, 1e-12) == "minimum"
    assert kind(-1.0, -1.0, c=-1.0) == "maximum"
    assert kind(0.0, 0.0, b=1.0) == kind(1e-6, 0.0, b=1.0) == "degenerate"
    assert kind(0.0, np.r_[0, np.linspace(1, 2, size - 1)]) == "degenerate"
    assert kind(0.0, 0.0, c=1.0) == kind(0.5, 1.0) == "not critical"


@pytest.mark.parametrize(
    ("family", "kind"),
    [("stiefel", "minimum"), ("grassmann", "minimum"), ("spd", "minimum")],
)
def test_results_on_matrix_manifolds(family, kind):
    model = gallery.model(family)
    assert rs.classify(model, rs.minimize(model, seed=0)).kind == kind
    assert rs.classify(model, model.manifold.random_point(0)).kind == "not critical"


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_symmetry_makes_every_minimum_degenerate(tol):
    model = gallery.model("oblique")
    assert {rs.classify(model, rs.minimize(model, seed=k, tol=tol)).kind for k in range(6)} == {"degenerate"}


def test_the_eigenvalues_are_those_of_the_metric():
    found = rs.classify(gallery.model("spd"), np.linalg.inv(gallery.STACK.sum(axis=0)))
    assert [found.smallest, found.largest] == pytest.approx([1, 1])
    assert str(found).startswith("minimum") and "smallest eigenvalue" in str(found)


def test_a_field_is_classified_only_if_it_is_self_adjoint():
    x = unit(np.ones(5))
    assert rs.classify(NONCONSERVATIVE.bind(Q=poisson(5, 1), target=x), x).kind == "minimum"
    assert (
        rs.classify(NONCONSERVATIVE.bind(Q=sparse.triu(poisson(5, 1)), target=x), x).kind
        == "not self-adjoint"
    )


def test_misuse():
    with pytest.raises(TypeError, match="bind"):
        rs.classify(RAYLEIGH, np.ones(3))
    with pytest.raises(rs.DataError, match="not on the manifold"):
        rs.classify(RAYLEIGH.bind(A=poisson(3, 1)), np.ones(3))
