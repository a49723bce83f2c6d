"""Properties that a problem must have and that only its data can show, tested at a random point."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from ..compiler.derive.linear_field import Linear
from ..compiler.evaluation.evaluate import dense, evaluate, is_sparse
from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from ..distributed.spread import flat_size
from ..errors import DataError
from ..linear.operators import Dense, Sparse
from ..linear.vectors import Workspace
from ..manifolds import Grassmann, Manifold
from .binding import Binding
from .statement import Statement

_TOLERANCE = 1e-9
# With a unit diagonal, less curvature than this is rounding error.
_FLAT = 1e-13


def check_admissible(
    statement: Statement, binding: Binding, factors: Sequence[Manifold], passed: Container[Node] = ()
) -> None:
    """The mass matrices that have `passed` are not tested again."""
    for declared, factor in zip(statement.manifolds, factors, strict=True):
        if factor.item.B is not None and declared.item.B not in passed:
            _check_mass(declared.item.B.name, factor.item)
    if statement.equalities or statement.inequalities:
        _check_constraints(statement, binding, factors)
    cost = statement.cost
    may_be_complex = cost is not None and al.conj(cost) != cost
    subspaces = [k for k, factor in enumerate(factors) if isinstance(factor.item, Grassmann)]
    if subspaces and (gradients := binding.program.linear_gradients):
        # tr(XᴴAX) needs no test.
        subspaces = [k for k in subspaces if not _is_plain(k, gradients[k])]
    if not (may_be_complex or subspaces):
        return
    rng = np.random.default_rng(0)
    point = [factor.random_point(rng) for factor in factors]

    def at(nodes: Sequence[Node], blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
        values = binding.parameters | dict(zip(statement.variables, blocks, strict=True))
        return [dense(value) for value in evaluate(binding.program.lower(nodes), values, binding.sizes)]

    derivation = binding.program.derivation
    ambient = at(derivation.ambient_field, point)
    # The cost's own value may be small by cancellation; its gradient gives the scale of its terms.
    norms = [factor.span.norm for factor in factors]
    scale = sum(float(norm(f) * norm(x)) for norm, f, x in zip(norms, ambient, point, strict=True))
    value = 0 if cost is None else at([cost], point)[0].item()
    if abs(value.imag) > _TOLERANCE * (abs(value) + scale):
        raise DataError(f"the cost is not real: it is {value:.3g} at a random point; take sp.re(...) of it")
    before = at(derivation.field, point) if cost is None else []
    for k in subspaces:
        p = factors[k].cols
        # Each item of a stack gets a change of its own.
        shape = (*point[k].shape[:-2], p, p)
        turn = np.linalg.qr(
            rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if factors[k].is_complex else 0)
        )[0]
        name = statement.variables[k].name
        # A reflection as well, because the rotations alone leave a determinant as it is.
        for change in (turn, turn * np.r_[-1, np.ones(p - 1)]):
            moved = [x @ change if j == k else x for j, x in enumerate(point)]
            if cost is not None:
                if abs(at([cost], moved)[0].item() - value) > _TOLERANCE * scale + 1e-13 * abs(value):
                    raise DataError(
                        f"the cost depends on the basis of {name!r}, not only on its span, so it is not a "
                        "function on the Grassmann manifold; use Stiefel"
                    )
                continue
            # Where F itself passes, the projection, which a graded B makes inexact, need not be asked.
            own, after = at(derivation.ambient_field, moved), at(derivation.field, moved)
            for j, pairs in enumerate(
                zip(zip(ambient, own, strict=True), zip(before, after, strict=True), strict=True)
            ):
                errors = [norms[j](new - (old @ change if j == k else old)) for old, new in pairs]
                if min(errors) > _TOLERANCE * norms[j](ambient[j]):
                    raise DataError(
                        f"the field depends on the basis of {name!r}: on the Grassmann manifold it must "
                        "satisfy F(XQ) = F(X)Q for every orthogonal Q; use Stiefel"
                    )


def _check_constraints(statement: Statement, binding: Binding, factors: Sequence[Manifold]) -> None:
    """An inequality such as zᴴAz − 1 has a complex type, and must be real. None may depend on a basis."""
    subspaces = [k for k, factor in enumerate(factors) if isinstance(factor.item, Grassmann)]
    rng = np.random.default_rng(0)

    def entries(node: Node, blocks: Sequence[np.ndarray]) -> np.ndarray:
        values = binding.parameters | dict(zip(statement.variables, blocks, strict=True))
        return evaluate(binding.program.lower([node], keep_sparse=True), values, dict(binding.sizes))[0]

    def size(value: Any) -> float:
        return float(np.abs(value.data if is_sparse(value) else value).max(initial=0))

    for kind, nodes in (("equalities", statement.equalities), ("inequalities", statement.inequalities)):
        for number, node in enumerate(nodes):
            may_be_complex = kind == "inequalities" and node.is_complex
            if not (may_be_complex or subspaces):
                continue
            point = [factor.random_point(rng) for factor in factors]
            value = entries(node, point)
            # One that cancels to rounding errors has no scale of its own.
            noise = _TOLERANCE * (size(value) + size(entries(node, [2 * x for x in point])))
            if may_be_complex and size(value.imag) > noise:
                raise DataError(f"{kind}[{number}] is not real at a random point; take sp.re(...) of it")
            for k in subspaces:
                turn = np.linalg.qr(factors[k].gaussian(rng)[..., : factors[k].cols, :])[0]
                turn = turn if factors[k].cols > 1 or factors[k].is_complex else -np.abs(turn)
                moved = [x @ turn if j == k else x for j, x in enumerate(point)]
                if size(entries(node, moved) - value) > noise:
                    raise DataError(
                        f"{kind}[{number}] depends on the basis of {statement.variables[k].name!r}, not only "
                        "on its span, so it is not a function on the Grassmann manifold; use Stiefel"
                    )


def _is_plain(k: int, gradient: Linear) -> bool:
    return gradient.source == k and gradient.right.op in ("identity", "one")


def _check_mass(name: str, factor: Manifold) -> None:
    """Its diagonal, then diagonal dominance or a short run of conjugate gradients: B is never factorised."""
    matrix, diagonal, span = factor.B, factor.B.diagonal().real, factor.span
    sums = np.asarray(abs(matrix).sum(axis=1)).ravel()
    is_semidefinite = span.min(diagonal) >= 0 and not span.any(sums[diagonal == 0])
    if is_semidefinite and span.any(sums > (2 + _TOLERANCE) * diagonal):
        is_semidefinite = not _has_negative_curvature(matrix, np.where(diagonal > 0, diagonal, np.inf))
    if not is_semidefinite:
        raise DataError(
            f"the manifold's matrix {name!r} must be positive definite or semidefinite, and is not"
        )
    if (rank := int(span.sum(np.count_nonzero(diagonal)))) < factor.cols:
        raise DataError(
            f"the manifold's matrix {name!r} has only {rank} rows that are not zero, so there are no "
            f"{factor.cols} columns that are orthonormal in it"
        )


def _has_negative_curvature(matrix: Any, diagonal: np.ndarray, iterations: int = 100) -> bool:
    """Conjugate gradients, preconditioned by the diagonal, cannot shrink a component along it."""
    operator = Sparse(matrix) if is_sparse(matrix) else Dense(matrix)
    parts = matrix.dtype.itemsize // 8
    space, scale = Workspace(flat_size([(matrix.shape[0], parts)])), np.repeat(diagonal**-0.5, parts)
    space.span.fill_uniform(np.random.default_rng(0), residual := np.empty(space.size))
    residual = (residual - 0.5) * np.sign(scale)
    direction, scaled, image = residual.copy(), space.take(), space.take()
    square = length = space.dot(residual, residual)
    for _ in range(iterations):
        space.multiply(scaled, scale, direction)
        operator.apply(*(v.view(matrix.dtype)[:, None] for v in (scaled, image)))
        space.multiply(image, scale, image)
        if (curvature := space.dot(direction, image)) <= _FLAT * length:
            return curvature < -_FLAT * length
        square, previous = space.combine(residual, 1.0, residual, -square / curvature, image), square
        # Every component started near 0.3.
        if square < 1e-7:
            break
        length = space.combine(direction, 1.0, residual, square / previous, direction)
    return False
