"""The SymPy that people write, each spelling against its meaning in NumPy."""

import copy
import pickle
import types

import numpy as np
import pytest
import scipy.linalg as la
import sympy as sp
from compiler import applications
from compiler.interpreter import interpreted
from scipy.special import erf
from sympy.matrices.expressions.diagonal import DiagonalOf
from sympy.matrices.expressions.hadamard import hadamard_power

import riemann_symbolic as rs


def vocabulary(n, m, p, k):
    """The names that the spellings use, for symbolic or integer sizes."""
    i, j, l, t, beta = sp.symbols("i j l t beta")
    words = {name: getattr(sp, name) for name in sp.__all__}
    words |= {"rs": rs, "DiagonalOf": DiagonalOf, "hadamard_power": hadamard_power, "half": sp.S.Half}
    words |= {"n": n, "m": m, "p": p, "k": k, "i": i, "j": j, "l": l, "t": t, "beta": beta}
    words |= {"over_i": (i, 0, n - 1), "over_j": (j, 0, n - 1), "over_l": (l, 0, p - 1)}
    manifolds = {"x": rs.Sphere(n), "y": rs.Euclidean(n), "z": rs.Sphere(n, complex=True), "P": rs.SPD(n)}
    manifolds |= {"X": rs.Stiefel(n, p), "Z": rs.Stiefel(n, p, complex=True), "E": rs.Euclidean(m, p)}
    words |= {name: rs.Variable(name, manifold) for name, manifold in manifolds.items()}
    return words | {
        "A": rs.Parameter("A", (n, n), sparse=True, symmetric=True),
        "B": rs.Parameter("B", (n, n), sparse=True, symmetric=True),
        "H": rs.Parameter("H", (n, n), sparse=True, complex=True, hermitian=True),
        "R": rs.Parameter("R", (m, n), sparse=True),
        "W": rs.Parameter("W", (m, n), sparse=True),
        "C": rs.Parameter("C", (k, n, n), symmetric=True),
        "D": sp.MatrixSymbol("D", n, n),
        "b": rs.Parameter("b", n),
        "w": rs.Parameter("w", (k, 1)),
        "gamma": rs.Parameter("gamma", (), complex=True),
        "whole": sp.Symbol("whole", integer=True),
    }


def logdet(a):
    return np.linalg.slogdet(a)[1]


# The meaning, in terms of the data and the variables as attributes of d, then its spellings.
COSTS = [
    (
        lambda d: d.x.T @ d.A @ d.x,
        "x.T*A*x", "x.T @ A @ x", "(x.T*A*x)[0, 0]", "(x.T*A*x)[0]", "Trace(x.T*A*x)", "trace(A*x*x.T)",
        "rs.inner(x, A*x)", "rs.sum(HadamardProduct(x, A*x))", "DotProduct(x, A*x)", "det(x.T*A*x)",
        "Sum(A[i, j]*x[i, 0]*x[j, 0], over_i, over_j)", "Sum(x[i]*Sum(A[i, j]*x[j], over_j), over_i)",
        "Sum(x[i, 0]*(A*x)[i, 0], over_i)", "transpose(x)*A*x", "x.H*A*x", "Adjoint(x)*rs.sym(A)*x",
        "rs.sum(HadamardProduct(A, x*x.T))", "rs.inner(A, x*x.T)", "re(x.T*A*x)",
        "Matrix([[rs.inner(x, A*x)]])", "Trace(x.T*A*x).rewrite(Sum)",
        "x.T*Identity(n)*(A + ZeroMatrix(n, n))*x", "summation(x[i]*(A*x)[i, 0], over_i)",
    ),
    (
        lambda d: (d.y.T @ d.A @ d.y) / (d.y.T @ d.B @ d.y),
        "y.T*A*y/(y.T*B*y)", "(y.T*A*y)*(y.T*B*y)**-1", "(y.T*B*y).inv()*(y.T*A*y)", "y.T*A*y*(y.T*B*y).I",
        "Trace(y.T*A*y)/Trace(y.T*B*y)", "(y.T*A*y)[0, 0]/(y.T*B*y)[0, 0]", "(y.T*A*y/(y.T*B*y))[0, 0]",
        "y.T*A*y/rs.inner(y, B*y)", "Trace((y.T*B*y)**-1*y.T*A*y)", "y.T*(A*y/(y.T*B*y))",
    ),
    (
        lambda d: np.sum(d.x**4),
        "Sum(x[i, 0]**4, over_i)", "Sum(x[i - 1]**4, (i, 1, n))", "rs.sum(HadamardPower(x, 4))",
        "rs.sum(hadamard_power(x, 4.0))", "rs.sum(x.applyfunc(lambda t: t**4))",
        "rs.norm(HadamardPower(-x, 2))**2", "OneMatrix(1, n)*x.applyfunc(Lambda(t, Abs(t)**4))",
        "Trace(rs.diag(x)**4)", "x.T*DiagMatrix(x)**2*x", "rs.norm(rs.diag(x*x.T))**2",
        "DiagonalOf(x*x.T).T*hadamard_product(x, x)", "x.T*DiagonalMatrix(x*x.T)*x",
        "Sum(x[i]**whole, over_i)", "rs.sum(HadamardPower(x, whole))",
    ),
    (
        lambda d: np.sum(np.diff(d.y[:, 0]) ** 2),
        "Sum((y[i + 1] - y[i])**2, (i, 0, n - 2))", "Sum((y[i] - y[i - 1])**2, (i, 1, n - 1))",
        "rs.norm(y[1:, :] - y[:n - 1, :])**2", "rs.norm(y[1:, :] - y[:-1, :])**2",
    ),
    (
        lambda d: d.y[0] * d.y[-1] ** 2,
        "y[0]*y[n - 1]**2", "y[0, 0]*y[-1, 0]**2", "(y*y.T)[0, n - 1]*y[n - 1]",
    ),
    (
        lambda d: np.arange(1, 8) @ d.x**2 / 7,
        "Sum((i + 1)*x[i]**2, over_i)/n", "Sum(i*x[i - 1]**2/n, (i, 1, n))",
    ),
    (
        lambda d: np.sum(d.A * (d.y - d.y.T) ** 2),
        "Sum(A[i, j]*(y[i] - y[j])**2, over_i, over_j)", "Sum(Sum(A[i, j]*(y[i] - y[j])**2, over_i), over_j)",
    ),
    (lambda d: np.sum((d.x - d.y.T) ** 2), "Sum((x[i] - y[j])**2, over_i, over_j)"),
    (lambda d: np.sum((d.x * d.y.T - d.A) ** 2), "Sum((x[i]*y[j] - A[i, j])**2, over_i, over_j)"),
    (lambda d: np.sum(d.A * np.cos(d.y - d.y.T)), "Sum(A[i, j]*cos(y[i] - y[j]), over_i, over_j)"),
    (
        lambda d: np.sum(np.sum(d.X**2, axis=1) ** 2),
        "Sum(Sum(X[i, l]**2, over_l)**2, over_i)", "Sum((X*X.T)[i, i]**2, over_i)",
        "rs.norm(rs.diag(X*X.T))**2", "rs.norm(rs.sum(HadamardPower(X, 2), axis=1))**2",
        "rs.norm(rs.sum(HadamardPower(X.T, 2), axis=0))**2",
    ),
    (
        lambda d: np.log(d.y.T @ d.B @ d.y),
        "log(y.T*B*y)", "log((y.T*B*y)[0, 0])", "rs.logdet(y.T*B*y)", "rs.logm(y.T*B*y)",
        "2*log(sqrt(y.T*B*y))", "(y.T*B*y).applyfunc(log)", "log(det(y.T*B*y))", "log(y.T*B*y, 2)*log(2)",
    ),
    (
        lambda d: (d.y.T @ d.B @ d.y) ** d.beta,
        "(y.T*B*y)**beta", "Trace(y.T*B*y)**beta", "exp(beta*log(y.T*B*y))",
    ),
    (
        lambda d: (d.x.T @ d.b) ** 2,
        "(x.T*b)**2", "(x.T*b)*(x.T*b)", "(b.T*x)*(x.T*b)", "Abs((x.T*b)[0, 0])**2", "rs.norm(x.T*b)**2",
        "((x.T*b)**2)[0, 0]", "HadamardPower(x.T*b, 2)",
    ),
    (
        lambda d: d.x.T @ (d.A - d.beta * np.eye(7)) @ d.x + 1,
        "x.T*(A - beta*Identity(n))*x + Identity(1)", "(x.T*(A - beta*Identity(n))*x)[0, 0] + 1",
        "Sum(x[i]*(A[i, j] - beta*KroneckerDelta(i, j))*x[j], over_i, over_j) + 1",
    ),
    (
        lambda d: np.sum(erf(d.x) + np.arctan(d.x) / np.cosh(d.x) + np.arcsin(d.x / 2) * np.tan(d.x)),
        "Sum(erf(x[i]) + atan(x[i])*sech(x[i]) + asin(x[i]/2)*tan(x[i]), over_i)",
        "rs.sum(x.applyfunc(lambda t: erf(t) + atan(t)/cosh(t) + (pi/2 - acos(t/2))/cot(t)))",
    ),
    (
        lambda d: np.sum(np.arcsinh(d.x) * np.arccosh(2 + d.x) + np.arctanh(d.x / 2) * np.sinh(d.x) + 2**d.x),
        "Sum(asinh(x[i])*acosh(2 + x[i]) + atanh(x[i]/2)*sinh(x[i]) + 2**x[i], over_i)",
    ),
    (
        lambda d: logdet(d.P) + np.trace(la.inv(d.P)),
        "log(det(P)) + Trace(P**-1)", "log(P.det()) + trace(P.inv())", "rs.logdet(P) + Trace(Inverse(P))",
        "Trace(rs.logm(P) + P.I)", "-log(det(P**-1)) + rs.norm(P**-half)**2",
        "log(det(P**2))/2 + Trace(P**-1.0)", "log(det(2*P)) - n*log(2) + Trace(rs.sqrtm(P)**-2)",
        "log(Abs(det(P))) + Trace(rs.expm(-rs.logm(P)))", "2*log(sqrt(det(P))) + rs.sum(rs.diag(P.inv()))",
        "log(det(B*P)/det(B)) + Trace(sqrt(P)**-2)",
    ),
    (lambda d: la.det(d.P + d.D), "det(P + D)", "Determinant(P + D.T)"),
    (lambda d: np.sum(la.eigvalsh(d.P) ** d.beta), "Trace(P**beta)", "Trace(rs.expm(beta*rs.logm(P)))"),
    (lambda d: d.b.T @ la.solve(d.B + np.diagflat(d.x), d.b), "b.T*(B + rs.diag(x))**-1*b"),
    (lambda d: logdet(d.B + np.diagflat(d.x)), "rs.logdet(B + rs.diag(x))"),
    (lambda d: logdet(d.X.T @ d.B @ d.X), "log(det(X.T*B*X))", "Trace(rs.logm(X.T*B*X))"),
    (
        lambda d: d.z.conj().T @ d.H @ d.z,
        "z.H*H*z", "z.adjoint()*H*z", "conjugate(z).T*H*z", "z.conjugate().T*H.H*z", "adjoint(z)*H*z",
        "re(z.H*H*z)", "(z.H*H*z)[0, 0]", "re((z.H*H*z)[0, 0])", "re(Trace(z.H*H*z))", "rs.inner(z, H*z)",
        "conjugate(z.H*H*z)", "Sum(conjugate(z[i])*H[i, j]*z[j], over_i, over_j)", "im(I*z.H*H*z)",
    ),
    (
        lambda d: np.sum(np.abs(d.z) ** 4),
        "Sum(Abs(z[i])**4, over_i)", "rs.sum(z.applyfunc(lambda t: Abs(t)**4))",
        "rs.sum(HadamardPower(z.applyfunc(Abs), 4))", "rs.norm(HadamardProduct(conjugate(z), z))**2",
        "Sum((re(z[i])**2 + im(z[i])**2)**2, over_i)",
        "rs.norm(HadamardPower(re(z), 2) + HadamardPower(im(z), 2))**2",
    ),
    (
        lambda d: np.abs(d.b.T @ d.z),
        "Abs((b.T*z)[0, 0])", "Abs(Trace(z.H*b))", "rs.norm(b.T*z)", "sqrt(z.H*b*b.T*z)",
    ),
    (
        lambda d: (d.gamma * d.b.T @ d.z).real,
        "re(b.T*z*gamma)", "rs.inner(b*gamma.H, z)", "re(gamma[0]*(b.T*z)[0, 0])",
    ),
    (
        lambda d: np.trace(d.Z.conj().T @ d.H @ d.Z),
        "Trace(Z.H*H*Z)", "re(trace(H*Z*Z.H))", "Trace(re(Z.H*H*Z))",
    ),
    (
        lambda d: np.sum((d.W * (d.E @ d.X.T - d.R)) ** 2),
        "rs.norm(HadamardProduct(W, E*X.T - R))**2",
        "rs.sum(HadamardPower(hadamard_product(E*X.T - R, W), 2))",
        "Sum(W[j, i]**2*((E*X.T)[j, i] - R[j, i])**2, over_i, (j, 0, m - 1))",
        "Trace(HadamardProduct(W, E*X.T - R).T*HadamardProduct(W, E*X.T - R))",
    ),
    (
        lambda d: sum(w * (d.x.T @ c @ d.x) ** 2 for w, c in zip(d.w, d.C, strict=True)),
        "Sum(w[i]*rs.inner(x, C[i]*x)**2, (i, 0, k - 1))", "Sum(w[i]*(x.T*C[i]*x)**2, (i, 0, k - 1))",
        "Sum(w[i, 0]*(x.T*C[i]*x)[0, 0]**2, (i, 0, k - 1))",
        "Sum(Trace(w[i]*C[i]*x*x.T*C[i]*x*x.T), (i, 0, k - 1))",
    ),
    (
        lambda d: np.sum((d.P - d.C) ** 2) / 4,
        "Sum(rs.norm(P - C[i])**2, (i, 0, k - 1))/k", "Sum(Trace((P - C[i - 1])**2)/k, (i, 1, k))",
        "Sum((P[i, j] - C[l][i, j])**2, over_i, over_j, (l, 0, k - 1))/k",
        "Sum((P[i, j] - C[l][i, j])**2, (l, 0, k - 1), over_i, over_j)/k",
    ),
]  # fmt: skip
FIELDS = [
    (
        lambda d: d.D @ d.y - (d.y.T @ d.D @ d.y) * d.y,
        "D*y - y*(y.T*D*y)", "D*y - rs.inner(y, D*y)*y", "D*y - (y.T*D*y)[0, 0]*y",
        "(Identity(n) - y*y.T)*D*y", "D*y - Trace(y.T*D*y)*y", "(y.T*D.T - y.T*D*y*y.T).T",
    ),
    (
        lambda d: d.y / la.norm(d.y),
        "y/rs.norm(y)", "y*(y.T*y)**-half", "y/sqrt(y.T*y)", "y/sqrt((y.T*y)[0, 0])",
    ),
    (
        lambda d: d.b * np.tanh(d.A @ d.y),
        "HadamardProduct(b, (A*y).applyfunc(tanh))", "rs.diag(b)*(A*y).applyfunc(tanh)",
        "DiagMatrix(b.T)*(y.T*A).applyfunc(tanh).T",
        "FunctionMatrix(n, 1, Lambda((i, j), b[i]*tanh((A*y)[i, 0])))",
    ),
    (lambda d: d.C.sum(axis=0) @ d.y, "Sum(C[i]*y, (i, 0, k - 1))"),
    (lambda d: (d.C[1] - d.C[3]) @ d.y, "(C[1] - C[k - 1])*y", "C[1]*y - C[-1]*y"),
]  # fmt: skip
REWRITES = {
    "expand": sp.expand,
    "simplify": sp.simplify,
    "doit": lambda e: e.doit(),
    "subs": lambda e: e.subs(sp.Symbol("beta"), sp.Rational(7, 10)),
    "integer_sizes": lambda e: e.subs({sp.Symbol("n"): 7, sp.Symbol("p"): 3}),
    "pickle": lambda e: pickle.loads(pickle.dumps(e)),
    "deepcopy": copy.deepcopy,
}
SYMBOLIC, INTEGER = vocabulary(*sp.symbols("n m p k")), vocabulary(7, 9, 3, 4)
DATA = applications.data() | {"w": np.array([[0.5], [1.5], [-1.0], [2.0]]), "gamma": 1 - 2j, "whole": 4}
CASES = [
    pytest.param(kind, meaning, spelling, id=spelling)
    for kind, table in (("cost", COSTS), ("field", FIELDS))
    for meaning, *spellings in table
    for spelling in spellings
]


def check(kind, meaning, expression):
    with interpreted():
        applications.check(
            rs.Problem(**{kind: expression}),
            lambda d, **variables: meaning(types.SimpleNamespace(**vars(d), **variables)),
            DATA,
        )


@pytest.mark.parametrize(("kind", "meaning", "spelling"), CASES)
def test_spelling(kind, meaning, spelling):
    check(kind, meaning, eval(spelling, dict(SYMBOLIC)))


@pytest.mark.parametrize(("kind", "meaning", "spelling"), CASES[::2])
def test_spelling_with_integer_sizes(kind, meaning, spelling):
    check(kind, meaning, eval(spelling, dict(INTEGER)))


@pytest.mark.parametrize("rewrite", REWRITES)
@pytest.mark.parametrize(
    "name", ["gross_pitaevskii", "modes", "f1", "unitary", "karcher_by_trace", "ellipsoid"]
)
def test_sympy_may_rewrite_an_expression_first(name, rewrite):
    expression, meaning = applications.COSTS[name]
    with interpreted():
        applications.check(rs.Problem(cost=REWRITES[rewrite](expression)), meaning, DATA)
