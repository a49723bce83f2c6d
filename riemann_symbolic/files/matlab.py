"""MATLAB files up to version 7, checked and given their declared precision before SciPy reads them."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.io

from .checks import Matrix, checked, choose, require_memory

SUITESPARSE_MATRIX = "Problem.A"

# MATLAB's codes for the type of an element, and for the class of an array.
_MAT_ARRAY, _MAT_COMPRESSED = 14, 15
_MAT_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MAT_PLAIN = {*_MAT_NUMBERS, 16, 17, 18}
_MAT_FLOAT32, _MAT_FLOAT64 = 7, 9
_MAT_CHAR, _MAT_SPARSE, _MAT_SINGLE, _MAT_UINT64, _MAT_OPAQUE = 4, 5, 7, 15, 17


def read_mat(file: IO[bytes], name: str | None) -> Matrix:
    head = file.read(128)
    if b"\0" not in head[:4]:
        order = {b"IM": "<", b"MI": ">"}.get(head[126:])
        if order is None:
            raise ValueError("its header is incomplete")
        file = io.BytesIO(b"".join([head, *_mat_variables(memoryview(file.read()), order)]))
    variables = scipy.io.loadmat(file, spmatrix=False)
    arrays = dict(pair for key in variables if key[:2] != "__" for pair in _numeric(key, variables[key]))
    return widened(checked(arrays[choose(arrays, name, default=SUITESPARSE_MATRIX)]))


def widened(matrix: Matrix) -> Matrix:
    """Logicals and narrow integers as doubles: their arithmetic would wrap around."""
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
            require_memory(3 * size, "a variable")
            content = memoryview(stream.decompress(stream.unconsumed_tail, size + 8))
            if not stream.eof:
                raise ValueError("a compressed variable does not end where it should")
        _check_mat_array(content, order)
        content = _in_declared_precision(content, order)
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
    if _MAT_CHAR <= array_class <= _MAT_UINT64:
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


def _in_declared_precision(array: memoryview, order: str) -> memoryview:
    """The array with its values stored as its class says; the same object if they already are.

    MATLAB stores the real and the imaginary part each in the narrowest type that holds it. SciPy goes by
    that type: any real part of four bytes gives complex64, which rounds both parts.
    """
    if not len(array):
        return array
    stored = list(_mat_elements(array, order))
    parts = [(k, _in_declared_precision(part, order) if k == _MAT_ARRAY else part) for k, part in stored]
    flags, _ = struct.unpack(order + "II", parts[0][1])
    array_class, is_complex, is_logical = flags & 0xFF, flags >> 11 & 1, flags >> 9 & 1
    is_floating = _MAT_SPARSE <= array_class <= _MAT_SINGLE and not is_logical
    if is_floating or (is_complex and _MAT_SPARSE <= array_class <= _MAT_UINT64):
        wanted = _MAT_FLOAT32 if array_class == _MAT_SINGLE else _MAT_FLOAT64
        for place in range(-1 - is_complex, 0):
            kind, content = parts[place]
            if kind != wanted:
                values = np.frombuffer(content, order + _MAT_NUMBERS[kind])
                require_memory(24 * values.size, "a variable")
                parts[place] = wanted, values.astype(order + _MAT_NUMBERS[wanted]).view(np.uint8).data
    if all(new is old for (_, new), (_, old) in zip(parts, stored, strict=True)):
        return array
    tagged = ((struct.pack(order + "II", k, len(part)), part, bytes(-len(part) % 8)) for k, part in parts)
    return memoryview(b"".join(piece for element in tagged for piece in element))
