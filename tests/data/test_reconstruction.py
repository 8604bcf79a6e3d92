"""Patients rebuilt from a curve, against the patients that the curve was drawn from."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from statsmodels.duration.survfunc import SurvfuncRight

import sm_excess as sx
from tests.support import read_data


def curve_at(rows, times):
    if not rows["event"].any():
        return np.ones(len(times))
    curve = SurvfuncRight(rows["time"], rows["event"])
    return np.r_[1, curve.surv_prob][np.searchsorted(curve.surv_times, times, "right")]


def counts_at(rows, times):
    return {time: int((rows["time"] >= time).sum()) for time in times}


def digitised(rows, rng, jitter=0.002):
    """Both corners of each step and the end, with jitter on both axes, shuffled, in percent."""
    end = rows["time"].max()
    steps = np.unique(np.r_[rows["time"][rows["event"] == 1], end])
    times, survival = np.tile(steps, 2), curve_at(rows, np.r_[steps - 1e-9, steps])
    noise, order = rng.normal(0, jitter, (2, len(times))), rng.permutation(len(times))
    return (times + end * noise[0])[order], 100 * (survival + noise[1])[order]


def log_ratio(arms):
    """Cox's estimate for the second arm against the first, with Breslow's ties."""
    deaths = np.concatenate([arm["time"][arm["event"] == 1] for arm in arms])
    first, second = ((arm["time"].to_numpy() >= deaths[:, None]).sum(axis=1) for arm in arms)
    observed = arms[1]["event"].sum()
    return brentq(lambda b: observed - (second / (second + first * np.exp(-b))).sum(), -3, 3)


def trial(rng):
    size, shape, closes = rng.integers(40, 300), rng.uniform(0.7, 2), rng.uniform(1, 3)
    for scale in (1, rng.uniform(1, 1.6)):
        death = scale * rng.weibull(shape, size)
        lost = np.minimum(rng.exponential(5, size), closes * rng.uniform(0.4, 1, size))
        yield pd.DataFrame({"time": np.minimum(death, lost), "event": (death < lost).astype(int)})


def test_a_curve_worked_by_hand():
    # Of 10, one dies at 1 and one is censored at 2; 2 of the other 8 die at 3.
    rows = sx.reconstruct([1, 3, 5], [0.9, 0.675, 0.675], {0: 10, 4: 6})
    assert rows["time"].tolist() == [1, 2, 3, 3, *[5] * 6]
    assert rows["event"].tolist() == [1, 0, 1, 1, *[0] * 6]
    assert rows.attrs["largest_change"] == 0


def test_untidy_points_give_the_same_patients():
    tidy = sx.reconstruct([1, 3, 5], [0.9, 0.675, 0.675], {0: 10, 4: 6})
    times = pd.Series([5, 3, None, 1, 1, -0.01, 2, 4], index=list("abcdefgh"))
    percent = [68.5, 67.5, 50, 90, 90, 100.4, np.nan, 66.5]
    rows = sx.reconstruct(times, percent, pd.Series({4: 6, 8: None, 0: 10}))
    pd.testing.assert_frame_equal(rows, tidy)
    assert rows.attrs["largest_change"] == pytest.approx(0.01)


def test_a_step_whose_foot_was_read_before_its_top():
    rows = sx.reconstruct([1.99, 2.01, 5], [0.4, 1, 0.4], {0: 5})
    assert rows["time"].tolist() == [2.01, 2.01, 2.01, 5, 5]


@pytest.mark.parametrize("survival", [[1, 1, 1], [0.5, 0.25, 0], [1, 1, 0]])
def test_curves_that_stay_at_1_or_reach_0(survival):
    rows = sx.reconstruct([1, 2, 3], survival, {0: 4, 4: 0})
    assert curve_at(rows, [1, 2, 3]) == pytest.approx(survival)


@pytest.mark.parametrize("has_events", [False, True])
def test_simulated_trials_come_back(has_events):
    rng, errors = np.random.default_rng(0), []
    for _ in range(30):
        arms, rebuilt = list(trial(rng)), []
        for arm in arms:
            counts = counts_at(arm, np.arange(0, rng.uniform(1, 3), rng.uniform(0.2, 0.5)))
            events = arm["event"].sum() if has_events else None
            rows = sx.reconstruct(*digitised(arm, rng), counts, events)
            assert counts_at(rows, counts) == counts
            assert events in (None, rows["event"].sum())
            assert (rows["time"] > 0).all()
            grid = np.linspace(0, arm["time"].quantile(0.9), 50)
            assert abs(curve_at(rows, grid) - curve_at(arm, grid)).mean() < 0.01
            rebuilt.append(rows)
        errors.append(log_ratio(rebuilt) - log_ratio(arms))
        standard_error = np.sqrt(sum(1 / arm["event"].sum() for arm in arms))
        assert abs(errors[-1]) < standard_error / 2
    assert abs(np.mean(errors)) < 0.01
    assert np.std(errors) < 0.025


@pytest.mark.parametrize("table", [[0], range(7)])
def test_gbsg_comes_back(table):
    data = sx.datasets.load_gbsg().rename(columns={"years": "time", "status": "event"})
    rng, arms, rebuilt = np.random.default_rng(1), [arm for _, arm in data.groupby("hormon")], []
    for arm in arms:
        counts = counts_at(arm, table)
        rows = sx.reconstruct(*digitised(arm, rng), counts, arm["event"].sum())
        km = sx.KaplanMeier.from_formula("Surv(time, event) ~ 1", rows).fit()
        assert km.risk_table(list(table))["at_risk"].tolist() == list(counts.values())
        assert rows["event"].sum() == arm["event"].sum()
        rebuilt.append(rows)
    assert log_ratio(rebuilt) == pytest.approx(log_ratio(arms), abs=0.02)


def test_a_published_trial():
    points, rebuilt = read_data("outside/digitised_curves"), []
    tables = {"radiotherapy": [213, 122, 80, 51, 30, 10], "cetuximab": [211, 143, 101, 66, 35, 9]}
    for name, table in tables.items():
        arm, counts = points[points["arm"] == name], dict(zip(range(0, 60, 10), table, strict=True))
        rebuilt.append(sx.reconstruct(arm["months"], arm["percent"], counts))
        assert counts_at(rebuilt[-1], counts) == counts
    assert np.exp(log_ratio(rebuilt)) == pytest.approx(0.68, abs=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"survival": [0.01, 0.02, 0.03, 0.04]}, "cumulative incidence"),
        ({"times": np.arange(200), "survival": np.arange(200) / 4}, "cumulative incidence"),
        ({"survival": [900, 800, 600, 500]}, "shares or percentages"),
        ({"survival": [0.9]}, "4 times, but 1"),
        ({"times": [-5, 2, 3, 4]}, "from 0"),
        ({"times": np.arange(20_001), "survival": np.ones(20_001)}, "limit is 20,000"),
        ({"at_risk": {0: 100, 1.5: 80, 4.5: 79}}, "Between times 1.5 and 4.5"),
        ({"at_risk": {0: 100, 2: 60, 3: 70}}, "between times 2 and 3"),
        ({"at_risk": {0: 100, 1.5: 0}}, "between times 1.5 and 4"),
        ({"at_risk": {1: 100}}, "start at 0"),
        ({"at_risk": {0: 99.5}}, "whole numbers"),
        ({"at_risk": {0: 10**9}}, "limit is 1,000,000"),
        ({"events": 80}, "about 50"),
    ],
)
def test_what_cannot_be_a_trial_is_refused(change, message):
    given = {"times": [1, 2, 3, 4], "survival": [0.9, 0.8, 0.6, 0.5], "at_risk": {0: 100}}
    with pytest.raises(ValueError, match=message):
        sx.reconstruct(**given | change)


def test_a_table_in_years_under_a_curve_in_months_is_refused():
    months = np.arange(1, 61)
    counts = {0: 200, 1: 140, 2: 90, 3: 50, 4: 20}
    with pytest.raises(ValueError, match="same unit of time"):
        sx.reconstruct(months, np.exp(-months / 50), counts)


@pytest.mark.parametrize("step", [2, 5, 10])
def test_deaths_are_spread_between_few_points(step):
    rng = np.random.default_rng(0)
    death, lost = rng.exponential(20, 300), rng.uniform(10, 60, 300)
    arm = pd.DataFrame({"time": np.minimum(death, lost), "event": death < lost})
    times = np.r_[np.arange(0, 59, step), 59]
    given = times, curve_at(arm, times), counts_at(arm, range(0, 60, 10))
    for rows in (sx.reconstruct(*given), sx.reconstruct(*given, arm["event"].sum())):
        assert rows["event"].sum() == pytest.approx(arm["event"].sum(), rel=0.03)
        assert rows["time"].sum() == pytest.approx(arm["time"].sum(), rel=0.03)


def test_tied_deaths_read_at_both_corners_stay_at_their_visits():
    arm = pd.DataFrame({"time": np.repeat([3.0, 6, 9, 12], [30, 20, 10, 40]), "event": 1})
    arm.loc[60:, "event"] = 0
    rows = sx.reconstruct(*digitised(arm, np.random.default_rng(0), 0), counts_at(arm, [0, 6, 12]))
    pd.testing.assert_frame_equal(rows, arm)


def test_a_curve_that_was_not_read_to_the_end_of_the_table_is_refused():
    time = np.arange(1, 25)
    curve, table = np.exp(-time / 24), {t: round(300 * np.exp(-t / 24)) for t in range(0, 49, 6)}
    with pytest.raises(ValueError, match="stops at time 24, .* at risk until 48"):
        sx.reconstruct(time, curve, table)
    flat = sx.reconstruct(np.r_[time, 48], np.r_[curve, curve[-1]], table)
    assert flat.query("event == 1")["time"].max() <= 24


def test_a_large_arm_must_be_read_while_it_visibly_falls():
    months = np.arange(0, 49, 6)
    at_risk = pd.Series(3000 * np.exp(-months / 20) * np.interp(months, [20, 48], [1, 0]), months)
    read = np.linspace(0, 33.6, 1000)
    with pytest.raises(ValueError, match="still falling"):
        sx.reconstruct(read, np.exp(-read / 20), at_risk.round())
