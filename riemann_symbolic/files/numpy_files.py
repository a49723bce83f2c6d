"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is unpickled."""

import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse

from ..errors import DataError
from .checks import Matrix, checked, choose, failure_means, native, require_memory, require_sparse_memory


def read_npy(file: IO[bytes], size: int) -> np.ndarray:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise DataError(
            "it holds pickled Python objects, which are never loaded; save a numeric array with "
            "numpy.save, or a sparse one with scipy.sparse.save_npz"
        )
    promised, present = math.prod(shape) * dtype.itemsize, size - file.tell()
    require_memory(promised, f"an array of shape {shape}")
    if promised != present:
        cause = "the file is truncated" if present < promised else "more data follows the array"
        raise DataError(f"{cause}: the header promises {promised} bytes, and {present} follow")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npz(file: IO[bytes], name: str | None) -> Matrix:
    with zipfile.ZipFile(file) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}

        def load(key: str) -> np.ndarray:
            with archive.open(members[key]) as member:
                return read_npy(member, members[key].file_size)

        if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise DataError("it is a spreadsheet's workbook; save the sheet as CSV")
        if not members:
            raise DataError("the zip archive holds no NumPy array; unpack it and read the file inside")
        if not {"format", "shape", "data"} <= members.keys():
            return checked(load(choose(members, name)))
        if name is not None:
            raise DataError(f"it holds one sparse matrix, without a name; leave out name={name!r}")
        require_memory(sum(member.file_size for member in members.values()), "the sparse matrix")
        return checked(_assemble({key: load(key) for key in members}))


def _assemble(parts: dict[str, np.ndarray]) -> Any:
    """What ``load_npz`` builds, without its silent rounding of indices and dropping of entries."""
    for key in parts.keys() & {"shape", "indices", "indptr", "row", "col", "coords", "offsets"}:
        if parts[key].dtype.kind not in "iu":
            raise DataError(f"the sparse matrix's {key!r} must be integers, not {parts[key].dtype}")
    layout, shape, data = parts["format"].astype(str).item(), tuple(parts["shape"].tolist()), parts["data"]
    data = native(data)
    require_sparse_memory(shape, data.size)
    with failure_means("the sparse matrix is malformed"):
        if layout == "coo":
            coords = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
            return scipy.sparse.coo_array((data, tuple(coords)), shape=shape)
        if layout == "dia":
            matrix = scipy.sparse.dia_array((data, parts["offsets"]), shape=shape)
            if not np.array_equal(matrix.offsets, parts["offsets"]):
                raise ValueError("an offset is out of range")
            return matrix
        if layout not in ("csr", "csc", "bsr"):
            raise ValueError(f"unknown format {layout!r}")
        if parts["indptr"][-1] != len(data):
            raise ValueError(f"indptr ends at {parts['indptr'][-1]}, but there are {len(data)} values")
        if layout == "bsr" and np.remainder(shape, data.shape[1:]).any():
            raise ValueError("the blocks do not tile the shape")
        build = getattr(scipy.sparse, f"{layout}_array")
        return build((data, parts["indices"], parts["indptr"]), shape=shape)
