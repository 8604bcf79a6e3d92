"""Waning, published effects, the population's floor, draws and partitioned survival."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import sm_excess as sx
from sm_excess.exceptions import ExtrapolationWarning
from tests.support import constant_table, numerical_errors, read_data

FORMULA = "Surv(years, status) ~ hormon + nodes"
WANING = {"waning": (2, 6), "wane_to": {"hormon": 0}}
PATIENT = {"hormon": 1, "nodes": 3, "age": 70.3, "sex": "female", "year": 1987.6}
MODELS = {
    "tvc": (sx.RoystonParmar, {"tvc": "hormon", "tvc_df": 1, "link": "po"}),
    "log hazard": (
        sx.FlexibleHazard,
        {"baseline": "piecewise", "knots": [1, 3.3], "bounds": [0, 99]},
    ),
    "lognormal": (sx.SurvReg, {"dist": "lognormal"}),
    "cure": (sx.MixtureCure, {"dist": "lognormal"}),
}

pytestmark = pytest.mark.filterwarnings("ignore::sm_excess.exceptions.CureNotIdentifiedWarning")


@pytest.fixture(scope="module")
def data():
    return sx.datasets.load_gbsg().assign(sex="female", year=1987)


@pytest.fixture(scope="module")
def rates():
    return {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}


@pytest.fixture(scope="module")
def excess(data, rates):
    return sx.SurvReg.from_formula(FORMULA, data, dist="lognormal", **rates).fit()


@pytest.fixture(scope="module")
def all_cause(data):
    return sx.SurvReg.from_formula(FORMULA, data, dist="lognormal").fit()


def hazard_of(res, times, patient=PATIENT, which="hazard", **keywords):
    return res.predict(patient, which, times, **keywords).to_numpy()[0]


def test_a_step_by_hand(data):
    model = sx.SurvReg.from_formula("Surv(years, status) ~ hormon", data, dist="exponential")
    params, patient = [-np.log(0.2), np.log(2)], {"hormon": 1}
    for asked in (
        {"exog": patient, "wane_to": {"hormon": 0}},
        {"exog": {"hormon": 0}, "hazard_ratio": 0.5},
    ):
        asked |= {"waning": (2, 2)}
        assert model.predict(params, times=[5], **asked).squeeze() == pytest.approx(
            0.44933, abs=5e-6
        )
        assert model.predict(params, which="mean", **asked).item() == pytest.approx(
            5.90635, abs=5e-6
        )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("span", [(2, 6), (0.01, 30)])
def test_waning_is_its_definition(data, name, span):
    model, keywords = MODELS[name]
    res, (first, last) = model.from_formula(FORMULA, data, **keywords).fit(), span
    untreated, asked = PATIENT | {"hormon": 0}, WANING | {"waning": span}
    ratio = hazard_of(res, [first]) / hazard_of(res, [first], untreated)

    def hazard(time):
        later = hazard_of(res, time, untreated) * ratio ** np.clip(
            (last - time) / (last - first), 0, 1
        )
        return np.where(time <= first, hazard_of(res, time), later)

    edges = np.unique([0, 1e-3, 0.1, 1, 2, 3.3, 4, 6, 12, 30, 35, first])
    pieces = [integrate.fixed_quad(hazard, a, b, n=40)[0] for a, b in pairwise(edges)]
    assert_allclose(hazard_of(res, edges[1:], **asked), hazard(edges[1:]), rtol=1e-10)
    assert_allclose(
        hazard_of(res, edges[1:], which="cumhaz", **asked), np.cumsum(pieces), atol=2e-6
    )
    later = hazard_of(res, [12], which="cumhaz", given=4, **asked)
    assert later.item() == pytest.approx(
        np.diff(hazard_of(res, [4, 12], which="cumhaz", **asked)).item()
    )


def test_the_waned_cure_fraction_is_the_end_of_the_curve():
    data = read_data("own/registry")
    res = sx.MixtureCure.from_formula(
        "Surv(time, dead) ~ male", data, cure_formula="male", bhazard="rate"
    ).fit()
    asked = {"exog": {"male": 1}, "waning": (0, 2), "wane_to": {"male": 0}, "hazard_ratio": 0.8}
    end = res.predict(times=[500], **asked).squeeze()
    assert res.predict(which="cure_fraction", **asked).item() == pytest.approx(end)


def test_each_row_wanes_before_the_average_and_the_reference_does_not_move(data, excess):
    asked, some = {"which": "life_expectancy", "discount": 0.035}, data.head(40)
    treated = excess.predict(some.assign(hormon=1), **asked, **WANING).mean()
    untreated = excess.predict(some.assign(hormon=0), **asked).mean()
    arms = {"at": {"hormon": 1}, "reference": {"hormon": 0}, "average": True}
    gain = excess.predict(some, **asked, **arms, **WANING).item()
    assert gain == pytest.approx(treated - untreated, abs=1e-6)
    assert 0 < gain < excess.predict(some, **asked, **arms).item()


def test_waning_with_a_random_effect_that_is_an_offset(data):
    res = sx.SurvReg.from_formula(FORMULA, data, dist="lognormal", groups="grade").fit()
    plain = res.predict(PATIENT | {"hormon": 0}, times=[1, 4, 9], marginal=True)
    waned = res.predict(
        PATIENT, times=[1, 4, 9], marginal=True, waning=(0, 0), wane_to={"hormon": 0}
    )
    assert_allclose(waned, plain)
    assert (res.predict(PATIENT, times=[1, 4, 9], marginal=True, **WANING) > plain).all(axis=None)


def test_a_published_ratio_and_a_factor_on_the_population(data, excess):
    def survival(which, **keywords):
        return hazard_of(excess, [3, 20], which=which, **keywords)

    wanted = survival("survival") ** 0.7 * survival("expected_survival") ** 1.3
    assert_allclose(survival("total_survival", hazard_ratio=0.7, smr=1.3), wanted)
    asked = {"times": [5], "average": True}
    gain = excess.predict(hazard_ratio="hr", at={"hr": 0.7}, reference={"hr": 1}, **asked)
    assert_allclose(gain, excess.predict(hazard_ratio=0.7, **asked) - excess.predict(**asked))


@pytest.mark.parametrize("keywords", [{}, {"given": 3, "q": 0.9, "average": True, "smr": 2}])
def test_the_all_cause_quantile(data, excess, keywords):
    rows, q = data.head(1 + 30 * len(keywords)), keywords.get("q", 0.5)
    time = excess.predict(rows, "total_quantile", **keywords).item()
    assert np.ravel(excess.predict(rows, "total_survival", [time], **keywords)) == pytest.approx(
        1 - q
    )


@pytest.mark.filterwarnings("ignore:Follow-up goes beyond the life table")
def test_the_floor_is_the_larger_hazard(all_cause, excess, rates):
    floored, time = rates | {"floor": True, "smr": 1.5}, np.linspace(0, 45, 45_001)
    middle = time[:-1] + 5e-4
    population = -np.diff(np.log(hazard_of(excess, time, which="expected_survival"))) / 1e-3
    survival = np.exp(-1e-3 * np.maximum(hazard_of(all_cause, middle), 1.5 * population).cumsum())
    found = hazard_of(all_cause, time[1000::4000], which="total_survival", **floored)
    assert_allclose(found, survival[999::4000], rtol=1e-5)
    mean = all_cause.predict(PATIENT, "life_expectancy", **floored).item()
    assert mean == pytest.approx(1e-3 * (survival.sum() + 0.5), rel=1e-4)
    assert mean < 0.8 * all_cause.predict(PATIENT, "mean").item()
    median = all_cause.predict(PATIENT, "quantile", q=0.9, **floored).item()
    assert median == pytest.approx(np.interp(-0.1, -survival, time[1:]), abs=1e-4)


@pytest.mark.parametrize(
    "keywords",
    [
        {"which": "rmst", "times": [4, 30], **WANING},
        {"which": "quantile", "hazard_ratio": 0.6, "waning": (0, 3)},
        {"which": "hazard", "times": [4], "average": True, **WANING},
        {"which": "mean", "floor": True, "average": True, **WANING},
    ],
)
def test_errors_are_those_of_numerical_derivatives(data, all_cause, rates, keywords):
    keywords = (
        {"exog": data.head(3).assign(hormon=1)} | keywords | (rates if "floor" in keywords else {})
    )
    errors = numerical_errors(all_cause, **keywords)
    assert_allclose(all_cause.get_prediction(**keywords).se, errors, rtol=1e-4)


def test_modifiers_act_on_each_of_several_hazards():
    rows, keywords = read_data("own/relapse"), {"model": sx.SurvReg, "dist": "exponential"}
    model = sx.MultiState.from_formula(
        "Surv(start, stop, to) ~ arm", rows, from_state="state", id="id", **keywords
    )
    params = np.ravel([[-np.log(rate), np.log(2)] for rate in (0.1, 0.05, 0.3)])
    asked = {"times": [7], "state": "remission"}

    def spared(arm, **modifiers):
        return -np.log(model.predict(params, {"arm": arm}, **asked, **modifiers).squeeze())

    assert spared(1, waning=(2, 2), wane_to={"arm": 0}) == pytest.approx(0.15 * 6, abs=1e-5)
    assert spared(0, hazard_ratio={"remission>relapse": 0.5}) == pytest.approx(0.7, abs=1e-5)
    assert spared(1, floor=True, life_table=constant_table(0.04), age=60) == pytest.approx(
        0.63, abs=1e-5
    )
    causes = sx.CauseSpecific.from_formula(
        "Surv(stop, to) ~ arm", rows, "start == 0", censored="censored", **keywords
    )
    found = causes.predict(
        params[[2, 3, 0, 1]],
        {"arm": 1},
        times=[7],
        cause="relapse",
        waning=(2, 2),
        wane_to={"arm": 0},
    )
    assert found.squeeze() == pytest.approx(2 / 3 * -np.expm1(-0.9))
    reset = sx.MultiState.from_formula(
        "Surv(start, stop, to) ~ arm", rows, from_state="state", id="id", clock="reset", **keywords
    )
    with pytest.raises(ValueError, match="'relapse>dead', which has a reset clock"):
        reset.predict(params, {"arm": 1}, waning=(2, 2), wane_to={"arm": 0}, **asked)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"waning": (2, 6)}, "what wanes"),
        ({"wane_to": {"hormon": 0}}, "what wanes"),
        ({"waning": 5, "wane_to": {"hormon": 0}}, "two times"),
        ({"waning": (6, 2), "wane_to": {"hormon": 0}}, "two times"),
        ({"waning": (2, 6), "wane_to": {"arm": 0}}, "does not read"),
        ({"waning": (2, 6), "wane_to": {"hormon": None}}, "one value"),
        ({"hazard_ratio": -1}, "above 0"),
        ({"hazard_ratio": {"a": 2}}, "one hazard"),
        ({"smr": 2}, "Net quantities"),
        ({"floor": True}, "life_table="),
        ({"floor": True, "life_table": constant_table(0.01)}, "no floor"),
    ],
)
def test_bad_modifiers(excess, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        excess.predict(PATIENT, times=[5], **keywords)


def test_compare_says_what_is_net(excess):
    table = sx.compare({"a": excess}, {"mean": None, "total_survival": [5]})
    assert table.attrs["net"] == {"a": ["mean"]}
    assert "net: mean" in table.to_string()


def test_draws_have_the_joint_covariance(excess):
    prediction = excess.get_prediction(times=[1, 5], by="hormon")
    draws = prediction.draws(1500, rng=0)
    assert draws.columns.equals(prediction.summary_frame().index)
    assert_allclose(draws.std(), prediction.se, rtol=0.05)
    covariance = prediction.cov().to_numpy()
    assert_allclose(draws.corr(), covariance / np.outer(prediction.se, prediction.se), atol=0.05)


def test_a_draw_is_one_set_of_parameters(data, excess, tmp_path):
    rows = data.head(3).assign(nodes=[1, np.nan, 9])
    prediction = excess.get_prediction(rows, ["total_survival", "cif", "cif_other"], [8])
    draws = prediction.draws(20, rng=1)
    assert_allclose(draws.T.groupby("row").sum(min_count=1), np.outer([1, np.nan, 1], np.ones(20)))
    assert_allclose(prediction["cif"].draws(20, rng=1), draws["cif"])
    prediction.save(tmp_path / "prediction")
    with pytest.raises(ValueError, match="need the fit"):
        sx.load(tmp_path / "prediction").draws(5)


def endpoints(rng, count=400):
    arm = rng.integers(2, size=count)
    progression = rng.exponential(2 * 1.5**arm)
    death = np.minimum(rng.exponential(12, count), progression + rng.exponential(1, count))
    end, first = rng.uniform(4, 8, count), np.minimum(progression, death)
    columns = {"pfs": np.minimum(first, end), "failed": first < end}
    return pd.DataFrame(columns | {"os": np.minimum(death, end), "died": death < end, "arm": arm})


def partitioned(data, paired=None, pfs=None, os=None):
    first = sx.SurvReg.from_formula("Surv(pfs, failed) ~ arm", data, **pfs or {}).fit()
    second = sx.SurvReg.from_formula("Surv(os, died) ~ arm", data, **os or {}).fit()
    return sx.PartitionedSurvival(pfs=first, os=second, paired=paired)


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ExtrapolationWarning")
def test_paired_endpoints_have_the_bootstraps_error():
    rng = np.random.default_rng(0)
    data, arms = endpoints(rng), {"exog": {"arm": 1}, "reference": {"arm": 0}}
    asked = {"which": "length_of_stay", "state": "progressed", "times": [10], **arms}
    resamples = (
        data.sample(frac=1, replace=True, random_state=rng, ignore_index=True) for _ in range(80)
    )
    spread = np.std([partitioned(each, False).predict(**asked).squeeze() for each in resamples])
    assert partitioned(data).get_prediction(**asked).se == pytest.approx(spread, rel=0.2)
    assert partitioned(data, False).get_prediction(**asked).se > 1.8 * spread
    both, asked = partitioned(data), {"exog": {"arm": 1}, "times": [3]}
    assert_allclose(
        both.get_prediction(state="dead", **asked).se, both.os.get_prediction(**asked).se
    )


@pytest.mark.parametrize("is_excess", [(False, False), (False, True), (True, False), (True, True)])
def test_the_states_are_capped_and_add_up(is_excess, tmp_path):
    table = {"life_table": constant_table(0.02), "age": 60}
    first, second = (
        {"dist": dist} | (table if own else {})
        for dist, own in zip(("loglogistic", "weibull"), is_excess, strict=True)
    )
    both, patient = (
        partitioned(endpoints(np.random.default_rng(1)), None, first, second),
        {"arm": 1},
    )

    def curve(fit, own, times):
        return fit.predict(patient, "total_survival" if own else "survival", times).to_numpy()[0]

    time = np.linspace(0, 30, 3001)
    pfs, os = curve(both.pfs, is_excess[0], time), curve(both.os, is_excess[1], time)
    states = np.array([np.minimum(pfs, os), np.maximum(os - pfs, 0), 1 - os])
    crossing = optimize.brentq(lambda t: np.interp(t, time, os - pfs), 1, 30)
    with pytest.warns(ExtrapolationWarning, match=f"first at time {crossing:.1f}"[:-3]):
        assert_allclose(both.predict(patient, times=time).T, states, atol=1e-12)
        values = {"progression_free": 0.8, "progressed": 0.6, "dead": -0.1}
        found = both.get_prediction(patient, "value", [30], values=values, discount=0.035)
        later = both.predict(patient, times=[5], given=2).to_numpy()[0]
        both.to_json(tmp_path / "both.json")
        again = sx.load_json(tmp_path / "both.json")
        assert (
            again.get_prediction(patient, "value", [30], values=values, discount=0.035).se
            == found.se
        )
    wanted = integrate.trapezoid(list(values.values()) @ states / 1.035**time, time)
    assert found.predicted.item() == pytest.approx(wanted, abs=5e-4)
    assert_allclose(later[:2], states[:2, 500] / os[200])


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ExtrapolationWarning")
def test_a_gain_with_waning_its_draws_and_the_plot():
    both = partitioned(endpoints(np.random.default_rng(2)))
    asked = {
        "which": "value",
        "values": {"progression_free": 0.8, "progressed": 0.6},
        "times": [40],
    }
    asked |= {"at": {"arm": 1}, "reference": {"arm": 0}, "average": True, "discount": 0.035}
    gain = both.get_prediction(waning=(1, 3), wane_to={"arm": 0}, **asked)
    assert 0 < gain.predicted < both.get_prediction(**asked).predicted
    assert gain.draws(200, rng=0).std().item() == pytest.approx(gain.se.item(), rel=0.2)
    assert len(both.plot(at={"arm": 1}).collections) == 3
    assert "same patients" in both._repr_html_()


def test_endpoints_in_one_long_table_are_not_taken_for_independent():
    data = endpoints(np.random.default_rng(3)).assign(subject=lambda d: "S" + d.index.astype(str))
    first, second = data.drop(columns=["os", "died"]), data.drop(columns=["pfs", "failed"])

    def both(second, paired=None, **keywords):
        pfs = sx.SurvReg.from_formula("Surv(pfs, failed) ~ arm", first, **keywords).fit()
        os = sx.SurvReg.from_formula("Surv(os, died) ~ arm", second, **keywords).fit()
        return sx.PartitionedSurvival(pfs, os, paired)

    asked = {"exog": {"arm": 1}, "times": [3], "state": "progressed"}
    wanted = partitioned(data).get_prediction(**asked).se
    for rows in (second.set_axis(data.index + 400), second[::-1].reset_index(drop=True)):
        with pytest.raises(ValueError, match="id='subject'"):
            both(rows)
        with pytest.raises(ValueError, match="fit both with id="):
            both(rows, paired=True)
        assert_allclose(both(rows, id="subject").get_prediction(**asked).se, wanted)


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ExtrapolationWarning")
def test_completed_months_stay_paired():
    data = endpoints(np.random.default_rng(3))
    months = data.assign(pfs=np.floor(12 * data["pfs"]), os=np.floor(12 * data["os"]))
    errors = [
        partitioned(rows).get_prediction({"arm": 1}, times=[time], state="progressed").se
        for rows, time in ((data, 3), (months, 36))
    ]
    assert_allclose(*errors, rtol=0.1)


def test_one_tables_endpoints_must_be_in_order():
    data = endpoints(np.random.default_rng(3))
    both = partitioned(data)
    with pytest.raises(ValueError, match="swapped"):
        sx.PartitionedSurvival(both.os, both.pfs)
    with pytest.raises(ValueError, match="pfs often ends after os"):
        partitioned(data.assign(pfs=data["pfs"].mask(data.index < 80, data["os"] + 0.1)))


def test_pairing_is_never_a_guess():
    data = endpoints(np.random.default_rng(3))

    def fit(time, event, rows=data):
        own = rows[[time, event, "arm"]].set_axis(["time", "event", "arm"], axis=1)
        return sx.SurvReg.from_formula("Surv(time, event) ~ arm", own).fit()

    with pytest.raises(ValueError, match="paired=True"):
        sx.PartitionedSurvival(fit("pfs", "failed"), fit("os", "died"))
    assert sx.PartitionedSurvival(fit("pfs", "failed"), fit("os", "died"), paired=True).paired
    others = endpoints(np.random.default_rng(4))
    assert not sx.PartitionedSurvival(fit("pfs", "failed"), fit("os", "died", others)).paired


def test_each_hazard_takes_its_own_column_of_ratios():
    mgus = sx.datasets.load_mgus2()
    fits = {
        name: sx.SurvReg.from_formula(f"Surv({response}) ~ 1", mgus, dist="exponential").fit()
        for name, response in {"pfs": "etime, event > 0", "os": "futime, death"}.items()
    }
    asked = {"hazard_ratio": {"pfs": "a", "os": "b"}, "times": [60], "average": True}
    asked |= {"at": {"a": 0.8, "b": [0.5, 0.7]}, "reference": {"a": 1, "b": 1}}
    gain = sx.PartitionedSurvival(**fits).predict(mgus.head(2), **asked).iloc[0]
    pfs, os = (np.exp(-60 / np.exp(fit.params["Intercept"])) for fit in fits.values())
    assert gain["progression_free"] == pytest.approx(pfs**0.8 - pfs)
    assert gain["dead"] == pytest.approx(os - (os**0.5 + os**0.7) / 2)


@pytest.mark.parametrize(("exog", "reference"), [(PATIENT, PATIENT), (PATIENT, {}), (None, {})])
def test_a_ratio_on_both_sides_of_one_row_is_refused(all_cause, exog, reference):
    asked = {"times": [5], "hazard_ratio": 0.7, "average": True}
    with pytest.raises(ValueError, match="reference too"):
        all_cause.predict(exog, reference=reference, **asked)
    assert all_cause.predict(exog, reference={"hormon": 0}, **asked).item() > 0


def test_one_seed_draws_separate_fits_independently(data):
    control, treated = (
        sx.SurvReg.from_formula("Surv(years, status) ~ 1", arm).fit()
        for _, arm in data.groupby("hormon")
    )
    means = [res.get_prediction(data.head(1), "rmst", [5]) for res in (control, treated)]
    first, second = (mean.draws(300, rng=0).to_numpy() for mean in means)
    assert np.std(second - first) == pytest.approx(np.hypot(*(m.se.item() for m in means)), 0.15)
    alive = control.get_prediction(data.head(1), "survival", [2]).draws(300, rng=0)
    assert np.corrcoef(first.T, alive.T)[0, 1] > 0.9


def test_a_hazard_ratio_is_a_power_of_the_cure_fraction_of_a_family_of_ones_own():
    class Fading(sx.HazardFamily):
        ancillary, has_cure = ("log_rate",), True

        def hazard(self, at):
            return np.exp(at["eta"] + at["log_rate"] - np.exp(at["log_rate"]) * at.time)

        def cumhaz(self, at):
            return -np.exp(at["eta"]) * np.expm1(-np.exp(at["log_rate"]) * at.time)

        def cumhaz_limit(self, at):
            return np.exp(at["eta"])

    class FadingModel(sx.ParametricModel):
        family_class = Fading

    # Survival is exp(-(1 - exp(-t))), so that exp(-1) are cured.
    level = np.random.default_rng(0).exponential(size=4000)
    time = -np.log1p(-np.minimum(level, 1 - 1e-9))
    data = pd.DataFrame({"time": np.minimum(time, 12), "dead": time < 12})
    res = FadingModel.from_formula("Surv(time, dead) ~ 1", data).fit()
    cured = np.ravel(res.predict({}, "cure_fraction"))
    assert_allclose(cured, np.exp(-1), atol=0.02)
    assert_allclose(np.ravel(res.predict({}, "cure_fraction", hazard_ratio=0.5)), cured**0.5)
