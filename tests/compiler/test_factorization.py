"""Matrix functions and their derivatives, where eigenvalues meet and determinants overflow."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sparse
import sympy as sp
from compiler.applications import B, D, P, b, bind, data, n, problem
from compiler.interpreter import interpreted
from compiler.oracle import assert_close, check_model

import riemann_symbolic as rs
from riemann_symbolic.compiler.evaluation import factorization
from riemann_symbolic.compiler.evaluation.factorization import Factorization

FUNCTIONS = {
    ("log", 0.0): (rs.logm, la.logm),
    ("exp", 0.0): (rs.expm, la.expm),
    ("power", 0.5): (rs.sqrtm, la.sqrtm),
    ("power", -1.5): (lambda a: a**-1.5, lambda a: la.inv(a @ la.sqrtm(a))),
}
SPECTRA = [[1, 1, 1, 1], [2, 2, 0.5, 0.5]] + [
    [1, 1 + gap, 1 + 2 * gap, 3] for gap in (1e-12, 1e-7, 1.9e-3, 2.1e-3)
]


def with_spectrum(values):
    basis = la.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    matrix = basis * values @ basis.T
    return np.eye(4) if set(values) == {1} else (matrix + matrix.T) / 2


@pytest.mark.parametrize("slab", [2**21, 20])
@pytest.mark.parametrize("values", SPECTRA, ids=str)
@pytest.mark.parametrize("function", FUNCTIONS, ids=str)
def test_derivatives_match_those_of_a_block_triangular_matrix(function, values, slab, monkeypatch):
    monkeypatch.setattr(factorization, "_SLAB_ENTRIES", slab)
    matrix, zero, reference = with_spectrum(values), np.zeros((4, 4)), FUNCTIONS[function][1]
    e, f = np.random.default_rng(1).standard_normal((2, 4, 4))
    one, other = (
        reference(np.block([[matrix, a, zero], [zero, matrix, c], [zero, zero, matrix]]))
        for a, c in ((e, f), (f, e))
    )
    factors = Factorization(matrix)
    with np.errstate(all="ignore"):
        assert_close(factors.frechet(function, e), one[:4, 4:8], 1e-11)
        for _ in range(2):
            assert_close(factors.frechet(function, e, f), one[:4, 8:] + other[:4, 8:], 1e-10)


@pytest.mark.parametrize("function", FUNCTIONS, ids=str)
def test_a_cost_at_repeated_eigenvalues(function):
    symbolic, reference = FUNCTIONS[function]
    values = data(n=4)
    with interpreted():
        model = bind(rs.Problem(cost=sp.Trace(D * symbolic(P))), values)
        for spectrum in SPECTRA[:3]:
            check_model(model, lambda P: np.trace(values["D"] @ reference(P)), x=with_spectrum(spectrum))


def test_a_determinant_beyond_floating_point():
    model = rs.Problem(cost=sp.log(sp.det(3 * P)) + sp.Trace(P**-1)).bind(n=1000)
    assert model.cost(50 * np.eye(1000)) == pytest.approx(1000 * np.log(150) + 20, rel=1e-13)
    assert_close(model.field(50 * np.eye(1000)), 49 * np.eye(1000), 1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_the_determinant_of_a_sparse_matrix(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((9, 9)) * (rng.random((9, 9)) < 0.3) + np.eye(9)[rng.permutation(9)]
    assert Factorization(sparse.csr_array(matrix)).determinant == pytest.approx(
        tuple(np.linalg.slogdet(matrix))
    )


def test_a_negative_determinant_has_no_logarithm():
    Y = rs.Variable("Y", rs.Euclidean(n, n))
    with interpreted():
        for cost in (rs.logdet(Y), sp.log(sp.det(Y))):
            assert np.isnan(rs.Problem(cost=cost).bind(n=2).cost(np.diag([1.0, -2.0])))


@pytest.mark.parametrize(("name", "count"), [("f1", 1), ("f2", 1), ("karcher", 2)])
def test_each_matrix_is_diagonalised_once_per_point(name, count, monkeypatch):
    calls, eigh = [], np.linalg.eigh
    with interpreted():
        model = bind(problem(name), data())
        point = model.manifold.random_point(0)
        monkeypatch.setattr(np.linalg, "eigh", lambda a: calls.append(a) or eigh(a))
        derivative = model.derivative(point)
        derivative @ derivative.rmatvec(derivative @ np.ones(49))
    assert len(calls) == count


def test_data_is_factorised_once(monkeypatch):
    calls, splu = [], factorization.splu
    monkeypatch.setattr(factorization, "splu", lambda a: calls.append(a) or splu(a))
    y = rs.Variable("y", rs.Euclidean(n))
    with interpreted():
        model = bind(rs.Problem(cost=(y - b).T * B**-1 * (y - b)), data())
        for seed in range(2):
            model.derivative(model.manifold.random_point(seed)) @ np.ones(7)
    assert len(calls) == 1
