"""What the ablation runs: the benchmark families, the examples, and starts that are far from a zero."""

import contextlib
import io
import re
import runpy
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sparse

import riemann_symbolic as rs
from benchmarks import ROOT, declarations, graphs, matrices, minpack, suite
from benchmarks.contenders import continuation, ours
from benchmarks.paper import experiments

# A run that has gone astray ends after so many seconds.
MAX_TIME = 20


class Workload(NamedTuple):
    family: str
    name: str
    # Gives a function that solves, by calling `rs`, and returns whether the answer is right.
    prepare: Callable


def benchmark(kind, build):
    task = build()
    if kind == "constrained":
        if task.start.ndim == 1:
            return lambda: rs.minimize(declarations.obstacle().bind(**task.data), task.start).success
        model = declarations.lovasz().bind(**task.data, p=task.start.shape[1])
        return lambda: rs.maximize(model, task.start).success
    if kind == "continuation":
        model, beta = ours.bind(task), task.data["beta"]
        earlier = rs.minimize(model.rebind(beta=beta / continuation.STEP), task.start, tol=task.tol)
        return lambda: not task.fault(rs.minimize(model, earlier, tol=task.tol).x)

    def solves(one):
        solver = rs.find_zero if one.at(one.start).cost is None else rs.minimize
        return not one.fault(solver(ours.bind(one), one.start, tol=one.tol).x)

    return lambda: all(list(map(solves, task if isinstance(task, list) else [task])))


def benchmarks(quick):
    for case in suite.cases(quick):
        if case.task not in ("solve", "continuation", "constrained") or not case.available:
            continue
        family, name, build = re.sub(r"-(\de\d|x?\d+)$", "", case.name), case.name, case.build
        if not quick and re.search(r"-(1e[67]|50)$", name):
            if family not in ("gross-pitaevskii", "field"):
                continue
            # The suite has no medium size of these.
            name, build = f"{family}-1e5", partial(build.func, 10**5)
        yield Workload(family, name, partial(benchmark, case.task, build))


def pose_graph(path):
    parts = graphs.example()
    graph = parts["read_g2o"](path)
    model, start = parts["problem"].bind(**graph), parts["chordal_start"](graph)
    return lambda: rs.minimize(model, start).success


def example(path):
    main = runpy.run_path(str(path))["main"]

    def solves():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            try:
                with contextlib.redirect_stdout(io.StringIO()):
                    main()
            except SystemExit:
                return False
        return True

    return solves


def zero(model, start, **options):
    return lambda: rs.find_zero(model, start, **options).success


@cache
def system(build, n):
    return build(n)


def minpack_system(build, n, factor):
    model, start = system(build, n)
    return zero(model, minpack.farther(start, factor))


def nonconservative(n, seed, preconditioner):
    *_, trial = experiments.nonconservative(n, seed + 1)
    return zero(trial.model, trial.start, tol=1e-6, preconditioner=preconditioner)


def banded_field(n, seed):
    """The non-conservative field of an ill-conditioned sparse matrix."""
    rng = np.random.default_rng(seed)
    upper = sparse.diags_array([rng.standard_normal(n - k) for k in (1, 2, 3)], offsets=[1, 2, 3])
    target, start = matrices.unit(rng.standard_normal((2, n)))
    return zero(declarations.nonconservative(True).bind(Q=upper - upper.T, zero=target), start, tol=1e-6)


def far_starts():
    for build, sizes in minpack.SIZES.items():
        for n in sizes:
            for factor in (1, 10, 100):
                name = f"minpack-{build.__name__}-{n}-x{factor}"
                yield Workload("minpack", name, partial(minpack_system, build, n, factor))
    for n, starts in {2: 10, 50: 10, 51: 10, 500: 3}.items():
        for seed in range(starts):
            for choice in ("auto", None):
                name = f"nonconservative-{n}-{seed}-{choice}"
                yield Workload("nonconservative", name, partial(nonconservative, n, seed, choice))
    for n in (500, 501, 2001):
        for seed in range(3):
            yield Workload("banded-field", f"banded-field-{n}-{seed}", partial(banded_field, n, seed))


def workloads(quick):
    yield from benchmarks(quick)
    for path in sorted(graphs.FILES.glob("*.g2o")):
        yield Workload("pose", f"pose-{path.stem}", partial(pose_graph, path))
    for path in sorted((ROOT / "examples").glob("*.py")):
        if path.stem != "many_processes":
            yield Workload(f"example-{path.stem}", f"example-{path.stem}", partial(example, path))
    yield from far_starts()


class Effort(NamedTuple):
    is_solved: bool
    products: int
    seconds: float


def measure(solves):
    """Only the processor time inside the solvers counts."""
    products, seconds = 0, 0.0

    def timed(solver, *arguments, **options):
        nonlocal products, seconds
        start = time.process_time()
        result = solver(*arguments, **{"seed": 0, "max_time": MAX_TIME} | options)
        products, seconds = products + int(result.nmatvec), seconds + time.process_time() - start
        return result

    solvers = {name: partial(timed, getattr(rs, name)) for name in ("minimize", "maximize", "find_zero")}
    with mock.patch.multiple(rs, **solvers):
        is_solved = bool(solves())
    return Effort(is_solved, max(products, 1), seconds)
