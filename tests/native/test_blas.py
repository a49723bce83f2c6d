import os
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import threadpoolctl
from threadpoolctl import threadpool_info, threadpool_limits

from riemann_symbolic.native import blas
from riemann_symbolic.native.blas import limited_blas


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"}


@pytest.fixture
def two_threads():
    """Set from a thread that then ends, so that threadpoolctl obeys whichever comes next."""
    blas._pools()
    if not counts():
        pytest.skip("needs OpenBLAS")
    limits = elsewhere(lambda: threadpool_limits(2, "blas"))
    yield
    elsewhere(limits.restore_original_limits)


def elsewhere(function):
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


def overlap(observe):
    """What the second of two threads sees while it still holds the limit, and what each sees in the end."""
    limits = limited_blas(False), limited_blas(False)
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        first.submit(limits[0].__enter__).result()
        second.submit(limits[1].__enter__).result()
        first.submit(limits[0].__exit__, None, None, None).result()
        during = second.submit(observe).result()
        second.submit(limits[1].__exit__, None, None, None).result()
        return during, first.submit(observe).result(), second.submit(observe).result()


def test_threads_come_back_when_the_first_of_two_solves_ends_first(two_threads):
    assert overlap(counts) == ({1}, {2}, {2})


def test_the_users_limits_work_after_a_solve_in_a_living_thread(two_threads):
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(limited_blas(False)(counts)).result() == {1}
        with threadpool_limits(1, "blas"):
            assert counts() == {1}
    assert counts() == {2}


def test_a_count_chosen_during_a_solve_stays(two_threads):
    with limited_blas(False):
        elsewhere(lambda: threadpool_limits(3, "blas"))
    assert counts() == {3}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_during_a_solve_has_its_threads(two_threads):
    with limited_blas(False):
        if not (child := os.fork()):
            os._exit(max(counts()))
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2


@pytest.fixture
def libraries(monkeypatch):
    """Stands for the loaded libraries."""
    found = []
    controller = SimpleNamespace(select=lambda user_api: SimpleNamespace(lib_controllers=found))
    monkeypatch.setattr(threadpoolctl, "ThreadpoolController", lambda: controller)
    for name in ("_pools", "_paths_to_limit"):
        monkeypatch.setattr(blas, name, blas.cache(getattr(blas, name).__wrapped__))
    return found


class Library:
    internal_api, dynlib, count = "blis", None, 8

    def __init__(self, filepath):
        self.filepath = filepath

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        (["/numpy-env/numpy.libs/blas.so", "/numpy-env/scipy.libs/blas.so"], [8, 1]),
        (["/numpy/numpy/.dylibs/blas.dylib", "/numpy/scipy/.dylibs/blas.dylib"], [8, 1]),
        (["/envs/numpy/lib/blas.so", "/usr/lib/blas.so"], [8, 8]),
    ],
)
def test_numpys_library_is_told_by_its_own_folder(libraries, paths, expected):
    libraries += map(Library, paths)
    with limited_blas(True):
        assert [library.count for library in libraries] == expected


@pytest.mark.parametrize("api", ["mkl", "openblas"])
def test_a_count_per_thread_is_limited_and_restored_in_each(libraries, monkeypatch, api):
    own = threading.local()

    def read():
        return getattr(own, "count", 0) or 8

    def write(count):
        before, own.count = getattr(own, "count", 0), count
        return before

    monkeypatch.setattr(blas._OpenMpPool, "is_per_thread", True)
    libraries.append(library := Library("/lib/blas.so"))
    library.internal_api, library.threading_layer, library.get_num_threads = api, "openmp", read
    library.dynlib = SimpleNamespace(
        MKL_Set_Num_Threads_Local=write, omp_set_num_threads=write, omp_get_max_threads=read
    )
    assert overlap(read) == (1, 8, 8)
