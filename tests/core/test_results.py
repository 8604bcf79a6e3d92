"""Results as statsmodels users know them."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import sm_excess as sx
from tests.cases import CASES, VARIANTS, WITH_CAUSES, WITH_OWN, cohort, over, tolerant

pytestmark = tolerant


@over(WITH_OWN)
def test_everything_is_labelled(case):
    res = case.fit_with_scale
    names, k = res.model.exog_names, len(res.params)
    assert names[-1] == "log_bhazard_scale"
    for labelled in (
        res.params,
        res.bse,
        res.pvalues,
        res.conf_int(),
        res.cov_params(),
        res.exp_params(),
    ):
        assert list(labelled.index) == names
    assert_allclose(res.cov_params(), np.linalg.inv(-res.model.hessian(res.params)), rtol=1e-6)
    assert_allclose(res.pvalues, 2 * stats.norm.sf(abs(res.params / res.bse)))
    assert_allclose(res.exp_params(0.1).iloc[:, 1:], np.exp(res.conf_int(0.1)))
    assert (res.df_model, res.df_resid, res.edf) == (k - 1, 3000 - k, k)
    assert_allclose([res.aic, res.bic], [2 * k - 2 * res.llf, np.log(3000) * k - 2 * res.llf])


@over(WITH_OWN)
def test_wald_and_likelihood_ratio_tests(case):
    full = case.fit("Surv(time, dead) ~ agec + region", bhazard="rate")
    small = case.fit("Surv(time, dead) ~ agec", bhazard="rate")
    name, levels = case.prefix + "agec", [n for n in full.params.index if "region" in n]
    assert full.t_test(f"{name} = 0").pvalue == pytest.approx(full.pvalues[name])
    table = full.wald_test_terms().table
    assert table["df_constraint"].sum() == len(full.params)
    by_hand = full.params[levels] @ np.linalg.solve(
        full.cov_params().loc[levels, levels], full.params[levels]
    )
    assert table.loc[case.prefix + "region", "statistic"] == pytest.approx(by_hand)
    assert full.wald_test(", ".join(levels), scalar=True).statistic == pytest.approx(by_hand)
    statistic = 2 * (full.llf - small.llf)
    assert full.compare_lr_test(small) == pytest.approx((statistic, stats.chi2.sf(statistic, 2), 2))
    assert sx.compare({"full": full, "small": small}).loc["small", "aic"] == small.aic


def test_likelihoods_that_do_not_compare():
    case = CASES["royston_parmar"]
    full, smaller = case.fit_with_rates, "Surv(time, dead) ~ agec"
    for other, reason in [
        (case.fit(smaller, bhazard="rate", cum_bhazard="cumrate"), "cumulative hazard"),
        (case.fit(smaller), "all-cause"),
        (case.fit(smaller, bhazard=cohort()["rate"] / 2), "different population rates"),
        (case.fit(smaller, cohort()[1:], bhazard="rate"), "different rows"),
    ]:
        with pytest.raises(ValueError, match=reason):
            full.compare_lr_test(other)
        with pytest.warns(UserWarning, match=reason):
            sx.compare([full, other])
    with pytest.raises(ValueError, match="fewer parameters"):
        case.fit(smaller, bhazard="rate").compare_lr_test(full)
    with pytest.raises(ValueError, match="no true likelihood"):
        case.fit(weights="weight").compare_lr_test(case.fit(smaller, weights="weight"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cov_kwds": {"groups": cohort()["clinic"].to_numpy()}},
        {
            "cov_type": "cluster",
            "cov_kwds": {"groups": cohort()["clinic"].to_numpy(), "use_correction": False},
        },
    ],
)
def test_a_constant_hazard_is_statsmodels_poisson_regression(options):
    data, terms = cohort(), "C(region, Treatment('west')) * agec + male:bs(age, df=4)"
    ours = sx.FlexibleHazard.from_formula(f"Surv(time, dead) ~ {terms}", data, baseline="piecewise")
    design = patsy.dmatrix(terms, data, return_type="dataframe")
    assert ours.exog_names == list(design.columns)
    assert_allclose(ours.exog, design)
    poisson = sm.Poisson(data["dead"], design, exposure=data["time"]).fit(disp=0, **options)
    res = ours.fit(**options)
    assert_allclose(res.params, poisson.params, rtol=1e-6)
    assert_allclose(res.cov_params(), poisson.cov_params(), rtol=1e-5)


def test_pairwise_comparisons_of_levels(registry):
    res = sx.FlexibleHazard.from_formula(
        "Surv(time, dead) ~ agec + stage", registry, baseline="piecewise"
    ).fit()
    design = patsy.dmatrix("agec + stage", registry, return_type="dataframe")
    poisson = sm.Poisson(registry["dead"], design, exposure=registry["time"]).fit(disp=0)
    frame = res.t_test_pairwise("stage").result_frame
    assert list(frame.index) == ["B-A", "C-A", "D-A", "C-B", "D-B", "D-C"]
    wanted = poisson.t_test("stage[T.D] - stage[T.B]")
    assert_allclose(
        frame.loc["D-B"].iloc[:2].astype(float), np.ravel([wanted.effect, wanted.sd[0]]), 1e-6
    )
    with pytest.raises(ValueError, match="one of 'stage'"):
        res.t_test_pairwise("agec")


def test_delta_method_with_labels(gbsg):
    res = sx.RoystonParmar.from_formula("Surv(years, status) ~ hormon + age", gbsg).fit()
    frame = res.delta_method(
        lambda p: {"ratio": np.exp(p["hormon"]), "decade": 10 * p["age"]}
    ).summary_frame()
    wanted = [np.exp(res.params["hormon"]) * res.bse["hormon"], 10 * res.bse["age"]]
    assert list(frame.index) == ["ratio", "decade"]
    assert_allclose(frame["se"], wanted, rtol=1e-7)


@over(VARIANTS)
def test_the_summary(case):
    res = case.fit_with_rates
    first, second = res.summary(), res.summary2()
    text = first.as_text()
    for expected in (
        "3000",
        f"{cohort()['dead'].sum()}",
        f"{cohort()['time'].sum():.1f}",
        "Baseline",
    ):
        assert expected in text
    assert f"{res.llf:.3f}" in text
    assert f"{res.aic:.3f}" in text
    assert max(len(line) for line in text.splitlines()) <= 80
    assert second.as_text() == text
    assert_allclose(second.tables[1]["Coef."], res.params)
    assert first.tables[1].data[1][0] == res.params.index[0]


def test_only_proportional_terms_are_shown_as_ratios(registry):
    formula = "Surv(time, dead) ~ ns(age, 2) + male + stage + dep"
    res = sx.RoystonParmar.from_formula(formula, registry, tvc="dep").fit()
    assert list(res.exp_params(ratios_only=True).index) == [
        *(f"stage[T.{s}]" for s in "BCD"),
        "male",
    ]
    assert "Hazard ratios" in res.summary().as_text()
    assert (
        "Odds ratios"
        in sx.RoystonParmar.from_formula(formula, registry, link="po").fit().summary().as_text()
    )
    assert (
        "ratios"
        not in sx.RoystonParmar.from_formula(formula, registry, link="probit")
        .fit()
        .summary()
        .as_text()
    )


@over({name: VARIANTS[name] for name in ("tneh", "mixture", "rp_cure")})
def test_the_summary_of_a_cure_model(case):
    res = case.fit_with_rates
    row = {"agec": round(cohort()["agec"].mean(), 2), "male": cohort()["male"].mode()[0]}
    text = " ".join(res.summary().as_text().split())
    assert f"Cure is shown for agec = {row['agec']:g}, male = {row['male']}" in text
    assert f"Cure fraction {res.predict(row, 'cure_fraction').item():.4f}" in text
    assert f"Time to cure {res.predict(row, 'ttc').item():.4f}" in text


def test_the_typical_row_of_grouped_variables():
    data = cohort()
    res = CASES["mixture"].fit("Surv(time, dead) ~ I(age > 60) + C(weight)", data, bhazard="rate")
    shown = f"age = {data['age'].mean():.1f}, weight = {data['weight'].mode()[0]}"
    assert shown in res.summary().extra_txt


@over(WITH_CAUSES)
def test_labels_stay_text(case):
    data = cohort().replace({"north": "0", "south": "<script>&", "west": r"\input{x}_50%$"})
    res = case.fit("Surv(time, dead) ~ region", data, bhazard="rate")
    for method in (res.summary, res.summary2):
        summary = method(title="<i>#1", yname="<b>")
        html, latex = summary.as_html(), summary.as_latex()
        assert "&lt;script&gt;&amp;" in html
        assert not any(tag in html for tag in ("<script>", "<i>", "<b>"))
        assert r"\textbackslash{}input\{x\}\_50\%\$" in latex
        assert r"\input" not in latex
        assert latex.count(r"\begin{tabular}") == html.count("<table")
        assert summary._repr_html_() == html


def test_tables_of_several_models():
    stargazer = pytest.importorskip("stargazer.stargazer")
    fits = [case.fit_with_rates for case in WITH_OWN.values()]
    table = summary_col(fits, info_dict={"AIC": lambda res: f"{res.aic:.1f}"}).as_text()
    html = stargazer.Stargazer(fits).render_html()
    for res in fits:
        assert f"{res.params.iloc[-1]:.4f}" in table
        assert f"{res.aic:.1f}" in table
        assert f"{res.params.iloc[-1]:.3f}" in html


@over(WITH_OWN)
def test_residuals(case):
    data = cohort()
    res = case.fit_with_table
    total = res.predict(which="cumhaz") + data["cumrate"]
    assert_allclose(res.cox_snell_residuals, total, atol=1e-6)
    assert_allclose(res.martingale_residuals, data["dead"] - total, atol=1e-6)
    with pytest.raises(ValueError, match="cum_bhazard"):
        _ = case.fit_with_rates.martingale_residuals


@pytest.mark.parametrize(
    "response", ["Surv(time, dead)", "Surv(entry, time, dead)", "Interval(left, right)"]
)
@pytest.mark.parametrize("model", [sx.RoystonParmar, sx.FlexibleHazard])
def test_martingale_residuals_are_the_score_of_a_proportional_term(model, response, registry):
    res = model.from_formula(f"{response} ~ agec", registry, subset="time > entry").fit()
    assert_allclose(res.martingale_residuals, res.model.score_obs(res.params)[:, 0], atol=1e-9)


@pytest.mark.parametrize("frailty", ["normal", "gamma"])
def test_residuals_with_a_random_effect_sum_to_zero(frailty, registry):
    model = sx.RoystonParmar.from_formula(
        "Surv(time, dead) ~ agec", registry, groups="hospital", frailty=frailty
    )
    residuals = model.fit().martingale_residuals
    assert isinstance(residuals, pd.Series)
    assert residuals.sum() == pytest.approx(0, abs=1e-5)
