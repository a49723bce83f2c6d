"""Eigenproblems and the SVD, against LAPACK and closed forms."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sparse
import sympy as sp
from scipy.sparse.linalg import LinearOperator, eigsh, splu

import riemann_symbolic as rs

n, m, p = sp.symbols("n m p")
w = rs.Parameter("w", (p,))


def square(name, is_complex=False):
    kind = {"hermitian": True, "complex": True} if is_complex else {"symmetric": True}
    return rs.Parameter(name, (n, n), sparse=True, **kind)


@cache
def trace(has_mass=False, is_complex=False):
    X = rs.Variable("X", rs.Grassmann(n, p, B=square("B") if has_mass else None, complex=is_complex))
    return rs.Problem(
        cost=sp.re(sp.Trace(X.H * square("A", True) * X)) if is_complex else sp.Trace(X.T * square("A") * X)
    )


@cache
def weighted():
    X = rs.Variable("X", rs.Stiefel(n, p, B=square("B")))
    return rs.Problem(cost=sp.Trace(X.T * square("A") * X * rs.diag(w)))


@cache
def quotient():
    x = rs.Variable("x", rs.Sphere(n, B=square("B")))
    return rs.Problem(cost=x.T * square("A") * x)


@cache
def svd():
    U, V = rs.Variable("U", rs.Stiefel(m, p)), rs.Variable("V", rs.Stiefel(n, p))
    return rs.Problem(cost=-sp.Trace(U.T * rs.Parameter("M", (m, n), sparse=True) * V * rs.diag(w)))


def line(size):
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def line_spectrum(size):
    return 4 * np.sin(np.pi * np.arange(1, size + 1) / (2 * size + 2)) ** 2


def scattered(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    places = rng.integers(rows, size=5 * rows), rng.integers(columns, size=5 * rows)
    return sparse.csr_array(sparse.coo_array((rng.standard_normal(5 * rows), places), (rows, columns)))


def elements(size, grading=1.0):
    """Stiffness and mass of a string, on linear elements that grow by this factor from end to end."""
    h = grading ** np.linspace(0, 1, size + 1)
    h /= h.sum()
    inner, offsets = h[1:-1], [-1, 0, 1]
    stiffness = sparse.diags_array([-1 / inner, 1 / h[1:] + 1 / h[:-1], -1 / inner], offsets=offsets)
    return stiffness, sparse.diags_array([inner / 6, (h[1:] + h[:-1]) / 3, inner / 6], offsets=offsets)


def heisenberg(sites):
    spins = [np.array(s) / 2 for s in ([[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]])]

    def at(site, spin):
        return sparse.kron(
            sparse.kron(sparse.eye_array(2**site), spin), sparse.eye_array(2 ** (sites - 1 - site))
        )

    return sum(at(k, s) @ at((k + 1) % sites, s) for k in range(sites) for s in spins).real.tocsr()


def assert_sum(result, right, rtol=1e-9, atol=0.0):
    assert result.success, result
    assert result.fun == pytest.approx(right, rel=rtol, abs=atol)


@pytest.mark.parametrize("count", [2, 4, 11, 23])
def test_every_copy_of_a_spin_multiplet_is_found(count):
    H = heisenberg(10)
    values = la.eigvalsh(H.toarray())
    assert np.ptp(values[1:4]) < 1e-12 < values[1] - values[0]
    for seed in range(3):
        result = rs.minimize(trace().bind(A=H, p=count), seed=seed)
        assert_sum(result, values[:count].sum())
        assert {step.direction for step in result.history} <= {"subspace", "negative curvature", "zeros"}


@pytest.mark.parametrize(
    ("copies", "count", "preconditioner"),
    [(5, 3, None), (10, 9, None), (13, 12, "jacobi"), (13, 20, "amg"), (13, 20, "direct"), (30, 31, "auto")],
)
def test_an_eigenvalue_with_more_copies_than_a_panel_has_columns(copies, count, preconditioner):
    A = sparse.kron(sparse.eye_array(copies), line(90))
    result = rs.minimize(trace().bind(A=A, p=count), seed=0, preconditioner=preconditioner)
    assert_sum(result, np.repeat(line_spectrum(90), copies)[:count].sum())


@pytest.mark.parametrize("size", [40, 900])
@pytest.mark.parametrize("modes", [(2, 3, 4), (1, 2, 4), (1, 3, 5)])
def test_a_start_at_or_symmetric_about_other_eigenvectors(size, modes):
    start = np.sin(np.pi * np.outer(np.arange(1, size + 1), modes) / (size + 1))
    for disturbance in (0.0, 0.01):
        x0 = la.qr(start + disturbance * start**3, mode="economic")[0]
        assert_sum(rs.minimize(trace().bind(A=line(size), p=3), x0), line_spectrum(size)[:3].sum())


def test_a_start_at_the_answer_stays_there():
    model = trace().bind(A=line(900), p=4)
    first = rs.minimize(model, seed=0)
    again = rs.minimize(model, first)
    assert again.success and again.nit == 0


@pytest.mark.parametrize("preconditioner", ["auto", None, "amg", "direct"])
def test_a_ring_in_a_magnetic_field(preconditioner):
    size, phase = 400, 0.003
    hop = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    H = 2 * sparse.eye_array(size) - np.exp(1j * phase) * hop - np.exp(-1j * phase) * hop.T
    values = np.sort(2 - 2 * np.cos(2 * np.pi * np.arange(size) / size + phase))
    result = rs.minimize(trace(is_complex=True).bind(A=H, p=5), seed=0, preconditioner=preconditioner)
    assert_sum(result, values[:5].sum())


@pytest.mark.parametrize("size", [30, 600])
@pytest.mark.parametrize("weights", [[3, 2, 1], [1, 3, 2], [2, 2, 1], [1, 0, 2], [-1, -2, -3], [2, 1, -1]])
def test_weights_sort_the_modes(size, weights):
    K, M = elements(size, 3.0)
    values, weights = la.eigvalsh(K.toarray(), M.toarray()), np.array(weights, float)
    result = rs.minimize(weighted().bind(A=K, B=M, w=weights), seed=0)
    low, high = -np.sort(-weights[weights > 0]), np.sort(weights[weights < 0])
    assert_sum(result, values[: len(low)] @ low + values[::-1][: len(high)] @ high)
    assert np.allclose(result.x.T @ M @ result.x, np.eye(3), atol=1e-10)


@pytest.mark.parametrize("grading", [1.0, 1e4, 1e10])
def test_the_work_does_not_grow_with_the_mesh_or_its_grading(grading):
    for size in (2000, 16_000):
        K, M = elements(size, grading)
        result = rs.minimize(trace(True).bind(A=K, B=M, p=4), seed=0)
        assert_sum(result, eigsh(K.tocsc(), 4, M.tocsc(), sigma=0)[0].sum(), 1e-7)
        assert result.nit <= 15 and result.nmatvec <= 700


@pytest.mark.parametrize("seed", range(3))
def test_a_start_whose_rayleigh_quotients_span_twenty_orders(seed):
    K, M = elements(2000, 1e10)
    x0 = np.random.default_rng(seed).standard_normal((2000, 4)) / np.sqrt(M.diagonal())[:, None]
    result = rs.minimize(trace(True).bind(A=K, B=M, p=4), x0 @ la.inv(la.cholesky(x0.T @ M @ x0)))
    assert_sum(result, eigsh(K.tocsc(), 4, M.tocsc(), sigma=0)[0].sum(), 1e-7)
    assert result.nmatvec < 600


@pytest.mark.parametrize("size", [60, 1200])
def test_nodes_without_mass(size):
    masses = sparse.diags_array(1.0 * (np.arange(size) % 3 == 0))
    reciprocals = la.eigvalsh(masses.toarray(), line(size).toarray())[::-1]
    assert_sum(rs.minimize(quotient().bind(A=line(size), B=masses), seed=0), 1 / reciprocals[0])
    assert_sum(
        rs.minimize(trace(True).bind(A=line(size), B=masses, p=6), seed=0), (1 / reciprocals[:6]).sum()
    )


def test_an_indefinite_mass_is_refused():
    with pytest.raises(rs.DataError, match="positive"):
        quotient().bind(A=line(50), B=line(50) - sparse.eye_array(50))


def test_a_stiff_b_preconditions_a_matrix_without_locality():
    A, B = (R := scattered(6000, 6000)) + R.T, line(6000).tocsc()
    result = rs.minimize(trace(True).bind(A=A, B=B, p=3), seed=0)
    assert_sum(result, eigsh(A, 3, B, which="SA")[0].sum(), 1e-7)
    assert result.nmatvec < 500 and "matrix B" in result.setups[-1].detail


def test_newtons_steps_do_not_grow_with_the_condition_of_b():
    x = rs.Variable("x", rs.Sphere(n, B=square("B")))
    problem = rs.Problem(cost=-rs.inner(x, x) + rs.sum(x.applyfunc(lambda t: t**4)) / n**2)
    for size in (200, 20_000):
        result = rs.minimize(problem.bind(B=line(size)), seed=0)
        # The linear problem's mode is feasible and nearly the best, and its eigenvalue is a bound.
        mode = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))
        mode /= np.sqrt(mode @ line(size) @ mode)
        assert result.success and result.nit < 40
        assert -1 / line_spectrum(size)[0] < result.fun <= -mode @ mode + np.sum(mode**4) / size**2


def test_a_users_operator_preconditions_the_panels():
    inverse = LinearOperator((3000, 3000), splu(line(3000).tocsc()).solve, dtype=float)
    result = rs.minimize(trace().bind(A=line(3000), p=4), seed=0, preconditioner=inverse)
    assert_sum(result, line_spectrum(3000)[:4].sum(), 1e-8)
    assert result.nmatvec < 100 and result.history[0].preconditioner == "user"


def test_products_count_every_column(monkeypatch):
    from riemann_symbolic.linear.operators import Sparse

    columns, apply = [], Sparse.apply
    monkeypatch.setattr(
        Sparse, "apply", lambda self, x, out: (columns.append(x.shape[1]), apply(self, x, out))
    )
    result = rs.minimize(trace().bind(A=line(500), p=5), seed=0, preconditioner=None)
    assert sum(columns) / 5 <= result.nmatvec <= sum(columns) / 5 + 20


def test_limits_end_a_run_on_the_manifold():
    model = trace().bind(A=line(5000), p=6)
    result = rs.minimize(model, seed=0, preconditioner=None, max_iterations=1)
    assert result.status is rs.Status.MAX_ITERATIONS and np.allclose(result.x.T @ result.x, np.eye(6))
    assert rs.minimize(model, seed=0, tol=1e-30).status is rs.Status.STEP_TOO_SMALL


@pytest.mark.parametrize("shape", [(200, 120), (300, 900), (900, 400)])
@pytest.mark.parametrize("decay", [0.97, 0.5])
def test_singular_values_that_decay(shape, decay):
    rng, values, weights = np.random.default_rng(0), decay ** np.arange(60.0), np.arange(20.0, 0, -1)
    left, right = (la.qr(rng.standard_normal((size, 60)), mode="economic")[0] for size in shape)
    M = left * values @ right.T
    result = rs.minimize(svd().bind(M=M, w=weights), seed=0)
    assert_sum(result, -values[:20] @ weights, 1e-12)
    assert np.allclose(np.diag(result.x["U"].T @ M @ result.x["V"]), values[:20], rtol=1e-6, atol=0)
    assert result.nmatvec < 500


def test_more_triplets_than_the_rank():
    M = scattered(700, 3) @ scattered(500, 3, 1).T
    result = rs.minimize(svd().bind(M=M, w=np.arange(5.0, 0, -1)), seed=0)
    assert_sum(result, -la.svdvals(M.toarray())[:5] @ np.arange(5.0, 0, -1))
    assert all(np.allclose(x.T @ x, np.eye(5)) for x in result.x.values())


@pytest.mark.parametrize("seed", range(12))
def test_random_pencils(seed):
    rng = np.random.default_rng(seed)
    size, count = int(rng.integers(210, 600)), int(rng.integers(2, 25))
    R, scale = scattered(size, size, seed), sparse.diags_array(10 ** rng.uniform(-1, 1, size))
    A = [R + R.T, R @ R.T, scale @ line(size) @ scale][seed % 3] * 10 ** rng.uniform(-20, 20)
    B = [elements(size, 100)[1], line(size), scale, sparse.eye_array(size)][seed % 4] * 10 ** rng.uniform(
        -20, 20
    )
    values = la.eigvalsh(A.toarray(), B.toarray())
    result = rs.minimize(trace(True).bind(A=A, B=B, p=count), seed=seed)
    assert_sum(result, values[:count].sum(), 1e-8, 1e-13 * np.abs(values).max())
