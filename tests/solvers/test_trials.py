"""The judges of the random solves measure what they claim to, whatever the solvers do."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from solvers.trials import flat
from solvers.trials.catalogue import hard_trial
from solvers.trials.coordinates import Coordinates
from solvers.trials.exact import distance_to_critical_point, exact, many_digits
from solvers.trials.names import ALPHABETS
from solvers.trials.trial import Finding, Verdict, verdict


@pytest.mark.parametrize(
    ("success", "finding", "expected"),
    [
        (True, Finding(9e-7), Verdict.RIGHT_SUCCESS),
        (True, Finding(2e-6), Verdict.FALSE_SUCCESS),
        (True, Finding(2e-6, floor=1e-7), Verdict.RIGHT_SUCCESS),
        (True, Finding(0, is_saddle=True), Verdict.FALSE_SUCCESS),
        (True, Finding(np.nan), Verdict.FALSE_SUCCESS),
        (False, Finding(9e-9), Verdict.FAILURE_AT_ANSWER),
        (False, Finding(2e-8), Verdict.HONEST_FAILURE),
        (False, Finding(0, is_saddle=True), Verdict.HONEST_FAILURE),
    ],
)
def test_verdicts(success, finding, expected):
    assert verdict(success, finding) is expected


@pytest.mark.parametrize("sign", [1, -1])
def test_polishing_follows_a_curved_valley_that_doubles_cannot_see(sign):
    along = exact(1e-3)

    def cost(u):
        return 10**18 * (u[1] - u[0] ** 2) ** 2 + sign * (u[0] - along) ** 2 + 1

    with many_digits():
        distance, is_saddle = distance_to_critical_point(cost, 2)
    assert distance == pytest.approx(np.hypot(1e-3, 1e-6), rel=1e-9) and is_saddle == (sign < 0)


@pytest.mark.parametrize("change", ["units", "linear", "offset", "unused", "zeros", "combined"])
def test_an_error_is_the_same_in_all_coordinates(change):
    answer, error = np.array([1, -0.5, 2]), np.array([3e-4, 0, 4e-4])
    forms = {"J": (np.eye(3), answer)}
    trial = flat.smooth(
        np.random.default_rng(0), change, flat.declare_regression, flat.squares, answer, forms, {}
    )
    point = Coordinates(np.random.default_rng(0), change, answer).forth(answer + error)
    assert trial.examine(point).error == pytest.approx(5e-4 / np.linalg.norm(answer), rel=1e-3)


@pytest.mark.parametrize(
    "family",
    [
        "logistic",
        "exponentials",
        "rational",
        "thermistor",
        "wells",
        "monotone",
        "box",
        "polytope",
        "plane",
        "shell",
        "gaussian",
        "pencil",
    ],
)
def test_a_judge_accepts_an_answer_and_sees_a_small_move(family):
    trial = hard_trial(family, 0, "zeros")
    point = trial.solve(seed=0).x
    move = np.random.default_rng(0).uniform(0.5, 1, point.shape)
    move = (move + move.T) / 2 if family == "gaussian" else move
    assert trial.examine(point).error < 1e-8
    assert 1e-6 < trial.examine(point + 1e-5 * move).error < 1e-4


def test_the_judge_of_poses_ignores_the_gauge_but_not_the_manifold():
    trial = hard_trial("poses", 0, "as drawn")
    point, turn = trial.solve(seed=0).x, Rotation.from_rotvec([0, 0, 1]).as_matrix()[:2, :2]
    assert trial.examine({"R": turn @ point["R"], "t": point["t"] @ turn.T + 5}).error < 1e-8
    assert trial.examine(point | {"R": (1 + 1e-5) * point["R"]}).error > 1e-5
    assert trial.examine(point | {"t": (1 + 1e-5) * point["t"]}).error > 1e-5


def test_alphabets_keep_names_apart_and_reorder_them():
    for alphabet in ALPHABETS.values():
        assert len(set(alphabet)) == 52 and list(alphabet) != sorted(alphabet)


@pytest.mark.parametrize("seed", [31, 55])
def test_a_cost_that_is_all_rounding_error_has_no_minimum(seed):
    """The start is beside the curve's pole, where the last bit of x outweighs the data."""
    trial = hard_trial("thermistor", seed, "combined")
    result = trial.solve(seed)
    assert verdict(result.success, trial.examine(result.x)) is not Verdict.FALSE_SUCCESS
