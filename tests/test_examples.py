"""Every example reaches its independent answer, and generated/ holds its current module."""

import dataclasses
import os
import platform
import runpy
import subprocess
import sys
from functools import cache, partial

import pytest
from support import ROOT, data_file

import riemann_symbolic as rs

EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))
SMALLER = {"rayleigh": {"side": 20}, "continuation": {"side": 40, "steps": 3}, "plane_waves": {"side": 24}}
REGENERATE = "run `riemann-symbolic generate examples/*.py -o generated`"

every_example = pytest.mark.parametrize("name", EXAMPLES)
# tests/distributed runs the other under mpiexec.
every_serial_example = pytest.mark.parametrize(
    "name", [name for name in EXAMPLES if name != "many_processes"]
)


@pytest.fixture(autouse=True)
def in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def stalled_solves_fail(monkeypatch):
    for solver in ("minimize", "maximize", "find_zero"):
        monkeypatch.setattr(rs, solver, partial(getattr(rs, solver), max_time=60))


@cache
def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def run(name):
    example(name)["main"](**SMALLER.get(name, {}))


@every_serial_example
def test_example_agrees_with_its_independent_answer(name, capsys):
    run(name)
    assert "CONVERGED" in capsys.readouterr().out


@every_serial_example
def test_example_exits_with_an_error_on_a_false_success(name, monkeypatch):
    def claim_success_at_the_start(solve, *arguments, **options):
        return dataclasses.replace(solve(*arguments, **options, max_iterations=0), status=rs.Status.CONVERGED)

    for solver in ("minimize", "maximize", "find_zero"):
        monkeypatch.setattr(rs, solver, partial(claim_success_at_the_start, getattr(rs, solver)))
    with pytest.raises(SystemExit, match="not (found|solved|certified|recovered)|Neither zero"):
        run(name)


@pytest.mark.parametrize("name", ["gross_pitaevskii", "continuation", "plane_waves", "vibration_modes"])
def test_example_draws_its_picture(name, tmp_path):
    pytest.importorskip("matplotlib")
    example(name)["main"](side=40)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_max_cut_reads_a_gset_file(capsys):
    example("max_cut")["main"](data_file("G11.txt"))
    assert "relaxation  629.1647" in capsys.readouterr().out


@every_example
def test_generated_module_is_current(name, tmp_path):
    fresh = example(name)["problem"].generate(tmp_path)
    assert fresh.stem == name, "an example's problem must be named after its file"
    stored = ROOT / "generated" / fresh.name
    if not stored.exists() or stored.read_text("utf-8") != fresh.read_text("utf-8"):
        pytest.fail(f"generated/{fresh.name} is missing or out of date; {REGENERATE}")


def test_generated_has_no_strays():
    present = {path.name for path in (ROOT / "generated").glob("[!.]*")} - {"__pycache__"}
    strays = present - {f"{name}.py" for name in EXAMPLES}
    assert not strays, f"no example generates {', '.join(sorted(strays))}; delete them and {REGENERATE}"


def test_a_module_does_not_depend_on_the_processor(tmp_path):
    """This one holds Taylor coefficients, which are worked out in floating point."""
    source = ROOT / "examples" / "hyperbolic_embedding.py"
    oldest = {"OPENBLAS_CORETYPE": "Nehalem"} if platform.machine() == "x86_64" else {}
    command = [sys.executable, "-m", "riemann_symbolic", "generate", source, "-o", tmp_path]
    subprocess.run(command, env=os.environ | oldest, check=True, capture_output=True)
    assert (tmp_path / source.name).read_bytes() == (ROOT / "generated" / source.name).read_bytes()
