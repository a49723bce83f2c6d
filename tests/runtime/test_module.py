import ast

import numpy as np
import pytest
import sympy as sp
from support import RAYLEIGH, A, Q, n, poisson, unit, x

import riemann_symbolic as rs
from riemann_symbolic.runtime import module

POINT = unit(np.arange(1.0, 6.0))
NAMES = [
    *("../up", "/rooted", "a\\b", "a/b", "a_b", "", ".", "..", "CON", "__init__", "class", "λ", "x" * 500),
    *('"""', "it's", "a\nraise SystemExit", "a\rb", "a\u2028b", "a\0b", "\ud800", "coding: utf-16", "{0} %s"),
]


def test_a_loaded_problem_writes_the_same_module(tmp_path):
    path = RAYLEIGH.generate(tmp_path / "new" / "folder")
    assert path.name == "rayleigh.py" and "grad f" in path.read_text(encoding="utf-8")
    assert rs.load(str(path)).generate(tmp_path).read_bytes() == path.read_bytes()


def test_an_unchanged_module_is_left_alone_and_an_outdated_one_replaced(tmp_path):
    path = RAYLEIGH.generate(tmp_path)
    inode, text = path.stat().st_ino, path.read_bytes()
    assert RAYLEIGH.generate(tmp_path).stat().st_ino == inode
    rs.Problem(cost=-x.T * A * x, name="rayleigh").generate(tmp_path)
    assert path.read_bytes() != text and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("content", [b"", b"mine = 1\n", b"\xff\xfe"])
def test_a_foreign_file_is_not_overwritten(tmp_path, content):
    (path := tmp_path / "rayleigh.py").write_bytes(content)
    with pytest.raises(rs.DataError, match="not written by generate"):
        RAYLEIGH.generate(tmp_path)
    with pytest.raises(rs.DataError, match="not a module"):
        rs.load(path)
    with pytest.raises(rs.DataError, match="is a file"):
        RAYLEIGH.generate(path)
    assert path.read_bytes() == content


def test_a_link_is_not_followed(tmp_path):
    (tmp_path / "rayleigh.py").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(rs.DataError):
        RAYLEIGH.generate(tmp_path)
    assert not (tmp_path / "elsewhere").exists()


def test_an_edited_module_is_not_overwritten_and_never_run(tmp_path):
    path = RAYLEIGH.generate(tmp_path)
    path.write_bytes(path.read_bytes() + b"raise SystemExit\n")
    with pytest.raises(rs.DataError, match="edited"):
        RAYLEIGH.generate(tmp_path)
    with pytest.warns(UserWarning, match="edited"):
        assert str(rs.load(path)) == str(RAYLEIGH)


@pytest.mark.filterwarnings("error")
def test_windows_line_ends_are_no_edit(tmp_path):
    path = RAYLEIGH.generate(tmp_path)
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    assert rs.load(path).generate(tmp_path) == path


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("FORMAT = 2", "FORMAT = 3", "upgrade"),
        ("PROBLEM = {", "PROBLEM = {{", "damaged"),
        ("'Sphere'", "'Torus'", "damaged"),
        ("'matmul'", "'unheard of'", "damaged"),
        ("'parameters': [1]", "'parameters': []", "damaged"),
    ],
)
def test_a_module_that_cannot_be_read_says_why(tmp_path, old, new, message):
    path = RAYLEIGH.generate(tmp_path)
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))
    with pytest.raises(rs.DataError, match=message):
        rs.load(path)


def test_any_name_stays_text_and_inside_the_folder(tmp_path):
    folder = tmp_path / "out"
    for name in NAMES:
        variable = rs.Variable(f"v{name}", rs.Sphere(size := sp.Symbol(f"n{name}")))
        weight = rs.Parameter(f"w{name}", (size, 1))
        path = rs.Problem(cost=weight.T * variable, name=name).generate(folder)
        kinds = {type(line) for line in ast.parse(path.read_bytes()).body}
        assert kinds <= {ast.Import, ast.ImportFrom, ast.Assign, ast.FunctionDef}
        loaded = rs.load(path)
        assert path.parent == folder and loaded.name == name
        loaded.bind(**{f"w{name}": np.ones(3)})
        str(loaded).encode(), loaded.latex().encode()
    assert len(list(folder.iterdir())) == len(NAMES) and list(tmp_path.iterdir()) == [folder]


def test_a_changed_expression_or_declaration_gets_its_own_kernels():
    matrix = poisson(5, 1).toarray()
    matrix[0, 4] = 3
    plain = rs.Parameter("A", (n, n), sparse=True)
    for factor, expression in ((1, x.T * plain * x), (2, 2 * x.T * plain * x)):
        model = rs.Problem(cost=expression, name="rayleigh").bind(A=matrix)
        gradient = factor * (matrix + matrix.T) @ POINT
        np.testing.assert_allclose(model.field(POINT), gradient - POINT * (POINT @ gradient), atol=1e-13)


def test_a_changed_generator_gets_its_own_kernels(monkeypatch):
    def kernels():
        return rs.Problem(field=Q * x).bind(Q=np.eye(2))._instance.binding.kernels

    first = kernels()
    assert kernels() is first
    monkeypatch.setattr(module, "fingerprint", lambda *folders: b"another release")
    assert kernels().__name__ != first.__name__
