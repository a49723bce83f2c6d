import signal
import threading
import time

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import splu
from support import hub, poisson

from riemann_symbolic.errors import SetupFailed, TooLarge
from riemann_symbolic.preconditioning.factors import direct, fill, pardiso, remote, superlu
from riemann_symbolic.preconditioning.factors.blocks import inverses
from riemann_symbolic.preconditioning.factors.direct import Factorizer
from riemann_symbolic.preconditioning.factors.library import Pivots

GRID, EYE = poisson(30, 2), sparse.eye_array(900)


def scattered(size, seed):
    return sparse.random_array((size, size), density=3 / size, rng=np.random.default_rng(seed))


DEFINITE = {
    "grid": GRID,
    "cube": poisson(9, 3),
    "hub": poisson(900, 1) + EYE + 1e-3 * hub(900),
    "hermitian": GRID + EYE + 0.2j * (sparse.eye_array(900, k=1) - sparse.eye_array(900, k=-1)),
    "dense": poisson(40, 1).toarray(),
}
GENERAL = {
    "indefinite": GRID - 3.1 * EYE,
    "unsymmetric": GRID + scattered(900, 0),
    "complex": GRID - (2 + 0.1j) * EYE,
    "saddle point": sparse.block_array([[EYE, GRID], [GRID, None]]),
    "tiny diagonal": sparse.diags_array([-1.0, 1e-17, 1.0], offsets=[-1, 0, 1], shape=(900, 900)),
    "hub": poisson(900, 1) + hub(900),
    "singular without its hub": sparse.block_array(
        [[GRID - sparse.diags_array(GRID.sum(axis=1)), np.ones((900, 1))], [np.ones((1, 900)), None]]
    ),
    "mixed units": sparse.block_array([[1e12 * GRID, EYE], [EYE, -1e-12 * EYE]]),
    "dense": np.random.default_rng(0).standard_normal((40, 40)),
}


@pytest.fixture(autouse=True)
def analyse_even_tiny_matrices(monkeypatch):
    monkeypatch.setattr(superlu.SuperLU, "orders_itself_up_to", 0)


@pytest.fixture(params=["SuperLU", "PARDISO"])
def library(request, monkeypatch):
    if request.param == "PARDISO" and not pardiso.is_installed():
        pytest.skip('needs the "direct" extra')
    monkeypatch.setattr(Factorizer, "_favours_supernodes", lambda self, core: request.param == "PARDISO")
    return request.param


def as_given(matrix):
    return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("definite, name", [(True, k) for k in DEFINITE] + [(False, k) for k in GENERAL])
def test_solves_are_right_and_estimates_hold(library, definite, name):
    matrix, factorizer = as_given((DEFINITE if definite else GENERAL)[name]), Factorizer(definite)
    factors = factorizer.factorize(matrix)
    assert factorizer.library == (library if sparse.issparse(matrix) else "LAPACK")
    assert factors.entries <= factorizer.estimate(matrix, is_exact=True).entries <= 4 * factors.entries
    rng, size = np.random.default_rng(1), matrix.shape[0]
    for x in (rng.random(size), rng.random((size, 11)), rng.random((size, 2)) + 1j * rng.random((size, 2))):
        b = matrix @ x
        assert (np.abs(matrix @ factors.solve(b) - b) <= 1e-3 * (abs(matrix) @ np.abs(x))).all()
        if name not in ("mixed units", "singular without its hub"):
            np.testing.assert_allclose(factors.solve(b), x, atol=1e-6)


@pytest.mark.parametrize("matrix", [GRID - 0.1 * EYE, (GRID - 0.1 * EYE).toarray(), -GRID])
def test_an_indefinite_matrix_is_refused_where_definiteness_is_needed(library, matrix):
    with pytest.raises(SetupFailed, match="positive definite"):
        Factorizer(definite=True).factorize(as_given(matrix))


def test_a_consistent_singular_system_gets_a_modest_solution(library):
    matrix = as_given(GRID - sparse.diags_array(GRID.sum(axis=1)))
    b = matrix @ np.random.default_rng(0).random(900)
    x = Factorizer(definite=False).factorize(matrix).solve(b)
    assert np.abs(matrix @ x - b).max() < 1e-8 and np.abs(x).max() < 2


@pytest.mark.parametrize("seed", range(5))
def test_the_count_is_exact_and_the_pivoted_one_a_bound(seed):
    rng, matrix = np.random.default_rng(seed), scattered(200, seed)
    order, graph = rng.permutation(200), as_given(matrix + matrix.T + 100 * sparse.eye_array(200))
    factor = np.linalg.cholesky(graph.toarray()[np.ix_(order, order)])
    assert fill.counted_fill(graph, order)[0].entries == 2 * np.count_nonzero(factor)
    matrix = as_given(matrix + 0.01 * sparse.eye_array(200))
    lu = splu(matrix[:, order].tocsc(), "NATURAL", diag_pivot_thresh=1.0, relax=1)
    assert lu.L.nnz + lu.U.nnz <= fill.pivoted_fill(matrix, order).entries


@pytest.mark.parametrize("side, dimensions", [(5000, 1), (100, 2), (20, 3)])
def test_the_rough_estimate_is_near_the_truth(side, dimensions):
    matrix = poisson(side, dimensions)
    true = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).nnz
    assert 0.5 < fill.rough_fill(matrix, is_symmetric=True).entries / true < 3


def test_a_dense_row_does_not_fill_the_factors(library):
    matrix = as_given(poisson(10_000, 1) + hub(10_000))
    assert Factorizer(definite=False).factorize(matrix).entries < 100_000


def test_the_order_is_kept_until_the_pattern_changes(monkeypatch):
    calls, analyse = [], superlu.SuperLU.analyse
    monkeypatch.setattr(superlu.SuperLU, "analyse", lambda *given: calls.append(1) or analyse(*given))
    factorizer = Factorizer(definite=True)
    for matrix, count in ((GRID, 1), (GRID + EYE, 1), (GRID @ GRID, 2)):
        factorizer.factorize(as_given(matrix))
        assert len(calls) == count


def test_nested_dissection_is_taken_where_it_is_better(monkeypatch):
    pytest.importorskip("pymetis")
    matrix, library = poisson(22, 3), superlu.SuperLU()
    monkeypatch.setattr(superlu, "_DISSECT_FROM", np.inf)
    minimum_degree = library.analyse(matrix, Pivots.DEFINITE)
    monkeypatch.setattr(superlu, "_DISSECT_FROM", 0)
    dissection = library.analyse(matrix, Pivots.DEFINITE)
    assert dissection.fill.flops < 0.7 * minimum_degree.fill.flops
    b = np.ones(matrix.shape[0])
    np.testing.assert_allclose(matrix @ library.factorize(matrix, dissection).solve(b), b)


@pytest.mark.parametrize("rows, entries", [(40_000_000, 0), (1000, 72_000_000)])
def test_superlu_is_not_called_beyond_its_integers(rows, entries, monkeypatch):
    class Huge:
        shape, size, dtype = (rows, rows), entries, np.dtype(float)

    monkeypatch.setattr(superlu, "spilu", lambda *given, **options: pytest.fail("called"))
    with pytest.raises(TooLarge, match="32-bit"):
        superlu.SuperLU().analyse(Huge, Pivots.DEFINITE)


def test_a_long_factorisation_is_held_by_a_process_that_ends_with_it(library, monkeypatch):
    monkeypatch.setattr(direct, "_LONG", 0)
    factorizer = Factorizer(definite=True)
    factors, b = factorizer.factorize(GRID), np.ones((900, 3))
    np.testing.assert_allclose(GRID @ factors.solve(b), b)
    process = factors._factors._process
    del factors
    assert process.poll() is not None
    with pytest.raises(SetupFailed, match="positive definite"):
        factorizer.factorize(as_given(GRID - EYE))


def test_a_worker_is_ended_by_the_time_limit_and_by_ctrl_c():
    def expired():
        raise TimeoutError

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for check, error in (
            (expired, TimeoutError),
            (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt),
        ):
            worker = remote.Worker(check)
            with pytest.raises(error):
                worker.call(time.sleep, 1000)
            assert worker._process.poll() is not None
    finally:
        signal.signal(signal.SIGINT, previous)


def test_a_worker_that_dies_is_a_failed_set_up():
    worker = remote.Worker(lambda: None)
    threading.Timer(0.2, worker._process.kill).start()
    with pytest.raises(SetupFailed, match="died"):
        worker.call(time.sleep, 1000)


@pytest.mark.parametrize("width", [1, 2, 5, 11])
def test_small_blocks_match_lapack(width):
    rng = np.random.default_rng(width)
    blocks, units = rng.standard_normal((50, width, width)), 10.0 ** rng.integers(-9, 9, width)
    np.testing.assert_allclose(inverses(units[:, None] * blocks, False) * units, np.linalg.inv(blocks), 1e-7)
    squares = blocks @ blocks.mT + np.eye(width)
    np.testing.assert_allclose(inverses(squares, True), np.linalg.inv(squares), atol=1e-12)
    for poor in (blocks + blocks.mT, blocks[:, :, :1] @ blocks[:, :, :1].mT, 0 * blocks):
        assert np.linalg.eigvalsh(inverses(poor, True)).min() > 0
