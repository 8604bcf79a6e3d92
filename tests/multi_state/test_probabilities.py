"""The states' probabilities against closed forms, quadrature and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import sm_excess as sx
from sm_excess.exceptions import UndefinedEstimateWarning
from tests.support import constant_table, numerical_errors, read_data

RESPONSE = "Surv(start, stop, to)"
STAYS = {"from_state": "state", "id": "id"}
RECOVERY = ["home>hospital", "home>dead", "hospital>home", "hospital>dead"]
RELAPSE = ["remission>relapse", "remission>dead", "relapse>dead"]
ONE = pd.DataFrame(index=[0])


def model_of(name, right_side="1", reset=(), dist="exponential", **keywords):
    return sx.MultiState.from_formula(
        f"{RESPONSE} ~ {right_side}",
        read_data(f"own/{name}"),
        model=sx.SurvReg,
        dist=dist,
        transitions={each: {"clock": "reset"} for each in reset},
        **STAYS | keywords,
    )


def generator(rates):
    """For home, hospital and dead."""
    matrix = np.array([[0, *rates[:2]], [rates[2], 0, rates[3]], [0, 0, 0]], dtype=float)
    return matrix - np.diag(matrix.sum(axis=1))


@pytest.mark.parametrize("reset", [(), ["relapse>dead"]])
def test_illness_and_death_by_hand(reset):
    params = -np.log([0.1, 0.05, 0.3])
    ill = model_of("relapse", reset=reset).predict(params, ONE, times=[5], state="relapse")
    assert ill.squeeze() == pytest.approx(0.1 / 0.15 * (np.exp(-0.75) - np.exp(-1.5)), abs=1e-7)


@pytest.mark.parametrize("seed", range(16))
def test_constant_hazards_with_returns_under_any_clocks(seed):
    """The seed's bits say which clocks are reset. Stays last from a day to decades."""
    rng = np.random.default_rng(seed)
    model = model_of("recovery", reset=[name for at, name in enumerate(RECOVERY) if seed >> at & 1])
    rates, times = np.exp(rng.uniform([-3, -5, -1, -4], [2, -1, 6, 0])), [0, 0.01, 0.7, 5, 30]
    exact = np.array([linalg.expm(generator(rates) * time) for time in times])
    found = model.predict(-np.log(rates), ONE, times=times)
    assert_allclose(found, exact[:, 0], atol=3e-6)
    assert_allclose(found.sum(axis=1), 1, atol=1e-12)
    later = {"times": np.add(times, 2), "given": 2, "from_state": "hospital", "entered": 1}
    assert_allclose(model.predict(-np.log(rates), ONE, **later), exact[:, 1], atol=3e-6)
    stays = model.predict(-np.log(rates), ONE, "length_of_stay", times)
    assert_allclose(stays.sum(axis=1), times, rtol=1e-10)


@pytest.mark.parametrize("shapes", [(0.3, 0.5, 0.4), (1.5, 1, 0.3), (6, 0.7, 9)])
@pytest.mark.parametrize("is_reset", [False, True])
def test_weibull_hazards_that_are_infinite_at_zero_or_sharp(shapes, is_reset):
    model = model_of("relapse", reset=["relapse>dead"] * is_reset, dist="weibull")
    scales = 3.0, 9.0, 2.0
    onset, death, after = (
        stats.weibull_min(k, scale=s) for k, s in zip(shapes, scales, strict=True)
    )
    params = np.column_stack([np.log(scales), np.log(shapes)]).ravel()
    assert model.predict(params, ONE, times=[2], state="remission").squeeze() == pytest.approx(
        onset.sf(2) * death.sf(2), abs=2e-6
    )

    def ill(time):
        def of_share(share):
            v = onset.ppf(share)
            staying = after.logsf(time - v) if is_reset else after.logsf(time) - after.logsf(v)
            return death.sf(v) * np.exp(staying)

        return integrate.fixed_quad(of_share, 0, onset.cdf(time), n=2000)[0]

    times = [0.05, 1, 3.5]
    found = model.predict(params, ONE, times=times, state="relapse")
    assert_allclose(found.squeeze(), list(map(ill, times)), atol=3e-6)


def test_a_reset_clock_that_is_already_running():
    res = model_of("relapse", reset=["relapse>dead"], dist="weibull").fit()
    own = res.transitions["relapse>dead"].predict(ONE, times=[4], given=1.5)
    found = res.predict(ONE, times=[5], state="relapse", from_state="relapse", given=2.5, entered=1)
    assert found.squeeze() == pytest.approx(own.squeeze(), abs=1e-7)
    assert not res.predict(ONE, times=[5], from_state="relapse")["remission"].any()


def test_jumps_of_piecewise_hazards():
    rows, piecewise = read_data("own/recovery"), {"baseline": "piecewise", "knots": [0.37, 2.1]}
    res = sx.MultiState.from_formula(
        f"{RESPONSE} ~ 1", rows, model=sx.FlexibleHazard, **piecewise, **STAYS
    ).fit()
    rates = np.array([res.transitions[k].predict(ONE, "hazard", [0.1, 1, 3]) for k in RECOVERY])
    steps = map(linalg.expm, map(np.multiply, map(generator, rates[:, 0].T), [0.37, 1.73, 1.9]))
    assert_allclose(res.predict(ONE, times=[4]), np.linalg.multi_dot(list(steps))[:1], atol=1e-6)


def test_a_life_table_takes_people_from_every_state():
    table = {"life_table": constant_table(0.03), "age": 60}
    model, rates = model_of("recovery", reset=["hospital>dead"], **table), [0.4, 0.05, 1.5, 0.2]
    whole = generator(np.add(rates, [0, 0.03, 0, 0.03]))

    def predicted(which, **keywords):
        return model.predict(-np.log(rates), ONE, which, [8], **keywords).squeeze()

    def area(rate):
        return integrate.quad_vec(lambda t: linalg.expm(whole * t)[0] / (1 + rate) ** t, 0, 8)[0]

    assert_allclose(predicted("probability"), linalg.expm(whole * 8)[0], atol=1e-7)
    assert_allclose(predicted("length_of_stay"), area(0), atol=1e-6)
    assert predicted("cif") == pytest.approx(area(0) @ [0.05, 0.2, 0], abs=1e-7)
    assert predicted("cif_other") == pytest.approx(area(0) @ [0.03, 0.03, 0], abs=1e-7)
    values = {"home": 0.8, "hospital": -30, "dead": 2}
    assert predicted("value", values=values, discount=0.035) == pytest.approx(
        area(0.035) @ list(values.values()), rel=1e-6
    )
    assert predicted("ever", state="hospital") == pytest.approx(0.4 / 0.48 * -np.expm1(-0.48 * 8))
    assert predicted("ever", state="home") == pytest.approx(1)
    alive = linalg.expm(whole * 3)[0] * [1, 1, 0]
    assert_allclose(
        predicted("probability", given=3), alive / alive.sum() @ linalg.expm(whole * 5), atol=1e-6
    )


def test_an_absorbing_state_that_is_not_death():
    rows = read_data("own/relapse").query("state == 'remission'")
    keywords = {"model": sx.SurvReg, "dist": "exponential", "life_table": constant_table(0.03)}
    with pytest.raises(ValueError, match="deaths="):
        sx.MultiState.from_formula(f"{RESPONSE} ~ 1", rows, age=60, **keywords, **STAYS)
    model = sx.MultiState.from_formula(
        f"{RESPONSE} ~ 1", rows, age=60, deaths="dead", **keywords, **STAYS
    )
    found = model.predict(-np.log([0.05, 0.1]), ONE, times=[5]).squeeze()
    assert found["relapse"] == pytest.approx(0.1 / 0.18 * -np.expm1(-0.9), abs=1e-8)
    assert found["dead"] == pytest.approx(0.08 / 0.18 * -np.expm1(-0.9), abs=1e-8)


@pytest.mark.parametrize(
    ("reset", "keywords"),
    [
        ((), {"state": "hospital"}),
        (RECOVERY, {"which": "length_of_stay", "state": "dead", "discount": 0.03}),
        (["hospital>dead", "home>hospital"], {"which": "cif", "given": 1, "average": True}),
        (
            ["hospital>home"],
            {"state": "home", "from_state": "hospital", "given": 1, "entered": 0.5},
        ),
    ],
)
def test_errors_are_those_of_numerical_derivatives(reset, keywords):
    table = {"life_table": constant_table(0.01), "age": 60}
    res = model_of("recovery", "x", reset, "weibull", **table).fit()
    keywords = {"exog": {"x": [-1, 1]}, "times": [2, 6]} | keywords
    errors = numerical_errors(res, **keywords)
    assert_allclose(res.get_prediction(**keywords).se, errors, rtol=1e-4)


@pytest.mark.parametrize("reset", [["hospital>home"], ["hospital>dead", "home>hospital"]])
def test_mixed_clocks_agree_with_simulated_histories(reset):
    table = {"life_table": sx.datasets.load_us_life_table(), "age": 55, "year": 1990}
    res = model_of("recovery", "1", reset, "weibull", by={"sex": ["male"] * 2064}, **table).fit()
    count, times = 20_000, [0.5, 3, 7]
    rows = res.simulate(pd.DataFrame({"sex": ["male"] * count}), censor=8, rng=0)
    seen = [rows.query(f"start <= {t} < stop").state.value_counts() / count for t in times]
    found = res.predict({"sex": "male"}, times=times)[["home", "hospital"]]
    errors = np.sqrt(found * (1 - found) / count).to_numpy()
    assert (abs(pd.DataFrame(seen)[found.columns] - found.to_numpy()) < 3.5 * errors).all(axis=None)


def test_each_rows_own_time_and_landmark():
    res = model_of("recovery", "x", ["hospital>home"], "weibull").fit()
    rows = read_data("own/recovery").head(6)
    own = res.predict(rows, state="home", from_state="state", given="start")
    for at, row in rows.iterrows():
        alone = {"from_state": row.state, "given": row.start, "times": [row.stop]}
        assert own[at] == pytest.approx(res.predict({"x": row.x}, **alone).home.item(), abs=5e-6)


def test_an_average_starts_each_patient_in_their_own_state():
    rows = read_data("own/recovery")
    ill = rows.query("state == 'hospital' and to != 'home'").head(40)
    ill = ill.assign(id=-ill.id, stop=ill.stop - ill.start, start=0.0)
    rows = pd.concat([rows[rows.id < 200], ill], ignore_index=True)
    res = sx.MultiState.from_formula(f"{RESPONSE} ~ x", rows, df=1, **STAYS).fit()
    first, asked = rows[rows.start == 0], {"times": [0, 2], "state": "hospital"}
    each = [
        res.predict(own[["x"]], from_state=name, **asked) for name, own in first.groupby("state")
    ]
    assert_allclose(res.predict(average=True, **asked), pd.concat(each).mean(), atol=1e-6)
    with pytest.raises(ValueError, match="from_state="):
        res.predict({"x": 0}, **asked)


def test_one_origin_is_the_cause_specific_model():
    data, asked = read_data("own/competing"), {"times": [0.3, 2], "by": "z2", "given": 0.1}
    states = sx.MultiState.from_formula(
        "Surv(time, status) ~ z1 + z2", data, from_state=["a"] * 1200
    )
    causes = sx.CauseSpecific.from_formula("Surv(time, status) ~ z1 + z2", data).fit()
    found, wanted = (
        states.fit().get_prediction(state=2, **asked),
        causes.get_prediction(cause=2, **asked),
    )
    assert_allclose(found.summary_frame(), wanted.summary_frame(), atol=2e-6)


def test_a_state_is_unknown_before_anyone_was_in_it():
    rows = read_data("own/relapse")
    late = rows[~rows.id.isin(rows.query("state == 'relapse' and start < 1").id)]
    res = sx.MultiState.from_formula(f"{RESPONSE} ~ 1", late, df=1, **STAYS).fit()
    with pytest.warns(UndefinedEstimateWarning, match="given=1"):
        assert res.predict(ONE, times=[3], from_state="relapse").isna().all(axis=None)
    assert res.predict(ONE, times=[3], from_state="relapse", given=1.1).notna().all(axis=None)
