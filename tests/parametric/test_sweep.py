"""Every routine model, fitted unattended to small cohorts, gives a valid curve or a reason."""

import numpy as np
import pytest

import sm_excess as sx
from sm_excess.exceptions import NotConvergedWarning
from tests.small_cohorts import CANCERS, ROUTINES

SIZES = {"colon": 120, "melanoma": 300, "stomach": 200}


def largest_rise(res, data):
    """Of any row's all-cause survival."""
    times = np.union1d(np.quantile(data["time"], np.linspace(0, 1, 60)), np.linspace(1, 10, 60))
    times = times[times <= data["time"].max()]
    survival = res.predict(data, times=times).to_numpy() * np.exp(-np.outer(data["rate"], times))
    return (survival - np.minimum.accumulate(survival, axis=1)).max()


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.InputWarning")
@pytest.mark.parametrize("site", SIZES)
@pytest.mark.parametrize("routine", ROUTINES.values(), ids=ROUTINES)
def test_a_routine_fit_is_good(routine, site, recwarn):
    cancer = CANCERS[site]
    data = cancer.cohort(SIZES[site], np.random.default_rng(0))
    res = routine.fit(data)
    if not res.converged:
        assert routine.may_lack_a_maximum
        message = str(recwarn.pop(NotConvergedWarning).message)
        assert "has no maximum" in message
        assert "maxiter" not in message
        return
    assert largest_rise(res, routine.rows(data)) <= 0.0105
    found = res.get_prediction(data, times=[1, 5], average=True).summary_frame()
    assert found["se"].between(0, 0.2).all()
    error = found["predicted"] - cancer.net_survival(data, [1, 5])
    assert (abs(error) < 0.05 + 4 * found["se"]).all()


@pytest.mark.parametrize("site", SIZES)
@pytest.mark.parametrize("name", ["rp", "rp_tvc2", "rp_period", "fh_period", "survreg"])
@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.InfiniteEstimateWarning")
def test_a_routine_fit_of_each_cause_is_good(name, site):
    routine, cancer = ROUTINES[name], CANCERS[site]
    data = cancer.cohort(SIZES[site], np.random.default_rng(0))
    formula, rows = f"Surv(entry, time, cause) ~ {routine.terms}", routine.rows(data)
    # A small cohort has too few other deaths for a spline.
    causes = {2: {"model": sx.SurvReg, "dist": "gompertz", "formula": "agec"}}
    keywords = routine.keywords | {"model": routine.model, "causes": causes}
    res = sx.CauseSpecific.from_formula(formula, rows, **keywords).fit()
    assert res.converged
    found = res.causes[1].get_prediction(data, times=[1, 5], average=True).summary_frame()
    error = found["predicted"] - cancer.net_survival(data, [1, 5])
    assert (abs(error) < 0.05 + 4 * found["se"]).all()
    risks = res.predict(data, times=np.linspace(0.5, 9, 18), average=True, cause=1)
    assert risks.diff().min() > -0.01
