"""Problems on stacks and graphs, each beside a statement of it in NumPy that loops over the terms."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sparse
import sympy as sp
from numpy.linalg import det, inv, norm
from sympy import KroneckerDelta, Sum, Trace, exp, log

import riemann_symbolic as rs
from riemann_symbolic.runtime.model import statement_of

k, m, n, d, big, e, f, i, j = sp.symbols("k m n d big e f i j")
SIZES = {"k": 5, "m": 9, "n": 6, "d": 2, "big": 14}
edges, items, rows = (e, 0, m - 1), (i, 0, k - 1), (j, 0, n - 1)


def stack(name, manifold):
    return rs.Variable(name, rs.Stack(manifold, k))


R, t, s = stack("R", rs.Rotations(3)), stack("t", rs.Euclidean(3)), stack("s", rs.Sphere(3))
G, P, mu = stack("G", rs.Euclidean(3, 3)), stack("P", rs.SPD(d)), stack("mu", rs.Euclidean(d))
Z, phase = stack("Z", rs.Euclidean(2, 2, complex=True)), stack("phase", rs.Sphere(1, complex=True))
tall, span = stack("tall", rs.Stiefel(big, 2)), stack("span", rs.Grassmann(3, 2))
x, y = rs.Variable("x", rs.Euclidean(n)), rs.Variable("y", rs.Euclidean(k))
U, V, W = (rs.Variable(name, rs.Oblique(size, 3)) for name, size in (("U", k), ("V", n), ("W", 3)))
X = rs.Variable("X", rs.Euclidean(k, n))
a, b, c = rs.Indices("a", m, into=k), rs.Indices("b", m, into=k), rs.Indices("c", m, into=n)
Q, v, w = rs.Parameter("Q", (m, 3, 3)), rs.Parameter("v", (m, 3, 1)), rs.Parameter("w", (m,))
points, mass = rs.Parameter("points", (n, d, 1)), rs.Parameter("mass", (k,))
A, S = rs.Parameter("A", (k, n), sparse=True), rs.Parameter("S", (big, big), sparse=True)
table, B = rs.Parameter("table", (m, 2)), rs.Parameter("B", (3, 3))
heavy = stack("heavy", rs.Stiefel(3, 2, B=B))
circle = stack(
    "circle",
    rs.Embedded(
        2, projection=lambda x, u: u - x * (x.T * u), retraction=lambda x, v: (x + v) / rs.norm(x + v)
    ),
)


def data():
    rng = np.random.default_rng(0)
    # A repeated pair, a self-loop, and an item that no term uses.
    tails, heads = np.array([0, 1, 2, 3, 0, 0, 2, 3, 1]), np.array([1, 2, 3, 0, 1, 2, 2, 1, 0])
    return {
        "a": tails,
        "b": heads,
        "c": rng.integers(6, size=9),
        "Q": np.eye(3) + 0.1 * rng.standard_normal((9, 3, 3)),
        "v": rng.standard_normal((9, 3, 1)),
        "w": rng.random(9) + 0.5,
        "points": rng.standard_normal((6, 2, 1)),
        "mass": rng.random(5),
        "A": sparse.random_array((5, 6), density=0.5, rng=rng).tocsr(),
        "S": sparse.random_array((14, 14), density=0.3, rng=rng).tocsr(),
        "table": np.c_[tails, heads],
        "B": np.diag([1.0, 2.0, 3.0]) + 0.2,
    }


def bind(problem, values=None):
    statement, values = statement_of(problem), data() if values is None else values
    names = {p.name for p in statement.parameters}
    text = str(statement.to_data())
    sizes = {name: size for name, size in SIZES.items() if repr(name) in text}
    return problem.bind(**sizes, **{name: values[name] for name in names})


def over_edges(term):
    return lambda z: sum(term(z, q, z.a[q], z.b[q]) for q in range(len(z.a)))


def at_tails(term, own=lambda z, p: 0):
    return lambda z: np.array(
        [own(z, p) + sum(term(z, q, p, z.b[q]) for q in np.flatnonzero(z.a == p)) for p in range(5)]
    )


def _likelihood(z):
    def density(p, q):
        gap = z.points[q] - z.mu[p]
        return np.exp(z.y[p] - gap.T @ inv(z.P[p]) @ gap / 2) / np.sqrt(det(z.P[p]))

    return -sum(np.log(sum(density(p, q) for p in range(5))) for q in range(6))


_gap = points[j] - mu[i]
_density = exp(y[i] - rs.inner(_gap, P[i].inv() * _gap) / 2 - rs.logdet(P[i]) / 2)
_strain = G[a[e]] * Q[e] + G[b[e]].T + 4 * sp.Identity(3)
_turned = Z[a[e]] * Z[b[e]].H + 5 * sp.Identity(2)

COSTS = {
    "poses": (
        Sum(
            w[e] * rs.norm(R[b[e]] - R[a[e]] * Q[e]) ** 2 + rs.norm(t[b[e]] - t[a[e]] - R[a[e]] * v[e]) ** 2,
            edges,
        ),
        over_edges(
            lambda z, q, p, r: (
                z.w[q] * norm(z.R[r] - z.R[p] @ z.Q[q]) ** 2 + norm(z.t[r] - z.t[p] - z.R[p] @ z.v[q]) ** 2
            )
        ),
    ),
    "robust": (
        Sum(log(1 + rs.norm(R[b[e]].T * R[a[e]] - Q[e]) ** 2), edges) + rs.norm(R[0] - R[-1].T) ** 2,
        lambda z: (
            over_edges(lambda z, q, p, r: np.log1p(norm(z.R[r].T @ z.R[p] - z.Q[q]) ** 2))(z)
            + norm(z.R[0] - z.R[-1].T) ** 2
        ),
    ),
    "inverses": (
        Sum(
            Trace(_strain.inv() * Q[e]) + sp.Determinant(G[a[e]] + Q[e]) + rs.logdet(_strain * _strain.T),
            edges,
        ),
        over_edges(
            lambda z, q, p, r: (
                np.trace(inv(M := z.G[p] @ z.Q[q] + z.G[r].T + 4 * np.eye(3)) @ z.Q[q])
                + det(z.G[p] + z.Q[q])
                + np.log(det(M @ M.T))
            )
        ),
    ),
    "logarithms": (
        Sum(rs.norm(rs.logm(R[a[e]] * Q[e] * R[a[e]].T)) ** 2 + Trace(rs.expm(R[b[e]] * Q[e])), edges),
        over_edges(
            lambda z, q, p, r: (
                norm(la.logm(z.R[p] @ z.Q[q] @ z.R[p].T)) ** 2 + np.trace(la.expm(z.R[r] @ z.Q[q]))
            )
        ),
    ),
    "definite": (
        Sum(rs.norm(rs.logm(P[a[e]]) - rs.sqrtm(P[b[e]])) ** 2 + Trace(P[a[e]].inv() * P[b[e]]), edges),
        over_edges(
            lambda z, q, p, r: norm(la.logm(z.P[p]) - la.sqrtm(z.P[r])) ** 2 + np.trace(inv(z.P[p]) @ z.P[r])
        ),
    ),
    "mixture": (-Sum(log(Sum(_density, items)), rows), _likelihood),
    "complex": (
        Sum(
            sp.re(sp.Determinant(_turned) + Trace(_turned.inv()) + sp.sin(Z[a[e]][0, 1] * phase[b[e]][0])),
            edges,
        ),
        over_edges(
            lambda z, q, p, r: np.real(
                det(M := z.Z[p] @ z.Z[r].conj().T + 5 * np.eye(2))
                + np.trace(inv(M))
                + np.sin(z.Z[p][0, 1] * z.phase[r])
            )
        ),
    ),
    "beside a matrix": (
        Sum(rs.norm(W * s[i] - t[i]) ** 4 * mass[i], items) * sp.cos(Sum(s[i][2] * y[i], items)),
        lambda z: (
            sum(norm(z.W @ z.s[p] - z.t[p]) ** 4 * z.mass[p] for p in range(5)) * np.cos(z.s[:, 2, 0] @ z.y)
        ),
    ),
    "pairs": (
        Sum(exp(rs.inner(s[i], s[j])) * (i + 2 * j), items, (j, 0, k - 1)),
        lambda z: sum(np.exp(z.s[p].T @ z.s[r]) * (p + 2 * r) for p in range(5) for r in range(5)),
    ),
    "stored entries": (
        Sum(A[i, j] * rs.norm(t[i] * x[j] - s[i]) ** 3, items, rows)
        + Sum(Sum(A[i, j] * sp.sin(t[i][0] * x[j]), rows) ** 2, items),
        lambda z: (
            sum(z.A[p, q] * norm(z.t[p] * z.x[q] - z.s[p]) ** 3 for p in range(5) for q in range(6))
            + np.sum((z.A.toarray() * np.sin(z.t[:, 0] * z.x.T)).sum(axis=1) ** 2)
        ),
    ),
    "chain and ring": (
        Sum(rs.norm(t[i + 1] - t[i]) ** 3, (i, 0, k - 2)) + Sum(rs.inner(t[i], t[(i + 2) % k]) ** 2, items),
        lambda z: (
            sum(norm(z.t[p + 1] - z.t[p]) ** 3 for p in range(4))
            + sum((z.t[p].T @ z.t[(p + 2) % 5]) ** 2 for p in range(5))
        ),
    ),
    "entries": (
        Sum(w[e] * sp.cosh(y[a[e]] - x[c[e]] * mass[b[e]]), edges),
        over_edges(lambda z, q, p, r: z.w[q] * np.cosh(z.y[p] - z.x[z.c[q]] * z.mass[r])),
    ),
    "rows": (
        Sum((rs.inner(U[a[e], :], V[c[e], :]) - A[a[e], c[e]]) ** 2 + U[b[e], 1] ** 3, edges),
        over_edges(lambda z, q, p, r: (z.U[p] @ z.V[z.c[q]] - z.A[p, z.c[q]]) ** 2 + z.U[r, 1] ** 3),
    ),
    "entries of a product": (
        Sum(((U * V.T)[a[e], c[e]] - w[e]) ** 2, edges),
        over_edges(lambda z, q, p, r: (z.U[p] @ z.V[z.c[q]] - z.w[q]) ** 2),
    ),
    "both positions": (
        Sum(sp.sin(X[a[e], c[e]]) * rs.norm(X[:, c[e]]) + Q[e][(a[e] + 1) % 3, 0] * X[b[e], 2] ** 2, edges),
        over_edges(
            lambda z, q, p, r: (
                np.sin(z.X[p, z.c[q]]) * norm(z.X[:, z.c[q]]) + z.Q[q][(p + 1) % 3, 0] * z.X[r, 2] ** 2
            )
        ),
    ),
    "sparse rows": (
        Sum((A * x)[a[e], 0] ** 2 * t[b[e]][0], edges),
        over_edges(lambda z, q, p, r: (z.A @ z.x)[p] ** 2 * z.t[r][0]),
    ),
    "a table of indices": (
        Sum(
            rs.norm(t[table[e, 0]] - s[table[e, 1]]) ** 2 + rs.norm(x[a[e] : a[e] + 3, 0] - v[e]) ** 4, edges
        ),
        over_edges(lambda z, q, p, r: norm(z.t[p] - z.s[r]) ** 2 + norm(z.x[p : p + 3] - z.v[q]) ** 4),
    ),
    "strides": (
        rs.norm(x[1::2] - sp.HadamardPower(x[::2], 2)) ** 2
        + Sum(x[2 * i] ** 3 * x[n - 1 - i], (i, 0, n / 2 - 1))
        + rs.inner(x[::-1], x) ** 2,
        lambda z: (
            norm(z.x[1::2] - z.x[::2] ** 2) ** 2
            + np.sum(z.x[::2] ** 3 * z.x[:2:-1])
            + (z.x[::-1].T @ z.x) ** 2
        ),
    ),
    "odd strides": (
        rs.norm(y[::2]) ** 3 + Sum(y[i + j] ** 2 * (j + 1), (i, 0, k - 2), (j, 0, 1)),
        lambda z: norm(z.y[::2]) ** 3 + np.sum(z.y[:-1] ** 2 + 2 * z.y[1:] ** 2),
    ),
    "large items": (
        Sum(Trace(tall[a[e]].T * S * tall[b[e]]) ** 2, edges),
        over_edges(lambda z, q, p, r: np.trace(z.tall[p].T @ (z.S @ z.tall[r])) ** 2),
    ),
    "subspaces": (
        Sum(rs.norm(span[a[e]].T * Q[e] * span[b[e]]) ** 2, edges),
        over_edges(lambda z, q, p, r: norm(z.span[p].T @ z.Q[q] @ z.span[r]) ** 2),
    ),
    "with a mass": (
        Sum(Trace(heavy[a[e]].T * Q[e] * heavy[b[e]]) + rs.inner(circle[a[e]], circle[b[e]]) ** 3, edges),
        over_edges(
            lambda z, q, p, r: (
                np.trace(z.heavy[p].T @ z.Q[q] @ z.heavy[r]) + (z.circle[p].T @ z.circle[r]) ** 3
            )
        ),
    ),
    "sums at items": (
        Sum(rs.norm(rs.sum(KroneckerDelta(a[e], i) * Q[e] * t[b[e]], over=edges) - s[i]) ** 4, items),
        lambda z: sum(
            norm(gap) ** 4 for gap in at_tails(lambda z, q, p, r: z.Q[q] @ z.t[r], lambda z, p: -z.s[p])(z)
        ),
    ),
}

FIELDS = {
    "consensus": (
        {s[i]: rs.sum(KroneckerDelta(a[e], i) * w[e] * Q[e] * (s[b[e]] - s[i]), over=edges) + B * s[i]},
        at_tails(lambda z, q, p, r: z.w[q] * z.Q[q] @ (z.s[r] - z.s[p]), lambda z, p: z.B @ z.s[p]),
    ),
    "flows": (
        {
            y[i]: Sum(
                (KroneckerDelta(a[e], i) - KroneckerDelta(b[e], i)) * sp.sin(y[a[e]] - 2 * y[b[e]]), edges
            )
            - mass[i]
        },
        lambda z: (np.eye(5)[z.a] - np.eye(5)[z.b]).T @ np.sin(z.y[z.a] - 2 * z.y[z.b]) - z.mass[:, None],
    ),
    "mean field": (
        {t: W * t[i] - rs.sum(t[j] * mass[j], over=(j, 0, k - 1)), W: rs.sum(t[i] * t[i].T * W, over=items)},
        lambda z: {
            "W": sum(one @ one.T for one in z.t) @ z.W,
            "t": z.W @ z.t - np.tensordot(z.mass, z.t, 1),
        },
    ),
    "the same for all": (
        {G: W * W, W: W * G[1] * B},
        lambda z: {"G": np.tile(z.W @ z.W, (5, 1, 1)), "W": z.W @ z.G[1] @ z.B},
    ),
    "item by item": (
        P[i] * P[i] - mass[i] * sp.Identity(d),
        lambda z: z.P @ z.P - z.mass[:, None, None] * np.eye(2),
    ),
}


def case(name):
    """A problem, and its reference for the oracle."""
    expression, reference = (COSTS | FIELDS)[name]
    problem = rs.Problem(**{"cost" if name in COSTS else "field": expression})
    return problem, lambda **point: reference(SimpleNamespace(**data(), **point))
