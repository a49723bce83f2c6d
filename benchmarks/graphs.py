"""Pose graphs beside GTSAM, and the growth, memory and first solve of problems on graphs."""

import argparse
import json
import math
import os
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
import sympy as sp
from scipy.spatial.transform import Rotation

import riemann_symbolic as rs

ROOT = Path(__file__).resolve().parent.parent
FILES = ROOT.parent / "shared" / "data" / "pose_graphs"
# A peer's cost counts as equally low within this share.
EQUAL = 1e-5


def example():
    return runpy.run_path(str(ROOT / "examples" / "pose_graph.py"))


def timed(function):
    start = time.perf_counter()
    value = function()
    return time.perf_counter() - start, value


def gtsam_solvers(graph, start):
    """By the name of their options. Building the factors, a loop in Python, is not held against GTSAM."""
    import gtsam

    size = graph["v"].shape[1]
    kind = {2: "Pose2", 3: "Pose3"}[size]

    def pose(rotation, shift):
        if size == 2:
            return gtsam.Pose2(*shift, math.atan2(rotation[1, 0], rotation[0, 0]))
        return gtsam.Pose3(gtsam.Rot3(rotation), shift)

    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for a, b, turn, shift, kappa, tau in zip(
        *(graph[name] for name in ("a", "b", "Q", "v", "kappa", "tau")), strict=True
    ):
        precisions = np.array([tau, tau, 2 * kappa] if size == 2 else [2 * kappa] * 3 + [tau] * 3)
        noise = gtsam.noiseModel.Diagonal.Precisions(precisions)
        factors.add(getattr(gtsam, f"BetweenFactor{kind}")(int(a), int(b), pose(turn, shift), noise))
    poses = list(map(pose, start["R"], start["t"]))
    for number, value in enumerate(poses):
        values.insert(number, value)
    factors.add(getattr(gtsam, f"PriorFactor{kind}")(0, poses[0], gtsam.noiseModel.Unit.Create(3 * size - 3)))

    def solver(ordering, damping):
        options = gtsam.LevenbergMarquardtParams()
        options.setOrderingType(ordering)
        options.setlambdaInitial(damping)
        return lambda: gtsam.LevenbergMarquardtOptimizer(factors, values, options).optimize()

    def point(found):
        matrices = np.array([getattr(found, f"at{kind}")(number).matrix() for number in range(graph["k"])])
        return {"R": matrices[:, :size, :size], "t": matrices[:, :size, size]}

    choices = [(ordering, damping) for ordering in ("COLAMD", "METIS") for damping in (1e-5, 1e-10)]
    return {f"{ordering}, λ = {damping:g}": solver(ordering, damping) for ordering, damping in choices}, point


def race(name, graph, parts, repeats):
    start, problem = parts["chordal_start"](graph), parts["problem"]
    peers, point = gtsam_solvers(graph, start)
    solvers = {"ours": lambda: rs.minimize(problem.bind(**graph), start)} | peers
    results = {label: solve() for label, solve in solvers.items()}
    ours, model = results.pop("ours"), problem.bind(**graph)
    if not ours.success:
        sys.exit(f"{name}: {ours.message}")
    costs = {label: model.cost(point(found)) for label, found in results.items()}
    if min(costs.values()) < ours.fun * (1 - EQUAL):
        sys.exit(f"{name}: GTSAM found a lower cost, {min(costs.values())}")
    # Turn by turn, so that a busy spell meets all of them.
    rounds = [{label: timed(solve)[0] for label, solve in solvers.items()} for _ in range(repeats)]
    seconds = {label: median(one[label] for one in rounds) for label in solvers}
    best = min([label for label in peers if costs[label] <= ours.fun * (1 + EQUAL)] or peers, key=seconds.get)
    ratio = seconds[best] / seconds["ours"]
    print(
        f"| {name} | {graph['k']:,} | {ours.fun:.7g} | {1e3 * seconds['ours']:.0f} ms | {ours.nmatvec} | "
        f"{1e3 * seconds[best]:.0f} ms | {costs[best]:.7g} | {best} | {ratio:.1f} |"
    )
    return ratio


def rotation_averaging(count):
    """On a random graph with ten edges for each rotation, from a random start."""
    e, k, m = sp.symbols("e k m")
    R, Q = rs.Variable("R", rs.Stack(rs.Rotations(3), k)), rs.Parameter("Q", (m, 3, 3))
    a, b = rs.Indices("a", m, into=k), rs.Indices("b", m, into=k)
    problem = rs.Problem(cost=sp.Sum(rs.norm(R[b[e]] - R[a[e]] * Q[e]) ** 2, (e, 0, m - 1)))
    rng = np.random.default_rng(0)
    truth, (tails, heads) = Rotation.random(count, rng).as_matrix(), rng.integers(count, size=(2, 10 * count))
    turns = (
        truth[tails].mT
        @ truth[heads]
        @ Rotation.from_rotvec(0.05 * rng.standard_normal((10 * count, 3))).as_matrix()
    )
    model = problem.bind(k=count, a=tails, b=heads, Q=turns)
    result = rs.minimize(model, seed=0)
    derivative = model.derivative(result.x)
    vector, out = rng.standard_normal((2, derivative.shape[0]))
    return {
        "solved": bool(result.success and result.fun < model.cost(truth)),
        "seconds": result.time - result.timings.get("kernels", 0),
        "product": median(timed(lambda: derivative.apply(vector, out))[0] for _ in range(30)),
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    }


def first_solve(count):
    parts = example()
    graph = parts["city_walk"](count)
    return {"solved": rs.minimize(parts["problem"].bind(**graph), parts["chordal_start"](graph)).success}


def in_new_process(job, count, **environment):
    command = [sys.executable, "-m", "benchmarks.graphs", "--job", job.__name__, str(count)]
    seconds, done = timed(
        lambda: subprocess.run(
            command, cwd=ROOT, env=os.environ | environment, capture_output=True, check=True
        )
    )
    figures = json.loads(done.stdout)
    if not figures["solved"]:
        sys.exit(f"{job.__name__} of size {count} was not solved")
    return figures | {"process": seconds}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.graphs", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="g2o files (default: the reference data)")
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        job = {job.__name__: job for job in (rotation_averaging, first_solve)}[options.job[0]]
        print(json.dumps(job(int(options.job[1]))))
        return

    parts = example()
    graphs = {path.stem: parts["read_g2o"](path) for path in options.files or sorted(FILES.glob("*.g2o"))}
    print(
        "| graph | poses | cost | here | products | GTSAM | its cost | its options | ratio |\n"
        + "|---" * 9
        + "|"
    )
    ratios = [race(name, graph, parts, options.repeats) for name, graph in graphs.items()]
    walk = race("simulated walk", parts["city_walk"](10_000), parts, options.repeats)
    small, large = (in_new_process(rotation_averaging, count) for count in (10_000, 100_000))
    with tempfile.TemporaryDirectory() as cache:
        first = in_new_process(first_solve, 2000, RIEMANN_SYMBOLIC_CACHE=cache)["process"]
    print(
        f"\nRotation averaging with 1e5 and 1e6 edges: {small['seconds']:.1f} s and {large['seconds']:.1f} s."
    )
    print(f"One product: {1e3 * small['product']:.1f} ms and {1e3 * large['product']:.1f} ms.\n")
    targets = [
        ("speed over GTSAM, geometric mean of the files", geometric_mean(ratios or [walk]), "≥", 1.5),
        ("speed over GTSAM, least", min([*ratios, walk]), "≥", 0.7),
        ("peak memory with 1e6 edges, GB", large["memory"] / 1e9, "≤", 4),
        # As elsewhere, caches help the smaller problem by up to a half.
        ("a product's time with ten times the edges", large["product"] / small["product"], "≤", 15),
        ("first solve with an empty cache, whole process, s", first, "≤", 20),
    ]
    print("| target | figure | wanted | |\n|---|---|---|---|")
    for what, figure, sign, wanted in targets:
        is_met = figure >= wanted if sign == "≥" else figure <= wanted
        print(f"| {what} | {figure:.2g} | {sign} {wanted} | {'met' if is_met else 'missed'} |")


if __name__ == "__main__":
    main()
