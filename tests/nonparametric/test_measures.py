"""The measures beside net survival, conditional survival, and clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import sm_excess as sx
from sm_excess.exceptions import DelayedEntryWarning
from tests.nonparametric.support import TABLE, cohort, net_survival, slow_increments
from tests.support import constant_table, differences, one_sided_differences

pytestmark = pytest.mark.filterwarnings("ignore:.* deaths were expected")

DELAYED = "Surv(entry, time, dead) ~ "
TIMES = [1.0, 1.777, 3.0, 4.5]
MEASURES = ["net", "observed", "expected", "cif", "cif_other", "life_years_lost"]


def slow_crude(data, times):
    """Expected survival and the crude measures, from a list of every change."""
    history, alive, other, expected, lost, before = [], 1.0, 0.0, 0.0, 0.0, 0.0
    for stop, weights, rates, _, dies in slow_increments(data, "ederer2", times):
        shares, width = weights[-1] / weights[-1].sum(), stop - before
        gained = alive * width * (shares @ rates)
        lost += width * (1 - alive - other - gained / 2)
        other, expected = other + gained, expected + width * (shares @ rates)
        alive, before = alive * (1 - shares @ dies), stop
        history.append((stop, np.exp(-expected), 1 - alive - other, other, lost))
    u, *measures = np.transpose(history)
    return dict(zip(MEASURES[2:], np.array(measures)[:, np.searchsorted(u, times)], strict=True))


@pytest.mark.parametrize("seed", range(3))
def test_crude_measures_agree_with_their_defining_integrals(seed):
    data = cohort(12, seed)
    res = net_survival(DELAYED + "1", data, weights="weight")
    for which, expected in slow_crude(data, TIMES).items():
        found = res.summary_frame(TIMES, which=which)["estimate"]
        assert_allclose(found, expected, rtol=1e-9, atol=1e-8, err_msg=which)


NAMED, AGES = {"id": np.arange(14)}, {"age_standard": {0: 1, 67: 2}}


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ({}, {}),
        (NAMED, {"given": 0.7}),
        (NAMED | {"method": "ederer2", "breaks": [0, 1, 3, 4.5]}, {}),
        (NAMED | AGES, {}),
        (NAMED | AGES | {"age_method": "brenner"}, {}),
        (NAMED | AGES | {"age_method": "brenner"}, {"given": 0.7}),
        (AGES | {"age_method": "brenner", "period": (2001, 2009)}, {}),
    ],
)
def test_a_weighted_variance_sums_the_squared_derivatives_in_peoples_weights(options, keywords):
    data = cohort(14, 5).assign(**{"entry": 0} if "period" in options else {})
    assert_errors_are_the_jackknifes(DELAYED + "1", data, TIMES[1::2], MEASURES, options, keywords)


@pytest.mark.parametrize("given", [None, 1])
def test_weighted_variances_from_completed_years(given):
    data = cohort(24, 5).assign(time=lambda frame: frame["time"] // 1)
    formula, options = "Surv(time, dead) ~ 1", {"completed": True}
    assert_errors_are_the_jackknifes(formula, data, [2, 3], MEASURES[:2], options, {"given": given})


def assert_errors_are_the_jackknifes(formula, data, times, measures, options, keywords):
    def frames(log_weights):
        res = net_survival(formula, data, weights=data["weight"] * np.exp(log_weights), **options)
        return np.vstack([res.summary_frame(times, which=w, **keywords) for w in measures])

    slopes = one_sided_differences(lambda x: frames(x)[:, 0], np.zeros(len(data)), 1e-6)
    assert_allclose(frames(0)[:, 1], np.sqrt((slopes**2).sum(axis=0)), rtol=1e-5)


def test_expected_survival_of_people_who_all_stay_has_the_error_of_a_mean():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"time": 2.3, "dead": np.arange(50) == 0, "age": rng.uniform(62, 72, 50)})
    hazard = TABLE.cumulative_hazard(data["age"], 2001.5, 2)
    res = net_survival("Surv(time, dead) ~ 1", data.assign(year=2001.5))
    found = res.summary_frame([2], which="expected").iloc[0]
    assert found["se"] == pytest.approx(np.exp(-hazard.mean()) * hazard.std() / np.sqrt(50))


@pytest.mark.parametrize("which", MEASURES)
def test_split_follow_up_has_the_errors_of_its_people(which):
    data = cohort(40, 1).assign(entry=0.0, who=np.arange(40))
    first = data.assign(time=data["time"] / 3, dead=0)
    split = pd.concat([first, data.assign(entry=first["time"])], ignore_index=True)
    whole = net_survival(DELAYED + "1", data).summary_frame(TIMES, which=which)
    found = net_survival(DELAYED + "1", split, id="who").summary_frame(TIMES, which=which)
    assert_allclose(found, whole, rtol=1e-7)


@pytest.mark.parametrize("which", ["net", "cif"])
def test_heavy_ties_give_greenwoods_error_when_nobody_else_dies(which):
    data = pd.DataFrame({"time": [0.7, 0.7, 1.4, 1.4], "dead": [1, 0, 1, 0], "age": 50})
    options = {"year": None, "freq_weights": [500, 100, 300, 100]}
    res = net_survival("Surv(time, dead) ~ 1", data, constant_table(0), **options)
    greenwood = np.cumsum([500 / (1000 * 500), 300 / (400 * 100)])
    assert_allclose(res.summary_frame(which=which)["se"], [0.5, 0.125] * np.sqrt(greenwood))


def test_observed_survival_is_kaplan_meier_with_greenwoods_error(mgus2, us_table):
    res = net_survival("Surv(years, death) ~ 1", mgus2, us_table, year="dxyr")
    expected = SurvfuncRight(mgus2["years"], mgus2["death"])
    frame = res.summary_frame(expected.surv_times[:-1], which="observed", ci_scale="loglog")
    assert_allclose(frame["estimate"], expected.surv_prob[:-1])
    assert_allclose(frame["se"], expected.surv_prob_se[:-1])
    survival, se = frame["estimate"], frame["se"]
    power = np.exp(-1.959964 * se / (survival * np.log(survival)))
    assert_allclose(frame["ci_lower"], survival**power, rtol=1e-6)


def test_after_everyone_has_died_the_measures_stay_known():
    data = pd.DataFrame({"time": [1.0, 2.0], "dead": 1, "age": 60})
    res = net_survival("Surv(time, dead) ~ 1", data, constant_table(0.1), year=None)
    at_three = {which: res.summary_frame([3], which=which).iloc[0, 0] for which in MEASURES}
    assert_allclose(list(at_three.values()), [0, 0, np.nan, 0.85, 0.15, -0.05 + 0.375 + 0.85])


@pytest.mark.parametrize("breaks", [None, [0, 0.5, 1.5, 3, 4.5]])
def test_conditional_survival_is_a_ratio(breaks):
    res = net_survival(DELAYED + "1", cohort(60, 1), breaks=breaks)
    whole, given = res.summary_frame(TIMES), res.summary_frame(TIMES, given=1)
    assert_allclose(given["estimate"], whole["estimate"] / whole["estimate"].iloc[0])
    variance = (whole["se"] / whole["estimate"]) ** 2
    assert_allclose((given["se"] / given["estimate"]) ** 2, variance - variance.iloc[0], atol=1e-14)


@pytest.mark.parametrize("which", MEASURES[1:])
def test_the_other_measures_start_anew_among_survivors(which):
    data = cohort(60, 2).assign(entry=0)
    later = data.query("time > 1").eval("time = time - 1\nage = age + 1\nyear = year + 1")
    given = net_survival(DELAYED + "1", data).summary_frame(TIMES, which=which, given=1)
    anew = net_survival(DELAYED + "1", later).summary_frame(np.subtract(TIMES, 1), which=which)
    assert_allclose(given, anew, atol=1e-7)


def test_limits_are_exact_before_the_first_death_and_after_the_last(tmp_path):
    data = pd.DataFrame({"time": np.linspace(2.1, 3.3, 7), "dead": 1, "age": 35})
    res = net_survival("Surv(time, dead) ~ 1", data, constant_table(0.01), year=None)
    most = stats.binomtest(0, 7).proportion_ci().high
    expected = {
        "observed": [1 - most, 1],
        "net": [np.nan, np.nan],
        "cif": [-0.02, most - 0.02],
        "cif_other": [0.02 * (1 - most), 0.02],
        "life_years_lost": [-0.02, 2 * most - 0.02],
    }
    res.to_json(tmp_path / "curves.json", times=[2, 4])
    for each in (res, sx.load_json(tmp_path / "curves.json")):
        for which, limits in expected.items():
            assert_allclose(each.conf_int([2], which=which).iloc[0], limits, err_msg=which)
        assert_allclose(each.conf_int([0, 4], which="observed"), [[1, 1], [0, most]])


@pytest.mark.parametrize("which", MEASURES)
def test_a_curve_is_unknown_after_a_gap_but_not_from_its_end(which):
    data = cohort(40, 0).assign(entry=0)
    later = data.query("time > 1.2").assign(entry=1.2)
    whole = net_survival(DELAYED + "1", data).summary_frame([2, 4], which=which, given=1.2)
    early = data.head(1).assign(time=0.4, dead=1)
    for rows in (later, pd.concat([early, later], ignore_index=True)):
        with pytest.warns(DelayedEntryWarning, match="given="):
            res = net_survival(DELAYED + "1", rows)
        assert res.summary_frame([0.5, 2, 4], which=which).isna().all(axis=None)
        assert res.summary_frame([2], which=which, given=1).isna().all(axis=None)
        assert_allclose(res.summary_frame([2, 4], which=which, given=1.2), whole)


def test_a_first_entry_that_is_late_by_chance_is_no_gap(registry, us_table):
    entry = np.random.default_rng(0).uniform(0, 1, len(registry))
    data = registry.assign(entry=entry).query("time > entry")
    found = net_survival(DELAYED + "1", data, us_table).summary_frame([5]).iloc[0]
    whole = net_survival("Surv(time, dead) ~ 1", registry, us_table).summary_frame([5]).iloc[0]
    assert abs(found["estimate"] - whole["estimate"]) < 3 * found["se"]


def test_the_plot_is_the_table_between_deaths_too():
    res = net_survival(DELAYED + "1", cohort(12, 0))
    times = np.linspace(0, 4.5, 23)
    for which in MEASURES:
        line = res.plot(which=which).lines[0]
        drawn = np.interp(times + 1e-6, *line.get_path().vertices.T)
        assert_allclose(drawn, res.summary_frame(times, which=which)["estimate"], atol=5e-4)


@pytest.mark.parametrize(
    ("which", "options"),
    [
        ("net", {"age_standard": {0: 1, 67: 2}}),
        ("net", {"method": "ederer2"}),
        ("net", {"breaks": [0, 1, 2, 4.5]}),
        ("life_years_lost", {}),
    ],
)
def test_a_clustered_variance_is_the_jackknife_or_the_sum_of_squared_influences(which, options):
    data = cohort(60, 3).assign(entry=0, clinic=np.arange(60) % 4)

    def model(log_weights):
        weights = data["weight"] * np.exp(log_weights)[data["clinic"]]
        keywords = {"life_table": TABLE, "age": "age", "year": "year", "weights": weights}
        return sx.NetSurvival.from_formula(DELAYED + "1", data, **keywords, **options)

    def estimates(log_weights):
        return model(log_weights).fit().summary_frame([1.5, 3], which=which)["estimate"].to_numpy()

    def clustered(**keywords):
        res = model(np.zeros(4)).fit("cluster", {"groups": "clinic", **keywords})
        return res.summary_frame([1.5, 3], which=which)

    variance = (differences(estimates, np.zeros(4), 1e-4) ** 2).sum(axis=0)
    assert_allclose(clustered(use_correction=False)["se"] ** 2, variance, rtol=1e-4)
    without_each, found = [estimates(-30 * line) for line in np.eye(4)], clustered()
    assert_allclose(found["se"] ** 2, 3 * np.var(without_each, axis=0), rtol=1e-6)
    line = found.iloc[1]
    reach = np.log(line["estimate"] / line["ci_lower"]) * line["estimate"] / line["se"]
    assert reach == pytest.approx(stats.t.isf(0.025, 3))


def test_copies_in_one_cluster_add_no_information(registry, us_table):
    data = registry.head(150).rename_axis("patient").reset_index()
    keywords = {"life_table": us_table, "age": "age", "year": "year"}
    twice = sx.NetSurvival.from_formula("Surv(time, dead) ~ 1", pd.concat([data] * 2), **keywords)
    clustered = twice.fit(cov_type="cluster", cov_kwds={"groups": "patient"})
    once = net_survival("Surv(time, dead) ~ 1", data, us_table)
    assert_allclose(clustered.summary_frame([1, 3]), once.summary_frame([1, 3]), rtol=0.03)


def test_risk_table_by_hand():
    rows = [(1, 0, 1, 0), (1, 1, 3, 1), (2, 0, 0, 0), (3, 0, 2, 1), (4, 2, 5, 0), (5, 0, 4, 0)]
    data = pd.DataFrame(rows, columns=["who", "entry", "time", "dead"]).assign(age=60, n=2)
    options = {"year": None, "id": "who", "freq_weights": "n", "weights": np.arange(1, 7)}
    res = net_survival(DELAYED + "1", data, constant_table(0.01), completed=False, **options)
    expected = {"at_risk": [8, 6, 4, 0], "events": [0, 2, 2, 0], "censored": [2, 0, 2, 2]}
    index = pd.Index([0.0, 2, 4, 6], name="time")
    assert_frame_equal(res.risk_table([6, 2, 0, 4]), pd.DataFrame(expected, index))
    assert "No. Observations: 10" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"which": "relative"}, "which must be one of"),
        ({"ci_scale": "logit"}, "ci_scale must be one of"),
        ({"ci_scale": "loglog", "which": "life_years_lost"}, "for probabilities"),
        ({"given": 2}, "none may be before given=2"),
        ({"given": [0.5]}, "one finite time"),
    ],
)
def test_bad_requests_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        net_survival(DELAYED + "1", cohort(12, 0)).summary_frame([1], **keywords)


def test_clusters_that_cannot_be_used_are_refused():
    data = cohort(12, 0).assign(gappy=[None, *range(11)], one=1)
    keywords = {"life_table": TABLE, "age": "age", "year": "year"}
    model = sx.NetSurvival.from_formula(DELAYED + "group", data, **keywords)
    for column, message in [("gappy", "cluster is missing in 1 row"), ("one", "two clusters")]:
        with pytest.raises(ValueError, match=message):
            model.fit(cov_type="cluster", cov_kwds={"groups": column})
    with pytest.raises(ValueError, match="independent"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "repeats"}).test()


@pytest.mark.parametrize("breaks", [None, [0, 0.3, 1, 2.5, 4.5]])
@pytest.mark.parametrize("response", ["Surv(time, dead)", "Surv(entry, time, dead)"])
def test_many_blocks_of_rows_give_what_frequency_weights_do(response, breaks):
    data, formula = cohort(60, 1), f"{response} ~ 1"
    copies = net_survival(formula, data.loc[data.index.repeat(300)], breaks=breaks)
    weighted = net_survival(formula, data, breaks=breaks, freq_weights=300)
    for which in ("net", "life_years_lost"):
        found, expected = (res.summary_frame(which=which) for res in (copies, weighted))
        assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("which", ["cif_other", "life_years_lost"])
def test_a_first_death_among_equals_that_has_had_no_effect_yet_gives_no_interval(which):
    for seed in range(12):
        data = cohort(30, seed).assign(age=65.3, year=2001.2)
        frame = net_survival("Surv(time, dead) ~ 1", data).summary_frame(which=which)
        assert frame["se"].iloc[0] == 0
        assert frame[["ci_lower", "ci_upper"]].iloc[0].isna().all()
        assert (frame["se"].iloc[1:] > 0).all()


@pytest.mark.parametrize("which", ["expected", "cif", "cif_other", "life_years_lost"])
@pytest.mark.parametrize("digits", [0, 6])
def test_split_rows_without_id_have_the_errors_of_whole_ones(which, digits):
    data = sx.datasets.simulate_registry(400, rng=0).round({"age": digits, "year": digits})
    pieces = [
        data.assign(entry=a, dead=data["dead"] * (data["time"] <= b), time=data["time"].clip(0, b))
        for a, b in [(0, 1), (1, 2), (2, 99)]
    ]
    split = pd.concat(pieces, ignore_index=True).query("time > entry")
    table = sx.datasets.load_us_life_table()
    found, expected = (
        net_survival(f"Surv({times}, dead) ~ 1", rows, table).summary_frame([1.5, 5], which=which)
        for times, rows in [("entry, time", split), ("time", data)]
    )
    assert_allclose(found, expected, rtol=1e-9)
