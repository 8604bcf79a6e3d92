"""New rows get the types of the fitted data, whatever the rows beside them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from tests.cases import cohort


def fit(terms):
    data = cohort()[:400].assign(flag=lambda d: d["male"] == 1, code=lambda d: d["weight"].map(str))
    return sx.FlexibleHazard.from_formula(f"Surv(time, dead) ~ {terms}", data).fit()


def test_numbers_for_text_are_refused_inside_an_expression():
    with pytest.raises(ValueError, match="code was text"):
        fit("I(code == '1')").predict({"code": 1}, times=[1])
    plain = fit("code")
    assert_allclose(plain.predict({"code": 2}, times=[1]), plain.predict({"code": "2"}, times=[1]))


@pytest.mark.parametrize(("terms", "name"), [("I(~flag)", "flag"), ("I(weight & 1)", "weight")])
def test_a_missing_value_leaves_the_other_rows_alone(terms, name):
    res = fit(terms)
    together = res.predict(pd.DataFrame({name: [1, np.nan]}), times=[1]).squeeze()
    assert_allclose(together, [res.predict({name: 1}, times=[1]).squeeze(), np.nan])
