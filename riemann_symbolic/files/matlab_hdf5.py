"""MATLAB 7.3 files, which are HDF5 with every array transposed."""

import math
from typing import IO, Any

import numpy as np
from scipy.sparse import csc_array

from ..errors import DataError
from .checks import Matrix, checked, choose, native, require_memory, require_sparse_memory
from .matlab import SUITESPARSE_MATRIX, widened

_NUMERIC = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def read_mat_hdf5(file: IO[bytes], name: str | None) -> Matrix:
    try:
        import h5py
    except ImportError:
        raise DataError(
            "MATLAB v7.3 needs h5py: pip install 'riemann-symbolic[hdf5]', "
            "or save the file again with save(file, 'A', '-v7')"
        ) from None
    arrays = {}

    def collect(path: str, node: Any) -> None:
        # '#refs#' holds the contents of cells and of arrays of structs.
        if not path.startswith("#") and _matlab_class(node) in _NUMERIC:
            arrays[path.replace("/", ".")] = node

    with h5py.File(file, "r") as root:
        root.visititems(collect)  # follows no link to another file
        node = arrays[choose(arrays, name, default=SUITESPARSE_MATRIX)]
        if "MATLAB_sparse" not in node.attrs:
            return widened(checked(_dense(node)))
        if not all(isinstance(node.get(part, getlink=True), h5py.HardLink) for part in node):
            raise DataError("the sparse matrix links to data elsewhere, which is never read")
        return widened(checked(_sparse(node)))


def _matlab_class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _dense(dataset: Any) -> np.ndarray:
    values = _values(dataset)
    if not dataset.attrs.get("MATLAB_empty", 0):
        return values.T
    shape = values.ravel().tolist()  # an empty array stores its shape instead
    if math.prod(shape):
        raise ValueError(f"an array of shape {shape} is marked empty")
    return np.zeros(shape)


def _sparse(group: Any) -> csc_array:
    pointers = _values(group["jc"]).ravel()
    # A matrix of zeros has neither rows nor values.
    rows = _values(group["ir"]).ravel() if "ir" in group else np.zeros(0, int)
    values = _values(group["data"]).ravel() if "data" in group else np.zeros(0)
    shape = int(group.attrs["MATLAB_sparse"]), len(pointers) - 1
    require_sparse_memory(shape, len(values))
    if not {pointers.dtype.kind, rows.dtype.kind} <= set("iu"):
        raise ValueError("the sparse matrix's indices are not integers")
    return csc_array((values, rows.astype(np.int64), pointers.astype(np.int64)), shape=shape)


def _values(dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise DataError("the array links to data elsewhere, which is never read")
    require_memory(2 * dataset.size * max(dataset.dtype.itemsize, 8), f"an array of {dataset.size} entries")
    stored = np.asarray(dataset)
    if not stored.dtype.names:
        return native(stored)
    is_single = stored["real"].dtype.char == stored["imag"].dtype.char == "f"
    values = stored["real"].astype(np.complex64 if is_single else np.complex128)
    values.imag = stored["imag"]
    return values
