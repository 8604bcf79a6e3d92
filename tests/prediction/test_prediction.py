"""The prediction engine, on every model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sm_excess as sx
from tests.cases import (
    CASES,
    VARIANTS,
    WITH_CAUSES,
    WITH_OWN,
    cohort,
    ignoring,
    over,
    tolerant,
)
from tests.support import constant_table, numerical_errors

pytestmark = tolerant

TIMES = [0.5, 2.0, 4.0]
ROWS = pd.DataFrame(
    {"agec": [-1.0, 1.5], "male": [0, 1], "age": [45.3, 70.8], "year": [1995.2, 1991.7]},
    index=["young", "old"],
).assign(sex=["female", "male"])
NET = ["survival", "hazard", "link", "rmst", "quantile"]
#: The same functions of survival and the hazard in every family.
DERIVED = ["failure", "log_hazard", "cumhaz", "density", "odds", "total_survival", "total_hazard"]
REAL_WORLD = ["total_survival", "total_hazard", "cif", "cif_other", "life_years_lost"]
CURE = ["cure_fraction", "cure_probability", "ttc", "uncured_survival"]
CURE_CASES = {name: VARIANTS[name] for name in ("tneh", "mixture", "non_mixture", "rp_cure")}


def quantities(case):
    has_cure = any(case is other for other in CURE_CASES.values())
    return [
        *NET,
        *["cif", "cif_other", "life_years_lost"],
        *DERIVED * (case is CASES["royston_parmar"]),
        *CURE * has_cure,
        *["tau", "alpha"] * (case.model is sx.TNEH),
    ]


def values(res, which, times=TIMES, rows=ROWS, **options):
    return res.predict(rows, which, times, **options).to_numpy()


#: Averaging and conditioning are the same for every family, and these two have every quantity.
REQUESTS = {
    **{f"rows-{name}": (case, {}) for name, case in (WITH_OWN | CURE_CASES).items()},
    **{
        f"{kind}-{name}": (CASES[name], options | {"average": True})
        for name in ("royston_parmar", "tneh")
        for kind, options in {"average": {"agg_weights": [1, 3]}, "given": {"given": 0.3}}.items()
    },
}


@pytest.mark.parametrize(("case", "options"), REQUESTS.values(), ids=REQUESTS)
def test_standard_errors_are_the_numerical_delta_methods(case, options):
    res, options = case.fit_with_scale, options | {"q": 0.05}
    for which in quantities(case):
        frame = res.get_prediction(ROWS, which, TIMES, **options).summary_frame()
        alone = np.ravel(res.predict(ROWS, which, TIMES, **options))
        assert_allclose(frame["predicted"], alone, rtol=1e-12, err_msg=which)
        errors = numerical_errors(res, ROWS, which, TIMES, **options)
        assert_allclose(frame["se"], errors, rtol=1e-4, atol=1e-10, err_msg=which)
        assert (frame["ci_lower"] <= frame["predicted"]).all()
        assert (frame["predicted"] <= frame["ci_upper"]).all()


@over(WITH_OWN)
def test_quantities_follow_from_survival_and_hazard(case):
    res = case.fit_with_scale
    survival, hazard = values(res, "survival"), values(res, "hazard")
    assert_allclose(values(res, "failure"), 1 - survival)
    assert_allclose(values(res, "cumhaz"), -np.log(survival))
    assert_allclose(values(res, "odds"), (1 - survival) / survival)
    assert_allclose(values(res, "link"), np.log(-np.log(survival)))
    assert_allclose(values(res, "log_hazard"), np.log(hazard))
    assert_allclose(values(res, "density"), survival * hazard)
    grid = np.linspace(0, 4, 4001)
    area = integrate.simpson(values(res, "survival", grid), x=grid)
    assert_allclose(values(res, "rmst", [4]).ravel(), area, rtol=1e-7)
    reached = res.predict(ROWS.assign(time=res.predict(ROWS, "quantile", q=0.08)))
    assert_allclose(reached, 0.92, rtol=1e-10)


@over(WITH_OWN)
def test_standardised_quantities_derive_from_the_mean_curve(case):
    res, weights = case.fit_with_scale, np.array([0.25, 0.75])
    options = {"average": True, "agg_weights": 8 * weights}
    survival = values(res, "survival")
    mean = weights @ survival
    assert_allclose(values(res, "survival", **options), mean)
    assert_allclose(values(res, "hazard", **options), weights @ values(res, "density") / mean)
    assert_allclose(values(res, "odds", **options), 1 / mean - 1)
    assert_allclose(values(res, "rmst", **options), weights @ values(res, "rmst"))
    assert_allclose(values(res, "cif", **options), weights @ values(res, "cif"))
    time = values(res, "quantile", q=0.1, **options)
    assert_allclose(values(res, "survival", time, **options), 0.9)
    later = values(res, "survival", TIMES[1:], given=TIMES[0], **options)
    assert_allclose(later, mean[1:] / mean[0])


@over(WITH_OWN)
def test_conditioning_on_survival(case):
    res = case.fit_with_scale
    for which in ("survival", "total_survival"):
        curve = values(res, which)
        assert_allclose(values(res, which, given=TIMES[0]), curve / curve[:, :1])
    survival, rmst, cif = (values(res, which) for which in ("survival", "rmst", "cif"))
    assert_allclose(
        values(res, "rmst", given=TIMES[0]), (rmst - rmst[:, :1]) / survival[:, :1], 1e-7
    )
    assert_allclose(values(res, "cif", given=TIMES[0]), (cif - cif[:, :1]) / curve[:, :1], 1e-6)
    with pytest.raises(ValueError, match="before given"):
        res.predict(ROWS, times=[1], given=2)


@over(WITH_OWN)
@pytest.mark.parametrize("average", [False, True])
def test_contrasts(case, average):
    res, options = case.fit_with_scale, {"average": average}
    own = values(res, "failure", **options)
    for reference in (ROWS.assign(male=[1, 0]), ROWS[:1].assign(agec=0.0)):
        other = values(res, "failure", rows=reference, **options)
        wanted = {"difference": own - other, "ratio": own / other, "attributable": 1 - own / other}
        for contrast, want in wanted.items():
            found = res.get_prediction(
                ROWS, "failure", TIMES, reference=reference, contrast=contrast, **options
            )
            assert_allclose(found.predicted, want.ravel())
            # The test rejects exactly where the interval leaves out "no effect".
            limits = found.conf_int(float(found.test()["pvalue"].clip(1e-200).iloc[-1]))[-1]
            if found.test()["pvalue"].iloc[-1] > 1e-200:
                assert np.abs(limits - (contrast == "ratio")).min() < 1e-6


@ignoring("The estimate of 'log_bhazard_scale' may be infinite")
@over(VARIANTS)
def test_total_survival_and_the_crude_probabilities_sum_to_one(case):
    res, times = case.fit_with_scale, [0, 0.01, 1, 5, 12]
    parts = [values(res, which, times) for which in ("total_survival", "cif", "cif_other")]
    assert_allclose(sum(parts), 1, rtol=0, atol=1e-9)


@over(CASES)
def test_real_world_quantities_are_their_integrals(case, us_table):
    res, row = case.fit_with_scale, ROWS.loc[["old"]]
    grid = (np.arange(200_000) + 0.5) / 50_000
    scale, person = np.exp(res.params["log_bhazard_scale"]), {"sex": "male"}
    expected = np.exp(-scale * us_table.cumulative_hazard(70.8, 1991.7, grid, **person))
    rate = scale * us_table.hazard(70.8 + grid, 1991.7 + grid, **person)
    survival, hazard = (values(res, which, grid, row)[0] for which in ("survival", "hazard"))
    wanted = {
        "cif": expected * survival * hazard,
        "cif_other": expected * survival * rate,
        "life_years_lost": expected * (1 - survival),
    }
    for which, integrand in wanted.items():
        assert values(res, which, [4], row).item() == pytest.approx(4 * integrand.mean(), rel=1e-6)
    assert_allclose(values(res, "total_hazard", grid[:3], row)[0], (hazard + rate)[:3])


def test_crude_probabilities_with_constant_hazards():
    data = pd.DataFrame({"t": 2.0, "d": [1] * 4 + [0] * 6, "age": 60.0})
    res = sx.FlexibleHazard.from_formula(
        "Surv(t, d) ~ 1", data, baseline="piecewise", life_table=constant_table(0.05), age="age"
    ).fit()
    found = [res.predict(data[:1], which, [5]).iloc[0, 0] for which in REAL_WORLD]
    dead = 1 - np.exp(-1)
    lost = (1 - np.exp(-0.25)) / 0.05 - dead / 0.2
    assert_allclose(found, [1 - dead, 0.2, 0.75 * dead, 0.25 * dead, lost], rtol=1e-7)
    assert np.round(found, 4)[[0, 2, 3]].tolist() == [0.3679, 0.4741, 0.1580]


@over(CURE_CASES)
@pytest.mark.parametrize("options", [{}, {"average": True}, {"given": 0.5}], ids=str)
def test_cure_quantities(case, options):
    res = case.fit_with_scale
    cured = values(res, "cure_fraction", **options)[:, None]
    survival = np.atleast_2d(values(res, "survival", **options))
    assert_allclose(cured.ravel(), values(res, "survival", [1e4], **options).ravel())
    assert_allclose(np.atleast_2d(values(res, "cure_probability", **options)), cured / survival)
    uncured = np.atleast_2d(values(res, "uncured_survival", **options))
    assert_allclose(uncured, (survival - cured) / (1 - cured))
    times = values(res, "ttc", epsilon=0.02, **options)
    reached = np.atleast_2d(values(res, "cure_probability", times, **options))
    assert_allclose(np.diag(reached), 0.98, rtol=1e-10)


@over(CURE_CASES)
def test_levels_that_are_met_at_once_or_never(case):
    res = case.fit_with_scale
    at_once = res.get_prediction(ROWS, "ttc", epsilon=0.9).summary_frame()
    assert (at_once == 0).all(axis=None)
    assert np.isinf(res.get_prediction(ROWS, "quantile", q=0.95).predicted).all()


@over(WITH_OWN)
def test_shapes_and_labels(case):
    res, data = case.fit_with_scale, cohort()
    own = res.predict()
    assert own.index.equals(data.index)
    assert own[7] == pytest.approx(res.predict(data[7:8], times=[data["time"][7]]).iloc[0, 0])
    assert_allclose(
        res.predict(data[:50], "rmst"),
        np.diag(res.predict(data[:50], "rmst", data["time"][:50])),
        1e-8,
    )
    assert_allclose(
        res.predict(data[:9], "cif"), np.diag(res.predict(data[:9], "cif", data["time"][:9])), 1e-8
    )
    table = res.predict(ROWS, times=TIMES)
    assert (list(table.index), list(table.columns)) == (["young", "old"], TIMES)
    assert list(res.predict(times=TIMES, average=True).index) == TIMES
    frame = res.get_prediction(ROWS, times=TIMES).summary_frame()
    assert list(frame.columns) == ["predicted", "se", "ci_lower", "ci_upper"]
    assert list(frame.index) == [(row, time) for row in ROWS.index for time in TIMES]
    assert res.predict(ROWS, "quantile", TIMES, q=0.05).shape == (2,)


@over(WITH_OWN)
@pytest.mark.parametrize("average", [False, True])
def test_times_unsorted_repeated_or_zero(case, average):
    res = case.fit_with_scale
    for which, at_zero in (("survival", 1), ("rmst", 0), ("cif", 0), ("cumhaz", 0)):
        frame = res.get_prediction(ROWS[:1], which, [3, 0, 1, 3], average=average).summary_frame()
        assert frame.iloc[1].tolist() == [at_zero, 0, at_zero, at_zero]
        assert_allclose(
            frame["predicted"].iloc[[2, 0, 3]], values(res, which, [1, 3, 3], ROWS[:1])[0]
        )


def test_the_hazard_at_time_zero_is_its_limit(registry):
    def at_zero(model, data, **options):
        res = model.from_formula("Surv(time, dead) ~ 1", data, bhazard="rate", **options).fit()
        return res, res.predict(data[:1], "hazard", [0]).iloc[0, 0]

    assert at_zero(sx.RoystonParmar, registry, df=1)[1] == np.inf
    assert at_zero(sx.TNEH, cohort())[1] == 0
    res, hazard = at_zero(sx.FlexibleHazard, registry)
    assert hazard == pytest.approx(np.exp(res.params["Intercept"]))


@over(WITH_OWN)
def test_interval_scales(case):
    res, z = case.fit_with_scale, stats.norm.ppf(0.95)
    s, h = (res.get_prediction(ROWS, w, TIMES).summary_frame(0.1) for w in ("survival", "hazard"))
    cumhaz = -np.log(s["predicted"])
    assert_allclose(s["ci_lower"], np.exp(-cumhaz * np.exp(z * s["se"] / s["predicted"] / cumhaz)))
    assert_allclose(h["ci_upper"], h["predicted"] * np.exp(z * h["se"] / h["predicted"]))
    failure = res.get_prediction(ROWS, "failure", TIMES).summary_frame(0.1)
    assert_allclose(failure["ci_upper"], 1 - s["ci_lower"])


@over({name: CASES[name] for name in ("royston_parmar", "mixture")})
def test_simulated_intervals_are_close_to_the_delta_methods(case):
    res, options = case.fit_with_scale, {"times": [2], "average": True}
    delta = res.get_prediction(ROWS, **options).summary_frame()
    drawn = [
        res.get_prediction(ROWS, interval="simulation", n_sim=400, rng=1, **options).summary_frame()
        for _ in range(2)
    ]
    assert drawn[0].equals(drawn[1])
    # With 400 draws a standard error is known to 3.5%, and a limit to 0.14 standard errors.
    assert_allclose(drawn[0]["se"], delta["se"], rtol=0.12)
    assert_allclose(drawn[0], delta, atol=0.5 * delta["se"].item())


@over(WITH_CAUSES)
def test_new_data_in_any_form(case):
    data = cohort()
    res = case.fit("Surv(time, dead) ~ ns(agec, 2) + region + C(male)", data, bhazard="rate")
    asked = case.predicting | {"times": TIMES}
    batch = res.predict(data[:20], **asked)
    reordered = data[:20].assign(
        region=pd.Categorical(data["region"][:20], ["west", "south", "north"])
    )
    assert_allclose(res.predict(reordered, **asked), batch)
    assert_allclose(res.predict(data[:20].astype({"male": str}), **asked), batch)
    for one in (data[3:4], data.iloc[3], data.iloc[3].to_dict()):
        assert_allclose(res.predict(one, **asked), batch[3:4])

    gaps = data[:20].copy()
    gaps.loc[2, "agec"], gaps.loc[5, "region"] = np.nan, None
    found = res.get_prediction(gaps, **asked).summary_frame()
    assert found.loc[[2, 5]].isna().all(axis=None)
    assert_allclose(found["predicted"].dropna(), batch.drop([2, 5]).to_numpy().ravel())
    assert res.predict(gaps[2:3], **asked).isna().all(axis=None)
    with pytest.warns(UserWarning, match="2 incomplete rows"):
        assert_allclose(res.predict(gaps, average=True, **asked), batch.drop([2, 5]).mean())
    with pytest.raises(ValueError, match="region has the level 'east'"):
        res.predict(data[:2].assign(region="east"), **asked)
    with pytest.raises(ValueError, match="no column 'region'"):
        res.predict(data.drop(columns="region"), **asked)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"which": "ttc"}, ValueError, "needs a cure model.*'survival', 'failure'"),
        ({"which": "cif"}, ValueError, "needs life_table"),
        ({"times": [-1]}, ValueError, "times must be"),
        ({"times": None}, ValueError, "Give times="),
        ({"times": None, "average": True}, ValueError, "needs the times"),
        ({"contrast": "ratio"}, ValueError, "reference="),
        ({"reference": pd.concat([ROWS] * 2)}, ValueError, "1 row or 2"),
        ({"agg_weights": [1, 2]}, ValueError, "average=True"),
        ({"agg_weights": [1, -2], "average": True}, ValueError, "negative"),
        ({"which": "quantile", "q": 50}, ValueError, "q must be"),
        ({"marginal": True}, ValueError, "no random effect"),
        ({"interval": "profile"}, ValueError, "interval must be"),
        ({"tims": [1]}, TypeError, "tims"),
    ],
)
def test_bad_requests(options, error, message):
    with pytest.raises(error, match=message):
        CASES["royston_parmar"].fit_with_rates.get_prediction(ROWS, **{"times": [1]} | options)
