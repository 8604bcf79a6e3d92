"""Times in months or days must never be read as years."""

import numpy as np
import pandas as pd
import pytest

import sm_excess as sx

TABLE = sx.datasets.load_us_life_table()
PLACED = {"life_table": TABLE, "age": "age", "year": "year"}


def young_cohort():
    """So young and so long ago that 30 years of follow-up would fit the table."""
    time = np.random.default_rng(0).exponential(22, 600)
    followed = {"time": np.minimum(time, 30), "dead": time < 30}
    return pd.DataFrame(followed | {"age": 55, "year": 1980, "sex": "male", "rate": 0.0001})


@pytest.mark.parametrize("model", [sx.NetSurvival, sx.RoystonParmar])
def test_too_few_late_deaths_show_that_times_are_not_years(model):
    with pytest.raises(ValueError, match="time_unit='months'"):
        model.from_formula("Surv(time, dead) ~ 1", young_cohort(), **PLACED)


def test_the_stated_unit_gives_the_true_net_survival():
    data = young_cohort()
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ 1", data, time_unit="months", **PLACED).fit()
    expected = np.exp(-TABLE.cumulative_hazard(55, 1980, 2.5, sex="male"))
    truth = np.exp(-30 / 22) / expected
    assert res.predict({}, times=[30]).iloc[0, 0] == pytest.approx(truth, abs=0.04)


def test_true_years_need_no_unit_however_long():
    data = sx.datasets.load_mgus2().rename(columns={"years": "time", "dxyr": "year"})
    assert data["time"].max() > 30
    assert sx.SurvReg.from_formula("Surv(time, death) ~ 1", data, **PLACED).fit().converged


@pytest.mark.parametrize(
    ("name", "unit"),
    [("surv_mm", "months"), ("OS_MONTHS", "months"), ("Survival months", "months"),
     ("days_to_death", "days")],
)  # fmt: skip
def test_a_name_that_says_another_unit_is_heeded(name, unit):
    data = young_cohort()
    data[name] = data["time"] / 2
    formula, refusal = f"Surv(Q({name!r}), dead) ~ 1", f"time_unit={unit!r}"
    for model, keywords in [
        (sx.NetSurvival, PLACED),
        (sx.KaplanMeier, {"period": (1980, 1981), "year": "year"}),
        (sx.TNEH, {"bhazard": "rate"}),
    ]:
        with pytest.raises(ValueError, match=refusal):
            model.from_formula(formula, data, **keywords)
    res = sx.SurvReg.from_formula(formula, data, bhazard="rate").fit()
    for which, keywords in [("rmst", {"discount": 0.03}), ("total_survival", PLACED)]:
        with pytest.raises(ValueError, match=refusal):
            res.predict(data[:1], which, [12], **keywords)


def test_long_times_of_no_stated_unit_meet_no_yearly_rate():
    data = young_cohort()
    with pytest.raises(ValueError, match="as time_unit="):
        sx.TNEH.from_formula("Surv(time, dead) ~ 1", data, bhazard="rate")
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ 1", data, bhazard="rate").fit()
    with pytest.raises(ValueError, match="as time_unit="):
        res.predict(data[:1], "total_survival", [12], **PLACED)


def test_a_column_called_months_meets_a_life_table_in_months():
    data = young_cohort().rename(columns={"time": "months"})
    res = sx.SurvReg.from_formula("Surv(months, dead) ~ 1", data, bhazard="rate").fit()
    found = res.predict(data[:1], "expected_survival", [24], **PLACED).iloc[0, 0]
    assert found == pytest.approx(np.exp(-TABLE.cumulative_hazard(55, 1980, 2, sex="male")))


def test_a_yearly_bhazard_beside_months_is_refused():
    data = sx.datasets.simulate_registry(1500, rng=3).eval("osMo = 12 * time")
    with pytest.raises(ValueError, match="Divide a yearly rate by 12"):
        sx.SurvReg.from_formula("Surv(osMo, dead) ~ 1", data, bhazard="rate")
    monthly = sx.SurvReg.from_formula("Surv(osMo, dead) ~ 1", data, bhazard=data["rate"] / 12)
    yearly = sx.SurvReg.from_formula("Surv(time, dead) ~ 1", data, bhazard="rate")
    in_months, in_years = monthly.fit().predict({}, times=[12]), yearly.fit().predict({}, times=[1])
    assert in_months.iloc[0, 0] == pytest.approx(in_years.iloc[0, 0])


@pytest.mark.filterwarnings("ignore:Follow-up goes beyond the life table")
def test_far_fewer_deaths_than_expected_put_the_unit_in_doubt():
    data = sx.datasets.simulate_registry(1500, rng=3)
    data = data.assign(
        time=12 * data["time"].clip(upper=1.5), dead=data.eval("dead * (time < 1.5)")
    )
    with pytest.raises(ValueError, match="If the times are in years"):
        sx.NetSurvival.from_formula("Surv(time, dead) ~ 1", data, **PLACED)


def test_time_before_a_period_adds_no_expected_deaths():
    data = sx.datasets.simulate_registry(4000, rng=0)
    res = sx.NetSurvival.from_formula("Surv(time, dead) ~ 1", data, period=(2003, 2004), **PLACED)
    with pytest.warns(sx.exceptions.DelayedEntryWarning):
        assert res.fit().summary_frame([5])["estimate"].isna().all()


def drawn_from_the_table(ages, years):
    """Men who die as the table says, or a few of them of their cancer, with the rate at exit."""
    rng, grid = np.random.default_rng(0), np.linspace(0, years, 71)
    age = rng.uniform(*ages, 2000)
    cumhaz = TABLE.cumulative_hazard(age[:, None], 1975, grid, sex="male") + 0.003 * grid
    time = np.array([np.interp(rng.exponential(), own, grid) for own in cumhaz])
    rate = TABLE.hazard(age + time, 1975 + time, sex="male")
    followed = {"time": time, "dead": time < years, "rate": rate}
    return pd.DataFrame(followed | {"age": age, "year": 1975, "sex": "male"})


@pytest.mark.parametrize(("ages", "years"), [((25, 60), 35), ((85, 93), 10)])
def test_right_rates_at_exit_are_not_doubted(ages, years):
    data = drawn_from_the_table(ages, years)
    formula = "Surv(time, dead) ~ 1"
    in_months = data.assign(time=12 * data["time"], rate=data["rate"] / 12)
    models = [
        sx.SurvReg.from_formula(formula, data, **PLACED),
        sx.SurvReg.from_formula(formula, data, bhazard="rate"),
        sx.SurvReg.from_formula(formula, in_months, bhazard="rate", time_unit="months"),
    ]
    assert [len(model.endog) for model in models] == [len(data)] * 3


def test_unnamed_months_beside_a_yearly_bhazard_are_doubted():
    data = sx.datasets.simulate_registry(1500, rng=3).eval("time = 12 * time")
    with pytest.raises(ValueError, match="If the times are in years"):
        sx.SurvReg.from_formula("Surv(time, dead) ~ 1", data, bhazard="rate")


def test_age_as_the_time_scale_is_not_taken_for_months():
    rng = np.random.default_rng(0)
    age = rng.uniform(60, 85, 2000)
    # Gompertz's law, and a fifth more.
    lived = np.log(np.exp(0.09 * age) + rng.exponential(size=2000) * 0.09 / 6e-5) / 0.09
    data = pd.DataFrame({"age": age, "end": np.minimum(lived, age + 15), "dead": lived < age + 15})
    data["rate"] = 5e-5 * np.exp(0.09 * data["end"])
    res = sx.SurvReg.from_formula("Surv(age, end, dead) ~ 1", data, bhazard="rate", dist="gompertz")
    hazard = res.fit().predict({}, "hazard", [80]).iloc[0, 0]
    assert hazard == pytest.approx(1e-5 * np.exp(0.09 * 80), rel=0.4)


def test_the_unit_is_that_after_a_conversion():
    data = sx.datasets.load_gbsg().assign(days=lambda rows: rows["years"] * 365.25)
    with pytest.raises(ValueError, match="turns days into years"):
        sx.SurvReg.from_formula("Surv(days / 365.25, status) ~ 1", data, time_unit="days")
    sx.SurvReg.from_formula("Surv(days * 12 / 365.25, status) ~ 1", data, time_unit="months")
