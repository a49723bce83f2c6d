import importlib.util
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse import save_npz
from support import RAYLEIGH, ROOT, poisson

import riemann_symbolic as rs

# Large enough for threaded kernels.
MATRIX = poisson(24, 3)
WORKERS = """
import multiprocessing
import scipy.sparse as sparse
import riemann_symbolic as rs
from riemann_symbolic.native.team import team

def solve(model):
    return rs.minimize(model, seed=0, max_iterations=3, preconditioner=None).fun

def solve_inherited(_):
    return solve(model)

if __name__ == "__main__":
    import joblib
    model = rs.load("rayleigh.py").bind(A=sparse.load_npz("a.npz"))
    expected = solve(model)
    assert team.workers == 1
    found = joblib.Parallel(2)(joblib.delayed(solve)(model) for _ in range(2))
    for method in {"fork", "spawn"} & set(multiprocessing.get_all_start_methods()):
        with multiprocessing.get_context(method).Pool(1) as pool:
            found += pool.map_async(solve, [model]).get(200)
            if method == "fork":
                found += pool.map_async(solve_inherited, [0]).get(200)
    assert all(abs(fun - expected) < 1e-9 for fun in [*found, solve(model)]), found
"""


@pytest.mark.parametrize("matrix", [poisson(40, 1), MATRIX], ids=["serial", "threaded"])
def test_threads_share_a_model_and_an_operator(matrix):
    model = RAYLEIGH.bind(A=matrix)
    operator = model.derivative(model.manifold.random_point(99))

    def work(seed):
        x = model.manifold.random_point(seed)
        return model.field(x), operator @ x, rs.minimize(model, x, max_iterations=3, preconditioner=None).x

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(12)))
    np.testing.assert_allclose(together, list(map(work, range(12))), atol=1e-10)


def test_workers_after_the_parent_has_used_its_threads(tmp_path):
    RAYLEIGH.generate(tmp_path)
    save_npz(tmp_path / "a.npz", MATRIX)
    (tmp_path / "workers.py").write_text(WORKERS)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "workers.py"], cwd=tmp_path, env=environment, check=True, timeout=600)


SOLVE = """
def solve():
    import riemann_symbolic as rs
    from riemann_symbolic.native.team import team
    from support import RAYLEIGH, poisson

    result = rs.minimize(RAYLEIGH.bind(A=poisson(24, 3)), seed=0, preconditioner="amg")
    print(result.success, team.workers)
"""


def output_of(code):
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests"), *sys.path])
    environment = os.environ | {"PYTHONPATH": path, "NUMBA_NUM_THREADS": "2"}
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=environment, text=True, timeout=300).strip()


def test_a_thread_solves_after_the_main_script_has_ended():
    late = (
        "import threading; threading.Thread(target=lambda: (threading.main_thread().join(), solve())).start()"
    )
    # SciPy 1.18 itself cannot be imported that late.
    assert output_of(f"import scipy\n{SOLVE}\n{late}") == "True 1"


@pytest.mark.skipif(not importlib.util.find_spec("gevent"), reason="needs gevent")
def test_the_threads_are_real_under_gevent():
    patch = "import gevent.monkey; gevent.monkey.patch_all()"
    assert output_of(f"{patch}\n{SOLVE}\ngevent.spawn(solve).get()") == "True 1"
