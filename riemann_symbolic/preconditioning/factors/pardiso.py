"""Intel MKL's supernodal PARDISO, with nested dissection, if the `direct` extra has installed it.

It is called directly because pypardiso takes real matrices only, and neither reports the fill before it
factorises nor hands an order back.
"""

from __future__ import annotations

import ctypes
import re
import weakref
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csr_array

from ...errors import SetupFailed, TooLarge
from ...native.team import team
from .fill import Fill
from .library import Analysis, Factors, Library, Matrix, Pivots

_ANALYSE, _FACTORIZE, _SOLVE, _RELEASE = 11, 22, 33, -1
# Places in its table of settings, counted from 0.
_NO_DEFAULTS, _ORDERING, _GIVEN_ORDER, _PERTURBATION, _SCALING, _MATCHING = 0, 1, 4, 9, 10, 12
_ENTRIES, _MEGAFLOPS, _BUNCH_KAUFMAN, _ZERO_BASED = 17, 18, 20, 34
_METIS, _USE_ORDER, _RETURN_ORDER = 2, 1, 2
# Pivots below 10 to minus this power of the norm are raised to it.
_TINY_PIVOT = 13
_ERRORS = {-4: "the matrix is singular, or not positive definite", -7: "the matrix is singular"}
_TOO_LARGE = (-2, -8, -9)
# In the units of `costs`, for each row: what its ordering, and a solve for one column, take beyond SuperLU's.
SLOWER_ORDER, SLOWER_SOLVE = 3000, 100


@cache
def _mkl() -> ctypes.CDLL | None:
    with suppress(metadata.PackageNotFoundError, OSError):
        for file in metadata.files("mkl") or ():
            if re.fullmatch(r"libmkl_rt\.so[.\d]*|mkl_rt[.\d]*\.dll", file.name):
                return ctypes.CDLL(str(file.locate()))
    return None


def is_installed() -> bool:
    return _mkl() is not None


class Pardiso(Library):
    name, order_work, entry_work, flop_work = "PARDISO", 1200, 50, 0.12

    def analyse(self, matrix: Matrix, pivots: Pivots) -> Analysis:
        # A matching depends on the values, and the order on the matching.
        order = None if pivots is Pivots.FREE else np.zeros(matrix.shape[0], np.int32)
        handle = _Handle(matrix, pivots, order, _RETURN_ORDER)
        return Analysis(pivots, order, handle.fill)

    def factorize(self, matrix: Matrix, analysis: Analysis) -> Factors:
        handle = _Handle(matrix, analysis.pivots, analysis.order, _USE_ORDER)
        handle.call(_FACTORIZE)
        return handle


class _Handle(Factors):
    def __init__(self, matrix: csr_array, pivots: Pivots, order: np.ndarray | None, use: int) -> None:
        n, is_complex = matrix.shape[0], matrix.dtype.kind == "c"
        if matrix.nnz + n >= 2**31:
            raise TooLarge(f"{matrix.nnz:,} entries overflow PARDISO's 32-bit integers")
        is_half = pivots is Pivots.DEFINITE or (
            pivots is Pivots.STATIC and not (matrix != matrix.conj().T).nnz
        )
        if is_half:
            self._type = (4 if is_complex else 2) * (1 if pivots is Pivots.DEFINITE else -1)
        else:
            self._type = 13 if is_complex else 11
        self._matrix = _with_diagonal(sparse.triu(matrix) if is_half else matrix.tocoo())
        self._order = np.zeros(n, np.int32) if order is None else order
        self._state, self._settings = np.zeros(64, np.int64), np.zeros(64, np.int32)
        settings = self._settings
        settings[[_NO_DEFAULTS, _ZERO_BASED, _BUNCH_KAUFMAN]], settings[[_ENTRIES, _MEGAFLOPS]] = 1, -1
        settings[_ORDERING], settings[_PERTURBATION] = _METIS, _TINY_PIVOT
        settings[_GIVEN_ORDER] = 0 if order is None else use
        settings[[_SCALING, _MATCHING]] = pivots is Pivots.FREE
        weakref.finalize(self, _call, self._state, self._type, _RELEASE, self._matrix, self._order, settings)
        self.call(_ANALYSE)
        # The count of entries overflows into the negative.
        entries = float(settings[_ENTRIES]) if settings[_ENTRIES] > 0 else np.inf
        self.fill = Fill(entries * (1 + is_half), 1e6 * float(settings[_MEGAFLOPS]) / (1 if is_half else 2))
        self.entries = self.fill.entries

    def call(self, phase: int, b: np.ndarray | None = None, x: np.ndarray | None = None) -> None:
        if error := _call(self._state, self._type, phase, self._matrix, self._order, self._settings, b, x):
            if error in _TOO_LARGE:
                raise TooLarge("PARDISO ran out of memory or of 32-bit integers")
            raise SetupFailed(_ERRORS.get(error, f"PARDISO failed with error {error}"))

    def solve(self, b: np.ndarray) -> np.ndarray:
        b = np.array(b, self._matrix.dtype, order="F")
        self.call(_SOLVE, b, x := np.empty_like(b))
        return x


def _with_diagonal(entries: sparse.coo_array) -> csr_array:
    """Sorted, with 32-bit indices, and with every diagonal entry stored, as PARDISO requires."""
    steps = np.arange(entries.shape[0], dtype=np.int32)
    places = tuple(np.concatenate([indices, steps], dtype=np.int32) for indices in entries.coords)
    return csr_array((np.pad(entries.data, (0, len(steps))), places), shape=entries.shape)


def _call(
    state: np.ndarray,
    matrix_type: int,
    phase: int,
    matrix: csr_array,
    order: np.ndarray,
    settings: np.ndarray,
    b: np.ndarray | None = None,
    x: np.ndarray | None = None,
) -> int:
    mkl, n, error = _mkl(), matrix.shape[0], ctypes.c_int(0)
    assert mkl is not None
    count, messages = 1 if b is None else b.size // n, 0
    arguments: list[Any] = [
        state,
        1,
        1,
        matrix_type,
        phase,
        n,
        matrix.data,
        matrix.indptr,
        matrix.indices,
        order,
    ]
    pointers = [
        ctypes.byref(ctypes.c_int(a))
        if isinstance(a, int)
        else ctypes.c_void_p(None if a is None else a.ctypes.data)
        for a in (*arguments, count, settings, messages, b, x)
    ]
    # Solves run on one thread, since MKL's would spin beside ours between them.
    before = mkl.MKL_Set_Num_Threads_Local(team.most if phase == _FACTORIZE else 1)
    try:
        mkl.pardiso(*pointers, ctypes.byref(error))
    finally:
        mkl.MKL_Set_Num_Threads_Local(before)
    return error.value
