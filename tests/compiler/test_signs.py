import pytest
import sympy as sp
from compiler.applications import A, E, F, H, R, W, b, beta, x, z

import riemann_symbolic as rs
from riemann_symbolic.compiler.ir.signs import is_nonnegative

misfit, weight = sp.HadamardProduct(W, E * F.T) - R, sp.Symbol("weight", positive=True)


@pytest.mark.parametrize(
    "cost, expected",
    [
        (rs.norm(misfit) ** 2, True),
        (rs.norm(A * x - b) ** 2 / 2 + weight * rs.sum(sp.HadamardPower(x, 4)), True),
        (rs.norm(H * z) ** 2, True),
        (sp.Trace(E.T * E), True),
        (rs.norm(misfit) ** 2 - 1, False),
        (beta * rs.norm(x) ** 2, False),
        (x.T * A * x, False),
        (rs.sum(sp.HadamardPower(x, 3)), False),
        (sp.re(rs.sum(sp.HadamardPower(z, 2))), False),
        (sp.Trace(F * F.T * A), False),
    ],
)
def test_only_what_cannot_be_negative_is_called_so(cost, expected):
    assert is_nonnegative(rs.Problem(cost=cost)._statement.cost) == expected
