"""Matrix files read to the right values, or are refused with their cause."""

import bz2
import gzip
import io
import struct
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.sparse import csc_array, csr_array

from riemann_symbolic.errors import DataError
from riemann_symbolic.files.matrix_files import read_matrix

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
CLEAN = "%%MatrixMarket matrix coordinate real general\n% note\n2 3 3\n1 1 2.5e+00\n2 1 -1\n2 3 .125\n"
A = np.array([[2.5, 0, 0], [-1, 0, 0.125]])


def market(kind, body):
    return f"%%MatrixMarket matrix {kind}\n" + body.replace("|", "\n") + "\n"


def saved(save, *args, **options):
    file = io.BytesIO()
    save(file, *args, **options)
    return file.getvalue()


def assert_sparse(matrix, expected):
    assert type(matrix) is csr_array and matrix.has_canonical_format
    assert_array_equal(matrix.toarray(), expected)


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("real symmetric", "2 2 2|1 1 4|2 1 -3", [[4, -3], [-3, 0]]),
        ("real symmetric", "3 3 2|1 2 4|3 1 5", [[0, 4, 5], [4, 0, 0], [5, 0, 0]]),
        ("integer skew-symmetric", "2 2 1|2 1 7", [[0, -7], [7, 0]]),
        ("complex hermitian", "2 2 2|1 1 1 0|2 1 2 3", [[1, 2 - 3j], [2 + 3j, 0]]),
        ("complex symmetric", "2 2 1|2 1 2 3", [[0, 2 + 3j], [2 + 3j, 0]]),
        ("pattern symmetric", "2 2 3|2 1|2 1|2 2", [[0, 1], [1, 1]]),
        ("integer general", "1 1 1|1 1 9007199254740993", [[2**53 + 1]]),
        ("double general", "1 1 2|1 1 2|1 1 3", [[5]]),
        ("real general", "1 2 2|1 1 NaN|1 2 -Inf", [[np.nan, -np.inf]]),
        ("real general", "1 2 0", [[0, 0]]),
    ],
)
def test_coordinate_format(read, kind, body, expected):
    assert_sparse(read(market(f"coordinate {kind}", body)), expected)


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("real general", "2 2|1|2||3|0.4D+01", [[1, 3], [2, 4]]),
        ("unsigned-integer symmetric", "2 2|1|2|3", [[1, 2], [2, 3]]),
        ("real skew-symmetric", "2 2|5", [[0, -5], [5, 0]]),
        ("complex hermitian", "2 2|1 0|2 3|4 0", [[1, 2 - 3j], [2 + 3j, 4]]),
        ("real general", "0 3", np.zeros((0, 3))),
    ],
)
def test_array_format(read, kind, body, expected):
    matrix = read(market(f"array {kind}", body))
    assert type(matrix) is np.ndarray
    assert_array_equal(matrix, expected)


SPELLINGS = {
    **{code: CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "title": "Matrix of run 7\n" + CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n\n"),
    "upper case": CLEAN.upper(),
    "fortran": CLEAN.replace("2.5e+00", "0.25D+01").replace(".125", "1.25d-1"),
    "accents": CLEAN.replace("note", "Poincaré…").encode("cp1252"),
    "tabs": CLEAN.replace(" ", "\t"),
    "indented": CLEAN.replace("\n", " \n  "),
    "plus": CLEAN.replace("1 1 2.5", "+1 +1 +2.5"),
    "pasted": CLEAN.replace(" ", "\N{NO-BREAK SPACE}").replace("-", "\N{MINUS SIGN}"),
    "late comments": CLEAN.replace("-1", "-1 % here\n% and, here") + "% end",
    "no last line break": CLEAN[:-1],
    "last line ends in a space": CLEAN[:-1] + " ",
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_does_not_change_the_matrix(read, spelling):
    assert_sparse(read(SPELLINGS[spelling]), A)


@pytest.mark.parametrize(
    "value", ["1.5x", "1.5.2", "1e", "1e+", "1e5e3", "1.5-100", "0x10", "1/2", "1_000", "+-1", "5%", "1d"]
)
def test_a_number_is_read_whole_or_not_at_all(read, value):
    with pytest.raises(DataError, match="matrix.mtx: line 5 .*column 3 is not a number"):
        read(CLEAN.replace("-1", value))


@pytest.mark.parametrize(
    ("kind", "body", "cause"),
    [
        ("coordinate real general", "1 1 1|1 1 1,5", "line 3 is '1 1 1,5'.*comma"),
        ("coordinate real general", "1 1 1|1 1 1 2", "found 4 columns"),
        ("coordinate real general", "1 1 1|1 1.5", "found 2 columns"),
        ("coordinate real general", "1 1 1|1 1.0 5", "not an index"),
        ("coordinate real general", "1 1 1|1 1 1\0", "zero bytes"),
        ("coordinate real general", "1 1 1|1 1 1e999", "too large"),
        ("coordinate real general", "%||2 2 1||0 1 1", "Line 6.*start at 1"),
        ("coordinate real general", "2 2 1|1 3 1", "2 x 2"),
        ("coordinate real general", "2 2 2|1 1 1", "truncated"),
        ("coordinate real general", "2 2 1|1 1 1|2 2 1", "too many"),
        ("coordinate real general", "2 2|1 1 1", "size line"),
        ("coordinate real general", f"{10**14} {10**14} 1|1 1 1", "memory"),
        ("coordinate real general", f"9 9 {10**30}|1 1 1", "memory"),
        ("coordinate pattern general", "1 1 1|1 1 5", "found 3 columns"),
        ("coordinate integer general", "1 1 1|1 1 1.5", "banner says integer"),
        ("coordinate integer general", f"1 1 1|1 1 {2**70}", "out of range"),
        ("coordinate real symmetric", "2 2 2|2 1 5|1 2 5", r"both \(1, 2\) and \(2, 1\)"),
        ("coordinate real symmetric", "2 3 1|2 1 5", "square"),
        ("coordinate real skew-symmetric", "2 2 1|1 1 5", "diagonal is not zero"),
        ("coordinate complex hermitian", "2 2 1|1 1 5 1", "diagonal is not real"),
        ("coordinate float general", "1 1 0", "field is 'float'"),
        ("coordinate real", "1 1 0", "four words"),
        ("array pattern general", "1 1|1", "contradicts"),
        ("array real symmetric", "2 2|1|2", "truncated"),
        ("array real general", "2 2|1 2|3 4", "found 2 columns"),
        ("array real general", "10000000 10000000|1", "memory"),
    ],
)
def test_malformed_text_is_refused(read, kind, body, cause):
    with pytest.raises(DataError, match=cause):
        read(market(kind, body))


def test_every_block_of_a_long_file_is_checked(read):
    n = 40_000
    text = market("coordinate real general", f"{n} 1 {n}|" + "|".join(f"{k + 1} 1 {k}.5" for k in range(n)))
    assert_sparse(read(text.replace(" 39000.5", " 3.90005D4")), np.arange(n)[:, None] + 0.5)
    with pytest.raises(DataError, match="line 39003 "):
        read(text.replace(" 39000.5", " 39000,5"))


WHOLE = {
    "fixed.mtx": market("array real general", "9 1" + "|1.250e-01" * 9)[:-1].encode(),
    ".mtx.gz": gzip.compress(CLEAN.encode()),
    ".npy": saved(np.save, A),
    ".npz": saved(scipy.sparse.save_npz, csr_array(A)),
    ".mat": saved(scipy.io.savemat, {"A": csc_array(A)}),
    "packed.mat": saved(scipy.io.savemat, {"A": A}, do_compression=True),
    "v4.mat": saved(scipy.io.savemat, {"A": A}, format="4"),
}


@pytest.mark.parametrize("suffix", WHOLE)
def test_truncated_files_are_refused(read, suffix):
    whole = WHOLE[suffix]
    assert read(whole, suffix).max() in (2.5, 0.125)
    for size in [*range(0, len(whole), 13), *range(len(whole) - 8, len(whole))]:
        with pytest.raises(DataError):
            read(whole[:size], suffix)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(read, layout):
    assert_sparse(read(saved(scipy.sparse.save_npz, csr_array(A).asformat(layout)), ".npz"), A)


@pytest.mark.parametrize(
    "fault",
    [
        {"indices": [0, 0, 3]},
        {"indices": [0, -1, 2]},
        {"indices": [0, 0.5, 2]},
        {"indices": [0, 0, 2**32]},
        {"indptr": [0, 9, 3]},
        {"indptr": [0, 1, 2]},
        {"indptr": [0, 9, 0], "data": np.zeros(0), "indices": np.zeros(0, int)},
        {"format": "dia", "offsets": [2**32], "data": [[1.0, 1, 1]]},
        {"format": "lil"},
    ],
)
def test_malformed_sparse_npz(read, fault):
    parts = {"format": "csr", "shape": [2, 3], "data": [1.0, 2, 3], "indices": [0, 0, 2], "indptr": [0, 1, 3]}
    with pytest.raises(DataError, match="sparse matrix"):
        read(saved(np.savez, **parts | fault), ".npz")


def test_dense_numpy_files(read):
    matrix = read(saved(np.save, np.asfortranarray(A, ">f8")), ".npy")
    assert_array_equal(matrix, A, strict=True)
    assert_array_equal(read(saved(np.savez_compressed, A), ".npz"), A)
    assert_array_equal(read(saved(np.savez, A=A, b=[1, 2]), ".npz", name="b"), [1, 2])


def test_matlab_files(read):
    problem = {"title": "demo", "A": csc_array(A), "id": 7, "aux": {"b": [[1j], [2]]}}
    content = saved(scipy.io.savemat, {"Problem": problem}, do_compression=True)
    assert_sparse(read(content, ".mat"), A)
    assert_array_equal(read(content, ".mat", name="Problem.aux.b"), [[1j], [2]])
    narrow = read(saved(scipy.io.savemat, {"note": "text", "B": np.uint8([[200]])}), ".mat")
    assert (narrow + narrow).item() == 400


def huge_npy():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    return saved(np.lib.format.write_array_header_1_0, header)


def zipped(name, content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, content)
    return file.getvalue()


def altered_mat(value, old, new):
    content = saved(scipy.io.savemat, {"A": value})
    old, new = (struct.pack(f"{len(numbers)}i", *numbers) for numbers in (old, new))
    assert content.count(old) == 1
    return content.replace(old, new)


REFUSED = {
    "is empty": (b"", None),
    "promises 3, and 2 follow": (CLEAN[: CLEAN.index("\n2 3 .")] + " ", None),
    "middle of an entry": (CLEAN[:-6], None),
    "lacks a banner": ("1,2\n3,4\n", None),
    "tar archive is truncated": (tarfile.TarInfo("a.mtx").tobuf(), None),
    "no NumPy array": (zipped("a.mtx", CLEAN), None),
    "pickled": (saved(np.save, np.array([{}])), None),
    "never loaded": (saved(np.savez, A=csr_array(A)), None),
    "not numbers": (saved(np.save, ["a"]), None),
    "two dimensions": (saved(np.save, np.ones((2, 2, 2))), None),
    "more data follows": (saved(np.save, A) * 2, None),
    "memory holds": (huge_npy(), None),
    "needs 800,000,000 MB": (zipped("A.npy", huge_npy()), None),
    "entries needs": (saved(scipy.sparse.save_npz, scipy.sparse.coo_array((10**14, 10**14))), None),
    "several arrays.*'A', 'b'": (saved(np.savez, A=A, b=A), None),
    "named 'B'.*'A'": (saved(scipy.io.savemat, {"A": A}), "B"),
    "name=.A. does not apply": (CLEAN, "A"),
    "v7.3": (b"MATLAB 7.3 MAT-file".ljust(600), None),
    "malformed indices": (altered_mat(csc_array(A), (12, 0, 1, 1), (12, 0, 1, 99)), None),
    "do not match its class": (altered_mat(A, (9, 48), (99, 48)), None),
    "has only": (altered_mat({"x": A}, (8, 1, 1), (8, 10**5, 10**4)), None),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_other_files_are_refused(read, cause):
    content, name = REFUSED[cause]
    with pytest.raises(DataError, match=cause):
        read(content, name=name)


def test_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_matrix(tmp_path / "absent.mtx")


@pytest.mark.skipif(not DATA.is_dir(), reason="the public matrices in ../shared/data are absent")
@pytest.mark.parametrize(
    "file",
    ["bcspwr10.mtx", "1138_bus.mtx.gz", "bcsstk25.mtx", "well1033.mtx", "plskz362.mtx", "mhd1280b.mtx"],
)
def test_public_matrices(file):
    matrix, expected = read_matrix(DATA / file), scipy.io.mmread(DATA / file, spmatrix=False)
    assert matrix.nnz == expected.nnz
    assert (matrix != expected).nnz == 0
