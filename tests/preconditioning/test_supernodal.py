import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from riemann_symbolic.errors import SetupFailed, TooLarge
from riemann_symbolic.preconditioning.factors.supernodal import BlockPattern, Elimination, numeric


def graph_of(nodes, edges):
    edges = np.asarray(edges, int).reshape(-1, 2)
    half = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(nodes, nodes))
    graph = sparse.csr_array(half + half.T + sparse.eye_array(nodes))
    graph.sort_indices()
    return graph


def grid(*shape):
    numbers = np.arange(np.prod(shape)).reshape(shape)
    lines = [np.moveaxis(numbers, axis, 0) for axis in range(len(shape))]
    return graph_of(numbers.size, np.vstack([np.c_[line[:-1].ravel(), line[1:].ravel()] for line in lines]))


def with_hubs(graph, hubs):
    n = graph.shape[0]
    spokes = [(hub, node) for hub in hubs for node in range(n)]
    return graph_of(n, np.r_[np.transpose(graph.nonzero()), spokes])


def analysed(graph, widths, most_entries=None):
    widths = np.broadcast_to(widths, graph.shape[0])
    return Elimination(BlockPattern(graph.indptr, graph.indices, widths), most_entries)


def random_matrix(pattern, rng):
    owners = np.repeat(np.arange(len(pattern.widths)), pattern.widths)
    matrix = rng.normal(size=(len(owners),) * 2) * pattern.graph.toarray()[np.ix_(owners, owners)]
    matrix += matrix.T
    return matrix + np.diag(0.6 * abs(matrix).sum(1) + 2 * abs(matrix.diagonal()) + 5)


def values_of(pattern, matrix):
    ends = np.cumsum(pattern.widths)
    spans = [slice(end - width, end) for end, width in zip(ends, pattern.widths, strict=True)]
    blocks = [matrix[spans[i], spans[j]].ravel() for i, j in zip(*pattern.graph.nonzero(), strict=True)]
    return np.concatenate([np.zeros(0), *blocks])


def factorize(elimination, matrix, floor=0.0, lowest=0.0, substitute=1.0, **options):
    pivots = [np.broadcast_to(limit, len(matrix)) for limit in (floor, lowest, substitute)]
    return elimination.factorize(values_of(elimination.pattern, matrix), *pivots, **options)


def solved(factors, b):
    x = np.full_like(b, np.nan)
    factors.solve_into(b, x)
    return x


def assert_agrees_with_lapack(elimination, rng):
    matrix = random_matrix(elimination.pattern, rng)
    factors, b = factorize(elimination, matrix), rng.normal(size=len(matrix))
    expected = scipy.linalg.solve(matrix, b, assume_a="pos")
    np.testing.assert_allclose(solved(factors, b), expected, rtol=0, atol=1e-13)
    assert not factors.held.any()
    factors.solve_into(b, b)
    np.testing.assert_allclose(b, expected, rtol=0, atol=1e-13)


CASES = {
    "empty": (graph_of(0, []), 3),
    "no unknowns": (grid(4), 0),
    "isolated nodes": (graph_of(9, []), 2),
    "one wide node": (graph_of(1, []), 301),
    "chain": (grid(200), 1),
    "plane": (grid(18, 19), 3),
    "cube": (grid(6, 6, 6), 6),
    "complete": (with_hubs(grid(130), range(130)), 2),
    "hubs": (with_hubs(grid(15, 15), [0, 77, 100]), np.arange(225) % 7),
}


@pytest.mark.parametrize("name", CASES)
def test_solutions_agree_with_lapack(name):
    assert_agrees_with_lapack(analysed(*CASES[name]), np.random.default_rng(0))


def test_random_graphs_of_mixed_widths():
    rng = np.random.default_rng(1)
    for _ in range(100):
        n = rng.integers(1, 90)
        graph = graph_of(n, rng.integers(n, size=(rng.integers(4 * n), 2)))
        widths = rng.choice(rng.choice([0, 1, 2, 3, 6, 11], 3), n)
        elimination = analysed(graph, widths)
        assert_agrees_with_lapack(elimination, rng)
        kept = np.flatnonzero(widths)
        count, labels = connected_components(graph[kept][:, kept])
        is_last = elimination.last_unknowns(2)[np.cumsum(widths)[kept] - 1]
        np.testing.assert_array_equal(
            np.bincount(labels[is_last], minlength=count), np.minimum(np.bincount(labels), 2)
        )


def test_an_expander_whose_cliques_outgrow_their_first_room():
    rng = np.random.default_rng(2)
    assert_agrees_with_lapack(analysed(graph_of(1200, rng.integers(1200, size=(3000, 2))), 1), rng)


def test_each_components_gauge_is_held_at_its_last_node():
    rng = np.random.default_rng(3)
    graph = sparse.block_diag([grid(9, 8), grid(1), grid(30)], format="csr")
    elimination = analysed(graph, 3)
    matrix = np.kron(laplacian(graph).toarray(), [[2, 1, 0], [1, 3, 1], [0, 1, 2]])
    substitutes = rng.uniform(1, 2, len(matrix))
    factors, b = factorize(elimination, matrix, 1e-9, -1e-9, substitutes), rng.normal(size=len(matrix))
    assert factors.held.sum() == 9
    np.testing.assert_array_equal(factors.held, elimination.last_unknowns(1))
    expected = np.linalg.solve(matrix + np.diag(substitutes * factors.held), b)
    np.testing.assert_allclose(solved(factors, b), expected, atol=1e-8)


def test_each_unknown_has_its_own_limits_and_both_ends_are_held():
    elimination, pivots = analysed(grid(4), 1), np.array([1.0, 1.0, -2.0, 0.5])
    factors = factorize(elimination, np.diag(pivots), [1, 0.9, 0, 0], [0, 0, -2, 0], [4, 5, 8, 9])
    assert factors.held.tolist() == [True, False, True, False]
    np.testing.assert_allclose(solved(factors, np.ones(4)), [1 / 4, 1, 1 / 8, 2])
    with pytest.raises(SetupFailed, match="unknown 2"):
        factorize(elimination, np.diag(pivots), 0, [-9, -9, -1.9, -9])
    with pytest.raises(SetupFailed, match="unknown 2"):
        factorize(elimination, np.diag(pivots), 0, -9, substitute=0)


@pytest.mark.parametrize("entry", [1e3, np.nan, np.inf])
def test_an_indefinite_or_infinite_matrix_is_refused(entry):
    elimination = analysed(grid(7, 7), 3)
    matrix = random_matrix(elimination.pattern, np.random.default_rng(4))
    matrix[30, 34] = matrix[34, 30] = entry
    with pytest.raises(SetupFailed, match="not positive definite"):
        factorize(elimination, matrix)


@pytest.mark.parametrize("shape", [(60, 60), (14, 14, 14)])
def test_the_work_is_near_that_of_superlus_order(shape):
    graph = grid(*shape)
    matrix = sparse.csc_array(sparse.kron(graph + 9 * sparse.eye_array(graph.shape[0]), np.eye(3) + 1))
    lu = splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1, options={"SymmetricMode": True})
    counts, elimination = np.diff(lu.L.indptr).astype(float), analysed(graph, 3)
    assert 0.5 < elimination.flops / (counts @ counts / 2) < 1.3
    assert 0.7 < elimination.entries / counts.sum() < 1.5


@pytest.mark.parametrize("name", ["plane", "complete", "hubs"])
def test_the_limit_on_entries_is_exact(name):
    entries = analysed(*CASES[name]).entries
    assert analysed(*CASES[name], entries).entries == entries
    for limit in (entries - 1, entries // 3, 0):
        with pytest.raises(TooLarge):
            analysed(*CASES[name], limit)


def test_neither_threads_nor_pauses_change_a_bit(monkeypatch):
    rng = np.random.default_rng(5)
    elimination = analysed(*CASES["cube"])
    matrix, looks = random_matrix(elimination.pattern, rng), []
    b = rng.normal(size=len(matrix))
    with threadpool_limits(1):
        alone = solved(factorize(elimination, matrix), b)
    monkeypatch.setattr(numeric, "_WORK_PER_CALL", 10**5)
    with threadpool_limits(2):
        shared = solved(factorize(elimination, matrix, check_time=lambda: looks.append(1)), b)
    np.testing.assert_array_equal(alone, shared)
    assert len(looks) > 10


@pytest.mark.parametrize(
    "indptr, indices, widths, message",
    [
        ([0, 1], [0], [1.5], "integers"),
        ([0, 1], [0], [1, 1], "indptr"),
        ([0, 3, 2], [0, 1], [1, 1], "indptr"),
        ([0, 1, 2], [0, 2], [1, 1], "indices"),
        ([0, 1], [0], [-1], "negative"),
        ([0, 2, 4], [1, 0, 0, 1], [1, 1], "sorted"),
        ([0, 2], [0, 0], [1], "distinct"),
        ([0, 1, 2], [1, 0], [1, 1], "diagonal"),
        ([0, 2, 3], [0, 1, 1], [1, 1], "symmetric"),
    ],
)
def test_a_bad_pattern_is_refused(indptr, indices, widths, message):
    with pytest.raises(ValueError, match=message):
        BlockPattern(indptr, indices, widths)


def test_arrays_that_do_not_fit_are_refused():
    elimination, ones = analysed(grid(2), 2), np.ones(4)
    with pytest.raises(ValueError, match="values"):
        elimination.factorize(np.ones(15), ones, ones, ones)
    with pytest.raises(ValueError, match="substitutes"):
        elimination.factorize(np.ones(16), ones, ones, ones[:3])
    factors = factorize(elimination, np.eye(4))
    for out in (np.ones(3), np.ones(8)[::2], np.ones(4, complex)):
        with pytest.raises(ValueError, match="b and out"):
            factors.solve_into(ones, out)
