import ast
import graphlib
import re

import pytest
from support import ROOT

import riemann_symbolic as rs

ORDER = [
    "errors",
    "guesses",
    "cgroups",
    "memory",
    "native",
    "compiler",
    "manifolds",
    "linear",
    "distributed",
    "runtime",
    "language",
    "results",
    "preconditioning",
    "solvers",
    "diagnostics",
    "files",
    "cli",
]
FOLDERS = ORDER[4:]


def imports_of(path):
    depth = len(path.relative_to(ROOT / "riemann_symbolic").parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
            yield from [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_from_earlier_ones(folder):
    found = {name for path in (ROOT / "riemann_symbolic" / folder).rglob("*.py") for name in imports_of(path)}
    assert found & set(ORDER) <= set(ORDER[: ORDER.index(folder)])
    assert ("sympy" in found) == (folder == "language")


STAGES = ["ir", "evaluation", "stability", "analysis", "derive", "lowering", "assembly", "codegen"]


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_of_the_compiler_imports_only_from_earlier_ones(stage):
    paths = list((ROOT / "riemann_symbolic" / "compiler" / stage).glob("*.py"))
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    siblings = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.level == 2]
    assert paths
    assert {str(node.module).split(".")[0] for node in siblings} <= set(STAGES[: STAGES.index(stage)])


def test_every_public_name_exists():
    assert all(callable(getattr(rs, name)) for name in rs.__all__)
    assert set(rs.__all__) == {name for names in rs._HOMES.values() for name in names.split()}


def private_names(folder):
    """Those that a folder defines, and those that it uses."""
    defined, used = set(), set()
    for path in (ROOT / "riemann_symbolic" / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.Attribute):
                (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.ImportFrom):
                used.update(alias.name for alias in node.names)
    return [{name for name in names if re.fullmatch(r"_[^_].*", name)} for names in (defined, used)]


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_uses_no_underscore_name_of_another(folder):
    defined, used = private_names(folder)
    elsewhere = set().union(*(private_names(other)[0] for other in FOLDERS if other != folder))
    assert (used - defined) & elsewhere == set()


def modules_imported_by(path):
    """Also inside functions, and for type checking only."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                homes = [base / f"{alias.name}.py", base / alias.name / "__init__.py"]
                homes += [base / "__init__.py", base.with_suffix(".py")]
                yield next(home for home in homes if home.exists())


def test_no_modules_import_each_other_in_a_cycle():
    graph = {path: set(modules_imported_by(path)) for path in (ROOT / "riemann_symbolic").rglob("*.py")}
    # A cycle raises an error that lists its modules.
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)
