"""Eigenproblems whose matrix is a LinearOperator."""

from functools import reduce

import numpy as np
from scipy import fft
from scipy.linalg import circulant
from scipy.sparse.linalg import LinearOperator

from benchmarks import problems
from benchmarks.matrices import orthonormal
from benchmarks.spectra.instances import ACCURACY

LENGTH = 16
# A trap of another stiffness along each axis has no repeated eigenvalue, which eigsh could miss.
STIFFNESSES = 1.0, 1.3, 1.7


def plane_waves(n, dimension, count=10):
    """A Schrödinger operator by FFTs. Its potential is a sum over the axes, and so is its spectrum."""
    side = fft.next_fast_len(round(n ** (1 / dimension) / 2)) * 2
    shape, axes, rng = (side,) * dimension, range(1, dimension + 1), np.random.default_rng(0)
    energies = (2 * np.pi * fft.fftfreq(side, LENGTH / side)) ** 2 / 2
    grid = np.linspace(-LENGTH / 2, LENGTH / 2, side, endpoint=False)
    traps = [stiffness * grid**2 / 2 + rng.random(side) for stiffness in STIFFNESSES[:dimension]]
    kinetic = reduce(np.add.outer, [energies] * dimension)[..., : side // 2 + 1]
    potential = reduce(np.add.outer, traps)

    def apply(block):
        states = block.T.reshape(-1, *shape)
        images = fft.irfftn(kinetic * fft.rfftn(states, axes=axes), axes=axes) + potential * states
        return images.reshape(-1, potential.size).T

    A = LinearOperator((potential.size,) * 2, apply, matmat=apply, dtype=float)
    lines = [np.linalg.eigvalsh(circulant(fft.ifft(energies).real) + np.diag(trap)) for trap in traps]
    values = np.sort(reduce(np.add.outer, lines), axis=None)[: count + 1]
    start, total = orthonormal(rng.standard_normal((potential.size, count))), values[:count].sum()
    return problems.Modes(
        {"A": A}, start, total, 2 * ACCURACY * np.linalg.norm(values[:count]), values, total
    )
