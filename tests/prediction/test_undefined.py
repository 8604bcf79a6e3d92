"""Where no answer exists there is no number, and where one does it is found."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import sm_excess as sx
from sm_excess.exceptions import FitWarning, UndefinedEstimateWarning


def gompertz_fit(rates, shape, end, n=200):
    """Each arm has evenly spaced quantiles of its distribution."""
    arm = np.repeat(np.arange(len(rates)), n)
    inside = 1 - shape * np.log1p(-(np.tile(np.arange(n), len(rates)) + 0.5) / n) / np.take(
        rates, arm
    )
    time = np.where(inside > 0, np.log(abs(inside)) / shape, np.inf)
    data = pd.DataFrame({"time": time.clip(max=end), "dead": time < end, "arm": arm})
    return sx.SurvReg.from_formula("Surv(time, dead) ~ arm", data, dist="gompertz").fit()


def test_a_fit_with_no_maximum_has_a_summary_but_no_predictions():
    data = sx.datasets.simulate_registry(2000, rng=0)
    with pytest.warns(FitWarning):
        res = sx.TNEH.from_formula("Surv(time, dead) ~ agec", data, bhazard="rate").fit()
    assert not res.converged
    for ask in (res.predict, res.get_prediction, res.get_margeff, res.plot):
        with pytest.raises(ValueError, match="did not converge"):
            ask(times=[5])
    assert "no maximum" in " ".join(str(res.summary()).split())


def test_cure_that_the_data_cannot_identify_is_unknown_but_survival_is_not():
    death = np.random.default_rng(0).lognormal(1.5, 1.3, 3000)
    data = pd.DataFrame({"time": death.clip(max=5), "dead": death < 5})
    with pytest.warns(FitWarning, match="cannot identify cure"):
        res = sx.MixtureCure.from_formula("Surv(time, dead) ~ 1", data).fit()
    for which in ("cure_fraction", "ttc", "cure_probability", "uncured_survival", "mean"):
        with pytest.warns(UndefinedEstimateWarning, match="no plateau"):
            assert res.get_prediction({"x": 0}, which, [2]).summary_frame().isna().all(axis=None)
    with pytest.warns(UndefinedEstimateWarning, match="no plateau"):
        assert res.predict({"x": 0}, "quantile", q=0.9).isna().all()
    assert res.predict({"x": 0}, times=[4]).iloc[0, 0] == pytest.approx(
        (death > 4).mean(), abs=0.01
    )


def test_a_quantile_that_may_not_be_reached_has_the_limits_that_survival_gives_it():
    res = gompertz_fit([0.31, 0.26], -0.4, 6)

    def lower_limit(time, arm):
        return res.get_prediction({"arm": arm}, times=[time]).conf_int()[0, 0] - 0.5

    found = res.get_prediction({"arm": [0, 1]}, "quantile").summary_frame()
    assert np.isfinite(found["predicted"]).tolist() == [True, False]
    assert np.isinf(found["ci_upper"]).all()
    earliest = [optimize.brentq(lower_limit, 0.1, 100, (arm,)) for arm in (0, 1)]
    assert_allclose(found["ci_lower"], earliest, rtol=2e-3)

    with pytest.warns(UndefinedEstimateWarning, match="may never be reached"):
        ratio = res.get_prediction({"arm": 0}, "quantile", reference={"arm": 1}, contrast="ratio")
    assert ratio.summary_frame().isna().all(axis=None)
    quartiles = res.get_prediction({"arm": 0}, "quantile", reference={"arm": 1}, q=0.25)
    assert quartiles.summary_frame().notna().all(axis=None)


def test_a_standardised_hazard_outlives_the_underflow_of_survival():
    """Only the lower hazard's arm is still alive, and it is half of those who started."""
    res, times = gompertz_fit([0.15, 0.10], 0.5, 4), [20, 40]
    for which, shift in (("hazard", 0), ("cumhaz", np.log(2))):
        lower = res.predict({"arm": 1}, which, times).iloc[0] + shift
        found = res.get_prediction(which=which, times=times, average=True)
        assert_allclose(found.predicted, lower, rtol=1e-9)
        assert np.isfinite(found.se).all()
    late = {"times": [20.0001], "given": 20}
    assert_allclose(res.predict(average=True, **late), res.predict({"arm": 1}, **late).iloc[0])


def test_new_rows_need_the_offset_and_the_response_is_no_covariate():
    data = sx.datasets.simulate_registry(300, rng=0).assign(known=0.5)
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ agec", data, offset="known").fit()
    with pytest.raises(ValueError, match="lack its column 'known'"):
        res.predict({"agec": 0}, times=[5])
    for formula in ("Surv(12 * time, dead) ~ np.log(time)", "Surv(time, cause > 0) ~ cause"):
        with pytest.raises(ValueError, match="would see the future"):
            sx.SurvReg.from_formula(formula, data)


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.FitWarning")
@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.UndefinedEstimateWarning")
@pytest.mark.parametrize("n", [200, 2000])
def test_a_cure_spline_needs_a_plateau_in_the_data(n):
    rng = np.random.default_rng(0)
    death, close = rng.exponential(8, n), rng.uniform(0, 10, n)

    def cure_fraction(death):
        data = pd.DataFrame({"time": np.minimum(death, close), "dead": death < close})
        model = sx.RoystonParmar.from_formula("Surv(time, dead) ~ 1", data, cure=True, bhazard=1e-4)
        return model.fit().predict(which="cure_fraction", average=True).item()

    assert np.isnan(cure_fraction(death))
    assert cure_fraction(np.where(np.arange(n) % 2, np.inf, death / 8)) == pytest.approx(
        0.5, abs=0.05
    )


def test_an_average_is_refused_if_the_offset_changes_within_a_person():
    data = pd.DataFrame({"id": np.repeat(np.arange(50), 2), "start": [0, 1] * 50})
    data = data.assign(stop=data["start"] * (1 + data["id"] / 20) + 1, dead=data["start"])
    res = sx.SurvReg.from_formula(
        "Surv(start, stop, dead) ~ 1", data, id="id", offset="start"
    ).fit()
    with pytest.raises(ValueError, match="'start' changes within a person"):
        res.predict(times=[2], average=True)
    assert 0 < res.predict(times=[2], average=True, offset=0).item() < 1


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.DelayedEntryWarning")
def test_one_early_entrant_does_not_close_a_gap():
    time = np.linspace(2.1, 10, 200)
    data = pd.DataFrame({"entry": np.r_[0.9, np.full(199, 2.0)], "time": time, "cause": 1})
    curves = sx.CumulativeIncidence.from_formula("Surv(entry, time, cause) ~ 1", data).fit()
    assert curves.summary_frame([5])["estimate"].isna().all()
    found = curves.summary_frame([5], given=2)["estimate"].item()
    assert found == pytest.approx((time <= 5).mean())


def test_a_tail_that_may_level_off_leaves_late_quantiles_and_the_mean_open():
    res = gompertz_fit([0.2, 0.2], 0.04, 5)
    assert res.params.iloc[-1] > 0 > res.conf_int().iloc[-1, 0]
    for asked in ({"which": "mean"}, {"which": "quantile", "q": 0.99}):
        found = res.get_prediction({"arm": 0}, **asked)
        assert np.isfinite(found.predicted).all() and np.isinf(found.conf_int()[0, 1])
        assert np.isfinite(found.conf_int(alpha=0.9)).all()

    rising = gompertz_fit([0.2, 0.1], 0.6, 5)
    assert np.isfinite(rising.get_prediction({"arm": [0, 1]}, "mean").conf_int()).all()
    assert np.isfinite(rising.get_prediction(which="mean", average=True).conf_int()).all()
    with pytest.warns(UndefinedEstimateWarning, match="means may be infinite"):
        gap = gompertz_fit([0.2, 0.1], 0.04, 5).get_prediction(
            {"arm": 1}, "mean", reference={"arm": 0}
        )
    assert np.isnan(gap.conf_int()).all()


@pytest.mark.parametrize("which", ["survival", "failure"])
def test_survival_that_rounds_to_0_has_the_limits_of_its_log(which):
    res, asked = gompertz_fit([0.2, 0.2], 0.04, 5), {"exog": {"arm": 0}, "times": [3, 200]}
    survival = np.exp(-res.get_prediction(which="cumhaz", **asked).conf_int())
    assert res.predict(**asked).iloc[0, 1] == 0 and survival[1, 0] > 0.5
    expected = survival[:, ::-1] if which == "survival" else 1 - survival
    assert_allclose(res.get_prediction(which=which, **asked).conf_int(), expected, atol=1e-9)


def test_a_level_that_is_wholly_cured_is_as_uncertain_as_its_few_patients():
    rng = np.random.default_rng(0)
    death = np.where(rng.random(500) < 0.5, np.inf, rng.exponential(1, 500))
    death[:7] = np.inf
    data = pd.DataFrame({"time": death.clip(max=8), "dead": death < 8, "rare": np.arange(500) < 7})
    with pytest.warns(FitWarning):
        res = sx.MixtureCure.from_formula("Surv(time, dead) ~ 1", data, cure_formula="rare").fit()
    lower = res.get_prediction({"rare": True}, times=[8]).conf_int()[0, 0]
    # The likelihood of seven survivors is the seventh power of survival.
    assert lower == pytest.approx(np.exp(-3.841 / 2 / 7), abs=0.01)


@pytest.mark.parametrize("model", [sx.SurvReg, sx.FineGray])
def test_limits_do_not_depend_on_whether_the_level_without_events_is_the_reference(model):
    data, limits = sx.datasets.simulate_registry(500, rng=2), []
    data.loc[:6, ["dead", "time"]] = 0, 6.5
    for label in "az":
        data["g"] = np.where(data.index < 7, label, np.where(data.index % 2, "b", "c"))
        with pytest.warns(FitWarning):
            res = model.from_formula("Surv(time, dead) ~ g", data).fit()
        found = [
            res.get_prediction({"g": label}, times=[5], reference=r) for r in (None, {"g": "b"})
        ]
        limits.append(np.vstack([own.conf_int() for own in found]))
    assert_allclose(*limits, atol=0.02)
    assert (np.diff(limits[0]) > 0.2).all()


@pytest.mark.parametrize("term", ["I(1 * (dep == 3))", "dep.isin([4, 5]).astype(int)"])
def test_a_step_at_single_values_has_no_marginal_effect(term):
    data = sx.datasets.simulate_registry(300, rng=1)
    res = sx.SurvReg.from_formula(f"Surv(time, dead) ~ agec + {term}", data).fit()
    with pytest.warns(UndefinedEstimateWarning, match="no marginal effect of 'dep'"):
        assert res.get_margeff(times=[5]).summary_frame().index.tolist() == ["agec"]


@pytest.mark.parametrize(
    ("model", "terms"),
    [(sx.SurvReg, "days"), (sx.FineGray, "age + age_at_exit"), (sx.KaplanMeier, "I(time > 2)")],
)
def test_the_exit_time_is_no_covariate_under_any_name(model, terms):
    data = sx.datasets.simulate_registry(300, rng=1).eval("age_at_exit = age + time")
    data["days"] = (365.25 * data["time"]).round()
    with pytest.raises(ValueError, match="see the future"):
        model.from_formula(f"Surv(time, dead) ~ {terms}", data).fit()


def test_a_square_root_has_no_marginal_effect_at_zero():
    formula = "Surv(years, status) ~ I(age ** 2) + np.log1p(er) + np.sqrt(pgr)"
    res = sx.SurvReg.from_formula(formula, sx.datasets.load_gbsg()).fit()
    with pytest.warns(UndefinedEstimateWarning, match="no marginal effect of 'pgr'"):
        assert list(res.get_margeff(times=[5]).summary_frame().index) == ["age", "er"]


def test_a_flat_spline_does_not_make_a_long_tail_a_cure():
    rng = np.random.default_rng(1)
    time = np.minimum(6 * rng.weibull(0.6, 6000), rng.exponential(40, 6000))
    data = pd.DataFrame({"time": np.minimum(time, 5), "dead": time < 5, "rate": 0.025})
    model = sx.RoystonParmar.from_formula("Surv(time, dead) ~ 1", data, bhazard="rate", cure=True)
    with pytest.warns(UserWarning, match="cannot identify cure"):
        assert np.isnan(model.fit().predict({}, "cure_fraction")).all()


def test_a_cluster_may_be_spelled_as_text_but_not_waned_to():
    data = sx.datasets.simulate_registry(1000, rng=0)
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ 1", data, groups="hospital").fit()
    as_text, as_number, new = (res.predict({"hospital": h}, times=[5]) for h in ("3", 3, 999))
    assert as_text.equals(as_number) and not as_text.equals(new)
    with pytest.raises(ValueError, match="wane_to cannot change the cluster"):
        res.predict(times=[5], waning=(1, 2), wane_to={"hospital": 2})
