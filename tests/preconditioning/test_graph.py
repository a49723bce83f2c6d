"""Matrices of problems on stacks, against the derivative's own products."""

import numpy as np
import pytest
import scipy.linalg as la
import sympy as sp
from compiler import stacked
from compiler.interpreter import interpreted
from compiler.stacked import R, W, a, b, e, edges, i, items, k, s, t, v
from preconditioning.test_assembly import check_whole, form_of

import riemann_symbolic as rs
from riemann_symbolic.preconditioning.systems import graph

flat = rs.Variable("flat", rs.Euclidean(k, 2))
BY_KERNELS = {
    "shared and anchored": sp.Sum(rs.norm(W * s[a[e]] - t[b[e]] + v[e]) ** 4, edges)
    + rs.norm(t[0] - s[1]) ** 4,
    "rows of a matrix": sp.Sum(rs.norm(flat[a[e], :] - flat[b[e], :]) ** 4, edges) + rs.norm(flat) ** 2,
}


@pytest.mark.parametrize("name", ["poses", "definite", "complex", "consensus", *BY_KERNELS])
def test_kernels_give_the_derivative(name):
    problem = rs.Problem(cost=BY_KERNELS[name]) if name in BY_KERNELS else stacked.case(name)[0]
    form = form_of(model := stacked.bind(problem))
    assert form.graph is not None
    assert form.whole().nodes.size == sum(factor.dimension for factor in model.manifold._factors)
    check_whole(form)


@pytest.mark.parametrize("name", ["rows", "both positions", "sparse rows", "sums at items", "odd strides"])
def test_any_other_sum_over_terms_is_assembled_operation_by_operation(name):
    with interpreted():
        form = form_of(stacked.bind(stacked.case(name)[0]))
        assert form.graph is None
        check_whole(form)


def test_diagonal_blocks_are_those_of_the_whole():
    values = stacked.data()
    # A self-loop couples an item to itself through two different ends, which these blocks leave out.
    values["b"][6] = 3
    form = form_of(stacked.bind(stacked.case("poses")[0], values))
    whole = form.whole().matrix(form.whole().nodes).toarray()
    (blocks,) = form.by_rows().node_blocks()
    np.testing.assert_allclose(
        la.block_diag(*blocks), whole * np.kron(np.eye(5), np.ones((6, 6))), atol=1e-12
    )


def test_clamping_gives_a_semidefinite_matrix_above_the_derivative():
    cost = sp.Sum(sp.cos(rs.inner(R[a[e]] * t[a[e]], t[b[e]])), edges) + sp.Sum(sp.Trace(R[i]), items)
    form = form_of(stacked.bind(rs.Problem(cost=cost)))
    true, clamped = (form.graph.matrix(v).toarray() for v in (form.whole().values, form.whole().clamped()))
    assert np.linalg.eigvalsh(true)[0] < -0.1
    np.testing.assert_allclose(clamped, clamped.T, atol=1e-12)
    assert min(np.linalg.eigvalsh(matrix)[0] for matrix in (clamped, clamped - true)) > -1e-12


def test_terms_in_batches_give_the_same_matrices(monkeypatch):
    def matrices():
        form = form_of(stacked.bind(stacked.case("poses")[0]))
        whole = form.whole()
        return form.graph.fits_in_a_batch, [whole.values, whole.own, whole.clamped(), form.by_rows().values]

    fits, at_once = matrices()
    monkeypatch.setattr(graph, "_BATCH", 300)
    still_fits, in_batches = matrices()
    assert fits and not still_fits
    for got, expected in zip(in_batches, at_once, strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-12)
