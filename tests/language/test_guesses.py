"""Habits from other libraries are answered with the spelling that works here."""

import pickle
import re

import numpy as np
import pytest
import sympy as sp
from compiler.interpreter import interpreted

import riemann_symbolic as rs

n = sp.Symbol("n")
x, A = rs.Variable("x", rs.Sphere(n)), rs.Parameter("A", (n, n))
cost = x.T * A * x
result = rs.Result(np.ones(1), rs.Status.CONVERGED, "", 0.0, 0.0, 0, 0, 0)

CALLS = {
    "rs.Rotations(3, k=10)": "rs.Stack(rs.Rotations(3), 10)",
    "rs.Stiefel(n, 2, k=3)": "rs.Stack(",
    "rs.Sphere(n, 2, k=3)": "rs.Stack(",
    "rs.SPD(3, 10)": "rs.Stack(",
    "rs.Euclidean(2, 3, 4)": "rs.Stack(",
    "rs.Oblique(3)": "rs.Oblique(n, p, *, complex=False)",
    "rs.Stiefel(n, 2, retraction='qr')": "rs.minimize(model, retraction=",
    "rs.Sphere(n, dtype=complex)": "complex=True",
    "rs.Problem(cost=cost, constraints=[x])": "equalities=[h], inequalities=[g]",
    "rs.Problem(cost=cost, euclidean_gradient=x)": "derivatives are derived",
    "rs.Problem(rs.Sphere(3), cost)": "Write cost=",
    "rs.Problem(costs=cost)": "did you mean cost?",
    "rs.minimize(None, constraints=[x])": "rs.Problem(cost=..., equalities=[h], inequalities=[g])",
    "rs.minimize(None, bounds=[(0, 1)])": "rs.Positive",
    "rs.minimize(None, initial_point=1)": "x0=",
    "rs.find_zero(None, maxiter=1)": "max_iterations=",
    "rs.minimize(None, colour=1)": "its arguments are model, x0, seed",
    "rs.minimize(np.sum, [1.0])": "rs.Problem(cost=...).bind(",
    "x + 1": "sp.OneMatrix(n, 1)",
    "1.5 - x": "sp.OneMatrix(n, 1)",
    "n + A": "sp.Identity(n)",
    "1 / x": "sp.HadamardPower(x, -1)",
    "abs(x)": "x.applyfunc(sp.Abs)",
    "x >= 0": "inequalities=",
    "np.linalg.norm(x)": "rs.norm(M)",
}
NAMES = {
    "rs.SpecialOrthogonalGroup": "rs.Rotations(n)",
    "rs.minimise": "did you mean minimize?",
    "result.point": "write x",
}


@pytest.mark.parametrize("guess", CALLS | NAMES)
def test_a_guess_gets_the_right_spelling(guess):
    with pytest.raises(
        TypeError if guess in CALLS else AttributeError, match=re.escape((CALLS | NAMES)[guess])
    ):
        eval(guess)


def test_a_method_of_pymanopts_manifolds():
    with interpreted():
        manifold = rs.Problem(cost=cost).bind(A=np.eye(2)).manifold
    with pytest.raises(AttributeError, match=r"distance\(x, y\)"):
        manifold.dist([1, 0], [0, 1])


def test_what_corrects_guesses_can_still_be_pickled():
    for value in (result, rs.Sphere(3), rs.Sphere(3, p=2), rs.minimize):
        assert repr(pickle.loads(pickle.dumps(value))) == repr(value)
