"""The integral of a spline's exponential is right at any level of the hazard."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from sm_excess.numerics.exp_integral import HIGHEST_LOG, ExpIntegral
from sm_excess.numerics.splines import b_spline, natural_spline


def cumhaz(basis, z, time, coefficients, level):
    pairs = np.indices(np.shape(coefficients)).reshape(2, -1)
    with np.errstate(all="ignore"):
        found = ExpIntegral(basis, z, pairs, 0.0, time)(np.ravel(coefficients), level, 0)
        return np.exp(level + found.log_scale) * found.values


@pytest.mark.parametrize("rise", [150, 900, 20_000])
@pytest.mark.parametrize("shared", [True, False])
def test_a_hazard_that_rises_from_almost_nothing(rise, shared):
    # The log hazard climbs from -rise to 0 in the first year, and stays there.
    basis, time = b_spline([1], (0, 5), 1), np.array([0.2, 1 - 5 / rise, 1, 3])
    z = np.ones((1, 1 if shared else 4))
    found = cumhaz(basis, z, time, [[rise, rise]], np.full(4, -float(rise)))
    wanted = np.exp(rise * (np.minimum(time, 1) - 1)) / rise + np.maximum(time - 1, 0)
    assert_allclose(found, wanted, rtol=1e-8, atol=1e-30)
    assert (found >= 0).all()


def test_rows_at_very_different_levels():
    basis, z = b_spline([1], (0, 5), 1), np.array([[1.0, 1], [0, 1]])
    found = cumhaz(basis, z, np.full(2, 3.0), [[0, 0], [5000, 5000]], np.array([0, -5000.0]))
    assert_allclose(found, [3, 2 + 1 / 5000], rtol=1e-8)


def test_far_out_one_hazard_overflows_while_another_dies_away():
    basis = natural_spline([], (0, 1))
    slope = 1 / (basis(1.0) - basis(0.0))[0]
    z, time = np.array([[1.0, 1, -1]]), np.array([150, 1e9, 1e9])
    found = cumhaz(basis, z, time, [[slope]], np.zeros(3))
    assert_allclose(found[[0, 2]], [np.expm1(150), 1], rtol=1e-8)
    assert found[1] > np.exp(HIGHEST_LOG)


def test_what_cannot_be_resolved_is_nan():
    # Each row peaks sharply at a time of its own, and together they need too many panels.
    basis, peaks = b_spline([], (0, 1), 2), np.linspace(0.1, 0.9, 200)
    z, steepness = np.array([peaks, np.ones(200)]), 1e6
    coefficients = steepness * np.array([[1, 2], [0, -1]])
    assert np.isnan(cumhaz(basis, z, np.ones(200), coefficients, -steepness * peaks**2)).any()


@pytest.mark.parametrize("degree", [0, 1, 3])
@pytest.mark.parametrize("shared", [True, False])
def test_the_derivatives_are_integrals_too(degree, shared):
    rng, basis = np.random.default_rng(0), b_spline([1, 4], (0, 10), degree)
    time, weights = np.array([1e-6, 0.4, 1, 3, 9.5]), rng.normal(size=5)
    z = np.ones((1, 1)) if shared else np.array([np.ones(5), rng.normal(size=5)])
    pairs = np.indices((len(z), len(basis))).reshape(2, -1)
    coefficients = rng.normal(size=pairs.shape[1])
    found = ExpIntegral(basis, z, pairs, 0.0, time)(coefficients, np.zeros(5), 2)

    def products(t, row):
        columns = np.r_[1, np.kron(row, basis(t))]
        return np.exp(columns[1:] @ coefficients) * np.outer(columns, columns)

    rows = zip(time, np.broadcast_to(z, (len(z), 5)).T, strict=True)
    wanted = np.array(
        [integrate.quad_vec(products, 0, end, points=[1, 4], args=(row,))[0] for end, row in rows]
    )
    assert not found.log_scale.any()
    means = wanted[:, 0, 1:] / wanted[:, :1, 0]
    assert_allclose((found.jacobian / found.values).T, means, atol=1e-7)
    assert_allclose(found.curvature(weights), wanted[:, 1:, 1:].T @ weights, atol=1e-6)
