from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_excess as sx
from sm_excess.models.stage_shift.natural_history import (
    calibrated_hazards,
    case_fatality,
    implied_hazard,
)

RATES = st.floats(-12, 2).map(lambda power: 10**power)
PLAN = {
    "incidence": 0.02,
    "hazard_early": 0.03,
    "hazard_late": 0.5,
    "late_fraction": 0.3,
    "duration": 8,
}


def exact_fatality(incidence, hazard):
    """The textbook formula, with digits to spare for its cancellation."""
    with localcontext() as context:
        context.prec = 120
        a, b = Decimal(incidence), Decimal(hazard) + Decimal("1e-50")
        return float((1 - (b * (-a).exp() - a * (-b).exp()) / (b - a)) / (1 - (-a).exp()))


@settings(max_examples=100)
@given(RATES, RATES)
def test_fatality_is_accurate_for_equal_close_and_tiny_rates(incidence, hazard):
    for other in (hazard, incidence, incidence * (1 + 1e-9), 1.0, 0.999):
        expected = exact_fatality(incidence, other)
        assert case_fatality(incidence, other) == pytest.approx(expected, rel=1e-13, abs=0)


@given(RATES, RATES)
def test_the_implied_hazard_inverts_it(incidence, hazard):
    hazard /= 10
    found = implied_hazard(incidence, exact_fatality(incidence, hazard))
    assert found == pytest.approx(hazard, rel=1e-9, abs=0)


@given(RATES)
def test_calibration_keeps_the_ratio_and_meets_the_survival(overall):
    shares = np.array([0.8, 0.2])
    early, late = hazards = calibrated_hazards(np.array([0.01, 0.3]), shares, overall)
    assert late / early == pytest.approx(30)
    assert shares @ np.exp(-hazards) == pytest.approx(np.exp(-overall), rel=1e-10, abs=0)
    assert shares @ np.expm1(-hazards) == pytest.approx(np.expm1(-overall), rel=1e-10, abs=0)


def test_the_prediction_agrees_with_a_simulated_trial():
    rng, n = np.random.default_rng(0), 1_000_000
    diagnosis, lifetime, stage = *rng.exponential(size=(2, n)), rng.random(n)
    control, screened = (
        np.sum(diagnosis / 0.02 + lifetime / np.where(stage < late, 0.5, 0.03) < 8)
        for late in (0.3, 0.3 * (1 - 0.4))
    )
    # With about 43,000 deaths, the simulated reduction has a standard error of 0.002.
    assert sx.mortality_reduction(0.4, **PLAN) == pytest.approx(1 - screened / control, abs=0.006)


def test_limits_of_the_prediction():
    assert sx.mortality_reduction(0.4, **PLAN | {"hazard_early": 0}) == pytest.approx(0.4)
    assert sx.mortality_reduction(0.4, **PLAN | {"hazard_early": 0.5}) == 0
    tiny = {"incidence": 0, "hazard_early": 1e-14, "hazard_late": 3e-14, "late_fraction": 0.5}
    assert sx.mortality_reduction(0.4, **PLAN | tiny) == pytest.approx(0.2, rel=1e-12)


def test_planning_broadcasts_and_inverts():
    plan = PLAN | {"duration": np.array([[5], [10]])}
    shifts = [-0.1, 0, 0.5, 1]
    reductions = sx.mortality_reduction(shifts, **plan)
    assert reductions[1, 2] == sx.mortality_reduction(0.5, **PLAN | {"duration": 10})
    assert_allclose(sx.required_stage_shift(reductions, **plan), [shifts] * 2)


@pytest.mark.parametrize("hazard_early", [0.3, 0.5, 0.9])
def test_a_target_out_of_reach_is_nan(hazard_early):
    with pytest.warns(ValueWarning, match="No stage shift reaches the target in 1 case"):
        found = sx.required_stage_shift([0, 0.5], **PLAN | {"hazard_early": hazard_early})
    assert_allclose(found, [0, np.nan])


@pytest.mark.parametrize(
    ("shift", "changes", "message"),
    [
        (40, {}, "late_reduction must be .* not a percentage"),
        (0.4, {"incidence": 578}, "not per 100,000"),
        (0.4, {"late_fraction": [0.3, 30]}, "late_fraction .* holds 30"),
        (0.4, {"hazard_late": -1}, "hazard_late"),
        (0.4, {"duration": 0}, "duration"),
        (0.4, {"duration": np.nan}, "duration"),
        (0.4, {"hazard_early": 0, "hazard_late": 0}, "nobody dies"),
    ],
)
def test_impossible_plans_are_refused(shift, changes, message):
    with pytest.raises(ValueError, match=message):
        sx.mortality_reduction(shift, **PLAN | changes)
