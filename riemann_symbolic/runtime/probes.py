"""What an operator parameter is declared and needed to be, tested on a few random vectors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..compiler.ir import Node, postorder
from ..errors import DataError
from .linear_operator import GivenOperator

Array = np.ndarray
# In double precision. It leaves room for an operator that solves a system, or that iterates.
_TOLERANCE = 1e-8


def probe_operators(values: Mapping[Node, Any], lowered: Iterable[Node]) -> None:
    """`lowered` is all that will be computed. It is read only if there are operators."""
    operators = {node: value for node, value in values.items() if isinstance(value, GivenOperator)}
    if not operators:
        return
    transposed = {node.args[0] for node in postorder(lowered) if node.op == "apply" and node.attr[0]}
    for node, operator in operators.items():
        _probe(node, operator, needs_adjoint=node in transposed)


def _probe(node: Node, operator: GivenOperator, needs_adjoint: bool) -> None:
    rng, what = np.random.default_rng(0), operator.what
    digits = np.finfo(operator.dtype if operator.dtype.kind in "fc" else float).nmant
    tolerance = _TOLERANCE ** min(digits / np.finfo(float).nmant, 1)

    def sample(is_adjoint: bool) -> tuple[Array, Array]:
        """Two vectors and their images. A third, which combines them, goes alone."""
        vectors = rng.standard_normal((operator.shape[not is_adjoint], 2 + 2 * node.is_complex))
        vectors = vectors.view(np.complex128) if node.is_complex else vectors
        weights = np.array([[1.0], [2j if node.is_complex else 2.0]])
        images, third = (operator.apply(x, is_adjoint, is_adjoint) for x in (vectors, vectors @ weights))
        if not (np.isfinite(images).all() and np.isfinite(third).all()):
            raise DataError(f"{what} returns NaN or infinity")
        if np.abs(images @ weights - third).max() > tolerance * np.abs(images).max():
            vector, block = ("rmatvec", "rmatmat") if is_adjoint else ("matvec", "matmat")
            raise DataError(
                f"{what} is not linear to {tolerance:.0e}, or its {vector} and {block} differ; "
                "if it solves a system by iteration, tighten that tolerance"
            )
        return vectors, images

    def gap(u: Array, back: Array) -> float:
        """Between uᴴ·Av and backᴴ·v, as a share of their likely size."""
        size = sum(np.hypot.reduce(np.abs(block), axis=None) for block in (forth, back))
        return float(np.abs(u.conj().T @ forth - back.conj().T @ v).max() / (size or 1.0))

    v, forth = sample(is_adjoint=False)
    for flag, mirror in (("symmetric", np.conj), ("hermitian", np.asarray)):
        if node.declared(flag) and (error := gap(mirror(v), mirror(forth))) > tolerance:
            raise DataError(
                f"{what} is declared {flag} but is not: on random vectors it is off by {error:.1e} of its "
                f"size; drop {flag}=True and give it an rmatvec"
            )
    if not needs_adjoint:
        return
    try:
        u, back = sample(is_adjoint=True)
    except NotImplementedError as missing:
        if "rmatvec" not in str(missing) and str(missing):
            raise
        raise DataError(
            f"the derivatives need the adjoint of {what}; give it an rmatvec, or declare it "
            f"{'hermitian' if node.is_complex else 'symmetric'}=True if it is"
        ) from missing
    if (error := gap(u, back)) > tolerance:
        raise DataError(
            f"the rmatvec of {what} is not the adjoint (the conjugate transpose) of its matvec: on random "
            f"vectors it is off by {error:.1e} of its size"
        )
