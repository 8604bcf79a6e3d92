"""Factors on the population's hazard: `smr`, which is given, and `bhazard_formula`."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from tests.support import assert_derivatives, assert_same_fit, constant_table

TINY = pd.DataFrame(
    {"t": [1.0, 2, 4], "dead": [1, 0, 1], "x": [0, 1, 1], "smr": [2, 1, 0.5], "age": 60}
).assign(rate=0.1, cumrate=lambda d: 0.1 * d["t"])
TABLE = {"life_table": constant_table(0.1), "age": "age"}
GIVEN = {"bhazard": "rate", "cum_bhazard": "cumrate"}


def exponential(data, formula="Surv(t, dead) ~ 1", **keywords):
    return sx.FlexibleHazard.from_formula(formula, data, baseline="piecewise", **keywords)


@pytest.mark.parametrize("background", [TABLE, GIVEN], ids=["table", "columns"])
def test_the_likelihood_by_hand(background):
    def by_hand(factor):
        total = 0.3 + 0.1 * factor
        return TINY["dead"] @ np.log(total) - TINY["t"] @ total

    fixed = exponential(TINY, smr="smr", **background)
    assert fixed.loglike([np.log(0.3)]) == pytest.approx(by_hand(TINY["smr"]))
    both = exponential(TINY, smr="smr", bhazard_formula="x", **background)
    assert both.exog_names == ["Intercept", "bhazard_Intercept", "bhazard_x"]
    factor = TINY["smr"] * np.exp(0.2 - 0.5 * TINY["x"])
    assert both.loglike([np.log(0.3), 0.2, -0.5]) == pytest.approx(by_hand(factor))


def test_an_interval_and_delayed_entry_by_hand():
    data = TINY.assign(right=[1.5, np.nan, 6], entry=[0.5, 1, 0])
    total = 0.3 + 0.1 * TINY["smr"] * np.exp(0.2 - 0.5 * TINY["x"])
    keywords = {"smr": "smr", "bhazard_formula": "x", "entry": "entry", **TABLE}
    model = exponential(data, "Interval(t, right) ~ 1", **keywords)
    within = np.log(-np.expm1(-total * (data["right"] - data["t"]))).sum()
    wanted = within - total @ (data["t"] - data["entry"])
    assert model.loglike([np.log(0.3), 0.2, -0.5]) == pytest.approx(wanted)


def test_predictions_by_hand():
    model, params = (
        exponential(TINY, smr="smr", bhazard_formula="x", **TABLE),
        [np.log(0.3), 0.2, -0.5],
    )
    total = 0.3 + 0.1 * TINY["smr"] * np.exp(0.2 - 0.5 * TINY["x"])

    def predict(which, rows=TINY):
        return model.predict(params, rows, which, [3]).squeeze()

    assert_allclose(predict("total_survival"), np.exp(-3 * total))
    assert_allclose(predict("cif"), 0.3 / total * -np.expm1(-3 * total))
    assert_allclose(predict("survival", TINY[["t"]]), np.exp(-0.9))
    with pytest.raises(ValueError, match="smr"):
        predict("total_survival", TINY.drop(columns="smr"))


@cache
def smokers():
    """An excess hazard of 0.05, and other causes at 1.3 times the table, or 2.6 in smokers."""
    rng, count = np.random.default_rng(0), 20_000
    rate, smoker = rng.choice([0.005, 0.03, 0.15], count), rng.integers(2, size=count)
    death = rng.exponential(1 / (0.05 + 1.3 * 2.0**smoker * rate))
    data = pd.DataFrame({"t": np.minimum(death, 10), "dead": death < 10, "smoker": smoker})
    return data.assign(rate=rate, cumrate=rate * data["t"], smr=1.3 * 2.0**smoker)


def test_a_known_truth_is_recovered_and_ignoring_it_is_biased():
    formula, truth = "Surv(t, dead) ~ smoker", np.log([0.05, 1, 1.3, 2])
    estimated = exponential(smokers(), formula, bhazard_formula="smoker", **GIVEN).fit()
    assert (abs(estimated.params - truth) < 3 * estimated.bse).all()
    assert_derivatives(estimated)
    given = exponential(smokers(), formula, smr="smr", **GIVEN).fit()
    assert (abs(given.params - truth[:2]) < 3 * given.bse).all()
    ignored = exponential(smokers(), formula, **GIVEN).fit()
    assert ignored.tvalues["smoker"] > 5


def test_an_intercept_alone_is_scale_bhazard():
    one = exponential(smokers()[:2000], bhazard_formula="1", **GIVEN).fit()
    assert_same_fit(one, exponential(smokers()[:2000], scale_bhazard=True, **GIVEN).fit())


def test_the_factor_may_be_smooth():
    data = smokers()[:2000].assign(x=np.linspace(0, 1, 2000))
    stiff = exponential(data, bhazard_formula="s(x)", sp=1e12, **GIVEN).fit()
    assert list(stiff.sp.index) == ["bhazard_s(x)"]
    assert stiff.llf == pytest.approx(exponential(data, bhazard_formula="x", **GIVEN).fit().llf)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"smr": 2}, "give life_table or bhazard"),
        ({"smr": -1, **GIVEN}, "negative"),
        ({"bhazard_formula": "x", "bhazard": "rate"}, "needs cum_bhazard or life_table"),
        ({"bhazard_formula": "x", "scale_bhazard": True, **GIVEN}, "leave out scale_bhazard"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ValueError, match=message):
        exponential(TINY, **keywords)
