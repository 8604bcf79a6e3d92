"""Predictions whose cost must grow no faster than the job, and the accuracy of what keeps it so."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import sm_excess as sx
from sm_excess.numerics.skeleton import all_curves
from tests import cases

TIMES = np.linspace(0, 20, 201)[:, None]


def peak_memory(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def cohort(kinds, rows=3000):
    rng = np.random.default_rng(kinds)
    kind = np.arange(rows) % kinds + 1
    time = rng.weibull(0.7 + kind / kinds)
    return pd.DataFrame({"time": time, "x": rng.normal(size=rows), "kind": kind, "dead": 1})


@pytest.fixture(scope="module")
def of_causes():
    formula = "Surv(time, kind) ~ x"
    return [
        sx.CauseSpecific.from_formula(formula, cohort(k), df=3, censored=[]).fit() for k in (4, 40)
    ]


def test_marginal_effects_hold_one_level_at_a_time():
    def peak(levels):
        res = sx.SurvReg.from_formula("Surv(time, dead) ~ x + C(kind)", cohort(levels)).fit()
        return peak_memory(lambda: res.get_margeff(times=[1]))

    assert peak(80) < 12 * peak(8)


@pytest.mark.parametrize("average", [False, True])
def test_the_memory_of_incidence_grows_with_the_causes(of_causes, average):
    asked = {"exog": cohort(1, 20), "times": [1, 2], "cause": 1, "average": average}
    few, many = (peak_memory(lambda res=res: res.get_prediction(**asked)) for res in of_causes)
    assert many < 12 * few


def test_incidence_among_many_causes_is_the_integral_of_its_density(of_causes):
    res, row, root = of_causes[1], {"x": 0.5}, np.linspace(0, 1, 4001)[1:]
    time = 2 * root**6
    hazard = res.predict(row, "hazard", time, cause=7).to_numpy()[0]
    density = hazard * res.predict(row, "survival", time).to_numpy()[0] * 12 * root**5
    found = res.predict(row, times=[2], cause=7).iloc[0, 0]
    assert found == pytest.approx(integrate.simpson(density, x=root), rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_most_smooth_curves_are_found_from_a_few_times(seed):
    rng, evaluated = np.random.default_rng(seed), []
    # A kink that all the curves share, as a life table gives.
    shared = np.exp(-0.02 * np.maximum(TIMES - 7.3, 0))

    def curve(params, at):
        evaluated.append(len(TIMES[at]))
        return (shared * np.exp(-np.exp(params[:2] - 2) * TIMES ** np.exp(params[2])))[at]

    params = rng.normal(0, 0.08, (600, 3))
    found = all_curves(curve, params)
    assert sum(evaluated) < found[..., 0].size / 4
    exact = np.array([curve(each, slice(None)) for each in params])
    assert (abs(found - exact) <= 0.01 * exact.std(axis=0)).all()


def test_curves_that_are_rough_or_odd_are_found_in_full():
    rng = np.random.default_rng(0)
    rough, odd = rng.normal(size=(300, 50, 1)), np.exp(-rng.uniform(0.1, 0.2, (99, 1, 1)) * TIMES)
    odd[70], odd[80, 100:] = np.cos(TIMES), np.nan
    assert (all_curves(lambda curve, at: curve[at], rough) == rough).all()
    assert_allclose(all_curves(lambda curve, at: curve[at], odd), odd, atol=1e-5)


def test_curves_that_vanish_stay_positive():
    rates = np.random.default_rng(0).lognormal(0, 0.15, (500, 1, 1))
    assert all_curves(lambda curve, at: curve[at], np.exp(-rates * TIMES)).min() >= 0


def test_draws_of_an_average_are_the_averages_of_the_rows_draws():
    data = sx.datasets.load_gbsg().assign(sex="female", year=1987)
    rates = {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}
    res = sx.RoystonParmar.from_formula("Surv(years, status) ~ age + nodes", data, **rates).fit()
    asked = {"exog": data[:10], "which": "total_survival", "times": TIMES[1:, 0]}
    found = res.get_prediction(**asked, average=True, unconditional=False).draws(200, rng=0)
    exact = res.get_prediction(**asked).draws(200, rng=0).to_numpy().reshape(200, 10, -1).mean(1)
    assert (abs(found.to_numpy() - exact) <= 0.01 * exact.std(axis=0)).all()


@pytest.mark.parametrize("formula", ["agec + C(clinic) + male", "C(clinic)"])
@pytest.mark.parametrize(
    ("model", "keywords", "asked"),
    [
        (sx.RoystonParmar, {"tvc": "agec"}, {"which": "hazard"}),
        (sx.RoystonParmar, {"link": "ah", "df": 1}, {"which": "rmst"}),
        (sx.RoystonParmar, {"groups": "region"}, {"marginal": True, "which": "rmst"}),
        (sx.FlexibleHazard, {}, {"waning": (1, 2), "wane_to": {"clinic": 0}}),
        (sx.SurvReg, {}, {"given": 1}),
        (sx.FineGray, {}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.FitWarning")
def test_a_wide_factor_that_all_rows_share_predicts_as_any_other(formula, model, keywords, asked):
    data = cases.cohort().assign(clinic=lambda rows: rows["clinic"] % 15)
    res = model.from_formula(f"Surv(time, dead) ~ {formula}", data, **keywords).fit()
    mixed = data[:6].assign(clinic=[3, 3, 3, 3, 3, 4])
    for times in ([2], [2, 3]):
        shared, among = (res.get_prediction(r, times=times, **asked) for r in (mixed[:5], mixed))
        assert_allclose(shared.summary_frame(), among.summary_frame()[: 5 * len(times)])
        fixed = {"times": times, "average": True, "unconditional": False, **asked}
        moved = res.get_prediction(mixed, at={"clinic": 3}, **fixed)
        weighted = res.get_prediction(
            pd.concat([mixed.assign(clinic=3), mixed[5:]]), agg_weights=[1] * 6 + [1e-12], **fixed
        )
        assert_allclose(moved.summary_frame(), weighted.summary_frame(), rtol=1e-6)
