"""Random effects, against closed forms and brute-force integration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sm_excess as sx
from tests.cases import VARIANTS, WITH_OWN, cohort, life_table, over, tolerant
from tests.support import assert_derivatives, assert_same_fit, numerical_errors

pytestmark = tolerant

LINKS = {
    "ph": (np.exp, np.exp),
    "po": (lambda eta: np.logaddexp(0, eta), special.expit),
}


def clustered(clusters=25, size=12, sd=0.7, slope_sd=0.0, seed=0):
    """Weibull excess hazards with a normal effect, and a constant population rate."""
    rng, n = np.random.default_rng(seed), clusters * size
    group, x = np.repeat(np.arange(clusters), size), rng.normal(size=n)
    effect = rng.normal(0, sd, clusters)[group] + rng.normal(0, slope_sd, clusters)[group] * x
    excess = (rng.exponential(size=n) / np.exp(-1.2 + 0.5 * x + effect)) ** (1 / 1.3)
    death, end = np.minimum(excess, rng.exponential(20, n)), rng.uniform(2, 8, n)
    time = np.minimum(death, end)
    entry = np.where(rng.random(n) < 0.5, 0, time * rng.uniform(0, 0.5, n))
    columns = {"g": group, "x": x, "time": time, "dead": death < end, "entry": entry, "rate": 0.05}
    return pd.DataFrame(columns).sample(frac=1, random_state=seed)


def grid_of(res):
    """Effects (intercept, slope) on an even grid, with the log of their prior mass."""
    table = res.variance_components()["estimate"]
    if "slope_var" in table:
        v = np.linspace(-7, 7, 71)
        first, second = (part.ravel() for part in np.meshgrid(v, v))
        rho = table["frailty_corr"]
        slope = np.sqrt(table["slope_var"]) * (rho * first + np.sqrt(1 - rho**2) * second)
        mass = stats.norm.logpdf(first) + stats.norm.logpdf(second) + 2 * np.log(v[1] - v[0])
        return np.sqrt(table["frailty_var"]) * first, slope, mass
    u = np.linspace(-40, 8, 4801)
    if "gamma" in res.summary().as_text():
        shape = 1 / res.frailty_var
        return u, 0 * u, stats.gamma.logpdf(np.exp(u), shape, scale=1 / shape) + u + np.log(0.01)
    return u, 0 * u, stats.norm.logpdf(u, scale=np.sqrt(res.frailty_var)) + np.log(0.01)


def curves(res, link, frailty, x, time, effect):
    """The cumulative hazard and hazard of a Weibull-like model (df=1), from its parameters."""
    lower, upper = np.log(res.model.bounds)
    # R's ns with one column is a straight line that rises by 0.8018 between its bounds.
    slope = res.params["time_1"] * 3 / np.sqrt(14) / (upper - lower)
    with np.errstate(divide="ignore", invalid="ignore"):
        eta = res.params["Intercept"] + res.params["x"] * x + slope * (np.log(time) - lower)
        eta, factor = (eta, np.exp(effect)) if frailty == "gamma" else (eta + effect, 1)
        return factor * LINKS[link][0](eta), factor * LINKS[link][1](eta) * slope / time


def brute_force(res, data, link, frailty, entry, recurrent):
    """The log-likelihood, and each cluster's posterior on the grid."""
    intercept, slope, prior = grid_of(res)
    total, posteriors = 0, {}
    for label, rows in data.groupby("g"):
        x, time, start = (rows[name].to_numpy()[:, None] for name in ("x", "time", "entry"))
        effect = intercept + slope * x
        cumhaz, hazard = curves(res, link, frailty, x, time, effect)
        before = curves(res, link, frailty, x, start, effect)[0].sum(0) if entry else 0
        joint = prior + (rows["dead"].to_numpy()[:, None] * np.log(0.05 + hazard) - cumhaz).sum(0)
        joint += before * recurrent
        total += special.logsumexp(joint) - special.logsumexp(prior - before) * (not recurrent)
        posteriors[label] = special.softmax(joint)
    return total, posteriors


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("frailty", "re_formula", "entry", "recurrent"),
    [
        ("normal", None, False, False),
        ("gamma", None, False, False),
        ("normal", None, True, False),
        ("gamma", None, True, False),
        ("normal", None, True, True),
        ("gamma", None, True, True),
        ("normal", "x", False, False),
        ("normal", "x", True, False),
    ],
)
def test_against_brute_force_integration(link, frailty, re_formula, entry, recurrent):
    data = clustered(slope_sd=0.6 if re_formula else 0)
    res = sx.RoystonParmar.from_formula(
        f"Surv({'entry, ' * entry}time, dead) ~ x",
        data,
        df=1,
        link=link,
        bhazard="rate",
        groups="g",
        frailty=frailty,
        re_formula=re_formula,
        recurrent=recurrent,
    ).fit()
    llf, posteriors = brute_force(res, data, link, frailty, entry, recurrent)
    assert res.converged
    # The default rule is refined until it is good to 1e-4.
    assert res.llf == pytest.approx(llf, abs=1.5e-4)
    assert res.model.loglike(res.params) == pytest.approx(res.llf, abs=1e-9)
    assert_derivatives(res, 1e-3)

    intercept, slope, prior = grid_of(res)
    means = [posterior @ intercept for posterior in posteriors.values()]
    assert_allclose(res.random_effects["estimate"], means, atol=1e-4)
    cumhaz, hazard = curves(res, link, frailty, 0.8, 2.0, intercept + 0.8 * slope)
    for options, weights in [({"marginal": True}, np.exp(prior)), ({"group": 3}, posteriors[3])]:
        found = [
            res.predict({"x": 0.8}, w, [2], **options).iloc[0, 0] for w in ("survival", "hazard")
        ]
        survival = weights @ np.exp(-cumhaz)
        assert_allclose(
            found, [survival, weights @ (np.exp(-cumhaz) * hazard) / survival], rtol=1e-4
        )
    at_zero = np.exp(-curves(res, link, frailty, 0.8, 2.0, 0)[0])
    assert res.predict({"x": 0.8}, times=[2]).iloc[0, 0] == pytest.approx(at_zero)


@pytest.mark.parametrize("size", [1, 12])
def test_gamma_without_background_is_the_closed_form(size):
    data = clustered(1200 // size, size, sd=1.2)
    res = sx.RoystonParmar.from_formula(
        "Surv(time, dead) ~ x", data, df=1, groups="g", frailty="gamma"
    ).fit()
    k, cumhaz = 1 / res.frailty_var, res.predict(which="cumhaz", marginal=False)
    deaths, exposure = data.groupby("g")["dead"].sum(), cumhaz.groupby(data["g"]).sum()
    closed = (
        special.gammaln(k + deaths)
        - special.gammaln(k)
        + k * np.log(k)
        - (k + deaths) * np.log(k + exposure)
    )
    assert res.llf == pytest.approx(
        closed.sum() + np.log(res.predict(which="hazard", marginal=False)[data["dead"]]).sum(),
        abs=1e-7,
    )
    assert_allclose(res.predict(marginal=True), (1 + cumhaz / k) ** -k, rtol=1e-6)
    assert_derivatives(res, 1e-4)


def with_clinic_effects():
    """The shared cohort, with clinics that differ because they hold different risks."""
    data = cohort()
    early = (data["cause"] == 1) + np.random.default_rng(2).normal(0, 2.5, len(data))
    return data.assign(clinic=pd.qcut(early, 30, labels=False))


@over(WITH_OWN | {name: VARIANTS[name] for name in ("rp_probit", "rp_cure", "fh_tvc")})
@pytest.mark.parametrize(
    ("response", "frailty"),
    [("Surv(entry, time, dead)", "normal"), ("Interval(left, right)", "gamma")],
)
def test_every_model_takes_an_effect(case, response, frailty):
    data = with_clinic_effects().query("time > entry").head(1200)
    res = case.fit(
        f"{response} ~ agec + male",
        data,
        groups="clinic",
        frailty=frailty,
        recurrent=False,
        **life_table(),
    )
    assert res.converged
    assert_derivatives(res, 1e-4)
    assert res.model.exog_names[-1] == "log_frailty_var"
    assert_allclose(res.model.score_obs(res.params).sum(0), 0, atol=1e-4)

    options = {"marginal": True, "average": True, "given": 0.5, "reference": data[2:4]}
    # The crude probability integrates the other two, in the same way in every family.
    for which in ["survival", "hazard", *["cif"] * (case is WITH_OWN["royston_parmar"])]:
        found = res.get_prediction(data[:2], which, [3], **options)
        assert_allclose(found.se, numerical_errors(res, data[:2], which, [3], **options), rtol=1e-4)


@over({name: VARIANTS[name] for name in ("rp_ah", "rp_tvc")})
@pytest.mark.parametrize("frailty", ["normal", "gamma"])
def test_a_negative_hazard_cuts_the_integrand_off_but_the_fit_ends(case, frailty):
    data = with_clinic_effects()
    res = case.fit(data=data, bhazard="rate", groups="clinic", frailty=frailty)
    assert res.predict(data, "hazard", times=[10, 15]).min(axis=None) < 0
    assert res.converged
    assert res.model.loglike(res.params) == pytest.approx(res.llf)
    assert res.test_frailty().pvalue < 0.01


def test_what_the_results_give(registry):
    formula = "Surv(time, dead) ~ agec + stage"
    res = sx.RoystonParmar.from_formula(formula, registry, bhazard="rate", groups="hospital").fit()
    plain = sx.RoystonParmar.from_formula(formula, registry, bhazard="rate").fit()
    statistic = 2 * (res.llf - plain.llf)
    assert res.test_frailty() == pytest.approx((statistic, stats.chi2.sf(statistic, 1) / 2, 1))
    assert res.compare_lr_test(plain) == pytest.approx(res.test_frailty())
    limits = res.variance_components().loc["frailty_var", ["ci_lower", "ci_upper"]]
    assert_allclose(limits, np.exp(res.conf_int().loc["log_frailty_var"]))
    assert limits.iloc[0] < 0.35**2 < limits.iloc[1]
    assert list(res.random_effects.index) == sorted(registry["hospital"].unique())
    assert "frailty_var" in res.summary().as_text()
    assert not hasattr(plain, "frailty_var")
    with pytest.raises(ValueError, match="one of the clusters"):
        res.predict(group=999)


def test_intervals_for_clusters_cover_their_truth():
    rng, n = np.random.default_rng(3), 400
    truth, group = rng.normal(0, 0.6, n), np.repeat(np.arange(n), 15)
    data = pd.DataFrame({"g": group, "time": rng.exponential(np.exp(-truth[group]))})
    res = sx.FlexibleHazard.from_formula("time ~ 1", data, baseline="piecewise", groups="g").fit()
    effects = res.random_effects
    assert 0.92 < np.mean((effects["ci_lower"] < truth) & (truth < effects["ci_upper"])) < 0.98
    limits = np.array(
        [res.get_prediction(data[:1], times=[1], group=g).conf_int()[0] for g in range(n)]
    )
    survival = np.exp(-np.exp(truth))
    assert 0.92 < np.mean((limits[:, 0] < survival) & (survival < limits[:, 1])) < 0.98


@pytest.mark.parametrize(
    "keywords",
    [{"frailty": "normal"}, {"frailty": "gamma"}, {"re_formula": "x"}, {"penalized": True}],
)
def test_a_variance_at_zero(keywords):
    one = clustered(1, 60, sd=0)
    data = pd.concat([one.assign(g=g) for g in range(8)])
    options = {"df": 2, "penalized": "penalized" in keywords}
    plain = sx.RoystonParmar.from_formula("Surv(time, dead) ~ x", data, **options).fit()
    with pytest.warns(UserWarning, match="at its boundary"):
        res = sx.RoystonParmar.from_formula(
            "Surv(time, dead) ~ x", data, groups="g", **options | keywords
        ).fit()
    assert res.converged
    assert res.frailty_var < 1e-8
    assert res.test_frailty().pvalue > 0.99
    assert_allclose(res.params[plain.params.index], plain.params, rtol=1e-3)
    assert_allclose(res.bse[plain.params.index], plain.bse, rtol=1e-3)
    found, wanted = (
        r.get_prediction(one[:2], times=[1], **o).summary_frame()
        for r, o in ((res, {"marginal": True}), (plain, {}))
    )
    assert_allclose(found, wanted, rtol=1e-3)
    assert "boundary" in res.summary().as_text()


@pytest.mark.parametrize("frailty", ["normal", "gamma"])
def test_clusters_with_thousands_of_events(frailty):
    data = pd.concat([clustered(6, 5000, sd=1), clustered(10, 1, seed=1).eval("g = g + 6")])
    res = sx.RoystonParmar.from_formula(
        "Surv(time, dead) ~ x", data, df=1, bhazard="rate", groups="g", frailty=frailty
    ).fit()
    assert res.converged
    assert abs(res.params["x"] - 0.5) < 3 * res.bse["x"]
    assert_derivatives(res, 1e-3)


def test_weights_and_robust_errors():
    data = clustered().assign(w=lambda d: 1 + np.arange(len(d)) % 3, region=lambda d: d["g"] // 2)

    def model(rows, **keywords):
        return sx.RoystonParmar.from_formula(
            "Surv(time, dead) ~ x", rows, df=2, groups="g", **keywords
        )

    assert_same_fit(
        model(data, freq_weights="w").fit(),
        model(data.loc[data.index.repeat(data["w"])]).fit(),
        1e-5,
    )
    robust = model(data).fit(cov_type="HC0")
    clustered_fit = model(data).fit(cov_type="cluster", cov_kwds={"groups": "g"})
    assert_same_fit(model(data, weights=5).fit(), clustered_fit)
    scores = pd.DataFrame(robust.model.score_obs(robust.params)).groupby(data["g"].to_numpy()).sum()
    bread = np.linalg.inv(robust.model.hessian(robust.params))
    assert_allclose(robust.cov_params(), bread @ (scores.T @ scores).to_numpy() @ bread, rtol=1e-6)
    assert model(data).fit(cov_type="cluster", cov_kwds={"groups": "region"}).converged
    with pytest.raises(ValueError, match="within one cluster"):
        model(data).fit(cov_type="cluster", cov_kwds={"groups": "w"})


def test_split_rows_with_recurrent():
    data = clustered()
    split = pd.concat(
        [
            data.assign(entry=0.0, time=data["time"] / 3, dead=False),
            data.assign(entry=data["time"] / 3),
        ]
    )
    options = {"bhazard": "rate", "groups": "g", "knots": [1]}
    whole = sx.FlexibleHazard.from_formula("Surv(time, dead) ~ x", data, **options).fit()
    parts = sx.FlexibleHazard.from_formula(
        "Surv(entry, time, dead) ~ x", split, recurrent=True, **options
    ).fit()
    assert_same_fit(parts, whole, 1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"frailty": "gamma"}, "needs its clusters"),
        ({"groups": "rate"}, "two or more clusters"),
        ({"groups": "g", "frailty": "stable"}, "frailty must be one of"),
        ({"groups": "g", "frailty": "gamma", "re_formula": "x"}, "needs frailty='normal'"),
        ({"groups": "g", "re_formula": "x + entry"}, "one column"),
        ({"groups": "g", "quad_points": 1}, "at least 3"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(ValueError, match=message):
        sx.RoystonParmar.from_formula("Surv(time, dead) ~ x", clustered(), **keywords)


@pytest.mark.parametrize(("sd", "slope_sd"), [(5, 0), (2, 1)])
def test_the_default_quadrature_is_accurate_with_a_large_variance(sd, slope_sd):
    data = clustered(*((100, 8) if slope_sd else (300, 2)), sd=sd, slope_sd=slope_sd)
    res = sx.FlexibleHazard.from_formula(
        "Surv(time, dead) ~ 1",
        data,
        baseline="piecewise",
        bhazard="rate",
        groups="g",
        re_formula="x" if slope_sd else None,
    ).fit()
    intercept, slope, prior = grid_of(res)
    if not slope_sd:
        intercept = np.linspace(-8, 8, 4001) * np.sqrt(res.frailty_var)
        slope, prior = 0, special.log_softmax(-0.5 * intercept**2 / res.frailty_var)
    exact = 0
    for _, rows in data.groupby("g"):
        hazard = np.exp(res.params["Intercept"] + intercept + slope * rows[["x"]].to_numpy())
        given = rows["dead"].to_numpy() @ np.log(0.05 + hazard) - rows["time"].to_numpy() @ hazard
        exact += special.logsumexp(prior + given)
    assert res.converged
    assert res.llf == pytest.approx(exact, abs=0.01)


def test_too_few_quadrature_points_are_reported():
    data = clustered(600, 2, sd=2)
    with pytest.warns(UserWarning) as caught:
        sx.RoystonParmar.from_formula(
            "Surv(time, dead) ~ x", data, df=1, groups="g", quad_points=3
        ).fit()
    assert any("Raise quad_points" in str(warning.message) for warning in caught)
