"""Describes the machine, and measures its memory bandwidth. Run as a child process; prints JSON."""

import json
import os
import platform
import re
import timeit
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import numba
import numpy as np
from threadpoolctl import threadpool_info

PACKAGES = ("riemann-symbolic", "numpy", "scipy", "numba", "pyamg", "pymanopt", "jax", "primme", "mkl")


@numba.njit(parallel=True, cache=True)
def triad(a, b, c):
    for i in numba.prange(a.size):
        a[i] = b[i] + 3.0 * c[i]


def bandwidth(n=2**24):
    """Bytes per second of a threaded triad on arrays far larger than the caches, counted as STREAM does."""
    a, b, c = np.ones((3, n))
    triad(a, b, c)
    return 24 * n / np.median(timeit.repeat(lambda: triad(a, b, c), number=1, repeat=21))


def processor():
    with suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return platform.machine()


def describe():
    versions = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    libraries = [info for info in threadpool_info() if info["user_api"] == "blas"]
    return {
        "processor": processor(),
        "cores": os.cpu_count(),
        "memory": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        "blas": ", ".join(f"{info['internal_api']} {info.get('architecture', '')}" for info in libraries),
        "versions": versions,
        "bandwidth": bandwidth(),
    }


if __name__ == "__main__":
    print(json.dumps(describe()))
