"""Read a matrix from a Matrix Market, NumPy or MATLAB file, or say why it cannot be read."""

import bz2
import contextlib
import gzip
import io
import math
import os
import struct
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.sparse import csr_array

from ..errors import DataError
from ..memory import memory_limit
from . import matrix_market

# MATLAB's codes for the type of an element, and for the class of an array.
_MAT_ARRAY, _MAT_COMPRESSED = 14, 15
_MAT_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MAT_CHAR, _MAT_SPARSE, _MAT_OPAQUE = 4, 5, 17


def read_matrix(path: str | os.PathLike[str], *, name: str | None = None) -> np.ndarray | csr_array:
    """Read a Matrix Market, ``.npy``, ``.npz`` or ``.mat`` file, which gzip or bzip2 may have compressed.

    A sparse file gives a ``csr_array`` with sorted, unique indices, and a dense one an ``ndarray``.
    ``name`` picks one array of several in an ``.npz`` or ``.mat`` file. A field of a MATLAB struct is
    named like ``"Problem.b"``, and SuiteSparse's ``Problem.A`` is the default. Nothing is unpickled.

    Raises ``DataError`` if the content is malformed, ambiguous, truncated or too large for memory, and
    ``OSError`` if the file cannot be opened.
    """
    array = read_array(path, name)
    if array.ndim > 2:
        raise DataError(
            f"Cannot read {path}: the array has shape {array.shape}; a matrix has at most two dimensions"
        )
    return array


def read_array(path: str | os.PathLike[str], name: str | None) -> np.ndarray | csr_array:
    """`read_matrix` for dense arrays of any dimension, such as a stack of matrices."""
    path = Path(path).expanduser()
    with path.open("rb") as file:
        try:
            return _read(_unpacked(file), path, name)
        except DataError as error:
            raise DataError(f"Cannot read {path}: {error}") from error.__cause__
        except MemoryError as error:
            raise DataError(f"Cannot read {path}: it declares more data than memory holds") from error


def _read(file: IO[bytes], path: Path, name: str | None) -> np.ndarray | csr_array:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    head = file.read(512)
    file.seek(0)
    if head.startswith(b"PK"):
        with _failure_means("the .npz archive is truncated or damaged"):
            return _read_npz(file, name)
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head[:6] + head[124:128] == b"MATLAB\0\2IM":
        raise DataError("MATLAB v7.3 (HDF5) is not supported; save it again with save(file, 'A', '-v7')")
    if head.startswith(b"# Created by Octave"):
        raise DataError("Octave's text format is not supported; save it again with save('-v7', file, 'A')")
    if head[257:262] == b"ustar":
        raise DataError("it is a tar archive; unpack it and read the matrix file inside")
    # Version 4 has no signature, but starts with a small integer.
    if head.startswith(b"MATLAB") or (".mat" in map(str.lower, path.suffixes) and b"\0" in head[:4]):
        with _failure_means("the .mat file is truncated or damaged"):
            return _read_mat(file, name)
    if name is not None:
        raise DataError(f"name={name!r} picks an array of an .npz or .mat file, and this is neither")
    if head.startswith(b"\x93NUMPY"):
        with _failure_means("the .npy file is truncated or damaged"):
            return _checked(_read_npy(file, size))
    _require_memory(2 * size, "the text")
    text = matrix_market.plain_text(file.read(size))
    header = matrix_market.read_header(text)
    if header.format == "array":
        _require_memory(8 * math.prod(header.shape), f"a dense matrix of shape {header.shape}")
    _require_sparse_memory(header.shape, header.entries if header.format == "coordinate" else 0)
    return matrix_market.read_entries(text, header)


def _unpacked(file: IO[bytes]) -> IO[bytes]:
    """The content, seekable. It is told by its first bytes: browsers unpack files without renaming them."""
    if not file.seekable():
        file = io.BytesIO(file.read())
    magic = file.read(3)
    file.seek(0)
    if not magic.startswith((b"\x1f\x8b", b"BZh")):
        return file
    content = io.BytesIO()
    with (
        _failure_means("the compressed file is truncated or damaged"),
        bz2.BZ2File(file) if magic == b"BZh" else gzip.GzipFile(fileobj=file) as packed,
    ):
        while block := packed.read(1 << 24):
            content.write(block)
            _require_memory(2 * content.tell(), "the unpacked file")
    return content


def _read_npy(file: IO[bytes], size: int) -> np.ndarray:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise DataError(
            "it holds pickled Python objects, which are never loaded; save a numeric array with "
            "numpy.save, or a sparse one with scipy.sparse.save_npz"
        )
    promised, present = math.prod(shape) * dtype.itemsize, size - file.tell()
    _require_memory(promised, f"an array of shape {shape}")
    if promised != present:
        cause = "the file is truncated" if present < promised else "more data follows the array"
        raise DataError(f"{cause}: the header promises {promised} bytes, and {present} follow")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_npz(file: IO[bytes], name: str | None) -> np.ndarray | csr_array:
    with zipfile.ZipFile(file) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}

        def load(key: str) -> np.ndarray:
            with archive.open(members[key]) as member:
                return _read_npy(member, members[key].file_size)

        if not members:
            raise DataError("the zip archive holds no NumPy array; unpack it and read the file inside")
        if not {"format", "shape", "data"} <= members.keys():
            return _checked(load(_choose(members, name)))
        if name is not None:
            raise DataError(f"it holds one sparse matrix, without a name; leave out name={name!r}")
        _require_memory(sum(member.file_size for member in members.values()), "the sparse matrix")
        return _checked(_assemble({key: load(key) for key in members}))


def _assemble(parts: dict[str, np.ndarray]) -> Any:
    """What ``load_npz`` builds, without its silent rounding of indices and dropping of entries."""
    for key in parts.keys() & {"shape", "indices", "indptr", "row", "col", "coords", "offsets"}:
        if parts[key].dtype.kind not in "iu":
            raise DataError(f"the sparse matrix's {key!r} must be integers, not {parts[key].dtype}")
    layout, shape, data = parts["format"].astype(str).item(), tuple(parts["shape"].tolist()), parts["data"]
    data = _native(data)
    _require_sparse_memory(shape, data.size)
    with _failure_means("the sparse matrix is malformed"):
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


def _read_mat(file: IO[bytes], name: str | None) -> np.ndarray | csr_array:
    head = file.read(128)
    if b"\0" not in head[:4]:
        order = {b"IM": "<", b"MI": ">"}.get(head[126:])
        if order is None:
            raise ValueError("its header is incomplete")
        file = io.BytesIO(b"".join([head, *_mat_variables(memoryview(file.read()), order)]))
    variables = scipy.io.loadmat(file, spmatrix=False)
    arrays = dict(pair for key in variables if key[:2] != "__" for pair in _numeric(key, variables[key]))
    matrix = _checked(arrays[_choose(arrays, name, default="Problem.A")])
    # MATLAB stores whole-valued doubles as narrow integers, whose arithmetic would wrap around.
    return matrix.astype(float) if matrix.dtype.kind in "biu" and matrix.dtype.itemsize < 8 else matrix


def _numeric(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a MATLAB variable, by dotted name."""
    if not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names and value.size == 1 and type(value) is np.ndarray:
        for field in value.dtype.names:
            yield from _numeric(f"{name}.{field}", value[field].item())


def _mat_variables(data: memoryview, order: str) -> Iterator[bytes | memoryview]:
    """The variables, unpacked and checked: SciPy trusts their tags, and crashes on a damaged one."""
    for kind, content in _mat_elements(data, order):
        if kind == _MAT_COMPRESSED:
            stream = zlib.decompressobj()
            kind, size = struct.unpack(order + "II", stream.decompress(content, 8))
            _require_memory(3 * size, "a variable")
            content = memoryview(stream.decompress(stream.unconsumed_tail, size + 8))
            if not stream.eof:
                raise ValueError("a compressed variable does not end where it should")
        _check_mat_array(content, order)
        yield struct.pack(order + "II", kind, len(content))
        yield content


def _mat_elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data):
        kind, size = struct.unpack_from(order + "II", data)
        if kind >> 16:  # a small element shares its eight bytes with its tag
            yield kind & 0xFFFF, data[4 : 4 + min(kind >> 16, 4)]
            size = 0
        elif size > len(data) - 8:
            raise ValueError(f"an element promises {size} bytes, and {len(data) - 8} follow")
        else:
            yield kind, data[8 : 8 + size]
        data = data[8 + size + (0 if kind == _MAT_COMPRESSED else -size % 8) :]


def _check_mat_array(data: memoryview, order: str) -> None:
    if not len(data):
        return
    parts = list(_mat_elements(data, order))
    flags, _ = struct.unpack(order + "II", parts[0][1])
    array_class, is_complex = flags & 0xFF, flags >> 11 & 1
    if _MAT_CHAR <= array_class <= 15:
        expected = (6 if array_class == _MAT_SPARSE else 4) + is_complex
        if len(parts) != expected or not all(kind in _MAT_PLAIN for kind, _ in parts):
            raise ValueError("an array's parts do not match its class")
    if array_class != _MAT_OPAQUE:
        shape = np.frombuffer(parts[1][1], order + "i4").tolist()
        # SciPy fills in a cell, a struct or a blank string before it looks for the content.
        too_many = array_class != _MAT_SPARSE and math.prod(shape) > len(data)
        if too_many or min(shape) < 0:
            raise ValueError(f"an array of shape {tuple(shape)} has only {len(data)} bytes")
    for kind, content in parts:
        if kind == _MAT_ARRAY:
            _check_mat_array(content, order)


def _choose(names: Collection[str], name: str | None, default: str | None = None) -> str:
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


def _checked(matrix: Any) -> np.ndarray | csr_array:
    if matrix.dtype.kind not in "biufc":
        raise DataError(f"the array holds {matrix.dtype}, not numbers")
    if not scipy.sparse.issparse(matrix):
        return _native(matrix)
    if matrix.ndim > 2:
        raise DataError(f"the sparse array has shape {matrix.shape}; a matrix has at most two dimensions")
    _require_sparse_memory(matrix.shape, matrix.data.size)
    if matrix.format in ("csr", "csc", "bsr"):  # conversion follows the indices without checking them
        with _failure_means("the sparse matrix has malformed indices"):
            if (matrix.indptr[1:] < matrix.indptr[:-1]).any():  # SciPy skips this if indptr ends at 0
                raise ValueError("indptr must not decrease")
            matrix.check_format(full_check=True)
    result = csr_array(matrix if matrix.ndim == 2 else matrix.reshape(-1, 1))
    result.sum_duplicates()
    return result


def _native(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _require_sparse_memory(shape: tuple[int, ...], entries: int) -> None:
    # However few the entries, there is a pointer per row, and any use needs a vector.
    _require_memory(16 * (max(shape) + entries), f"a matrix of shape {shape} with {entries} entries")


def _require_memory(needed: int, what: str) -> None:
    """Refuse before allocating: a system that overcommits kills the process instead of raising."""
    limit = memory_limit()
    if needed > limit:
        raise DataError(f"{what} needs {needed // 10**6:,} MB, and memory holds {limit // 10**6:,} MB")


@contextlib.contextmanager
def _failure_means(cause: str) -> Iterator[None]:
    """The readers report damage with a dozen unrelated exception types."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"{cause} ({error})") from error
