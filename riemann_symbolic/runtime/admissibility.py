"""Properties that a problem must have and that only its data can show, tested at a random point."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..compiler import algebra as al
from ..compiler.evaluate import dense, evaluate
from ..compiler.ir import Node
from ..errors import DataError
from ..manifolds import Grassmann, Manifold
from .binding import Binding
from .statement import Statement

_TOLERANCE = 1e-9


def check_admissible(statement: Statement, binding: Binding, factors: Sequence[Manifold]) -> None:
    for declared, factor in zip(statement.manifolds, factors, strict=True):
        if factor.B is not None:
            _check_definite(declared.B.name, factor.B)
    cost = statement.cost
    may_be_complex = cost is not None and al.conj(cost) != cost
    subspaces = [k for k, factor in enumerate(factors) if isinstance(factor, Grassmann)]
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
    scale = sum(float(np.linalg.norm(f) * np.linalg.norm(x)) for f, x in zip(ambient, point, strict=True))
    value = 0 if cost is None else at([cost], point)[0].item()
    if abs(value.imag) > _TOLERANCE * (abs(value) + scale):
        raise DataError(f"the cost is not real: it is {value:.3g} at a random point; take sp.re(...) of it")
    before = at(derivation.field, point) if cost is None else []
    for k in subspaces:
        p = factors[k].cols
        turn = np.linalg.qr(
            rng.standard_normal((p, p)) + (1j * rng.standard_normal((p, p)) if factors[k].is_complex else 0)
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
            after = at(derivation.field, moved)
            for j, (old, new) in enumerate(zip(before, after, strict=True)):
                if np.linalg.norm(new - (old @ change if j == k else old)) > _TOLERANCE * np.linalg.norm(
                    ambient[j]
                ):
                    raise DataError(
                        f"the field depends on the basis of {name!r}: on the Grassmann manifold it must "
                        "satisfy F(XQ) = F(X)Q for every orthogonal Q; use Stiefel"
                    )


def _check_definite(name: str, matrix: Any) -> None:
    """A positive diagonal, then diagonal dominance or a short Lanczos run: B is never factorised."""
    diagonal = matrix.diagonal().real
    is_definite = bool(diagonal.min() > 0)
    if is_definite and np.any(np.asarray(abs(matrix).sum(axis=1)).ravel() >= 2 * diagonal):
        scaling = sparse.diags_array(diagonal**-0.5)
        is_definite = _has_only_positive_curvature(scaling @ matrix @ scaling)
    if not is_definite:
        raise DataError(f"the manifold's matrix {name!r} must be positive definite, and is not")


def _has_only_positive_curvature(matrix: Any, iterations: int = 100) -> bool:
    residual = np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(matrix.dtype)
    direction, square = residual.copy(), np.vdot(residual, residual).real
    for _ in range(iterations):
        image = matrix @ direction
        curvature = np.vdot(direction, image).real
        if curvature <= 1e-14 * np.vdot(direction, direction).real:
            return False
        residual -= square / curvature * image
        square, previous = np.vdot(residual, residual).real, square
        # Every component started near 1, and one of negative curvature never shrinks.
        if square < 1e-6:
            break
        direction = residual + square / previous * direction
    return True
