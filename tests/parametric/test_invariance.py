"""What must not change a fit: row order, covariate scale, time unit, split and repeated rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from tests.cases import (
    WITH_CAUSES,
    WITH_OWN,
    cohort,
    life_table,
    over,
    tolerant,
)
from tests.support import assert_same_fit

pytestmark = tolerant
TIMES = np.array([0.5, 2, 6])


def survival(res, rows, times=TIMES):
    return res.get_prediction(rows, "survival", times).summary_frame().to_numpy()


@over(WITH_CAUSES)
def test_row_order(case):
    shuffled = cohort().sample(frac=1, random_state=0)
    assert_same_fit(case.fit(data=shuffled, bhazard="rate"), case.fit_with_rates, 1e-5)


@over(WITH_CAUSES)
@pytest.mark.parametrize(("shift", "scale"), [(2000, 365.25), (-1e6, -40), (1e9, 1)])
def test_covariate_location_and_scale(case, shift, scale):
    data = cohort()
    moved = data.assign(agec=data["agec"] * scale + shift)
    plain, other = case.fit_with_rates, case.fit(data=moved, bhazard="rate")
    name = case.prefix + "agec"
    assert other.converged
    assert other.llf == pytest.approx(plain.llf, abs=1e-4)
    assert other.params[name] * scale == pytest.approx(plain.params[name], rel=1e-4)
    assert other.bse[name] * abs(scale) == pytest.approx(plain.bse[name], rel=1e-4)
    assert_allclose(survival(other, moved[:3]), survival(plain, data[:3]), rtol=1e-4)


@pytest.mark.parametrize("model", [sx.RoystonParmar, sx.FlexibleHazard])
@pytest.mark.parametrize("shift", [2000, 1e9])
def test_the_location_of_a_time_varying_or_interacting_covariate(model, shift, registry):
    formula, options = "Surv(time, dead) ~ agec * stage", {"tvc": "agec", "bhazard": "rate"}
    moved = registry.assign(agec=registry["agec"] + shift)
    plain, other = (model.from_formula(formula, d, **options).fit() for d in (registry, moved))
    assert other.llf == pytest.approx(plain.llf, abs=1e-3)
    assert_allclose(survival(other, moved[:3]), survival(plain, registry[:3]), rtol=1e-4)
    tests = [res.wald_test_terms().table.loc["agec:stage", "statistic"] for res in (plain, other)]
    assert tests[1] == pytest.approx(tests[0], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "unit", "factor"),
    [("royston_parmar", "months", 12), *((name, "days", 365.25) for name in WITH_OWN)],
)
def test_time_unit(name, unit, factor):
    case = WITH_OWN[name]
    data = cohort()
    plain = case.fit_with_table
    # Default bounds are round numbers in each unit.
    bounds = {"bounds": plain.model.bounds * factor} if hasattr(plain.model, "bounds") else {}
    scaled = data.assign(time=data["time"] * factor)
    other = case.fit(data=scaled, time_unit=unit, **bounds, **life_table())
    assert other.llf == pytest.approx(plain.llf - data["dead"].sum() * np.log(factor), abs=1e-6)
    assert_allclose(survival(other, data[:3], TIMES * factor), survival(plain, data[:3]), 1e-5)
    crude = [res.predict(data[:3], "cif", TIMES * f) for res, f in ((plain, 1), (other, factor))]
    assert_allclose(*crude, rtol=1e-5)


@over(WITH_CAUSES)
def test_a_person_split_into_two_rows(case):
    data = cohort()
    cut = data["time"] * np.random.default_rng(0).uniform(0.05, 0.95, len(data))
    split = pd.concat([data.assign(entry=0.0, time=cut, dead=0), data.assign(entry=cut)])
    whole = case.fit_with_table
    parts = case.fit(
        "Surv(entry, time, dead) ~ agec + male", split, **life_table(), **case.same_knots(whole)
    )
    assert_same_fit(parts, whole, 1e-5)


@over(WITH_CAUSES)
def test_frequency_weights_are_repeated_rows(case):
    data = cohort().assign(weight=np.random.default_rng(0).integers(0, 4, 3000))
    formula = "Surv(time, dead) ~ ns(agec, 2) + male"
    weighted = case.build(formula, data, bhazard="rate", freq_weights="weight")
    repeated = case.build(formula, data.loc[data.index.repeat(data["weight"])], bhazard="rate")
    one, other = weighted.fit(), repeated.fit()
    assert_same_fit(one, other, 1e-5)
    for options in ({"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}):
        one, other = weighted.fit(one.params, **options), repeated.fit(other.params, **options)
        assert_same_fit(one, other, 1e-5)
        assert one.bic == pytest.approx(other.bic)
    asked = case.predicting | {"times": TIMES, "average": True}
    assert_allclose(one.predict(**asked), other.predict(**asked), rtol=1e-6)


@over(WITH_CAUSES)
def test_equal_sampling_weights_give_the_robust_errors(case):
    robust = case.fit_with_rates.model.fit(cov_type="HC0")
    for weight in (1e-6, 1e7):
        weighted = case.fit(bhazard="rate", weights=np.full(3000, weight))
        assert weighted.cov_type == "HC0"
        assert_allclose(weighted.params, robust.params, rtol=1e-5)
        assert_allclose(weighted.bse, robust.bse, rtol=1e-5)


@over(WITH_CAUSES)
def test_large_data_and_the_number_of_threads(case, monkeypatch):
    """Twenty-five copies span several blocks, and start from a subsample."""
    data, fits = cohort(), []
    small = case.fit_with_rates
    asked = case.predicting | {"times": [1, 4], "average": True}
    for threads in "13":
        monkeypatch.setenv("SM_EXCESS_NUM_THREADS", threads)
        res = case.fit(data=pd.concat([data] * 25), bhazard="rate", **case.same_knots(small))
        fits.append((res, res.get_prediction(**asked).summary_frame()))
    assert fits[0][0].params.equals(fits[1][0].params)
    assert fits[0][1].equals(fits[1][1])
    assert_allclose(fits[0][0].params, small.params, rtol=1e-5)
    assert_allclose(fits[0][0].bse * 5, small.bse, rtol=1e-5)
    assert_allclose(fits[0][1]["predicted"], small.predict(**asked), 1e-6)
