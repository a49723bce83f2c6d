"""A stack's methods on arrays, against those of its items taken one at a time."""

import functools

import numpy as np
import pytest
import scipy.linalg as la
import sympy as sp
from compiler.applications import bind, data
from compiler.interpreter import interpreted
from manifolds.test_conformance import MANIFOLDS

import riemann_symbolic as rs
from riemann_symbolic.manifolds import Stack, embedded

COUNT = 11
ITEMS = {name: (factors[0], 5) for name, factors in MANIFOLDS.items() if len(factors) == 1}
ITEMS |= {
    f"{name}-large": (ITEMS[name][0], 14) for name in ("Rotations", "Stiefel-complex", "Grassmann-complex")
}
ITEMS |= {f"Rotations-{size}": (ITEMS["Rotations"][0], size) for size in (2, 3)}
ITEMS |= {"Grassmann-point": (rs.Grassmann(2, 2), 5)}
ITEMS |= {"Stiefel-3": (rs.Stiefel(3, 2), 5), "Grassmann-3": (rs.Grassmann(3, 2), 5)}


@functools.cache
def public_manifold(name):
    declared, size = ITEMS[name]
    values = data(n=max(size, 5))
    values["M"] = values["B"] + values["H"] / 10
    x = rs.Variable("x", declared)
    problem = rs.Problem(cost=sp.exp(rs.norm(x) ** 2 / 100))
    with interpreted():
        return (problem.bind(n=size) if size < 5 else bind(problem, values)).manifold


def stack_of(name, count=COUNT):
    return Stack.of(public_manifold(name)._factors[0], count)


def tangents(name, x):
    with interpreted():
        found = [public_manifold(name).random_tangent(one, k) for k, one in enumerate(x)]
    return np.reshape(found, x.shape)


def real_entries(x):
    return np.ascontiguousarray(x).view(float).reshape(len(x), -1)


every_item = pytest.mark.parametrize("name", ITEMS)
# It has no tangent to draw.
moving_items = pytest.mark.parametrize("name", [name for name in ITEMS if name != "Grassmann-point"])


@every_item
def test_random_points_are_distinct_and_on_the_manifold(name):
    stack = stack_of(name)
    x = stack.random_point(np.random.default_rng(0))
    assert x.shape == stack.shape and np.iscomplexobj(x) == stack.is_complex and stack.B is None
    assert len(np.unique(real_entries(x), axis=0)) == COUNT
    assert [stack.item.violation(one) for one in x] == [None] * COUNT
    assert stack.violation(x) is None
    np.testing.assert_allclose(stack.normalize(x), x, atol=1e-13)


@moving_items
def test_retractions_are_those_of_the_items(name):
    stack = stack_of(name)
    x = stack.random_point(np.random.default_rng(0))
    v = tangents(name, x) * np.array([0, *np.geomspace(1e-9, 6, COUNT - 1)])[:, None, None]
    before = x.copy(), v.copy()
    for retraction in stack.retractions:
        expected = [stack.item.retract(a, b, retraction) for a, b in zip(x, v, strict=True)]
        np.testing.assert_allclose(stack.retract(x, v, retraction), expected, rtol=1e-12, atol=1e-12)
    np.testing.assert_array_equal((x, v), before)


@pytest.mark.parametrize("name", [name for name in ITEMS if name.startswith(("Rot", "Stiefel", "Sphere"))])
def test_long_steps_stay_on_the_manifold(name):
    stack = stack_of(name)
    x = stack.random_point(np.random.default_rng(0))
    v = tangents(name, x) * np.geomspace(1, 1e8, COUNT)[:, None, None]
    for retraction in stack.retractions:
        y = stack.retract(x, v, retraction)
        assert np.abs(stack.item.gram(y) - np.eye(stack.cols)).max() < 1e-12
        assert stack.violation(y) is None


@moving_items
def test_a_step_that_is_not_finite_gives_no_point(name):
    stack = stack_of(name)
    x = stack.random_point(np.random.default_rng(0))
    v = tangents(name, x)
    v[3] = np.nan
    with np.errstate(all="ignore"):
        assert all(np.isnan(stack.retract(x, v, retraction)[3]).any() for retraction in stack.retractions)


@pytest.mark.parametrize("name", [name for name in ITEMS if not name.startswith("Euclidean")])
def test_the_first_bad_item_is_named(name):
    stack = stack_of(name)
    x = stack.random_point(np.random.default_rng(0))
    x[[4, 9]] *= -1.01
    assert stack.violation(x) == f"item 4: {stack.item.violation(x[4])}"
    x[2, 0, 0] = np.nan
    assert stack.violation(x) == "item 2: it is not finite"


def test_a_reflection_and_an_asymmetric_matrix_are_named():
    x = np.tile(np.eye(5), (COUNT, 1, 1))
    x[7, 0, 0] = -1
    assert stack_of("Rotations").violation(x).startswith("item 7: its determinant is −1")
    x[5, 0, 1] = 0.1
    assert stack_of("SPD").violation(x) == "item 5: it is not symmetric"


@every_item
def test_frames_are_orthonormal_bases_of_the_tangent_spaces(name):
    stack = stack_of(name)
    x = stack.random_point(np.random.default_rng(0))
    frames, size = stack.row_frames(x), real_entries(x).shape[1]
    if name.startswith(("Euclidean", "Positive")) or size > 64:
        assert frames is None
        return
    assert frames.shape == (COUNT, size, stack.item.dimension) and frames.dtype == float
    assert np.allclose(frames.mT @ frames, np.eye(stack.item.dimension), rtol=0, atol=1e-13)
    if stack.dimension:
        manifold, pairs = public_manifold(name), zip(x, tangents(name, x), strict=True)
        v = real_entries([manifold._map("to_coordinates", [a], [b])[0] for a, b in pairs])[:, :, None]
        np.testing.assert_allclose(frames @ (frames.mT @ v), v, atol=1e-12)


@every_item
def test_a_stack_of_no_items(name):
    stack = stack_of(name, 0)
    x = stack.random_point(np.random.default_rng(0))
    assert all(stack.retract(x, x, retraction).shape == stack.shape for retraction in stack.retractions)
    assert stack.violation(x) is None and not stack.has_escaped(x, x) and stack.length_scale(x) == 0
    assert (frames := stack.row_frames(x)) is None or len(frames) == 0


@pytest.mark.parametrize("name", ["Rotations-3", "Stiefel-complex", "Stiefel-complex-large"])
def test_polar_factors_of_many_items_some_with_nearly_dependent_columns(name):
    stack = stack_of(name, 1000)
    y = stack.gaussian(np.random.default_rng(0))
    y[::7, :, 1] = y[::7, :, 0] + 1e-5 * y[::7, :, 1]
    np.testing.assert_allclose(stack.normalize(y), [la.polar(one)[0] for one in y], atol=1e-9)


def test_an_item_does_not_depend_on_how_the_stack_is_shared_out():
    stack = stack_of("Rotations-3", 20_000)
    y = stack.gaussian(np.random.default_rng(0))
    parts = [stack.normalize(part) for part in np.array_split(y, 97)]
    np.testing.assert_array_equal(stack.normalize(y), np.concatenate(parts))


@pytest.mark.parametrize(("limit", "value"), [("_BATCHED_UP_TO", 4), ("_BATCH_ENTRIES", 100)])
def test_formulas_on_large_items_are_applied_in_parts(limit, value, monkeypatch):
    stack = stack_of("Embedded")
    y = stack.gaussian(np.random.default_rng(0))
    monkeypatch.setattr(embedded, limit, value)
    np.testing.assert_allclose(stack.normalize(y), y / np.sqrt(y.mT @ (data(n=5)["B"].toarray() @ y)))


def test_scales_of_definite_matrices_follow_the_worst_item():
    stack = stack_of("SPD")
    x = stack.random_point(np.random.default_rng(0))
    step = np.tile(np.eye(5), (COUNT, 1, 1)) / 10
    step[6] *= 40
    assert stack.longest_fraction(x, step) == pytest.approx(1 / 4)
    assert stack.length_scale(x) == pytest.approx(np.sqrt(5 * COUNT))
    np.testing.assert_array_equal(stack.entry_scales(x), [stack.item.entry_scales(one) for one in x])
    flat = x.copy()
    flat[8] = 1 + 1e-14 * np.eye(5)
    assert stack.has_escaped(flat, x) and not stack.has_escaped(x, x) and not stack.has_escaped(flat, flat)


def test_definite_matrices_in_mixed_units():
    stack, units = stack_of("SPD"), np.outer(*[10.0 ** np.array([-20, 9, 0, 30, -4])] * 2)
    x = stack.random_point(np.random.default_rng(0))
    v = tangents("SPD", x)
    for retraction in stack.retractions:
        found = stack.retract(x * units, v * units, retraction) / units
        np.testing.assert_allclose(found, stack.retract(x, v, retraction), atol=1e-12)
