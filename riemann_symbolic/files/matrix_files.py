"""Tell a matrix file's format from its content, and hand it to that format's reader."""

import os
import re
from pathlib import Path, PurePath
from typing import IO

from ..errors import DataError
from .archives import is_tar, tar_member, unpacked
from .checks import Matrix, checked, failure_means, require_memory
from .entry_lists import read_edges, read_triplets
from .harwell_boeing import is_harwell_boeing, read_harwell_boeing
from .matlab import read_mat
from .matlab_hdf5 import read_mat_hdf5
from .matrix_market import is_matrix_market, read_matrix_market
from .numpy_files import read_npy, read_npz
from .tables import read_table
from .text import plain_text

_HEAD = 512  # bytes that hold every binary signature
_FORMATS = {
    "table": lambda text: read_table(text, is_declared=True),
    "table-decimal-point": lambda text: read_table(text, is_declared=True, decimal="."),
    "table-decimal-comma": lambda text: read_table(text, is_declared=True, decimal=","),
    "edges": lambda text: read_edges(text, first_index=1),
    "edges-from-0": lambda text: read_edges(text, first_index=0),
    "triplets": lambda text: read_triplets(text, first_index=1),
    "triplets-from-0": lambda text: read_triplets(text, first_index=0),
}


def read_matrix(
    path: str | os.PathLike[str], *, name: str | None = None, format: str | None = None
) -> Matrix:
    """Read a Matrix Market, Harwell-Boeing, Rutherford-Boeing, NumPy or MATLAB file, or a table of numbers.

    The file may be compressed, or in a tar archive. A sparse one gives a ``csr_array`` with sorted, unique
    indices, and a dense one an ``ndarray``. Nothing is unpickled or extracted to disk.

    ``name`` picks one array of several. A field of a MATLAB struct is named like ``"Problem.b"``, and
    SuiteSparse's main matrix is the default.

    ``format`` says what bare rows of numbers mean: ``"edges"`` or ``"triplets"`` (``"edges-from-0"`` and
    ``"triplets-from-0"`` if indices start at 0), or ``"table"``. ``"table-decimal-point"`` and
    ``"table-decimal-comma"`` also settle the decimal mark.

    Raises ``DataError`` if the content is malformed, ambiguous, truncated or too large for memory, and
    ``OSError`` if the file cannot be opened.
    """
    array = read_array(path, name, format)
    if array.ndim > 2:
        raise DataError(
            f"Cannot read {path}: the array has shape {array.shape}; a matrix has at most two dimensions"
        )
    return array


def read_array(path: str | os.PathLike[str], name: str | None, format: str | None = None) -> Matrix:
    """`read_matrix` for dense arrays of any dimension, such as a stack of matrices."""
    if format is not None and format not in _FORMATS:
        raise DataError(
            f"there is no format {format!r}; choose from {', '.join(map(repr, _FORMATS))}. "
            "Other files are told by their content"
        )
    path = Path(path).expanduser()
    with path.open("rb") as file:
        place, filename = str(path), PurePath(path)
        try:
            content = unpacked(file)
            if is_tar(_head(content)):
                filename, content, name = tar_member(content, name)
                place = f"{filename} in {path}"
            return _read(content, filename, name, format)
        except DataError as error:
            raise DataError(f"Cannot read {place}: {error}") from error.__cause__
        except MemoryError as error:
            raise DataError(f"Cannot read {place}: it declares more data than memory holds") from error


def _head(file: IO[bytes]) -> bytes:
    file.seek(0)
    head = file.read(_HEAD)
    file.seek(0)
    return head


def _read(file: IO[bytes], filename: PurePath, name: str | None, format: str | None) -> Matrix:
    size = file.seek(0, os.SEEK_END)
    head = _head(file)
    # The word alone may start a table's title; a real header ends in a version and a byte order.
    is_mat = head[124:128] in (b"\0\1IM", b"\1\0MI") or head.startswith(b"MATLAB 5.0 MAT-file")
    if head.startswith(b"\x89HDF"):
        raise DataError(
            "it is HDF5 without MATLAB's header, so rows cannot be told from columns; read it with h5py"
        )
    if head.startswith(b"# Created by Octave"):
        raise DataError("Octave's text format is not supported; save it again with save('-v7', file, 'A')")
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("it is a spreadsheet's workbook; save the sheet as CSV")
    if is_tar(head):
        raise DataError("it is an archive within an archive; unpack the outer one")
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        _refuse_options("an .npz archive", format=format)
        with failure_means("the .npz archive is truncated or damaged"):
            return read_npz(file, name)
    if head.startswith(b"MATLAB 7.3 MAT-file") or head[124:128] in (b"\0\2IM", b"\2\0MI"):
        _refuse_options("a .mat file", format=format)
        with failure_means("the v7.3 .mat file is truncated or damaged"):
            return read_mat_hdf5(file, name)
    # Version 4 has no signature, but starts with a small integer.
    if is_mat or (".mat" in map(str.lower, filename.suffixes) and b"\0" in head[:4]):
        _refuse_options("a .mat file", format=format)
        with failure_means("the .mat file is truncated or damaged"):
            return read_mat(file, name)
    if head.startswith(b"\x93NUMPY"):
        _refuse_options("an .npy file", name=name, format=format)
        with failure_means("the .npy file is truncated or damaged"):
            return checked(read_npy(file, size))
    require_memory(2 * size, "the text")
    return _read_text(plain_text(file.read(size)), filename, name, format)


def _read_text(text: bytes, filename: PurePath, name: str | None, format: str | None) -> Matrix:
    if not text or text.isspace():
        raise DataError("the file is empty")
    if is_matrix_market(text):
        _refuse_options("a Matrix Market file", name=name, format=format)
        return read_matrix_market(text)
    if is_harwell_boeing(text):
        _refuse_options("a Harwell-Boeing file", format=format)
        return read_harwell_boeing(text, name)
    _refuse_options("text", name=name)
    if format is not None:
        return _FORMATS[format](text)
    # Without its banner, the size line and the entries would pass for a table.
    if ".mtx" in map(str.lower, filename.suffixes):
        raise DataError(
            "it lacks a banner such as '%%MatrixMarket matrix coordinate real general'; "
            "add one, or pass format='triplets', 'edges' or 'table'"
        )
    if any(re.fullmatch(r"\.(rb|hb|[rcip][surhz][ae])", suffix.lower()) for suffix in filename.suffixes[-2:]):
        raise DataError(
            "its Harwell-Boeing header is truncated or damaged: it needs a line with a type such as RUA "
            "and the sizes, then one with Fortran formats such as (16I5)"
        )
    return read_table(text, is_declared=False)


def _refuse_options(kind: str, **options: str | None) -> None:
    for option, value in options.items():
        if value is not None:
            raise DataError(f"{option}={value!r} does not apply to {kind}; leave it out")
