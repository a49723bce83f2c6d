"""A proof that a Hessian has no negative curvature, in one pass over its matrix.

If wᵢ·Hᵢᵢ ≥ Σⱼ wⱼ·|Hᵢⱼ| over j ≠ i for some positive w, then H is semidefinite: that is Gershgorin's theorem
for the matrix scaled by w. Where a minimum keeps its sign, as a ground state does, its moduli are such a w.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse

from ...compiler.ir import algebra as al
from ...errors import SetupFailed
from ...preconditioning.systems.columns import ColumnSystems
from ...preconditioning.systems.terms import Terms
from ..state import State

# The tails of a solution are right only to an absolute error, so this share of its largest entry is added.
_TAILS = 1e-7


def is_dominant(state: State, shift: float) -> bool:
    """Whether that proves the Hessian plus shift·I semidefinite."""
    structure, x = state.binding.program.derivation.structure, state.point.blocks[0]
    if state.layout.span.is_split:
        return False
    if len(state.manifolds) > 1 or x.shape != (state.layout.size, 1) or state.binding.program.has_coordinates:
        return False
    lefts = [block.left for block in structure.blocks]
    if structure.remainder or not all(left.sparse and al.transpose(left) == left for left in lefts):
        return False
    try:
        systems = Terms(state, 0).systems(state.point)
    except SetupFailed:
        return False
    if not systems.is_real:
        return False
    moduli = np.abs(state.point.x)
    # What helps the tails costs a margin elsewhere, where the moduli are small but accurate.
    candidates = moduli + (_TAILS * moduli.max() or 1.0), moduli
    return any(w.min() > 0 and _margins(systems, shift, w).min() >= 0 for w in candidates)


def _margins(systems: ColumnSystems, shift: float, w: np.ndarray) -> np.ndarray:
    margins = (shift if systems.entrywise is None else shift + systems.entrywise[:, 0]) * w
    for part in systems.parts:
        weight, matrix = part.right.item(), part.left
        if matrix.ndim == 1:
            margins += weight * matrix * w
            continue
        matrix = sparse.csr_array(matrix)
        moduli = sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)
        diagonal = weight * matrix.diagonal()
        margins += (diagonal + np.abs(diagonal)) * w - abs(weight) * (moduli @ w)
    return margins
