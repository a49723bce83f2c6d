import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, cg
from support import poisson

from riemann_symbolic.errors import SetupFailed
from riemann_symbolic.preconditioning.factors.direct import Factorizer
from riemann_symbolic.preconditioning.factors.sylvester import sylvester_inverse
from riemann_symbolic.preconditioning.kinds.shifted import Columns
from riemann_symbolic.preconditioning.multigrid.coarsening import hierarchy
from riemann_symbolic.preconditioning.multigrid.v_cycle import Multigrid
from riemann_symbolic.preconditioning.systems.columns import ColumnSystems, Part
from riemann_symbolic.preconditioning.work import WorkCount

rng = np.random.default_rng(0)


def applied(inverse, b):
    out = np.empty_like(b)
    inverse.apply(b, out)
    return out


def definite(n):
    factor = rng.standard_normal((n, n))
    return factor @ factor.T + n * np.eye(n)


@pytest.mark.parametrize("dimensions, side, columns", [(2, 40, 1), (3, 12, 1), (2, 30, 11)])
def test_multigrid_is_a_symmetric_contraction(dimensions, side, columns):
    matrix = poisson(side, dimensions)
    cycle = Multigrid(hierarchy(matrix), columns)

    def approximate(b):
        out = np.empty(b.size)
        cycle(b.ravel(), out)
        return out.reshape(b.shape) / cycle.scale

    a, b = rng.standard_normal((2, matrix.shape[0], columns))
    assert np.vdot(a, approximate(b)) == pytest.approx(np.vdot(b, approximate(a)), rel=1e-5)
    x = np.zeros_like(b)
    for _ in range(30):
        x += approximate(b - matrix @ x)
    assert np.linalg.norm(b - matrix @ x) < 1e-5 * np.linalg.norm(b)


@pytest.mark.parametrize("kind", ["anisotropic", "rough", "expander"])
def test_multigrid_suits_irregular_problems(kind):
    line, eye = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(81, 80)), sparse.eye_array(80)
    edges = sparse.vstack([sparse.kron(line, eye), sparse.kron(eye, line)])
    weights = np.repeat([1, 1e-3], 6480) if kind == "anisotropic" else np.exp(2 * rng.standard_normal(12960))
    if kind == "expander":
        edges = sparse.vstack(
            [edges, sparse.eye_array(6400).tocsr()[rng.permutation(6400)] - sparse.eye_array(6400)]
        )
        weights = np.ones(edges.shape[0])
    matrix = edges.T @ sparse.diags_array(weights) @ edges
    cycle = Multigrid(hierarchy(matrix), 1)

    def approximate(b):
        cycle(b, out := np.empty(6400))
        return out

    inverse = LinearOperator(matrix.shape, approximate, dtype=float)
    assert cg(matrix, np.ones(6400), M=inverse, rtol=1e-8, maxiter=25)[1] == 0
    assert cycle.work < 25 * matrix.nnz


def test_multigrid_refuses_an_indefinite_matrix():
    with pytest.raises(SetupFailed):
        Multigrid(hierarchy(poisson(30, 2) - 0.1 * sparse.eye_array(900)), 1)


@pytest.mark.parametrize("self_adjoint", [True, False])
def test_shifted_columns_solve_a_constrained_sylvester_equation(self_adjoint):
    matrix, weights = poisson(5, 2), definite(3)
    shifts = definite(3) if self_adjoint else rng.standard_normal((3, 3))
    systems = ColumnSystems(
        [Part(matrix, weights, False), Part(np.ones(25), -shifts, True)], None, (25, 3), self_adjoint
    )
    normals, b = np.linalg.qr(rng.standard_normal((25, 3)))[0], rng.standard_normal((25, 3))
    inverse = Columns(systems, Factorizer(False), lambda: (normals, list(np.eye(9).reshape(9, 3, 3))))
    inverse.update()
    v = applied(inverse, b)
    residual = matrix @ v @ weights - v @ shifts - b
    np.testing.assert_allclose(normals.T @ v, 0, atol=1e-10)
    np.testing.assert_allclose(residual - normals @ (normals.T @ residual), 0, atol=1e-9)


@pytest.mark.parametrize(
    "kind", ["lyapunov", "symmetric pair", "unsymmetric", "one term", "three of rank two"]
)
def test_two_term_sylvester_equations_are_solved_exactly(kind):
    a, b, c, d, eye = definite(6), definite(6) - 12 * np.eye(6), definite(6), definite(6), np.eye(6)
    terms = {
        "lyapunov": [(b, eye), (eye, b)],
        "symmetric pair": [(a, b), (c, d)],
        "unsymmetric": [tuple(pair) for pair in rng.standard_normal((2, 2, 6, 6))],
        "one term": [(a, c)],
        "three of rank two": [(a, c), (b, d), (a + b, c)],
    }[kind]
    right_side = rng.standard_normal((6, 6))
    v = applied(sylvester_inverse(terms, definite=False, is_complex=False), right_side)
    np.testing.assert_allclose(sum(left @ v @ right for left, right in terms), right_side, atol=1e-7)


def test_a_solve_that_overshot_does_not_make_the_next_look_stalled():
    def remaining(starts_afresh):
        work = WorkCount(size=0, plain=1.0, assembly=1.0)
        work.goal = 2.0**-60
        for steps in (20, 18):
            work.starts_afresh = starts_afresh
            for k in range(steps):
                work.count(2.0**-k, 0)
                prediction = work.remaining()
        return prediction

    # Each iteration halves the residual, so 43 are left.
    assert 40 < remaining(starts_afresh=True) < 60 < remaining(starts_afresh=False)
