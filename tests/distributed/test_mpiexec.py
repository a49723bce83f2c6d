"""Real mpiexec on this machine, each run under a time limit. All skip without the `mpi` extra."""

import contextlib
import importlib.util
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from support import RAYLEIGH, ROOT, poisson, poisson_eigenvalues

import riemann_symbolic as rs

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
pytestmark = pytest.mark.skipif(
    not (importlib.util.find_spec("mpi4py") and MPIEXEC), reason='needs the "mpi" extra and mpiexec'
)
every_count = pytest.mark.parametrize("count", [1, 2, 3, 4])

START = """
import os, signal, sys, time
import riemann_symbolic as rs
from distributed.harness import rows, world
from support import RAYLEIGH, poisson
model = RAYLEIGH.bind(A=rows(poisson(20, 2)))
"""


@pytest.fixture(autouse=True)
def in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextlib.contextmanager
def started(count, *arguments, **environment):
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    process = subprocess.Popen(
        [MPIEXEC, "-n", str(count), sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": paths, "MPIEXEC_TIMEOUT": "600"} | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    with process:
        try:
            yield process
        finally:
            # mpiexec ends its ranks.
            process.terminate()


def mpiexec(count, *arguments, limit=180, **environment):
    with started(count, *arguments, **environment) as process:
        output, errors = process.communicate(timeout=limit)
    return process.returncode, output, errors


def passes(count, program):
    code, output, errors = mpiexec(count, ROOT / "tests" / "distributed" / f"{program}.py", limit=600)
    failures = dict(json.loads(line) for line in output.splitlines() if line.startswith("["))
    assert code == 0 and failures, output + errors
    assert not any(failures.values()), "\n".join(f"{name}: {text}" for name, text in failures.items() if text)


@every_count
def test_answers_equal_the_serial_ones(count):
    passes(count, "answers")


def test_random_expressions():
    passes(3, "expressions")


@every_count
def test_faults_stops_and_files(count):
    passes(count, "faults")


@every_count
@pytest.mark.skipif(not importlib.util.find_spec("petsc4py"), reason="needs petsc4py")
def test_petsc(count):
    passes(count, "with_petsc")


def test_the_example_from_an_empty_shared_cache(tmp_path):
    cache = {"RIEMANN_SYMBOLIC_CACHE": str(tmp_path / "cache")}
    example = ROOT / "examples" / "many_processes.py"
    code, output, errors = mpiexec(4, example, limit=400, **cache)
    assert code == 0 and output.count("CONVERGED") == 1, errors
    # A file that was damaged would be compiled and written again.
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*.*")}
    assert mpiexec(4, example, **cache)[0] == 0
    assert written and written == {
        path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*.*")
    }


def test_the_manual():
    blocks = re.findall(r"^```py\n(.*?)^```", (ROOT / "docs" / "mpi.md").read_text("utf-8"), re.M | re.S)
    code, _, errors = mpiexec(2, "-c", "\n".join(blocks))
    assert blocks and code == 0, errors


def test_ctrl_c_at_mpiexec_stops_all_ranks_with_a_result():
    script = """
    def slowly(iterate):
        if world().rank == 0:
            print("solving", flush=True)
        time.sleep(5)
    print(rs.minimize(model, seed=0, callback=slowly).status.name, flush=True)
    """
    with started(3, "-c", START + textwrap.dedent(script)) as process:
        assert process.stdout.readline() == "solving\n"
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=120)
    assert output.count("INTERRUPTED") == 3, output + errors


def test_a_rank_that_fails_alone_ends_the_job():
    script = """
    from riemann_symbolic.distributed import communicator
    from riemann_symbolic.solvers.state import State
    communicator.PATIENCE = 1
    def run_out(*arguments):
        raise MemoryError("no room for a step")
    if world().rank == 1:
        State.try_step = run_out
    rs.minimize(model, seed=0)
    """
    code, _, errors = mpiexec(2, "-c", START + textwrap.dedent(script))
    assert code != 0 and "no room for a step" in errors


def test_a_write_that_is_killed_leaves_the_earlier_result():
    script = """
    from riemann_symbolic.results import spread
    rs.minimize(model, seed=0).save("result")
    if world().rank == 1:
        spread.write_rows = lambda *arguments: os.kill(os.getpid(), signal.SIGKILL)
    rs.minimize(model, seed=0, max_iterations=1).save("result")
    """
    assert mpiexec(2, "-c", START + textwrap.dedent(script))[0] != 0
    result = rs.load_result("result")
    assert result.success and result.x @ poisson(20, 2) @ result.x == pytest.approx(result.fun, rel=1e-12)


def test_the_command_line_and_a_result_of_other_ranks():
    matrix, command = poisson(20, 2), ["-m", "riemann_symbolic", "solve", RAYLEIGH.generate("."), "--json"]
    scipy.io.mmwrite("a.mtx", matrix, symmetry="symmetric")
    scipy.io.savemat("a.mat", {"A": sparse.csc_array(matrix)})
    code, output, errors = mpiexec(3, *command, "A=a.mtx", "-o", "first")
    assert code == 0 and json.loads(output)["fun"] == pytest.approx(
        poisson_eigenvalues(20, 2)[0], rel=1e-10
    ), errors
    code, output, errors = mpiexec(2, *command, "A=a.mat", "--start", "first", "-o", "second")
    assert code == 0 and json.loads(output)["nit"] == 0, errors
    np.testing.assert_allclose(rs.load_result("second").x, rs.load_result("first").x, atol=1e-14)
    code, output, errors = mpiexec(2, *command, "A=absent.mtx")
    assert code == 2 and errors.count("absent.mtx") == 1
