"""The pose graph example, for the tests that solve its problem."""

import runpy
from functools import cache

from support import ROOT

import riemann_symbolic as rs


@cache
def example():
    return runpy.run_path(str(ROOT / "examples" / "pose_graph.py"))


def solve(graph, **options):
    return rs.minimize(example()["problem"].bind(**graph), example()["chordal_start"](graph), **options)
