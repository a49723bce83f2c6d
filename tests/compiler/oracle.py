"""Judges a model by a plain NumPy statement of its problem, and by finite differences."""

import numpy as np

from riemann_symbolic.compiler.evaluation.evaluate import dense, evaluate
from riemann_symbolic.manifolds import SPD, Grassmann, Positive, Simplex
from riemann_symbolic.runtime.point import Point


class Unsuitable(Exception):
    """The reference itself is not finite, or too rough for finite differences."""


def flat(value):
    parts = value.values() if isinstance(value, dict) else [value]
    return np.concatenate([np.ravel(part) for part in parts])


def mapped(function, *values):
    if isinstance(values[0], dict):
        return {name: function(*(value[name] for value in values)) for name in values[0]}
    return function(*values)


def assert_close(actual, expected, tolerance, scale=0.0, what="the value"):
    actual, expected = flat(actual), flat(expected)
    error, size = np.linalg.norm(actual - expected), np.linalg.norm(expected) + scale
    assert error <= tolerance * size, f"{what} is off by {error:.2e} in {size:.2e}"


def slope(function, step=2e-4):
    """The derivative at 0, by extrapolated central differences."""
    near, far = ((function(h) - function(-h)) / (2 * h) for h in (step, 2 * step))
    if not np.linalg.norm(near - far) <= 1e-4 * (np.linalg.norm(near) + 1):
        raise Unsuitable
    return (4 * near - far) / 3


def matrices(model, value):
    """A point or tangent as 2-D arrays, or stacks of them, by variable name."""
    return dict(zip(model._variables.names, model._variables.unwrap(value, "a value"), strict=True))


def check_model(model, reference, seed=0, x=None):
    """`reference` takes the variables by name, as 2-D arrays, and gives the cost or the ambient field."""
    manifold = model.manifold
    x = manifold.random_point(seed) if x is None else x
    u, v = (manifold.random_tangent(x, seed + k) for k in (1, 2))

    def along(t):
        return manifold.retract(x, mapped(lambda part: t * part, v))

    with np.errstate(all="ignore"):
        expected = reference(**matrices(model, x))
        if not np.linalg.norm(flat(expected)) < 1e6:
            raise Unsuitable
        scale = 1 + np.linalg.norm(flat(expected))
        # Another point first, so that anything kept from it would show.
        model.field(manifold.random_point(seed + 3))
        field = model.field(x)
        if model._instance.has_cost:
            change = slope(lambda t: np.real(flat(reference(**matrices(model, along(t))))))
            assert_close(model.cost(x), expected, 1e-9, 1, "the cost")
            assert_close(manifold.inner(x, field, v), change, 1e-6, scale, "the gradient")
            assert_close(manifold.project(x, field), field, 1e-9, scale, "the gradient's tangent part")
        else:
            assert_close(field, manifold.project(x, expected), 1e-9, scale, "the field")
        scale += np.linalg.norm(flat(field))

        derivative = model.derivative(x)
        a, b = derivative.to_vector(u), derivative.to_vector(v)
        image = derivative @ b
        if not any(isinstance(f.item, Grassmann) and f.item.B is not None for f in manifold._factors):
            change = _covariant_slope(model, x, v, lambda t: model.field(along(t)))
            assert_close(derivative.to_tangent(image), change, 1e-6, scale, "the derivative")
        scale += np.linalg.norm(image)
        assert_close(derivative.rmatvec(a) @ b, a @ image, 1e-9, scale, "the adjoint")
        _check_routines(model, x, b, scale)


def _covariant_slope(model, x, v, field_at):
    point, move, field = (matrices(model, value) for value in (x, v, field_at(0.0)))
    cuts = np.cumsum([part.size for part in point.values()])[:-1]
    parts = np.split(slope(lambda t: flat(field_at(t))), cuts)
    change = {}
    for name, factor, part in zip(point, model.manifold._factors, parts, strict=True):
        part = part.reshape(point[name].shape)
        if isinstance(factor.item, SPD):
            part = part - move[name] @ np.linalg.solve(point[name], field[name])
        if isinstance(factor.item, Positive | Simplex):
            part = part - move[name] * field[name] / point[name] / (1 + isinstance(factor.item, Simplex))
        change[name] = part if factor.is_complex else part.real
    return model.manifold.project(x, change)


def _check_routines(model, x, tangent, scale):
    """Each routine that the solvers use, on reused memory, against NumPy's value of the unlowered IR."""
    binding, temporaries = model._instance.binding, {}
    derivation, layout = binding.program.derivation, binding.layout
    point, other = Point(binding, temporaries), Point(binding, temporaries)
    vector, out = np.random.default_rng(0).standard_normal(layout.size), np.empty(layout.size)
    for state, where in ((point, model.manifold.random_point(9)), (point, x), (other, None)):
        where = model.manifold.random_point(8) if where is None else where
        model._instance.at(list(matrices(model, where).values()), state)
        state.product(tangent, out)
        state.apply("operator", vector, out)
    values = binding.parameters | dict(zip(derivation.variables, point.blocks, strict=True))
    values |= zip(derivation.directions, layout.blocks(tangent), strict=True)
    values |= zip(derivation.vectors, layout.blocks(vector), strict=True)

    def expected(nodes):
        # Taken as written, the IR of a large problem would form n × n matrices.
        nodes = binding.program.lower(nodes) if layout.size > 2000 else nodes
        return layout.join([dense(value) for value in evaluate(nodes, values, binding.sizes)])

    assert_close(point.field, expected(derivation.field), 1e-9, scale, "the kernels' field")
    assert_close(point.residual_norm, np.linalg.norm(point.field), 1e-12, scale, "the field's norm")
    assert_close(point.product(tangent, out), tangent @ expected(derivation.product), 1e-9, scale, "⟨v, Jv⟩")
    for name, argument, nodes in (
        ("product", tangent, derivation.product),
        ("adjoint", tangent, derivation.adjoint),
        ("project", vector, derivation.project(derivation.vectors)),
        ("operator", vector, derivation.extended(derivation.product)),
    ):
        assert_close(point.apply(name, argument, out), expected(nodes), 1e-9, scale, f"the kernels' {name}")
