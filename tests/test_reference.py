"""Agreement with the R packages. Each case's `source` names the call that gave its values.

The default tolerances allow for where R's optimisers stop: 0.02 of a standard error on an
estimate (0.2% where none is given), 1% on a standard error, and 0.01 on a log-likelihood.
"""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from tests.support import TESTS, read_data

TOLERANCE = {"estimate": 0.02, "se": 0.01, "llf": 0.01}
CASES = [
    pytest.param(case, id=f"{file.stem}-{case['id']}")
    for file in sorted((TESTS / "reference").glob("*.json"))
    for case in json.loads(file.read_text())
]


def assert_agrees(got, got_se, want, want_se, tolerance):
    if want_se is None:
        assert_allclose(got, want, rtol=0.1 * tolerance["estimate"], atol=1e-7)
        return
    allowed = tolerance["estimate"] * np.asarray(want_se) + 1e-7
    np.testing.assert_array_less(np.abs(np.asarray(got) - want), allowed)
    assert_allclose(got_se, want_se, rtol=tolerance["se"], atol=1e-7)


def rows(spec, data):
    return data.assign(**spec["all_rows"]) if "all_rows" in spec else pd.DataFrame(spec)


@pytest.mark.filterwarnings("ignore:The fitted excess hazard is negative")
@pytest.mark.filterwarnings("ignore:tau lies beyond the follow-up")
@pytest.mark.parametrize("case", CASES)
def test_agrees_with_r(case):
    data = read_data(case["data"])
    data = data.query(case["query"]) if "query" in case else data
    options = dict(case["options"])
    if "life_table" in options:
        options["life_table"] = sx.LifeTable.from_frame(read_data(options["life_table"]))
    model = getattr(sx, case["model"]).from_formula(case["formula"], data, **options)
    res, expect = model.fit(**case["fit"]), case["expect"]
    tolerance = TOLERANCE | case.get("tolerance", {})

    if "params" in expect:
        assert res.mle_retvals["converged"]
    if "llf" in expect:
        assert res.llf == pytest.approx(expect["llf"], abs=tolerance["llf"])
    if "k_params" in expect:
        assert res.aic == pytest.approx(2 * (expect["k_params"] - res.llf), abs=1e-6)
    for name, (value, se) in dict(expect.get("params", {})).items():
        assert_agrees(res.params[name], res.bse[name], value, se, tolerance)
    if "frailty_var" in expect:
        assert res.frailty_var == pytest.approx(expect["frailty_var"], rel=0.02)
    if "gof_sup" in expect:
        table = res.test_proportionality(n_sim=200, rng=0).summary_frame()
        assert_allclose(table["statistic"], expect["gof_sup"], rtol=0, atol=1e-3)
    if "test_statistic" in expect:
        assert res.test().statistic == pytest.approx(expect["test_statistic"], rel=1e-4)
    if "curve" in expect:
        want = expect["curve"]
        frame = res.summary_frame(times=want["times"])
        assert_agrees(frame["estimate"], frame["se"], want["estimate"], want["se"], tolerance)
    for want in expect.get("predictions", []):
        reference = rows(want["reference"], data) if "reference" in want else None
        frame = res.get_prediction(
            rows(want["exog"], data), reference=reference, **want["args"]
        ).summary_frame()
        assert_agrees(frame["predicted"], frame["se"], want["predicted"], want.get("se"), tolerance)
