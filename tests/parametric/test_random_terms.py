"""Random effects as penalised terms: `ranef`."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.exceptions import NewRowsWarning

NESTED = "t ~ x + ranef(region) + ranef(hospital)"


@cache
def nested():
    """75 hospitals in 15 regions, with standard deviations of 0.3 and 0.5."""
    rng = np.random.default_rng(0)
    hospital, x = rng.integers(75, size=3000), rng.normal(size=3000)
    effect = rng.normal(0, 0.3, 75)[hospital] + rng.normal(0, 0.5, 15)[hospital // 5]
    time = rng.exponential(np.exp(-effect - 0.4 * x))
    labels = pd.Categorical([f"H{i}" for i in hospital])
    return pd.DataFrame(
        {"t": time, "x": x, "hospital": labels, "region": hospital // 5, "u": effect}
    )


def fit(formula=NESTED, data=None, **keywords):
    data = nested() if data is None else data
    return sx.FlexibleHazard.from_formula(formula, data, baseline="piecewise", **keywords).fit()


fitted = cache(fit)


def test_nested_variances_and_effects_are_recovered():
    res, data = fitted(), nested()
    components = res.variance_components()
    assert list(components.index) == ["ranef(region)", "ranef(hospital)"]
    assert_allclose(components["estimate"], 1 / res.sp)
    assert ((components["ci_lower"] < [0.25, 0.09]) & (components["ci_upper"] > [0.25, 0.09])).all()
    effects = res.random_effects["estimate"]
    total = sum(effects[f"ranef({x})"][data[x]].to_numpy() for x in ("region", "hospital"))
    assert np.corrcoef(total, data["u"])[0, 1] > 0.95
    assert effects["ranef(hospital)", "H7"] == res.params["ranef(hospital)[H7]"]
    assert "Variances of random terms" in str(res.summary())


def test_one_term_agrees_with_quadrature():
    term, exact = fit("t ~ x + ranef(hospital)"), fit("t ~ x", groups="hospital")
    # REML also integrates over the intercept, which adds about one part in 75 to the variance.
    assert_allclose(term.variance_components(), exact.variance_components(), rtol=0.03)
    effects = term.random_effects.loc["ranef(hospital)"]
    assert_allclose(effects["estimate"], exact.random_effects["estimate"], atol=0.01)
    assert_allclose(effects["se"], exact.random_effects["se"], rtol=0.03)


def test_a_term_beside_groups():
    both = fit("t ~ x + ranef(region)", groups="hospital")
    found = both.variance_components()["estimate"]
    assert list(found.index) == ["frailty_var", "ranef(region)"]
    assert found["ranef(region)"] == pytest.approx(1 / fitted().sp["ranef(region)"], rel=0.03)
    # The variance of groups= is maximised at the regions' effects, as if those were fixed.
    as_fixed = fit("t ~ x + C(region)", groups="hospital").frailty_var
    assert as_fixed < both.frailty_var < 1 / fitted().sp["ranef(hospital)"]
    assert len(both.random_effects) == 90


def test_a_level_that_was_not_seen_has_no_effect():
    res = fitted()
    rows = pd.DataFrame({"x": 0, "region": [99, "3", 3.0, 3], "hospital": ["new"] * 3 + [None]})
    found = res.predict(rows, "log_hazard", [1]).squeeze()
    in_region = res.params["Intercept"] + res.params["ranef(region)[3]"]
    assert_allclose(found, [res.params["Intercept"], in_region, in_region, np.nan])


def test_a_variance_of_zero_has_no_error():
    data = pd.concat([nested()[:300].assign(copy=i) for i in range(4)])
    line = fit("t ~ x + ranef(copy)", data).variance_components().squeeze()
    assert line["estimate"] < 1e-6
    assert np.isnan(line["se"])


def test_a_random_slope():
    data = nested().assign(
        t=lambda d: d["t"] * np.exp(-d["x"] * np.where(d["region"] % 2, 0.5, -0.5))
    )
    res = fit(f"{NESTED} + ranef(region):x", data)
    assert res.variance_components().loc["ranef(region):x", "estimate"] == pytest.approx(
        0.25, rel=0.2
    )


def test_small_levels_do_not_outlive_the_data(tmp_path):
    data = nested()[:600].assign(hospital=lambda d: d["region"].astype(str))
    data.loc[:3, "hospital"] = "SECRET"
    data["hospital"] = data["hospital"].astype("category")
    res = fit("t ~ x + ranef(hospital)", data)
    rows = pd.DataFrame({"x": 1, "hospital": ["3", "new", "SECRET"]})
    before, effect = res.get_prediction(rows, times=[1]), res.params["ranef(hospital)[SECRET]"]
    res.to_json(tmp_path / "fit.json")
    assert "SECRET" in pickle.loads(pickle.dumps(res)).random_effects.index.levels[1]
    res.remove_data()
    assert b"SECRET" not in pickle.dumps(res) + (tmp_path / "fit.json").read_bytes()
    for kept in (res, sx.load_json(tmp_path / "fit.json")):
        with pytest.warns(NewRowsWarning, match="was withheld"):
            after = kept.get_prediction(rows, times=[1])
        assert_allclose(after.summary_frame(), before.summary_frame().iloc[[0, 1, 1]])
        assert effect not in kept.params.to_numpy()
        assert len(kept.random_effects) == 15
        assert "withheld" in str(kept.summary())


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("t ~ ranef(x)", {}, "from 2 to 1,000 levels"),
        ("t ~ ranef(x > 99)", {}, "from 2 to 1,000 levels"),
        ("t ~ ranef(C(region))", {}, "one column"),
        ("t ~ ranef(region):ranef(hospital)", {}, "columns|first in the term"),
        ("t ~ x", {"tvc": "ranef(region)"}, "does not vary with time"),
    ],
)
def test_refusals(formula, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, **keywords)


@pytest.mark.parametrize("model", [sx.RoystonParmar, sx.CauseSpecific])
def test_a_sandwich_keeps_the_variance_between_levels(model):
    """Under a true model it must agree with the information, also for a covariate of regions."""
    data = nested().assign(coastal=nested()["region"] % 2, w=3.0, dead=1)
    formula = "Surv(t, dead) ~ coastal + ranef(region)"
    plain = model.from_formula(formula, data, df=1).fit()
    weighted = model.from_formula(formula, data, df=1, weights="w").fit()
    assert plain.converged is True
    assert_allclose(
        weighted.bse.filter(like="coastal"), plain.bse.filter(like="coastal"), rtol=0.02
    )
    contrast = {"at": {"coastal": 1}, "reference": {"coastal": 0}, "unconditional": True}
    errors = [
        res.get_prediction(None, "survival", [1], average=True, **contrast).se
        for res in (plain, weighted)
    ]
    assert_allclose(*errors, rtol=0.02)


def test_what_would_miss_the_variance_between_levels_is_refused():
    with pytest.raises(ValueError, match="errors would be too small"):
        fitted().model.fit(cov_type="cluster", cov_kwds={"groups": "region"})
    with pytest.raises(ValueError, match="variance between the levels"):
        fitted().bootstrap(5)
