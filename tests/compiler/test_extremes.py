"""Wherever a cost is finite, so are its derivatives: against mpmath, in every evaluator."""

import contextlib, os

import numpy as np
import pytest
from compiler.extremes import CASES, C, exact_derivatives, i
from compiler.interpreter import interpreted

import riemann_symbolic as rs
from riemann_symbolic.compiler.assemble import Assembly
from riemann_symbolic.compiler.evaluate import dense, evaluate


def assert_matches(actual, expected, what):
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
    blocks = assembly.blocks(0, state.binding.program.lower([d.parts[0][0]])[0])
    return dense(blocks[0]) if blocks else np.zeros((3, 3))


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
    case = CASES[name]
    with contextlib.nullcontext() if os.environ.get("COMPILED") else interpreted():
        check(case, case.bind(rs.Problem(cost=case.cost)))
