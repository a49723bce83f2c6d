import json
import pickle
import re
import tracemalloc
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sparse
import sympy as sp
from support import data_file, poisson

import riemann_symbolic as rs
from riemann_symbolic.cli.main import main
from riemann_symbolic.solvers.globalization.watchdog import Watchdog

n, m, p, k, i, e, radius = sp.symbols("n m p k i e radius")
x = rs.Variable("x", rs.Euclidean(n))
H = rs.Parameter("H", (n, n), sparse=True, symmetric=True)
A, C = rs.Parameter("A", (m, n), sparse=True), rs.Parameter("C", (k, n), sparse=True)
f, b, d = rs.Parameter("f", (n,)), rs.Parameter("b", (m,)), rs.Parameter("d", (k,))
QUADRATIC = rs.inner(x, H * x) / 2 + rs.inner(f, x)
QP = rs.Problem(cost=QUADRATIC, equalities=[A * x - b], inequalities=[C * x - d], name="qp")
BALL = rs.Problem(cost=QUADRATIC, inequalities=rs.norm(x) ** 2 <= radius)
Y = rs.Variable("Y", rs.Sphere(n, p))
THETA = rs.Problem(cost=rs.norm(rs.sum(Y, axis=0)) ** 2, equalities=[sp.HadamardProduct(H, Y * Y.T)])

SIZE, _rng = 12, np.random.default_rng(0)
ROOT = _rng.standard_normal((SIZE, SIZE))
DATA = {
    "H": ROOT @ ROOT.T,
    "f": 5 * _rng.standard_normal(SIZE),
    "A": _rng.standard_normal((3, SIZE)),
    "b": _rng.standard_normal(3),
    "C": _rng.standard_normal((8, SIZE)),
    "d": _rng.random(8),
}
BOX = {"C": np.r_[np.eye(SIZE), -np.eye(SIZE)], "d": np.ones(2 * SIZE)}


def solve(x0=None, options=None, **changed):
    return rs.minimize(QP.bind(**DATA | changed), x0, seed=0, **options or {})


def bounded_below(matrix, linear, lower):
    size = len(linear)
    return solve(H=matrix, f=linear, A=np.zeros((1, size)), b=[0], C=-sparse.eye_array(size), d=-lower)


@cache
def plain():
    return solve()


def assert_kkt(result, **changed):
    data, point = DATA | changed, result.x
    (lam,), (mu,) = result.multipliers["equalities"], result.multipliers["inequalities"]
    terms = [data["H"] @ point, data["f"], data["A"].T @ lam, data["C"].T @ mu]
    h, g = data["A"] @ point - data["b"], data["C"] @ point - data["d"]
    assert result.success
    assert np.all(np.abs(sum(terms)) <= 1e-7 * sum(map(np.abs, terms)))
    assert max(np.abs(h).max(), g.max()) == pytest.approx(result.violation, abs=1e-13)
    assert result.violation < 1e-7 and mu.min() >= 0 and np.abs(g[mu > 0]).max() < 1e-7


def test_a_quadratic_programme_agrees_with_slsqp():
    expected = scipy.optimize.minimize(
        lambda v: v @ (DATA["H"] @ v / 2 + DATA["f"]),
        np.zeros(SIZE),
        method="SLSQP",
        constraints=[
            scipy.optimize.LinearConstraint(DATA["A"], DATA["b"], DATA["b"]),
            scipy.optimize.LinearConstraint(DATA["C"], ub=DATA["d"]),
        ],
        tol=1e-13,
    )
    assert_kkt(plain())
    assert plain().fun == pytest.approx(expected.fun, rel=1e-8)
    assert plain().history[-1].fun == plain().fun and plain().nit == len(plain().history)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_of_the_cost_the_point_and_each_constraint_do_not_matter(unit):
    rows = np.geomspace(1, unit, 8)
    for changed, scale in [
        ({"H": DATA["H"] * unit, "f": DATA["f"] * unit}, 1),
        (
            {"H": DATA["H"] / unit**2, "f": DATA["f"] / unit, "b": DATA["b"] * unit, "d": DATA["d"] * unit},
            unit,
        ),
        ({"C": DATA["C"] * rows[:, None], "d": DATA["d"] * rows}, 1),
    ]:
        result = solve(**changed)
        assert result.success
        np.testing.assert_allclose(result.x / scale, plain().x, atol=1e-7)


@pytest.mark.parametrize("spread", [1e2, 1e3])
@pytest.mark.parametrize("seed", range(4))
def test_a_stiff_penalty_excuses_no_entry_in_small_units(spread, seed):
    units = np.geomspace(1 / spread, spread, SIZE)
    changed = {"H": DATA["H"] * np.outer(units, units)} | {name: DATA[name] * units for name in "fAC"}
    result = rs.minimize(QP.bind(**DATA | changed), seed=seed)
    assert result.success
    np.testing.assert_allclose(result.x * units, plain().x, atol=1e-5)


@pytest.mark.parametrize(
    "changed",
    [
        {"A": np.tile(DATA["A"], (2, 1)), "b": np.tile(DATA["b"], 2)},
        {
            "C": np.r_[DATA["C"], DATA["A"], -DATA["A"], 0 * DATA["A"]],
            "d": np.r_[DATA["d"], DATA["b"], -DATA["b"], 0, 0, 1],
        },
        {"H": -DATA["H"], **BOX},
    ],
    ids=["repeated", "without an interior", "concave"],
)
def test_degenerate_and_concave_programmes(changed):
    assert_kkt(solve(**changed), **changed)


def test_a_linear_programme_agrees_with_highs():
    expected = scipy.optimize.linprog(DATA["f"], A_eq=DATA["A"], b_eq=DATA["b"], bounds=(-1, 1))
    result = solve(H=0 * ROOT, **BOX)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-8)
    np.testing.assert_allclose(result.multipliers["equalities"][0], -expected.eqlin.marginals, atol=1e-7)


def test_bounded_least_squares_agree_with_nnls():
    rng = np.random.default_rng(1)
    matrix, right = rng.standard_normal((60, 40)), rng.standard_normal(60)
    result = bounded_below(matrix.T @ matrix, -matrix.T @ right, np.zeros(40))
    assert result.success
    np.testing.assert_allclose(result.x, scipy.optimize.nnls(matrix, right)[0], atol=1e-10)


def test_long_runs_of_active_constraints_agree_with_isotonic_regression():
    noisy = np.linspace(0, 1, 2000) + 0.1 * np.random.default_rng(2).standard_normal(2000)
    falls = sparse.eye_array(1999, 2000) - sparse.eye_array(1999, 2000, k=1)
    result = solve(
        H=sparse.eye_array(2000), f=-noisy, A=np.zeros((1, 2000)), b=[0], C=falls, d=np.zeros(1999)
    )
    assert result.success and result.nit < 200
    np.testing.assert_allclose(result.x, scipy.optimize.isotonic_regression(noisy).x, atol=1e-7)


def controlled_membrane(side):
    """The state y follows a target, under Δy = u and u ≤ 20."""
    one, axis = sparse.eye_array(side**2), np.linspace(0, 1, side)
    target = 1.0 * np.outer(axis > 0.3, axis < 0.6).ravel()
    return {
        "H": sparse.block_diag([one, 1e-4 * one]),
        "f": np.r_[-target, 0 * target],
        "A": sparse.hstack([poisson(side, 2) * (side + 1) ** 2, -one]),
        "b": 0 * target,
        "C": sparse.hstack([0 * one, one]),
        "d": np.full(side**2, 20.0),
    }


def test_a_bounded_control_agrees_with_bounded_least_squares():
    data = controlled_membrane(12)
    response = np.linalg.inv(data["A"].toarray()[:, :144])
    expected = scipy.optimize.lsq_linear(
        np.r_[response, 1e-2 * np.eye(144)], -data["f"], (-np.inf, 20), "bvls", tol=1e-14
    )
    result = solve(**data)
    assert result.success and expected.active_mask.any()
    np.testing.assert_allclose(result.x[144:], expected.x, atol=1e-5)


def test_an_active_set_does_not_creep_over_a_mesh():
    result = solve(**controlled_membrane(40))
    assert result.success and result.nit < 120 and np.mean(result.multipliers["inequalities"][0] > 0) > 0.2


def test_a_halt_inside_the_watchdog_returns_its_origin(monkeypatch):
    succeeds, visited, seen = Watchdog.succeeds, [], []

    def interrupted(watchdog, state, whole_step, is_better):
        def step():
            visited.append(state.point.x.copy())
            if len(visited) == 2:
                raise KeyboardInterrupt
            return whole_step()

        return succeeds(watchdog, state, step, lambda: False)

    monkeypatch.setattr(Watchdog, "succeeds", interrupted)
    result = solve(options={"callback": seen.append}, **controlled_membrane(25))
    assert result.status is rs.Status.INTERRUPTED and not np.allclose(*visited)
    assert np.array_equal(result.x, visited[0]) and np.array_equal(result.x, seen[-1].x)


def in_a_box(matrix, linear, lower, upper, x0=None, seed=0):
    one, size = sparse.eye_array(len(linear)), len(linear)
    bounds = {"C": sparse.vstack([-one, one]), "d": np.r_[-lower, upper]}
    return rs.minimize(QP.bind(H=matrix, f=linear, A=np.zeros((1, size)), b=[0], **bounds), x0, seed=seed)


# The first has the dense verdict, and the second is too large for it.
BOTH_VERDICTS = pytest.mark.parametrize("size", [30, 1500])


@BOTH_VERDICTS
@pytest.mark.parametrize("curvature", [0, 1])
def test_an_offset_excuses_no_violation(size, curvature):
    rng = np.random.default_rng(3)
    offset, pull = np.round(1e8 * rng.uniform(-1, 1, size)), np.round(64 * rng.uniform(0.5, 3, size)) / 64
    result = in_a_box(curvature * sparse.eye_array(size), -curvature * offset - pull, offset - 1, offset + 1)
    assert result.success
    np.testing.assert_allclose(result.x - offset, np.minimum(pull, 1) if curvature else 1, rtol=0, atol=1e-6)


@BOTH_VERDICTS
@pytest.mark.parametrize(("own", "others", "gap"), [(1, 1e9, 0.1), (0, 1e9, 1e-3), (1e8, 1e8, 1e-3)])
def test_a_contradiction_is_judged_by_its_own_terms(size, own, others, gap):
    centre = np.r_[own, np.full(size - 1, others)]
    lower, upper = np.r_[own + gap, centre[1:] - 1], np.r_[own, centre[1:] + 1]
    assert not in_a_box(sparse.eye_array(size), -centre, lower, upper).success


def test_a_small_residual_of_nearly_dependent_rows_is_not_enough():
    """Second differences are tiny along a smooth error."""
    line = np.linspace(1, 2, 1502)
    ends = np.r_[line[0], np.zeros(1498), line[-1]]
    result = solve(
        H=sparse.eye_array(1500),
        f=-line[1:-1] - 1e-4 * np.sin(np.pi * line[1:-1]),
        A=poisson(1500, 1),
        b=ends,
        C=np.zeros((1, 1500)),
        d=[1],
    )
    assert not result.success or np.abs(result.x - line[1:-1]).max() < 2e-6


def test_a_dense_change_of_variables_does_not_matter():
    turn = scipy.linalg.qr(ROOT)[0]
    change = turn * np.geomspace(1e-2, 1e2, SIZE) @ turn.T
    result = solve(H=change @ DATA["H"] @ change, **{name: DATA[name] @ change for name in "fAC"})
    assert result.success
    np.testing.assert_allclose(change @ result.x, plain().x, atol=1e-6)


@BOTH_VERDICTS
def test_bounds_without_force_do_not_hide_a_maximum(size):
    zeros = np.zeros(size)
    result = in_a_box(-sparse.eye_array(size), zeros, zeros, zeros + 1, x0=zeros)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


@BOTH_VERDICTS
def test_one_feasible_way_down_is_found_beside_flat_and_rising_ones(size):
    """Only raising the first two entries together lowers the cost."""
    zeros = np.zeros(size)
    matrix = sparse.block_diag([[[1, -2], [-2, 1]], sparse.diags_array(np.arange(size - 2) % 2.0)])
    for seed in range(3):
        result = in_a_box(matrix, zeros, zeros, zeros + 1, x0=zeros, seed=seed)
        assert result.success and result.fun == pytest.approx(-1)


@pytest.mark.parametrize(("pairs", "is_decided"), [(2, True), (750, False)])
def test_negative_curvature_that_the_bounds_forbid(pairs, is_decided):
    """A sum of products xᵢ·xⱼ is least at zero, but only a few bounds can be tried in every combination."""
    zeros, matrix = np.zeros(2 * pairs), sparse.block_diag([[[1, 3], [3, 1]]] * pairs)
    result = in_a_box(matrix, zeros, zeros, zeros + 1, x0=zeros)
    assert result.success == is_decided and np.abs(result.x).max() < 1e-9
    assert is_decided or "not shown to be a minimum" in result.message


def test_a_solution_at_the_origin():
    result = bounded_below(DATA["H"], np.abs(DATA["f"]), np.zeros(SIZE))
    assert result.success and np.abs(result.x).max() < 1e-11
    np.testing.assert_allclose(result.multipliers["inequalities"][0], np.abs(DATA["f"]))


def test_an_obstacle_takes_few_steps():
    matrix, wave = poisson(100, 2) * 101**2, np.sin(3 * np.pi * np.arange(1, 101) / 101)
    floor = (0.1 * np.outer(wave, wave) - 0.3).ravel()
    result = bounded_below(matrix, np.full(100**2, 8.0), floor)
    force, gap = matrix @ result.x + 8, result.x - floor
    assert result.success and result.nit < 60 and 0.05 < np.mean(gap < 1e-9) < 0.5
    assert gap.min() > -1e-8 and force.min() > -1e-6 and np.abs(force[gap > 1e-8]).max() < 1e-6


@pytest.mark.parametrize(("margin", "curvature"), [(1, 1), (1e-6, 1), (1, 0)])
def test_contradictory_constraints_are_infeasible(margin, curvature):
    right = np.r_[DATA["b"], DATA["b"][0] + margin]
    result = solve(H=curvature * DATA["H"], A=DATA["A"][[0, 1, 2, 0]], b=right)
    assert result.status is rs.Status.INFEASIBLE and not result.success
    assert result.violation == pytest.approx(margin / 2, rel=1e-3)


@pytest.mark.parametrize("curvature", [0, -1])
def test_an_unbounded_programme(curvature):
    assert solve(H=curvature * DATA["H"]).status is rs.Status.UNBOUNDED


@pytest.mark.parametrize("square", [1e-18, 1, 1e18])
def test_a_ball_of_any_size(square):
    result = rs.minimize(BALL.bind(H=0 * ROOT, f=DATA["f"], radius=square), seed=0)
    assert result.success
    np.testing.assert_allclose(result.x, -np.sqrt(square) * DATA["f"] / np.linalg.norm(DATA["f"]), rtol=1e-7)


def test_an_empty_ball():
    assert rs.minimize(BALL.bind(H=0 * ROOT, f=DATA["f"], radius=-1), seed=0).status is rs.Status.INFEASIBLE


def test_maximize_leaves_a_critical_start_and_gives_the_multiplier_of_the_cost_as_written():
    result = rs.maximize(BALL.bind(H=DATA["H"], f=np.zeros(SIZE), radius=4), np.zeros(SIZE))
    largest = np.linalg.eigvalsh(DATA["H"])[-1]
    assert result.success and result.fun == pytest.approx(2 * largest)
    assert result.multipliers == {"equalities": [], "inequalities": [pytest.approx(-largest / 2)]}


def test_options_count_over_all_subproblems():
    seen, membrane = [], controlled_membrane(25)
    stopped = solve(options={"callback": lambda step: seen.append(step) or step.nit == 9}, **membrane)
    assert stopped.status is rs.Status.STOPPED and [step.nit for step in seen] == list(range(1, 10))
    assert seen[-1].fun == pytest.approx(QP.bind(**membrane).cost(stopped.x))
    short = solve(options={"max_iterations": 7}, **membrane)
    assert short.status is rs.Status.MAX_ITERATIONS and short.nit == 7
    assert solve(options={"max_time": 0}).status is rs.Status.MAX_TIME
    loose = solve(options={"tol": 1e-4}, **membrane)
    assert (
        loose.success
        and max(loose.violation, loose.residual_norm) <= 1e-4
        and loose.nit < solve(**membrane).nit
    )


def test_a_result_passes_its_multipliers_on():
    model = pickle.loads(pickle.dumps(QP.bind(**DATA)))
    assert rs.minimize(model, plain()).nit <= 2
    assert_kkt(rs.minimize(model.rebind(f=1.05 * DATA["f"]), plain()), f=1.05 * DATA["f"])
    assert_kkt(solve(plain(), **BOX), **BOX)


def sdplib(name):
    """The upper triangle of the cost's matrix, and the entries of the constraints."""
    lines = re.sub("[{},]", " ", data_file(f"sdplib/{name}.dat-s").read_text()).splitlines()
    number, _, rows, cols, values = np.loadtxt(lines[4:]).T

    def matrix(chosen):
        places = rows[chosen].astype(int) - 1, cols[chosen].astype(int) - 1
        upper = sparse.csr_array((values[chosen], places), shape=(int(lines[2]),) * 2)
        return upper + sparse.triu(upper, 1).T

    return matrix(number == 0), matrix(number > 1)


@pytest.mark.parametrize(("name", "rank", "published"), [("theta1", 15, 23.0), ("theta2", 32, 32.87917)])
def test_lovasz_numbers_of_sdplib(name, rank, published):
    result = rs.maximize(THETA.bind(H=sdplib(name)[1].sign(), p=rank), seed=0)
    assert result.success and result.violation < 1e-7 and result.fun == pytest.approx(published, abs=5e-6)


def test_a_graph_partition_of_sdplib():
    rows = rs.Variable("Y", rs.Oblique(n, p))
    problem = rs.Problem(cost=sp.Trace(rows.T * H * rows), equalities=[rs.sum(rows, axis=0)])
    result = rs.maximize(problem.bind(H=sdplib("gpp100")[0], p=15), seed=0)
    assert result.success and result.violation < 1e-7 and result.fun == pytest.approx(-44.9435, abs=1e-4)


def cycle(size):
    step = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    return (step + step.T).tocsr()


def test_a_mask_costs_memory_for_its_own_entries():
    rs.maximize(THETA.bind(H=cycle(5), p=3), seed=0)
    tracemalloc.start()
    result = rs.maximize(THETA.bind(H=cycle(20_000), p=3), seed=0, max_iterations=4, preconditioner=None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.multipliers["equalities"][0].nnz == 40_000 and peak < 1000 * 40_000


def test_export_the_command_line_and_saved_multipliers(tmp_path, capsys):
    sparse.save_npz(tmp_path / "pentagon.npz", cycle(5))
    module, saved = THETA.generate(tmp_path), tmp_path / "result.npz"
    words = [f"H={tmp_path / 'pentagon.npz'}", "p=4", "--maximize", "--seed", "0", "-o", str(saved), "--json"]
    assert main(["solve", str(module), *words]) == 0
    record, result = json.loads(capsys.readouterr().out), rs.load_result(saved)
    assert record["fun"] == pytest.approx(5**0.5) and record["violation"] == result.violation < 1e-9
    assert np.linalg.eigvalsh(1 + result.multipliers["equalities"][0].toarray())[-1] == pytest.approx(5**0.5)
    assert "violation" in str(result) and str(rs.load(module)) == str(THETA)


def test_printing():
    assert re.search(r"h0 = .*A·x.* = 0\n  g0 = .*C·x.* ≤ 0\n", str(QP))
    assert r"g_{0} &=" in QP.latex() and r"\le 0" in QP.latex()


def test_complex_equalities_on_a_stiefel_manifold():
    X = rs.Variable("X", rs.Stiefel(n, p, complex=True))
    G, N = rs.Parameter("G", (n, n), complex=True, hermitian=True), rs.Parameter("N", (m, n), complex=True)
    matrix, normals = DATA["H"] + 1j * (ROOT - ROOT.T), DATA["A"] + 1j * DATA["C"][:3]
    result = rs.minimize(
        rs.Problem(cost=sp.Trace(X.H * G * X), equalities=[N * X]).bind(G=matrix, N=normals, p=2), seed=0
    )
    basis, point = scipy.linalg.null_space(normals), result.x
    assert result.success
    assert result.fun == pytest.approx(np.linalg.eigvalsh(basis.conj().T @ matrix @ basis)[:2].sum())
    force = 2 * matrix @ point + normals.conj().T @ result.multipliers["equalities"][0]
    np.testing.assert_allclose(force, point @ (point.conj().T @ force), atol=1e-6)


def test_zeros_in_a_precision_matrix():
    P, S = rs.Variable("P", rs.SPD(n)), rs.Parameter("S", (n, n), symmetric=True)
    problem = rs.Problem(cost=sp.Trace(S * P) - rs.logdet(P), equalities=[sp.HadamardProduct(H, P)])
    covariance = DATA["H"] + np.eye(SIZE)
    result = rs.minimize(problem.bind(S=covariance, H=cycle(SIZE)), seed=0)
    assert result.success and np.abs(cycle(SIZE) * result.x).max() < 1e-9
    np.testing.assert_allclose(
        np.linalg.inv(result.x), covariance + result.multipliers["equalities"][0], atol=1e-7
    )


def test_a_chain_of_indexed_links_hangs_with_one_horizontal_tension():
    t, tails, heads = (
        rs.Variable("t", rs.Stack(rs.Euclidean(2), k)),
        *(rs.Indices(s, m, into=k) for s in "uv"),
    )
    links = rs.norm(t[tails[e]] - t[heads[e]]) ** 2 - b[e]
    problem = rs.Problem(
        cost=sp.Sum(t[i][1], (i, 0, k - 1)), equalities=[links, t[0], t[k - 1] - sp.Matrix([1, 0])]
    )
    model = problem.bind(k=11, u=np.arange(10), v=np.arange(1, 11), b=np.full(10, 0.2**2))
    result = rs.minimize(model, seed=0)
    steps = np.diff(result.x, axis=0)
    tensions = 2 * result.multipliers["equalities"][0][:, None] * steps
    assert result.success and np.allclose(np.linalg.norm(steps, axis=1), 0.2) and tensions[0, 0] > 0
    np.testing.assert_allclose(np.diff(tensions, axis=0), [[0, 1]] * 9, atol=1e-8)
    assert rs.minimize(model.rebind(b=np.full(10, 0.05**2)), seed=0).status is rs.Status.INFEASIBLE


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"field": x, "equalities": [x[0]]}, "need cost="),
        ({"cost": QUADRATIC, "equalities": [x[0] == 1]}, r"equalities\[0\].* not bool; write a - b"),
        ({"cost": QUADRATIC, "equalities": [x[0] <= 1]}, "a - b for a = b"),
        ({"cost": QUADRATIC, "inequalities": [x, f]}, r"inequalities\[1\] does not depend"),
        ({"cost": QUADRATIC, "inequalities": [x[i] - x[e]]}, "free indices e, i"),
        ({"cost": QUADRATIC, "inequalities": [x[i] - b[i]]}, "do not agree on one range"),
    ],
)
def test_refused_statements(arguments, message):
    with pytest.raises((rs.ExpressionError, TypeError), match=message):
        rs.Problem(**arguments)


def test_refused_models():
    z, X = rs.Variable("z", rs.Sphere(3, complex=True)), rs.Variable("X", rs.Grassmann(4, 2))
    with pytest.raises(rs.DataError, match="not real"):
        rs.Problem(cost=0, inequalities=[z]).bind()
    with pytest.raises(rs.DataError, match="depends on the basis"):
        rs.Problem(cost=0, equalities=[X[0, 0]]).bind()
    for refuse in (rs.find_zero, rs.classify):
        with pytest.raises(rs.DataError, match="constraints"):
            refuse(QP.bind(**DATA), plain().x)
