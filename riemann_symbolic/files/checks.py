"""What every reader checks: the choice of an array, its soundness, and that it fits in memory."""

import contextlib
from collections.abc import Collection, Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ..errors import DataError
from ..memory import memory_limit

Matrix: TypeAlias = np.ndarray | csr_array


def choose(names: Collection[str], name: str | None, default: str | None = None) -> str:
    if not names:
        raise DataError("it holds no numeric array")
    if name is None:
        name = next(iter(names)) if len(names) == 1 else default
        problem = "it holds several arrays"
    else:
        problem = f"it holds no numeric array named {name!r}"
    if name is None or name not in names:
        raise DataError(f"{problem}; pass name= with one of {', '.join(map(repr, names))}")
    return name


def checked(matrix: Any) -> Matrix:
    if matrix.dtype.kind not in "biufc":
        raise DataError(f"the array holds {matrix.dtype}, not numbers")
    if not scipy.sparse.issparse(matrix):
        return native(matrix)
    if matrix.ndim > 2:
        raise DataError(f"the sparse array has shape {matrix.shape}; a matrix has at most two dimensions")
    require_sparse_memory(matrix.shape, matrix.data.size)
    if matrix.format in ("csr", "csc", "bsr"):  # conversion follows the indices without checking them
        with failure_means("the sparse matrix has malformed indices"):
            if (matrix.indptr[1:] < matrix.indptr[:-1]).any():  # SciPy skips this if indptr ends at 0
                raise ValueError("indptr must not decrease")
            matrix.check_format(full_check=True)
    result = csr_array(matrix if matrix.ndim == 2 else matrix.reshape(-1, 1))
    result.sum_duplicates()
    return result


def native(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def require_sparse_memory(shape: tuple[int, ...], entries: int) -> None:
    # However few the entries, there is a pointer per row, and any use needs a vector.
    require_memory(16 * (max(shape) + entries), f"a matrix of shape {shape} with {entries} entries")


def require_memory(needed: int, what: str) -> None:
    """Refuse before allocating: a system that overcommits kills the process instead of raising."""
    limit = memory_limit()
    if needed > limit:
        raise DataError(f"{what} needs {needed // 10**6:,} MB, and memory holds {limit // 10**6:,} MB")


@contextlib.contextmanager
def failure_means(cause: str) -> Iterator[None]:
    """The readers report damage with a dozen unrelated exception types."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"{cause} ({error})") from error
