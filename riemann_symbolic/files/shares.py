"""One process's share of a file's rows, read without ever holding the others.

That serves .npy files, SciPy's CSR archives and plain Matrix Market lists. For any other file, and for one
that is at fault, the answer is None: `read_array` then reads it whole, or says what is wrong.
"""

import contextlib
import mmap
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from .checks import Matrix, native
from .matrix_market import _checked_blocks, _read_header, is_matrix_market
from .triangles import mirrored

# From the number of rows, the first of the share and its end.
Share = Callable[[int], tuple[int, int]]
_HEAD = 1 << 16


def read_share(path: Path, share: Share) -> Matrix | None:
    # The readers report damage with a dozen unrelated exception types.
    with contextlib.suppress(Exception):
        with path.open("rb") as file:
            head = file.read(_HEAD) if path.is_file() else b""
        if head.startswith(b"\x93NUMPY"):
            return _of_npy(path, share)
        if head.startswith(b"PK\3\4"):
            return _of_npz(path, share)
        if head.startswith(b"%%") and is_matrix_market(head):
            return _of_matrix_market(path, share)
    return None


def _of_npy(path: Path, share: Share) -> np.ndarray | None:
    array: Any = np.load(path, mmap_mode="r", allow_pickle=False)
    is_plain = array.ndim in (1, 2) and len(array) > 1 and array.offset + array.nbytes == path.stat().st_size
    return native(np.array(array[slice(*share(len(array)))])) if is_plain else None


def _of_npz(path: Path, share: Share) -> csr_array | None:
    with zipfile.ZipFile(path) as archive:

        def part(name: str, first: int, stop: int) -> np.ndarray:
            with archive.open(f"{name}.npy") as member:
                np.lib.format.read_magic(member)
                _, _, dtype = np.lib.format.read_array_header_1_0(member)
                member.seek(first * dtype.itemsize, 1)
                return native(
                    np.frombuffer(member.read((stop - first) * dtype.itemsize), dtype, stop - first)
                )

        with archive.open("format.npy") as member:
            layout = np.lib.format.read_array(member, allow_pickle=False).astype(str).item()
        rows, cols = part("shape", 0, 2).tolist()
        if layout != "csr" or 1 in (rows, cols):
            return None
        first, stop = share(rows)
        indptr = part("indptr", first, stop + 1)
        data, indices = (part(name, int(indptr[0]), int(indptr[-1])) for name in ("data", "indices"))
    if indices.dtype.kind not in "iu" or (first == 0 and indptr[0]):
        return None
    matrix = csr_array((data, indices, indptr - indptr[0]), shape=(stop - first, cols))
    matrix.check_format(full_check=True)
    return matrix


def _of_matrix_market(path: Path, share: Share) -> csr_array | None:
    with path.open("rb") as file:
        text: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    header = _read_header(text)
    if header.format != "coordinate" or 1 in header.shape:
        return None
    (first, stop), is_whole = share(header.shape[0]), header.symmetry == "general"
    kept = [np.zeros((0, len(header.columns)))]
    for block in _checked_blocks(text, header):
        if not (words := bytes(block).strip()):
            continue
        entries = np.fromstring(words, sep=" ").reshape(-1, len(header.columns))
        places = entries[:, :2] - 1
        if not (np.isfinite(entries).all() and (places >= 0).all() and (places < header.shape).all()):
            return None
        is_own = (first <= places) & (places < stop)
        kept.append(entries[is_own[:, 0] if is_whole else is_own.any(axis=1)])
    row, col, *parts = np.concatenate(kept).T
    data = np.ones(len(row)) if not parts else parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
    listed = coo_array((data, (row.astype(np.int64) - 1, col.astype(np.int64) - 1)), shape=header.shape)
    listed = listed if is_whole else mirrored(listed, header.symmetry)
    own = (first <= listed.row) & (listed.row < stop)
    shape = stop - first, header.shape[1]
    matrix = csr_array((listed.data[own], (listed.row[own] - first, listed.col[own])), shape=shape)
    if header.field == "pattern":
        matrix.data[:] = 1  # a position listed twice is still one position
    return matrix
