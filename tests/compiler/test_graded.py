"""Functions of D·A·D keep the accuracy of each entry, however widely the diagonal D is spread."""

import mpmath
import numpy as np
import pytest

from riemann_symbolic.compiler.evaluation.factorization import Factorization

SIZE = 7


def graded(decades, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    samples = rng.standard_normal((SIZE, 4 * SIZE)).view(dtype)
    units = 10 ** rng.uniform(-decades, decades, SIZE)
    core = samples @ samples.conj().T / SIZE
    return (core + core.conj().T) / 2, units


def exactly(function, matrix):
    with mpmath.workdps(200):
        values, vectors = mpmath.eigh(mpmath.matrix(matrix.tolist()))
        return np.array((vectors * mpmath.diag([function(v) for v in values]) * vectors.H).tolist(), complex)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("decades", [4, 30])
@pytest.mark.parametrize("is_stack", [False, True])
def test_roots_and_logarithms(decades, dtype, is_stack):
    core, units = graded(decades, dtype)
    matrix = core * np.outer(units, units)
    factors = Factorization(np.stack([core, matrix]) if is_stack else matrix)
    small, large = np.minimum.outer(units, units), np.maximum.outer(units, units)
    for name, function, scale in (
        (("power", 0.5), mpmath.sqrt, small),
        (("power", -0.5), lambda t: t**-0.5, 1 / large),
        (("log", 0.0), mpmath.log, 100 * small / large),
    ):
        found = factors.function(name)[-1] if is_stack else factors.function(name)
        assert np.abs((found - exactly(function, matrix)) / scale).max() < 1e-13


@pytest.mark.parametrize("definite", [False, True])
@pytest.mark.parametrize("is_stack", [False, True])
def test_inverses_and_determinants(is_stack, definite):
    core, units = graded(30)
    matrix = core * np.outer(units, units)
    factors = Factorization(matrix[None] if is_stack else matrix, definite)
    inverse = factors.function(("power", -1.0)).reshape(SIZE, SIZE)
    np.testing.assert_allclose(inverse * np.outer(units, units), np.linalg.inv(core), atol=1e-13)
    expected = np.linalg.slogdet(core)[1] + 2 * np.log(units).sum()
    np.testing.assert_allclose(factors.determinant[1], expected, rtol=1e-13)


def test_asymmetry_among_small_entries_is_seen():
    assert not Factorization(np.array([[1, 0, 0], [0, 2e-20, 1e-20], [0, 0, 1e-20]])).is_hermitian


def test_a_small_diagonal_that_is_no_unit_does_not_hide_asymmetry():
    matrix = np.array([[1e-40, 1, 0], [1, 1, 0.5], [0, 0.4, 1]])
    assert not Factorization(matrix).is_hermitian
