import ctypes
import math
import os
from types import SimpleNamespace

import numba
import pytest

from riemann_symbolic import cgroups, memory
from riemann_symbolic.native import team

UNIFIED = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
SEPARATE = (
    "33 32 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
)
SEPARATE_GROUPS = "4:memory:/job 7/step\n3:cpuset:/\n2:cpu,cpuacct:/job 7/step\n0::/\n"


def separate(group, quota=250_000):
    return {
        f"cpu,cpuacct/{group}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{group}/cpu.cfs_period_us": 100_000,
        f"memory/{group}/memory.limit_in_bytes": 5000 if quota > 0 else 2**63 - 4096,
    }


def unified(group, quota=250_000, limit=5000):
    return {f"{group}/cpu.max": f"{quota} 100000", f"{group}/memory.max": limit}


@pytest.fixture
def system(tmp_path, monkeypatch):
    def create(groups, mounts, files):
        texts = {f"sys/fs/cgroup/{name}": f"{value}\n" for name, value in files.items()}
        for name, text in (texts | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    return create


LIMITED = {
    "container": ("0::/\n", UNIFIED, unified(".")),
    "own group": ("0::/a/b\n", UNIFIED, unified("a", 900_000, 9000) | unified("a/b") | unified("c", 1, 1)),
    "group above": ("0::/a/b\n", UNIFIED, unified("a") | unified("a/b", "max", "max")),
    "version 1": (SEPARATE_GROUPS, SEPARATE.format("/"), separate("job 7") | separate("job 7/step", -1)),
    "mounted subtree": (SEPARATE_GROUPS, SEPARATE.format(r"/job\0407"), separate("step")),
    "outside the mount": (SEPARATE_GROUPS, SEPARATE.format("/other"), separate(".")),
}


@pytest.mark.parametrize("name", LIMITED)
def test_the_tightest_group_sets_the_threads_and_the_memory(system, monkeypatch, name):
    system(*LIMITED[name])
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 32)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert (team._team_size(), memory.memory_limit.__wrapped__()) == (3, 5000)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "32")
    assert team._team_size() == 32


def test_missing_or_unreadable_groups_limit_nothing(system):
    assert cgroups.allowed_cores() == cgroups.allowed_bytes() == math.inf
    system(
        "nonsense\n0::/a\n", f"nonsense\n{UNIFIED}", {"a/cpu.max": "1 0", "cpu.max": "", "memory.max": "?"}
    )
    assert cgroups.allowed_cores() == cgroups.allowed_bytes() == math.inf


def test_windows_is_asked_for_its_memory(system, monkeypatch):
    def fill(status):
        assert ctypes.cast(status, ctypes.POINTER(ctypes.c_uint32))[0] == 64
        ctypes.cast(status, ctypes.POINTER(ctypes.c_uint64))[1] = 2**33

    libraries = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", libraries, raising=False)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert memory.memory_limit.__wrapped__() == 2**33
