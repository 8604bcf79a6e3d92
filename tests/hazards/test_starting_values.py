"""The rough regression that starts a large cohort's fit, and that no start changes the answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.data.rows import Rows
from sm_excess.estimation import search
from sm_excess.hazards.starting_values import RoughRegression
from tests.cases import Gompertz
from tests.support import assert_same_fit


@pytest.mark.parametrize("location", [0, 1e9])
def test_it_recovers_a_known_excess_hazard(location):
    rng, count = np.random.default_rng(0), 40_000
    treated, population = rng.integers(2, size=count), np.full(count, 0.05)
    excess = 0.1 * 4.0**treated
    entry = rng.uniform(0, 1, count)
    death = entry + rng.exponential(1 / (excess + population))
    design = {"main": np.array([np.ones(count), treated + location])}
    rows = Rows(np.minimum(death, 6), death < 6, entry, designs=design, bhazard=population)
    rough = RoughRegression(rows)
    assert_allclose(rough.hazard(np.full(count, 2.0)) * np.exp(rough.log_ratio), excess, rtol=0.1)


@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (sx.RoystonParmar, {"df": 4, "link": "probit"}),
        (sx.RoystonParmar, {"penalized": True}),
        (sx.FlexibleHazard, {"knots": [1], "tvc": "agec"}),
        (sx.FlexibleHazard, {"baseline": "weibull"}),
        (sx.SurvReg, {"dist": "gengamma"}),
    ],
)
def test_it_leads_to_the_same_fit_in_no_more_steps(model, keywords, registry, monkeypatch):
    data = pd.concat([registry] * 3, ignore_index=True)
    built = model.from_formula("Surv(time, dead) ~ agec + stage", data, bhazard="rate", **keywords)
    quick = built.fit()
    monkeypatch.setattr(search, "_REGRESSION_ABOVE", len(data))
    plain = built.fit()
    assert_same_fit(quick, plain, 1e-4)
    assert quick.mle_retvals["iterations"] <= plain.mle_retvals["iterations"]


@pytest.mark.parametrize("copies", [3, 30])
@pytest.mark.parametrize("outlier", [99, 999])
def test_an_outlier_that_the_samples_miss_leaves_the_fit_alone(
    copies, outlier, registry, monkeypatch
):
    data = pd.concat([registry] * copies, ignore_index=True)
    data.loc[[2, 1003, 1004], "agec"] = outlier
    built = sx.RoystonParmar.from_formula(
        "Surv(time, dead) ~ agec + stage", data, bhazard="rate", penalized=True
    )
    from_samples = built.fit()
    monkeypatch.setattr(search, "_REGRESSION_ABOVE", len(data))
    monkeypatch.setattr(search, "_WARM_UP_ABOVE", len(data))
    assert_same_fit(from_samples, built.fit(), 1e-4)


def test_a_start_with_far_too_high_a_hazard_leaves_the_smoothing_alone(registry):
    built = sx.FlexibleHazard.from_formula(
        "Surv(time, dead) ~ stage", registry, baseline="nspline", df=6, penalized=True
    )
    default = built.fit()
    start = np.where(default.params.index == "Intercept", 15.0, 0.0)
    from_above = built.fit(start_params=start)
    assert_allclose((from_above.params - default.params) / default.bse, 0, atol=1e-3)


def test_a_band_in_which_nobody_is_at_risk():
    # The median time of death falls in the gap between the two halves, after the ties at 1.
    entry = np.repeat([0.0, 20.0], 3600)
    time = np.concatenate([np.ones(3600), np.linspace(21, 22, 3600)])
    rows = Rows(time, np.ones(7200, dtype=bool), entry, designs={"main": np.ones((1, 7200))})
    rough = RoughRegression(rows)
    assert 1 < rough.edges[2] < 20
    assert np.isfinite(rough.log_ratio).all()


def test_a_misspelt_name_in_a_family_s_start_is_refused(registry):
    class Misspelt(Gompertz):
        def starts(self, crude):
            return [{"eta": np.log(crude.rate), "shap": 0.1}]

    class Model(sx.ParametricModel):
        family_class = Misspelt

    with pytest.raises(KeyError, match="'shap'; the family has 'eta', 'shape'"):
        Model.from_formula("Surv(time, dead) ~ agec", registry).fit()


def test_a_level_without_deaths_is_still_reported(registry):
    data = pd.concat([registry] * 3, ignore_index=True)
    data["rare"] = (data["dead"] == 0) & (data.index % 10 == 0)
    with pytest.warns(sx.exceptions.InfiniteEstimateWarning, match="rare"):
        sx.SurvReg.from_formula("Surv(time, dead) ~ stage + rare", data, bhazard="rate").fit()
