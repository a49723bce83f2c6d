"""Seeded random costs and fields, against NumPy, finite differences and the adjoint identity."""

import pytest

from compiler.interpreter import interpreted
from compiler.oracle import check_model
from compiler.random_problems import RandomProblem
from riemann_symbolic.compiler import algebra, differentiate, schedule



def check(problem):
    check_model(problem.bind(), problem.reference)


@pytest.mark.parametrize("seed", range(200))
def test_shallow_problem(seed):
    with interpreted():
        check(RandomProblem(seed, depth=2))


@pytest.mark.parametrize("seed", range(1000, 1040))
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


def test_a_wrong_derivative_rule_is_caught(monkeypatch):
    monkeypatch.setitem(differentiate.SLOPES, "cos", lambda a, f: algebra.apply("sin", a))
    with interpreted(), pytest.raises(AssertionError, match="is off by"):
        for seed in range(200):
            check(RandomProblem(seed, depth=2))
