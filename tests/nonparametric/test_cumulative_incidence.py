"""The Aalen-Johansen estimate and Gray's test."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import sm_excess as sx
from tests.competing.oracle import cohort
from tests.support import differences, read_data

ALL = "Surv(time, status) ~ 1"
BY_SITE = "Surv(time, status) ~ site"
TIMES = [0.0, 0.25, 1.0, 2.5]


def fit(formula, data, **options):
    return sx.CumulativeIncidence.from_formula(formula, data, **options).fit()


@pytest.mark.parametrize(("cause", "expected"), [(1, 0.4), (2, 0.6)])
def test_tied_rows_in_any_order(cause, expected):
    data = pd.DataFrame({"time": [1, 1, 2, 2, 3], "status": [1, 2, 1, 0, 2]})
    for order in list(permutations(range(5)))[::7]:
        frame = fit(ALL, data.iloc[list(order)], cause=cause).summary_frame([3, 10])
        assert_allclose(frame["estimate"], expected, rtol=1e-15)


def test_without_censoring_it_is_a_proportion():
    data = cohort(censoring_rate=0, step=0.25)
    share = np.array([data.eval(f"status == 1 and time <= {time}").mean() for time in TIMES])
    frame = fit(ALL, data).summary_frame(TIMES)
    assert_allclose(frame["estimate"], share)
    assert_allclose(frame["se"], np.sqrt(share * (1 - share) / len(data)))


def test_with_one_cause_it_is_kaplan_meier():
    data = cohort(step=0.25)
    curve = SurvfuncRight(data["time"], data["status"] == 1)
    frame = fit(ALL, data, censored=[0, 2]).summary_frame(curve.surv_times)
    assert_allclose(frame["estimate"], 1 - curve.surv_prob)
    assert_allclose(frame["se"], curve.surv_prob_se)


def test_errors_are_the_infinitesimal_jackknife():
    data = cohort(40, step=0.25)
    time, status = data["time"].to_numpy(), data["status"].to_numpy()

    def incidence(log_weights):
        weights, free, values = np.exp(log_weights), 1.0, np.zeros(len(TIMES))
        for now in np.unique(time):
            hazards = weights * (time == now) / weights[time >= now].sum()
            values += free * hazards[status == 1].sum() * (now <= np.array(TIMES))
            free *= 1 - hazards[status > 0].sum()
        return values

    point = np.log(data["weight"] * data["repeats"]).to_numpy()
    variance = (1 / data["repeats"].to_numpy()) @ differences(incidence, point, 1e-5) ** 2
    frame = fit(ALL, data, weights="weight", freq_weights="repeats").summary_frame(TIMES)
    assert_allclose(frame["estimate"], incidence(point))
    assert_allclose(frame["se"], np.sqrt(variance), rtol=1e-7)


def test_frequency_weights_repeat_rows():
    data = cohort(step=0.25)
    one = fit(BY_SITE, data, freq_weights="repeats")
    other = fit(BY_SITE, data.loc[data.index.repeat(data["repeats"])])
    pd.testing.assert_frame_equal(one.summary_frame(), other.summary_frame())
    assert_allclose(one.test(), other.test())


def test_nothing_is_known_after_the_last_row_is_censored():
    data = pd.DataFrame({"time": [1, 2, 3], "status": ["a", "b", "lost"]})
    frame = fit(ALL, data, cause="a", censored="lost").summary_frame([3, 3.5, 0])
    assert_allclose(frame["estimate"], [1 / 3, np.nan, 0])


@pytest.mark.parametrize(
    ("formula", "options", "statistic", "df"),
    [
        ("Surv(quarter, status) ~ site", {}, 49.4374580811, 2),
        ("Surv(quarter, status) ~ site", {"cause": 2, "strata": "z2"}, 39.2948102774, 2),
        ("Surv(np.ceil(time), status) ~ site + z2", {}, 56.5574805898, 5),
        ("Surv(np.ceil(time), status) ~ site", {"subset": "index < 25"}, 0.827979985812, 2),
        ("Surv(quarter, status) ~ site", {"subset": "site != 'a' or time < 1"}, 11.7383304001, 2),
    ],
)
def test_grays_test_agrees_with_cmprsk(formula, options, statistic, df):
    """The values are those of cuminc in cmprsk 2.2-11."""
    test = fit(formula, read_data("own/competing"), **options).test()
    assert (test.statistic, test.df) == (pytest.approx(statistic, rel=1e-10), df)


def test_a_group_never_at_risk_takes_no_degree_of_freedom():
    data = cohort()
    extra = pd.concat([data, data[:3].assign(time=0.0, status=0, site="d")])
    assert_allclose(fit(BY_SITE, extra).test(), fit(BY_SITE, data).test())


def test_refusals():
    data = cohort()
    with pytest.raises(ValueError, match="two groups"):
        fit(ALL, data).test()
    with pytest.raises(ValueError, match="sampling weights"):
        fit(BY_SITE, data, weights="weight").test()
    with pytest.raises(ValueError, match="cannot be compared"):
        fit(BY_SITE, data, strata="site").test()
    with pytest.raises(ValueError, match="does not allow for delayed entry"):
        fit(BY_SITE, data, entry=data["time"] / 2 * (data.index % 2)).test()
    with pytest.raises(ValueError, match="the codes of status are 0, 1, 2"):
        fit(ALL, data, cause="relapse")


def test_plot():
    data = cohort()
    ax = fit(BY_SITE, data).plot()
    assert [line.get_label() for line in ax.lines] == ["site = a", "site = b", "site = c"]
    ends = [line.get_xdata()[-1] for line in ax.lines]
    assert_allclose(ends, data.groupby("site")["time"].max())
