"""The assembled matrix against the derivative's own products, which finite differences check elsewhere."""

import types

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sparse
import sympy as sp
from compiler import applications
from compiler.interpreter import interpreted
from compiler.random_problems import RandomProblem
from support import Q, m, n, poisson

import riemann_symbolic as rs
from riemann_symbolic.compiler.assembly import assemble
from riemann_symbolic.compiler.assembly.linear_maps import plus_diagonal, with_entries
from riemann_symbolic.compiler.evaluation.evaluate import dense
from riemann_symbolic.compiler.ir import Phase, postorder
from riemann_symbolic.preconditioning.interface import Need
from riemann_symbolic.preconditioning.systems.coupled import Coupled
from riemann_symbolic.preconditioning.systems.separate import Separate

WITHOUT_A_MATRIX = {"solve", "frechet", "lyapunov", "stack_sum", "dense", "gather", "diagonal", "trace"}
APPLICATIONS = [
    "rayleigh",
    "gross_pitaevskii",
    "brockett",
    "svd",
    "max_cut",
    "subspace",
    "hermitian",
    "unitary",
    "phases",
    "procrustes",
    "completion",
    "masked_residual",
    "low_rank",
    "ellipsoid",
    "nonconservative",
    "invariant_subspace",
    "modes",
]


def form_of(model):
    instance = model._instance
    point = instance.at(instance.variables.unwrap(model.manifold.random_point(0), "x"))
    site = types.SimpleNamespace(
        point=point,
        visits=0,
        check_time=lambda: None,
        binding=point.binding,
        layout=point.layout,
        manifolds=instance.variables.factors,
    )
    return Coupled(site, Need(), Separate(site, Need()))


def check_whole(form):
    point, whole = form.site.point, form.whole()
    size, rng = point.layout.size, np.random.default_rng(1)
    v, expected = point.project(rng.standard_normal(size), np.empty(size)), np.empty(size)
    point.product(v, expected)
    for nodes in (whole.nodes, whole.ambient_nodes):
        columns, rows = whole.low_rank(nodes)
        coordinates, image = nodes.gather(v, np.empty(nodes.size)), np.empty(size)
        nodes.scatter(whole.matrix(nodes) @ coordinates + columns @ (rows.T @ coordinates), image)
        error = la.norm(point.project(image, np.empty(size)) - expected)
        assert error <= 1e-9 * (1 + la.norm(image))
    return columns.shape[1]


def is_assemblable(form):
    nodes = postorder(root for roots in form._roots for root in roots)
    late = [node for node in nodes if node.phase == Phase.DIRECTION]
    return form.is_possible and not any(n.op in WITHOUT_A_MATRIX or n.stack or n.sparse for n in late)


@pytest.mark.parametrize("name", APPLICATIONS)
def test_the_whole_matrix_of_an_application(name):
    with interpreted():
        check_whole(form_of(applications.bind(applications.problem(name), applications.data())))


@pytest.mark.parametrize("with_borders", [False, True])
def test_the_whole_matrix_of_random_problems(with_borders, monkeypatch):
    if with_borders:
        monkeypatch.setattr(assemble, "_NEVER_HEAVY", 10)
        monkeypatch.setattr(assemble, "MAX_BORDERS", 10_000)
    ranks = []
    for seed in range(120):
        with interpreted():
            if is_assemblable(form := form_of(RandomProblem(seed, depth=2).bind())):
                ranks.append(check_whole(form))
    assert len(ranks) >= 30
    assert np.count_nonzero(ranks) >= 10 * with_borders


@pytest.mark.parametrize(
    "name", ["completion", "masked_residual", "max_cut", "brockett", "phases", "unitary"]
)
def test_the_rows_blocks_are_those_of_the_whole_matrix(name):
    with interpreted():
        form = form_of(applications.bind(applications.problem(name), applications.data()))
        whole, by_rows = form.whole(), form.by_rows()
    matrix = dense(whole.matrix(whole.nodes))
    for group, blocks in zip(by_rows.nodes.groups, by_rows.node_blocks(), strict=True):
        own = matrix[group.span, group.span].reshape(group.nodes, group.width, group.nodes, group.width)
        np.testing.assert_allclose(blocks, np.einsum("iaib->iab", own), atol=1e-12)


def test_a_dense_row_of_a_jacobian_becomes_a_border():
    size, u = 3000, rs.Variable("u", rs.Euclidean(n))
    J = rs.Parameter("J", (m, n), sparse=True)
    tall = sparse.vstack([poisson(size, 1), np.ones((1, size))])
    with interpreted():
        form = form_of(rs.Problem(cost=rs.sum((J * u).applyfunc(sp.cos))).bind(J=tall))
        assert check_whole(form) == 1
    assert form.whole().matrix(form.whole().nodes).nnz < 5 * size


def test_a_sum_over_all_rows_becomes_a_border():
    z = rs.Variable("z", rs.Euclidean(n, complex=True))
    with interpreted():
        form = form_of(rs.Problem(field=Q * z + z * (z.T * z)).bind(Q=poisson(300, 1)))
        assert check_whole(form) == 2


def test_a_matrix_that_is_sorted_later_leaves_its_source_alone():
    unsorted = sparse.csr_array(([1.0, 2.0, 3.0], [1, 0, 1], [0, 2, 3]))
    for derived in (with_entries(unsorted, 2 * unsorted.data), plus_diagonal(unsorted, np.ones(2))):
        derived.sort_indices()
    assert unsorted.toarray().tolist() == [[2, 1], [0, 3]]
