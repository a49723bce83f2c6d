import ast
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from compiler.applications import COSTS, FIELDS, problem
from compiler.interpreter import interpreted
from support import RAYLEIGH, ROOT

import riemann_symbolic as rs


def kernels(problem):
    return problem._program()[0].source()


def identifiers(source):
    return {node.id for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)}


def test_values_are_named_after_what_they_hold_and_each_pass_has_its_formula():
    source = kernels(RAYLEIGH)
    assert {"A_x_i", "A_indptr", "A_dx_i", "grad_x", "cost"} <= identifiers(source)
    assert "#   A_x = A·x" in source[: source.index("def evaluate_1")]


@pytest.mark.parametrize("name", COSTS | FIELDS)
def test_nothing_is_known_by_a_number_alone(name):
    source = kernels(problem(name))
    assert not [word for word in identifiers(source) if re.fullmatch(r"([tw]|sum_|tile_)\d+", word)]
    uses = [line for line in source.splitlines() if "frame[" in line]
    assert all(re.fullmatch(r" +\w+ = (native\.\w+\()?frame\[\d+\]\)?", line) for line in uses)
    assert len(re.findall(r"(?m)^#  .*\n@native", source)) == source.count("\ndef ")


@pytest.mark.parametrize(
    "names",
    [
        ("x", "A", "A_x", "dx", "A_data"),
        ("x", "A", "x_rows", "x_out", "x_i"),
        ("lambda", "native", "i", "frame", "range"),
        ("room", "None", "k", "tile", "math"),
        ("α", "alpha", "ａlpha", "矩阵", "行列"),
        ("a" * 500, "a" * 501, "1", "_", "__debug__"),
        ("x\nraise SystemExit", '"""; boom() #', "b\rboom()", "{0}", "\\"),
    ],
)
def test_any_names_give_the_same_numbers(names):
    size, scale = sp.Symbol(names[3]), sp.Symbol(names[4])
    x = rs.Variable(names[0], rs.Euclidean(size))
    A, b = rs.Parameter(names[1], (size, size), sparse=True), rs.Parameter(names[2], (size,))
    rng = np.random.default_rng(0)
    matrix, (vector, point, move) = rng.standard_normal((5, 5)), rng.standard_normal((3, 5))
    with interpreted():
        cost = rs.inner(x, A * x) + scale * rs.inner(b, x.applyfunc(sp.sin))
        named = rs.Problem(cost=cost, name=names[0])
        model = named.bind(**{names[1]: sparse.csr_array(matrix), names[2]: vector, names[4]: 3.0})
        assert np.allclose(model.field(point), (matrix + matrix.T) @ point + 3 * vector * np.cos(point))
        expected = (matrix + matrix.T) @ move - 3 * vector * np.sin(point) * move
        assert np.allclose(model.derivative(point) @ move, expected)
    words = identifiers(named._program()[1])
    assert all(word.isascii() and len(word) < 60 for word in words)
    assert not words & {"boom", "SystemExit"}


def test_the_source_does_not_depend_on_the_hash_seed():
    script = "from compiler.applications import problem; print(ascii(problem('svd')._program()[0].source()))"
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": path}
    output = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert output.stdout.strip() == ascii(kernels(problem("svd")))
