import re

import pytest
import sympy as sp
from compiler.applications import COSTS, FIELDS, A, b, n, problem, x

import riemann_symbolic as rs


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("rayleigh", "f = xᵀ·A·x"),
        ("rayleigh", "grad f = Π(2·A·x)"),
        ("rayleigh", "Hess f[δx] = Π(2·A·δx − 2·(xᵀ·A·x)·δx)"),
        ("svd", "f = −tr(Uᵀ·R·X·N)"),
        ("svd", "Π_U(δU) = δU − U·sym(Uᵀ·δU)"),
        ("f1", "f = tr(P⁻¹) + log|det(P)|"),
        ("f1", "grad f = P − I"),
        ("f1", "Hess f[δP] = sym(P⁻¹·δP)"),
        ("f2", "grad f = P − P²"),
        ("nonconservative", "X = Π(Q·(x − b))"),
        ("gross_pitaevskii", "grad f = Π(beta·x.^3 + (A + diag(b))·x)"),
        ("karcher", "f = Σᵢ(‖logm(P^-0.5·C[i]·P^-0.5)‖²)"),
    ],
)
def test_text(name, line):
    assert line in [part.strip() for part in str(problem(name)).splitlines()]


@pytest.mark.parametrize(
    ("field", "text"),
    [
        (x + A * sp.OneMatrix(n, 1), "A·𝟙"),
        (sp.HadamardPower(-x, 2), "(−x).^2"),
        (sp.HadamardPower(sp.HadamardPower(x, 2), 0.75), "(x.^2).^0.75"),
        (x / rs.inner(b, x), ")⁻¹·x"),
    ],
)
def test_text_is_not_ambiguous(field, text):
    assert text in str(rs.Problem(field=field))


def test_latex():
    text = rs.Problem(cost=1e-20 * x.T * A * x + sp.Symbol("beta") * sp.Identity(1)).latex()
    assert r"f &= \beta  + 1 \cdot 10^{-20}\,x^{\top}\,A\,x" in text


@pytest.mark.parametrize("name", COSTS | FIELDS)
def test_latex_is_well_formed(name):
    text = problem(name).latex()
    assert text.isascii()
    assert text.count("{") == text.count("}") and text.count(r"\left") == text.count(r"\right")
    assert not re.search(r"\^\{[^{}]*\}\^|_i_", text)
