"""Gathers and scatters in NumPy: the meaning of the operations in `stacks`."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...errors import DataError
from . import elementary


def first_bad_index(numbers: np.ndarray, limit: int) -> str | None:
    """What is wrong with the first that is not a whole number from 0 to limit − 1."""
    numbers = numbers.ravel()
    is_good = (numbers >= 0) & (numbers < limit) & (numbers == np.floor(numbers))
    if is_good.all():
        return None
    position = int(is_good.argmin())
    value = float(numbers[position])
    if not value.is_integer():
        return f"{value!r} at position {position}, which is not a whole number"
    fault = "negative; indices do not count from the end" if value < 0 else f"beyond the last, {limit - 1}"
    return f"{value:.0f} at position {position}, which is {fault}"


def checked_places(numbers: np.ndarray, limit: int, what: str) -> np.ndarray:
    if fault := first_bad_index(numbers, limit):
        raise DataError(f"{what} is {fault}")
    return numbers.astype(np.int32)


def arithmetic(name: str, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if name in ("divide", "mod"):
        if not b.all():
            raise DataError("an index is computed with a division by zero")
        if name == "mod" and np.abs(a).max(initial=0) >= 2**53:
            raise DataError("an index is the remainder of a number beyond 2⁵³, whose last digits are lost")
    return getattr(np, name)(a, b)


def selection(where: np.ndarray, limit: int) -> sparse.csr_array:
    count = len(where)
    starts = np.arange(count + 1, dtype=np.int32)
    return sparse.csr_array((np.ones(count), where.ravel(), starts), shape=(count, limit))


def incidence(where: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The terms of item i are members[starts[i]:starts[i + 1]], in rising order. Gives starts and members."""
    by_items = selection(where, limit).tocsc()
    return by_items.indptr.astype(np.int32, copy=False), by_items.indices.astype(np.int32, copy=False)


def each(value: np.ndarray, count: int) -> np.ndarray:
    """As a stack, also if it is one matrix for all items."""
    return np.broadcast_to(value, (count, *value.shape[-2:]))


def collect(terms: np.ndarray, where: np.ndarray, limit: int) -> np.ndarray:
    rows, cols = terms.shape[-2:]
    flat = each(terms, len(where)).reshape(len(where), rows * cols)
    return (selection(where, limit).T @ flat).reshape(limit, rows, cols)


def collect_peak(limit: int, exponents: np.ndarray, mask: np.ndarray, where: np.ndarray) -> np.ndarray:
    counted = each(np.where(mask != 0, exponents, -np.inf), len(where))
    peaks = np.full((limit, *counted.shape[1:]), -np.inf)
    for i, j in np.ndindex(counted.shape[1:]):
        np.maximum.at(peaks[:, i, j], where.ravel(), counted[:, i, j])
    return np.where(peaks == -np.inf, elementary.NO_EXPONENT, peaks)


def entries_at(data: Any, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    if not len(rows):
        return np.zeros(rows.shape, data.dtype)
    data = sparse.csr_array(data) if sparse.issparse(data) else data
    return np.asarray(data[rows.ravel(), cols.ravel()]).reshape(rows.shape)
