"""What is particular to each parametric model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import sm_excess as sx
from tests.cases import VARIANTS, cohort, ignoring, over
from tests.support import assert_same_fit

FORMULA = "Surv(time, dead) ~ agec + stage"
TIMES = np.array([0.3, 1.0, 4.0])


def test_default_knots_are_quantiles_of_the_log_event_times(registry):
    logs = np.log(registry["time"][registry["dead"] == 1])
    model = sx.RoystonParmar.from_formula(FORMULA, registry, df=4)
    assert_allclose(model.knots, np.exp(np.quantile(logs, [0.25, 0.5, 0.75])))
    assert_allclose(model.bounds, np.exp([logs.min(), logs.max()]), rtol=1e-3)
    assert model.bounds[1] > np.exp(logs.max())
    cure = sx.RoystonParmar.from_formula(FORMULA, registry, df=2, cure=True, bhazard="rate")
    assert_allclose(cure.knots, np.exp(np.quantile(logs, [0.5, 0.95])))


@ignoring("The fitted excess hazard is negative")
@over(
    {
        name: VARIANTS[name]
        for name in (
            "royston_parmar",
            "rp_ah",
            "rp_cure",
            "rp_tvc",
            "flexible_hazard",
            "fh_weibull",
        )
    }
)
def test_knots_can_be_passed_back(case):
    res = case.fit_with_rates
    assert_same_fit(case.fit(bhazard="rate", **case.same_knots(res)), res)


def test_three_ways_to_the_weibull_model(registry):
    fits = [
        sx.RoystonParmar.from_formula(FORMULA, registry, df=1).fit(),
        sx.RoystonParmar.from_formula(FORMULA, registry, time_formula="np.log(time)").fit(),
        sx.FlexibleHazard.from_formula(FORMULA, registry, baseline="weibull").fit(),
    ]
    assert_allclose([res.llf for res in fits], fits[0].llf, rtol=1e-10)
    assert_allclose([res.bse["agec"] for res in fits], fits[0].bse["agec"], rtol=1e-7)


@pytest.mark.parametrize(("theta", "link"), [(0, "ph"), (1e-9, "ph"), (1, "po")])
def test_the_aranda_ordaz_link_spans_hazards_and_odds(theta, link, registry):
    general = sx.RoystonParmar.from_formula(FORMULA, registry, link="ao", theta=theta).fit()
    assert_same_fit(general, sx.RoystonParmar.from_formula(FORMULA, registry, link=link).fit())


@pytest.mark.parametrize(
    ("link", "function"),
    [
        ("po", lambda s: -special.logit(s)),
        ("probit", lambda s: -special.ndtri(s)),
        ("ah", lambda s: -np.log(s)),
    ],
)
def test_the_link_of_survival(link, function, registry):
    res = sx.RoystonParmar.from_formula("Surv(time, dead) ~ male", registry, link=link).fit()
    rows = {"male": [0, 1]}
    linked = res.predict(rows, "link", TIMES).to_numpy()
    assert_allclose(linked, function(res.predict(rows, times=TIMES)))
    assert_allclose(linked[1] - linked[0], res.params["male"] * (TIMES if link == "ah" else 1))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sx.RoystonParmar, {}),
        (sx.RoystonParmar, {"link": "ah"}),
        (sx.FlexibleHazard, {"knots": [2]}),
    ],
)
def test_a_time_varying_factor_is_a_fit_for_each_level(model, options, registry):
    joint = model.from_formula("Surv(time, dead) ~ sex", registry, tvc="sex", **options).fit()
    knots = options | {"knots": joint.model.knots, "bounds": joint.model.bounds}
    apart = [
        model.from_formula("Surv(time, dead) ~ 1", rows, **knots).fit()
        for _, rows in registry.groupby("sex")
    ]
    assert joint.llf == pytest.approx(sum(res.llf for res in apart))
    assert "sex[T.male]:time_1" in joint.params
    assert "sex:time" in joint.wald_test_terms().table.index


def test_tvc_df_follows_the_order_written(registry):
    for sizes in ([2, 1], {"stage": 1, "agec": 2}):
        model = sx.RoystonParmar.from_formula(FORMULA, registry, tvc="agec + stage", tvc_df=sizes)
        varying = {name for name in model.exog_names if ":" in name}
        assert varying == {"agec:time_1", "agec:time_2", *(f"stage[T.{s}]:time_1" for s in "BCD")}


def test_time_formula_with_a_rescaled_time_and_a_factor(gbsg):
    data = gbsg.assign(arm=np.where(gbsg["hormon"], "treated", "control"))
    bounds = np.array([50, 2500])
    terms = f"ns(np.log(rfstime), df=3, bounds={np.log(bounds).tolist()})"
    terms += " + I(1.0 * (arm == 'treated')):np.log(rfstime)"
    days = sx.RoystonParmar.from_formula(
        "Surv(rfstime / 365.24, status) ~ arm", data, time_formula=terms
    ).fit()
    spline = sx.RoystonParmar.from_formula(
        "Surv(years, status) ~ arm", data, tvc="arm", tvc_df=1, bounds=bounds / 365.24
    ).fit()
    assert days.llf == pytest.approx(spline.llf)
    rows = {"arm": ["treated", "control"]}
    assert_allclose(
        days.predict(rows, "hazard", TIMES), spline.predict(rows, "hazard", TIMES), rtol=1e-6
    )


def test_the_coefficients_of_a_cure_spline_are_rstpm2s(registry):
    """rstpm2 1.6.9: stpm2(df=5, bhazard=rate, cure=TRUE)."""
    res = sx.RoystonParmar.from_formula(FORMULA, registry, df=5, cure=True, bhazard="rate").fit()
    assert_allclose(res.params[-5:], [6.7390, 7.1051, 2.1636, 12.8664, 6.6156], atol=2e-4)


def test_a_cure_spline_ends_at_its_upper_bound(registry):
    res = sx.RoystonParmar.from_formula(FORMULA, registry, df=4, cure=True, bhazard="rate").fit()
    after = res.model.bounds[1] * np.array([1, 1.01, 50])
    assert_allclose(res.predict(registry[:2], "hazard", after), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (sx.RoystonParmar, {"link": "logit"}, "link must be one of"),
        (sx.RoystonParmar, {"link": "ao"}, "theta"),
        (sx.RoystonParmar, {"df": 0}, "df must be"),
        (sx.RoystonParmar, {"df": 5, "knots": [1]}, "not both"),
        (sx.RoystonParmar, {"knots": [1, 99]}, "between the bounds"),
        (sx.RoystonParmar, {"bounds": [0, 5]}, "above 0"),
        (sx.RoystonParmar, {"cure": True}, "background mortality"),
        (sx.RoystonParmar, {"tvc": "agec", "tvc_df": [1, 2]}, "one for each of 'agec'"),
        (sx.RoystonParmar, {"time_formula": "np.log(age)"}, "time column"),
        (sx.RoystonParmar, {"time_formula": "np.log(time)", "cure": True}, "replaces the baseline"),
        (sx.FlexibleHazard, {"degree": 4}, "degree must be"),
        (sx.FlexibleHazard, {"df": 2}, "at least 3"),
        (sx.FlexibleHazard, {"baseline": "weibull", "knots": [1]}, "no knots"),
        (sx.TNEH, {"link": "logit"}, "link must be"),
        (sx.TNEH, {"alpha_formula": "dead ~ agec"}, "only a right side"),
        (sx.MixtureCure, {"dist": "cauchy"}, "dist must be"),
    ],
)
def test_bad_keywords(model, keywords, message, registry):
    with pytest.raises(ValueError, match=message):
        model.from_formula(FORMULA, registry, **keywords)


def test_piecewise_hazards_are_deaths_over_time_in_right_closed_bands():
    data = pd.DataFrame({"t": [0.5, 1, 1, 2, 3], "d": [1, 1, 0, 1, 0]})
    res = sx.FlexibleHazard.from_formula(
        "Surv(t, d) ~ 1", data, baseline="piecewise", knots=[1]
    ).fit()
    assert_allclose(
        res.predict(data[:1], "hazard", [0.2, 1, 1.01]).iloc[0], [2 / 4.5, 2 / 4.5, 1 / 3]
    )


def test_a_b_spline_is_held_constant_past_its_bound(registry):
    res = sx.FlexibleHazard.from_formula(FORMULA, registry, knots=[1]).fit()
    end, row = res.model.bounds[1], registry[:1]
    with pytest.warns(UserWarning, match="held constant"):
        hazard, cumhaz = (
            res.predict(row, which, [end, end + 5]).iloc[0].to_numpy()
            for which in ("hazard", "cumhaz")
        )
    with pytest.warns(UserWarning, match="held constant"):
        res.predict(row, "quantile", q=0.99)
    assert hazard[1] == pytest.approx(hazard[0])
    assert cumhaz[1] - cumhaz[0] == pytest.approx(5 * hazard[0])


def test_raw_powers_of_age_converge_to_the_fit_of_scaled_ones(registry):
    def fit(x, knot):
        formula = (
            f"Surv(time, dead) ~ {x} + I({x}**2) + I(({x} - {knot})**2 * ({x} > {knot})) + stage"
        )
        return sx.FlexibleHazard.from_formula(
            formula, registry, knots=[1], tvc=x, bhazard="rate"
        ).fit()

    raw, scaled = fit("age", 70), fit("agec", 0)
    assert raw.converged
    assert raw.llf == pytest.approx(scaled.llf, abs=1e-7)


def test_the_tneh_hazard_is_its_formula():
    res = sx.TNEH.from_formula("Surv(time, dead) ~ 1", cohort(), bhazard="rate").fit()
    tau, alpha, beta = res.params[["tau_Intercept", "alpha_Intercept", "beta"]]
    times, row = np.r_[TIMES, tau + 1], cohort()[:1]
    x = np.minimum(times / tau, 1)
    assert_allclose(
        res.predict(row, "hazard", times).iloc[0], x ** (alpha - 1) * (1 - x) ** (beta - 1)
    )
    cumhaz = tau * special.beta(alpha, beta) * special.betainc(alpha, beta, x)
    assert_allclose(res.predict(row, "cumhaz", times).iloc[0], cumhaz)


@ignoring("The data cannot identify cure")
@pytest.mark.parametrize("dist", ["weibull", "exp_weibull", "lognormal", "loglogistic"])
@pytest.mark.parametrize(
    ("mixture", "cure_link"),
    [(True, "logit"), (False, "logit"), (True, "loglog"), (False, "loglog")],
)
def test_mixture_survival_is_its_formula(dist, mixture, cure_link):
    options = {"dist": dist, "mixture": mixture, "cure_link": cure_link, "cure_formula": "agec"}
    res = sx.MixtureCure.from_formula(
        "Surv(time, dead) ~ agec", cohort(), bhazard="rate", **options
    ).fit()
    p = res.params
    level, shape, cure = (
        p["Intercept"] + p["agec"],
        np.exp(p["log_shape"]),
        p["cure_Intercept"] + p["cure_agec"],
    )
    scale = np.exp(-level / shape)
    uncured = {
        "weibull": stats.weibull_min(shape, scale=scale),
        "exp_weibull": stats.exponweib(np.exp(p.get("log_power", 0)), shape, scale=np.exp(-level)),
        "lognormal": stats.lognorm(1 / shape, scale=scale),
        "loglogistic": stats.fisk(shape, scale=scale),
    }[dist].sf(TIMES)
    cured = special.expit(cure) if cure_link == "logit" else np.exp(-np.exp(cure))
    wanted = cured + (1 - cured) * uncured if mixture else cured ** (1 - uncured)
    assert res.converged
    assert_allclose(res.predict({"agec": 1}, times=TIMES).iloc[0], wanted)


CURE_MODELS = {name: VARIANTS[name] for name in ("tneh", "tneh_identity", "mixture", "rp_cure")}


@over(CURE_MODELS)
@pytest.mark.parametrize("kind", ["short follow-up", "no plateau"])
def test_data_that_cannot_identify_cure(case, kind):
    data = cohort()
    death, end = data["time"].where(data["dead"] == 1, np.inf), 2.0
    if kind == "no plateau":
        death, end = np.random.default_rng(0).exponential(6, len(data)), 10.0
    data = data.assign(time=np.minimum(death, end), dead=death < end)
    with pytest.warns(ConvergenceWarning) as caught:
        res = case.fit(data=data, bhazard="rate")
    assert any(
        "follow-up is too short, or survival has no plateau" in str(w.message) for w in caught
    )
    assert "cannot identify cure" in res.summary().as_text()


def test_tau_beyond_the_follow_up():
    data = sx.datasets.simulate_tneh(6000, rng=2, tau=(25, 0, 0), beta=8)
    with pytest.warns(ConvergenceWarning) as caught:
        sx.TNEH.from_formula(
            "Surv(time, dead) ~ 1", data, alpha_formula="agec", bhazard="rate"
        ).fit()
    assert any("tau lies beyond the follow-up" in str(w.message) for w in caught)


def test_a_row_outside_the_valid_region_is_undefined():
    res = sx.TNEH.from_formula(
        "Surv(time, dead) ~ agec", cohort(), alpha_formula="agec", bhazard="rate"
    ).fit()
    with pytest.warns(UserWarning, match="undefined .* in 2 cases"):
        found = res.predict({"agec": [0, 50, -50]}, "cure_fraction")
    assert found.isna().tolist() == [False, True, True]


def test_tneh_on_few_events_finds_the_higher_of_its_maxima():
    model = sx.TNEH.from_formula(
        "Surv(time, dead) ~ agec + male", sx.datasets.simulate_tneh(400, rng=82), bhazard="rate"
    )
    assert model.fit().llf >= model.fit(start_params=[5, 0, 0, 2, 3]).llf - 1e-6


def test_a_far_time_under_a_rising_hazard(gbsg):
    res = sx.FlexibleHazard.from_formula(
        "Surv(years, status) ~ hormon", gbsg, baseline="nspline"
    ).fit()
    near, far = (res.get_prediction(gbsg[:1], "rmst", [5, t]).summary_frame() for t in (100, 1e4))
    assert res.params["time_1"] > 0
    assert_allclose(far, near, rtol=1e-6)


def test_tneh_recovers_its_simulated_truth():
    data = sx.datasets.simulate_tneh(20_000, rng=3)
    res = sx.TNEH.from_formula(
        "Surv(time, dead) ~ agec + male", data, alpha_formula="agec", bhazard="rate"
    ).fit()
    assert np.all(abs(res.params - [7, 0.8, 1.5, 2.2, -0.3, 4]) < 3 * res.bse)


def test_the_simulated_registry(us_table):
    data = sx.datasets.simulate_registry(20_000, rng=4)
    assert data.equals(sx.datasets.simulate_registry(20_000, rng=4))
    person = {"sex": data["sex"]}
    assert_allclose(
        data["cumrate"],
        us_table.cumulative_hazard(data["age"], data["year"], data["time"], **person),
    )
    other_deaths = (data["cause"] == 2).sum()
    assert abs(other_deaths - data["cumrate"].sum()) < 3 * np.sqrt(other_deaths)
    formula = "Surv(time, dead) ~ agec + I(agec**2) + male + stage + dep"
    res = sx.FlexibleHazard.from_formula(
        formula, data, knots=[0.2, 1], bhazard="rate", groups="hospital"
    ).fit()
    truth = pd.Series(
        {"stage[T.B]": 0.65, "stage[T.D]": 2.6, "dep": 0.05, "log_frailty_var": 2 * np.log(0.35)}
    )
    assert np.all(abs(res.params[truth.index] - truth) < 3 * res.bse[truth.index])


def test_recurrent_events_need_no_random_effect():
    rows = sx.datasets.load_gbsg().assign(entry=0.0, person=lambda d: d.index)
    again = rows.assign(entry=rows["years"], years=2 * rows["years"])
    data, formula = pd.concat([rows, again], ignore_index=True), "Surv(entry, years, status) ~ 1"
    with pytest.raises(ValueError, match="recurrent=True"):
        sx.FlexibleHazard.from_formula(formula, data, id="person")
    told = sx.FlexibleHazard.from_formula(formula, data, id="person", recurrent=True).fit()
    assert told.llf == sx.FlexibleHazard.from_formula(formula, data).fit().llf
