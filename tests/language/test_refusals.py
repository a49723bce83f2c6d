"""What the language refuses, how far it goes, and that names are only ever text."""

import ast
import time

import numpy as np
import pytest
import sympy as sp
from compiler.applications import A, b, bind, data, n, x
from compiler.interpreter import interpreted
from compiler.oracle import check_model
from language.test_spellings import SYMBOLIC

import riemann_symbolic as rs
from riemann_symbolic.language.limits import MAX_DEPTH, MAX_NODES

REFUSED = {
    "field=(x.T*A*x)*x": r"garbles.*x\*\(x.T\*A\*x\)",
    "field=A*x - (x.T*A*x)*x": "garbles",
    "field=(x.T*b)*A*x": "garbles",
    "field=x**2": "HadamardPower",
    "field=sin(x)": r"applyfunc\(sp.sin\)",
    "field=exp(P)": "rs.expm",
    "field=Abs(x)": r"applyfunc\(sp.Abs\)",
    "field=Abs(P)**2": r"applyfunc\(sp.Abs\)",
    "field=Abs(P - D)": r"applyfunc\(sp.Abs\)",
    "field=Abs(D.T*P)": r"applyfunc\(sp.Abs\)",
    "cost=Abs(z.H*b)": r"sp.Abs\(M\[0, 0\]\)",
    "field=P.applyfunc(lambda t: Trace(t*D*D.T).doit(deep=False) + rs.norm(t*D))": "outside any matrix",
    "cost=Max(x[0], 0)": "Max is not supported.*smooth",
    "cost=Max(x[0], 1)**2": r"Max is not supported.*Max\(0, t\)\*\*2",
    "cost=Max(x[0], 0)**1.5": "at least 2",
    "cost=Max(x[0], 0)**Symbol('q')": "must be a number",
    "cost=Min(x[0], 0)**2.5": "must be whole",
    "cost=rs.logsumexp(X, mask=x)": "mask of rs.logsumexp must have the shape",
    "cost=rs.logsumexp(z)": "logsumexp takes real",
    "cost=rs.sum(rs.softplus(z))": "softplus takes real",
    "field=x.applyfunc(lambda t: Piecewise((t, t > 0), (0, True)))": "Piecewise.*smooth",
    "cost=Function('g')(x[0])": "g is not supported.*elementary",
    "cost=Trace(KroneckerProduct(P, D))": r"KroneckerProduct.*B\*X\*A.T",
    "cost=rs.norm(BlockMatrix([[x, y]]))": "BlockMatrix.*own Variable",
    "cost=Product(x[i], over_i)": r"exp\(Sum",
    "cost=Eq(x[0], 1)": "Equality.*field=",
    "cost=rs.inner(x, y).diff(x)": "derivatives are derived",
    "cost=Sum(x[i]*x[j], (j, 0, i), over_i)": "sparse mask",
    "cost=Sum(x[floor(x[i])], over_i)": "cannot depend on a variable",
    "cost=Sum(rs.norm(x[i:, 0]), over_i)": "fixed length",
    "cost=Sum(rs.norm(A[i, :]*x), over_i)": r"multiply first, as in \(A\*x\)",
    "cost=rs.norm(x[::n])": "step of a slice",
    "cost=Sum(x[i], (i, 0, oo))": "size",
    "cost=x[i]": "index i",
    "cost=Trace(C[i]*P)": "inside a Sum",
    "cost=rs.inner(x, X)": "equal shapes",
    "cost=Trace(X)": "square",
    "cost=X.T*A*X": "must be a scalar.*Trace",
    "cost=Trace(A)": "no unknown",
    "cost=oo*x[0]": "finite",
    "cost=rs.inner(1e200*x, 1e200*x)": "double precision",
    "cost=Trace(P**40)": "limit",
    "cost=x.T*MatrixSymbol('A', n, n)*A*x": "both named 'A'",
    "cost=x.T*rs.Variable('x', rs.Euclidean(n))": "both named 'x'",
    "field=x.T": "must be n × 1",
    "field=x + y": "no field for",
    "field={x: y}": "no field for 'y'",
    "field=H*x": "complex=True",
}


@pytest.mark.parametrize("arguments", REFUSED)
def test_a_refusal_names_the_cause_or_the_remedy(arguments):
    with pytest.raises(rs.ExpressionError, match=REFUSED[arguments]):
        eval(f"rs.Problem({arguments})", dict(SYMBOLIC))


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        ("Sum(x[i + 1], over_i)", "entries 1 to 7 of only 7"),
        ("Sum(x[i - 1], over_i)", "entries -1 to 5"),
        ("x[9]", "of only 7"),
        ("Trace(C[4]*P)", "is 4 at position 0, which is beyond the last, 3"),
        ("Sum(Trace(C[i]*P), (i, 1, k))", "is 4 at position 3"),
        ("Sum(x[2*i], over_i)", "is 8 at position 4"),
        ("Sum(x[i - j], over_i, over_j)", "negative"),
        ("rs.inner(x[::2], x[1::2])", "n/2 comes to 3.5, which is not whole"),
        ("b.T*z", "not real"),
    ],
)
def test_what_only_the_data_shows_is_refused_at_bind(cost, message):
    with interpreted(), pytest.raises(rs.DataError, match=message):
        bind(rs.Problem(cost=eval(cost, dict(SYMBOLIC))), data())


def test_properties_are_part_of_a_symbol():
    assert (
        rs.Parameter("A", (n, n), sparse=True, symmetric=True) == A != rs.Parameter("A", (n, n), sparse=True)
    )
    assert rs.Variable("x", rs.Sphere(n)) == x != rs.Variable("x", rs.Euclidean(n))


def test_expressions_past_the_limits_are_refused_quickly():
    deep = x[0]
    for _ in range(20 * MAX_DEPTH):
        deep = sp.sin(deep, evaluate=False)
    wide = sp.Add(*(sp.Pow(x[0], k, evaluate=False) for k in range(MAX_NODES + 9)), evaluate=False)
    for cost in (deep, wide):
        start = time.process_time()
        with pytest.raises(rs.ExpressionError, match="limit"):
            rs.Problem(cost=cost)
        assert time.process_time() - start < 1


def test_the_deepest_expression_works():
    cost = rs.inner(x, b)
    for _ in range(MAX_DEPTH - 3):
        cost = sp.sin(cost, evaluate=False)
    values = data()

    def reference(x):
        value = values["b"].T @ x
        for _ in range(MAX_DEPTH - 3):
            value = np.sin(value)
        return value

    with interpreted():
        check_model(bind(rs.Problem(cost=cost), values), reference)


def test_a_sum_of_200_terms():
    values, rates = data(), np.arange(1, 201) / 200
    cost = sp.Add(*(sp.sin(rate * rs.inner(x, A * x)) for rate in rates))
    check_model(bind(rs.Problem(cost=cost), values), lambda x: np.sin(rates * (x.T @ values["A"] @ x)).sum())


@pytest.mark.parametrize(
    "name",
    [
        "a'b",
        'a"""b',
        "a\nb = 1",
        "../a",
        "a\\",
        "λ",
        "lambda",
        "np",
        "native",
        "i",
        "t1",
        "w3",
        "None",
        "{0}",
    ],
)
def test_names_stay_text(name, tmp_path):
    matrix = np.diag([1.0, 2.0, 3.0])
    for variable, parameter, size in ((name, "M", "n"), ("y", name, "n"), ("y", "M", name)):
        y = rs.Variable(variable, rs.Stiefel(sp.Symbol(size), 2))
        M = rs.Parameter(parameter, (sp.Symbol(size),) * 2, sparse=True)
        with interpreted():
            path = rs.Problem(cost=sp.Trace(y.T * M * y), name=name).generate(tmp_path)
            assert rs.load(path).bind(**{parameter: matrix}).cost(np.eye(3, 2)) == 3
        assert path.parent == tmp_path
        assigned = [line for line in ast.parse(path.read_text("utf-8")).body if isinstance(line, ast.Assign)]
        assert [line.targets[0].id for line in assigned] == ["FORMAT", "PROBLEM"]
