import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from scipy.sparse.linalg import LinearOperator, splu
from support import RAYLEIGH, A, Q, n, p, poisson, poisson_eigenvalues, unit, x

import riemann_symbolic as rs
from riemann_symbolic.compiler.assembly.assemble import Assembly
from riemann_symbolic.preconditioning.factors import fill, superlu
from riemann_symbolic.preconditioning.kinds import smoothed
from riemann_symbolic.preconditioning.systems.terms import Terms

KINDS = ["jacobi", "block-jacobi", "amg", "direct"]
M = rs.Parameter("M", (n, n), sparse=True, symmetric=True)
Y = rs.Variable("Y", rs.Grassmann(n, p, B=M))
MODES = rs.Problem(cost=sp.Trace(Y.T * A * Y))
u, beta = rs.Parameter("u", (n, 1)), sp.Symbol("beta")
CONDENSATE = rs.Problem(
    cost=rs.inner(x, A * x) / 2 + beta * rs.sum(sp.HadamardPower(x, 4)) / 4 + rs.inner(u, x) ** 2 / 2
)


def finite_elements(size):
    """Linear elements for −u'' = λu on (0, 1), and the exact eigenvalues of the pencil."""
    h, cosines = 1 / (size + 1), np.cos(np.pi * np.arange(1, size + 1) / (size + 1))
    mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)) * h / 6
    return poisson(size, 1) / h, mass, 6 / h**2 * (1 - cosines) / (2 + cosines)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_used_and_finds_the_minimum(kind):
    model = RAYLEIGH.bind(A=poisson(60, 2))
    result, plain = (rs.minimize(model, seed=0, preconditioner=choice) for choice in (kind, None))
    assert result.fun == pytest.approx(poisson_eigenvalues(60, 2)[0], rel=1e-12)
    assert {step.preconditioner for step in result.history} == {kind}
    assert "jacobi" in kind or result.nmatvec < plain.nmatvec / 5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", ["auto", "minres", "gmres"])
def test_each_kind_serves_each_linear_solver(kind, solver):
    wave = np.sin(2 * np.pi * np.arange(1, 21) / 21)
    exact = unit(np.outer(wave, wave).ravel())
    result = rs.find_zero(
        RAYLEIGH.bind(A=poisson(20, 2)), unit(exact + 0.003), preconditioner=kind, linear_solver=solver
    )
    assert result.success
    assert result.x @ exact == pytest.approx(1)
    assert result.history[-1].preconditioner == kind


@pytest.mark.parametrize("kind", ["amg", "direct"])
@pytest.mark.parametrize("case", ["singular", "negative", "indefinite", "zero"])
def test_matrices_that_are_not_definite(case, kind):
    grid = poisson(15, 2)
    matrix = {
        "singular": grid - sparse.diags_array(grid.sum(axis=1)),
        "negative": -grid,
        "indefinite": grid - sparse.eye_array(225),
        "zero": 0 * grid,
    }[case]
    result = rs.minimize(RAYLEIGH.bind(A=matrix), seed=0, preconditioner=kind)
    assert result.success
    assert result.fun == pytest.approx(np.linalg.eigvalsh(matrix.toarray())[0], abs=1e-12)


def test_auto_starts_cheap_and_escalates_only_when_it_pays():
    hard = rs.minimize(RAYLEIGH.bind(A=poisson(20_000, 1)), seed=0)
    assert hard.fun == pytest.approx(poisson_eigenvalues(20_000, 1)[0], rel=1e-7)
    assert hard.history[0].preconditioner is None
    assert hard.history[-1].preconditioner in ("amg", "direct")
    easy = rs.minimize(RAYLEIGH.bind(A=poisson(12, 3)), seed=0)
    assert {step.preconditioner for step in easy.history} == {None}


def test_none_assembles_nothing(monkeypatch):
    monkeypatch.setattr(Terms, "systems", lambda *args: pytest.fail("assembled"))
    monkeypatch.setattr(Assembly, "blocks", lambda *args: pytest.fail("assembled"))
    model = RAYLEIGH.bind(A=poisson(500, 1))
    assert rs.minimize(model, seed=0, preconditioner=None).success
    assert rs.find_zero(model, seed=0, preconditioner=None).success
    with pytest.raises(pytest.fail.Exception):
        rs.minimize(model, seed=0)


@pytest.mark.parametrize("choice", ["auto", "direct"])
def test_a_failed_set_up_is_survived(monkeypatch, choice):
    def fail(*args, **options):
        raise MemoryError

    monkeypatch.setattr(superlu, "splu", fail)
    monkeypatch.setattr(smoothed, "Multigrid", fail)
    result = rs.minimize(RAYLEIGH.bind(A=poisson(1000, 1)), seed=0, preconditioner=choice)
    assert result.fun == pytest.approx(poisson_eigenvalues(1000, 1)[0], rel=1e-9)
    assert {step.preconditioner for step in result.history} == {None}


def test_factors_that_exceed_memory_are_never_attempted(monkeypatch):
    monkeypatch.setattr(fill, "memory_limit", lambda: 1e4)
    monkeypatch.setattr(superlu, "splu", lambda *args, **options: pytest.fail("factorised"))
    model = RAYLEIGH.bind(A=poisson(1000, 1))
    assert rs.minimize(model, seed=0).success
    with pytest.raises(ValueError, match="memory"):
        rs.minimize(model, seed=0, preconditioner="direct")


def test_a_set_up_is_reused_across_steps(monkeypatch):
    calls = []
    monkeypatch.setattr(superlu, "splu", lambda *args, **options: calls.append(1) or splu(*args, **options))
    assert rs.minimize(RAYLEIGH.bind(A=poisson(60, 2)), seed=0, preconditioner="direct").nit > 4
    assert len(calls) == 1


def test_users_own_preconditioners():
    matrix = poisson(40, 2)
    model, solve = RAYLEIGH.bind(A=matrix), splu(matrix.tocsc()).solve
    for given in (solve, lambda r: solve(r), lambda point, r: solve(r), LinearOperator(matrix.shape, solve)):
        result = rs.minimize(model, seed=0, preconditioner=given)
        assert result.fun == pytest.approx(poisson_eigenvalues(40, 2)[0], rel=1e-12)
        assert (result.history[0].preconditioner, result.nmatvec < 50) == ("user", True)
    with pytest.raises(ValueError, match="positive definite"):
        rs.minimize(model, seed=0, preconditioner=lambda r: -r)


@pytest.mark.parametrize("kind", ["auto", *KINDS])
def test_vibration_modes_with_a_mass_matrix(kind):
    stiffness, mass, exact = finite_elements(400)
    model = MODES.bind(A=stiffness, M=mass, p=3)
    result = rs.minimize(model, seed=0, preconditioner=kind)
    assert result.success
    np.testing.assert_allclose(np.linalg.eigvalsh(result.x.T @ stiffness @ result.x), exact[:3], rtol=1e-9)


def test_direct_inverts_the_whole_derivative_with_its_low_rank_term():
    rng = np.random.default_rng(0)
    model = CONDENSATE.bind(A=poisson(12, 2), beta=30.0, u=rng.standard_normal(144))
    result = rs.find_zero(model, seed=1, method="newton", preconditioner="direct", max_iterations=1)
    assert result.history[0].inner_iterations == 1


def test_nonlinear_ground_state():
    axis = np.linspace(-1, 1, 80)
    matrix = poisson(80, 2) + sparse.diags_array(0.1 * np.add.outer(axis**2, axis**2).ravel())
    model = CONDENSATE.bind(A=matrix, beta=100.0, u=np.zeros(6400))
    results = [
        rs.minimize(model, unit(np.ones(6400)), preconditioner=kind) for kind in (None, "amg", "direct")
    ]
    for result in results:
        pull = matrix @ result.x + 100 * result.x**3
        # A solution without a change of sign is the ground state.
        assert result.x.min() > 0
        np.testing.assert_allclose(pull, (result.x @ pull) * result.x, atol=1e-11)
    assert max(results[1].nmatvec, results[2].nmatvec) < results[0].nmatvec / 2


def test_invariant_subspace_by_shifted_columns():
    Z = rs.Variable("Z", rs.Grassmann(n, p))
    matrix = sparse.diags_array([-1.2, np.arange(200.0) / 4, 0.8], offsets=[-1, 0, 1], shape=(200, 200))
    model = rs.Problem(field=Q * Z).bind(Q=matrix, p=4)
    values, vectors = np.linalg.eig(matrix.toarray())
    chosen = vectors[:, np.argsort(values.real)[:4]]
    basis = np.linalg.svd(np.hstack([chosen.real, chosen.imag]))[0][:, :4]
    start = np.linalg.qr(basis + 1e-4 * np.random.default_rng(0).standard_normal(basis.shape))[0]
    result = rs.find_zero(model, start, preconditioner="direct")
    assert result.success
    assert result.history[0].inner_iterations == 1
    np.testing.assert_allclose(result.x @ result.x.T, basis @ basis.T, atol=1e-9)
