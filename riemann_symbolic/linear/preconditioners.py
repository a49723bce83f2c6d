"""Jacobi, multigrid and direct approximations of the inverse of a set of column systems."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sparse

from ..compiler.factorization import adjoint
from .bordering import Border, Solve, bordered, bordered_columns
from .columns import ColumnSystems, nudge, plus_diagonal
from .direct import Factors, SetupFailed, factorize
from .multigrid import Multigrid
from .rows import rows_of

Array = np.ndarray
Built = TypeVar("Built")
# SuperLU's triangular solves and NumPy's passes run on one thread, entry for entry this much slower.
_SERIAL = 4


class Inverse(ABC):
    """Acts on rows × columns blocks. `work` counts the entries that one application touches."""

    work: int

    @abstractmethod
    def apply(self, b: Array, out: Array) -> None: ...


def _first_that_works(build: Callable[[Any], Built], matrices: Iterable[Any]) -> Built:
    failure = SetupFailed("there is no matrix to try")
    for matrix in matrices:
        try:
            return build(matrix)
        except SetupFailed as error:
            failure = error
    raise failure


def _assign(out: Array, value: Array) -> None:
    out[...] = value if out.dtype.kind == "c" else value.real


class Jacobi(Inverse):
    def __init__(self, systems: ColumnSystems) -> None:
        self.forth, self.back = systems.forth, systems.back
        self.reciprocals = 1 / systems.positive_diagonals()
        self.work = self.reciprocals.size * _SERIAL * (1 if systems.shape[1] == 1 else 4)

    def apply(self, b: Array, out: Array) -> None:
        if b.shape[1] == 1:
            np.multiply(b, self.reciprocals, out=out)
        else:
            _assign(out, (b @ self.forth * self.reciprocals) @ self.back)


class _Shared(Inverse):
    """One definite matrix for all columns: shifted until they are definite, the systems coincide.

    Alone in a problem, a constant factor does not matter to the Krylov method, and its pass is saved.
    """

    def __init__(self, systems: ColumnSystems, is_alone: bool) -> None:
        self.is_alone = is_alone
        self.right = systems.forth @ systems.back / systems.unit
        self.right = self.right.real if systems.is_real else self.right
        size = float(self.right.trace().real) / len(self.right)
        self.factor = (
            size if np.allclose(self.right, size * np.eye(len(self.right)), 0, 1e-10 * size) else None
        )


class Amg(_Shared):
    def __init__(self, systems: ColumnSystems, is_complex: bool, is_alone: bool, threaded: bool) -> None:
        super().__init__(systems, is_alone)
        self.is_embedded = False

        def build(matrix: Any) -> Multigrid:
            matrix, columns = sparse.csr_array(matrix), systems.shape[1]
            self.is_embedded = matrix.dtype.kind == "c"
            if self.is_embedded:
                real = sparse.block_array(
                    [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr"
                )
                real.eliminate_zeros()
                return Multigrid(real, columns, threaded)
            return Multigrid(matrix, columns * (1 + is_complex), threaded)

        self.cycle = _first_that_works(build, systems.definite_candidates())
        self.work = self.cycle.work

    def apply(self, b: Array, out: Array) -> None:
        b = b if self.factor is not None else b @ self.right
        if self.is_embedded:
            source = np.concatenate([b.real, b.imag])
            target = np.empty_like(source)
            self.cycle(source.ravel(), target.ravel())
            out.real, out.imag = target[: len(b)], target[len(b) :]
        else:
            self.cycle(b.reshape(-1).view(np.float64), out.reshape(-1).view(np.float64))
        if not self.is_alone:
            out *= (self.factor or 1.0) / self.cycle.scale


class DefiniteDirect(_Shared):
    def __init__(self, systems: ColumnSystems, nearness: float | None, is_alone: bool) -> None:
        super().__init__(systems, is_alone)
        self.attempts = 0

        def build(matrix: Any) -> Factors:
            self.attempts += 1
            return factorize(matrix, definite=True)

        self.factors = _first_that_works(build, systems.definite_candidates(nearness, regularity=1e-13))
        self.work = self.factors.entries * (2 + systems.shape[1] // 3)

    def apply(self, b: Array, out: Array) -> None:
        b = b if self.factor is not None else b @ self.right
        if self.factors.symmetric is None:
            out[...] = self.factors.solve(b)
        else:
            self.factors.symmetric.solve_into(b.view(np.float64), out.view(np.float64))
        if not self.is_alone:
            out *= self.factor or 1.0


def _pivoted(matrix: Any) -> Factors:
    """A matrix that is exactly singular is nudged; the border removes what the nudge amplifies."""

    def nudged() -> Iterable[Any]:
        yield matrix
        yield plus_diagonal(matrix, nudge(rows_of(matrix).norms, 1e-10))

    return _first_that_works(lambda candidate: factorize(candidate, definite=False), nudged())


class Direct(Inverse):
    """The exact inverse on the tangent space, once `set_border` or `set_normals` has been called."""

    def __init__(self, systems: ColumnSystems) -> None:
        self.forth, self.back = systems.forth, systems.back
        self.factors = [_pivoted(systems.matrix(j)) for j in range(systems.shape[1])]
        self.work = _SERIAL * sum(factors.entries for factors in self.factors)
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
        _assign(out, self._solve(b))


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
        self.work = _SERIAL * self.factors.entries
        self._solve: Solve = self.factors.solve

    def set_border(self, border: Border) -> None:
        self._solve = bordered(self.factors.solve, border.doubled())

    def apply(self, b: Array, out: Array) -> None:
        _assign(out, self._solve(np.concatenate([np.zeros_like(b), b]))[len(b) :] / -self.damping)
