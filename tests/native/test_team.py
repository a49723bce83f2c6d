from concurrent.futures import ThreadPoolExecutor

import numpy as np

from riemann_symbolic.linear.vectors import Workspace
from riemann_symbolic.native import launch, team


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


def test_a_caller_works_alone_if_the_system_refuses_threads(monkeypatch):
    monkeypatch.setattr(team, "SIZE", 2)
    monkeypatch.setattr(team, "_start_thread", lambda function, argument: False)
    monkeypatch.setattr(launch, "team", team._Team())
    ones = np.ones(123_457)
    assert Workspace(len(ones), threaded=True).dot(ones, ones) == len(ones)
    assert launch.team.workers == 0
