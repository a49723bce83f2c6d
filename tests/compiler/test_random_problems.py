"""Seeded random costs and fields, against NumPy, finite differences and the adjoint identity."""

import pickle

import pytest
from compiler.interpreter import interpreted
from compiler.oracle import assert_close, check_model
from compiler.random_problems import RandomProblem

from riemann_symbolic.compiler.evaluation.evaluate import dense, evaluate
from riemann_symbolic.compiler.ir import algebra, slopes
from riemann_symbolic.compiler.lowering import schedule


def check(problem):
    check_model(problem.bind(), problem.reference)


@pytest.mark.parametrize("seed", range(200))
def test_shallow_problem(seed):
    with interpreted():
        check(RandomProblem(seed, depth=2))


@pytest.mark.parametrize("seed", [*range(1000, 1040), 9074])
def test_deep_problem(seed):
    with interpreted():
        check(RandomProblem(seed, depth=3))


@pytest.mark.parametrize("seed", range(2000, 2020))
def test_passes_may_be_cut_anywhere(seed, monkeypatch):
    monkeypatch.setattr(schedule, "_LARGEST_PASS", 2)
    monkeypatch.setattr(schedule, "_PIECE", 2)
    with interpreted():
        check(RandomProblem(seed, depth=2))


@pytest.mark.parametrize("seed", range(3000, 3003))
def test_compiled_problem(seed):
    check(RandomProblem(seed, depth=1, sizes={"n": 300, "m": 170, "p": 11}))


@pytest.mark.parametrize("seed", range(4000, 4004))
def test_more_columns_than_the_row_kernels_take(seed):
    with interpreted():
        check(RandomProblem(seed, depth=1, sizes={"n": 101, "m": 99, "p": 98}))


@pytest.mark.parametrize("seed", range(60))
def test_the_structure_of_a_stored_problem_adds_up_to_its_derivative(seed):
    with interpreted():
        model = RandomProblem(seed, depth=2).bind()
        copy, x = pickle.loads(pickle.dumps(model)), model.manifold.random_point(0)
        derivative, point = model.derivative(x), copy.derivative(x)._point
        v = derivative.to_vector(model.manifold.random_tangent(x, 1))
        image = derivative @ v
    d = point.binding.program.derivation
    terms = [(b.target, algebra.matmul(b.left, d.directions[b.source], b.right)) for b in d.structure.blocks]
    terms += [(k, algebra.mul(weights, d.directions[k])) for k, weights in d.structure.entrywise]
    terms += d.structure.remainder
    totals = [
        algebra.combine([(1, term) for target, term in terms if target == k], direction.shape)
        for k, direction in enumerate(d.directions)
    ]
    values = point.binding.parameters | dict(zip(d.variables, point.blocks, strict=True))
    values |= zip(d.directions, point.layout.blocks(v), strict=True)
    blocks = evaluate(d.project(totals), values, point.binding.sizes)
    assert_close(point.layout.join([dense(block) for block in blocks]), image, 1e-9, 1)


def test_a_wrong_derivative_rule_is_caught(monkeypatch):
    monkeypatch.setitem(slopes.SLOPES, "cos", lambda a, f: algebra.apply("sin", a))
    with interpreted(), pytest.raises(AssertionError, match="is off by"):
        for seed in range(200):
            check(RandomProblem(seed, depth=2))
