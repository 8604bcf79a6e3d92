"""Exit times in completed months or years, against the exact times behind them."""

import numpy as np
import pandas as pd
import pytest

import sm_excess as sx

RP = sx.RoystonParmar.from_formula


def exponential(n=4000, rate=0.4, end=5, seed=0):
    death = np.random.default_rng(seed).exponential(1 / rate, n)
    return pd.DataFrame({"time": np.minimum(death, end), "dead": death < end})


def constant_hazard(formula, data, **keywords):
    res = sx.SurvReg.from_formula(formula, data, dist="exponential", **keywords).fit()
    return res.predict({"x": 0}, "hazard", [1]).iloc[0, 0]


def test_completed_years_give_the_geometric_estimate():
    """Follow-up is cut off at 5 years, so each year begun is one trial of the same risk."""
    data = exponential()
    data["years"] = years = np.floor(data["time"])
    risk = data["dead"].sum() / (years + data["dead"]).sum()
    assert constant_hazard("Surv(years, dead) ~ 1", data) == pytest.approx(-np.log1p(-risk))


def test_the_unit_is_read_from_all_the_rows_and_can_be_said():
    data = exponential().assign(years=lambda rows: np.floor(rows["time"]))
    later, formula = data.query("years > 0"), "Surv(years, dead) ~ 1"
    chosen = constant_hazard(formula, data, subset="years > 0")
    assert chosen == pytest.approx(constant_hazard(formula, later, completed=True))
    exact = later["dead"].sum() / later["years"].sum()
    assert constant_hazard(formula, later) == pytest.approx(exact)
    assert constant_hazard(formula, data, subset="years > 0", completed=False) == pytest.approx(
        exact
    )
    assert chosen < 0.9 * exact


def test_text_in_rows_that_are_left_out_does_not_hide_the_unit():
    data = exponential(500).assign(months=lambda rows: np.floor(12 * rows["time"]))
    untidy = pd.concat([data, pd.DataFrame({"months": ["unknown"], "dead": [True]})])
    formula = "Surv(months / 12, dead) ~ 1"
    found = constant_hazard(formula, untidy, subset=(untidy["months"] != "unknown").to_numpy())
    assert found == pytest.approx(constant_hazard(formula, data, completed=True))


def test_split_follow_up_in_completed_years_is_cut_exactly():
    data = exponential(500).assign(years=lambda rows: np.floor(rows["time"]), id=np.arange(500))
    lasts = data["years"] >= 2
    first = data.assign(start=0, stop=data["years"].clip(upper=2), dead=data["dead"] & ~lasts)
    rows = pd.concat([first, data[lasts].assign(start=2, stop=lambda rows: rows["years"])])
    formula = "Surv(start, stop, dead) ~ 1"
    whole = constant_hazard("Surv(years, dead) ~ 1", data)
    assert constant_hazard(formula, rows, id="id") == pytest.approx(whole)
    with pytest.raises(ValueError, match="give id=.*completed=True"):
        constant_hazard(formula, rows)


def test_completed_is_refused_for_times_that_are_not_whole():
    with pytest.raises(ValueError, match="whole days, months or years"):
        RP("Surv(time, dead) ~ 1", exponential(50), completed=True)


@pytest.fixture(scope="module")
def cohort():
    data = sx.datasets.simulate_registry(12_000, rng=0)
    return data.assign(years=np.floor(data["time"]), months=np.floor(12 * data["time"]) / 12)


@pytest.mark.parametrize("column", ["years", "months"])
@pytest.mark.parametrize("model", [sx.RoystonParmar, sx.FlexibleHazard])
@pytest.mark.parametrize("kind", ["life table", "rates", "period"])
def test_net_survival_is_that_of_the_exact_times(cohort, us_table, column, model, kind):
    keywords = {"life_table": us_table, "age": "age", "year": "year"}
    if kind == "rates":
        keywords = {"bhazard": "rate"}
    elif kind == "period":
        keywords["period"] = (1996.3, 2003.3)
    exact, found = (
        model.from_formula(f"Surv({time}, dead) ~ 1", cohort, **keywords).fit()
        for time in ("time", column)
    )
    expected = exact.predict(times=[1, 5], average=True)
    np.testing.assert_allclose(found.predict(times=[1, 5], average=True), expected, atol=0.012)


@pytest.mark.parametrize("model", [sx.CauseSpecific, sx.FineGray])
def test_incidence_is_that_of_the_exact_times(cohort, model):
    cause = {"cause": 1} if model is sx.CauseSpecific else {}
    exact, found = (
        model.from_formula(f"Surv({time}, cause) ~ male", cohort)
        .fit()
        .predict(times=[1, 5], average=True, **cause)
        for time in ("time", "months")
    )
    np.testing.assert_allclose(found, exact, atol=0.008)


def test_a_rows_own_time_is_the_middle_of_its_unit_however_it_is_passed():
    data = exponential(500, end=50)
    data["time"] = np.floor(data["time"])
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ 1", data, dist="exponential").fit()
    expected = np.exp(-(data["time"] + 0.5) / np.exp(res.params["Intercept"]))
    np.testing.assert_allclose(res.predict(), expected)
    np.testing.assert_allclose(res.predict(data), expected)


def test_completed_months_may_be_stored_as_rounded_years_or_days():
    data = exponential()
    months = np.floor(12 * data["time"])
    risk = data["dead"].sum() / (months + data["dead"]).sum()
    for years in ((months / 12).round(2), np.floor(months * 365.25 / 12) / 365.25):
        for completed in (None, True):
            found = constant_hazard(
                "Surv(time, dead) ~ 1", data.assign(time=years), completed=completed
            )
            assert found == pytest.approx(-12 * np.log1p(-risk))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sx.FlexibleHazard, {"baseline": "piecewise", "df": 3}),
        (sx.FlexibleHazard, {"baseline": "piecewise", "df": 6}),
        (sx.RoystonParmar, {"link": "ah", "df": 5}),
    ],
)
def test_knots_stay_among_the_first_years_where_most_die(model, options):
    data = sx.datasets.simulate_registry(1500, rng=1)
    res = model.from_formula("Surv(time // 1, dead) ~ 1", data, **options).fit()
    alive = sx.KaplanMeier.from_formula("Surv(time, dead) ~ 1", data).fit().summary_frame([1])
    assert res.predict({}, times=[1]).iloc[0, 0] == pytest.approx(
        alive["estimate"].item(), abs=0.01
    )


@pytest.mark.parametrize("model", [sx.FlexibleHazard, sx.RoystonParmar])
def test_a_spline_is_not_free_to_bend_within_the_first_year(model):
    data = sx.datasets.simulate_registry(6000, rng=1)
    res = model.from_formula("Surv(time // 1, dead) ~ 1", data, df=5).fit()
    alive = sx.KaplanMeier.from_formula("Surv(time, dead) ~ 1", data).fit().summary_frame([0.5])
    found = res.predict({}, times=[0.5]).iloc[0, 0]
    assert found == pytest.approx(alive["estimate"].item(), abs=0.03)


@pytest.mark.parametrize("weight", [1e-4, 50])
@pytest.mark.parametrize("deaths_at_zero", [1, 30])
def test_the_scale_of_weights_does_not_decide_whether_units_are_completed(weight, deaths_at_zero):
    time = np.r_[np.zeros(deaths_at_zero), np.arange(100) % 9 + 1]
    data = pd.DataFrame(
        {"time": time, "dead": (time == 0) | (np.arange(len(time)) % 2), "w": weight}
    )
    plain, weighted = (
        sx.KaplanMeier.from_formula("Surv(time, dead > 0) ~ 1", data, **given)
        .fit()
        .summary_frame([3])
        for given in ({}, {"weights": "w"})
    )
    assert weighted["estimate"].item() == pytest.approx(plain["estimate"].item())
