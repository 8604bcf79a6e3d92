"""The likelihood of every family, against numerical derivatives and its definition."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from statsmodels.base.model import GenericLikelihoodModel

from tests.cases import (
    VARIANTS,
    WITH_CAUSES,
    WITH_OWN,
    cohort,
    ignoring,
    life_table,
    over,
    tolerant,
)
from tests.support import assert_derivatives, assert_same_fit, differences

pytestmark = tolerant


# The crudest baselines explain these deaths best with no population hazard at all.
@ignoring("The estimate of 'log_bhazard_scale' may be infinite")
@over(VARIANTS)
def test_derivatives_with_every_feature(case):
    data = cohort().query("time > entry").head(1200)
    res = case.fit(
        "Surv(entry, time, dead) ~ agec + male",
        data,
        scale_bhazard=True,
        freq_weights="weight",
        offset=0.01 * data["agec"] ** 2,
        **life_table(),
    )
    assert isinstance(res.model, GenericLikelihoodModel)
    assert res.converged
    assert_derivatives(res)


@over(WITH_OWN)
def test_derivatives_with_interval_censoring(case):
    res = case.fit("Interval(left, right) ~ agec + male", scale_bhazard=True, **life_table())
    assert res.converged
    assert_derivatives(res)


@over(WITH_CAUSES)
def test_per_row_scores(case):
    res = case.fit(bhazard="rate", weights="weight")
    model, params = res.model, res.params.to_numpy()
    numerical = differences(model.loglikeobs, params, 1e-6).T
    assert_allclose(model.score_obs(params), numerical, rtol=1e-5, atol=1e-6)
    assert model.loglikeobs(params).sum() == pytest.approx(res.llf, rel=1e-12)


@over(VARIANTS)
def test_the_hazard_integrates_to_the_cumulative_hazard(case):
    res, row = case.fit_with_rates, {"agec": 0.7, "male": 1}
    times = np.linspace(0.2, 3.4, 1601)[1:-1:1]
    hazard = res.predict(row, "hazard", times).to_numpy()[0]
    cumhaz = res.predict(row, "cumhaz", times[[0, -1]]).to_numpy()[0]
    # Simpson's rule is only first order across the steps of a piecewise hazard.
    rtol = 1e-3 if case.options.get("baseline") == "piecewise" else 1e-6
    assert integrate.simpson(hazard, x=times) == pytest.approx(np.diff(cumhaz)[0], rel=rtol)


@over(WITH_OWN)
def test_the_likelihood_is_its_definition(case):
    data = cohort().query("time > entry")
    res = case.fit(
        "Surv(entry, time, dead) ~ agec + male", data, scale_bhazard=True, **life_table()
    )
    scale = np.exp(res.params["log_bhazard_scale"])
    age, year = data["age"] + data["entry"], data["year"] + data["entry"]
    expected = life_table()["life_table"].cumulative_hazard(
        age, year, data["time"] - data["entry"], sex=data["sex"]
    )
    by_hand = (
        data["dead"] * np.log(scale * data["rate"] + res.predict(which="hazard"))
        - res.predict(which="cumhaz")
        + res.predict(data.assign(time=data["entry"]), "cumhaz")
        - scale * expected
    )
    # The file's rates have 7 digits, and its ages are rounded.
    assert by_hand.sum() == pytest.approx(res.llf, abs=1e-4)


@over(WITH_OWN)
def test_an_interval_contributes_the_fall_in_total_survival(case):
    data = cohort()
    res = case.fit("Interval(left, right) ~ agec + male", data, **life_table())
    left, right = (
        res.predict(data.assign(left=data[end], right=np.nan), "total_survival")
        for end in ("left", "right")
    )
    assert np.log(left - right.fillna(0)).sum() == pytest.approx(res.llf, rel=1e-10)


@over(WITH_OWN)
def test_equal_ends_of_an_interval_are_an_exact_time(case):
    data = cohort()
    data["right"] = data["time"].where(data["dead"] == 1, np.inf)
    interval = case.fit("Interval(time, right) ~ agec + male", data, bhazard="rate")
    assert_same_fit(interval, case.fit_with_rates)


@over(WITH_OWN)
def test_the_cumulative_background_only_shifts_the_likelihood(case):
    alone, both = case.fit_with_rates, case.fit(bhazard="rate", cum_bhazard="cumrate")
    assert_allclose(alone.params, both.params, rtol=1e-7)
    assert alone.llf - both.llf == pytest.approx(cohort()["cumrate"].sum())
    assert_allclose(case.fit_with_table.llf, both.llf, atol=1e-4)


@over(WITH_OWN)
def test_an_offset_stands_in_for_a_coefficient(case):
    data = cohort().eval("known = 0.3 * male")
    plain, shifted = case.fit_with_rates, case.fit(data=data, bhazard="rate", offset="known")
    name = case.prefix + "male"
    assert plain.params[name] - shifted.params[name] == pytest.approx(0.3, abs=1e-6)
    assert_allclose(plain.predict(data[:5], times=[2]), shifted.predict(data[:5], times=[2]), 1e-6)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *product(WITH_CAUSES, ["bfgs"]),
        *product(["royston_parmar", "cause_specific"], ["lbfgs", "nm"]),
    ],
)
def test_other_methods_reach_the_same_maximum(name, method):
    model = WITH_CAUSES[name].build("Surv(time, dead) ~ agec", bhazard="rate")
    other = model.fit(method=method)
    assert other.converged
    assert_same_fit(other, model.fit(), 1e-5)


@over(WITH_CAUSES)
def test_a_fit_that_stops_early_says_so(case, capsys):
    with pytest.warns(UserWarning, match="did not converge"):
        res = case.build(bhazard="rate").fit(maxiter=1)
    assert not res.mle_retvals["converged"]
    assert "did not converge" in res.summary().as_text()
    assert capsys.readouterr().out == ""


@over(WITH_CAUSES)
def test_start_params_callback_and_disp(case, capsys):
    model, seen = case.build(bhazard="rate"), []
    first = model.fit(callback=seen.append)
    assert_allclose(seen[-1], first.params)
    again = model.fit(start_params=first.params[::-1], disp=True)
    assert again.mle_retvals["iterations"] <= 1
    assert "Converged" in capsys.readouterr().out
    with pytest.raises(ValueError, match="start_params must have"):
        model.fit(start_params=[0.0])
