"""Seeded instances of the systems, each with about n unknowns in all, and the common start."""

import numpy as np
import scipy.sparse as sparse

from benchmarks import instances
from benchmarks.matrices import csr, cube, poisson, unit
from benchmarks.problems import sample
from benchmarks.systems import matrices, problems


def convection(sides, spacing, wind, diffusion, source):
    A = csr(diffusion / spacing**2 * poisson(sides) + matrices.upwind(sides, wind) / spacing)
    return problems.Convection({"A": A, "f": source}, np.zeros(source.size))


def convection2d(n):
    """A wind with closed streamlines. The cell Péclet number |w|h/2ε reaches 20 at n = 1e6."""
    sides = cube(n, 2)
    (x, y), spacing = matrices.grid(sides, -1, 1)
    wind = 2 * y * (1 - x * x), -2 * x * (1 - y * y)
    return convection(sides, spacing, wind, 1e-4, 0.1 + 5 * np.exp(-10 * ((x - 0.4) ** 2 + y * y)))


def convection3d(n):
    """A swirling flow along a duct. The cell Péclet number |w|h/2ε reaches 20 at n = 1e6."""
    sides = cube(n, 3)
    (x, y, z), spacing = matrices.grid(sides, -1, 1)
    wind = 2 * y * (1 - x * x), -2 * x * (1 - y * y), (1 - x * x) * (1 - y * y)
    source = 0.1 + 5 * np.exp(-10 * ((x - 0.4) ** 2 + y * y + (z + 0.4) ** 2))
    return convection(sides, spacing, wind, 1e-3, source)


def reaction(n):
    """Below the Turing instability, from the steady state of a uniform feed."""
    sides = cube(n / 2, 2)
    (x, y), spacing = matrices.grid(sides)
    feed = 2 + 0.4 * np.cos(2 * np.pi * x) * np.cos(3 * np.pi * y * y)
    data = {"L": matrices.neumann(sides) / spacing**2, "a": feed, "b": 2.0, "du": 2e-3, "dv": 2e-2}
    return problems.Brusselator(data, {"u": np.full(x.size, 2.0), "v": np.ones(x.size)})


def control(n):
    """The target has a jump and ignores the boundary condition, so no control attains it."""
    sides = cube(n / 3, 2)
    (x, y), spacing = matrices.grid(sides)
    target = 3 * np.sin(2 * np.pi * x) * y + 2 * (np.hypot(x - 0.4, y - 0.4) < 0.2)
    data = {"A": poisson(sides) / spacing**2, "target": target, "alpha": 1e-6}
    return problems.Control(data, {name: np.zeros(x.size) for name in "yup"})


def harmonic(n):
    """The boundary winds once around the north pole, in waves. The start blends it with the pole."""
    sides = cube(n / 3, 2)
    axis = np.linspace(-1, 1, sides[0] + 2)
    x, y = np.meshgrid(axis, axis, indexing="ij")
    longitude = np.arctan2(y, x)
    polar = (1.2 + 0.3 * np.sin(3 * longitude)) * np.maximum(abs(x), abs(y))
    X = np.stack([np.sin(polar) * np.cos(longitude), np.sin(polar) * np.sin(longitude), np.cos(polar)], -1)
    start = X[1:-1, 1:-1].reshape(-1, 3).copy()
    X[1:-1, 1:-1] = 0
    B = X[:-2, 1:-1] + X[2:, 1:-1] + X[1:-1, :-2] + X[1:-1, 2:]
    return problems.HarmonicMap({"A": poisson(sides), "B": B.reshape(-1, 3)}, start)


def delay(n):
    """Diffusion with delayed feedback on (0, π)², from a parabolic bump and an eigenvalue that is too low."""
    sides = cube(n, 2)
    (x, y), spacing = matrices.grid(sides, 0, np.pi)
    A = csr(poisson(sides) / spacing**2 + sparse.diags_array(2 * np.sin(x) ** 2 * np.sin(y) ** 2))
    B = csr(sparse.diags_array(1.3 + 3 * np.sin(x + y / 2) ** 2))
    bump = unit(x * (np.pi - x) * y * (np.pi - y))
    return problems.DelayEigenpair({"A": A, "B": B, "c": bump, "tau": 0.2}, {"z": bump, "lam": np.r_[3.0]})


def completion(n, rank=5):
    """Singular values from 100 to 1. A row has 15 entries or more, about 30 on average, with a long tail."""
    rng = np.random.default_rng(0)
    size = n // (2 * rank)
    counts = np.minimum(3 * rank * (1 + rng.pareto(2, size)), size).astype(int)
    columns = np.concatenate([rng.choice(size, count, replace=False) for count in counts])
    mask = csr(sparse.csr_array((np.ones(columns.size), columns, np.r_[0, counts.cumsum()]), (size, size)))
    scales = np.geomspace(10, 1, rank)
    factors = {name: scales * rng.standard_normal((size, rank)) for name in "UV"}
    start = {name: F + 0.1 * scales * rng.standard_normal(F.shape) for name, F in factors.items()}
    return problems.Recovery({"Mask": mask, "M": sample(mask, **factors)}, start)


def exact_completion(n):
    """The suite's other completion instance, judged at the usual 1e-8 of its first residual."""
    loose = instances.completion(n)
    return problems.Recovery(loose.data, loose.start)


def graph(n):
    """Currents into a resistor network whose nodes leak through diodes."""
    rng = np.random.default_rng(0)
    L = matrices.power_law_graph(n, rng)
    return problems.Network({"L": L, "c": 0.01, "f": 0.05 + rng.standard_normal(n)}, np.zeros(n))


def elasticity(n):
    """A square cantilever on a stiffening foundation, under an uneven load."""
    sides = cube(n / 2, 2)
    (x, y), spacing = matrices.grid(sides)
    load = spacing**2 * np.c_[0.5 * np.sin(2 * np.pi * y), -1 - x].ravel()
    data = {"K": matrices.plane_strain(sides[0]), "c": 20 * spacing**2, "f": load}
    return problems.Elasticity(data, np.zeros(load.size))
