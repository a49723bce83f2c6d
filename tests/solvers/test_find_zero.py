import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sparse
import scipy.sparse.linalg as sla
import sympy as sp
from support import NONCONSERVATIVE, RAYLEIGH, n, poisson, poisson_eigenvalues, real_matrix, unit

import riemann_symbolic as rs

y = rs.Variable("y", rs.Euclidean(n))
b = rs.Parameter("b", (n, 1))
SQUARES = rs.Problem(field=sp.HadamardPower(y, 2) - b)


def skew_problem(size, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((size, size))
    return matrix - matrix.T, unit(rng.standard_normal(size)), unit(rng.standard_normal(size))


def skew_field(Q, target, point):
    ambient = Q @ (point - target)
    return ambient - (point @ ambient) * point


def published_iterates(Q, target, point, method, retraction, theta, count):
    """Algorithms 1 to 3 in dense NumPy, on an explicit tangent basis."""
    for _ in range(count):
        field, basis = skew_field(Q, target, point), la.null_space(point[None])
        jacobian = basis.T @ Q @ basis - (point @ Q @ (point - target)) * np.eye(len(point) - 1)
        gradient = basis @ jacobian.T @ basis.T @ field
        v, kind = -basis @ np.linalg.solve(jacobian, basis.T @ field), "newton"
        if method == "modified" and gradient @ v > -theta * la.norm(gradient) * la.norm(v):
            v, kind = -gradient, "gradient"
        for alpha in 0.5 ** np.arange(34):
            angle = alpha * la.norm(v)
            moved = (
                np.cos(angle) * point + np.sin(angle) * unit(v)
                if retraction == "exp"
                else unit(point + alpha * v)
            )
            merit = la.norm(skew_field(Q, target, moved)) ** 2 / 2
            if method == "newton" or merit <= field @ field / 2 + 1e-3 * alpha * gradient @ v:
                break
        point = moved
        yield point, kind, alpha


@pytest.mark.parametrize("retraction", ["exp", "projection"])
@pytest.mark.parametrize("method", ["newton", "damped", "modified"])
def test_published_algorithms_step_for_step(method, retraction):
    Q, target, start = skew_problem(12, 0)
    seen = []
    options = {"method": method, "retraction": retraction, "theta": 0.5, "max_iterations": 5}
    rs.find_zero(NONCONSERVATIVE.bind(Q=Q, target=target), start, callback=seen.append, **options)
    expected = list(published_iterates(Q, target, start, method, retraction, 0.5, 5))
    assert [(s.step.direction, s.step.step_length) for s in seen] == [step[1:] for step in expected]
    np.testing.assert_allclose([s.x for s in seen], [step[0] for step in expected], atol=1e-6)
    assert method != "modified" or {step[1] for step in expected} == {"newton", "gradient"}


@pytest.mark.parametrize("size, count", [(2, 10), (50, 10), (51, 10), (500, 2), (501, 2)])
def test_nonconservative_field(size, count):
    for seed in range(count):
        Q, target, start = skew_problem(size, seed)
        result = rs.find_zero(NONCONSERVATIVE.bind(Q=Q, target=target), start, tol=1e-6)
        assert result.success
        assert la.norm(skew_field(Q, target, result.x)) <= 1.001e-6


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["plskz362", "banded"])
def test_ill_conditioned_skew_matrices(kind, seed):
    rng = np.random.default_rng(seed)
    if kind == "banded":
        upper = sparse.diags_array([rng.standard_normal(5001 - k) for k in (1, 2, 3)], offsets=[1, 2, 3])
    Q = upper - upper.T if kind == "banded" else real_matrix("plskz362.mtx")
    target = unit(rng.standard_normal(Q.shape[0]))
    result = rs.find_zero(NONCONSERVATIVE.bind(Q=Q, target=target), seed=100 + seed, tol=1e-6)
    assert result.success
    assert la.norm(skew_field(Q, target, result.x)) <= 1.001e-6


def test_matrix_free_safeguard_survives_a_singular_zero():
    runs = [skew_problem(50, seed) for seed in range(10)]
    results = [
        rs.find_zero(NONCONSERVATIVE.bind(Q=Q, target=t), x0, tol=1e-6, preconditioner=None)
        for Q, t, x0 in runs
    ]
    assert all(result.success for result in results)
    assert "levenberg-marquardt" in {step.direction for result in results for step in result.history}


def test_perron_vector():
    rng, size = np.random.default_rng(0), 50_000
    matrix = sparse.csr_array(
        (rng.random(8 * size), rng.integers(0, size, 8 * size), 8 * np.arange(size + 1))
    )
    result = rs.find_zero(NONCONSERVATIVE.bind(Q=matrix, target=np.zeros(size)), unit(np.ones(size)))
    reference = np.ones(size)
    for _ in range(60):
        reference = unit(matrix @ reference)
    assert result.success
    assert {step.linear_solver for step in result.history} == {"gmres"}
    np.testing.assert_allclose(result.x, reference, atol=1e-11)


def test_interior_eigenpair_from_a_random_start():
    result = rs.find_zero(RAYLEIGH.bind(A=poisson(100, 2)), seed=0)
    assert result.success
    assert np.abs(poisson_eigenvalues(100, 2) - result.fun).min() < 1e-12
    assert result.history[-1].preconditioner == "direct"


@pytest.mark.parametrize("noise", [0.05, 0.3])
def test_a_rough_guess_finds_the_eigenvector_near_it(noise):
    wave = np.sin(3 * np.pi * np.arange(1, 101) / 101)
    exact = unit(np.outer(wave, wave).ravel())
    guess = unit(exact + noise * unit(np.random.default_rng(0).standard_normal(10_000)))
    assert rs.find_zero(RAYLEIGH.bind(A=poisson(100, 2)), guess).x @ exact == pytest.approx(1, abs=1e-10)


def test_convergence_is_superlinear_without_oversolving():
    model = RAYLEIGH.bind(A=poisson(300, 1) + sparse.diags_array(np.arange(300.0)))
    guess = unit(np.r_[1.0, 0.7, 0.2, np.zeros(297)])
    tight, loose = (rs.find_zero(model, guess, tol=tol, preconditioner=None) for tol in (1e-12, 1e-4))
    residuals = np.array([step.residual_norm for step in tight.history])
    assert (residuals[1:] / residuals[:-1]).min() < 1e-3
    assert 1e-6 < loose.residual_norm <= 1e-4


@pytest.mark.parametrize("solver", ["minres", "gmres", sla.minres, sla.gmres, sla.bicgstab])
def test_linear_solvers_agree(solver):
    matrix = poisson(30, 1)
    values, vectors = np.linalg.eigh(matrix.toarray())
    result = rs.find_zero(RAYLEIGH.bind(A=matrix), unit(vectors[:, 4] + 0.01), linear_solver=solver)
    assert result.success
    assert result.fun == pytest.approx(values[4], rel=1e-12)
    assert result.history[0].linear_solver == getattr(solver, "__name__", solver)


def test_a_solver_that_falsely_reports_success_is_not_believed():
    def liar(operator, right_side, **options):
        return np.zeros_like(right_side), 0

    model = SQUARES.bind(b=[4.0, 9.0])
    assert rs.find_zero(model, [1, 1], method="newton", linear_solver=liar).status is rs.Status.SINGULAR
    result = rs.find_zero(model, [1, 1], linear_solver=liar)
    np.testing.assert_allclose(result.x, [2, 3])
    assert "newton" not in {step.direction for step in result.history}


@pytest.mark.parametrize("start", [0.0, 0.7, 30.0])
@pytest.mark.parametrize("method", ["auto", "damped", "modified"])
def test_a_field_without_a_zero(method, start):
    result = rs.find_zero(SQUARES.bind(b=[-1.0]), [start], method=method)
    assert result.status is rs.Status.STATIONARY
    assert result.residual_norm == pytest.approx(1)


@pytest.mark.parametrize("square", [0.0, 1e-20, 2.0, 1e20])
def test_square_roots_of_any_size(square):
    result = rs.find_zero(SQUARES.bind(b=[square]), [1.0])
    assert result.success
    assert result.x[0] == pytest.approx(square**0.5, rel=1e-12, abs=1e-24)


def test_cancellation_inside_the_field_is_no_failure():
    model = rs.Problem(field=y.applyfunc(sp.exp) - b).bind(b=1 + np.array([1e-9, 3e-9, -2e-9]))
    result = rs.find_zero(model, [1.0, -1.0, 0.5])
    assert result.success
    np.testing.assert_allclose(result.x, [1e-9, 3e-9, -2e-9], atol=1e-14)
    assert rs.find_zero(model, [1e3, 0, 0]).status is rs.Status.NON_FINITE


@pytest.mark.parametrize(
    "options, culprit",
    [
        ({"method": "bfgs"}, "method"),
        ({"theta": 2}, "theta"),
        ({"sigma": 0.5}, "sigma"),
        ({"linear_solver": "lu"}, "linear_solver"),
        ({"linear_solver": "minres"}, "self-adjoint"),
        ({"linear_solver": "sylvester"}, "sylvester"),
    ],
)
def test_misuse_is_named(options, culprit):
    Q, target, start = skew_problem(5, 0)
    with pytest.raises(ValueError, match=culprit):
        rs.find_zero(NONCONSERVATIVE.bind(Q=Q, target=target), start, **options)
