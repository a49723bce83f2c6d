"""A LinearOperator as data gives what its matrix gives, and is only ever applied."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
import sympy as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import RAYLEIGH, m, n, p, poisson, poisson_eigenvalues, unit, x

import riemann_symbolic as rs
from riemann_symbolic.compiler.evaluation.evaluate import evaluate
from riemann_symbolic.compiler.program import Program
from riemann_symbolic.runtime.data import bind_data
from riemann_symbolic.runtime.model import statement_of

T = rs.Parameter("T", (n, n), symmetric=True, operator=True)
R = rs.Parameter("R", (m, n), operator=True)
S = rs.Parameter("S", (n, n), sparse=True, symmetric=True)
X = rs.Variable("X", rs.Grassmann(n, p))
SUBSPACE = rs.Problem(cost=sp.Trace(X.T * (T + S) * X), name="operator")
STRETCH = rs.Problem(cost=rs.norm(R * x) ** 2)


def by_vectors(matrix):
    def times(factor):
        def apply(v):
            assert v.ndim == 1 and v.dtype == matrix.dtype
            image, v[...] = factor @ v, np.nan
            return image

        return apply

    return LinearOperator(matrix.shape, times(matrix), times(matrix.conj().T), dtype=matrix.dtype)


def subspace(operator, count, rest=None):
    return SUBSPACE.bind(T=operator, S=sparse.csr_array(operator.shape) if rest is None else rest, p=count)


def costs(operator):
    A, C = (rs.Parameter(name, (n, n), complex=name == "C", operator=operator) for name in "AC")
    D, b, (i, j) = rs.Parameter("D", (n, n)), rs.Parameter("b", (n,)), sp.symbols("i j")
    z, W = rs.Variable("z", rs.Sphere(n, complex=True)), rs.Variable("W", rs.Euclidean(3, n))
    return {
        "sum": rs.inner(x, (A + 2 * S + D + b * b.T) * x),
        "chain": rs.norm(rs.diag(b) * A * S * A.T * D * x) ** 2,
        "complex": rs.norm(C * z + sp.conjugate(C) * z + 2 * C.T * z + 3 * C.H * z + A * z - b) ** 2,
        "real variable": rs.norm(C * x) ** 2 + rs.inner(x, sp.re(C) * x),
        "from the right": rs.norm(W * A - W) ** 2,
        "indices": sp.Sum(A[i, j] * x[i] * x[j] ** 2, (i, 0, n - 1), (j, 0, n - 1)),
        "safeguarded": rs.sum((A * x.applyfunc(sp.exp)).applyfunc(sp.log)),
        "trace": sp.Trace(A * rs.Variable("E", rs.Euclidean(n, n)) ** 2),
    }


@pytest.mark.parametrize("name", costs(True))
def test_lowered_derivatives_are_those_with_the_matrix(name):
    def derivatives(is_operator):
        rng, size = np.random.default_rng(0), 12
        data = {key: rng.random((size, size)) for key in "ACD"} | {
            "b": rng.random(size),
            "S": poisson(size, 1),
        }
        data["C"] = data["C"] + 1j * rng.random((size, size))
        data |= {key: by_vectors(data[key]) for key in "AC" if is_operator}
        statement = statement_of(rs.Problem(cost=costs(is_operator)[name]))
        values, sizes = bind_data(statement, {node.name: data[node.name] for node in statement.parameters})
        derivation = statement.derive()
        for node in (*derivation.variables, *derivation.directions):
            shape = [sizes.get(dim, dim) for dim in node.shape]
            values[node] = rng.random(shape) + (1j * rng.random(shape) if node.is_complex else 0)
        roots = [derivation.expressions[0], *derivation.field, *derivation.product]
        return evaluate(Program(derivation).lower(roots), values, sizes)

    for found, expected in zip(derivatives(True), derivatives(False), strict=True):
        assert np.linalg.norm(found - expected) < 1e-12 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "cost",
    [
        sp.Trace(T) * x[0],
        rs.inner(x, T**-1 * x),
        rs.norm(T - x * x.T) ** 2,
        rs.inner(x, sp.HadamardProduct(T, S) * x),
        rs.inner(rs.diag(T), x),
        rs.sum(rs.Variable("y", rs.Sphere(n, B=T))),
    ],
)
def test_what_needs_entries_is_refused(cost):
    with pytest.raises(rs.ExpressionError, match="operator"):
        rs.Problem(cost=cost)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (aslinearoperator(np.eye(9) + 1e-5 * np.eye(9, k=8)), "declared symmetric but is not"),
        (aslinearoperator(1j * np.eye(9)), "complex=True"),
        (LinearOperator((9, 9), np.fft.fft, dtype=float), "complex=True"),
        (LinearOperator((9, 9), lambda v: v + 1, dtype=float), "not linear"),
        (LinearOperator((9, 9), lambda v: v, matmat=lambda v: 2 * v, dtype=float), "matmat differ"),
        (LinearOperator((9, 9), lambda v: v * np.nan, dtype=float), "NaN"),
        (aslinearoperator(np.ones((9, 8))), "shape"),
        (lambda v: v, "wrap it"),
    ],
)
def test_a_wrong_operator_is_named_at_bind(operator, message):
    with pytest.raises(rs.DataError, match=message):
        SUBSPACE.bind(T=operator, S=poisson(9, 1), p=2)


def test_a_needed_adjoint_is_probed():
    matrix = np.random.default_rng(0).random((7, 5))
    with pytest.raises(rs.DataError, match="give it an rmatvec"):
        STRETCH.bind(R=LinearOperator((7, 5), matrix.dot))
    with pytest.raises(rs.DataError, match="not the adjoint"):
        STRETCH.bind(R=by_vectors(matrix)).rebind(R=LinearOperator((7, 5), matrix.dot, matrix[::-1].T.dot))
    result = rs.minimize(STRETCH.bind(R=by_vectors(matrix)), seed=0)
    assert result.fun == pytest.approx(scipy.linalg.svdvals(matrix)[-1] ** 2)


def test_an_ordinary_parameter_says_what_to_declare():
    with pytest.raises(rs.DataError, match="operator=True"):
        RAYLEIGH.bind(A=aslinearoperator(np.eye(3)))


@pytest.mark.parametrize("error", [KeyError("mine"), ZeroDivisionError(), np.linalg.LinAlgError()])
@pytest.mark.parametrize("calls", [0, 30])
def test_an_exception_comes_through_unchanged(error, calls):
    matrix, left = poisson(300, 1), iter(range(calls))

    def apply(v):
        if next(left, None) is None:
            raise error
        return matrix @ v

    with pytest.raises(type(error)) as caught:
        rs.minimize(subspace(LinearOperator(matrix.shape, apply, dtype=float), 2), seed=0)
    assert caught.value is error


@pytest.mark.parametrize("size", [40, 400])
def test_blocks_are_whole_and_never_the_identity(size):
    matrix, widths = poisson(size, 1), set()

    def apply(block):
        widths.add(block.size // size)
        return matrix @ block

    model = subspace(LinearOperator(matrix.shape, apply, matmat=apply, dtype=float), 5)
    result = rs.minimize(model, seed=0)
    assert result.success and result.fun == pytest.approx(poisson_eigenvalues(size, 1)[:5].sum())
    assert max(widths) == 5


@pytest.mark.parametrize("count", [1, 2, 4, 7, 10])
@pytest.mark.parametrize("scale", [1e-20, 1.0])
def test_lanczos_finds_every_copy_of_an_eigenvalue(count, scale):
    result = rs.minimize(subspace(by_vectors(scale * poisson(9, 3)), count), seed=count)
    assert result.success and result.fun / scale == pytest.approx(poisson_eigenvalues(9, 3)[:count].sum())
    assert {step.linear_solver for step in result.history} == {"lanczos"}


@pytest.mark.parametrize("lowest", [[0, 0, 0, 0], [-1, -1, -1, 0], [1, 1 + 1e-7, 1 + 2e-7, 1.5]])
def test_a_start_in_an_invariant_subspace_is_left(lowest):
    start = np.zeros((300, 4))
    start[10:] = np.linalg.qr(np.random.default_rng(0).random((290, 4)))[0]
    operator = by_vectors(sparse.diags_array(np.r_[lowest, np.linspace(2, 3, 296)]))
    result = rs.minimize(subspace(operator, 4), start)
    assert result.success and result.fun == pytest.approx(sum(lowest), abs=1e-10)


@pytest.mark.parametrize("is_stiff_part_sparse", [False, True])
def test_only_matrices_that_outweigh_the_operator_precondition(is_stiff_part_sparse):
    stiff, mild = poisson(900, 1), sparse.diags_array(np.linspace(0, 1e-4, 900))
    free, held = (mild, stiff) if is_stiff_part_sparse else (stiff, mild)
    result = rs.minimize(subspace(by_vectors(free), 3, held), seed=0)
    exact = scipy.linalg.eigvalsh_tridiagonal((stiff + mild).diagonal(), stiff.diagonal(1))[:3].sum()
    assert result.success and result.fun == pytest.approx(exact)
    assert bool(result.setups) == is_stiff_part_sparse


def test_exported_and_pickled_models_take_operators(tmp_path):
    matrix, point = np.random.default_rng(0).random((7, 5)), unit(np.arange(5.0))
    for given in (aslinearoperator(matrix), matrix, sparse.coo_array(matrix)):
        model = pickle.loads(pickle.dumps(rs.load(STRETCH.generate(tmp_path)).bind(R=given)))
        assert model.cost(point) == pytest.approx(np.sum((matrix @ point) ** 2))


@pytest.mark.parametrize("seed", range(3))
def test_the_search_goes_on_after_the_residual_has_settled(seed):
    """Each round finds one more copy, and leaves the residual at its rounding error."""
    values = 1.0 + np.arange(300) % 3
    result = rs.minimize(subspace(by_vectors(sparse.diags_array(values)), 14), seed=seed)
    assert result.success and result.fun == pytest.approx(14)


def with_adjoint(matrix, factor):
    adjoint = None if factor is None else lambda v: factor * matrix.T @ v
    return LinearOperator(matrix.shape, lambda v: matrix @ v, adjoint, dtype=float)


def only_outside_the_cost(place):
    """R has orthonormal rows."""
    if place == "manifold":
        plane = rs.Embedded(
            n, projection=lambda y, u: u - R.T * (R * u), retraction=lambda y, v: y + v - R.T * (R * (y + v))
        )
        return rs.Problem(cost=rs.norm(rs.Variable("y", plane)) ** 2)
    return rs.Problem(cost=rs.sum(x), **{place: [R * x - sp.OneMatrix(m, 1)]})


@pytest.mark.parametrize("place", ["equalities", "inequalities", "manifold"])
def test_an_operator_outside_the_cost_is_probed(place):
    problem, rows = only_outside_the_cost(place), np.eye(2, 3)
    model = problem.bind(R=with_adjoint(rows, 1))
    for bind in (problem.bind, model.rebind):
        for factor, cause in ((2, "not the adjoint"), (None, "give it an rmatvec")):
            with pytest.raises(rs.DataError, match=cause):
                bind(R=with_adjoint(rows, factor))


def test_a_constraint_cannot_use_the_entries_of_an_operator():
    with pytest.raises(rs.ExpressionError, match="entries"):
        rs.Problem(cost=rs.sum(x), equalities=[sp.HadamardProduct(T, T) * x])
