"""Stays in completed units give the probabilities of the exact times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from tests.support import constant_table

pytestmark = pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ZeroTimeWarning")
EVENTS = {"ill": ("itime", "ill"), "dead": ("time", "died")}
TIMES = [1, 3, 5]


def patients(count=3000, is_censored=True):
    rng = np.random.default_rng(0)
    ill, dead, after = (rng.exponential(1 / rate, count) for rate in (0.2, 0.08, 0.4))
    death = np.where(ill < dead, ill + after, dead)
    end = np.minimum(rng.uniform(0, 12, count), 8) if is_censored else 8.0
    time = np.minimum(death, end)
    return pd.DataFrame(
        {"itime": np.minimum(ill, time), "ill": ill < time, "time": time, "died": death < end}
    ).assign(age=70.0, year=2000.0)


def floored(wide):
    return wide.assign(itime=np.floor(wide.itime), time=np.floor(wide.time))


def stays(wide, **keywords):
    return sx.state_rows(wide, "well", EVENTS, **keywords)


def fitted(model, rows, **keywords):
    formula = "Surv(start, stop, to) ~ 1"
    return model.from_formula(formula, rows, from_state="state", id="id", **keywords).fit()


def curves(rows, **keywords):
    return fitted(sx.AalenJohansen, rows, **keywords).summary_frame(TIMES)[["estimate", "se"]]


def test_without_censoring_the_curves_are_those_of_the_exact_times():
    wide = patients(500, is_censored=False)
    assert_allclose(curves(stays(floored(wide))), curves(stays(wide)), atol=1e-10)


def test_with_censoring_the_curves_are_near_those_of_the_exact_times():
    wide = patients()
    assert_allclose(curves(stays(floored(wide))), curves(stays(wide)), atol=0.004)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"clock": "reset"},
        {"life_table": constant_table(0.02), "age": "age", "year": "year"},
        {"life_table": constant_table(0.02), "age": "age", "year": "year", "clock": "reset"},
    ],
)
def test_a_model_is_near_that_of_the_exact_times(keywords):
    wide = patients()
    exact, coarse = (
        fitted(sx.MultiState, stays(each), df=1, **keywords).predict(wide[:1], times=TIMES)
        for each in (wide, floored(wide))
    )
    assert_allclose(coarse, exact, atol=0.02)


def test_one_origin_is_competing_risks():
    wide = floored(patients(400))
    to = np.select([wide.ill, wide.died], ["ill", "dead"], "censored")
    rows = wide.assign(id=wide.index, start=0, stop=wide.itime, state="well", to=to)
    formula, times = "Surv(stop, to) ~ 1", [0.5, 1, 4.25, 8]
    incidence = sx.CumulativeIncidence.from_formula(formula, rows, cause="ill", censored="censored")
    found = fitted(sx.AalenJohansen, rows).summary_frame(times, state="ill")
    assert_allclose(found, incidence.fit().summary_frame(times), atol=1e-10)
    causes = sx.CauseSpecific.from_formula(formula, rows, censored="censored", df=2).fit()
    assert_allclose(fitted(sx.MultiState, rows, df=2).params, causes.params, atol=1e-6)


def test_whole_times_in_any_order_are_read_as_those_of_state_rows():
    rows = stays(floored(patients(300)))
    whole = rows.round({"start": 0, "stop": 0}).sample(frac=1, random_state=0)
    assert (whole.start == whole.stop).any()
    assert_allclose(curves(whole), curves(rows))


def test_a_subset_keeps_the_times_of_the_whole():
    rows = stays(floored(patients(300)))
    whole = fitted(sx.MultiState, rows, df=1).transitions["ill>dead"]
    assert_allclose(fitted(sx.MultiState, rows, df=1, subset="state == 'ill'").params, whole.params)


def test_completed_says_so_where_no_time_is_zero():
    wide = floored(patients(300))
    later = stays(wide.assign(itime=wide.itime + 1, time=wide.time + 1), completed=True)
    found = fitted(sx.AalenJohansen, later, completed=True).summary_frame(np.add(TIMES, 1))
    assert_allclose(found[["estimate", "se"]], curves(stays(wide)))


def test_simulated_stays_can_be_fitted_again():
    res = fitted(sx.MultiState, stays(floored(patients())), df=1)
    rows = res.simulate(censor=8, rng=0)
    assert (rows[["start", "stop"]] % 1 == 0).all(axis=None)
    assert (abs(fitted(sx.MultiState, rows, df=1).params - res.params) < 3 * res.bse).all()


def test_from_a_state_the_curve_is_the_share_of_those_who_were_in_it():
    wide = patients(500, is_censored=False)
    res = fitted(sx.AalenJohansen, stays(floored(wide)))
    found = res.summary_frame([4], state="ill", from_state="ill", given=2)["estimate"].item()
    assert found == pytest.approx(np.mean(wide.query("ill and itime < 2 < time").time > 4))
