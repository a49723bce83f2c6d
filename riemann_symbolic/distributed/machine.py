"""What a rank knows of the machine that it shares with others."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

import llvmlite.binding
import numba
import numpy as np
import scipy

from ..cgroups import allowed_cores
from ..native.store import digest, fingerprint

_VECTOR_FEATURES = ("avx", "fma", "sve")


def cores_in_view() -> frozenset[int]:
    has_affinity = hasattr(os, "sched_getaffinity")
    return frozenset(os.sched_getaffinity(0) if has_affinity else range(os.cpu_count() or 1))


def share_of_cores(views: Sequence[frozenset[int]], place: int) -> float:
    """For one of a machine's ranks. A launcher may have pinned each to cores of its own."""
    own = views[place]
    return min(len(own) / sum(bool(own & view) for view in views), allowed_cores() / len(views))


def arithmetic() -> bytes:
    """Ranks on which this is equal round alike, and so take the same decisions from the same sums."""
    features = llvmlite.binding.get_host_cpu_features()
    vectors = sorted(name for name, has in features.items() if has and name.startswith(_VECTOR_FEATURES))
    versions = sys.version, np.__version__, scipy.__version__, numba.__version__
    return digest(repr((vectors, versions)).encode(), fingerprint("compiler", "native"))
