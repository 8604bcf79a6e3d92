from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_excess as sx
from sm_excess.exceptions import DelayedEntryWarning
from tests.nonparametric.support import RATES, TABLE, cohort, net_survival
from tests.support import constant_table

pytestmark = pytest.mark.filterwarnings("ignore:.* deaths were expected")

ALL = "Surv(time, dead) ~ 1"


@pytest.mark.parametrize("method", ["pohar-perme", "ederer2"])
def test_agrees_with_the_definition(method):
    data, breaks = cohort(40, 0), np.array([0, 0.3, 1, 2.5, 2.6, 4.5])
    age, year, entry, time = data[["age", "year", "entry", "time"]].T.to_numpy()
    falls, variances = [], []
    for start, stop in pairwise(breaks):
        first, last = np.clip(start, entry, time), np.clip(stop, entry, time)
        accrued = [TABLE.cumulative_hazard(age, year, t) for t in (first, last, (start + stop) / 2)]
        weight = data["weight"] * np.exp(accrued[2]) ** (method == "pohar-perme")
        dies, repeats = data["dead"] * (start < time) * (time <= stop), data["repeats"]
        per_death = (stop - start) / (repeats * weight * (last - first)).sum()
        falls.append(per_death * (repeats * weight * (dies - accrued[1] + accrued[0])).sum())
        variances.append(per_death**2 * (repeats * weight**2 * dies).sum())
    options = {"method": method, "weights": "weight", "freq_weights": "repeats"}
    frame = net_survival(
        "Surv(entry, time, dead) ~ 1", data, breaks=breaks, **options
    ).summary_frame()
    assert_allclose(frame.index, breaks[1:])
    assert_allclose(frame["estimate"], np.exp(-np.cumsum(falls)), rtol=1e-10)
    assert_allclose(frame["se"], frame["estimate"] * np.sqrt(np.cumsum(variances)), rtol=1e-10)


def test_one_interval_has_exponential_curves():
    data = pd.DataFrame({"time": [0.5, 1.5, 2, 4], "dead": [1, 1, 1, 0], "age": 60})
    res = net_survival(ALL, data, constant_table(0.1), year=None, breaks=[0, 2])
    t, rate = np.array([0.7, 2, np.nan]), 3 / 6
    died = 1 - np.exp(-rate * t)
    expected = {
        "net": np.exp(-0.4 * t),
        "observed": 1 - died,
        "expected": np.exp(-0.1 * t),
        "cif": 0.8 * died,
        "cif_other": 0.2 * died,
        "life_years_lost": 0.8 * (t - died / rate),
    }
    for which, values in expected.items():
        assert_allclose(res.summary_frame([0.7, 2, 3], which=which)["estimate"], values)


@pytest.mark.parametrize("which", ["net", "observed", "cif", "cif_other", "life_years_lost"])
def test_fine_breaks_give_the_exact_estimate(registry, us_table, which):
    exact = net_survival(ALL, registry, us_table).summary_frame([1, 5], which=which)
    grouped = net_survival(ALL, registry, us_table, breaks=np.arange(0, 5.01, 1 / 24))
    assert_allclose(grouped.summary_frame([1, 5], which=which), exact, rtol=0.01)


@pytest.mark.parametrize(("per_year", "unit"), [(1, "years"), (12, "years"), (12, "months")])
def test_completed_months_or_years_are_taken_at_their_midpoints(registry, us_table, per_year, unit):
    scale = 12 if unit == "months" else 1
    completed = np.floor(registry["time"] * per_year)
    options = {"breaks": np.arange(5 * per_year + 1) * scale / per_year, "time_unit": unit}
    rounded = registry.assign(time=(completed * scale / per_year).round(3))
    res = net_survival(ALL, rounded, us_table, **options)
    middles = registry.assign(time=(completed + 0.5) * scale / per_year)
    found = res.summary_frame([scale, 5 * scale])
    assert_allclose(
        found, net_survival(ALL, middles, us_table, **options).summary_frame(found.index)
    )
    exact = net_survival(ALL, registry, us_table).summary_frame([1, 5])
    assert_allclose(found["estimate"], exact["estimate"], atol=0.006)
    assert "midpoint" in str(res.summary())


def test_whole_years_that_may_be_rounded_up_draw_a_warning(registry, us_table):
    with pytest.warns(ValueWarning, match="whole years"):
        net_survival(
            ALL, registry.assign(time=np.ceil(registry["time"])), us_table, breaks=range(6)
        )


def test_a_death_that_misses_a_break_by_rounding_is_on_it():
    data = pd.DataFrame({"time": [0.1 + 0.2, 0.77], "dead": [1, 0], "age": 60})
    res = net_survival(ALL, data, constant_table(0), year=None, breaks=[0, 0.3, 0.6])
    assert_allclose(res.summary_frame([0.3, 0.1 * 6])["estimate"], np.exp(-0.5))


def test_vast_weights_leave_no_rounding_behind_them():
    table = sx.LifeTable.from_frame(pd.DataFrame({"age": [0, 100], "rate": [0.1, 9]}), year=None)
    data = pd.DataFrame({"time": [4.3, 6, 8], "dead": [0, 1, 0], "age": [100.2, 30, 40]})
    res = net_survival(ALL, data, table, year=None, breaks=[0, 5, 8], freq_weights=[1, 100, 100])
    assert res.summary_frame([8], given=5)["estimate"].item() == pytest.approx(np.exp(0.3 - 3 / 4))


@pytest.mark.parametrize(
    "breaks", [[1, 2], [0], [0, 2, 1], [0, np.inf], [0, 365], 12, np.arange(10**5)]
)
def test_bad_breaks_are_refused(breaks):
    with pytest.raises(ValueError, match="breaks"):
        net_survival(ALL, cohort(12, 0), breaks=breaks)


def test_an_estimate_does_not_depend_on_what_was_asked_before(registry, us_table):
    used, fresh = (net_survival(ALL, registry, us_table, breaks=range(11)) for _ in range(2))
    used.summary_frame([2])
    for which in ("net", "cif", "observed"):
        used.summary_frame(which=which)
        found = used.summary_frame([3.5], which=which)
        assert_array_equal(found, fresh.summary_frame([3.5], which=which))


def test_only_the_inverse_weights_need_rates_outside_the_follow_up():
    cells = RATES.assign(rate=RATES["rate"].where(~RATES["year"].isin([2000, 2005])))
    table, breaks = sx.LifeTable.from_frame(cells), [0, 2, 8]
    data = pd.DataFrame({"entry": [1, 1], "time": [1.5, 3], "dead": 1, "age": 62, "year": 2000.25})
    options = {"method": "ederer2", "breaks": breaks, "entry": "entry"}
    with pytest.warns(DelayedEntryWarning):
        gapped, full = (net_survival(ALL, data, each, **options) for each in (table, TABLE))
    assert_allclose(gapped.summary_frame(), full.summary_frame())

    res = net_survival(ALL, data.assign(year=2001.25), table, breaks=breaks)
    assert res.summary_frame([2])["estimate"].notna().all()
    with pytest.raises(ValueError, match="leaves empty: age 65, year 2005"):
        res.summary_frame([8])
