"""The rough regression that starts a large cohort's fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.data.rows import Rows
from sm_excess.estimation import search
from sm_excess.hazards.starting_values import RoughRegression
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


def test_a_level_without_deaths_is_still_reported(registry):
    data = pd.concat([registry] * 3, ignore_index=True)
    data["rare"] = (data["dead"] == 0) & (data.index % 10 == 0)
    with pytest.warns(sx.exceptions.InfiniteEstimateWarning, match="rare"):
        sx.SurvReg.from_formula("Surv(time, dead) ~ stage + rare", data, bhazard="rate").fit()
