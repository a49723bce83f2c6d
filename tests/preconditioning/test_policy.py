"""Set-ups are chosen by counted work, and are never much dearer than the iterations."""

import dataclasses
import time
import tracemalloc

import numpy as np
import pytest
import sympy as sp
from support import RAYLEIGH, poisson

import riemann_symbolic as rs
from riemann_symbolic.preconditioning import control
from riemann_symbolic.preconditioning.factors import direct, remote
from riemann_symbolic.preconditioning.kinds import every_kind
from riemann_symbolic.preconditioning.kinds.block_jacobi import BlockJacobi
from riemann_symbolic.preconditioning.systems import graph
from riemann_symbolic.preconditioning.systems.graph_matrix import GraphMatrix
from riemann_symbolic.preconditioning.work import WorkCount

e, j, m = sp.symbols("e j m")
y = rs.Parameter("y", (m,))


def tensor_train(ranks, size, count):
    """Completion of a tensor from `count` entries, and a start near it."""
    rng, shapes = np.random.default_rng(0), list(zip((1, *ranks), (*ranks, 1), strict=True))
    cores = [rs.Variable(f"G{q}", rs.Stack(rs.Euclidean(*shape), size)) for q, shape in enumerate(shapes)]
    entry = sp.MatMul(*(core[rs.Indices(f"i{q}", m, into=size)[e]] for q, core in enumerate(cores)))
    truth = [rng.standard_normal((size, *shape)) / shape[0] ** 0.5 for shape in shapes]
    seen = {f"i{q}": rng.integers(size, size=count) for q in range(len(cores))}
    values = np.ones((count, 1, 1))
    for core, places in zip(truth, seen.values(), strict=True):
        values = values @ core[places]
    problem = rs.Problem(cost=sp.Sum((sp.Trace(entry) - y[e]) ** 2, (e, 0, m - 1)))
    start = {f"G{q}": core + 0.2 * rng.standard_normal(core.shape) for q, core in enumerate(truth)}
    return problem.bind(y=values.ravel(), **seen), start


@pytest.mark.parametrize("solve", [rs.minimize, rs.find_zero])
@pytest.mark.parametrize("choice", ["auto", "direct"])
def test_a_time_limit_that_is_not_reached_changes_nothing(solve, choice, monkeypatch):
    def course(max_time):
        result = solve(RAYLEIGH.bind(A=poisson(2000, 1)), seed=0, preconditioner=choice, max_time=max_time)
        steps = [(step.inner_iterations, step.preconditioner) for step in result.history]
        return result.x.tobytes(), steps, [dataclasses.astuple(setup)[:-1] for setup in result.setups]

    free = course(None)
    # The clock stands still, just before the limit.
    monkeypatch.setattr(time, "perf_counter", lambda: 0.0)
    assert free[2] and course(1e-9) == free


def test_the_time_limit_ends_a_long_factorisation(monkeypatch):
    workers, call = [], remote.Worker.call

    def endless(worker, *given):
        workers.append(worker)
        monkeypatch.setattr(time, "perf_counter", lambda: 1e12)
        return call(worker, time.sleep, 1e4)

    monkeypatch.setattr(direct, "_LONG", 0)
    monkeypatch.setattr(remote.Worker, "call", endless)
    result = rs.find_zero(RAYLEIGH.bind(A=poisson(50, 1)), seed=0, preconditioner="direct", max_time=1e6)
    assert result.status is rs.Status.MAX_TIME
    assert [worker._process.poll() is not None for worker in workers] == [True]


def test_a_tucker_completion_is_solved_before_an_assembly_would_pay():
    sizes, ranks, rng = (30, 25, 20), (3, 4, 5), np.random.default_rng(0)
    U, V, W = (
        rs.Variable(name, rs.Stiefel(*shape)) for name, *shape in zip("UVW", sizes, ranks, strict=True)
    )
    G = rs.Variable("G", rs.Stack(rs.Euclidean(4, 5), 3))
    u, v, w = (rs.Indices(name, m, into=size) for name, size in zip("uvw", sizes, strict=True))
    entry = sp.Sum(U[u[e], j] * rs.inner(V[v[e], :] * G[j], W[w[e], :]), (j, 0, 2))
    frames = [np.linalg.qr(rng.random(shape))[0] for shape in zip(sizes, ranks, strict=True)]
    tensor = np.einsum("abc,ia,jb,kc->ijk", rng.random(ranks), *frames)
    seen = np.nonzero(rng.random(sizes) < 0.3)
    problem = rs.Problem(cost=sp.Sum((entry - y[e]) ** 2, (e, 0, m - 1)))
    result = rs.minimize(problem.bind(y=tensor[seen], **dict(zip("uvw", seen, strict=True))), seed=0)
    assert result.success and result.fun < 1e-15 and not result.setups


def test_set_ups_at_every_point_are_bounded_by_the_iterations(monkeypatch):
    ratios, restart, work = [], WorkCount.restart, BlockJacobi.setup_work

    def noted(count, *given):
        restart(count, *given)
        ratios.append(count.setups / count.iterations)

    monkeypatch.setattr(WorkCount, "restart", noted)
    monkeypatch.setattr(BlockJacobi, "setup_work", lambda kind: 4 * work(kind))
    monkeypatch.setattr(
        control, "every_kind", lambda *given: [k for k in every_kind(*given) if k.name == "block-jacobi"]
    )
    result = rs.minimize(*tensor_train((4, 4), 10, 3000))
    assert result.success and result.fun < 1e-15
    assert {setup.preconditioner for setup in result.setups} == {"block-jacobi"}
    assert len(ratios) > 1 and max(ratios) <= 2


def test_wide_terms_are_not_diagonalised_while_that_costs_more_than_the_run(monkeypatch):
    monkeypatch.setattr(GraphMatrix, "clamped", lambda matrix: pytest.fail("diagonalised"))
    result = rs.minimize(*tensor_train((4, 4), 10, 3000), preconditioner="direct")
    assert result.success and result.fun < 1e-15
    assert {setup.outcome for setup in result.setups} == {"built", "refreshed"}


def test_the_blocks_of_a_tensor_train_are_not_held_for_all_terms(monkeypatch):
    monkeypatch.setattr(graph, "_BATCH", 10_000)
    count = 20_000
    model, start = tensor_train((4, 4), 10, count)

    def peak(choice):
        tracemalloc.start()
        try:
            result = rs.minimize(model, start, preconditioner=choice, max_iterations=1)
            assert result.history[0].preconditioner == choice
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # These compile.
    for choice in (None, "block-jacobi"):
        rs.minimize(model, start, preconditioner=choice, max_iterations=1)
    assert peak("block-jacobi") - peak(None) < 8 * count * 16**2 / 4
