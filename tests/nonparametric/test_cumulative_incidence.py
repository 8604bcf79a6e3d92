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


@pytest.mark.parametrize("is_delayed", [False, True])
def test_errors_are_the_infinitesimal_jackknife(is_delayed):
    data = cohort(40, step=0.25)
    entry = (data["time"] * np.resize([0, 0.5, 0.9], 40) * is_delayed).to_numpy()
    time, status = data["time"].to_numpy(), data["status"].to_numpy()

    def incidence(log_weights):
        weights, free, values = np.exp(log_weights), 1.0, np.zeros(len(TIMES))
        for now in np.unique(time):
            hazards = weights * (time == now) / weights[(time >= now) & (entry < now)].sum()
            values += free * hazards[status == 1].sum() * (now <= np.array(TIMES))
            free *= 1 - hazards[status > 0].sum()
        return values

    point = np.log(data["weight"] * data["repeats"]).to_numpy()
    variance = (1 / data["repeats"].to_numpy()) @ differences(incidence, point, 1e-5) ** 2
    frame = fit(ALL, data, entry=entry, weights="weight", freq_weights="repeats").summary_frame(
        TIMES
    )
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


def test_a_persons_split_rows_count_once():
    data = cohort(60).reset_index().assign(entry=0.0)
    split = pd.concat(
        [data.assign(time=data["time"] / 2, status=0), data.assign(entry=data["time"] / 2)]
    )
    one, other = fit(BY_SITE, data), fit(BY_SITE, split, entry="entry", id="index")
    assert str(one.summary()) == str(other.summary())
    assert_allclose(one.risk_table(), other.risk_table())
    assert_allclose(one.test(), other.test())
    with pytest.raises(ValueError, match="group changes within a person"):
        fit("Surv(entry, time, status) ~ (entry > 0)", split, id="index")


def test_a_period_is_delayed_entry(registry):
    found = fit("Surv(time, cause) ~ sex", registry, period=(1997, 2000), year="year")
    stop = np.minimum(registry["time"], 2000 - registry["year"])
    window = registry.assign(
        entry=(1997 - registry["year"]).clip(lower=0),
        time=stop,
        cause=registry["cause"] * (stop == registry["time"]),
    )
    expected = fit("Surv(entry, time, cause) ~ sex", window, subset="time > entry")
    assert_allclose(found.summary_frame([1, 5]), expected.summary_frame([1, 5]))


def test_a_time_with_nobody_at_risk_draws_a_warning():
    data = pd.DataFrame({"entry": [0, 0, 3, 3], "time": [1, 2, 4, 5], "status": [1, 0, 1, 2]})
    with pytest.warns(UserWarning, match="Nobody is at risk from time 2 to 3"):
        res = fit("Surv(entry, time, status) ~ 1", data)
    assert_allclose(res.summary_frame([2, 2.5, 9])["estimate"], [0.5, np.nan, np.nan])
    later = res.summary_frame([3, 4, 9], given=3)
    assert_allclose(later[["estimate", "se"]].T, [[0, 0.5, 0.5], [0, 0.125**0.5, 0.125**0.5]])
    assert res.plot(given=3).lines[0].get_xdata()[0] == 3


def test_those_who_enter_after_all_have_failed_change_nothing():
    data = pd.DataFrame(
        {"entry": [0, 0, 0, 2, 2], "time": [1, 1.5, 2, 3, 4], "status": [1, 2, 1, 1, 0]}
    )
    found = fit("Surv(entry, time, status) ~ 1", data).summary_frame([2, 3, 4])
    assert_allclose(found[["estimate", "se"]], [[2 / 3, (2 / 27) ** 0.5]] * 3)


def test_limits_are_exact_where_nobody_or_everybody_has_the_event():
    time = np.r_[np.linspace(6.1, 9.3, 7), 1.5, 2.5, np.linspace(6.1, 9.3, 5), np.arange(7) + 0.3]
    status = [0] * 7 + [2, 2] + [0] * 5 + [1] * 7
    data = pd.DataFrame({"time": time, "status": status, "site": np.repeat(list("abc"), 7)})
    res, most = fit(BY_SITE, data), 1 - 0.025 ** (1 / 7)
    assert_allclose(res.conf_int([5]).loc[["a", "b"]], [[0, most]] * 2)
    assert_allclose(res.conf_int([0, 7]).loc["c"], [[0, 0], [1 - most, 1]])


def test_all_causes_at_once():
    data = cohort().replace({"status": {0: "alive", 1: "cancer", 2: "other"}})
    res = fit(BY_SITE, data, cause="all", censored="alive")
    assert res.summary_frame(TIMES).index.names == ["site", "cause", "time"]
    for cause in ("cancer", "other"):
        single = fit(BY_SITE, data, cause=cause, censored="alive")
        for table in ("summary_frame", "risk_table"):
            found = getattr(res, table)(TIMES).xs(cause, level="cause")
            pd.testing.assert_frame_equal(found, getattr(single, table)(TIMES))
        assert res.test(cause) == single.test()
    assert "site = a, cause = other" in str(res.summary())
    with pytest.raises(ValueError, match="which cause"):
        res.test()


def test_risk_table_and_summary_by_hand():
    res = fit(ALL, pd.DataFrame({"time": [1, 1, 2, 2, 3], "status": [1, 2, 1, 0, 2]}))
    table = res.risk_table([1, 3])
    assert table.to_dict("list") == {
        "at_risk": [5, 1],
        "events": [1, 1],
        "competing": [1, 1],
        "censored": [0, 1],
    }
    assert "Time = 3 0.4000" in " ".join(str(res.summary()).split())
    assert "0.4" in repr(res)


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


@pytest.mark.parametrize("asked", [{}, {"reference": "male"}, {"given": 12}])
def test_one_of_all_the_causes_is_that_cause_alone(asked):
    data, formula = sx.datasets.load_mgus2(), "Surv(etime, event) ~ sex"
    every, alone = (fit(formula, data, cause=cause) for cause in ("all", 2))
    found = every.summary_frame([60], cause=2, **asked)
    pd.testing.assert_frame_equal(found, alone.summary_frame([60], **asked))
    assert every.plot(cause=2, **asked).get_ylabel() == alone.plot(**asked).get_ylabel()
    with pytest.raises(ValueError, match="This fit has 2"):
        alone.summary_frame(cause=1)
