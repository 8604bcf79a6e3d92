"""The numerical building blocks, against independent calculations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, special

from sm_excess.numerics import arrays
from sm_excess.numerics.exp_integral import ExpIntegral
from sm_excess.numerics.jet import _DERIVATIVES, Input, Parameters, where
from sm_excess.numerics.newton import Curvature, Evaluation, maximize
from sm_excess.numerics.special_functions import incomplete_beta
from sm_excess.numerics.splines import b_spline, natural_spline
from tests.support import differences

seeds = st.integers(0, 2**16)


def reduce_jet(function, point):
    """The value, gradient and Hessian of the sum of a function of jets."""
    jet, size = function(Parameters(np.asarray(point, dtype=float), 2)), len(point)
    gradient, hessian = np.zeros(size), np.zeros((size, size))
    jet.add_gradient(gradient, 1.0)
    jet.add_hessian(hessian, 1.0)
    return jet.value.sum(), gradient, hessian


def assert_jet_derivatives(function, point):
    _, gradient, hessian = reduce_jet(function, point)
    assert_allclose(
        gradient, differences(lambda x: reduce_jet(function, x)[0], point, 1e-6), 1e-6, 1e-8
    )
    assert_allclose(
        hessian, differences(lambda x: reduce_jet(function, x)[1], point, 1e-6), 1e-6, 1e-8
    )


@pytest.mark.parametrize("ufunc", _DERIVATIVES, ids=lambda ufunc: ufunc.__name__)
def test_each_derivative_rule(ufunc):
    sign = -1 if ufunc is special.ndtri_exp else 1
    assert_jet_derivatives(lambda p: ufunc(sign * p.scalar(0) * p.scalar(1)), [0.7, 1.9])


@given(seeds)
def test_jet_arithmetic_on_overlapping_predictors(seed):
    rng = np.random.default_rng(seed)
    first, second = Input(slice(0, 3), rng.random((3, 7))), Input(slice(1, 4), rng.random((3, 7)))
    constant = rng.random((2, 7)) + 1

    def function(params):
        a, b = params.linear(first), params.linear(second)
        mixed = (constant - a) * b / (1 + a * a) + 2 / b - a**b + constant**b + b**3 * a
        return where(constant > 1.5, mixed, b * a - a)

    assert_jet_derivatives(function, rng.random(4) + 0.5)


def test_a_function_without_a_rule_is_named():
    with pytest.raises(TypeError, match="arcsin has no derivative rule"):
        np.arcsin(Parameters(np.zeros(1), 1).scalar(0))


@given(seeds, st.integers(1, 30), st.integers(1, 9000))
def test_products_in_pieces(seed, columns, rows):
    rng = np.random.default_rng(seed)
    a, b, weights = rng.random((columns, rows)), rng.random((20, rows)), rng.random((20, columns))
    assert_allclose(arrays.inner(a, b), a @ b.T)
    assert_allclose(arrays.combine(weights, a), weights @ a)
    factor = arrays.triangular_factor(a)
    assert_allclose(factor.T @ factor, a @ a.T)


@given(seeds)
def test_weighted_quantiles_are_those_of_repeated_values(seed):
    rng, levels = np.random.default_rng(seed), np.linspace(0, 1, 8)
    values, counts = rng.normal(size=12), rng.integers(1, 5, 12)
    found = arrays.repeated_quantiles(values, counts.astype(float), levels)
    assert_allclose(found, np.quantile(np.repeat(values, counts), levels))


def test_the_natural_spline_is_rs():
    """``splines::ns(c(-1, 0.5, 3, 7), knots = c(1, 2), Boundary.knots = c(0, 5))``"""
    wanted = [
        [0.3308465799, -0.7719753532, 0.4411287733],
        [-0.1434153409, 0.3638024621, -0.2078871212],
        [0.4694006362, 0.3713985156, 0.0258675149],
        [-1.0540540541, 0.4594594595, 1.5945945946],
    ]
    assert_allclose(natural_spline([1, 2], [0, 5])([-1, 0.5, 3, 7]).T, wanted, atol=1e-9)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_b_spline_is_scipys_and_constant_outside(degree):
    x, knots = np.linspace(0, 5, 41), np.r_[[0] * (degree + 1), 1, 2, [5] * (degree + 1)]
    basis = b_spline([1, 2], [0, 5], degree)
    assert_allclose(
        basis(x).T, interpolate.BSpline.design_matrix(x, knots, degree).toarray()[:, 1:], atol=1e-14
    )
    assert_allclose(basis([-3, 9]), basis([0, 5]), atol=1e-14)


def test_roughness_is_the_integrated_squared_second_derivative():
    basis, weights = natural_spline([0.2, 0.7], [0, 1]), np.array([1.0, -2.0, 0.5])
    x = np.linspace(0, 1, 20001)
    bend = np.diff(weights @ basis(x), 2) / (x[1] - x[0]) ** 2
    assert basis.roughness()[1] @ (basis.roughness()[0] @ weights) ** 2 == pytest.approx(
        np.mean(bend**2), rel=1e-3
    )


@given(seeds, st.sampled_from([1, 2, 3, "natural"]), st.sampled_from([0.3, 3, 15]), st.booleans())
def test_integrals_have_a_relative_error_below_1e_8(seed, degree, size, varying):
    rng, knots = np.random.default_rng(seed), [0.3, 4]
    basis = (
        natural_spline(knots, [0, 10]) if degree == "natural" else b_spline(knots, [0, 10], degree)
    )
    time = np.r_[1e-9, 1e-3, 0.3, rng.uniform(0, 12, 5)]
    z = np.array([np.ones(8), rng.normal(size=8)]) if varying else np.ones((1, 1))
    coefficients = rng.normal(0, size, (len(z), len(basis)))
    integrals = ExpIntegral(basis, z, np.indices(coefficients.shape).reshape(2, -1), 0.0, time)(
        coefficients.ravel(), np.zeros(8), 0
    )
    found = np.exp(integrals.log_scale) * integrals.values
    for value, end, row in zip(found, time, np.broadcast_to(z, (len(z), 8)).T, strict=True):
        wanted = integrate.quad(
            lambda t, row=row: np.exp(row @ coefficients @ basis([t])[:, 0]),
            0,
            end,
            points=[k for k in (*knots, 10) if k < end],
            epsabs=0,
            epsrel=1e-11,
        )[0]
        assert value == pytest.approx(wanted, rel=1e-8, abs=0)


@pytest.mark.parametrize("a", [0.05, 0.6, 2.2, 25])
@pytest.mark.parametrize("b", [1.02, 4, 300])
@pytest.mark.parametrize("x", [1e-6, 0.02, 0.4, 0.999, 1.5])
def test_the_incomplete_beta_functions_derivatives_in_its_shapes(x, a, b):
    def moment(left, right):
        # In v = log s the integrand has no singularity at 0.
        def integrand(v):
            rest = np.log(-np.expm1(v))
            return np.exp(a * (v - end) + (b - 1) * rest) * v**left * rest**right

        end = np.log(min(x, 1))
        cuts = end - np.r_[0, np.geomspace(1e-9, 60 / a + 10, 50)]
        pieces = [
            integrate.fixed_quad(integrand, *pair, n=30)[0]
            for pair in zip(cuts[1:], cuts, strict=False)
        ]
        return np.exp(a * end) * sum(pieces)

    value, gradient, hessian = reduce_jet(
        lambda p: incomplete_beta(x, p.scalar(0), p.scalar(1)), [a, b]
    )
    assert_allclose([value, *gradient], [moment(0, 0), moment(1, 0), moment(0, 1)], rtol=1e-8)
    assert_allclose(
        hessian.ravel()[[0, 1, 3]], [moment(2, 0), moment(1, 1), moment(0, 2)], rtol=1e-7
    )


def test_newton_climbs_a_curved_valley_that_is_not_concave():
    def rosenbrock(p):
        return -((1 - p.scalar(0)) ** 2) - 100 * (p.scalar(1) - p.scalar(0) ** 2) ** 2

    optimum = maximize(lambda x: Evaluation(*reduce_jet(rosenbrock, x)), np.array([-1.2, 3.0]))
    assert optimum.is_clean
    assert_allclose(optimum.point, [1, 1])


@pytest.mark.parametrize("seed", range(5))
def test_a_rough_search_ends_sooner_and_as_near_as_asked(seed):
    counts = np.random.default_rng(seed).uniform(5, 50, 4)

    def poisson(x):
        return Evaluation(counts @ x - np.exp(x).sum(), counts - np.exp(x), -np.diag(np.exp(x)))

    exact, rough = (maximize(poisson, np.zeros(4), roughness=size) for size in (0.0, 0.1))
    assert_allclose(exact.point, np.log(counts), rtol=1e-12)
    assert rough.converged and rough.iterations < exact.iterations
    assert np.linalg.norm((rough.point - exact.point) * np.sqrt(counts)) < 0.11


def test_newton_tells_a_maximum_at_infinity():
    def creeping(p):
        return -np.exp(p.scalar(0)) - (p.scalar(1) - 2) ** 2

    optimum = maximize(lambda x: Evaluation(*reduce_jet(creeping, x)), np.zeros(2))
    assert_allclose(optimum.unbounded[0], [-1, 0], atol=1e-9)
    assert_allclose(optimum.unbounded[:, 1], 0, atol=1e-9)


@pytest.mark.parametrize("least_weight", [0, -1])
def test_a_gram_matrix_takes_weights_of_either_sign(least_weight):
    rng = np.random.default_rng(0)
    design, weights = rng.normal(size=(25, 9000)), rng.uniform(least_weight, 1, 9000)
    assert_allclose(arrays.gram(design, weights), design * weights @ design.T, atol=1e-9)


@pytest.mark.parametrize("rank", [150, 149])
def test_a_large_hessian_is_inverted_unless_it_is_flat(rank):
    design = np.random.default_rng(0).normal(size=(150, 400))
    design[rank:] = design[0]
    curvature = Curvature(-design @ design.T)
    assert len(curvature.flat) == 150 - rank
    moved = design @ design.T @ np.arange(150)
    assert_allclose(design @ design.T @ curvature.solve(moved), moved, rtol=1e-6)


@pytest.mark.parametrize("size", [0, 1, 31, 75])
def test_a_cholesky_factor_comes_with_its_inverse(size):
    root = np.random.default_rng(size).normal(size=(size, 2 * size))
    factor, inverse = arrays.cholesky(root @ root.T)
    assert_allclose(factor @ factor.T, root @ root.T, atol=1e-11)
    assert_allclose(inverse @ factor, np.eye(size), atol=1e-12)
    assert np.isnan(arrays.cholesky(-root @ root.T)).all()
