"""Each kind of problem, solved on all ranks and again by one process. Run under mpiexec."""

from functools import partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sparse
import sympy as sp
from distributed.harness import alike, on_first, own_range, rows, run, whole, world
from support import (
    NONCONSERVATIVE,
    RAYLEIGH,
    A,
    Q,
    m,
    n,
    p,
    poisson,
    poisson_eigenvalues,
    recirculation,
    unit,
)

import riemann_symbolic as rs

SIDE = 18
N = SIDE**2
rng = np.random.default_rng(0)
K = sparse.csr_array(poisson(SIDE, 2) + sparse.diags_array(rng.random(N)))
MASS = sparse.diags_array([0.1, rng.uniform(1, 2, N), 0.1], offsets=[-5, 0, 5], shape=(N, N), format="csr")
TWIST = sparse.random_array((N, N), density=0.004, rng=rng, format="csr")
HERMITIAN = sparse.csr_array(K + 0.3j * (TWIST - TWIST.T))
WIDE = sparse.random_array((N, 230), density=0.03, rng=rng, format="csr")
TALL = rng.standard_normal((N, 6)) * np.arange(1, 7)
VECTOR = rng.standard_normal(N)

B = rs.Parameter("B", (n, n), sparse=True, symmetric=True)
H = rs.Parameter("H", (n, n), sparse=True, hermitian=True, complex=True)
C, D = rs.Parameter("C", (m, n), sparse=True), rs.Parameter("D", (m, n))
b, g, W = rs.Parameter("b", (m, 1)), rs.Parameter("g", (n, 1)), rs.Parameter("W", (p, p), symmetric=True)
u, X = rs.Variable("u", rs.Euclidean(n)), rs.Variable("X", rs.Stiefel(n, p))
G, Z = rs.Variable("G", rs.Grassmann(n, p, B=B)), rs.Variable("Z", rs.Grassmann(n, p, complex=True))
U, F = rs.Variable("U", rs.Stiefel(m, p)), rs.Parameter("F", (n, p))
Y, c = rs.Variable("Y", rs.Oblique(n, p)), rs.Variable("c", rs.Sphere(p))
L, R = rs.Variable("L", rs.Euclidean(m, p)), rs.Variable("R", rs.Euclidean(n, p))

BROCKETT = rs.Problem(cost=sp.trace(X.T * A * X * W))
MODES = rs.Problem(cost=sp.trace(G.T * A * G))
COMPLEX = rs.Problem(cost=sp.trace(Z.H * H * Z))
SVD = rs.Problem(cost=-sp.trace(U.T * C * X * W))
PCA = rs.Problem(cost=-sp.trace(X.T * D.T * D * X * W))
PULLED = rs.Problem(cost=sp.trace(X.T * A * X) - 2 * sp.trace(F.T * X))
OBLIQUE = rs.Problem(cost=sp.trace(Y.T * A * Y) - 2 * sp.trace(F.T * Y))
LOGISTIC = rs.Problem(cost=rs.sum(rs.softplus(D * u - b)) / m + rs.norm(u) ** 2 + rs.logsumexp(D * u))
LEAST_SQUARES = rs.Problem(cost=rs.norm(C * u - b) ** 2)
MIXED = rs.Problem(cost=sp.trace(u.T * A * u) + rs.norm(u - F * c - g) ** 2)
SEMILINEAR = rs.Problem(field=Q * u + u.applyfunc(lambda t: t**3) - g)
COMPLETION = rs.Problem(
    cost=rs.norm(sp.hadamard_product(C, L * R.T) - C) ** 2 + rs.norm(L - b * c.T) ** 2 + rs.norm(R - F) ** 2
)


def same_as_serial(problem, data, split, view=lambda x: x, solve=rs.minimize, expected=None, **options):
    """`view` gives what is unique in a solution."""
    model = problem.bind(**data | {name: rows(data[name]) for name in split.split()})
    own = solve(model, seed=1, **options)
    alike((own.status, own.fun, own.nit, own.nmatvec, own.history))
    options.pop("preconditioner", None)
    found = whole(own)
    serial = on_first(solve(problem.bind(**data), seed=1, **options) if world().rank == 0 else None)
    assert found.success and serial.success, (found, serial)
    np.testing.assert_allclose(found.fun, serial.fun, rtol=1e-10, atol=1e-18)
    np.testing.assert_allclose(
        view(found.x), view(serial.x), rtol=0, atol=1e-10 * max(1, np.abs(view(serial.x)).max())
    )
    if expected is not None:
        np.testing.assert_allclose(found.fun, expected, rtol=1e-10)
    return own


def projector(x):
    return x @ x.conj().T


def joined(x):
    return np.concatenate([block.ravel() for block in x.values()])


def check_sphere(**options):
    lowest = la.eigvalsh(K.toarray())[0]
    return same_as_serial(RAYLEIGH, {"A": K}, "A", np.abs, expected=lowest, tol=1e-12, **options)


def check_maximize():
    highest = la.eigvalsh(K.toarray())[-1]
    same_as_serial(RAYLEIGH, {"A": K}, "A", np.abs, rs.maximize, highest, tol=1e-12)


def check_default_tolerance():
    result = rs.minimize(RAYLEIGH.bind(A=rows(poisson(12, 3))), seed=0)
    assert result.success and abs(result.fun / poisson_eigenvalues(12, 3)[0] - 1) < 1e-12
    assert result.rows == range(12**3)[own_range(12**3)] and result.x.shape == (len(result.rows),)


def check_stiefel(**options):
    expected = la.eigvalsh(K.toarray())[:3] @ [3, 2, 1]
    data = {"A": K, "W": np.diag([3.0, 2, 1])}
    result = same_as_serial(BROCKETT, data, "A", np.abs, expected=expected, tol=1e-12, **options)
    assert result.history[0].direction == "subspace"
    return result


def check_small_eigenproblem():
    same_as_serial(BROCKETT, {"A": K[:30, :30], "W": np.diag([3.0, 2, 1])}, "A", np.abs)


def check_mass_matrix(split="A B", **options):
    expected = la.eigvalsh(K.toarray(), MASS.toarray())[:2].sum()
    data = {"A": K, "B": MASS, "p": 2}
    return same_as_serial(MODES, data, split, projector, expected=expected, tol=1e-12, **options)


def check_mass_matrix_given_whole():
    check_mass_matrix("A")


def check_mass_matrix_in_mixed_units():
    scale = sparse.diags_array(np.logspace(0, 7, N))
    data = {"A": (scale @ K @ scale).tocsr(), "B": (scale @ MASS @ scale).tocsr(), "p": 2}
    same_as_serial(
        MODES, data, "A B", lambda x: 0.0, expected=la.eigvalsh(K.toarray(), MASS.toarray())[:2].sum()
    )


def check_complex(**options):
    expected = la.eigvalsh(HERMITIAN.toarray())[:2].sum()
    return same_as_serial(
        COMPLEX, {"H": HERMITIAN, "p": 2}, "H", projector, expected=expected, tol=1e-12, **options
    )


def check_rectangular():
    expected = -la.svdvals(WIDE.toarray())[:2] @ [2, 1]
    data = {"C": WIDE, "W": np.diag([2.0, 1])}
    same_as_serial(SVD, data, "C", lambda x: np.abs(joined(x)), expected=expected, tol=1e-12)


def check_least_squares(**options):
    expected = np.linalg.lstsq(WIDE.toarray(), VECTOR)[1][0]
    return same_as_serial(
        LEAST_SQUARES, {"C": WIDE, "b": VECTOR}, "C b", expected=expected, tol=1e-12, **options
    )


def check_tall_dense_data():
    same_as_serial(LOGISTIC, {"D": TALL, "b": VECTOR}, "D b")
    expected = -(la.svdvals(TALL)[:2] ** 2) @ [2, 1]
    same_as_serial(PCA, {"D": TALL, "W": np.diag([2.0, 1])}, "D", np.abs, expected=expected)


def check_retractions():
    for name in ("polar", "qr", "exp", "cayley"):
        same_as_serial(PULLED, {"A": K, "F": TALL[:, :2]}, "A F", retraction=name, tol=1e-12)


def check_a_weak_pull_on_an_eigenproblem():
    matrix = poisson(130, 2)
    pull = 1e-6 * np.random.default_rng(1).standard_normal((130**2, 2))
    same_as_serial(PULLED, {"A": matrix, "F": pull}, "A F", lambda x: 0.0, preconditioner=None)


def check_oblique():
    same_as_serial(OBLIQUE, {"A": K, "F": 8 * unit(TALL[:, :3]) + 9}, "A F", tol=1e-11)


def check_a_replicated_variable_beside_a_split_one(**options):
    data = {"A": K, "F": TALL[:, :3] / 20, "g": VECTOR}
    return same_as_serial(MIXED, data, "A g", joined, tol=1e-11, **options)


def check_a_mask():
    mask = sparse.csr_array((WIDE > 0.5).astype(float))
    data = {"C": mask, "b": 3 + VECTOR / 9, "F": 3 + TALL[:230, :2] / 9}
    same_as_serial(COMPLETION, data, "C b", joined, tol=1e-11)


def check_field_on_the_sphere():
    data = {"Q": sparse.csr_array(TWIST - TWIST.T + sparse.eye_array(N)), "target": unit(VECTOR)}
    solve = partial(rs.find_zero, x0=unit(unit(VECTOR) + 0.01 * TALL[:, 0]))
    same_as_serial(NONCONSERVATIVE, data, "Q target", solve=solve)


def check_unsymmetric_field(**options):
    data = {"Q": recirculation(SIDE, 0.1), "g": VECTOR}
    return same_as_serial(SEMILINEAR, data, "Q g", solve=rs.find_zero, tol=1e-12, **options)


def check_critical_points():
    values, vectors = la.eigh(K.toarray())
    solve = partial(rs.find_zero, x0=unit(vectors[:, 3] + 1e-4 * VECTOR))
    for method in ("auto", "modified", "newton"):
        same_as_serial(RAYLEIGH, {"A": K}, "A", solve=solve, expected=values[3], method=method, tol=1e-12)


def check_a_saddle_is_left():
    values, vectors = la.eigh(K.toarray())
    solve = partial(rs.minimize, x0=vectors[:, 1])
    same_as_serial(RAYLEIGH, {"A": K}, "A", np.abs, solve, values[0], tol=1e-12)


def check_a_solution_with_zeros():
    model = RAYLEIGH.bind(A=rows(sparse.diags_array(np.arange(N, dtype=float), format="csr")))
    found = whole(rs.minimize(model, seed=0))
    assert found.success and np.abs(np.abs(found.x) - np.eye(N)[0]).max() < 1e-10


def check_rebind():
    model = LEAST_SQUARES.bind(C=rows(WIDE), b=rows(VECTOR))
    result = rs.minimize(model.rebind(b=rows(TALL[:, 0])), rs.minimize(model, seed=0))
    np.testing.assert_allclose(whole(result).x, np.linalg.lstsq(WIDE.toarray(), TALL[:, 0])[0], atol=1e-9)


def check_the_model_and_its_manifold():
    model, serial = (MODES.bind(A=wrap(K), B=wrap(MASS), p=2) for wrap in (rows, lambda matrix: matrix))
    own, x, all_x = own_range(N), model.manifold.random_point(3), serial.manifold.random_point(3)
    v, all_v = model.manifold.random_tangent(x, 4), serial.manifold.random_tangent(all_x, 4)
    assert model.rows == range(N)[own]
    np.testing.assert_allclose([model.cost(x), model.manifold.inner(x, v, v)], [serial.cost(all_x), 1])
    np.testing.assert_allclose(model.field(x), serial.field(all_x)[own], atol=1e-13)
    np.testing.assert_allclose(
        model.manifold.retract(x, v), serial.manifold.retract(all_x, all_v)[own], atol=1e-13
    )


def check_a_preconditioner_of_the_user():
    diagonal = K.diagonal()[own_range(N)]
    for check, given in (
        (check_sphere, lambda r: r / diagonal),
        (check_stiefel, sparse.diags_array(1 / diagonal)),
    ):
        assert check(preconditioner=given).history[-1].preconditioner == "user"


PRECONDITIONED = (
    check_sphere,
    check_stiefel,
    check_mass_matrix,
    check_complex,
    check_least_squares,
    check_a_replicated_variable_beside_a_split_one,
    check_unsymmetric_field,
)


def with_preconditioner(name):
    for check in PRECONDITIONED:
        result = check(preconditioner=name)
        assert name in {step.preconditioner for step in result.history}, result.report()


CHECKS = {
    name.removeprefix("check_"): check for name, check in dict(globals()).items() if name.startswith("check_")
}
CHECKS |= {name: partial(with_preconditioner, name) for name in ("jacobi", "amg", "direct")}

if __name__ == "__main__":
    run(CHECKS)
