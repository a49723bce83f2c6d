"""Random problems full of the patterns that are rewritten for stability, at points where NumPy can judge."""

import numpy as np
import pytest
import sympy as sp
from compiler.interpreter import interpreted
from compiler.oracle import check_model
from compiler.random_problems import RandomProblem, joined

import riemann_symbolic as rs

FUNCTIONS = [
    (lambda t: sp.log(1 + sp.exp(t)), lambda a: np.logaddexp(0, a)),
    (lambda t: sp.exp(t) / (2 + sp.exp(t)), lambda a: np.exp(a) / (2 + np.exp(a))),
    (lambda t: sp.log(sp.exp(t) + sp.cosh(t / 2)), lambda a: np.log(np.exp(a) + np.cosh(a / 2))),
    (lambda t: t / (1 + t**2), lambda a: a / (1 + a**2)),
    (lambda t: sp.sin(t) / t, lambda a: np.sinc(a / np.pi)),
    (lambda t: sp.acosh(1 + t**2) ** 2, lambda a: 4 * np.arcsinh(a / np.sqrt(2)) ** 2),
    (lambda t: (1 + t**2) * sp.log(1 + t**2), lambda a: (1 + a**2) * np.log1p(a**2)),
    (lambda t: sp.Max(0, t) ** 4, lambda a: np.maximum(a, 0) ** 4),
]


def of(function, matrix):
    """SymPy hands a whole 1 × 1 matrix to applyfunc's function."""
    is_single = matrix.shape == (1, 1)
    return function(rs.sum(matrix)) * sp.Identity(1) if is_single else matrix.applyfunc(function)


class SteepProblem(RandomProblem):
    def real(self, rows, cols, depth):
        part = self.matrix(rows, cols, depth)
        return joined(lambda a: of(sp.re, a), np.real, part) if self.is_complex else part

    def growth(self, rows, cols, depth):
        return joined(lambda a: of(sp.exp, a / 4), lambda a: np.exp(a / 4), self.real(rows, cols, depth))

    def weights(self, rows, cols):
        data = self.parameter(rows, cols)
        return joined(lambda a: of(lambda t: sp.Abs(t) ** 2, a), lambda a: np.abs(a) ** 2, data)

    def _matrix_forms(self, rows, cols, depth):
        (formula, function), inner = self.random.choice(FUNCTIONS), self.dim()

        def entrywise():
            return joined(lambda a: of(formula, a), function, self.real(rows, cols, depth))

        def logarithm(pair):
            return joined(lambda a: of(lambda t: sp.log(1 + t), a), np.log1p, pair)

        def product(a, b):
            return joined(lambda a, b: a * b, np.matmul, a, b)

        def masked(pair, mask):
            return joined(sp.HadamardProduct, np.multiply, mask, pair)

        forms = [
            entrywise,
            lambda: masked(entrywise(), self.parameter(rows, cols)),
            lambda: logarithm(masked(self.growth(rows, cols, depth), self.weights(rows, cols))),
            lambda: logarithm(product(self.weights(rows, inner), self.growth(inner, cols, depth))),
            lambda: logarithm(product(self.growth(rows, inner, depth), self.weights(inner, cols))),
            lambda: joined(lambda a: a / rs.sum(a), lambda a: a / a.sum(), self.growth(rows, cols, depth)),
            lambda: joined(
                lambda a: rs.diag(of(lambda t: 1 / t, rs.sum(a, 1))) * a,
                lambda a: a / a.sum(1, keepdims=True),
                self.growth(rows, cols, depth),
            ),
        ]
        if "1" in (rows, cols):
            axis, shape = (1, (rows, inner)) if cols == "1" else (0, (inner, cols))
            forms.append(
                lambda: logarithm(
                    joined(
                        lambda a: rs.sum(a, axis),
                        lambda a: a.sum(axis, keepdims=True),
                        masked(self.growth(*shape, depth), self.weights(*shape)),
                    )
                )
            )
        return super()._matrix_forms(rows, cols, depth) + 2 * forms

    def _scalar_forms(self, depth):
        r, c = self.dim(), self.dim()

        def smooth_maximum():
            return joined(
                lambda a, w: rs.softplus(rs.logsumexp(a, w)),
                lambda a, w: np.log1p(np.sum(w * np.exp(a))),
                self.real(r, c, depth),
                self.weights(r, c),
            )

        def over_a_stack():
            total = self.stack_sum(lambda: joined(rs.sum, np.sum, self.growth(r, c, depth)))
            return joined(sp.log, np.log, total)

        return super()._scalar_forms(depth) + [smooth_maximum] + [over_a_stack] * (self.index is None)


@pytest.mark.parametrize("seed", [*range(16), 405, 1175, 1205])
def test_steep_problem(seed):
    with interpreted():
        problem = SteepProblem(seed, depth=1 + seed % 2)
        check_model(problem.bind(), problem.reference)
