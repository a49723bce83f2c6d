"""Matrix functions of stacks, against SciPy's of each item."""

import numpy as np
import pytest
import scipy.linalg as la
from compiler.test_graded import exactly, graded
from scipy.spatial.transform import Rotation

from riemann_symbolic.compiler.evaluation import factorization
from riemann_symbolic.compiler.evaluation.factorization import Factorization

LOG = ("log", 0.0)
FUNCTIONS = {LOG: la.logm, ("exp", 0.0): la.expm} | {
    ("power", p): lambda a, p=p: la.fractional_matrix_power(a, p) for p in (0.5, -1.5, 0.3, 5.0, -2.0)
}
pytestmark = pytest.mark.filterwarnings("ignore:logm result may be inaccurate")


@pytest.fixture(autouse=True)
def as_in_evaluation():
    with np.errstate(all="ignore"):
        yield


def gaussian(seed, count, n, dtype=float):
    return np.random.default_rng(seed).standard_normal((count, n, n * (1 + (dtype is complex)))).view(dtype)


def turns(angles):
    axes = np.random.default_rng(0).standard_normal((len(angles), 3))
    vectors = axes / np.linalg.norm(axes, axis=1, keepdims=True) * np.array(angles)[:, None]
    return Rotation.from_rotvec(vectors).as_matrix(), np.cross(np.eye(3), vectors[:, None, :])


def definite(dtype):
    root = gaussian(0, 3, 3, dtype)
    return root @ root.conj().mT + np.eye(3)


STACKS = {
    "rotations": turns([0, 1e-9, 1e-3, 0.42, 1, 3])[0],
    "unitary": la.expm((gaussian(0, 3, 2, complex) - gaussian(0, 3, 2, complex).conj().mT) / 3),
    "real": la.expm(gaussian(0, 3, 4) / 2) * np.array([1, 1e-2, 5])[:, None, None],
    "complex": la.expm(gaussian(0, 3, 2, complex) / 2),
    "defective": np.array([[[1, 1], [0, 1]], [[3, 40], [0, 3]], [[1, 0], [0, 1.0]]]),
    "definite": definite(float),
    "hermitian": definite(complex),
}


def assert_each_close(found, expected, tolerance):
    errors = np.linalg.norm(found - expected, axis=(1, 2))
    assert (errors <= tolerance * np.linalg.norm(expected, axis=(1, 2)) + 1e-15).all(), errors


def corners(reference, a, e, f):
    zero = np.zeros_like(a)
    blocks = (np.block([[a, p, zero], [zero, a, q], [zero, zero, a]]) for p, q in ((e, f), (f, e)))
    (one, other), n = (np.array([reference(item) for item in block]) for block in blocks), a.shape[1]
    return one[:, :n, :n], one[:, :n, n : 2 * n], (one + other)[:, :n, 2 * n :]


@pytest.mark.parametrize("name", STACKS)
@pytest.mark.parametrize("function", FUNCTIONS, ids=str)
def test_values_and_two_derivatives(function, name, monkeypatch):
    a = STACKS[name]
    e, f = (gaussian(seed, *a.shape[:2], complex if np.iscomplexobj(a) else float) for seed in (1, 2))
    expected, factors = corners(FUNCTIONS[function], a, e, f), Factorization(a)
    monkeypatch.setattr(factorization, "_by_scipy", None)
    monkeypatch.setattr(factorization, "_SLAB_ENTRIES", 20)
    for _ in range(2):
        found = factors.function(function), factors.frechet(function, e), factors.frechet(function, e, f)
        for one, other in zip(found, expected, strict=True):
            assert one.dtype == a.dtype
            assert_each_close(one, other, 1e-10)


def test_logarithms_of_rotations_from_the_identity_to_a_half_turn():
    angles = np.concatenate([[0], np.geomspace(1e-14, 3, 2000), np.pi - np.geomspace(1e-7, 0.1, 50)])
    rotations, logarithms = turns(angles)
    errors = np.abs(Factorization(rotations).function(LOG) - logarithms).max(axis=(1, 2))
    assert (errors <= 2e-14 / (np.pi - angles)).all()
    assert errors[angles < 0.1].max() < 1e-15


def test_logarithms_of_badly_scaled_and_far_from_normal_items():
    motions = np.zeros((3, 4, 4))
    motions[:, :3, :3], motions[:, :3, 3] = turns([0, 0.1, 2])[1], 1e6
    spread = np.diag([-20.0, 0, 1, 9]) + np.eye(4, k=1) * 1e-9
    logarithms = np.stack([*motions, spread, spread - 200 * np.eye(4)])
    assert_each_close(Factorization(la.expm(logarithms)).function(LOG), logarithms, 1e-12)


@pytest.mark.parametrize("n", [3, 34])
def test_one_matrix_with_a_stack_of_directions_and_the_reverse(n):
    a, e, exp = gaussian(0, 2, n) / n, gaussian(1, 2, n), ("exp", 0.0)
    assert_each_close(Factorization(a[0]).frechet(exp, e), [la.expm_frechet(a[0], d)[1] for d in e], 1e-12)
    assert_each_close(Factorization(a).frechet(exp, e[0]), [la.expm_frechet(m, e[0])[1] for m in a], 1e-12)


@pytest.mark.parametrize("name", ["rotations", "definite"])
def test_an_item_without_a_logarithm_leaves_the_others_alone(name):
    a = STACKS[name].copy()
    a[0], a[1, 0, 0] = np.diag([-1.0, 2, 3]), np.nan
    found = Factorization(a).function(LOG)
    assert np.isnan(found[:2]).all()
    assert_each_close(found[2:], [la.logm(item) for item in a[2:]], 1e-12)


def test_items_that_the_iteration_cannot_take():
    negative = np.array([[[-2, 1], [0, 1j]], [[1, 2], [0, 1]]])
    assert_each_close(Factorization(negative).function(LOG), [la.logm(item) for item in negative], 1e-13)
    singular = np.array([[[4.0, 2], [0, 0]]])
    assert_each_close(Factorization(singular).function(("power", 0.5)), singular / 2, 1e-13)


@pytest.mark.parametrize("count", [5, 1500])
@pytest.mark.parametrize("dtype", [float, complex])
def test_inverses_solves_and_determinants(count, dtype):
    a, b = gaussian(0, count, 3, dtype), gaussian(1, count, 3)[:, :, :2]
    a[0, :, 1], a[1] = 0, np.eye(3)[::-1]
    factors = Factorization(a)
    assert np.isnan(factors.function(("power", -1.0))[0]).all()
    assert_each_close(factors.solve(b)[1:], np.linalg.solve(a[1:], b[1:]), 1e-11)
    assert_each_close(factors.solve(b, transposed=True)[1:], np.linalg.solve(a[1:].mT, b[1:]), 1e-11)
    sign, logarithm = factors.determinant
    np.testing.assert_allclose(sign * np.exp(logarithm), la.det(a), rtol=1e-11)


@pytest.mark.parametrize("dtype", [float, complex])
def test_lyapunov_equations(dtype):
    g, c = definite(dtype), gaussian(1, 3, 3, dtype)
    for matrix, right_side in ((g, c), (g[0], c), (g, c[0])):
        s = Factorization(matrix).lyapunov(right_side)
        assert_each_close(matrix @ s + s @ matrix, np.broadcast_to(right_side, c.shape), 1e-13)


def test_graded_items_beside_an_indefinite_one():
    core, units = graded(10)
    indefinite = np.diag(np.geomspace(1e-4, 1, len(core))) + 1 - np.eye(len(core))
    values = Factorization(a := np.stack([indefinite, core * np.outer(units, units)])).spectrum[0]
    np.testing.assert_allclose(values[0], la.eigvalsh(indefinite), atol=1e-13)
    np.testing.assert_allclose((1 / values[1]).sum(), exactly(lambda t: 1 / t, a[1]).trace().real, rtol=1e-12)


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("is_definite", [False, True])
def test_a_stack_of_no_items(n, is_definite):
    nothing = np.zeros((0, n, n))
    factors = Factorization(nothing, is_definite)
    found = [factors.solve(nothing), factors.lyapunov(nothing), factors.table([(1.0, [LOG], [LOG], [])])]
    for function in FUNCTIONS:
        found += [factors.function(function), factors.frechet(function, nothing, nothing)]
        found.append(Factorization(np.eye(n) + np.eye(n, k=1)).frechet(function, nothing))
    assert {one.shape for one in found} == {nothing.shape}
    assert factors.determinant[1].shape == (0,)
