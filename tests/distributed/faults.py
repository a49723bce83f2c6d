"""Bad data, refusals and stops, each of which must reach all ranks alike; and files. Run under mpiexec."""

import contextlib
import io
import os
import pickle
import signal
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from distributed.harness import alike, own_range, rows, run, whole, world
from support import RAYLEIGH, ROOT, A, m, n, p, poisson, x

import riemann_symbolic as rs
from riemann_symbolic.distributed import spread
from riemann_symbolic.distributed.communicator import communicator
from riemann_symbolic.native.team import team
from riemann_symbolic.results import spread as spread_result

K = poisson(20, 2)
N = K.shape[0]
g = rs.Parameter("g", (n, 1))
PULLED = rs.Problem(cost=x.T * A * x - g.T * x)


def is_last():
    return world().rank == world().size - 1


@contextlib.contextmanager
def all_raise(pattern, kind=rs.DataError):
    with pytest.raises(kind, match=pattern) as caught:
        yield
    alike(str(caught.value))


def check_bad_data_on_one_rank():
    def spoiled(change):
        own = K[own_range(N)].copy()
        return rs.Rows(change(own) or own if is_last() else own)

    for change, pattern in [
        (lambda own: own.data.put(-1, np.nan), "NaN"),
        (lambda own: own.indices.put(-1, N), "malformed"),
        (
            lambda own: own.data.put(-2, 7.0),
            rf"not: entry \[{N - 2}, {N - 1}\]|not: entry \[{N - 1}, {N - 2}\]",
        ),
        (lambda own: own.resize(own.shape[0], N + 1), "columns|has shape"),
        (lambda own: own.resize(own.shape[0] - 1, N), f"has shape {N - 1} × {N}"),
        (lambda own: "matrix.mtx", "array of numbers"),
    ]:
        with all_raise(pattern):
            RAYLEIGH.bind(A=spoiled(change))
    model, start = RAYLEIGH.bind(A=rows(K)), np.full(N, N**-0.5)[own_range(N)]
    with all_raise("must have shape"):
        rs.minimize(model, start[1:] if is_last() else start)
    with all_raise("not on the manifold"):
        rs.minimize(model, 2 * start if is_last() else start)
    with all_raise("tol must be"):
        rs.minimize(model, tol=-1 if is_last() else 1)
    assert rs.minimize(model, start).success


def check_ranks_that_disagree():
    if world().size == 1:
        return
    with all_raise("'g' differs between ranks"):
        PULLED.bind(A=rows(K), g=np.full(N, float(is_last())))
    with all_raise("do not wrap the same"):
        PULLED.bind(A=rows(K), g=rows(np.ones(N)) if is_last() else np.ones(N))
    with all_raise("split them alike"):
        PULLED.bind(A=rows(K), g=rs.Rows(np.ones(N * is_last())))
    with all_raise("different problems"):
        (PULLED if is_last() else RAYLEIGH).bind(A=rows(K))
    with all_raise("seed differs"):
        rs.minimize(RAYLEIGH.bind(A=rows(K)), seed=world().rank)
    # Without a seed, they draw one together.
    alike(rs.minimize(RAYLEIGH.bind(A=rows(K))).history)


def check_refusals():
    k, e = sp.symbols("k e")
    S, R = rs.Variable("S", rs.SPD(p)), rs.Variable("R", rs.Stack(rs.Sphere(3), k))
    a, D = rs.Indices("a", m, into=n), rs.Parameter("D", (n, n))
    fixed, O = rs.Variable("y", rs.Sphere(N)), rs.Parameter("O", (n, n), operator=True)
    quotient = sp.trace(x.T * A * x)
    for cost, more, pattern in [
        (quotient + sp.trace(S), {"p": 2}, "manifold SPD"),
        (quotient + sp.Sum(rs.sum(R[e]), (e, 0, k - 1)), {"k": 2}, "manifold Stack"),
        (quotient + sp.Sum(x[a[e]], (e, 0, m - 1)), {"a": [1]}, "Indices"),
        (quotient + sp.trace(x.T * O * x), {"O": K}, "operators"),
        (quotient + sp.trace(x.T * D * x), {"D": K.toarray()}, "dense data with two split sizes"),
        (quotient + x[0], {}, "slice or a single entry"),
        (x.T * A.I * x, {}, "an inverse"),
        (fixed.T * rs.Parameter("A", (N, N), sparse=True) * fixed, {}, "declared as a number"),
    ]:
        with all_raise(f"does not cover .*{pattern}"):
            rs.Problem(cost=cost).bind(A=rows(K), **more)
    with all_raise("does not cover .*inequalities"):
        rs.Problem(cost=quotient, inequalities=[-x]).bind(A=rows(K))
    for manifold in (rs.Positive(n), rs.Simplex(n), rs.Hyperbolic(n)):
        y = rs.Variable("y", manifold)
        with all_raise(f"does not cover .*{type(manifold).__name__}"):
            rs.Problem(cost=quotient + rs.sum(y)).bind(A=rows(K))
    model = RAYLEIGH.bind(A=rows(K))
    point = model.manifold.random_point(0)
    for call, pattern in [
        (lambda: model.derivative(point), "derivative"),
        (lambda: model.split(point), "split"),
        (lambda: rs.classify(model, point), "classify"),
        (lambda: rs.check_derivatives(model), "check_derivatives"),
        (lambda: rs.minimize(model, preconditioner="block-jacobi"), "block-jacobi"),
        (lambda: rs.find_zero(model, linear_solver=sparse.linalg.gmres), "linear_solver"),
    ]:
        with all_raise(f"does not cover .*{pattern}"):
            call()
    with all_raise("cannot be pickled", TypeError):
        pickle.dumps(model)


def check_stops():
    model = RAYLEIGH.bind(A=rows(K))

    def stopped_by(action, **options):
        callback = (lambda iterate: iterate.nit == 2 and action()) if is_last() else None
        result = rs.minimize(model, seed=0, callback=callback, **options)
        return alike((result.status, result.nit))

    assert stopped_by(lambda: True) == (rs.Status.STOPPED, 2)
    assert stopped_by(lambda: signal.raise_signal(signal.SIGINT)) == (rs.Status.INTERRUPTED, 2)
    assert stopped_by(lambda: None, max_time=0) == (rs.Status.MAX_TIME, 0)
    with all_raise("division by zero", ZeroDivisionError):
        stopped_by(lambda: 1 / 0)
    with all_raise("division by zero", ZeroDivisionError):
        rs.minimize(model, seed=0, preconditioner=lambda r: r * (1 / (not is_last())))
    assert stopped_by(lambda: None)[0] is rs.Status.CONVERGED
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def check_only_rank_0_shows_progress():
    with contextlib.redirect_stderr(shown := io.StringIO()):
        rs.minimize(RAYLEIGH.bind(A=rows(K)), seed=0, progress=True)
    assert ("iteration" in shown.getvalue()) == (world().rank == 0)


def check_ranks_share_the_cores():
    communicator()
    assert team.start() <= max(1, os.cpu_count() // world().size)


def check_another_communicator():
    part = world().Split(world().rank % 2)
    matrix = (1 + world().rank % 2) * K
    own = slice(N * part.rank // part.size, N * (part.rank + 1) // part.size)
    result = rs.minimize(RAYLEIGH.bind(A=rs.Rows(matrix[own], part)), seed=0, preconditioner=None)
    assert result.fun == pytest.approx(np.linalg.eigvalsh(matrix.toarray())[0], rel=1e-10)


def check_only_neighbours_talk():
    """In slabs of a grid, a product sends one plane to each side, and each of its two passes one sum."""
    ranks, size = communicator(), world().size
    model = RAYLEIGH.bind(
        A=rs.Rows(poisson(12, 3)[1728 // size * ranks.rank : 1728 // size * (ranks.rank + 1)])
    )
    point = model._instance.at([model.manifold.random_point(0)[:, None]])
    point.product(point.field, np.empty_like(point.x))
    ranks.traffic.clear()
    point.product(point.field, np.empty_like(point.x))
    sides = (ranks.rank > 0) + (not is_last())
    assert [ranks.traffic[name] for name in ("messages", "bytes", "reductions")] == [
        sides,
        sides * 8 * 144,
        2,
    ]


def check_no_rank_holds_the_global_length():
    """The last rank has nearly all rows. The others must get by on a fraction of one vector."""
    count, own = 600_000, 50
    first = own * world().rank
    length = count - first if is_last() else own
    diagonals = [-0.1, np.where(np.arange(length) + first == 3, 1.0, 3.0), -0.1]
    block = sparse.diags_array(
        diagonals, offsets=[first - 1, first, first + 1], shape=(length, count)
    ).tocsr()
    rs.minimize(RAYLEIGH.bind(A=rows(K)), seed=0, preconditioner="jacobi")
    tracemalloc.start()
    result = rs.minimize(RAYLEIGH.bind(A=rs.Rows(block)), seed=0, preconditioner="jacobi")
    result.save("long.result")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and (is_last() or peak < 2 * count)


def check_random_numbers_do_not_depend_on_the_split():
    ranks, count = communicator(), 100_000
    spans = spread.Spread.even(ranks, count), spread.Spread(ranks, [0] * (ranks.size - 1) + [count])

    def draws():
        normal = np.random.Generator.standard_normal
        return [span.whole(span.draw(np.random.default_rng(0), normal, (span.share, 2))) for span in spans]

    assert np.array_equal(draws()[0], np.random.default_rng(0).standard_normal((count, 2)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spread, "_ONE_STREAM", 0)
        even, last = draws()
    assert np.array_equal(even, last) and len(np.unique(even)) == even.size


def check_files():
    model = RAYLEIGH.bind(A=rows(K))
    result = rs.minimize(model, seed=0)
    assert (result.gather() is None) == (world().rank > 0) and type(whole(result)) is rs.Result
    path, x = result.save("saved.result"), whole(result).x
    assert np.array_equal(rs.load_result(path).x, x)
    loaded = rs.load_result(path, comm=world())
    assert np.array_equal(loaded.x, x[loaded.rows]) and loaded.history == result.history
    for start in (loaded, rs.load_result(path), x, result):
        assert rs.minimize(model, start, tol=1e-9).nit == 0

    with pytest.MonkeyPatch.context() as patch, all_raise("disk is full", OSError):
        if is_last():
            patch.setattr(spread_result, "write_rows", lambda *_: exec("raise OSError('the disk is full')"))
        rs.minimize(model, seed=0, max_iterations=1).save(path)
    world().Barrier()
    assert np.array_equal(rs.load_result(path).x, x) and not list(Path().glob(".*.part"))
    if world().rank == 0:
        Path("damaged.result").write_bytes(b"\1" * 8 + path.read_bytes()[8:])
        Path("notes.txt").write_text("mine")
    world().Barrier()
    with all_raise("damaged"):
        rs.load_result("damaged.result", comm=world())
    with all_raise("left as it is"):
        result.save("notes.txt")


def check_a_result_of_three_ranks():
    path = ROOT / "tests" / "stored" / "format4_result.bin"
    found, expected = whole(rs.load_result(path, comm=world())).x, rs.load_result(path).x
    assert found.keys() == expected.keys() and all(np.array_equal(found[k], expected[k]) for k in found)


CHECKS = {
    name.removeprefix("check_"): check for name, check in dict(globals()).items() if name.startswith("check_")
}

if __name__ == "__main__":
    run(CHECKS)
