"""A time-varying term that the formula lacks is added to it."""

import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from tests.support import assert_same_fit


@pytest.mark.parametrize(
    ("model", "status", "options"),
    [
        (sx.RoystonParmar, "dead", {"df": 2, "period": (1995, 2005), "year": "year"}),
        (sx.FlexibleHazard, "dead", {"baseline": "weibull", "bhazard": "rate"}),
        (sx.CauseSpecific, "cause", {"df": 1}),
    ],
)
def test_it_is_the_fit_with_the_term_written_out(registry, model, status, options):
    short, whole = (
        model.from_formula(
            f"Surv(time, {status}) ~ {terms}", registry[:800], tvc="sex + agec", **options
        ).fit()
        for terms in ("agec", "agec + sex")
    )
    assert_same_fit(short, whole)
    assert_allclose(short.bootstrap(2, rng=0).params, whole.bootstrap(2, rng=0).params, rtol=1e-6)
    rows = {"agec": 0, "sex": "male"}
    assert_allclose(short.predict(rows, "survival", [2]), whole.predict(rows, "survival", [2]))


def test_a_term_that_the_formula_spans_is_not_added(registry):
    model = sx.RoystonParmar.from_formula("Surv(time, dead) ~ ns(age, 2)", registry, tvc="agec")
    assert "agec" not in model.exog_names


@pytest.mark.parametrize("model", [sx.RoystonParmar, sx.FlexibleHazard])
def test_a_factors_code_is_no_number_in_tvc_unless_that_is_said(model):
    data, formula = sx.datasets.load_gbsg(), "Surv(years, status) ~ C(grade) + C(hormon)"
    with pytest.raises(ValueError, match=r"write C\(grade\) for a curve"):
        model.from_formula(formula, data, tvc="grade")
    trend, each = (model.from_formula(formula, data, tvc=x) for x in ("I(grade)", "C(grade)"))
    assert "age" in model.from_formula(f"{formula} + C(age // 20)", data, tvc="age").exog_names
    assert len(trend.exog_names) < len(each.exog_names)
    assert len(model.from_formula(formula, data, tvc="hormon").exog_names) == len(trend.exog_names)
