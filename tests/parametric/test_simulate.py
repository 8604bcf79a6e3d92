"""`simulate` against closed forms, and against the model that it draws from."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sm_excess as sx
from tests.cases import GompertzModel, life_table
from tests.support import constant_table

pytestmark = pytest.mark.filterwarnings("ignore::sm_excess.exceptions.CureNotIdentifiedWarning")
DATA = sx.datasets.simulate_registry(1500, rng=0)
MANY = 20_000


def exponential(response="Surv(time, dead)", terms="1", data=DATA, **keywords):
    model = sx.SurvReg.from_formula(f"{response} ~ {terms}", data, dist="exponential", **keywords)
    return model.fit()


def rate_of(res):
    return np.exp(-res.params["Intercept"])


def people(count=MANY, **columns):
    return pd.DataFrame(columns, index=range(count))


@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (sx.RoystonParmar, {"tvc": "agec", "link": "po"}),
        (sx.RoystonParmar, {"cure": True}),
        (sx.FlexibleHazard, {"baseline": "piecewise", "knots": [1, 3]}),
        (sx.SurvReg, {"dist": "lognormal"}),
        (sx.MixtureCure, {"cure_formula": "agec"}),
        (GompertzModel, {}),
    ],
)
def test_the_share_alive_is_the_predicted_total_survival(model, keywords):
    res = model.from_formula("Surv(time, dead) ~ agec", DATA, **keywords, **life_table()).fit()
    rows, times = DATA.sample(MANY, replace=True, random_state=0), np.array([0.2, 1, 4, 9])
    new = res.simulate(rows, censor=10, rng=0)
    expected = res.predict(DATA, "total_survival", times, average=True)
    assert_allclose((new["time"].to_numpy() > times[:, None]).mean(axis=1), expected, atol=0.011)
    assert (new["dead"] == (new["time"] < 10)).all()


@pytest.mark.parametrize(
    ("keywords", "population"),
    [
        ({}, 0),
        ({"bhazard": 0.03}, 0.03),
        ({"bhazard": 0.01, "smr": 3}, 0.03),
        ({"life_table": constant_table(0.02), "age": 1, "smr": 1.5}, 0.03),
    ],
)
@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ExtrapolationWarning")
def test_constant_hazards_add(keywords, population):
    res = exponential(**keywords)
    new = res.simulate(people(), rng=1)
    assert stats.kstest(new["time"] * (rate_of(res) + population), "expon").pvalue > 0.01


def test_no_excess_death_comes_after_tau():
    data = sx.datasets.simulate_tneh(2000, rng=1)
    res = sx.TNEH.from_formula("Surv(time, dead) ~ 1", data, bhazard="rate").fit()
    new, row = res.simulate(people(rate=0.0), censor=20, rng=0), {"rate": 0}
    assert new.query("dead == 1")["time"].max() < res.predict(row, "tau").item()
    assert 1 - new["dead"].mean() == pytest.approx(
        res.predict(row, "cure_fraction").item(), abs=0.01
    )


def test_late_entry_is_given():
    late = DATA.query("time > 1").assign(entry=1.0)
    res = exponential("Surv(entry, time, dead)", data=late)
    new = res.simulate(people(entry=np.linspace(0, 5, MANY)), rng=2)
    assert stats.kstest((new["time"] - new["entry"]) * rate_of(res), "expon").pvalue > 0.01


@pytest.mark.parametrize("effect", ["normal", "gamma", "ranef"])
def test_clusters_get_new_effects_with_the_fitted_variance(effect):
    rng, unit = np.random.default_rng(0), np.arange(1500) % 50
    data = people(
        1500, unit=unit, time=rng.exponential(np.exp(rng.normal(0, 0.7, 50))[unit]), dead=1
    )
    if effect == "ranef":
        res = exponential(terms="ranef(unit)", data=data)
    else:
        res = exponential(data=data, groups="unit", frailty=effect)
    new = res.simulate(people(40_000, unit=np.arange(40_000) % 200), rng=5)
    rates = 1 / new.groupby("unit")["time"].mean()
    variance = (rates / rates.mean() if effect == "gamma" else np.log(rates)).var()
    assert variance == pytest.approx(res.variance_components()["estimate"].item(), rel=0.3)
    assert abs(np.corrcoef(np.log(rates[:50]), data.groupby("unit")["time"].mean())[0, 1]) < 0.4


def test_causes_compete(mgus2):
    data = mgus2.assign(end=mgus2["event"].map({0: "alive", 1: "pcm", 2: "death"}))
    res = sx.CauseSpecific.from_formula("Surv(etime, end) ~ age", data, censored="alive").fit()
    new = res.simulate(people(age=70), censor=120, rng=0)
    expected = {k: res.predict({"age": 70}, times=[120], cause=k).iloc[0, 0] for k in res.causes}
    expected["alive"] = 1 - sum(expected.values())
    assert new["end"].value_counts(normalize=True).to_dict() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "response", ["Surv(days / 365.25, state == 'Dead')", "Surv(time, ~alive)", "Interval(lo, hi)"]
)
def test_the_same_formula_reads_the_new_rows(response):
    data = DATA.assign(days=DATA["time"] * 365.25, alive=DATA["dead"] == 0, lo=DATA["time"])
    data = data.assign(
        state=np.where(data["alive"], "Alive", "Dead"), hi=data["lo"].mask(data["alive"])
    )
    new = exponential(response, data=data).simulate(censor=5, rng=3)
    plain = exponential().simulate(censor=5, rng=3)
    assert_allclose(
        rate_of(exponential(response, data=new)), plain["dead"].sum() / plain["time"].sum()
    )


def test_completed_years_stay_completed():
    res = exponential(data=DATA.assign(time=np.floor(DATA["time"])))
    new = res.simulate(people(), rng=0)
    assert (new["time"] == 0).mean() == pytest.approx(-np.expm1(-rate_of(res)), abs=0.01)


def test_censor_may_be_a_column_and_the_rows_are_not_changed():
    rows = DATA.head(200).assign(close=np.linspace(0.5, 3, 200))
    before, res = rows.copy(), exponential()
    new = res.simulate(rows, "close", rng=0)
    assert (new["time"] == new["close"]).eq(new["dead"] == 0).all()
    pd.testing.assert_frame_equal(new, res.simulate(rows, rows["close"].to_numpy(), rng=0))
    pd.testing.assert_frame_equal(rows, before)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (lambda: sx.MixtureCure.from_formula("Surv(time, dead) ~ 1", DATA).fit(), {}, "censor="),
        (exponential, {"censor": -1}, "censor is missing, or is not after"),
        (lambda: exponential(terms="age"), {"rows": {"age": [np.nan]}}, "missing"),
        (lambda: exponential("Surv(time + 1, dead)"), {}, "which values give time \\+ 1"),
        (lambda: exponential(id=DATA.index), {"rows": {"id": [1, 1]}}, "one row for each"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit().simulate(**options)


def test_the_responses_own_column_is_scaled_as_censor_too():
    data = DATA.assign(days=DATA["time"] * 365.25)
    res = exponential("Surv(days / 365.25, dead)", data=data)
    expected = exponential().simulate(censor=DATA["time"].to_numpy(), rng=0)
    for censor in ("days", data["days"], data["days"] / 365.25):
        assert_allclose(res.simulate(data, censor, 0)["days"], expected["time"] * 365.25, rtol=1e-6)


def test_a_fit_with_bhazard_draws_through_a_life_table():
    res, table = exponential(bhazard="rate"), life_table()
    with pytest.raises(ValueError, match="life_table="):
        res.simulate(censor=10)
    new = res.simulate(censor=10, rng=0, **table)
    expected = exponential(**table).simulate(censor=10, rng=0)
    assert_allclose(new["time"], expected["time"], rtol=1e-3)
    # The rates are those at the new exits.
    refits = (exponential(data=new, **keywords) for keywords in ({"bhazard": "rate"}, table))
    assert_allclose(*map(rate_of, refits), rtol=1e-6)


def test_follow_up_in_completed_years_ends_with_a_year():
    res = exponential(data=DATA.assign(time=np.floor(DATA["time"])))
    with pytest.raises(ValueError, match="censor=3"):
        res.simulate(censor=2.1)
    refit = exponential(data=res.simulate(people(), censor=3, rng=0))
    assert rate_of(refit) == pytest.approx(rate_of(res), rel=0.03)
    assert (res.simulate(censor="time", rng=0)["time"] <= DATA["time"]).all()


def test_results_without_data_still_write_the_formulas_status_column():
    res = exponential()
    expected = res.simulate(people(50), censor=5, rng=0)
    res.remove_data()
    found = res.simulate(people(50), censor=5, rng=0)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_one_draw_does_not_stand_for_several_people():
    res = exponential(freq_weights="weight")
    with pytest.raises(ValueError, match="one row for each"):
        res.simulate(censor=5, rng=0)
    each = DATA.loc[DATA.index.repeat(DATA["weight"])].assign(weight=1)
    again = exponential(data=res.simulate(each, censor=50, rng=0), freq_weights="weight")
    assert again.nobs == res.nobs
    assert abs(again.params["Intercept"] - res.params["Intercept"]) < 3 * again.bse["Intercept"]


@pytest.mark.parametrize("model", [sx.RoystonParmar, sx.CauseSpecific, sx.MultiState])
def test_a_row_without_a_valid_curve_is_not_drawn(model):
    rng = np.random.default_rng(3)
    x = rng.random(1500)
    time = 3 * rng.exponential(size=1500) ** (1 / (1.6 - 1.1 * x))
    causes = 1 if model is sx.RoystonParmar else rng.integers(1, 3, 1500)
    data = pd.DataFrame({"x": x, "time": time.clip(max=8), "to": (time < 8) * causes, "state": 9})
    keywords = {"from_state": "state", "censored": 0} if model is sx.MultiState else {}
    res = model.from_formula("Surv(time, to) ~ x", data, df=1, tvc="x", **keywords).fit()
    assert res.simulate({"x": [0.2, 0.9]}, censor=8, rng=0)["time"].min() > 1e-6
    with pytest.raises(ValueError, match=r"no valid hazard in 1 row \(index 1\)"):
        res.simulate({"x": [0.2, 4.0]}, censor=8, rng=0)
