"""The four experiments: their sizes, retractions and seeded trials."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from benchmarks import declarations
from benchmarks.instances import weights
from benchmarks.matrices import orthonormal, unit
from benchmarks.paper import families

SVD_SHAPES = {5: (5, 3, 2), 7: (7, 5, 2), 10: (10, 5, 3), 20: (20, 10, 3)}


class Trial(NamedTuple):
    labels: dict[str, Any]  # with the size, these tell it from every other trial of its experiment
    model: Any
    start: Any


def nonconservative(n, starts):
    for seed in range(starts):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((n, n))
        zero, start = unit(rng.standard_normal((2, n)))
        yield Trial({"seed": seed}, declarations.nonconservative().bind(Q=A - A.T, zero=zero), start)


def rayleigh(n, starts):
    for family in families.FAMILIES:
        A = families.matrix(family, n)
        model = declarations.rayleigh(issparse(A)).bind(A=A)
        for seed in range(starts):
            start = unit(np.random.default_rng(seed).standard_normal(A.shape[0]))
            yield Trial({"family": family, "seed": seed}, model, start)


def truncated_svd(size, starts):
    m, n, p = SVD_SHAPES[size]
    for seed in range(starts):
        rng = np.random.default_rng(seed)
        best = {name: orthonormal(rng.standard_normal((rows, p))) for name, rows in [("P", m), ("Q", n)]}
        A = (best["P"] * weights(p)) @ best["Q"].T
        model = declarations.truncated_svd(sparse=False).bind(A=A, w=weights(p))
        for epsilon in [10.0**exponent for exponent in range(-4, 4)]:
            start = {
                name: orthonormal(X + epsilon * rng.standard_normal(X.shape)) for name, X in best.items()
            }
            yield Trial({"epsilon": epsilon, "seed": seed}, model, start)


def spd(n, starts):
    """The five families are the starts, so their number is fixed."""
    for family in families.FAMILIES:
        start = families.spd_start(family, n)
        for cost, declare in [("f1", declarations.f1), ("f2", declarations.f2)]:
            yield Trial({"cost": cost, "family": family}, declare().bind(n=len(start)), start)


@dataclass(frozen=True)
class Experiment:
    trials: Callable
    sizes: tuple[int, ...]
    quick_sizes: tuple[int, ...]
    retractions: tuple[str, ...]
    theta: float  # of Algorithm 3. The paper gives none for the sphere, so its Stiefel value serves there.
    breakdown: str  # the label by which success rates are split
    panels: tuple[str, ...] = ()  # labels whose values are reported apart


ON_SPHERE = ("exp", "projection")
ON_STIEFEL = ("exp", "cayley", "polar", "qr")
ON_SPD = ("exp", "exp-product", "second-order", "first-order")

EXPERIMENTS = {
    "nonconservative": Experiment(nonconservative, (2, 50, 500, 1000), (2, 50), ON_SPHERE, 0.9, "size"),
    "rayleigh": Experiment(rayleigh, tuple(range(500, 1501, 250)), (50,), ON_SPHERE, 0.9, "family"),
    "svd": Experiment(truncated_svd, tuple(SVD_SHAPES), (5,), ON_STIEFEL, 0.9, "epsilon"),
    "spd": Experiment(spd, tuple(range(100, 1001, 100)), (20,), ON_SPD, 0.9999, "family", ("cost",)),
}
