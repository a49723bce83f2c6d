"""Derivatives of functions of a stack, joined in its eigenbases, against the plain rules."""

import numpy as np
import pytest
import sympy as sp

import riemann_symbolic as rs
from riemann_symbolic.compiler.derive.spectral import in_eigenbases
from riemann_symbolic.compiler.evaluation.evaluate import evaluate
from riemann_symbolic.compiler.ir import postorder
from riemann_symbolic.compiler.lowering.lower import Lowering
from riemann_symbolic.runtime.model import statement_of

n, k, i = sp.symbols("n k i")
P, C = rs.Variable("P", rs.SPD(n)), rs.Parameter("C", (k, n, n), symmetric=True)
D, M = rs.Parameter("D", (n, n)), C[i] * P * C[i]


@pytest.mark.parametrize(
    "term",
    [
        rs.norm(rs.logm(M)) ** 2,
        sp.Trace(M**sp.S.Half),
        sp.Trace(rs.logm(M) * M**sp.S.Half) + 3 * sp.Trace(rs.expm(-M)),
        rs.norm(rs.logm(M)) ** 4 + sp.Trace(M**-1 * D),
        sp.Trace(rs.logm(M) * D) + rs.norm(rs.logm(M)) ** 2,
        rs.norm(rs.logm(P + C[i])) ** 2 + rs.norm(M**sp.S.Half - D) ** 2,
    ],
)
def test_folding_keeps_the_product(term):
    statement, rng = statement_of(rs.Problem(cost=sp.Sum(term, (i, 0, k - 1)))), np.random.default_rng(0)
    derivation, samples = statement.derive(), rng.standard_normal((5, 4, 12))
    definite = samples @ samples.mT / 12
    data = {"C": definite[:3], "D": rng.standard_normal((4, 4))}
    values = {node: data[node.name] for node in statement.parameters}
    values |= {derivation.variables[0]: definite[3], derivation.directions[0]: definite[4] - np.eye(4)}
    (folded,) = in_eigenbases(derivation.product)
    assert any(node.op == "eigenvalue_table" for node in postorder([folded]))
    roots = [Lowering(derivation.scales)(folded), *derivation.product]
    assert np.allclose(*evaluate(roots, values, {"n": 4, "k": 3}), rtol=1e-10, atol=1e-10)
