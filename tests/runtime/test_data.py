import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from stored import gallery
from support import NONCONSERVATIVE, RAYLEIGH, A, n, poisson, unit, x

import riemann_symbolic as rs

DENSE = np.array([[2, 1, 0, 0], [0, 0, 0, 0], [5, 0, 3, 7], [0, 4, 0, 1]])
POINT, TARGET = unit(np.arange(1.0, 5.0)), np.array([1.0, 0, 0, 0])


def assert_binds_as(matrix, dense, target=TARGET):
    before = pickle.dumps((matrix, target))
    field = dense @ (POINT - TARGET)
    found = NONCONSERVATIVE.bind(Q=matrix, target=target).field(POINT)
    np.testing.assert_allclose(found, field - POINT * (POINT @ field), atol=1e-12)
    assert pickle.dumps((matrix, target)) == before


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32, np.float64, np.longdouble])
def test_every_sparse_format_and_type(layout, kind, dtype):
    dense = DENSE.astype(dtype)
    assert_binds_as(getattr(sparse, f"{layout}_{kind}")(dense), dense.astype(float))


@pytest.mark.parametrize(
    "matrix",
    [
        DENSE.tolist(),
        np.asfortranarray(DENSE),
        DENSE.astype(">f4"),
        np.repeat(DENSE, 2, axis=1)[:, ::2],
        np.ma.array(DENSE),
        sp.Matrix(DENSE),
        sparse.bsr_array(DENSE, blocksize=(2, 2)),
    ],
)
def test_other_forms_of_a_matrix(matrix):
    assert_binds_as(matrix, DENSE)


@pytest.mark.parametrize(
    "target", [[1, 0, 0, 0], TARGET[:, None], sparse.coo_array(TARGET), sparse.csc_array(TARGET[:, None])]
)
def test_forms_of_a_vector(target):
    assert_binds_as(DENSE, DENSE, target)


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_duplicates_and_unsorted_entries_whatever_the_flags_say(index):
    matrix = sparse.csr_array((np.array([100, 1, 100, 0], np.int8), [3, 0, 3, 1], [0, 3, 3, 4, 4]), (4, 4))
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    matrix.has_canonical_format = True
    dense = np.zeros((4, 4))
    dense[0] = [1, 0, 0, 200]
    assert_binds_as(matrix, dense)
    assert_binds_as(matrix.T, dense.T)
    assert_binds_as(sparse.coo_array((matrix.data, ([0, 0, 0, 2], matrix.indices)), (4, 4)), dense)


def test_sparse_data_is_never_densified():
    matrix = poisson(20_000, 1).todia()
    RAYLEIGH.bind(A=poisson(3, 1))
    tracemalloc.start()
    RAYLEIGH.bind(A=matrix)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * matrix.nnz


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("part", "damage"),
    [
        ("indices", lambda a: a + 2),
        ("indices", lambda a: a - 1),
        ("indices", lambda a: a.astype(np.int64) + 2**32),
        ("indices", lambda a: a + 0.5),
        ("indices", lambda a: a[:-1]),
        ("indptr", lambda a: a[::-1]),
        ("indptr", lambda a: a * 2),
        ("indptr", lambda a: a[:-1]),
        ("indptr", lambda a: np.array([0, 99, 2, 5, 7], np.uint32)),
        ("data", lambda a: a[:-1]),
    ],
)
def test_malformed_indices_are_refused(layout, part, damage):
    matrix = sparse.csr_array(DENSE).asformat(layout)
    setattr(matrix, part, damage(getattr(matrix, part)))
    with pytest.raises(rs.DataError, match="'Q' is malformed"):
        NONCONSERVATIVE.bind(Q=matrix, target=TARGET)


def test_malformed_coordinates_are_refused():
    matrix = sparse.coo_array(DENSE)
    matrix.row[0] = 4
    with pytest.raises(rs.DataError, match="'Q' is malformed"):
        NONCONSERVATIVE.bind(Q=matrix, target=TARGET)


def test_changes_after_bind_do_not_reach_the_model():
    matrix, target = sparse.csr_array(DENSE.astype(float)), TARGET.copy()
    expected = NONCONSERVATIVE.bind(Q=matrix, target=target).field(POINT)
    model = NONCONSERVATIVE.bind(Q=matrix, target=target)
    matrix.indices[:], matrix.indptr[:], matrix.data[:], target[:] = 2**30, -5, np.nan, np.nan
    np.testing.assert_array_equal(model.field(POINT), expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).field(POINT), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": DENSE[:3]}, "'Q', declared n × n, has shape 3 × 4"),
        ({"Q": np.ones(4)}, "'Q' is declared n × n"),
        ({"Q": sparse.coo_array(np.ones(4))}, "'Q' is declared n × n"),
        ({"Q": np.zeros((0, 0))}, "positive"),
        ({"target": np.ones(5)}, "'target'.* n = 4"),
        ({"target": np.ones((2, 2))}, "'target'"),
        ({"target": sparse.eye_array(2)}, "'target'"),
        ({"targt": TARGET}, "did you mean 'target'"),
        ({"x": TARGET}, "no parameter or size named 'x'"),
        ({"n": 5}, "n = 5"),
        ({"n": 4.0}, "positive integer"),
        ({"n": True}, "positive integer"),
        ({"Q": sparse.csr_array(DENSE) * np.nan}, "'Q' contains NaN"),
        ({"Q": sparse.coo_array(([1e308, 1e308], ([0, 0], [0, 0])), (4, 4))}, "'Q' contains NaN or inf"),
        ({"target": [np.inf, 0, 0, 0]}, "'target' contains NaN or infinity"),
        ({"target": [10**400, 0, 0, 0]}, "'target'"),
        ({"Q": sparse.csr_array(DENSE * 1j)}, "complex=True"),
        ({"Q": np.ma.masked_equal(DENSE, 7)}, "masked"),
        ({"Q": "matrix.mtx"}, "'Q' must be an array of numbers"),
        ({"Q": None}, "'Q' must be an array of numbers"),
        ({"Q": sparse.linalg.aslinearoperator(DENSE)}, "'Q' must be an array of numbers"),
        ({"Q": [[1, 2], [3]]}, "'Q' is not an array"),
    ],
)
def test_bad_data_is_named(changes, message):
    with pytest.raises(rs.DataError, match=message):
        NONCONSERVATIVE.bind(**{"Q": DENSE, "target": TARGET} | changes)


def test_what_is_missing_is_named():
    with pytest.raises(rs.DataError, match="no data for 'target'"):
        NONCONSERVATIVE.bind(Q=DENSE)
    with pytest.raises(rs.DataError, match=r"bind\(p=5\)"):
        gallery.problem("oblique").bind(H=gallery.H)


@pytest.mark.parametrize(
    ("family", "changes", "message"),
    [
        ("sphere", {"A": sparse.triu(gallery.A)}, "'A' is declared symmetric"),
        ("sphere", {"A": [[1e15, 0, 0], [0, 1, 1], [0, 1.001, 1]]}, r"entry \[1, 2\]"),
        ("oblique", {"H": 1j * gallery.H}, "'H' is declared hermitian"),
        ("spd", {"C": np.array([np.eye(3), gallery.G])}, "'C' is declared symmetric"),
        ("spd", {"C": np.eye(3)}, "k × n × n"),
        ("stiefel", {"C": sparse.csr_array(gallery.C)}, "sparse=True"),
        ("grassmann", {"p": 7}, "p ≤ n"),
        ("grassmann", {"B": gallery.A - sparse.eye_array(6)}, "'B' must be positive definite"),
        ("euclidean", {"a": [1, 2]}, "'a'"),
    ],
)
def test_declared_properties_are_checked(family, changes, message):
    with pytest.raises(rs.DataError, match=message):
        gallery.model(family, **changes)


def test_asymmetry_from_rounding_is_averaged_away():
    matrix = poisson(4, 1)
    matrix.data[1] *= 1 + 1e-15
    assert RAYLEIGH.bind(A=matrix).cost(POINT) == pytest.approx(POINT @ matrix @ POINT, rel=1e-14)


@pytest.mark.parametrize("container", [np.array, list, sparse.csr_array, sparse.coo_matrix, sparse.lil_array])
@pytest.mark.parametrize(("dtype", "too_much"), [(np.float32, 1e-4), (np.float64, 1e-10)])
def test_symmetry_is_judged_at_the_precision_of_the_data(container, dtype, too_much):
    matrix = poisson(4, 1).toarray().astype(dtype)
    matrix[0, 1] = np.nextafter(matrix[0, 1], dtype(0))
    assert RAYLEIGH.bind(A=container(matrix)).cost(POINT) == pytest.approx(POINT @ matrix @ POINT, rel=1e-14)
    matrix[0, 1] += too_much
    with pytest.raises(rs.DataError, match=f"declared symmetric.*{dtype.__name__}"):
        RAYLEIGH.bind(A=container(matrix))


def test_half_precision_complex_data_and_stacks_have_their_own_precision():
    half = poisson(4, 1).toarray().astype(np.float16)
    half[0, 1] = np.nextafter(half[0, 1], np.float16(0))
    assert RAYLEIGH.bind(A=half).cost(POINT) == pytest.approx(POINT @ half @ POINT, rel=1e-14)
    z = rs.Variable("z", rs.Sphere(n, complex=True))
    problem = rs.Problem(cost=rs.norm(rs.Parameter("H", (n, n), complex=True, hermitian=True) * z) ** 2)
    hermitian = np.complex64([[2, 1j], [-1.0000001j, 2]])
    problem.bind(H=hermitian)
    with pytest.raises(rs.DataError, match="declared hermitian"):
        problem.bind(H=hermitian.astype(complex))
    stack = np.float32([[[2, 1], [1.0000001, 2]]] * 3)
    gallery.model("spd", C=stack)
    with pytest.raises(rs.DataError, match="declared symmetric"):
        gallery.model("spd", C=stack.astype(float))


def test_scalars_are_checked_against_their_assumptions():
    c = sp.Symbol("c", nonnegative=True, integer=True)
    problem = rs.Problem(cost=x.T * A * x / c)
    for value, message in ((-1, "nonnegative"), (0.5, "integer")):
        with pytest.raises(rs.DataError, match=message):
            problem.bind(A=poisson(3, 1), c=value)


def test_data_outside_the_domain_of_the_expression_is_refused():
    problem = rs.Problem(cost=x.T * rs.Parameter("M", (n, n)).inv() * rs.Parameter("b", (n, 1)))
    with pytest.raises(rs.DataError, match="'M'.* not finite"):
        problem.bind(M=np.zeros((4, 4)), b=TARGET)


def test_a_size_is_solved_from_a_formula():
    problem = rs.Problem(cost=rs.norm(rs.Parameter("D", (n - 1, n)) * x))
    assert problem.bind(D=np.ones((3, 4))).manifold.random_point(0).shape == (4,)
    with pytest.raises(rs.DataError, match="'D'"):
        problem.bind(D=np.ones((4, 4)))


def test_costs_that_are_not_real_or_depend_on_a_basis_are_refused():
    z, frame = rs.Variable("z", rs.Sphere(n, complex=True)), rs.Variable("X", rs.Grassmann(n, 2))
    with pytest.raises(rs.DataError, match="not real"):
        rs.Problem(cost=z.T * A * z).bind(A=poisson(3, 1))
    W = rs.Parameter("W", (n, 2))
    for problem in (rs.Problem(cost=rs.inner(W, frame)), rs.Problem(field={frame: W})):
        with pytest.raises(rs.DataError, match="depends on the basis of 'X'"):
            problem.bind(W=DENSE[:, :2])
