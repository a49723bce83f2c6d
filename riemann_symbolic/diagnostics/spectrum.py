"""The two ends of the spectrum of a self-adjoint derivative, on the tangent space.

SciPy's eigensolvers cannot be confined to that space, and drift to the zero eigenvalues of the normals.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from ..errors import SetupFailed
from ..preconditioning.factors.direct import Factorizer
from ..preconditioning.factors.library import Factors
from ..runtime.instance import Instance
from ..runtime.point import Point
from ..runtime.split import Split
from .graph_factors import graph_inverse

Vector = np.ndarray
ROUNDING = 32 * float(np.finfo(float).eps)
_ACCURACY = 1e-6
_DENSE_BELOW = 600
_FIRST_ITERATIONS, _ROUNDS, _ROUND_ITERATIONS, _LAST_ITERATIONS = 300, 6, 60, 3000
# A factorisation of a minute or two.
_MAX_WORK = 2e11


class End(NamedTuple):
    """The least Rayleigh quotient found for sign·∇X. It bounds the least eigenvalue from above."""

    sign: int
    value: float
    vector: Vector
    residual: float
    # The size of the terms that add up to the value, which sets its rounding error.
    scale: float

    @property
    def noise(self) -> float:
        return ROUNDING * self.scale

    @property
    def is_converged(self) -> bool:
        return self.residual <= max(_ACCURACY * abs(self.value), self.noise)


class Spectrum:
    """`length` is the size of the point."""

    def __init__(self, instance: Instance, point: Point, length: float) -> None:
        self._instance = instance
        self.point, self.length, self.size = point, length, point.layout.size
        # The draws of a plain seed may have made the point, and would then be normal to the manifold.
        rng = np.random.default_rng(0).spawn(1)[0]
        self._noise = rng.standard_normal(self.size)
        self._signs = rng.choice([-1.0, 1.0], self.size)

    def project(self, v: Vector) -> Vector:
        return self.point.project(np.ascontiguousarray(v), np.empty(self.size))

    def apply(self, tangent: Vector) -> Vector:
        self.point.product(np.ascontiguousarray(tangent), out := np.empty(self.size))
        return out

    @cached_property
    def probe(self) -> Vector | None:
        """A random unit tangent, or None if the tangent space is empty."""
        return self._unit_tangent(self._noise, [])

    @cached_property
    def _least_scale(self) -> float:
        """The curvature term, and a share of the whole: a null vector of a diagonal matrix has no terms."""
        assert self.probe is not None
        return self.point.ambient_norm / self.length + 1e-4 * float(np.linalg.norm(self.apply(self.probe)))

    def _unit_tangent(self, v: Vector, others: list[Vector]) -> Vector | None:
        """The part of v that is tangent and orthogonal to the others, if rounding leaves any."""
        for least in (1e-12, 0.5):
            before, v = np.linalg.norm(v), self.project(v)
            for other in others:
                v -= (other @ v) * other
            if not (after := np.linalg.norm(v)) > least * before:
                return None
            v /= after
            if after > 0.1 * before:
                break
        return v

    def ends(self) -> tuple[End, End]:
        """First estimates for ∇X and −∇X. A small operator is diagonalised."""
        assert self.probe is not None
        low = high = self.probe
        if self.size < _DENSE_BELOW:
            weights, basis = np.linalg.eigh([self.project(unit) for unit in np.eye(self.size)])
            basis = basis.T[weights > 0.5]
            turn = np.linalg.eigh(np.array([self.apply(row) for row in basis]) @ basis.T)[1]
            low, high = turn[:, 0] @ basis, turn[:, -1] @ basis
        return self._descend(1, low, _FIRST_ITERATIONS), self._descend(-1, high, _FIRST_ITERATIONS)

    def refined(self, end: End) -> End:
        """Goes on with a factorisation of the sparse part, or else for longer without one."""
        for _ in range(_ROUNDS):
            if self.is_settled(end) or (inverse := self._preconditioner(end)) is None:
                break
            end = self._descend(end.sign, end.vector, _ROUND_ITERATIONS, inverse)
        return end if self.is_settled(end) else self._descend(end.sign, end.vector, _LAST_ITERATIONS)

    def is_settled(self, end: End) -> bool:
        """Whether it has converged, or is nearer to zero than the point's own error lets one tell."""
        blur = 10 * self.point.residual_norm / self.length
        return end.is_converged or abs(end.value) + end.residual <= blur

    def _descend(
        self, sign: int, v: Vector, iterations: int, inverse: Callable[[Vector], Vector] | None = None
    ) -> End:
        """LOBPCG with one vector. Every product is fresh, since recurrences lose the small eigenvalues."""
        step = None
        for count in range(iterations + 1):
            v = self.project(v)
            v /= np.linalg.norm(v)
            image = self.apply(v)
            value = float(v @ image)
            residual = image - value * v
            if count % 10 == 0:
                scale = np.linalg.norm(self.apply(self.project(v * self._signs))) + self._least_scale
            end = End(sign, sign * value, v, float(np.linalg.norm(residual)), float(scale))
            if count == iterations or (count % 10 == 0 and self.is_settled(end)):
                break
            basis = [v]
            for candidate in (inverse(residual) if inverse else residual, step):
                if candidate is not None and (unit := self._unit_tangent(candidate, basis)) is not None:
                    basis.append(unit)
            images = [image, *map(self.apply, basis[1:])]
            small = [[sign * (a @ b) for b in images] for a in basis]
            weights = np.linalg.eigh(small)[1][:, 0]
            step = sum((c * b for c, b in zip(weights[1:], basis[1:], strict=True)), np.zeros(self.size))
            v = weights[0] * v + step
        return end

    @cached_property
    def _sparse_parts(self) -> list[Any]:
        """For each variable, what acts on its first column; nothing if factors would cost too much."""
        program = self.point.binding.program
        if program.has_coordinates or program.derivation.moves_items:
            return []
        whole, parts, start = Split(self.point).matrix(column=0), [], 0
        for rows, _ in self.point.layout.shapes:
            part = whole[start : start + rows, start : start + rows]
            parts.append((part + part.conj().T) / 2)
            start += rows
        with suppress(SetupFailed):
            if all(
                Factorizer(definite=True).estimate(part, is_exact=False).work < _MAX_WORK for part in parts
            ):
                return parts
        return []

    @cached_property
    def _graph_inverse(self) -> Callable[[Vector], Vector] | None:
        return graph_inverse(self._instance, self.point, _MAX_WORK)

    def _preconditioner(self, end: End) -> Callable[[Vector], Vector] | None:
        if self.point.binding.program.couplings:
            return self._graph_inverse if end.sign > 0 else None
        factors = [_definite_factors(end.sign * part, end) for part in self._sparse_parts]
        solves = [one.solve for one in factors if one is not None]
        if not solves or len(solves) < len(factors):
            return None
        layout = self.point.layout

        def inverse(r: Vector) -> Vector:
            pairs = [(solve(block), block) for solve, block in zip(solves, layout.blocks(r), strict=True)]
            return layout.join([new if np.iscomplexobj(old) else new.real for new, old in pairs])

        return inverse


def _definite_factors(matrix: Any, end: End) -> Factors | None:
    """Of the matrix with about the least shift that makes it positive definite."""
    identity, margin = sparse.eye_array(matrix.shape[0]), 0.01 * math.hypot(end.value, end.residual)
    factorizer = Factorizer(definite=True)
    for power in range(12):
        with suppress(SetupFailed):
            return factorizer.factorize(matrix + (margin * 8**power - min(end.value, 0)) * identity)
    return None
