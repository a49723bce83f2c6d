"""Everyday problems, each as SymPy and, independently, as NumPy. `d` holds the data as dense arrays."""

import types

import numpy as np
import scipy.linalg as la
import scipy.sparse as sparse
import sympy as sp
from compiler.oracle import check_model

import riemann_symbolic as rs

n, m, p, k, i, j = sp.symbols("n m p k i j")
beta = sp.Symbol("beta")
A = rs.Parameter("A", (n, n), sparse=True, symmetric=True)
B = rs.Parameter("B", (n, n), sparse=True, symmetric=True)
H = rs.Parameter("H", (n, n), sparse=True, complex=True, hermitian=True)
Q = rs.Parameter("Q", (n, n), sparse=True)
R = rs.Parameter("R", (m, n), sparse=True)
W = rs.Parameter("W", (m, n), sparse=True)
D = rs.Parameter("D", (n, n))
N = rs.Parameter("N", (p, p), symmetric=True)
C = rs.Parameter("C", (k, n, n), symmetric=True)
b = rs.Parameter("b", (n, 1))

x = rs.Variable("x", rs.Sphere(n))
z = rs.Variable("z", rs.Sphere(n, complex=True))
X, U = rs.Variable("X", rs.Stiefel(n, p)), rs.Variable("U", rs.Stiefel(m, p))
G = rs.Variable("G", rs.Grassmann(n, p))
Y = rs.Variable("Y", rs.Oblique(n, p))
P = rs.Variable("P", rs.SPD(n))
T = rs.Variable("T", rs.Rotations(n))
E, F = rs.Variable("E", rs.Euclidean(m, p)), rs.Variable("F", rs.Euclidean(n, p))
xb, Xb = rs.Variable("x", rs.Sphere(n, B=B)), rs.Variable("X", rs.Stiefel(n, p, B=B))
Gb = rs.Variable("G", rs.Grassmann(n, p, B=B))
Z, phases = rs.Variable("Z", rs.Stiefel(n, p, complex=True)), rs.Variable("z", rs.Oblique(n, 1, complex=True))
ELLIPSOID = rs.Embedded(
    n,
    projection=lambda x, u: u - B * x * rs.inner(B * x, u) / rs.inner(B * x, B * x),
    retraction=lambda x, v: (x + v) / sp.sqrt(rs.inner(x + v, B * (x + v))),
)
e = rs.Variable("e", ELLIPSOID)
density = rs.diag(G * G.T)


def _karcher(d, P):
    return sum(np.sum(np.log(la.eigvalsh(c, P)) ** 2) for c in d.C)


def _kohn_sham(d, G):
    rho = np.sum(G**2, axis=1)
    return np.trace(G.T @ d.A @ G) / 2 + d.beta / 4 * rho @ np.linalg.solve(d.B, rho)


COSTS = {
    "rayleigh": (x.T * A * x, lambda d, x: x.T @ d.A @ x),
    "gross_pitaevskii": (
        (x.T * (A + rs.diag(b)) * x)[0, 0] / 2 + beta * sp.Sum(x[i, 0] ** 4, (i, 0, n - 1)) / 4,
        lambda d, x: x.T @ (d.A @ x + d.b * x) / 2 + d.beta * np.sum(x**4) / 4,
    ),
    "brockett": (sp.Trace(X.T * A * X * N), lambda d, X: np.trace(X.T @ d.A @ X @ d.N)),
    "svd": (-sp.Trace(U.T * R * X * N), lambda d, U, X: -np.trace(U.T @ d.R @ X @ d.N)),
    "f1": (sp.log(sp.det(P)) + sp.Trace(P**-1), lambda d, P: la.logm(P).trace() + la.inv(P).trace()),
    "f2": (rs.logdet(P) - sp.Trace(P), lambda d, P: np.linalg.slogdet(P)[1] - P.trace()),
    "max_cut": (sp.Trace(Y.T * A * Y) / 4, lambda d, Y: np.trace(Y.T @ d.A @ Y) / 4),
    "subspace": (sp.Trace(G.T * A * G), lambda d, G: np.trace(G.T @ d.A @ G)),
    "kohn_sham": (sp.Trace(G.T * A * G) / 2 + beta / 4 * rs.inner(density, B**-1 * density), _kohn_sham),
    "mode": (xb.T * A * xb, lambda d, x: x.T @ d.A @ x),
    "modes": (sp.Trace(Xb.T * A * Xb * N), lambda d, X: np.trace(X.T @ d.A @ X @ d.N)),
    "modal_subspace": (sp.Trace(Gb.T * A * Gb), lambda d, G: np.trace(G.T @ d.A @ G)),
    "hermitian": (z.adjoint() * H * z, lambda d, z: z.conj().T @ d.H @ z),
    "unitary": (sp.Trace(Z.adjoint() * H * Z * N), lambda d, Z: np.trace(Z.conj().T @ d.H @ Z @ d.N)),
    "phases": (-rs.inner(phases, H * phases), lambda d, z: -z.conj().T @ d.H @ z),
    "procrustes": (rs.norm(T * D - D.T) ** 2, lambda d, T: np.sum((T @ d.D - d.D.T) ** 2)),
    "completion": (
        rs.norm(sp.HadamardProduct(W, E * F.T) - R) ** 2 + beta * (rs.inner(E, E) + rs.inner(F, F)),
        lambda d, E, F: np.sum((d.W * (E @ F.T) - d.R) ** 2) + d.beta * (np.sum(E**2) + np.sum(F**2)),
    ),
    "masked_residual": (
        rs.norm(sp.HadamardProduct(W, E * F.T - R)) ** 2,
        lambda d, E, F: np.sum((d.W * (E @ F.T - d.R)) ** 2),
    ),
    "low_rank": (rs.norm(E * F.T - R) ** 2, lambda d, E, F: np.sum((E @ F.T - d.R) ** 2)),
    "karcher": (
        sp.Sum(rs.norm(rs.logm(P ** (-sp.S.Half) * C[i] * P ** (-sp.S.Half))) ** 2, (i, 0, k - 1)),
        _karcher,
    ),
    "karcher_by_trace": (sp.Sum(sp.Trace(rs.logm(C[i] ** -1 * P) ** 2), (i, 0, k - 1)), _karcher),
    "ellipsoid": (e.T * A * e, lambda d, e: e.T @ d.A @ e),
}
FIELDS = {
    "nonconservative": (Q * (x - b), lambda d, x: d.Q @ (x - d.b)),
    "invariant_subspace": (Q * G - G * (G.T * Q * G), lambda d, G: d.Q @ G),
    "riccati": (D * P + P * D.T - P * B * P, lambda d, P: d.D @ P + P @ d.D.T - P @ d.B @ P),
    "karcher_field": (
        sp.Sum(P * rs.logm(P**-1 * C[i]), (i, 0, k - 1)),
        lambda d, P: sum(P @ la.logm(la.solve(P, c)) for c in d.C),
    ),
}


def problem(name):
    return rs.Problem(cost=COSTS[name][0]) if name in COSTS else rs.Problem(field=FIELDS[name][0])


def data(n=7, m=9, p=3, k=4, with_dense=True):
    rng = np.random.default_rng(0)

    def scattered(rows, cols):
        places = (rng.integers(size, size=3 * rows) for size in (rows, cols))
        return sparse.csr_array((rng.standard_normal(3 * rows), tuple(places)), shape=(rows, cols))

    a, h, small = scattered(n, n), scattered(n, n) + 1j * scattered(n, n), rng.standard_normal((p, p))
    mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) if n > 1 else abs(a)
    values = {"A": a + a.T, "B": sparse.csr_array(mass), "H": h + h.conj().T, "Q": scattered(n, n)}
    values |= {"R": scattered(m, n), "W": scattered(m, n), "N": small + small.T, "beta": 0.7}
    values |= {"b": rng.standard_normal((n, 1)), "n": n, "m": m, "p": p, "k": k}
    if with_dense:
        roots = rng.standard_normal((k, n, n))
        values |= {"D": rng.standard_normal((n, n)), "C": roots @ roots.swapaxes(1, 2) / n + np.eye(n)}
    return values


def bind(problem, values):
    """Binds those of `values` that the problem takes."""
    statement = problem._statement
    names = {node.name for node in statement.parameters} | {d for v in statement.variables for d in v.shape}
    return problem.bind(**{name: value for name, value in values.items() if name in names})


def check(problem, reference, values):
    d = types.SimpleNamespace(
        **{name: v.toarray() if sparse.issparse(v) else v for name, v in values.items()}
    )
    model = bind(problem, values)
    check_model(model, lambda **variables: reference(d, **variables))
    return model
