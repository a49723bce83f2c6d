"""Data for the stored modules, one per manifold family, and their values by plain NumPy.

The `format*` files are what releases wrote. Every later release must open them: never rewrite them.
"""

from functools import cache
from pathlib import Path

import numpy as np
from support import poisson

import riemann_symbolic as rs

FOLDER = Path(__file__).parent

_rng = np.random.default_rng(0)
A = poisson(6, 1)
B = A @ A + 2 * A
C, N, G = _rng.standard_normal((5, 4)), np.diag([2.0, 1.0]), _rng.standard_normal((3, 3))
H = np.cov(_rng.standard_normal((4, 9)) + 1j * _rng.standard_normal((4, 9)))
STACK = np.array([G @ G.T, np.eye(3)])
TARGET = np.arange(1.0, 7.0)

DATA = {
    "sphere": {"A": A},
    "stiefel": {"C": C, "N": N},
    "grassmann": {"A": A, "B": B, "p": 2},
    "oblique": {"H": H, "p": 2},
    "euclidean": {"A": A, "a": 0.5, "b": 3.0, "target": TARGET},
    "spd": {"C": STACK},
    "rotations": {"C": G},
    "embedded": {"target": TARGET},
}
COSTS = {
    "sphere": lambda x: x @ A @ x,
    "stiefel": lambda x: -np.trace(x["U"].T @ C @ x["V"] @ N),
    "grassmann": lambda x: np.trace(x.T @ A @ x),
    "oblique": lambda y: np.trace(y.conj().T @ H @ y).real,
    "euclidean": lambda z: 0.5 * z @ A @ z + 3 * np.sum(z**4) + TARGET @ z,
    "spd": lambda s: np.trace(STACK.sum(axis=0) @ s) - np.log(np.linalg.det(s)),
    "embedded": lambda e: TARGET @ e,
}


def path(family):
    return FOLDER / f"format1_{family}.py"


@cache
def problem(family):
    return rs.load(path(family))


def model(family, **changes):
    return problem(family).bind(**DATA[family] | changes)
