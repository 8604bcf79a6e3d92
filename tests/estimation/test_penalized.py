"""Penalised splines."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from tests.cases import CASES, over, tolerant
from tests.support import assert_same_fit

GBSG = "Surv(years, status) ~ hormon"
BOTH = pytest.mark.parametrize("model", [sx.RoystonParmar, sx.FlexibleHazard])


@pytest.mark.parametrize("criterion", ["reml", "gcv", "bic"])
def test_within_half_a_standard_error_of_pstpm2(gbsg, criterion):
    res = sx.RoystonParmar.from_formula(GBSG, gbsg, penalized=True, criterion=criterion).fit()
    survival = res.get_prediction({"hormon": 0}, times=[1, 3, 6])
    assert abs(res.params["hormon"] + 0.365) < 0.5 * 0.125
    assert res.bse["hormon"] == pytest.approx(0.125, abs=5e-4)
    assert np.all(abs(survival.predicted - [0.905, 0.601, 0.372]) < 0.5 * survival.se)
    assert 5 < res.edf < 8
    assert res.aic == pytest.approx(2 * res.edf - 2 * res.llf)
    assert res.llf == pytest.approx(res.model.loglike(res.params))
    assert f"{res.edf:.2f}".rstrip("0") in res.summary().as_text()


@BOTH
def test_no_penalty_is_the_unpenalised_fit(model, gbsg):
    free = model.from_formula(GBSG, gbsg, df=5, penalized=True, sp=0).fit()
    assert_same_fit(free, model.from_formula(GBSG, gbsg, df=5).fit(), 1e-5)
    assert free.edf == pytest.approx(7)


@pytest.mark.parametrize("sp", [1e9, 1e20])
@pytest.mark.parametrize(
    ("model", "straight"),
    [(sx.RoystonParmar, {"df": 1}), (sx.FlexibleHazard, {"baseline": "nspline"})],
    ids=["weibull", "gompertz"],
)
def test_a_huge_penalty_leaves_a_straight_line(model, straight, sp, gbsg):
    stiff = model.from_formula(GBSG, gbsg, penalized=True, sp=sp).fit()
    line = model.from_formula(GBSG, gbsg, **straight).fit()
    assert stiff.llf == pytest.approx(line.llf, abs=1e-5)
    assert stiff.edf == pytest.approx(3, abs=1e-5)
    frames = [
        res.get_prediction({"hormon": 1}, times=[1, 5]).summary_frame() for res in (stiff, line)
    ]
    assert_allclose(*frames, rtol=1e-5)


@pytest.mark.parametrize(("criterion", "measure"), [("gcv", "aic"), ("bic", "bic")])
def test_the_chosen_smoothing_is_best_by_its_criterion(criterion, measure, gbsg):
    def fit(**keywords):
        formula = "Surv(years, status) ~ hormon + s(age)"
        return sx.RoystonParmar.from_formula(formula, gbsg, penalized=True, **keywords).fit()

    best = fit(criterion=criterion)
    assert_same_fit(fit(sp=best.sp), best.model.fit(cov_type="nonrobust"), 1e-5)
    for factors in ([1.2, 1], [1 / 1.2, 1], [1, 1.2], [1, 1 / 1.2]):
        assert getattr(fit(sp=best.sp * factors), measure) > getattr(best, measure) - 1e-4


def test_reml_maximises_the_laplace_approximation(gbsg):
    def laplace(sp):
        res = sx.FlexibleHazard.from_formula(GBSG, gbsg, penalized=True, sp=sp).fit()
        precision = np.linalg.inv(res.cov_params())
        penalty = precision + res.model.hessian(res.params)
        rank = len(res.params) - 3
        return (
            res.llf
            - (
                res.params @ penalty @ res.params
                - rank * np.log(sp)
                + np.linalg.slogdet(precision)[1]
            )
            / 2
        )

    chosen = sx.FlexibleHazard.from_formula(GBSG, gbsg, penalized=True).fit().sp.item()
    assert laplace(chosen) > max(laplace(chosen * 1.05), laplace(chosen / 1.05))


@BOTH
def test_a_known_hump_is_recovered_with_near_nominal_coverage(model):
    """Log-logistic times: the hazard rises to a peak at 2.1 and falls again."""
    rng, times, covered, errors = np.random.default_rng(0), np.linspace(0.5, 7, 14), [], []
    truth = 2.5 / 1.8 * (times / 1.8) ** 1.5 / (1 + (times / 1.8) ** 2.5)
    for _ in range(40):
        death = 1.8 * np.exp(rng.logistic(size=1500) / 2.5)
        data = pd.DataFrame({"t": np.minimum(death, 8), "d": death < 8})
        res = model.from_formula("Surv(t, d) ~ 1", data, penalized=True).fit()
        frame = res.get_prediction(data[:1], "hazard", times).summary_frame()
        covered.append((frame["ci_lower"] < truth) & (truth < frame["ci_upper"]))
        errors.append(frame["predicted"] - truth)
    assert 0.92 < np.mean(covered) < 0.99
    assert np.abs(np.mean(errors, axis=0)).max() < 0.05 * truth.max()


@BOTH
def test_a_smooth_covariate_and_a_smooth_time_varying_effect(model):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(-3, 3, 4000), "z": rng.integers(2, size=4000)})
    data["t"] = rng.exponential(np.exp(-np.sin(data["x"]) - 0.5 * data["z"]))
    res = model.from_formula("t ~ s(x) + z", data, tvc="z", penalized=True).fit()
    assert list(res.smooth_terms.index) == ["s(x)", "time", "z:time"]
    assert res.smooth_terms.loc["s(x)", "edf"] > 4
    assert res.smooth_terms.loc["z:time", "edf"] < 3
    assert res.edf == pytest.approx(2 + res.smooth_terms["edf"].sum())
    grid = pd.DataFrame({"x": np.linspace(-2.5, 2.5, 10), "z": 0})
    found = res.get_prediction(grid, "log_hazard", [0.5], reference={"x": 0, "z": 0})
    assert np.all(abs(found.predicted - np.sin(grid["x"])) <= 3 * found.se)


@tolerant
@over(CASES)
def test_every_model_takes_a_smooth_covariate(case):
    stiff = case.fit("Surv(time, dead) ~ s(age) + male", bhazard="rate", sp=1e12)
    assert stiff.llf == pytest.approx(case.fit_with_rates.llf, abs=1e-5)
    assert case.fit("Surv(time, dead) ~ s(age) + male", bhazard="rate").llf >= stiff.llf - 1e-5


def test_a_very_skewed_covariate_can_be_smoothed_to_a_straight_line():
    data = sx.datasets.simulate_registry(7000, rng=3)[:3000]
    data = data.assign(noise=np.random.default_rng(0).lognormal(0, 3, len(data)))
    smooth, straight = (
        sx.RoystonParmar.from_formula(f"Surv(time, dead) ~ stage + {term}", data, df=3).fit()
        for term in ("s(noise)", "noise")
    )
    assert smooth.llf == pytest.approx(straight.llf, abs=1e-3)


def test_a_smooth_for_each_level(registry):
    res = sx.RoystonParmar.from_formula("Surv(time, dead) ~ sex + s(age, df=4):sex", registry).fit()
    assert list(res.sp.index) == ["s(age, df=4):sex[female]", "s(age, df=4):sex[male]"]


@BOTH
def test_with_a_random_effect(model, registry):
    formula, options = "Surv(time, dead) ~ agec + stage", {"bhazard": "rate", "groups": "hospital"}
    res = model.from_formula(formula, registry, penalized=True, **options).fit()
    fixed = model.from_formula(formula, registry, df=4, **options).fit()
    assert res.converged
    assert res.frailty_var == pytest.approx(fixed.frailty_var, rel=0.03)
    assert res.edf < len(res.params) - 2


@BOTH
def test_smoothing_has_no_unit(model, gbsg):
    years = model.from_formula(GBSG, gbsg, penalized=True).fit()
    bounds = years.model.bounds * (gbsg["rfstime"] / gbsg["years"]).mean()
    days = model.from_formula(
        "Surv(rfstime, status) ~ hormon", gbsg, penalized=True, weights=7, bounds=bounds
    ).fit()
    assert days.sp.item() == pytest.approx(years.sp.item(), rel=1e-3)
    assert days.params["hormon"] == pytest.approx(years.params["hormon"], rel=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sp": 1}, "needs something to smooth"),
        ({"penalized": True, "sp": [1, 2]}, "one for each of 'time'"),
        ({"penalized": True, "sp": -1}, "0 or more"),
        ({"penalized": True, "criterion": "aic"}, "criterion must be"),
        ({"penalized": True, "baseline": "piecewise"}, "baseline that bends"),
    ],
)
def test_bad_keywords(keywords, message, gbsg):
    with pytest.raises(ValueError, match=message):
        sx.FlexibleHazard.from_formula(GBSG, gbsg, **keywords)
