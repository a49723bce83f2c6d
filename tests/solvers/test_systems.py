"""Newton equations that are unsymmetric, coupled between variables, singular, or have dense rows."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sparse
import scipy.sparse.linalg as sla
import sympy as sp
from support import A, Q, hub, m, n, p, poisson, recirculation, truss

import riemann_symbolic as rs
from riemann_symbolic.preconditioning.factors.library import Pivots
from riemann_symbolic.preconditioning.factors.superlu import SuperLU
from riemann_symbolic.preconditioning.multigrid.modes import components
from riemann_symbolic.preconditioning.rows import is_scattered

u, w = (rs.Variable(name, rs.Euclidean(n)) for name in "uw")
b, c = rs.Parameter("b", (n,)), sp.Symbol("c")
BRATU = rs.Problem(field=Q * u + c * u.applyfunc(sp.exp) - b)
LINEAR = rs.Problem(field=Q * u - b)
ENERGY = rs.Problem(cost=rs.inner(u, A * u) / 2 + c * rs.sum(sp.HadamardPower(u, 4)) / 4 - rs.inner(b, u))
U, V = rs.Variable("U", rs.Euclidean(m, p)), rs.Variable("V", rs.Euclidean(n, p))
mask, known = (rs.Parameter(name, (m, n), sparse=True) for name in ("mask", "known"))
COMPLETION = rs.Problem(cost=rs.norm(sp.HadamardProduct(mask, U * V.T) - known) ** 2)


def newton(field, jacobian, x, steps=12):
    for _ in range(steps):
        x = x - sla.spsolve(sparse.csc_array(jacobian(x)), field(x))
    return x


def last(result):
    assert result.success, result.report()
    return [step for step in result.history if step.inner_iterations][-1].preconditioner


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("solver", ["auto", sla.gmres, sla.bicgstab])
def test_convection_gets_multigrid(solver, sign):
    flow, zero = recirculation(150, 1e-3), np.zeros(22_500)
    model = BRATU.bind(Q=sign * flow, c=sign * 0.1, b=sign * (zero + 0.3))
    result = rs.find_zero(model, zero, linear_solver=solver)
    assert last(result) in ("amg", "direct") and result.nmatvec < 500
    right = newton(
        lambda x: flow @ x + 0.1 * np.exp(x) - 0.3,
        lambda x: flow + sparse.diags_array(0.1 * np.exp(x)),
        zero,
        7,
    )
    np.testing.assert_allclose(result.x, right, rtol=1e-8)


def test_a_strong_nonlinearity_is_met_with_short_newton_steps():
    model = rs.Problem(field=Q * u + sp.HadamardPower(u, 3) - b).bind(Q=poisson(60, 2), b=np.full(3600, 50.0))
    result = rs.find_zero(model, np.zeros(3600))
    assert result.success and {step.direction for step in result.history} == {"newton"}
    assert result.history[0].step_length < 1e-3 and result.x.max() == pytest.approx(50 ** (1 / 3))


@pytest.mark.parametrize("choice", ["auto", "amg", "direct"])
def test_an_optimal_control_system(choice):
    K, target = poisson(70, 2) * 71**2, np.sin(np.arange(4900) / 400.0)
    force = rs.Variable("force", rs.Euclidean(n))
    lagrangian = rs.norm(u - b) ** 2 / 2 + c * rs.norm(force) ** 2 / 2 + rs.inner(w, A * u - force)
    start = dict.fromkeys(("u", "w", "force"), np.zeros(4900))
    result = rs.find_zero(
        rs.Problem(cost=lagrangian).bind(A=K, b=target, c=1e-5), start, preconditioner=choice
    )
    assert last(result) in ("amg", "direct") and result.nmatvec < 150
    right = sla.spsolve(sparse.csc_array(sparse.eye_array(4900) + 1e-5 * K @ K), target)
    np.testing.assert_allclose(result.x["u"], right, atol=1e-8)


def test_a_rod_is_a_saddle_with_unit_rows_and_variables_of_different_lengths(size=300):
    y, v = rs.Variable("y", rs.Euclidean(n, 2)), rs.Variable("v", rs.Oblique(n, 2))
    force = rs.Variable("force", rs.Euclidean(n + 1, 2))
    D, M = (rs.Parameter(name, (n + 1, n), sparse=True) for name in "DM")
    dy, dv, mv = (rs.Parameter(name, (n + 1, 2)) for name in ("dy", "dv", "mv"))
    cost = rs.norm(D * v + dv) ** 2 / (2 * c) + rs.inner(force, D * y + dy - c * (M * v + mv))
    # Clamped as a half circle is, which is then the solution.
    angle = np.linspace(0, np.pi, size + 2)
    tangent, h = np.c_[np.cos(angle), np.sin(angle)], 1 / (size + 1)
    d = sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(size + 1, size + 2), format="csc")
    arc = np.r_[[[0, 0]], np.cumsum(h * abs(d) / 2 @ tangent, axis=0)]
    ends = np.isin(np.arange(size + 2), [0, size + 1])[:, None]
    data = {"dy": d @ (ends * arc), "dv": d @ (ends * tangent), "mv": abs(d) / 2 @ (ends * tangent)}
    model = rs.Problem(cost=cost).bind(D=d[:, 1:-1], M=abs(d)[:, 1:-1] / 2, c=h, **data)
    bent = (angle + 0.3 * np.sin(2 * angle))[1:-1]
    start = {"y": 0 * arc[1:-1], "v": np.c_[np.cos(bent), np.sin(bent)], "force": np.ones((size + 1, 2))}
    result = rs.find_zero(model, start)
    assert last(result) == "direct" and result.nmatvec < 500
    np.testing.assert_allclose(result.x["y"], arc[1:-1], atol=1e-8)


@pytest.mark.parametrize("choice", ["auto", "amg", "direct"])
def test_a_quadratic_eigenproblem_with_its_scalar_as_a_border(choice, size=2000):
    z, lam = (
        rs.Variable("z", rs.Euclidean(n, complex=True)),
        rs.Variable("lam", rs.Euclidean(1, complex=True)),
    )
    field = {z: A * z + c * lam[0] * z + lam[0] ** 2 * z, lam: b.T * z - sp.OneMatrix(1, 1)}
    t = np.arange(1, size + 1) / (size + 1)
    guess = t * (1 - t)
    model = rs.Problem(field=field).bind(
        A=poisson(size, 1) * (size + 1) ** 2, c=1.0, b=guess / (guess @ guess)
    )
    result = rs.find_zero(model, {"z": guess + 0j, "lam": [3j]}, preconditioner=choice)
    lowest = (2 * (size + 1) * np.sin(np.pi / (2 * size + 2))) ** 2
    assert last(result) and result.nmatvec < 300
    assert result.x["lam"][0] == pytest.approx(-0.5 + 1j * np.sqrt(lowest - 0.25), rel=1e-8)


def test_a_dense_row():
    matrix, right = sparse.csr_array(poisson(3000, 1) + hub(3000)), np.random.default_rng(0).random(3000)
    result = rs.find_zero(LINEAR.bind(Q=matrix, b=right), np.zeros(3000))
    assert last(result) == "direct"
    np.testing.assert_allclose(matrix @ result.x, right, atol=1e-6)


@pytest.mark.parametrize("choice", ["amg", "direct"])
def test_a_singular_but_consistent_system(choice):
    matrix = poisson(60, 2) - sparse.diags_array(poisson(60, 2).sum(axis=1))
    truth = np.sin(np.arange(3600) / 300.0)
    result = rs.find_zero(LINEAR.bind(Q=matrix, b=matrix @ truth), np.zeros(3600), preconditioner=choice)
    assert last(result) == choice and result.nmatvec < 100
    assert np.ptp(result.x - truth) < 1e-7 and np.abs(result.x).max() < 10


@pytest.mark.parametrize("solve", [rs.find_zero, rs.minimize])
def test_a_gauge_symmetry_needs_no_anchor(solve, size=3000):
    """Phases on a ring, whose preferred differences do not add up."""
    z, H = (
        rs.Variable("z", rs.Oblique(n, 1, complex=True)),
        rs.Parameter("H", (n, n), sparse=True, complex=True, hermitian=True),
    )
    ahead = np.exp(1j / size) * (sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size))
    model = rs.Problem(cost=-rs.inner(z, H * z)).bind(H=ahead + ahead.conj().T)
    result = solve(model, np.exp(0.5j * np.sin(2 * np.pi * np.arange(size) / size)))
    assert last(result) and result.nmatvec < 1000
    assert np.abs(result.x - result.x[0]).max() < 1e-6


def test_coupled_singular_vectors_are_solved_exactly():
    P, R = rs.Variable("P", rs.Stiefel(m, 2)), rs.Variable("R", rs.Stiefel(n, 2))
    matrix = sparse.random_array((60, 40), density=0.1, rng=np.random.default_rng(0))
    left, values, right = la.svd(matrix.toarray())
    model = rs.Problem(cost=sp.Trace(P.T * known * R * sp.diag(2, 1))).bind(known=matrix)
    start = {"P": la.polar(left[:, 5:7] + 1e-3)[0], "R": right[5:7].T}
    result = rs.find_zero(model, start, preconditioner="direct")
    assert result.history[0].inner_iterations == 1
    assert result.fun == pytest.approx(values[5:7] @ [2, 1], rel=1e-12)


@pytest.mark.parametrize("choice", ["amg", "direct"])
def test_elasticity_is_definite_without_being_dominant(choice):
    stiffness = truss(80, 40)
    load = np.tile([0.0, 1e-3], stiffness.shape[0] // 2)
    result = rs.minimize(ENERGY.bind(A=stiffness, c=0.0, b=load), 0 * load, preconditioner=choice)
    assert last(result) == choice and result.nmatvec < 200
    np.testing.assert_allclose(result.x, sla.spsolve(stiffness, load), atol=1e-7)


def test_multigrid_learns_the_rotations_of_a_slender_body(monkeypatch):
    from riemann_symbolic.preconditioning.kinds.cholesky import Cholesky

    monkeypatch.setattr(Cholesky, "applies", lambda self: False)
    stiffness = truss(1500, 12)
    load = np.tile([0.0, 1e-9], stiffness.shape[0] // 2)
    model = ENERGY.bind(A=stiffness, c=0.0, b=load)
    result, plain = (rs.minimize(model, 0 * load, preconditioner=choice) for choice in ("auto", "amg"))
    assert result.success and "adaptive" in result.setups[-1].detail
    assert result.nmatvec < plain.nmatvec / 2
    np.testing.assert_allclose(result.x, sla.spsolve(stiffness, load), atol=1e-5 * np.abs(result.x).max())


def test_two_fields_that_pull_on_each_other_are_minimised_together():
    K, load = poisson(50, 2), np.full(2500, 1e-3)
    cost = (rs.inner(u, A * u) + rs.inner(w, A * w) + c * rs.norm(u - w) ** 2) / 2 - rs.inner(b, u)
    result = rs.minimize(rs.Problem(cost=cost).bind(A=K, c=1e6, b=load), seed=0)
    assert last(result) and "coupled" in result.setups[-1].detail and result.nmatvec < 1000
    np.testing.assert_allclose(result.x["u"] + result.x["w"], sla.spsolve(K, load), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_completion_with_unequal_factors_from_a_random_start(seed):
    rng = np.random.default_rng(100)
    truth = rng.standard_normal((700, 3)) * [100, 10, 1] @ rng.standard_normal((3, 900))
    seen = sparse.csr_array(rng.random(truth.shape) < 0.05)
    result = rs.minimize(COMPLETION.bind(mask=seen, known=seen * truth, p=3), seed=seed)
    assert last(result) == "block-jacobi" and result.nmatvec < 600
    np.testing.assert_allclose(result.x["U"] @ result.x["V"].T, truth, atol=1e-5)


def test_a_sum_of_squares_that_is_zero_needs_no_search_but_its_saddle_does():
    rng = np.random.default_rng(0)
    left, right, seen = rng.random((40, 2)), rng.random((50, 2)), sparse.csr_array(rng.random((40, 50)) < 0.5)
    model = COMPLETION.bind(mask=seen, known=seen * (left @ right.T), p=2)
    near = rs.minimize(model, {"U": left + 1e-3, "V": right})
    assert near.success and "saddle search" not in near.timings
    origin = rs.minimize(model, {"U": 0 * left, "V": 0 * right})
    assert origin.history[0].direction == "negative curvature" and origin.fun < 1e-15


def test_central_differences_beyond_the_peclet_limit_get_multigrid(size=24):
    line = sparse.diags_array([-4.0, 2.0, 2.0], offsets=[-1, 0, 1], shape=(size, size))
    flow = sparse.kronsum(sparse.kronsum(line, line), line, format="csr")
    right = np.sin(np.arange(size**3) / 50.0)
    result = rs.find_zero(LINEAR.bind(Q=flow, b=flow @ right), 0 * right, preconditioner="amg")
    assert last(result) == "amg" and result.nmatvec < 100
    np.testing.assert_allclose(result.x, right, atol=1e-8)


def test_the_lines_of_an_anisotropic_grid_are_not_taken_for_fields(size=60):
    line = poisson(size, 1)
    assert components(sparse.kronsum(1e-4 * line, line, format="csr")) == 1
    assert components(truss(40, 40)) == 2


def test_the_order_of_the_equations_does_not_matter(size=80):
    shuffled = poisson(size, 2)[np.random.default_rng(0).permutation(size**2)]
    right = np.sin(np.arange(size**2) / 50.0)
    result = rs.find_zero(LINEAR.bind(Q=shuffled, b=shuffled @ right), 0 * right)
    assert last(result) == "direct"
    np.testing.assert_allclose(result.x, right, atol=1e-8)
    # Factors that tied each row to the column of its number would be nearly dense.
    assert SuperLU().analyse(shuffled, Pivots.FREE).fill.entries < 3 * sla.splu(shuffled.tocsc()).nnz


def test_stokes_flow_on_a_staggered_grid(size=40):
    step, same = (
        sparse.eye_array(size, size - 1) - sparse.eye_array(size, size - 1, k=-1),
        sparse.eye_array(size),
    )
    divergence = sparse.hstack([sparse.kron(same, step), sparse.kron(step, same)], format="csr")[1:]
    short, long = poisson(size - 1, 1), poisson(size, 1)
    viscosity = sparse.block_diag([sparse.kronsum(short, long), sparse.kronsum(long, short)])
    saddle = sparse.block_array([[viscosity, divergence.T], [divergence, None]], format="csr")
    right = np.sin(np.arange(saddle.shape[0]) / 50.0)
    model = rs.Problem(field=A * u - b).bind(A=saddle, b=saddle @ right)
    result = rs.find_zero(model, 0 * right)
    assert result.success and result.nmatvec < 1500, result.report()
    np.testing.assert_allclose(result.x, right, atol=1e-6)


def test_scattered_data_are_told_from_a_mesh_without_an_assembly(size=60_000):
    random = sparse.random_array((size, size // 2), density=16 / size, rng=0, format="csr")
    mesh = poisson(250, 2)
    assert is_scattered(random) and is_scattered(random.T)
    assert not is_scattered(mesh) and not is_scattered(sparse.vstack([mesh, mesh]))
    assert not is_scattered(mesh[np.random.default_rng(0).permutation(250**2)])
