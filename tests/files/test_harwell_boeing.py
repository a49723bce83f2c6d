"""Harwell-Boeing and Rutherford-Boeing files, against values worked out from Fortran's rules."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal
from support import data_file, real_matrix

from riemann_symbolic import DataError, read_matrix


def deck(kind, sizes, form, body):
    """Pointers and indices take a column each, so they touch."""
    lines = body.split("|")
    counts = "".join(f"{count:14}" for count in (len(lines), 1, 1, max(len(lines) - 2, 0)))
    numbers = "".join(f"{int(size):14}" for size in sizes.split())
    header = ["A title".ljust(72) + "KEY", counts, kind.ljust(14) + numbers, "(20I1)".ljust(16) * 2 + form]
    return "\n".join(header + lines) + "\n"


CLEAN = deck("RSA", "2 2 3 0", "(2D9.2)", "134|122| 0.40D+01-0.15D+01| 0.25D+01")


@pytest.mark.parametrize(
    ("kind", "sizes", "form", "body", "expected"),
    [
        ("rra", "1 2 2 0", "(2e8.1)", "123|11|-1.0e+00-2.5e-01", [[-1, -0.25]]),
        ("PSA", "2 2 2 0", "", "133|12", [[1, 1], [1, 0]]),
        ("iza", "2 2 1 0", "(9I3)", "122|2|  7", [[0, -7], [7, 0]]),
        ("CHA", "2 2 2 0", "(3F4.1)", "133|12| 1.0 0.0 2.0|-3.0", [[1, 2 + 3j], [2 - 3j, 0]]),
        ("CSA", "2 2 1 0", "(3F4.1)", "122|2| 2.0-3.0", [[0, 2 - 3j], [2 - 3j, 0]]),
        ("RUA", "2 2 0 0", "(3F4.1)", "111", [[0, 0], [0, 0]]),
        ("RUE", "2 2 3 5", "(9F3.0)", "134|211| 1. 2. 3. 4. 5.", [[9, 2], [3, 1]]),
        ("RSE", "2 2 4 6", "(9F3.0)", "135|1221| 1. 2. 3. 4. 5. 6.", [[7, 7], [7, 7]]),
    ],
)
def test_types(read, kind, sizes, form, body, expected):
    matrix = read(deck(kind, sizes, form, body))
    assert matrix.format == "csr" and matrix.has_canonical_format
    assert_array_equal(matrix.toarray(), expected)


@pytest.mark.parametrize(
    ("form", "field", "value"),
    [
        ("(1P,4D9.2)", " 1.25D+01", 12.5),
        ("(1P4E9.2)", "     12.5", 1.25),
        ("(-2P,4F9.2)", "     12.5", 1250),
        ("(4(1PE9.2))", " 1.25E+01", 12.5),
        ("(4(1X,E8.2))", " 1.25E+01", 12.5),
        ("(4F9.2)", "     1234", 12.34),
        ("(4E9.2)", " 0.25-100", 0.25e-100),
        ("(4E9.2)", " 0.25E 01", 2.5),
        ("(4ES10.2E3)", " 2.50E+100", 2.5e100),
    ],
)
def test_fortran_numbers(read, form, field, value):
    assert read(deck("RUA", "1 1 1 0", form, f"12|1|{field}"))[0, 0] == value


@pytest.mark.parametrize(
    "content",
    [
        CLEAN[:-1],
        CLEAN.encode("utf-16"),
        CLEAN.replace("A title", "Poincaré…").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "  \n\n"),
        "Another title\n" + CLEAN,
        CLEAN[CLEAN.index("\n") :],
        CLEAN.replace("\n134", "\n" + "134".ljust(72) + "KEY00005"),
    ],
)
def test_spelling_does_not_change_the_matrix(read, content):
    assert_array_equal(read(content).toarray(), [[4, -1.5], [-1.5, 2.5]])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("\n134", "\n143", "pointers must rise"),
        ("\n122", "\n123", "out of range"),
        ("\n122", "\n121", "both"),
        ("\n122", "\n 122", "spacing"),
        ("0.25D+01", "0,25D+01", "line 8.*not a number"),
        ("0.25D+01", "      25", "no decimal point"),
        ("0.25D+01", "0.2D+999", "too large"),
        ("0.25D+01", "0.25D+01\n 1.0", "more follows"),
        ("RSA", "QSA", "another file"),
        ("RSA", "RXA", "the type"),
        ("RSA", "RRE", "rectangular elements"),
        ("(2D9.2)", "(2A9)", "Fortran format"),
    ],
)
def test_malformed_files_are_refused(read, old, new, cause):
    with pytest.raises(DataError, match=cause):
        read(CLEAN.replace(old, new))


def test_every_truncation_is_refused(read):
    for size in range(len(CLEAN) - 1):
        with pytest.raises(DataError):
            read(CLEAN[:size], ".rb")


def test_what_scipy_writes_comes_back(tmp_path):
    matrix = scipy.sparse.random_array((40, 40), density=0.2, format="csc", rng=0)
    matrix.data -= 0.5
    scipy.io.hb_write(tmp_path / "a.hb", matrix)
    assert_array_equal(read_matrix(tmp_path / "a.hb").toarray(), matrix.toarray())


@pytest.mark.parametrize(("file", "twin"), [("west0067.rua", "west0067.mtx"), ("can_24.psa", "can___24.mtx")])
def test_public_files_equal_their_twins(file, twin):
    expected = scipy.io.mmread(data_file(f"formats/{twin}"), spmatrix=False)
    assert_array_equal(real_matrix(f"formats/{file}").toarray(), expected.toarray())


def test_other_public_files():
    assert np.linalg.eigvalsh(real_matrix("formats/bcsstk01.rsa").toarray())[0] == pytest.approx(3417.2676)
    line = np.eye(5, k=-1) + np.eye(5) + np.eye(5, k=1)
    assert_array_equal(real_matrix("formats/lap_25.pse").toarray(), np.kron(line, line))
    farm, afiro = real_matrix("formats/farm.rb"), real_matrix("formats/lp_afiro.rra")
    assert (farm.shape, farm.nnz, farm.max(), afiro.shape, afiro.nnz) == ((7, 17), 41, 250, (27, 51), 102)
    assert read_matrix(data_file("formats/lp_afiro.rra"), name="b")[-2:].tolist() == [[310], [300]]
