"""Intervals and tests with few clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sm_excess as sx
from sm_excess.estimation.covariance import BootstrapResults
from tests.support import read_data

DATA = read_data("own/registry").head(1500).assign(region=lambda d: d["hospital"] % 6)
DATA["treated"] = DATA["region"] % 2
BY_REGION = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}


def constant_hazard(terms, data=DATA, **keywords):
    formula = f"Surv(time, dead) ~ {terms}"
    return sx.FlexibleHazard.from_formula(formula, data, baseline="piecewise", **keywords)


def test_the_jackknife_of_a_rate_ratio_by_hand(tmp_path):
    totals = DATA.groupby(["treated", "region"])[["dead", "time"]].sum()
    arm = totals.groupby("treated").transform("sum")
    without = (arm - totals) / arm
    steps = (without["dead"] / without["time"] - 1) * np.repeat([-1, 1], 3)
    se = np.sqrt(5 * steps.var(ddof=0))

    constant_hazard("treated").fit(**BY_REGION).to_json(tmp_path / "fit.json")
    res = sx.load_json(tmp_path / "fit.json")
    estimate = res.params["treated"]
    limits, pvalue = stats.t.interval(0.95, 5, estimate, se), 2 * stats.t.sf(abs(estimate) / se, 5)
    assert_allclose(res.conf_int().loc["treated"], limits, rtol=1e-6)
    assert_allclose(res.exp_params().loc["treated"].iloc[1:], np.exp(limits), rtol=1e-6)
    assert_allclose(res.delta_method(lambda p: p["treated"]).conf_int(), [limits], rtol=1e-6)
    assert_allclose(res.summary2().tables[1].loc["treated", "P>|t|"], pvalue, rtol=1e-6)
    assert_allclose(res.wald_test_terms().table.loc["treated", "pvalue"], pvalue, rtol=1e-6)
    for test in (res.t_test, res.wald_test, res.f_test):
        assert_allclose(test("treated").pvalue, pvalue, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "status", "keywords"),
    [
        (sx.SurvReg, "dead", {"bhazard": "rate", "weights": "weight"}),
        (sx.SurvReg, "dead", {"groups": "hospital", "frailty": "gamma"}),
        (sx.FineGray, "cause", {"strata": "male"}),
        (sx.LogitCIF, "cause", {}),
        (sx.CauseSpecific, "cause", {"model": sx.SurvReg}),
    ],
)
def test_the_errors_are_near_those_of_refits_without_each_cluster(model, status, keywords):
    def build(data):
        return model.from_formula(f"Surv(time, {status}) ~ agec + dep", data, **keywords)

    refits = pd.DataFrame([build(DATA[DATA["region"] != g]).fit().params for g in range(6)])
    ratios = build(DATA).fit(**BY_REGION).bse / np.sqrt(5 * refits.var(ddof=0))
    assert_allclose(ratios.filter(regex="agec|dep"), 1, atol=0.05)


def test_the_baseline_of_fine_gray_has_the_coefficients_jackknife():
    res = sx.FineGray.from_formula("Surv(time, cause) ~ agec + treated", DATA).fit(**BY_REGION)
    assert_allclose(res.standard_errors(), res.bse, rtol=1e-6)


def test_a_joint_test_is_hotellings_and_keeps_its_size():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(100):
        data = pd.DataFrame(rng.normal(size=(240, 3)), columns=list("abc"))
        data = data.assign(time=rng.exponential(size=240), dead=1, region=np.arange(240) % 6)
        test = constant_hazard("a + b + c", data).fit(**BY_REGION).wald_test("a, b, c")
        rejected.append(test.pvalue < 0.05)
    assert (test.df_num, test.df_denom) == (3, 3)
    assert 0 < np.mean(rejected) < 0.1


def test_what_one_cluster_alone_determines_has_no_error():
    res = constant_hazard("agec + I(region == 2)").fit(**BY_REGION)
    assert res.bse.isna().tolist() == [False, True, False]


def test_without_the_correction_the_quantiles_are_normal():
    plain = {"groups": "region", "use_correction": False}
    res = constant_hazard("treated").fit(cov_type="cluster", cov_kwds=plain)
    assert_allclose(res.bse, res.bsejhj)
    assert_allclose(res.pvalues, 2 * stats.norm.sf(abs(res.tvalues)))


def test_the_bootstrap_of_six_clusters_is_nearly_as_wide_as_students_interval():
    res = constant_hazard("1").fit(**BY_REGION)
    resampled = res.bootstrap(300, rng=0).conf_int(0.2)
    assert_allclose(np.diff(resampled), np.diff(res.conf_int(0.2)), rtol=0.15)


def test_a_hundred_replicates_of_six_clusters_cover_their_mean():
    rng = np.random.default_rng(0)
    means = rng.normal(size=(1000, 6))
    replicates = np.take_along_axis(means[..., None], rng.integers(6, size=(1000, 6, 100)), axis=1)
    limits = BootstrapResults(pd.DataFrame(replicates.mean(axis=1).T), 0, 6).conf_int()
    assert 0.925 < np.mean((limits[0] < 0) & (limits[1] > 0)) < 0.97


def six_hospitals():
    """So many deaths in each hospital that its log rate is as good as known."""
    rng, hospital = np.random.default_rng(0), np.repeat(np.arange(6), 500)
    time = rng.exponential(size=3000) / np.exp([-0.9, 0.2, 0.7, -0.4, 0.1, 1.0])[hospital]
    columns = {"time": time, "dead": 1, "hospital": hospital, "treated": hospital % 2}
    return pd.DataFrame(columns).assign(age=rng.normal(60, 10, 3000))


@pytest.mark.parametrize(
    ("term", "keywords"), [("", {"groups": "hospital"}), (" + ranef(hospital)", {})]
)
def test_a_random_effect_of_six_hospitals_gives_the_t_test_of_their_rates(term, keywords, tmp_path):
    data = six_hospitals()
    log_rates = -np.log(data.groupby("hospital")["time"].mean().to_numpy())
    arms = log_rates[1::2], log_rates[::2]
    margin = stats.t.isf(0.025, 4) * np.sqrt(sum(arm.var(ddof=1) / 3 for arm in arms))
    expected = arms[0].mean() - arms[1].mean() + np.array([-margin, margin])

    constant_hazard("treated + age" + term, data, **keywords).fit().to_json(tmp_path / "fit.json")
    res = sx.load_json(tmp_path / "fit.json")
    limits, pvalue = res.conf_int().loc["treated"], res.pvalues["treated"]
    assert_allclose(limits, expected, rtol=0.02)
    assert_allclose(res.t_test("treated").conf_int(), [limits])
    assert_allclose(res.delta_method(lambda p: p["treated"]).conf_int(), [limits], rtol=1e-5)
    assert_allclose(res.wald_test("treated").pvalue, pvalue)
    assert_allclose(res.wald_test_terms().table.loc["treated", "pvalue"], pvalue)
    row = {"treated": 1, "age": 60} | ({"hospital": 0} if term else {})
    ratio = res.get_prediction(row, "hazard", [1], reference={"treated": 0}, contrast="ratio")
    assert_allclose(np.log(ratio.conf_int()), [limits], rtol=1e-5)
    # Age is compared within hospitals, so its limits stay normal.
    normal = stats.norm.interval(0.95, res.params["age"], res.bse["age"])
    assert_allclose(res.conf_int().loc["age"], normal, rtol=1e-3)


@pytest.mark.parametrize(
    ("term", "keywords"), [("", {"groups": "hospital"}), (" + ranef(hospital)", {})]
)
def test_an_average_over_six_hospitals_has_students_interval_of_their_means(term, keywords):
    data = six_hospitals()
    alive = (data["time"] > 1).groupby(data["hospital"]).mean()
    res = constant_hazard("1" + term, data, **keywords).fit()
    limits = res.get_prediction(times=[1], average=True).conf_int()
    assert_allclose(np.diff(limits), 2 * stats.t.isf(0.025, 5) * alive.sem(), rtol=0.15)


def test_each_cause_has_the_limits_of_its_own_fit_with_few_clusters():
    formula, keywords = "Surv(time, {}) ~ treated + ranef(region)", {"dist": "exponential"}
    joint = sx.CauseSpecific.from_formula(
        formula.format("cause"), DATA, model=sx.SurvReg, **keywords
    ).fit(cov_type="corrected")
    own = sx.SurvReg.from_formula(formula.format("cause == 1"), DATA, **keywords).fit()
    assert_allclose(joint.conf_int().iloc[1], own.conf_int().iloc[1], rtol=1e-4)


def test_forty_clusters_of_which_four_hold_most_patients_get_the_jackknife():
    data = DATA.head(980).assign(region=np.repeat(np.arange(40), [200] * 4 + [5] * 36))
    totals = data.groupby("region")[["dead", "time"]].sum()
    without = 1 - totals / totals.sum()
    steps = without["dead"] / without["time"] - 1
    res = constant_hazard("1", data).fit(**BY_REGION)
    assert_allclose(res.bse, np.sqrt(39 * steps.var(ddof=0)), rtol=1e-6)


def test_a_random_slope_of_six_hospitals_gives_the_t_test_of_their_slopes():
    data = six_hospitals().assign(z=lambda d: (d["age"] - 60) / 10)
    data["time"] /= np.exp(
        np.array([-0.8, 0.5, 0.6, -0.5, -0.2, 0.9])[data["hospital"]] * data["z"]
    )
    own = pd.DataFrame([constant_hazard("z", d).fit().params for _, d in data.groupby("hospital")])
    res = constant_hazard("z", data, groups="hospital", re_formula="z").fit()
    widths = 2 * stats.t.isf(0.025, 5) * own.sem()
    assert_allclose(np.diff(res.conf_int())[:2, 0], widths, rtol=0.05)


def test_a_rare_level_in_one_cluster_leaves_the_overall_average_its_limits():
    data = sx.datasets.simulate_registry(3000, rng=0).assign(region=np.arange(3000) % 10)
    data["rare"] = data.index.isin(data.query("region == 0 and dead == 1").index[:2])
    with_level, without = (
        sx.SurvReg.from_formula(f"Surv(time, dead) ~ {terms}", data)
        .fit(**BY_REGION)
        .get_prediction(times=[5], average=True)
        for terms in ("agec + rare", "agec")
    )
    assert_allclose(with_level.conf_int(), without.conf_int(), atol=0.002)
