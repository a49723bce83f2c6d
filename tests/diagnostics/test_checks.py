import numpy as np
import pytest
import scipy.sparse as sparse
from compiler.interpreter import interpreted
from stored import gallery
from support import NONCONSERVATIVE, RAYLEIGH, poisson, unit

import riemann_symbolic as rs
from riemann_symbolic.diagnostics.taylor import compare_slope

ERROR = 1e-4


def failures(report):
    return {name for name, verdict in report.verdicts.items() if not verdict}


def plant_derivative(model, forward=lambda image, v: image, backward=lambda image, v: image):
    honest = model.derivative

    def derivative(x):
        operator = honest(x)
        matvec, rmatvec = operator._matvec, operator._rmatvec
        operator._matvec = lambda v: forward(matvec(v), v)
        operator._rmatvec = lambda v: backward(rmatvec(v), v)
        return operator

    model.derivative = derivative
    return model


def too_large(image, v):
    return image * (1 + ERROR)


def skew_model(scale=1.0):
    q = np.random.default_rng(0).standard_normal((9, 9))
    return NONCONSERVATIVE.bind(Q=scale * (q - q.T), target=unit(np.ones(9)))


@pytest.mark.parametrize("family", gallery.DATA)
def test_right_derivatives_pass_and_wrong_ones_fail_on_every_manifold(family):
    for seed in range(3):
        report = rs.check_derivatives(gallery.model(family), seed=seed)
        assert report.passed and report, report
        assert all(verdict.tolerance < 1e-5 for verdict in report.verdicts.values()), report
    wrong = plant_derivative(gallery.model(family), too_large, too_large)
    assert failures(rs.check_derivatives(wrong)) == {"derivative"}


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_verdicts_do_not_depend_on_the_scale(scale):
    for make in (lambda: RAYLEIGH.bind(A=scale * poisson(30, 1)), lambda: skew_model(scale)):
        assert rs.check_derivatives(make())
        assert failures(rs.check_derivatives(plant_derivative(make(), too_large, too_large))) == {
            "derivative"
        }


@pytest.mark.parametrize("size", [0.0, 1e-17, 1e-12, 1.0, 1e12])
@pytest.mark.parametrize(("a", "b", "c"), [(0, 0, 0), (0, 0, 1), (1, 0, 0), (1, 0, 1), (1, 1, 1), (0, 1, 0)])
def test_polynomials_of_every_degree_at_points_of_every_size(a, b, c, size):
    model = gallery.model("euclidean", a=a, b=b, target=c * gallery.TARGET)
    report = rs.check_derivatives(model, size * np.linspace(1, 2, 6))
    assert report, report


@pytest.mark.parametrize("matrix", [sparse.eye_array(1), sparse.eye_array(7), sparse.csr_array((4, 4))])
def test_constant_costs_pass(matrix):
    for seed in range(10):
        assert rs.check_derivatives(RAYLEIGH.bind(A=matrix), seed=seed)


@pytest.mark.parametrize("width", [1.0, 1e-6])
@pytest.mark.parametrize("function", [np.sin, np.arctan, lambda u: np.log(1 + u), lambda u: 1 - 1 / (1 + u)])
def test_slopes_of_functions_with_narrow_features(function, width):
    with np.errstate(all="ignore"):
        found = compare_slope(lambda t: function(t / width), 1 / width, length=1.0)
    assert abs(found.slope - 1 / width) <= found.uncertainty + 1e-12 / width < 1e-6 / width


def test_at_a_solution():
    model = RAYLEIGH.bind(A=poisson(20, 1))
    result = rs.minimize(model, seed=0)
    assert rs.check_derivatives(model, result)
    assert "derivative" in failures(
        rs.check_derivatives(plant_derivative(model, too_large, too_large), result)
    )


def test_a_gradient_of_another_cost_fails_with_slope_one():
    model = RAYLEIGH.bind(A=poisson(20, 1))
    assert rs.check_derivatives(model).verdicts["gradient"].slope == pytest.approx(2, abs=0.1)
    honest = model.cost
    model.cost = lambda x: 1.01 * honest(x)
    report = rs.check_derivatives(model)
    assert not report and not report.passed and failures(report) == {"gradient"}
    assert report.verdicts["gradient"].slope == pytest.approx(1, abs=0.1)
    assert "FAILED" in next(line for line in str(report).splitlines() if "gradient" in line)


def test_a_field_that_is_not_projected_fails():
    model = RAYLEIGH.bind(A=(matrix := poisson(20, 1)))
    model.field = lambda x: 2 * matrix @ x
    assert "field tangency" in failures(rs.check_derivatives(model))


def test_a_missing_curvature_term_fails():
    model = RAYLEIGH.bind(A=poisson(20, 1))
    x = model.manifold.random_point(0)
    shift = 2 * model.cost(x)
    plant_derivative(model, *[lambda image, v: image + shift * v] * 2)
    assert failures(rs.check_derivatives(model, x)) == {"derivative"}


def test_a_derivative_with_a_normal_part_fails():
    model = skew_model()
    x = model.manifold.random_point(0)
    plant_derivative(model, lambda image, v: image + ERROR * x)
    assert failures(rs.check_derivatives(model, x)) == {"derivative tangency"}


def test_a_wrong_adjoint_fails():
    assert failures(rs.check_derivatives(plant_derivative(skew_model(), backward=too_large))) == {"adjoint"}


def test_a_derivative_that_is_not_finite_fails():
    assert not rs.check_derivatives(plant_derivative(skew_model(), lambda image, v: image * np.nan))


def test_misuse():
    with pytest.raises(TypeError, match="bind"):
        rs.check_derivatives(RAYLEIGH)
    with pytest.raises(rs.DataError, match="not on the manifold"):
        rs.check_derivatives(skew_model(), np.ones(9))
    with pytest.raises(rs.DataError, match="not finite"):
        rs.check_derivatives(gallery.model("euclidean"), np.full(6, 1e200))


def test_a_retraction_that_leaves_the_manifold_fails():
    # It is right to first order, which is all that bind tests.
    sphere = rs.Embedded(
        3,
        projection=lambda x, u: u - x * rs.inner(x, u),
        retraction=lambda x, v: x + v,
        normalize=lambda y: y / rs.norm(y),
    )
    with interpreted():
        report = rs.check_derivatives(rs.Problem(cost=rs.sum(rs.Variable("x", sphere))).bind())
    assert report.verdicts["retraction"] and not report.verdicts["retraction's range"]


def test_a_retraction_with_a_slightly_wrong_velocity_fails():
    line = rs.Embedded(2, projection=lambda x, u: u, retraction=lambda x, v: x + 1.00001 * v)
    with interpreted():
        verdicts = rs.check_derivatives(rs.Problem(cost=rs.sum(rs.Variable("x", line))).bind()).verdicts
    assert not verdicts["retraction"] and verdicts["retraction's range"]


@pytest.mark.parametrize("manifold", [rs.Hyperbolic(2), rs.Simplex(3), rs.SPD(2, complex=True)])
def test_the_checks_pass_on_a_stack_in_any_metric(manifold):
    x = rs.Variable("x", rs.Stack(manifold, 2))
    with interpreted():
        report = rs.check_derivatives(rs.Problem(cost=rs.inner(x[0], x[1]) ** 2).bind())
    assert report and all(verdict.tolerance < 1e-5 for verdict in report.verdicts.values()), report
