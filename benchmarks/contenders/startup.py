"""Whole processes, timed from outside: what a user waits for before the first answer."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sparse

from benchmarks.contenders import Outcome

DECLARE = "from benchmarks.declarations import rayleigh; problem = rayleigh()"
SOLVE = """
import numpy as np, scipy.sparse, riemann_symbolic as rs
{get_problem}
model = problem.bind(A=scipy.sparse.load_npz({folder!r} + "/A.npz"))
result = rs.minimize(model, np.load({folder!r} + "/start.npy"), tol={tol!r})
np.save({folder!r} + "/answer.npy", result.x)
"""


def python(script, **environment):
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, env=os.environ | environment, check=True, stdout=subprocess.PIPE, text=True
    )


class Workspace:
    """A temporary folder through which a problem reaches a new process, and its answer returns."""

    def __init__(self, problem):
        self.temporary, self.tol = tempfile.TemporaryDirectory(), problem.tol
        self.folder = self.temporary.name
        sparse.save_npz(Path(self.folder, "A.npz"), problem.data["A"])
        np.save(Path(self.folder, "start.npy"), problem.start)

    def solve(self, get_problem, **environment):
        python(SOLVE.format(get_problem=get_problem, folder=self.folder, tol=self.tol), **environment)
        return Outcome(lambda: np.load(Path(self.folder, "answer.npy")))


def imports(problem):
    def run():
        python("import numba, scipy.sparse.linalg")
        return Outcome(None)

    return run


def second_process(problem):
    workspace = Workspace(problem)
    path = python(f"{DECLARE}; print(problem.generate({workspace.folder!r}))").stdout.strip()
    load = f"problem = rs.load({path!r})"
    workspace.solve(load)
    return lambda: workspace.solve(load)


def first_solve(problem):
    workspace = Workspace(problem)

    def run():
        # Numba's own cache is emptied too, since it holds the library's fixed kernels.
        empty = tempfile.mkdtemp(dir=workspace.folder)
        return workspace.solve(
            DECLARE, RIEMANN_SYMBOLIC_CACHE=f"{empty}/kernels", NUMBA_CACHE_DIR=f"{empty}/numba"
        )

    return run
