"""Agreement with the R packages. Each case's `source` names the call that gave its values.

The default tolerances allow for where R's optimisers stop: 0.02 of a standard error on an
estimate (0.2% where none is given), 1% on a standard error, and 0.01 on a log-likelihood.
"""

import json

import numpy as np
import pandas as pd
import pytest

import sm_excess as sx
from tests.support import TESTS, read_data

TOLERANCE = {"estimate": 0.02, "se": 0.01, "llf": 0.01}
TOLERANCE |= {"aic": 1e-6, "frailty_var": 0.02, "gof_sup": 1e-3, "test_statistic": 1e-4}
CASES = {
    f"{file.stem}-{case['id']}": case
    for file in sorted((TESTS / "reference").glob("*.json"))
    for case in json.loads(file.read_text())
}


def estimate_gaps(got, got_se, want, want_se):
    """The estimates' gap in standard errors (taken as a tenth of it if none), and the errors'."""
    unit = 0.1 * np.abs(want) if want_se is None else np.asarray(want_se)
    yield "estimate", np.max(np.abs(np.asarray(got) - want) / unit)
    if want_se is not None:
        yield "se", np.max(np.abs(np.asarray(got_se) / want_se - 1))


def rows(spec, data):
    return data.assign(**spec["all_rows"]) if "all_rows" in spec else pd.DataFrame(spec)


def gaps(case):
    """Each kind of number that the case holds, with our distance from it."""
    data = read_data(case["data"])
    data = data.query(case["query"]) if "query" in case else data
    options = dict(case["options"])
    if "life_table" in options:
        options["life_table"] = sx.LifeTable.from_frame(read_data(options["life_table"]))
    model = getattr(sx, case["model"]).from_formula(case["formula"], data, **options)
    res, expect = model.fit(**case["fit"]), case["expect"]

    if "params" in expect:
        assert res.mle_retvals["converged"]
    if "llf" in expect:
        yield "llf", abs(res.llf - expect["llf"])
    if "k_params" in expect:
        yield "aic", abs(res.aic - 2 * (expect["k_params"] - res.llf))
    for name, (value, se) in dict(expect.get("params", {})).items():
        yield from estimate_gaps(res.params[name], res.bse[name], value, se)
    if "frailty_var" in expect:
        yield "frailty_var", abs(res.frailty_var / expect["frailty_var"] - 1)
    if "gof_sup" in expect:
        table = res.test_proportionality(n_sim=200, rng=0).summary_frame()
        yield "gof_sup", np.max(abs(table["statistic"].to_numpy() - expect["gof_sup"]))
    if "test_statistic" in expect:
        yield "test_statistic", abs(res.test().statistic / expect["test_statistic"] - 1)
    if "curve" in expect:
        want = expect["curve"]
        frame = res.summary_frame(times=want["times"])
        yield from estimate_gaps(frame["estimate"], frame["se"], want["estimate"], want["se"])
    for want in expect.get("predictions", []):
        reference = rows(want["reference"], data) if "reference" in want else None
        found = res.get_prediction(rows(want["exog"], data), reference=reference, **want["args"])
        yield from estimate_gaps(found.predicted, found.se, want["predicted"], want.get("se"))


@pytest.mark.filterwarnings("ignore:The fitted excess hazard is negative")
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_agrees_with_r(case):
    tolerance, found = TOLERANCE | case.get("tolerance", {}), list(gaps(case))
    assert found
    assert [(kind, gap) for kind, gap in found if not gap <= tolerance[kind]] == []
