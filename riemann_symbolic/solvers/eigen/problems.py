"""Costs whose minimum is made of eigenvectors or singular vectors, and the way from those to a point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ...compiler.derive.linear_field import Linear
from ...compiler.evaluation.evaluate import dense
from ...compiler.evaluation.factorization import adjoint
from ...linear.davidson import Pencil, capacity, panel_width
from ...linear.operators import Operator, Product, Sum
from ...linear.panels import Panel, Panels
from ...linear.ritz import Ritz, cholesky, lower_solve, spectrum
from ...manifolds import Grassmann, Sphere, Stiefel
from ...manifolds.frames import Frames
from ...native.spans import total_of
from ...preconditioning.control import Choice
from ...preconditioning.panels import serves_panels
from ...runtime.operators import held, operator_of
from ..state import State
from ..verdict.rounding import EPSILON, TIGHT

Array = np.ndarray
# Up to this many rows LAPACK solves the whole problem faster.
_WHOLE = 200
# Weights that differ by less than this share of the largest count as equal.
_EQUAL = 64 * EPSILON
# One Cholesky step makes columns orthonormal if its pivots are all above this.
_NEARLY_ORTHONORMAL = 0.5


class Eigenproblem(ABC):
    """The gradient's norm is that of the pencil's residuals, times `weights`, which fall."""

    pencil: Pencil
    # The variable that holds the eigenvectors.
    variable: int

    def __init__(self, state: State, weights: Array) -> None:
        self.state, self.wanted = state, len(weights)
        self._weights = np.where(weights > _EQUAL * weights[0], weights, 0.0)
        self.panels = [
            Panels(rows, dtype, not state.binding.prefers_blas)
            for (rows, _), dtype in zip(state.layout.shapes, state.layout.dtypes, strict=True)
        ]

    @property
    def is_small(self) -> bool:
        rows = total_of(self.panels[self.variable].rows)
        return rows <= max(_WHOLE, 2 * capacity(self.wanted, panel_width(self.wanted)))

    @abstractmethod
    def weights(self, values: Array) -> Array:
        """Given the wanted Ritz values."""

    @abstractmethod
    def lift(self, vectors: Panel, old: Sequence[Array], new: Sequence[Array]) -> None:
        """Writes to `new` the point nearest to `old` that is made of these Ritz vectors."""

    @abstractmethod
    def residual_norms(self) -> Array:
        """For each pair, its share of the present gradient."""

    def _outward_norms(self, k: int, axes: Array) -> Array:
        """Without the part that only turns the columns, which a Rayleigh-Ritz step has settled."""
        state, panels = self.state, self.panels[k]
        x, field = state.point.blocks[k], state.layout.blocks(state.point.field)[k]
        if state.manifolds[k].B is None:
            field = field - x @ panels.gram([x], [field])
        return np.sqrt(panels.span.sum((np.abs(field @ axes) ** 2).sum(axis=0)))

    def whole_pairs(self, identity: Array) -> Ritz:
        """The wanted ones and at least the next, by LAPACK."""
        pencil, span = self.pencil, self.panels[self.variable].span
        a, b = map(span.whole, (pencil.a @ identity, identity if pencil.b is None else pencil.b @ identity))
        return pencil.pairs(a, b, self.wanted, count=min(self.wanted + 1, len(a)))

    def unweighted(self, block: Array) -> Array:
        """Roughly undoes what the cost's weights do to the columns of a gradient."""
        return block

    def _orthonormalizing(self, k: int, vectors: Panel, b: Operator | None) -> Array:
        """The triangular matrix that does so. If they are far from that, the vectors are changed instead."""
        gram = self.panels[k].gram([vectors], [vectors if b is None else b @ vectors])
        scale = np.sqrt(np.where(gram.diagonal().real > 0, gram.diagonal().real, 1.0))
        factor = cholesky(gram / np.outer(scale, scale))
        if factor is not None and factor.diagonal().real.min() > _NEARLY_ORTHONORMAL:
            return lower_solve(factor, np.eye(len(gram)), adjoint=True) / scale[:, None]
        manifold = self.state.manifolds[k]
        assert isinstance(manifold, Frames)
        vectors[...] = manifold.orthonormalized(vectors / scale, triangular=True)
        return np.eye(len(gram))

    def _nearest_turn(self, overlap: Array) -> Array:
        """The unitary matrix nearest to `overlap` that mixes only columns of equal weight."""
        cuts = np.flatnonzero(self._weights[:-1] - self._weights[1:] > _EQUAL * self._weights[0]) + 1
        diagonal = overlap.diagonal()
        turn = np.diag(np.where(diagonal == 0, 1, np.sign(diagonal)))
        for first, stop in zip([0, *cuts], [*cuts, self.wanted], strict=True):
            if stop - first > 1:
                left, _, right = np.linalg.svd(overlap[first:stop, first:stop])
                turn[first:stop, first:stop] = left @ right
        return turn


class Eigenpairs(Eigenproblem):
    """tr(XᴴAXN), where N has eigenvalues of one sign."""

    variable = 0

    def __init__(self, state: State, pencil: Pencil, weights: Array, axes: Array) -> None:
        super().__init__(state, weights)
        self.pencil, self._axes = pencil, axes

    def weights(self, values: Array) -> Array:
        return self._weights

    def residual_norms(self) -> Array:
        return self._outward_norms(0, self._axes)

    def unweighted(self, block: Array) -> Array:
        return block @ (
            self._axes / np.where(self._weights, self._weights, self._weights[0]) @ adjoint(self._axes)
        )

    def lift(self, vectors: Panel, old: Sequence[Array], new: Sequence[Array]) -> None:
        change = self._orthonormalizing(0, vectors, self.pencil.b)
        turn = self._nearest_turn(adjoint(change) @ self.panels[0].gram([vectors], old) @ self._axes)
        self.panels[0].combine([vectors], change @ turn @ adjoint(self._axes), new)


class SingularTriplets(Eigenproblem):
    """Re tr(UᴴAVN). V, the variable with fewer rows, holds eigenvectors of AᴴA, and U follows from A·V."""

    def __init__(
        self, state: State, variable: int, forth: Operator, back: Operator, small: Array, sign: float
    ) -> None:
        """U's gradient is forth·V·small, and sign·back·forth is AᴴA."""
        left, weights, right = np.linalg.svd(small)
        super().__init__(state, weights)
        self.variable, self._forth, self._axes = variable, forth, (left, adjoint(right))
        self.pencil = Pencil(-sign, Product([back, forth]), None, is_negative=True)

    def weights(self, values: Array) -> Array:
        singular_values = np.sqrt(np.abs(values))
        return self._weights / np.maximum(singular_values, EPSILON * singular_values[0] or 1.0)

    def residual_norms(self) -> Array:
        return np.hypot(*map(self._outward_norms, (self.variable, 1 - self.variable), self._axes))

    def whole_pairs(self, identity: Array) -> Ritz:
        pairs = super().whole_pairs(identity)
        if EPSILON * abs(pairs.values[0]) <= TIGHT * abs(pairs.values[self.wanted - 1]):
            return pairs
        # AᴴA has lost the small triplets' digits.
        _, values, right = self.panels[1 - self.variable].span.svd(self._forth @ identity)
        return Ritz(-(values**2), adjoint(right))

    def lift(self, vectors: Panel, old: Sequence[Array], new: Sequence[Array]) -> None:
        own, other, (axes, other_axes) = self.variable, 1 - self.variable, self._axes
        images = self._forth @ vectors
        change = self._orthonormalizing(own, vectors, None)
        turn = self._nearest_turn(adjoint(change) @ self.panels[own].gram([vectors], [old[own]]) @ axes)
        self.panels[own].combine([vectors], change @ turn @ adjoint(axes), [new[own]])
        other_change = self._orthonormalizing(other, images, None)
        self.panels[other].combine([images], -other_change @ turn @ adjoint(other_axes), [new[other]])


def eigenproblem_of(state: State, preconditioner: Choice) -> Eigenproblem | None:
    """If subspace steps can serve it."""
    has_operator = any(node.has_operator for node in state.binding.parameters)
    if (
        len(state.manifolds) == 1
        and state.layout.shapes[0][1] == 1
        and state.manifolds[0].B is None
        and not has_operator
    ):
        # For one plain vector Newton's method was measured to be as fast or faster, in half the memory.
        return None
    problem = _read(state)
    if problem and has_operator and problem.is_small:
        # It would be solved whole, and an operator is never formed.
        return None
    is_served = problem and state.layout.span.all(serves_panels(preconditioner, problem.pencil.a.shape[0]))
    return problem if is_served else None


def _read(state: State) -> Eigenproblem | None:
    # Not their subclasses, such as rotations, whose further constraints an eigenvector need not meet.
    if (
        not all(type(manifold) in (Sphere, Stiefel, Grassmann) for manifold in state.manifolds)
        or state.dimension == 0
    ):
        return None
    gradients = state.binding.program.linear_gradients
    sources = [gradient.source for gradient in gradients or ()]
    if gradients and sources == [0]:
        return _eigenpairs(state, gradients[0])
    is_plain = all(factor.B is None for factor in state.manifolds) and len(set(state.layout.dtypes)) == 1
    if gradients and sources == [1, 0] and is_plain and len({cols for _, cols in state.layout.shapes}) == 1:
        return _singular_triplets(state, gradients)
    return None


def _parts(state: State, gradient: Linear) -> tuple[Operator, Array]:
    """The large factor, and the small one, which takes any real number that multiplies them."""
    factor, operator = operator_of(gradient.left, state.binding)
    if factor.imag:
        factor, operator = 1.0, Sum([(factor, operator)])
    return operator, factor.real * dense(state.binding.data(gradient.right))


def _eigenpairs(state: State, gradient: Linear) -> Eigenpairs | None:
    (a, small), mass = _parts(state, gradient), state.manifolds[0].B
    size = np.abs(small).max()
    if not 0 < size < np.inf or np.abs(small - adjoint(small)).max() > _EQUAL * size:
        return None
    sign = 1.0 if small.trace().real > 0 else -1.0
    weights, axes = spectrum(sign * small)
    if weights[0] < -_EQUAL * weights[-1]:
        return None
    b = None if mass is None else held(mass, state.binding)
    pencil = Pencil(
        sign, a, b, is_semidefinite=mass is not None and not state.manifolds[0].span.all(mass.diagonal())
    )
    return Eigenpairs(state, pencil, weights[::-1], axes[:, ::-1])


def _singular_triplets(state: State, gradients: Sequence[Linear]) -> SingularTriplets | None:
    variable = int(total_of(state.layout.shapes[1][0]) <= total_of(state.layout.shapes[0][0]))
    (forth, small), (back, other_small) = (_parts(state, gradients[k]) for k in (1 - variable, variable))
    # The two gradients are adjoint, but may share their scalars out differently between their factors.
    ratio = np.vdot(adjoint(small), other_small) / np.vdot(small, small)
    if not (np.isfinite(ratio) and abs(abs(ratio.real) - 1) < _EQUAL):
        return None
    return SingularTriplets(state, variable, forth, back, small, float(np.sign(ratio.real)))
