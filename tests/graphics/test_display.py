"""Results show their numbers at the prompt and in a notebook, where labels stay text."""

import html
import pickle

import pandas as pd
import pytest

import sm_excess as sx
from tests.cases import tolerant

pytestmark = tolerant
LABEL = "<b>$1 & $2"
FORMULA = "Surv(time, dead) ~ arm"


@pytest.fixture(scope="module")
def data():
    data = sx.datasets.simulate_registry(400, rng=0)
    return data.assign(arm=data["sex"].astype(str).replace({"female": "-", "male": LABEL}))


@pytest.fixture(scope="module")
def population():
    return {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}


@pytest.fixture(scope="module")
def res(data, population):
    return sx.RoystonParmar.from_formula(FORMULA, data, df=2, **population).fit()


def check(shown, number):
    page = shown._repr_html_()
    assert LABEL in repr(shown)
    assert LABEL not in page
    assert html.escape(LABEL) in page
    assert "mathjax_ignore" in page.partition(">")[0]
    assert f"{number:.4f}" in page
    assert f"{number:.4f}" in repr(shown)


def test_a_fit_and_what_it_returns(res):
    check(res, res.params.iloc[1])
    check(pickle.loads(pickle.dumps(res)), res.params.iloc[1])
    assert FORMULA in repr(res)
    for keywords in ({"by": "arm"}, {"exog": {"arm": [LABEL]}, "which": ["survival", "rmst"]}):
        prediction = res.get_prediction(times=[2], **keywords)
        check(prediction, prediction.predicted[-1])
    effects, replicates = res.get_margeff("survival", [2]), res.bootstrap(3, rng=0)
    check(effects, effects.margeff[0])
    check(replicates, replicates.bse.iloc[1])
    gap = res.decompose("arm", LABEL, times=[2])
    check(gap, gap.predicted[-1])
    assert LABEL not in res.summary()._repr_html_()


def test_curves_and_reports(data, population):
    net = sx.NetSurvival.from_formula(FORMULA, data, **population).fit()
    at_five = net.summary_frame([5])["estimate"].iloc[1]
    check(net, at_five)
    check(sx.survival_report(FORMULA, data, times=[5], **population), at_five)
    check(sx.fit_imputed(sx.NetSurvival, FORMULA, [data, data], **population), at_five)
    incidence = sx.CumulativeIncidence.from_formula(FORMULA, data).fit()
    check(incidence, incidence.summary_frame([10])["estimate"].iloc[1])


def test_pooled_fits(data):
    pooled = sx.fit_imputed(
        sx.RoystonParmar, FORMULA, [data, data.assign(arm=data["arm"].to_numpy()[::-1])], df=2
    )
    check(pooled, pooled.params.iloc[1])


def test_a_life_table():
    cells = pd.DataFrame({"age": [0, 1], "rate": [0.0123, 0.5], "region": LABEL})
    page = sx.LifeTable.from_frame(cells, year=None, strata="region")._repr_html_()
    assert LABEL not in page
    assert "<td>12.30</td>" in page
    assert (
        "<td>500.00</td>"
        in sx.LifeTable.from_frame(cells[["age", "rate"]], year=None)._repr_html_()
    )


def test_a_long_table_is_cut(res):
    prediction = res.get_prediction(times=[1, 2, 3])
    assert "[1,200 rows]" in repr(prediction)
    assert prediction._repr_html_().count("<tr") < 50
