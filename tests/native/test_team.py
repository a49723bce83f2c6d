from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_info

from riemann_symbolic.linear.vectors import Workspace
from riemann_symbolic.native.blas import limited_blas


def test_sums_do_not_depend_on_the_threads():
    a, b = np.random.default_rng(0).standard_normal((2, 300_001))
    assert Workspace(len(a), threaded=True).dot(a, b) == Workspace(len(a), threaded=False).dot(a, b)


def test_every_chunk_runs_exactly_once_when_callers_compete():
    def count_up(size):
        space, total, ones = Workspace(size), np.zeros(size), np.ones(size)
        for _ in range(3000):
            space.combine(total, 1.0, total, 1.0, ones)
        return set(total)

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(count_up, [20_000, 70_001, 33_333])) == [{3000.0}] * 3


def test_blas_threads_come_back_after_overlapping_limits():
    def counts():
        return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]

    before, first, second = counts(), limited_blas(False), limited_blas(False)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert set(counts()) == {1}
    second.__exit__(None, None, None)
    assert counts() == before
