"""Wherever a cost is finite, so are its derivatives: against mpmath, in every evaluator."""

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from compiler.applications import problem
from compiler.extremes import CASES, C, H, S, exact_derivatives, i, n, of, w, x
from compiler.interpreter import interpreted

import riemann_symbolic as rs
from riemann_symbolic.compiler.assembly.assemble import Assembly
from riemann_symbolic.compiler.evaluation.evaluate import dense, evaluate
from riemann_symbolic.compiler.ir import postorder
from riemann_symbolic.compiler.stability import stabilised


def assert_matches(actual, expected, what=""):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-10, err_msg=what)


def by_numpy(model, point):
    """The cost, the gradient and the Hessian from the IR, before it is lowered."""
    binding = model._instance.binding
    d = binding.program.derivation
    known = binding.parameters | {d.variables[0]: point[:, None]}

    def value(node, direction=None):
        return dense(evaluate([node], known | {d.directions[0]: direction}, binding.sizes)[0]).ravel()

    columns = [value(d.product[0], unit[:, None]) for unit in np.eye(3)]
    return value(d.expressions[0]).item(), value(d.field[0]), np.array(columns)


def by_kernels(model, point):
    derivative = model.derivative(point)
    return model.cost(point), model.field(point), np.array([derivative @ unit for unit in np.eye(3)])


def by_assembly(model, point):
    """The matrix that preconditioners are built from."""
    state = model._instance.at([point[:, None]])
    d, sizes = state.binding.program.derivation, state.binding.sizes
    assembly = Assembly(d.directions, lambda node: state.computed([node])[0], sizes, 1e6)
    return dense(assembly.blocks(0, state.binding.program.lower([d.parts[0][0]])[0])[0])


def check(case, model):
    for point in map(np.array, case.points):
        expected = exact_derivatives(case, point)
        for method in (by_numpy, by_kernels):
            for what, a, b in zip(
                ("cost", "gradient", "Hessian"), method(model, point), expected, strict=True
            ):
                assert_matches(a, b, f"the {what} {method.__name__} at {point}")
        # A sum over a stack has no sparse matrix.
        if not case.cost.has(C[i]):
            assert_matches(by_assembly(model, point), expected[2], f"the assembled Hessian at {point}")


@pytest.mark.parametrize("name", CASES)
def test_derivatives(name):
    with interpreted():
        check(CASES[name], CASES[name].bind(rs.Problem(cost=CASES[name].cost)))


@pytest.mark.parametrize("name", ["cross-entropy", "entrywise quotient at 1e-250", "|t|^s"])
def test_the_compiler_does_not_reorder_the_safeguards_away(name):
    check(CASES[name], CASES[name].bind(rs.Problem(cost=CASES[name].cost)))


@pytest.mark.parametrize("name", ["softplus", "logsumexp under a sparse mask", "hinge to the 2.5", "acos²"])
def test_an_exported_module_is_as_stable(name, tmp_path):
    with interpreted():
        path = rs.Problem(cost=CASES[name].cost).generate(tmp_path)
        check(CASES[name], CASES[name].bind(rs.load(path)))


@pytest.mark.parametrize("t", [-700.0, -40.0, 40.0, 700.0])
def test_both_tails_of_a_softplus_keep_their_digits(t):
    with interpreted():
        value, slope, curvature = by_kernels(rs.Problem(cost=rs.sum(rs.softplus(x))).bind(n=3), np.full(3, t))
    expected = [3 * np.logaddexp(0, t), 1 / (1 + np.exp(-t)), 1 / (2 + 2 * np.cosh(t))]
    np.testing.assert_allclose([value, slope[0], curvature[0, 0]], expected, rtol=1e-13)


def test_entropy_at_exactly_zero():
    point = np.array([0.0, 0.5, 1.0])
    with interpreted():
        plain = rs.Problem(cost=rs.inner(x, of(sp.log))).bind(n=3)
        assert plain.cost(point) == pytest.approx(0.5 * np.log(0.5))
        assert plain.field(point)[0] == -np.inf
        squares = rs.Problem(cost=rs.inner(H(x, x), of(sp.log, H(x, x)))).bind(n=3)
        assert_matches(squares.field(point), [0, np.log(0.25) + 1, 2])


def test_a_true_singularity_is_not_smoothed_over():
    with interpreted():
        for function, t in ((sp.acos, 1), (lambda t: sp.acos(t) ** 2, -1), (lambda t: sp.sin(t) / t**2, 0)):
            model = rs.Problem(cost=rs.sum(of(function))).bind(n=1)
            assert not np.isfinite(model.field([t])).any()
        angles = rs.Problem(cost=rs.sum(of(lambda t: sp.acos(t) ** 2))).bind(n=1)
        assert np.isfinite(angles.field([1 + 1e-15])).all() and np.isnan(angles.cost([1.001]))


def test_a_kink_beside_a_removable_singularity_stays():
    with interpreted():
        model = rs.Problem(cost=rs.sum(of(lambda t: abs(t - 0.01) * sp.sin(t) / t))).bind(n=2)
        assert model.cost([0.0, 0.05]) == pytest.approx(0.01 + 0.04 * np.sinc(0.05 / np.pi))


def test_an_empty_row_of_a_mask_does_not_count():
    sums = rs.sum(H(S, of(sp.exp, x * x.T)), axis=1)
    links = sparse.csr_array([[0, 1.0, 0], [0, 0, 0], [0, 0, 0]])
    with interpreted():
        model = rs.Problem(cost=rs.inner(w, of(sp.log, sums))).bind(S=links, w=[1.0, 0, 0])
        value, gradient, hessian = by_kernels(model, np.array([50.0, -60, 70]))
    assert_matches([value, *gradient], [-3000, -60, 50, 0])
    assert_matches(hessian, (links + links.T).toarray())


def test_a_sparse_mask_keeps_logsumexp_sparse():
    program = rs.Problem(cost=rs.logsumexp(x * x.T, mask=S))._program()[0]
    values = postorder(node for routine in program.routines.values() for node in routine.outputs)
    assert [node for node in values if node.shape == (n.name, n.name) and not node.sparse] == []


@pytest.mark.parametrize("name", ["rayleigh", "gross_pitaevskii", "completion", "karcher", "f1"])
def test_an_ordinary_cost_is_left_as_it_is(name):
    cost = problem(name)._statement.cost
    assert stabilised(cost) == cost


def test_the_problem_is_printed_as_it_was_written():
    assert "f = sum(max(0, 𝟙 − x).^2)" in str(rs.Problem(cost=CASES["hinge to the 2"].cost))
    assert "f = log(sum(exp(x)))" in str(rs.Problem(cost=rs.logsumexp(x)))
    assert r"\max\left(0, " in rs.Problem(cost=CASES["hinge to the 2"].cost).latex()


def test_the_helpers_refuse_arrays():
    for helper in (rs.softplus, rs.logsumexp):
        with pytest.raises(TypeError, match="rs.Parameter"):
            helper(np.ones(3))
