"""MATLAB's narrow storage, and its version 7.3."""

import itertools
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from riemann_symbolic import DataError, read_matrix

TYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 9, "i8": 12}
STRUCT, SPARSE, DOUBLE, SINGLE, INT32 = 2, 5, 6, 7, 12
# Written by MATLAB itself, and installed with SciPy.
SAMPLES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
HEADER_73 = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"


def element(order, kind, content):
    return struct.pack(order + "II", kind, len(content)) + content + bytes(-len(content) % 8)


def numbers(order, code, values):
    return element(order, TYPES[code], np.array(values).astype(order + code).tobytes())


def variable(order, array_class, parts, is_complex=False, name=b"A"):
    head = numbers(order, "u4", [array_class | is_complex << 11, 1]) + numbers(order, "i4", [1, 1])
    return element(order, 14, head + element(order, 1, name) + b"".join(parts))


def mat(order, content):
    return b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(order + "HH", 0x100, 0x4D49) + content


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("array_class", [DOUBLE, SPARSE, INT32])
def test_complex_values_are_exact_however_each_part_is_stored(read, order, array_class):
    hardest = {"i1": -7, "u2": 65535, "i4": 2**24 + 1, "u4": 2**32 - 1, "f4": 0.5, "f8": 0.1}
    indices = [numbers(order, "i4", [0]), numbers(order, "i4", [0, 1])] if array_class == SPARSE else []
    for real, imaginary in itertools.product(hardest, repeat=2):
        parts = [numbers(order, code, [hardest[code]]) for code in (real, imaginary)]
        matrix = read(mat(order, variable(order, array_class, indices + parts, True)))
        assert matrix.dtype == complex and matrix[0, 0] == complex(hardest[real], hardest[imaginary])


def test_a_field_of_a_compressed_struct_is_exact_too(read):
    field = variable("<", DOUBLE, [numbers("<", "i4", [2**24 + 1]), numbers("<", "f8", [0.1])], True, b"")
    names = [numbers("<", "i4", [2]), element("<", 1, b"z\0")]
    packed = zlib.compress(variable("<", STRUCT, [*names, field]))
    assert read(mat("<", struct.pack("<II", 15, len(packed)) + packed), name="A.z") == 2**24 + 1 + 0.1j


@pytest.mark.parametrize("stored", ["u1", "i4", "f4", "i8"])
@pytest.mark.parametrize(("array_class", "dtype"), [(DOUBLE, np.float64), (SINGLE, np.float32)])
def test_the_class_decides_the_precision(read, stored, array_class, dtype):
    matrix = read(mat("<", variable("<", array_class, [numbers("<", stored, [3])])))
    assert_array_equal(matrix, dtype([[3]]), strict=True)


@pytest.mark.parametrize("stem", ["testcomplex", "testsparse", "testsparsecomplex", "testmatrix"])
def test_files_that_matlab_wrote(stem):
    for path in sorted(SAMPLES.glob(f"{stem}_*.mat")) or pytest.skip("SciPy's samples are not installed"):
        assert abs(read_matrix(path) - scipy.io.loadmat(path, spmatrix=False)[stem]).max() == 0


def test_a_version_73_file_that_matlab_wrote():
    pytest.importorskip("h5py")
    if not (path := SAMPLES / "testhdf5_7.4_GLNX86.mat").exists():
        pytest.skip("SciPy's samples are not installed")
    assert_array_equal(read_matrix(path), np.arange(9)[None] * np.pi / 4, strict=True)


def test_version_73(read, tmp_path):
    h5py = pytest.importorskip("h5py")
    dense = np.array([[1.5, 0, 2], [0, 0, -3]])
    sparse = scipy.sparse.csc_array(dense)
    path = tmp_path / "new.mat"
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, matlab_class, data=None, **attributes):
            node = file.create_group(name) if data is None else file.create_dataset(name, data=data)
            node.attrs.update(MATLAB_class=np.bytes_(matlab_class), **attributes)
            return node

        put("Problem", "struct")
        for name, rows in (("Problem/A", sparse.indices), ("broken", sparse.indices + 1)):
            group = put(name, "double", MATLAB_sparse=np.uint64(2))
            group.update(data=sparse.data, ir=np.uint64(rows), jc=np.uint64(sparse.indptr))
        put("zeros", "double", MATLAB_sparse=np.uint64(2))["jc"] = np.zeros(4, np.uint64)
        put("Problem/b", "single", np.float32(dense.T))
        put("Problem/title", "char", np.uint16([[65]]))
        put("#refs#/a", "double", [[1.0]])
        put("z", "int32", np.array([[(2**24 + 1, 2)]], [("real", "i4"), ("imag", "i4")]))
        put("empty", "double", np.uint64([0, 3]), MATLAB_empty=1)
    with pytest.raises(DataError, match="without MATLAB's header"):
        read(path.read_bytes()[512:])
    content = HEADER_73 + path.read_bytes()[128:]
    assert_array_equal(read(content).toarray(), dense)
    assert_array_equal(read(content, name="zeros").toarray(), 0 * dense)
    assert_array_equal(read(content, name="Problem.b"), np.float32(dense), strict=True)
    assert read(content, name="z").item() == 2**24 + 1 + 2j
    assert read(content, name="empty").shape == (0, 3)
    for name, cause in (("Problem.title", "one of 'Problem.A', 'Problem.b', 'b"), ("broken", "indices")):
        with pytest.raises(DataError, match=cause):
            read(content, name=name)
    with pytest.raises(DataError, match="truncated"):
        read(content[:-100])


def test_version_73_names_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(DataError, match=r"riemann-symbolic\[hdf5\].*'-v7'"):
        read(HEADER_73)
