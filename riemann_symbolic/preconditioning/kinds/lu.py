"""Factors of indefinite and unsymmetric matrices, with constraints and low-rank terms as borders."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...compiler.factorization import adjoint
from ..factors.direct import Factors, Fill, factorize
from ..interface import Inverse
from ..ledger import SERIAL
from ..systems.bordering import Border, Solve, bordered, bordered_columns
from ..systems.columns import Array, ColumnSystems, nudge, plus_diagonal
from ..systems.groups import Group
from ..systems.rows import rows_of
from .common import assign, first_that_works
from .factorization import Factorization


class LU(Factorization):
    def applies(self) -> bool:
        form = self.form
        is_vector = len(form.groups) == 1 and form.groups[0].shape[1] == 1
        return not (self.need.definite or form.is_empty) and (is_vector or not self.need.damping)

    @property
    def fill(self) -> Fill:
        """Columns are factorised one by one, and the damped system is twice as large."""
        fill, copies = self.form.fill, max(group.shape[1] for group in self.form.groups)
        if self.need.damping:
            return Fill(4 * fill.entries, 8 * fill.flops)
        return Fill(copies * fill.entries, copies * fill.flops)

    def set_up(self) -> Inverse:
        self.require_memory()
        return self.form.joined(self._factors)

    def _factors(self, group: Group, systems: ColumnSystems) -> Inverse:
        damping = self.need.damping
        return _Bordered(group, DampedDirect(systems, damping[0]) if damping else Direct(systems))


class _Bordered(Inverse):
    def __init__(self, group: Group, inverse: Direct | DampedDirect) -> None:
        self.group, self.inverse, self.work = group, inverse, inverse.work

    def follow(self) -> None:
        group, point = self.group, self.group.site.point
        if group.shape[1] == 1:
            self.inverse.set_border(group.border(point))
        elif isinstance(self.inverse, Direct) and (normals := group.normals(point)) is not None:
            self.inverse.set_normals(*normals)

    def apply(self, b: Array, out: Array) -> None:
        self.inverse.apply(b, out)


def _pivoted(matrix: Any) -> Factors:
    """A matrix that is exactly singular is nudged; the border removes what the nudge amplifies."""

    def nudged() -> Iterable[Any]:
        yield matrix
        yield plus_diagonal(matrix, nudge(rows_of(matrix).norms, 1e-10))

    return first_that_works(lambda candidate: factorize(candidate, definite=False), nudged())


class Direct(Inverse):
    """The exact inverse on the tangent space, once `set_border` or `set_normals` has been called."""

    def __init__(self, systems: ColumnSystems) -> None:
        self.forth, self.back = systems.forth, systems.back
        self.factors = [_pivoted(systems.matrix(j)) for j in range(systems.shape[1])]
        self.work = SERIAL * sum(factors.entries for factors in self.factors)
        self._solve: Solve = self._unconstrained

    def _unconstrained(self, b: Array) -> Array:
        turned = b @ self.forth
        return (
            np.column_stack([factors.solve(turned[:, j]) for j, factors in enumerate(self.factors)])
            @ self.back
        )

    def set_border(self, border: Border) -> None:
        self._solve = bordered(self.factors[0].solve, border)

    def set_normals(self, normals: Array, multipliers: Sequence[Array]) -> None:
        self._solve = bordered_columns(
            [f.solve for f in self.factors], self.forth, self.back, normals, multipliers
        )

    def apply(self, b: Array, out: Array) -> None:
        assign(out, self._solve(b))


class DampedDirect(Inverse):
    """(JᴴJ + μ²I)⁻¹ for vectors, from [[μI, J], [Jᴴ, −μI]], which does not square the condition number."""

    def __init__(self, systems: ColumnSystems, damping: float) -> None:
        matrix, self.damping = systems.matrix(0), damping
        shift = damping * sparse.eye_array(matrix.shape[0])
        if sparse.issparse(matrix):
            whole = sparse.block_array([[shift, matrix], [adjoint(matrix), -shift]], format="csc")
        else:
            whole = np.block([[shift.toarray(), matrix], [adjoint(matrix), -shift.toarray()]])
        self.factors = _pivoted(whole)
        self.work = SERIAL * self.factors.entries
        self._solve: Solve = self.factors.solve

    def set_border(self, border: Border) -> None:
        self._solve = bordered(self.factors.solve, border.doubled())

    def apply(self, b: Array, out: Array) -> None:
        assign(out, self._solve(np.concatenate([np.zeros_like(b), b]))[len(b) :] / -self.damping)
