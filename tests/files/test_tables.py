"""Tables, edge lists and triplets read to the right values, or are refused with their cause."""

import io
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import data_file

from riemann_symbolic import DataError, read_matrix

TABLE = [[1.5, -2, 1250], [0.25, 4, 6e-3]]
CSV = "1.5,-2,1250\n0.25,4,6e-3\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
SPELLINGS = [
    CSV,
    CSV[:-1],
    GERMAN,
    *(CSV.replace(",", separator) for separator in (";", "\t", " ", "   ", ", ", "|", ",\t", " \t")),
    *(GERMAN.replace(";", separator) for separator in ("\t", " ")),
    *(CSV.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n", "\n,,\n")),
    *(CSV.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
    ("Größe;Länge in µm;x1\n" + GERMAN).encode("cp1252"),
    "sep=;\n" + GERMAN,
    "# a b c\n% note\n" + CSV,
    "MATLAB results, run 3\n\na,b,c\n" + CSV,
    "PK values for 2024,,\n,,\n" + CSV,
    "Results of run 12\na b c\n" + CSV.replace(",", " "),
    GERMAN.replace("1250", "1.250,0"),
    GERMAN.replace("1250", "1\N{NO-BREAK SPACE}250"),
    CSV.replace("1250", '"1,250.00"'),
    CSV.replace("-", "\N{MINUS SIGN}").replace("e", "D"),
    '"1,5","-2","1250"\n"0,25","4","0,006"\n',
    ",0,1,2\n0,1.5,-2,1250\n1,0.25,4,6e-3\n",
    '"","V1","V2","V3"\n"1",1.5,-2,1250\n"2",0.25,4,6e-3\n',
    '"V1" "V2" "V3"\n"1" 1.5 -2 1250\n"2" 0.25 4 6e-3\n',
    "name,a,b,c\nfirst,1.5,-2,1250\nsecond,0.25,4,6e-3\n",
    ",1,2,3\nfirst,1.5,-2,1250\nsecond,0.25,4,6e-3\n",
    "Results\n,0,1,2\nfirst,1.5,-2,1250\nsecond,0.25,4,6e-3\n",
    "Results\n,0,1,2\n0,1.5,-2,1250\n1,0.25,4,6e-3\n",
    ",1.5,-2,1250\n,0.25,4,6e-3\n",
    "   1.5000000e+00\t  -2.0000000e+00\t   1.25e+03\t\n   2.5000000e-01\t   4.0e+00\t   6.0e-03\t\n",
]


@pytest.fixture
def read(read):
    return partial(read, suffix=".txt")


@pytest.mark.parametrize("content", SPELLINGS)
def test_spelling_does_not_change_the_table(read, content):
    assert_array_equal(read(content), np.array(TABLE), strict=True)


@pytest.mark.parametrize("delimiter", " ,;\t")
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (4, 1), (5, 2), (7, 3)])
@pytest.mark.parametrize("unit", [1, 1 - 2j])
def test_what_numpy_saves_comes_back_exactly(read, delimiter, shape, unit):
    random = np.random.default_rng(0)
    table = unit * random.normal(size=shape) * 10.0 ** random.integers(-200, 200, shape)
    np.savetxt(file := io.StringIO(), table, delimiter=delimiter, header="a title")
    assert_array_equal(read(file.getvalue()), table, strict=True)


@pytest.mark.parametrize(
    ("content", "format", "expected"),
    [
        ("1,2\n3,4\n", None, [[1, 2], [3, 4]]),
        ("a,b\n1,5\n2,25\n7,9\n", None, [[1, 5], [2, 25], [7, 9]]),
        ("1,5\n2,25\n7,9\n", "table", [[1, 5], [2, 25], [7, 9]]),
        ("1,5\n2,25\n7\n", "table-decimal-comma", [[1.5], [2.25], [7]]),
        ("1.234;2\n", "table-decimal-comma", [[1234, 2]]),
        ('"1,234","2"\n', "table-decimal-comma", [[1.234, 2]]),
        ("1.234;2\n", "table-decimal-point", [[1.234, 2]]),
        ("1.234;0.500\n", None, [[1.234, 0.5]]),
        ("1,234;2\n", None, [[1.234, 2]]),
        ("1.234.567;2.000\n", None, [[1234567, 2000]]),
        ("1+2i,3-4i,5\n", None, [[1 + 2j, 3 - 4j, 5]]),
        (",10,30\n10,1,2\n30,3,4\n", None, [[1, 2], [3, 4]]),
        ("a,1,2\nb,3,4\nc,5,6\n", None, [[1, 2], [3, 4], [5, 6]]),
        ("a,0,1\nb,3.5,4\n", "table", [[0, 1], [3.5, 4]]),
        ("NaN,-Inf\nnan,1\n", None, [[np.nan, -np.inf], [np.nan, 1]]),
    ],
)
def test_other_tables(read, content, format, expected):
    assert_array_equal(read(content, format=format), expected)


@pytest.mark.parametrize(
    ("content", "format", "expected"),
    [
        ("3 2\n1 2 0.5\n2 2 -1\n", "edges", [[0, 0.5, 0], [0.5, -1, 0], [0, 0, 0]]),
        ("3 2\n1 2\n2 3\n", "edges", [[0, 1, 0], [1, 0, 1], [0, 1, 0]]),
        ("from,to\n1,2\n2,1\n1,2\n", "edges", [[0, 1], [1, 0]]),
        ("# graph\n0\t1\t3\n1\t0\t3\n", "edges-from-0", [[0, 3], [3, 0]]),
        ("1 1 2\n2 3 4\n1 1 0.5\n", "triplets", [[2.5, 0, 0], [0, 0, 4]]),
        ("2 2 1\n1 2 7\n", "triplets", [[0, 7], [0, 0]]),
        ("2 2 0\n1.0e+00 2.0e+00 7\n", "triplets", [[0, 7], [0, 0]]),
        ("i;j;v\n0;1;2,5\n", "triplets-from-0", [[0, 2.5]]),
        ("1 2 3 4\n", "triplets", [[0, 3 + 4j]]),
    ],
)
def test_entry_lists(read, content, format, expected):
    matrix = read(content, format=format)
    assert matrix.format == "csr" and matrix.has_canonical_format
    assert_array_equal(matrix.toarray(), expected)


@pytest.mark.parametrize(
    ("content", "format", "cause"),
    [
        ("1,2,3\n4,5\n", None, "line 2 .*2 columns, and line 1 has 3"),
        ("1,,3\n4,5,6\n", None, "line 1, column 2 is empty"),
        ("1\t\t3\n4\t5\t6\n", None, "line 1, column 2 is empty"),
        (",2,3\n4,5,6\n", None, "line 1, column 1 is empty"),
        ("1,2,3\n#N/A,5,6\n", None, "line 2, column 1"),
        ("NA,NA,NA\n4,5,6\n", None, "line 1, column 1"),
        ("oops,2,3\n4,5,6\n", None, "line 1, column 1"),
        ("1,2,3\n4,5,6\nsum,7,9\n", None, "line 3, column 1"),
        *((f"{bad}\n2\n", None, "line 1, column 1") for bad in ("1.5x", "1_000", "5%", "1/2", "1e999")),
        ("1,5;2.5\n", None, "column 2 is '2.5'"),
        ("1,5;2.500\n", None, "thousands"),
        ("1.234;2.500\n", None, "thousands"),
        ("1,234\t2\n", None, "thousands"),
        ("1\N{NO-BREAK SPACE}234\n", None, "thousands"),
        ("1,5\n2,25\n3,5\n", None, "decimal comma"),
        ("1,05\n2,25\n", None, "decimal comma"),
        ("0,1,2\n1.5,2.5,3.5\n", None, "number the columns"),
        ("0,1,2\n1.5,2.5,3.5\n1.5,2.5,3.5\n", None, "number the columns"),
        (",-1.25,0\n-1.25,3.5,-0.5\n0,-0.5,2\n", None, "empty corner"),
        (",-1,0\n-1,2,-1\n0,-1,2\n", "table", "empty corner"),
        (";7;3\n7;2;0,50\n3;0,5;2\n", None, "empty corner"),
        (",0,0\n0,1,2\n0,3,4\n", None, "empty corner"),
        (",5\n5,2\n", None, "empty corner"),
        (",2019,2020\na,1,2\nb,3,4\n", None, "empty corner"),
        ("name,0,1\na,1,2\nb,3,4\n", None, "number the columns"),
        ("name,1,2\na,1.5,2\nb,3.5,4\n", None, "number the columns"),
        ("Results\n0,1,2\n1.5,2.5,3.5\n", None, "number the columns"),
        (",a\n7.5,1\n3.5,2\n", None, "labels or data"),
        ("1 1 2.5\n1 2 -1\n2 1 -1\n2 2 4\n", None, "look like indices"),
        ("3 2\n1 2 1\n2 3 1\n", None, "format='edges'"),
        ("a,b,c\n1.5,2,\n3,4,\n", None, "column 'c' is empty"),
        ("about 1.5\n2.5\n", None, "line 1"),
        ("col,row,value\n1,2,3\n", "triplets", "in the order"),
        ("weight,from,to\n1,2,3\n", "edges", "in the order"),
        ("only words\n", None, "no row of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", None, "binary"),
        ("3 3\n1 2 1\n2 3 1\n", "edges", "truncated"),
        ("3 1\n1 4 1\n", "edges", "beyond the declared shape"),
        ("3 2\n1 2\n1 3\n", "edges", "size line or an entry"),
        ("0 1\n1 2\n", "edges", "from-0"),
        ("1 2 1\n2 1 5\n", "edges", "weighted twice"),
        ("1 2.5 1\n", "triplets", "not a whole number"),
        ("3 3 5\n1 1 1\n", "triplets", "promises 5"),
        ("3 3 2\n2 2 2\n1 1 2\n", "triplets", "size line or an entry"),
        (f"1 {10**14} 1\n", "triplets", "memory"),
        ("1 2\n", "csv", "no format 'csv'"),
    ],
)
def test_malformed_and_ambiguous_text_is_refused(read, content, format, cause):
    with pytest.raises(DataError, match=cause):
        read(content, format=format)


def test_lines_beyond_the_sample_are_checked_too(read):
    assert_array_equal(read(CSV * 5000), TABLE * 5000)
    with pytest.raises(DataError, match="line 10001"):
        read(CSV * 5000 + GERMAN)


def test_a_gset_graph():
    path = data_file("G11.txt")
    expected = np.zeros((800, 800))
    for i, j, weight in np.loadtxt(path, int, skiprows=1):
        expected[i - 1, j - 1] = expected[j - 1, i - 1] = weight
    assert_array_equal(read_matrix(path, format="edges").toarray(), expected)
    with pytest.raises(DataError, match="format='edges'"):
        read_matrix(path)
