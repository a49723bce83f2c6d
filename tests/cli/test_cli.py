import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from stored import gallery
from support import NONCONSERVATIVE, RAYLEIGH, ROOT, poisson, poisson_eigenvalues, unit

import riemann_symbolic as rs
from riemann_symbolic.cli.main import main
from riemann_symbolic.solvers.globalization.trust_region import TrustRegion

SCRIPT = """
from neighbour import RAYLEIGH
again = RAYLEIGH
print("chatter")
if __name__ == "__main__":
    open("ran", "w")
"""
EIGENVALUES = poisson_eigenvalues(20, 1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RAYLEIGH.generate(".")
    scipy.io.mmwrite("a.mtx", poisson(20, 1))
    return tmp_path


@pytest.fixture
def run(capsys):
    def command(line, code=0):
        assert main([*(line.split() if isinstance(line, str) else map(str, line)), "--json"]) == code
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return command


def test_maximize_reports_and_saves_the_cost_as_written(run):
    record = run("solve rayleigh.py A=a.mtx --maximize -o top.npz")
    assert record["fun"] == rs.load_result("top.npz").fun == pytest.approx(EIGENVALUES[-1])
    assert "--find-zero" in run("solve rayleigh.py A=a.mtx --maximize --find-zero", 2)["error"]


def test_generate_exports_each_problem_once_and_skips_the_main_block(run, folder):
    (folder / "scripts").mkdir()
    (folder / "scripts/neighbour.py").write_text("from support import RAYLEIGH")
    (folder / "scripts/problem.py").write_text(SCRIPT)
    assert run("generate scripts/problem.py -o out")["modules"] == {
        "rayleigh": os.path.join("out", "rayleigh.py")
    }
    assert (folder / "out/rayleigh.py").read_text() == (folder / "rayleigh.py").read_text()
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("x = 1", "defines no problem"),
        ("x = 1\n1 / 0", "line 2: ZeroDivisionError"),
        ("def", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("from support import *\nother = rs.Problem(field=A * x, name='rayleigh')", "two problems named"),
        ("from support import rs, x, A\np = rs.Problem(field=A * x)", "was not written by generate"),
    ],
)
def test_generate_refuses(run, folder, script, message):
    (folder / "problem.py").write_text(script)
    assert message in run("generate problem.py -o .", 2)["error"]
    assert (folder / "problem.py").read_text() == script


def test_solve_saves_and_restarts(run):
    record = run("solve rayleigh.py -o result.npz A=a.mtx")
    assert record["success"] and record["status"] == "converged"
    assert record["fun"] == rs.load_result("result.npz").fun == pytest.approx(EIGENVALUES[0])
    assert run("solve rayleigh.py A=a.mtx --start result.npz -o result.npz --tol 1e-8")["nit"] == 0


def test_solve_in_a_new_process_prints_text_and_imports_no_sympy():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "riemann_symbolic",
        "solve",
        "rayleigh.py",
        "A=a.mtx",
    ]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert done.returncode == 0 and "CONVERGED" in done.stdout
    assert "numba" in done.stderr and "sympy" not in done.stderr


def test_a_cost_has_other_critical_points(run):
    np.save("guess.npy", unit(np.sin(3 * np.pi * np.arange(1, 21) / 21) + 0.01))
    options = "--find-zero --method damped --linear-solver minres --preconditioner none --retraction exp"
    record = run(f"solve rayleigh.py A=a.mtx --start guess.npy {options} --sigma 0.1 --theta 0")
    assert record["fun"] == pytest.approx(EIGENVALUES[2])


def test_a_field_is_solved_for_a_zero_from_named_arrays(run):
    NONCONSERVATIVE.generate(".")
    scipy.io.savemat("data.mat", {"q": poisson(5, 1), "t": unit(np.ones(5))})
    assert run("solve nonconservative.py Q=data.mat:q target=data.mat:t")["residual_norm"] < 1e-9


def test_scalars_sizes_stacks_and_starts_by_variable(run):
    def solve(family, line):
        return run(["solve", gallery.path(family), *line.split(), "--max-iterations", "0"], 1)["fun"]

    np.save("z.npy", z := np.linspace(0, 1, 6))
    np.savez("data.npz", **gallery.DATA["stiefel"], A=gallery.A.toarray(), t=gallery.TARGET, S=gallery.STACK)
    fun = solve("euclidean", "A=data.npz:A a=0.5 b=3 target=data.npz:t --start z.npy")
    assert fun == pytest.approx(gallery.COSTS["euclidean"](z))
    np.savez("start.npz", **(start := {"U": np.eye(5, 2), "V": np.eye(4, 2)}))
    options = "--start U=start.npz:U --start V=start.npz:V --retraction U=qr"
    assert solve("stiefel", f"C=data.npz:C N=data.npz:N p=2 {options}") == gallery.COSTS["stiefel"](start)
    assert np.isfinite(solve("spd", "C=data.npz:S"))


def test_an_edge_list_needs_its_format(run, folder):
    (folder / "path.txt").write_text("20 19\n" + "".join(f"{k} {k + 1} -1\n" for k in range(1, 20)))
    assert "--format 'edges'" in run("solve rayleigh.py A=path.txt", 2)["error"]
    np.savetxt("start.csv", np.ones((1, 20)) / 20**0.5, delimiter=";")
    for options in ("--format edges", "--format A=edges --start start.csv --format x=table"):
        assert run(f"solve rayleigh.py A=path.txt {options}")["fun"] == pytest.approx(EIGENVALUES[0] - 2)


def test_single_precision_survives_the_file(run):
    matrix = poisson(20, 1).toarray().astype(np.float32)
    matrix[0, 1] = np.nextafter(matrix[0, 1], np.float32(0))
    np.save("single.npy", matrix)
    scipy.io.savemat("single.mat", {"A": matrix})
    scipy.sparse.save_npz("single.npz", scipy.sparse.csr_array(matrix))
    for file in ("single.npy", "single.mat", "single.npz"):
        assert run(f"solve rayleigh.py A={file}")["fun"] == pytest.approx(EIGENVALUES[0], rel=1e-6)


def test_a_run_that_stops_early_is_saved_and_has_its_own_exit_code(run, monkeypatch):
    assert run("solve rayleigh.py A=a.mtx --max-iterations 1 -o r.npz", 1)["status"] == "max_iterations"
    assert rs.load_result("r.npz").nit == 1

    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(TrustRegion, "advance", interrupt)
    assert not run("solve rayleigh.py A=a.mtx -o r.npz", 130)["success"]
    assert rs.load_result("r.npz").status is rs.Status.INTERRUPTED


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("missing.py", "missing.py"),
        ("a.mtx", "not a module"),
        ("rayleigh.py", "no data for 'A'"),
        ("rayleigh.py a.mtx", "NAME=VALUE"),
        ("rayleigh.py A=missing.mtx", "missing.mtx"),
        ("rayleigh.py A=a.mtx A=a.mtx", "twice"),
        ("rayleigh.py A=a.mtx --format csv", "'triplets'"),
        ("rayleigh.py A=a.mtx --format edges", "does not apply to a Matrix Market file"),
        ("rayleigh.py A=a.mtx --format B=edges", "names 'B'"),
        ("rayleigh.py A=a.mtx --start a.mtx --format edges", "say which file"),
        ("rayleigh.py A=a.mtx n=2.5", "size 'n'"),
        ("rayleigh.py A=a.mtx --tol=-1", "tol"),
        ("rayleigh.py A=a.mtx --method newton", "--find-zero"),
        ("rayleigh.py A=a.mtx --preconditioner ilu", "'amg'"),
        ("rayleigh.py A=a.mtx --start a.mtx", "the start"),
        ("rayleigh.py A=missing.mtx -o a.mtx", "not a saved result"),
        ("rayleigh.py A=missing.mtx -o nowhere/r.npz", "does not exist"),
    ],
)
def test_solve_refuses(run, line, message):
    assert message in run(f"solve {line}", 2)["error"]


@pytest.mark.parametrize(
    ("line", "code", "text"),
    [
        ("--help", 0, "generate"),
        ("--version", 0, rs.__version__),
        ("solve --help", 0, "exit codes"),
        ("generate --help", 0, "__main__"),
        ("", 2, "required"),
        ("solve rayleigh.py --tolerance 1", 2, "--tolerance"),
    ],
)
def test_usage(capsys, line, code, text):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    assert stop.value.code == code and text in "".join(capsys.readouterr())
