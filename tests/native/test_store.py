import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import numba
import numpy as np
import pytest
from llvmlite.binding import ExecutionEngine
from numba.core import event
from stored import gallery
from support import RAYLEIGH, ROOT

import riemann_symbolic as rs
from riemann_symbolic.native import store
from riemann_symbolic.native.pointers import reals

REPORT = """
import json, sys
import numpy as np
from numba.core import event
import riemann_symbolic as rs

with event.install_recorder("numba:run_pass") as passes:
    {}
print(json.dumps([value, len(passes.buffer), "sympy" in sys.modules]))
"""


def start(code, **environment):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])} | environment
    return subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE)


def finish(process):
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0
    return json.loads(output)


def double(frame, start, stop, sums, scratch):
    reals(frame)[0] *= 2.0


def compiles():
    """Runs a fresh copy of a small kernel, and gives whether it had to be compiled."""
    value = np.array([21.0])
    with event.install_recorder("numba:run_pass") as passes:
        store.kernel(double)._compiled.ctypes(value.ctypes.data, 0, 0, 0, 0)
    assert value == 42
    return bool(passes.buffer)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RIEMANN_SYMBOLIC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_a_second_process_compiles_nothing_for_other_sizes_and_imports_no_sympy():
    def cost(n, p):
        model = f"model = rs.load({str(gallery.path('oblique'))!r}).bind(H=np.eye({n}), p={p})"
        return finish(start(REPORT.format(f"{model}; value = model.cost(model.manifold.random_point(0))")))

    cost(3, 2)
    assert cost(9, 5) == [pytest.approx(9), 0, False]


def test_a_second_process_solves_a_loaded_problem_on_the_kernels_of_the_declared_one(tmp_path):
    solve = "value = rs.minimize({}.bind(A=np.diag(np.arange(1, {}))), seed=0, preconditioner=None).fun"
    finish(start(REPORT.format("from support import RAYLEIGH; " + solve.format("RAYLEIGH", 9))))
    loaded = solve.format(f"rs.load({str(RAYLEIGH.generate(tmp_path))!r})", 30)
    assert finish(start(REPORT.format(loaded))) == [pytest.approx(1), 0, False]


def test_eight_processes_generate_and_compile_the_same_problem_at_once(cache, tmp_path):
    code = REPORT.format(
        f"from support import *; RAYLEIGH.generate({str(tmp_path / 'out')!r}); "
        "value = RAYLEIGH.bind(A=poisson(4, 1)).cost(np.full(4, 0.5))"
    )
    processes = [start(code, PYTHONHASHSEED=str(seed)) for seed in range(8)]
    assert [finish(process)[0] for process in processes] == [0.5] * 8
    assert finish(start(code))[:2] == [0.5, 0]
    assert [path.read_bytes() for path in files(tmp_path / "out")] == [
        RAYLEIGH.generate(tmp_path).read_bytes()
    ]
    assert len(files(cache / "modules")) == 1 and not list(cache.rglob("*.part"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_process_killed_while_it_writes_leaves_nothing_in_the_way(tmp_path):
    path = RAYLEIGH.generate(tmp_path)
    # The system kills a process whose file grows past the limit.
    process = start(
        "import resource, signal; from support import *\n"
        "problem = rs.Problem(cost=-x.T * A * x, name='rayleigh'); str(problem)\n"
        "signal.signal(signal.SIGXFSZ, signal.SIG_DFL)\n"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))\n"
        f"problem.generate({str(tmp_path)!r})",
        PYTHONDONTWRITEBYTECODE="1",
    )
    process.communicate(timeout=600)
    assert process.returncode == -signal.SIGXFSZ
    assert [partial.stat().st_size for partial in tmp_path.glob(".*.part")] == [99]
    assert str(rs.load(path)) == str(RAYLEIGH) and RAYLEIGH.generate(tmp_path) == path


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:]],
    ids=["empty", "truncated", "one bit"],
)
def test_damaged_machine_code_is_replaced(cache, damage):
    assert compiles() and not compiles()
    (path,) = files(cache)
    path.write_bytes(damage(path.read_bytes()))
    assert compiles() and not compiles()


def test_ctrl_c_inside_llvm_is_neither_lost_nor_harmful(cache, monkeypatch):
    find = ExecutionEngine._find_module_ptr

    def interrupted(engine, pointer):
        signal.raise_signal(signal.SIGINT)
        return find(engine, pointer)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ExecutionEngine, "_find_module_ptr", interrupted)
        compiles()
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert not compiles()


def test_a_damaged_module_is_replaced_and_never_run(cache):
    problem = rs.Problem(cost=rs.sum(rs.Variable("damaged", rs.Sphere(3))))
    name = problem.bind()._instance.binding.kernels.__name__
    (path,) = files(cache)
    text = path.read_bytes()
    path.write_text("raise SystemExit")
    del sys.modules[name]
    problem.bind()
    assert path.read_bytes() == text


def test_machine_code_of_another_generator_is_not_used(cache, monkeypatch):
    assert compiles()
    monkeypatch.setattr(store, "fingerprint", lambda *folders: b"another release")
    assert compiles()


@pytest.mark.parametrize("code", [errno.EROFS, errno.EACCES, errno.ENOSPC])
def test_a_read_only_or_full_cache_is_still_read(cache, monkeypatch, code):
    # File permissions would not stop root.
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refuse)
        assert compiles() and not files(cache)
    assert compiles()
    monkeypatch.setattr(os, "replace", refuse)
    assert not compiles()


def test_a_cache_that_cannot_be_made_only_costs_time(cache):
    cache.write_text("a file is in the way")
    model = rs.Problem(cost=rs.sum(rs.Variable("homeless", rs.Euclidean(3)))).bind()
    assert model.cost(np.ones(3)) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have their own cache folders")
def test_the_default_folder(monkeypatch, tmp_path):
    monkeypatch.delenv("RIEMANN_SYMBOLIC_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert store.cache_folder() == tmp_path / "riemann_symbolic"


UPGRADED = """
import json, pathlib, sys
sys.path.insert(0, {folder!r})
import numpy as np
from riemann_symbolic import native
path = pathlib.Path(native.__file__).parent.parent / {name!r}
upgrade = lambda: path.write_text(path.read_text().replace("FACTOR = 2", "FACTOR = 30"))
{before_import}
from riemann_symbolic.scaling import scale
{before_use}
value = np.ones(1)
scale._compiled.ctypes(value.ctypes.data, 0, 0, 0, 0)
print(json.dumps(value[0]))
"""
SCALING = """
from .native import kernel, reals
from .native.factor import FACTOR as NATIVE
FACTOR = 2
@kernel
def scale(frame, start, stop, sums, scratch):
    reals(frame)[0] *= FACTOR * NATIVE
"""


@pytest.mark.parametrize("name", ["scaling.py", "native/factor.py"])
def test_an_upgrade_under_a_running_process_mislabels_no_machine_code(cache, tmp_path, name):
    package = tmp_path / "riemann_symbolic"
    shutil.copytree(store.PACKAGE / "native", package / "native")
    (package / "__init__.py").touch()

    def install():
        (package / "scaling.py").write_text(SCALING)
        (package / "native/factor.py").write_text("FACTOR = 2")

    def run(before_import="", before_use=""):
        steps = {"before_import": before_import, "before_use": before_use}
        return finish(start(UPGRADED.format(folder=str(tmp_path), name=name, **steps)))

    install()
    assert (run(before_use="upgrade()"), run()) == (4, 60)
    install()
    assert run(before_import="upgrade()") == 60
    install()
    assert run() == 4


def successor(number):
    return number + 1


@pytest.mark.parametrize(
    "part",
    [
        "numba.core.compiler.CompileResult._rebuild",
        "numba.core.compiler.CompileResult._reduce",
        "numba.core.cpu.CPUTargetOptions",
        # As if Numba asked its caches for something new.
        "riemann_symbolic.native.store._MachineCode.load_overload",
    ],
)
def test_a_numba_without_a_private_part_still_compiles(cache, monkeypatch, part):
    monkeypatch.delattr(part)
    assert compiles() and (compiles() or part.endswith("Options"))
    assert store.entry_point.__wrapped__(successor, "(int64,)")(1) == 2


def test_disabled_compilation_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        compiles()
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        store.entry_point.__wrapped__(successor, "(int64,)")
