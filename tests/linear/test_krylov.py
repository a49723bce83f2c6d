import tracemalloc

import numpy as np
import pytest
from support import poisson

from riemann_symbolic.linear.cg import Accuracy, truncated_cg
from riemann_symbolic.linear.gmres import gmres
from riemann_symbolic.linear.krylov import NotDefinite
from riemann_symbolic.linear.minres import minres
from riemann_symbolic.linear.vectors import Workspace


def operator_of(matrix):
    def apply(v, out):
        out[:] = matrix @ v
        return v @ out

    return apply


def with_spectrum(eigenvalues, rng):
    basis = np.linalg.qr(rng.standard_normal((len(eigenvalues),) * 2))[0]
    return basis * eigenvalues @ basis.T


def never(*progress):
    return False


def solve(method, matrix, b, **options):
    x = np.zeros(len(b))
    options = {"tolerance": 1e-11, "max_iterations": 500, "watch": never} | options
    return x, method(operator_of(matrix), b, x, Workspace(len(b)), **options)


def descend(matrix, g, accuracy=None, **options):
    x = np.empty(len(g))
    accuracy, space = accuracy or Accuracy(1e-12), Workspace(len(g))
    return x, truncated_cg(
        operator_of(matrix),
        g,
        x,
        np.empty(len(g)),
        space,
        accuracy,
        max_iterations=500,
        watch=never,
        **options,
    )


@pytest.mark.parametrize("size", [1, 7, 8, 1031, 100_003])
def test_vector_operations_match_numpy(size):
    a, b, c = np.random.default_rng(0).standard_normal((3, size))
    space, out = Workspace(size), a.copy()
    assert space.dot(a, b) == pytest.approx(a @ b, abs=1e-10)
    expected = 2 * a - 3 * b + 0.5 * c
    assert space.combine(out, 2.0, out, -3.0, b, 0.5, c) == pytest.approx(expected @ expected)
    np.testing.assert_allclose(out, expected, atol=1e-14)
    x, d = a.copy(), b.copy()
    assert space.conjugate_step(x, d, c, 0.3, 0.7) == pytest.approx((x @ x, x @ d, d @ d))
    np.testing.assert_allclose([x, d], [a + 0.3 * b, 0.7 * b - c], atol=1e-14)
    space.basis(2)[:] = b, c
    np.testing.assert_allclose(space.basis_dots(a, 2), [a @ b, a @ c], atol=1e-10)


@pytest.mark.parametrize("method", [minres, gmres])
@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_indefinite_system_matches_lapack(method, is_preconditioned):
    rng = np.random.default_rng(1)
    matrix, b = with_spectrum(np.r_[-np.linspace(1, 5, 20), np.linspace(1, 9, 25)], rng), rng.random(45)
    weights = rng.uniform(0.5, 2, 45)
    precondition = (lambda r, out: np.multiply(r, weights, out=out)) if is_preconditioned else None
    x, _ = solve(method, matrix, b, precondition=precondition)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-9)


def test_gmres_solves_an_unsymmetric_system():
    rng = np.random.default_rng(2)
    matrix, b = rng.standard_normal((60, 60)), rng.random(60)
    np.testing.assert_allclose(solve(gmres, matrix, b)[0], np.linalg.solve(matrix, b), atol=1e-8)


@pytest.mark.parametrize("method", [minres, gmres])
def test_singular_system_gets_a_least_squares_residual(method):
    matrix, b = np.diag([0.0, 1, 2, 3]), np.ones(4)
    x, _ = solve(method, matrix, b)
    np.testing.assert_allclose(b - matrix @ x, [1, 0, 0, 0], atol=1e-7)


def test_cg_solves_the_shifted_system_and_reports_its_model():
    rng = np.random.default_rng(3)
    matrix, g = with_spectrum(np.linspace(0, 10, 30), rng), rng.standard_normal(30)
    x, descent = descend(matrix, g, shift=0.5)
    shifted = matrix + 0.5 * np.eye(30)
    np.testing.assert_allclose(x, -np.linalg.solve(shifted, g), atol=1e-10)
    assert descent.ending == "solved"
    assert descent[2:5] == pytest.approx((np.linalg.norm(x), g @ x, x @ shifted @ x))


@pytest.mark.parametrize("lowest, radius, ending", [(0.01, 3, "boundary"), (-5, 1e3, "negative curvature")])
def test_cg_stops_on_the_boundary_with_a_lower_model(lowest, radius, ending):
    rng = np.random.default_rng(4)
    matrix, g = with_spectrum(np.linspace(lowest, 10, 30), rng), rng.standard_normal(30)
    weights = rng.uniform(0.5, 2, 30)
    x, descent = descend(
        matrix, g, radius=radius, precondition=lambda r, out: np.multiply(r, weights, out=out)
    )
    assert descent.ending == ending
    assert np.linalg.norm(x) == pytest.approx(radius)
    assert (descent.slope, descent.curvature) == pytest.approx((g @ x, x @ matrix @ x))
    assert g @ x + x @ matrix @ x / 2 < 0


def test_an_indefinite_preconditioner_is_noticed():
    def negate(r, out):
        out[:] = -r

    with pytest.raises(NotDefinite):
        descend(np.eye(3), np.ones(3), precondition=negate)
    with pytest.raises(NotDefinite):
        solve(minres, np.eye(3), np.ones(3), precondition=negate)


@pytest.mark.parametrize("method", [minres, gmres])
def test_a_second_solve_allocates_no_vector(method):
    diagonal = poisson(200, 2).diagonal() + np.linspace(0, 50, 40_000)

    def apply(v, out):
        np.multiply(diagonal, v, out=out)
        return v @ out

    space, x, b = Workspace(40_000), np.zeros(40_000), np.ones(40_000)
    options = {"tolerance": 1e-6, "max_iterations": 20, "watch": never}
    method(apply, b, x, space, **options)
    tracemalloc.start()
    method(apply, b, x, space, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < b.nbytes / 2
