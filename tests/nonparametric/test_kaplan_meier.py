"""Kaplan-Meier curves against R's survival package, and contrasts between groups."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import sm_excess as sx

DATA = sx.datasets.load_gbsg().assign(time=lambda d: np.ceil(d["rfstime"] / 30))
DATA["entry"] = np.where(DATA["pid"] % 3 == 0, DATA["time"] // 3, 0)


def fit(groups="hormon", response="time, status", data=DATA, **keywords):
    return sx.KaplanMeier.from_formula(f"Surv({response}) ~ {groups}", data, **keywords).fit()


# k <- survfit(Surv(...) ~ hormon, conf.type = "log-log")
# summary(k, times = 60); summary(k, rmean = 60)$table; quantile(k, 0.5)
@pytest.mark.parametrize(
    ("response", "survival", "rmst", "median"),
    [
        (
            "time, status",
            [0.4610949929, 0.02850654930, 0.4044120329, 0.5158257573],
            [[42.08590454, 0.9918643214], [46.86305187, 1.2219512886]],
            [[53, 44, 61], [68, 64, np.inf]],
        ),
        (
            "entry, time, status",
            [0.4377754548, 0.02812201215, 0.3821064851, 0.4920033361],
            [[40.55952298, 1.069382808], [45.26599023, 1.372476916]],
            [[47, 40, 58], [68, 56, np.inf]],
        ),
    ],
)
def test_survfit(response, survival, rmst, median):
    km = fit(response=response)
    assert_allclose(km.summary_frame([60]).iloc[0], survival, rtol=1e-8)
    assert_allclose(km.summary_frame([60], which="rmst")[["estimate", "se"]], rmst, rtol=1e-8)
    assert_allclose(km.quantile(0.5), median)


def test_weights_that_depend_on_the_outcome():
    # summary(survfit(Surv(time, status) ~ 1, weights = 1 + 4 * (1 - status), robust = TRUE), 60)
    line = fit("1", weights=5 - 4 * DATA["status"]).summary_frame([60]).iloc[0]
    assert_allclose(line[["estimate", "se"]], [0.84001008, 0.01136344], rtol=1e-6)


@pytest.mark.parametrize("response", ["time, status", "time // 12, status"])
@pytest.mark.parametrize("which", ["survival", "rmst"])
def test_equal_weights_change_nothing(response, which):
    times = [2, 5] if "//" in response else [0, 3, 60, 200]
    plain, weighted = (
        fit(response=response, **keywords).summary_frame(times, which=which)
        for keywords in ({}, {"weights": np.full(len(DATA), 3.0)})
    )
    # In a completed unit the censored count half, which Greenwood's formula only approximates.
    assert_allclose(weighted, plain, rtol=0.02 if "//" in response else 1e-7)


def test_survdiff():
    # survdiff(Surv(time, status) ~ grade), and ~ hormon + strata(meno, grade)
    assert fit("grade").test().statistic == pytest.approx(21.16186816)
    assert fit(strata=["meno", "grade"]).test().statistic == pytest.approx(8.755861866)


@pytest.mark.parametrize(
    ("status", "median"),
    [([1, 1, 1, 1], 3), ([1, 1, 0, 0], 5), ([1, 1, 0, 1], 5), ([1, 0, 0, 0], np.inf)],
)
def test_a_curve_that_equals_one_half(status, median):
    # quantile(survfit(Surv(c(1, 2, 4, 8), status) ~ 1, conf.type = "log-log"), 0.5)
    km = fit("1", data=pd.DataFrame({"time": [1, 2, 4, 8], "status": status}))
    assert_allclose(km.quantile(), [[median, 1, np.inf]])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 9), min_size=2, max_size=20), st.integers(1, 10))
def test_without_censoring_they_are_sample_statistics(times, horizon):
    km = fit("1", data=pd.DataFrame({"time": times, "status": 1}))
    lived, mean = np.minimum(times, horizon), km.summary_frame([horizon], which="rmst").iloc[0]
    assert_allclose(mean[:2], [lived.mean(), lived.std() / len(times) ** 0.5], atol=1e-7)
    assert km.quantile()["estimate"].item() == np.median(times)


def test_given_is_the_curve_of_the_survivors():
    later = fit(data=DATA[DATA["time"] > 12])
    found = fit().summary_frame([60], which="rmst", given=12)
    assert_allclose(found, later.summary_frame([60], which="rmst") - [12, 0, 12, 12])
    assert_allclose(fit().quantile(0.25, given=12), later.quantile(0.25))


@pytest.mark.parametrize("which", ["survival", "rmst"])
def test_contrasts_by_hand(which):
    km = fit()
    (b, se_b), (a, se_a) = km.summary_frame([60], which=which).to_numpy()[:, :2]
    z, se = 1.959964 * np.array([0, -1, 1]), np.hypot(se_a, se_b)
    expected = {"difference": a - b + z * se}
    expected["ratio"] = a / b * np.exp(z * np.hypot(se_a / a, se_b / b))
    pooled = sx.fit_imputed(sx.KaplanMeier, "Surv(time, status) ~ hormon", [DATA, DATA])
    for contrast, line in expected.items():
        keywords = {"which": which, "reference": 0, "contrast": contrast}
        for res in (km, pooled):
            found = res.summary_frame([60], **keywords).drop(columns="se")
            assert_allclose(found, [line], rtol=1e-6)
            assert contrast in res.plot(Figure().subplots(), **keywords).get_ylabel().lower()
        assert "hormon = 1" in str(km.summary(**keywords))


def test_a_group_without_deaths_has_newcombes_limits():
    data = pd.DataFrame(
        {"time": [2.0] * 19 + [0.5], "status": [0] * 19 + [1], "g": np.arange(20) // 10}
    )
    km = fit("g", data=data)
    (b, _, low_b, _), (a, _, _, high_a) = km.summary_frame([1]).to_numpy()
    upper = km.conf_int([1], reference=0)["ci_upper"].item()
    assert upper == pytest.approx(a - b + np.hypot(high_a - a, b - low_b))


def test_references_among_several_variables():
    km = fit("C(hormon) + meno")
    each = km.summary_frame([60])["estimate"].to_numpy()
    for reference, expected in [({"hormon": 0}, each[2:] - each[:2]), ((0, 0), each[1:] - each[0])]:
        assert_allclose(km.summary_frame([60], reference=reference)["estimate"], expected)
    for reference, message in [(0, "a level for each"), ((0, 7), "no level of meno")]:
        with pytest.raises(ValueError, match=message):
            km.summary_frame([60], reference=reference)


def test_the_other_estimators_have_contrasts():
    data, table = sx.datasets.load_mgus2(), sx.datasets.load_us_life_table()
    population = {"life_table": table, "age": "age", "year": "dxyr"}
    net = sx.NetSurvival.from_formula("Surv(years, death) ~ sex", data, **population).fit()
    cif = sx.CumulativeIncidence.from_formula("Surv(etime, event) ~ sex", data, cause="all").fit()
    for res, keywords in [(net, {}), (net, {"which": "life_years_lost"}), (cif, {})]:
        each = res.summary_frame([10], **keywords)
        (base, one), level = each.to_numpy().reshape(2, -1, 4), each.index[0][0]
        found = res.summary_frame([10], reference=level, **keywords)
        assert_allclose(found["estimate"], one[:, 0] - base[:, 0])
        assert_allclose(found["se"], np.hypot(one[:, 1], base[:, 1]))


def test_groups_that_share_clusters_are_refused():
    model = sx.KaplanMeier.from_formula("Surv(time, status) ~ hormon", DATA)
    with pytest.raises(ValueError, match="share clusters"):
        model.fit("cluster", {"groups": DATA["pid"] % 8}).summary_frame([60], reference=0)
    apart = model.fit("cluster", {"groups": DATA["pid"] % 8 + 8 * DATA["hormon"]})
    line = apart.summary_frame([60], which="rmst", reference=0).iloc[0]
    assert 2.14 < (line["ci_upper"] - line["estimate"]) / line["se"] < 2.37


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(tmp_path, remove_data):
    km = fit(strata="meno")
    km.save(tmp_path / "km", remove_data=remove_data)
    loaded, keywords = sx.load(tmp_path / "km"), {"which": "rmst", "reference": 0}
    assert_allclose(loaded.summary_frame([40], **keywords), km.summary_frame([40], **keywords))
    assert "KaplanMeier" in loaded._repr_html_()


def test_whole_times_are_exact_until_many_deaths_are_at_0():
    # survfit(Surv(round(years * 12), status) ~ hormon), in which two are censored at 0
    km = fit(data=DATA.assign(time=np.round(DATA["years"] * 12)))
    assert_allclose(km.summary_frame([12])["estimate"], [0.8825236207, 0.9369454028])
    assert km.quantile()["estimate"].tolist() == [52, 67]
    for early, deaths, expected in [(9, 200, 0.955), (10, 200, 1), (1, 8, 7 / 8), (2, 20, 1)]:
        data = pd.DataFrame({"time": [0, 1, 2], "status": 1, "n": [early, deaths - early - 5, 5]})
        km = fit("1", data=data, freq_weights="n")
        assert km.summary_frame([0])["estimate"].item() == pytest.approx(expected)


@pytest.mark.parametrize("scale", [0.001, 1, 1.5, 10])
def test_only_the_shares_of_sampling_weights_tell_of_completed_units(scale):
    for early, expected in [(60, 1), (10, 0.95)]:
        weights = scale * np.array([early, 195 - early, 5])
        km = fit("1", data=pd.DataFrame({"time": [0, 1, 2], "status": 1}), weights=weights)
        assert km.summary_frame([0])["estimate"].item() == pytest.approx(expected)


def test_events_at_time_0_stay_there(tmp_path):
    # survfit(Surv(pmax(time - 6, 0), status) ~ hormon), as in test_survfit
    data = DATA.assign(time=np.maximum(DATA["time"] - 6, 0))
    km = fit(data=data, completed=False)
    km.save(tmp_path / "km", times=[0, 12])
    for each in (km, sx.load(tmp_path / "km")):
        found = each.summary_frame([0, 12]).to_numpy()[:2, :2]
        assert_allclose(found, [[0.9818181818, 0.006369536816], [0.8045183274, 0.019259499909]])
        assert each.risk_table([0])["events"].tolist() == [8, 4]
    rmst = km.summary_frame([60], which="rmst")[["estimate", "se"]]
    assert_allclose(rmst, [[38.78706911, 1.124906271], [44.36162111, 1.399968706]])
    assert_allclose(km.quantile(), [[47, 38, 55], [62, 58, np.inf]])
    assert km.quantile(0.01)["estimate"].tolist() == [0, 0]
    assert km.summary_frame().index[0] == (0, 0)
    assert km.test().statistic == pytest.approx(8.54271948)


def test_given_the_first_entry_a_curve_is_survfits():
    # survfit(Surv(entry, years, status) ~ hormon), as in test_survfit
    data = DATA.assign(entry=0.02 + DATA["pid"] % 10 / 50 + DATA["hormon"] / 2)
    with pytest.warns(sx.exceptions.DelayedEntryWarning, match="from time 0 to 0.02"):
        km = fit(response="entry, years, status", data=data.query("years > entry"))
    assert_allclose(km.summary_frame([5], given=0.02).iloc[0, :2], [0.4366564365, 0.02973744720])
    assert_allclose(km.summary_frame([5], given=0.52).iloc[1, :2], [0.5949131015, 0.03667432155])
    rmst = km.summary_frame([5], which="rmst", given=0.52).iloc[1, :2]
    assert_allclose(rmst, [3.951342066 - 0.52, 0.10137137432])
    assert_allclose(km.quantile(given=0.52).iloc[1], [5.557989267, 5.407403351, np.inf])


@pytest.mark.parametrize(
    ("entry", "keywords"),
    [
        (12, {}),
        (12 * DATA["hormon"], {}),
        (6 + DATA["pid"] % 12, {}),
        (12 * (DATA["time"].rank(method="first") < 685), {}),
        (0, {"period": (2001, 2009), "time_unit": "months"}),
    ],
    ids=["a landmark", "one group", "scattered", "all but two", "a period"],
)
def test_survival_from_0_is_unknown_if_nobody_was_at_risk_at_first(entry, keywords):
    data = DATA.assign(entry=entry, year=2000 - DATA["pid"] % 10 / 20).query("time > entry")
    keywords = keywords | {"year": "year"} if keywords else {}
    with pytest.warns(sx.exceptions.DelayedEntryWarning, match="given="):
        km = fit(response="entry, time, status", data=data, **keywords)
    for which in ("survival", "rmst"):
        assert km.summary_frame([60], which=which).loc[1].isna().all(axis=None)
    assert km.summary_frame([60], reference=0).isna().all(axis=None)
    assert km.quantile().loc[1].isna().all()
    assert_allclose(km.summary_frame([60], given=20), fit().summary_frame([60], given=20))


def test_the_summary_says_why_a_late_estimate_is_nan():
    km = sx.KaplanMeier([1, 2, 3], status=[1, 1, 0]).fit()
    assert "nobody is at risk" in str(km.summary([2, 9]))
    assert "nobody is at risk" not in str(km.summary([2]))


@pytest.mark.parametrize("asked", [{}, {"ci_scale": "log"}, {"given": 1}])
def test_failure_is_one_minus_survival(asked):
    res = sx.KaplanMeier.from_formula("Surv(years, status) ~ hormon", sx.datasets.load_gbsg()).fit()
    times = [1, 1.001, 3] if "given" in asked else [0.01, 1, 3]
    survival = res.summary_frame(times, **asked)
    failure = res.summary_frame(times, which="failure", **asked)
    mirrored = 1 - survival[["estimate", "ci_upper", "ci_lower"]]
    assert_allclose(failure[["estimate", "ci_lower", "ci_upper"]], mirrored, atol=1e-12)
    assert_allclose(failure["se"], survival["se"])
