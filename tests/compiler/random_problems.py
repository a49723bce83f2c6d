"""Random problems, built side by side as SymPy and as a NumPy function of the variables."""

import operator
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

t = sp.Symbol("t")
ENTRYWISE = [
    (sp.sin(t), np.sin),
    (t**3 / 3 + 1, lambda a: a**3 / 3 + 1),
    (sp.cos(t) * t, lambda a: np.cos(a) * a),
    (sp.Abs(t) ** 2, lambda a: np.abs(a) ** 2),
    (sp.log(1 + sp.Abs(t) ** 2), lambda a: np.log(1 + np.abs(a) ** 2)),
    (1 / sp.sqrt(2 + sp.re(t) ** 2), lambda a: 1 / np.sqrt(2 + a.real**2)),
    (sp.tanh(sp.re(t)), lambda a: np.tanh(a.real)),
    (sp.exp(t / 4), lambda a: np.exp(a / 4)),
    (sp.im(t) + sp.conjugate(t), lambda a: a.imag + a.conj()),
]
OF_DEFINITE = [
    (lambda a: a**-1, la.inv),
    (lambda a: a**-2, lambda a: la.inv(a @ a)),
    (rs.sqrtm, lambda a: _spectral(np.sqrt, a)),
    (rs.logm, lambda a: _spectral(np.log, a)),
    (lambda a: a ** sp.Rational(-1, 3), lambda a: _spectral(lambda w: w ** (-1 / 3), a)),
]
SIZES = [
    {"n": 7, "m": 5, "p": 3},
    {"n": 7, "m": 9, "p": 3},
    {"n": 6, "m": 4, "p": 1},
    {"n": 13, "m": 12, "p": 11},
    {"n": 10, "m": 9, "p": 8},
    {"n": 4, "m": 4, "p": 4},
    {"n": 1, "m": 1, "p": 1},
]
STACK = 3


def _spectral(function, a):
    values, vectors = np.linalg.eigh(a)
    return (vectors * function(values)) @ vectors.conj().T


class Pair(NamedTuple):
    """Scalars are 1 × 1 arrays on the NumPy side."""

    expression: Any
    value: Callable[[dict], np.ndarray]


def joined(symbolic, numeric, *parts):
    return Pair(
        symbolic(*(part.expression for part in parts)),
        lambda known: np.atleast_2d(numeric(*(part.value(known) for part in parts))),
    )


def symbol(expression):
    return Pair(expression, lambda known: known[expression.name])


class RandomProblem:
    def __init__(self, seed, depth=3, sizes=None):
        self.random, self.rng = random.Random(seed), np.random.default_rng(seed)
        self.sizes = self.random.choice(SIZES) if sizes is None else sizes
        self.is_complex, self.has_integer_sizes = self.chance(0.3), self.chance(0.25)
        self.dims = {
            k: sp.Integer(v) if self.has_integer_sizes else sp.Symbol(k) for k, v in self.sizes.items()
        }
        self.dims["1"] = sp.S.One
        self.data, self.pool, self.index = {}, [], None
        self.variables = [self.variable(name) for name in "xyz"[: self.random.choice([1, 1, 1, 2, 2, 3])]]
        if self.chance(0.55):
            terms = [
                joined(rs.inner, lambda a, b: np.vdot(a, b).real, *self.anchor(*v)) for v in self.variables
            ]
            cost = joined(sp.re, np.real, self.scalar(depth)) if self.is_complex else self.scalar(depth)
            cost = joined(sp.Add, lambda *parts: sum(parts), cost, *terms)
            self.declaration, self._value = {"cost": cost.expression}, cost.value
        else:
            fields = {x: self.field(x, rows, cols, depth) for x, rows, cols in self.variables}
            self.declaration = {"field": {x: field.expression for x, field in fields.items()}}
            self._value = lambda known: {x.name: field.value(known) for x, field in fields.items()}

    def bind(self):
        problem = rs.Problem(**self.declaration)
        statement = problem._statement
        nodes = [*statement.variables, *statement.parameters]
        names = {node.name for node in nodes} | {d for node in statement.variables for d in node.shape}
        names |= {
            s.name for s in self.dims.values() if s.is_Symbol and repr(s.name) in str(statement.to_data())
        }
        return problem.bind(**{k: v for k, v in (self.data | self.sizes).items() if k in names})

    def reference(self, **variables):
        known = {k: v.toarray() if sparse.issparse(v) else np.atleast_2d(v) for k, v in self.data.items()}
        value = self._value(known | variables)
        return value["x"] if isinstance(value, dict) and len(value) == 1 else value

    def chance(self, probability):
        return self.random.random() < probability

    def size(self, dim):
        return self.sizes.get(dim, 1)

    def dim(self):
        return self.random.choice([d for _, *shape in self.variables for d in shape] + list("nmp1"))

    def variable(self, name):
        rows = self.random.choice("nnm")
        n, p, options = self.dims[rows], self.dims["p"], {"complex": self.is_complex and self.chance(0.8)}
        manifold, shape = self.random.choice(
            [
                (rs.Sphere(n, **options), (rows, "1")),
                (rs.Euclidean(n, **options), (rows, "1")),
                (rs.Stiefel(n, p, **options), (rows, "p")),
                (rs.Euclidean(n, p, **options), (rows, "p")),
                (rs.Oblique(n, p, **options), (rows, "p")),
                (rs.Euclidean(p, n, **options), ("p", rows)),
                (rs.Euclidean(1, **options), ("1", "1")),
                (rs.SPD(n), (rows, rows)),
                (rs.SPD(p), ("p", "p")),
                (rs.Rotations(p), ("p", "p")),
            ]
        )
        return rs.Variable(name, manifold), *shape

    def anchor(self, x, rows, cols):
        return symbol(x), self.matrix(rows, cols, 1)

    def field(self, x, rows, cols, depth):
        field = self.matrix(rows, cols, depth)
        if self.is_complex and not x.properties["complex"]:
            return joined(lambda a: a.applyfunc(sp.re), np.real, field)
        return field

    def gaussian(self, shape, is_complex):
        entries = self.rng.standard_normal(shape) + (
            1j * self.rng.standard_normal(shape) if is_complex else 0
        )
        return entries / np.sqrt(max(shape))

    def parameter(self, rows, cols):
        name, is_complex = f"D{len(self.data)}", self.is_complex and self.chance(0.5)
        shape, dims = (self.size(rows), self.size(cols)), (self.dims[rows], self.dims[cols])
        if self.index is not None and self.chance(0.5):
            self.data[name] = self.gaussian((STACK, *shape), is_complex)
            item = rs.Parameter(name, (STACK, *dims), complex=is_complex)[self.index]
            return Pair(item, lambda known: known[name][known["index"]])
        value, flags = self.gaussian(shape, is_complex), {"complex": is_complex}
        if flags.setdefault("sparse", self.chance(0.1 if {rows, cols} & set("p1") else 0.7)):
            value *= self.rng.random(shape) < 0.3
        if rows == cols and self.chance(0.5):
            flag = self.random.choice(["symmetric", "hermitian"])
            value, flags[flag] = value + (value.T if flag == "symmetric" else value.conj().T), True
        self.data[name] = sparse.csr_array(value) if flags["sparse"] else value
        return symbol(rs.Parameter(name, dims, **flags))

    def leaf(self, rows, cols):
        x, *shape = self.random.choice(self.variables)
        if self.chance(0.25):
            return self.parameter(rows, cols)
        if self.chance(0.05):
            if rows == cols:
                return Pair(sp.Identity(self.dims[rows]), lambda known: np.eye(self.size(rows)))
            ones = np.ones((self.size(rows), self.size(cols)))
            return Pair(sp.OneMatrix(self.dims[rows], self.dims[cols]), lambda known: ones)
        leaf = symbol(x)
        if (shape[0] == rows) + (shape[1] == cols) < (shape[1] == rows) + (shape[0] == cols):
            leaf, shape = joined(lambda a: a.T, np.transpose, leaf), shape[::-1]
        if shape[0] != rows:
            leaf = joined(operator.mul, np.matmul, self.parameter(rows, shape[0]), leaf)
        if shape[1] != cols:
            last = self.parameter(shape[1], cols)
            if shape[0] == cols and self.chance(0.6):
                last = joined(lambda a: a.T, np.transpose, leaf) if shape[0] == rows else last
            leaf = joined(operator.mul, np.matmul, leaf, last)
        return leaf

    def definite(self, dim, depth):
        eye = sp.Identity(self.dims[dim])
        return joined(
            lambda a: eye + a * a.adjoint(),
            lambda a: np.eye(len(a)) + a @ a.conj().T,
            self.matrix(dim, self.dim(), depth),
        )

    def stack_sum(self, build):
        self.index, pool = sp.Symbol("s"), self.pool
        self.pool = []
        body, self.index, self.pool = build(), None, pool
        return Pair(
            sp.Sum(body.expression, (sp.Symbol("s"), 0, STACK - 1)),
            lambda known: sum(body.value(known | {"index": k}) for k in range(STACK)),
        )

    def matrix(self, rows, cols, depth):
        if (seen := [pair for pair, shape in self.pool if shape == (rows, cols)]) and self.chance(0.25):
            return self.random.choice(seen)
        if depth <= 0:
            return self.leaf(rows, cols)
        pair = self.random.choice(self._matrix_forms(rows, cols, depth - 1))()
        self.pool.append((pair, (rows, cols)))
        return pair

    def _matrix_forms(self, rows, cols, depth):
        def part(r=rows, c=cols):
            return self.matrix(r, c, depth - self.chance(0.3))

        inner, (formula, function) = self.dim(), self.random.choice(ENTRYWISE)
        forms = [
            lambda: joined(lambda a, b: a - 2 * b, lambda a, b: a - 2 * b, part(), part()),
            lambda: joined(operator.add, np.add, part(), self.parameter(rows, cols)),
            lambda: joined(operator.mul, np.matmul, part(c=inner), part(r=inner)),
            lambda: joined(operator.mul, np.matmul, part(c=inner), part(r=inner)),
            lambda: joined(operator.mul, np.matmul, self.parameter(rows, inner), part(r=inner)),
            lambda: joined(operator.mul, np.multiply, self.scalar(depth), part()),
            lambda: joined(lambda a: a.T, np.transpose, part(cols, rows)),
            lambda: joined(lambda a: a.adjoint(), lambda a: a.conj().T, part(cols, rows)),
            lambda: joined(sp.HadamardProduct, np.multiply, part(), part()),
            lambda: joined(sp.HadamardProduct, np.multiply, self.parameter(rows, cols), part()),
            lambda: joined(lambda a: sp.HadamardPower(a, 2), np.square, part()),
            lambda: joined(lambda a, b: rs.diag(a) * b, np.multiply, part(c="1"), part()),
        ]
        # SymPy hands a whole 1 × 1 matrix to the function, and garbles some formulas.
        if (self.dims[rows], self.dims[cols]) != (1, 1):
            forms.append(lambda: joined(lambda a: a.applyfunc(sp.Lambda(t, formula)), function, part()))
        if self.is_complex:
            forms.append(lambda: joined(lambda a: (1 + 2 * sp.I) * a, lambda a: (1 + 2j) * a, part()))
            forms.append(lambda: joined(lambda a: a.conjugate(), np.conj, part()))
        if rows == cols:
            forms += [
                lambda: joined(rs.sym, lambda a: (a + a.conj().T) / 2, part()),
                lambda: joined(rs.diag, lambda a: np.diag(a[:, 0]), part(c="1")),
                lambda: joined(lambda a: a**2, lambda a: a @ a, part()),
                lambda: joined(lambda a: rs.expm(a / 4), lambda a: la.expm(a / 4), part()),
                lambda: joined(*self.random.choice(OF_DEFINITE), self.definite(rows, depth - 1)),
                lambda: self.shifted_inverse(rows, part()),
            ]
        if cols == "1":
            forms += [
                lambda: joined(lambda a: rs.sum(a, 1), lambda a: a.sum(1, keepdims=True), part(c=inner)),
                lambda: joined(rs.diag, lambda a: np.diag(a)[:, None], part(c=rows)),
            ]
        if rows == "1":
            forms.append(lambda: joined(lambda a: rs.sum(a, 0), lambda a: a.sum(0), part(r=inner)))
        return forms

    def shifted_inverse(self, dim, part):
        eye = sp.Identity(self.dims[dim])
        return joined(lambda a: (a + 9 * eye) ** -1, lambda a: la.inv(a + 9 * np.eye(len(a))), part)

    def scalar(self, depth):
        if depth <= 0 and self.chance(0.5):
            name = f"c{len(self.data)}"
            self.data[name] = self.rng.uniform(0.5, 1.5)
            return symbol(sp.Symbol(name))
        return self.random.choice(self._scalar_forms(depth - 1))()

    def _scalar_forms(self, depth):
        def part(r, c):
            return self.matrix(r, c, depth)

        r, c, (formula, function) = self.dim(), self.dim(), self.random.choice(ENTRYWISE)
        i, j = sp.symbols(f"i{len(self.data)}_{depth + 9} j{len(self.data)}_{depth + 9}")
        over_i, over_j = (i, 0, self.dims[r] - 1), (j, 0, self.dims[c] - 1)
        forms = [
            lambda: joined(sp.Trace, np.trace, part(r, r)),
            lambda: joined(
                lambda a, b: sp.Trace(a * b), lambda a, b: np.trace(a @ b), part(r, c), part(c, r)
            ),
            lambda: joined(rs.inner, lambda a, b: np.vdot(a, b).real, part(r, c), part(r, c)),
            lambda: joined(lambda a: rs.norm(a) ** 2, lambda a: np.vdot(a, a).real, part(r, c)),
            lambda: joined(rs.sum, np.sum, part(r, c)),
        ]
        if depth < 0:
            return forms
        forms += [
            lambda: joined(operator.mul, np.multiply, self.scalar(depth), self.scalar(depth)),
            lambda: joined(operator.sub, np.subtract, self.scalar(depth + 1), self.scalar(depth)),
            lambda: joined(lambda a: formula.subs(t, a), function, self.scalar(depth + 1)),
            lambda: joined(rs.logdet, lambda a: np.linalg.slogdet(a)[1], self.definite(r, depth - 1)),
        ]
        if not self.has_integer_sizes:
            forms += [
                lambda: joined(lambda a: a[0, 0], lambda a: a[0, 0], part("1", "1")),
                lambda: joined(lambda a: a[0, self.dims[c] - 1], lambda a: a[0, -1], part(r, c)),
                lambda: joined(sp.Determinant, la.det, self.shifted_inverse(r, part(r, r))),
                lambda: joined(
                    lambda a, b: sp.Sum(a[i, j] ** 2 * b[j, 0], over_i, over_j),
                    lambda a, b: np.sum(a**2 @ b),
                    part(r, c),
                    part(c, "1"),
                ),
            ]
        if self.index is None:
            forms.append(lambda: self.stack_sum(lambda: self.scalar(depth + 1)))
        return forms
