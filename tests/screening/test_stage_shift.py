import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, special, stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_col

import sm_excess as sx
from tests.support import assert_derivatives, outside_path, read_data

TRIAL = pd.DataFrame(
    {
        "arm": ["usual"] * 4 + ["invited"] * 4,
        "stage": ["I", "III", "IV", "X"] * 2,
        "cases": [600, 250, 150, 80, 700, 150, 60, 70],
        "deaths": [90, 140, 120, 30, 80, 90, 50, 20],
    }
)
REGISTRY = pd.DataFrame(
    {
        "stage": ["local", "regional", "distant", "NA"],
        "interval": 5.0,
        "cases": [6000, 3000, 1000, 0],
        "survival": [0.9, 0.5, 0.1, np.nan],
    }
)
BY_STAGE = {
    "control": "usual",
    "early": ["I"],
    "late": ["III", "IV"],
    "person_years": {"usual": 400_000, "invited": 300_000},
    "duration": 10,
    "deaths": "deaths",
}
CALIBRATED = {"deaths": 380, "registry": REGISTRY, "registry_early": "local"}
CALIBRATED["registry_late"] = ["regional", "distant", "NA"]


def fit(data=TRIAL, formula="cases ~ arm + stage", **changes):
    return sx.StageShift.from_formula(formula, data, **BY_STAGE | changes).fit()


@pytest.fixture(scope="module", params=[{}, CALIBRATED], ids=["by stage", "calibrated"])
def res(request):
    return fit(**request.param)


def risk(incidence, hazard):
    """Of diagnosis and then death within 10 years, by numerical integration."""
    return integrate.quad(
        lambda t: incidence * np.exp(-incidence * t) * -np.expm1(-hazard * (10 - t)), 0, 10
    )[0]


def test_the_estimates_follow_from_the_counts(res):
    found = res.predict()
    assert_allclose(found.iloc[:3], [1080 / 400_000, 400 / 1080, 1 - (210 / 3) / (400 / 4)])
    early, late = (risk(found.incidence, found[f"hazard_{name}"]) for name in ("early", "late"))
    control, screened = (p * late + (1 - p) * early for p in (400 / 1080, 0.7 * 400 / 1080))
    assert found.mortality_reduction == pytest.approx(1 - screened / control)
    assert found.multiplier == pytest.approx(found.mortality_reduction / 0.3)
    plan = found.drop(["multiplier", "mortality_reduction"])
    assert sx.mortality_reduction(**plan, duration=10) == pytest.approx(found.mortality_reduction)


def test_deaths_by_stage_are_reproduced_by_the_hazards():
    found = fit().predict()
    for hazard, cases, deaths in ((found.hazard_early, 600, 90), (found.hazard_late, 400, 260)):
        incidence = cases / 400_000
        assert risk(incidence, hazard) / -np.expm1(-10 * incidence) == pytest.approx(deaths / cases)


def test_total_deaths_are_reproduced_by_the_scaled_registry():
    found = fit(**CALIBRATED).predict()
    assert found.hazard_late / found.hazard_early == pytest.approx(np.log(0.4) / np.log(0.9))
    survival = 0.6 * np.exp(-10 * found.hazard_early) + 0.4 * np.exp(-10 * found.hazard_late)
    fatality = risk(found.incidence, -np.log(survival) / 10) / -np.expm1(-10 * found.incidence)
    assert fatality == pytest.approx(380 / 1080)


def test_erspc_and_ukctocs_to_their_printed_digits():
    erspc = fit(
        read_data("outside/trial-data-erspc"),
        control="control",
        early=["low", "intermediate", "high"],
        late=["metastatic"],
        person_years={"control": 933052, "screen": 764233},
        duration=11,
        deaths=462,
        registry=sx.read_seerstat(outside_path("seer-mortality-erspc.csv")),
        registry_early=["M0"],
        registry_late=["M1a", "M1b", "M1c", "M1NOS"],
    )
    ukctocs = fit(
        read_data("outside/trial-data-ukctocs"),
        control="control",
        late=["II", "III", "IV"],
        person_years={"control": 1577517, "screen": 789129},
        duration=19.25,
    )
    printed = [" ".join(r.estimates()["predicted"].map("{:.6g}".format)) for r in (erspc, ukctocs)]
    assert printed == [
        "0.00578317 0.0785767 0.481693 0.0137203 0.461115 0.443362 0.213565",
        "0.000635809 0.788634 0.0851326 0.0104663 0.198461 0.844427 0.0718883",
    ]


def test_it_is_the_maximum_of_a_likelihood(res):
    model = res.model
    assert isinstance(model, GenericLikelihoodModel)
    assert_derivatives(res)
    assert_allclose(model.score(res.params), 0, atol=1e-8)
    assert_allclose(res.cov_params(), np.linalg.inv(-model.hessian(res.params)), atol=1e-12)
    assert res.bse["log_late_ratio"] == pytest.approx(np.sqrt(1 / 400 + 1 / 210))
    cases = np.array([600, 400, 80, 210])
    deaths, among = np.array([[380], [1080]] if len(res.params) == 5 else [[90, 260], [600, 400]])
    expected = stats.poisson.logpmf(cases, cases), stats.binom.logpmf(deaths, among, deaths / among)
    assert res.llf == pytest.approx(np.concatenate(expected).sum())


def test_the_intervals_agree_with_the_parametric_bootstrap(res):
    """800 replicates give a standard deviation to 2.5%, and a limit to 0.1 of it."""
    draws = res.bootstrap(800, rng=0, progress=False).params.apply(res.model.predict, axis=1)
    table = res.estimates()
    assert_allclose(draws.std(), table["se"], rtol=0.08)
    errors = draws.quantile([0.025, 0.975]).to_numpy() - table[["ci_lower", "ci_upper"]].T
    assert (abs(errors / table["se"]) < 0.4).all(axis=None)


def test_the_bootstrap_keeps_the_trials_with_no_late_case_among_the_screened():
    trial = {"arm": list("ccss"), "stage": list("elel"), "cases": [60, 40, 90, 1]}
    res = sx.StageShift.from_formula(
        "cases ~ arm + stage",
        trial,
        control="c",
        early="e",
        late="l",
        person_years={"c": 5e4, "s": 5e4},
        duration=10,
        deaths=[10, 20, 10, 1],
    ).fit()
    draws = res.bootstrap(200, rng=0).params.apply(res.model.predict, axis=1)
    assert np.mean(draws["late_reduction"] == 1) == pytest.approx(np.exp(-1), abs=0.1)


def test_results_are_whole_after_saving_without_data(res):
    file = io.BytesIO()
    res.save(file, remove_data=True)
    assert b"numpy" not in file.getvalue()
    assert b"pandas" not in file.getvalue()
    stripped = pickle.loads(pickle.dumps(res))
    stripped.remove_data()
    for copy in (sx.load(io.BytesIO(file.getvalue())), stripped):
        assert str(copy.summary()) == str(res.summary())
        assert_frame_equal(copy.estimates(), res.estimates())
        assert_allclose(copy.plot().lines[0].get_ydata(), res.plot().lines[0].get_ydata())


def test_the_summary_lists_unknown_stages_as_text():
    data = TRIAL.assign(stage=["I", "III", "IV", "<i>X_%", "I", "III", "IV", None])
    summary = fit(data).summary()
    assert "Counted as unknown stage: <i>X_%, (missing)." in str(summary)
    assert "sampling error in the trial only" in str(summary)
    assert max(map(len, str(summary).splitlines())) <= 80
    assert "<i>" not in summary.as_html()
    assert r"X\_\%" in summary.as_latex()


def test_tables_of_several_fits():
    fits = [fit(), fit(**CALIBRATED)]
    assert f"{np.log(0.7):.4f}" in summary_col(fits).as_text()
    stargazer = pytest.importorskip("stargazer.stargazer")
    assert f"{np.log(0.7):.3f}" in stargazer.Stargazer(fits).render_html()


def test_the_plot_shows_the_prediction_and_the_observation():
    res = fit()
    table, ax = 100 * res.estimates(), res.plot(observed=(0.2, 0.1, 0.35))
    assert_allclose(ax.lines[0].get_xydata()[-1], [100, table.at["multiplier", "predicted"]])
    predicted, observed = (bars.lines[2][0].get_segments()[0] for bars in ax.containers)
    assert_allclose(predicted[:, 1], table.loc["mortality_reduction", ["ci_lower", "ci_upper"]])
    assert_allclose(observed, [[30, 10], [30, 35]])
    assert_allclose(res.plot(observed=0.2).containers[1].lines[0].get_xydata(), [[30, 20]])
    for wrong in (21, (0.1, 0.2, 0.35), (0.1, 0.35)):
        with pytest.raises(ValueError, match="as a proportion"):
            res.plot(observed=wrong)


def test_other_ways_to_give_the_same_trial():
    expected, before = fit().estimates(), TRIAL.copy()
    halves = pd.concat([TRIAL, TRIAL]).eval("cases = cases / 2").eval("deaths = deaths / 2")
    third_arm = pd.concat([TRIAL, TRIAL.assign(arm="other")])
    for other in (
        fit(halves.sample(frac=1, random_state=0)),
        fit(third_arm, subset="arm != 'other'"),
        fit(TRIAL.assign(stage=TRIAL["stage"].str.lower() + " "), "cases ~ C(arm) + stage"),
        fit(TRIAL.astype({"stage": "category", "cases": "Int64"})),
        fit(deaths=TRIAL["deaths"].where(TRIAL["arm"] == "usual").to_numpy()),
        sx.StageShift(
            TRIAL["cases"], TRIAL[["arm", "stage"]], **BY_STAGE | {"deaths": TRIAL["deaths"]}
        ).fit(),
    ):
        assert_frame_equal(other.estimates(), expected)
    assert_frame_equal(TRIAL, before)


def changed(column, row, value):
    return TRIAL.assign(**{column: TRIAL[column].mask(TRIAL.index.isin(np.ravel(row)), value)})


def test_no_case_of_unknown_stage_leaves_the_binomial_error_of_the_late_fraction():
    found = fit(changed("cases", 3, 0).eval("deaths = deaths * (cases > 0)")).estimates()
    assert_allclose(found.loc["late_fraction"][:2], [0.4, np.sqrt(0.4 * 0.6 / 1000)], rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "group", "deaths", "cases"),
    [
        (changed("deaths", 0, 0), "early", 0, 600),
        (changed("deaths", [1, 2], 0), "late", 0, 400),
        (changed("deaths", [1, 2], TRIAL["cases"]), "late", 400, 400),
    ],
)
def test_no_deaths_or_no_survivors_give_exact_limits(data, group, deaths, cases):
    res, test = fit(data), stats.binomtest(deaths, cases)
    exact, name = test.proportion_ci(0.9), f"logit_fatality_{group}"
    assert_allclose(special.expit(res.conf_int(0.1).loc[name]), exact)
    assert res.pvalues[name] == pytest.approx(test.pvalue, abs=0)
    table, incidence = res.estimates(0.1), cases / 400_000
    hazard = table.loc[f"hazard_{group}"]
    finite = hazard["ci_lower" if deaths else "ci_upper"]
    fatality = risk(incidence, finite) / -np.expm1(-10 * incidence)
    assert fatality == pytest.approx(exact.low if deaths else exact.high, rel=1e-3)
    assert hazard["predicted"] == (np.inf if deaths else 0)
    assert np.isnan(res.bse[name])
    assert np.isnan(res.delta_method(res.model.predict).se[-1])
    assert_frame_equal(table.iloc[:3], fit().estimates(0.1).iloc[:3])
    assert "exact limits" in " ".join(str(res.summary()).split())
    assert_frame_equal(pickle.loads(pickle.dumps(res)).estimates(0.1), table)


def test_no_late_case_among_the_screened_gives_the_exact_limit_of_a_rate_ratio():
    res = fit(TRIAL.drop(index=[5, 6]))
    table, share = res.estimates(), stats.binomtest(0, 400).proportion_ci().high
    assert_allclose(table.loc["late_reduction"], [1, np.nan, 1 - share / (1 - share) * 4 / 3, 1])
    assert res.pvalues["log_late_ratio"] == pytest.approx(2 * (4 / 7) ** 400, abs=0)
    assert table.at["mortality_reduction", "ci_lower"] < table.at["multiplier", "ci_lower"]
    assert np.isfinite(res.plot().lines[0].get_ydata()).all()


def test_a_fatality_of_1_leaves_no_mortality_for_a_registry_to_explain():
    table = fit(**CALIBRATED | {"deaths": 1080}).estimates()
    assert_allclose(table.loc["multiplier", ["predicted", "ci_lower"]], 0, atol=1e-12)
    assert table.at["multiplier", "ci_upper"] > 0


def test_the_limits_without_early_deaths_reach_what_three_would_give():
    """No deaths are seen in 5% of the trials that expect 3, so 95% limits must include that."""
    table, truth = fit(changed("deaths", 0, 0)).estimates(), fit(changed("deaths", 0, 3)).predict()
    assert truth.between(table["ci_lower"], table["ci_upper"]).all()
    assert table.at["mortality_reduction", "ci_lower"] < table.at["late_reduction", "ci_lower"]


def with_survival(*values):
    return CALIBRATED | {"registry": REGISTRY.assign(survival=[*values, np.nan])}


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (TRIAL, {"control": "placebo"}, "control has 'placebo', but the trial's arms are"),
        (TRIAL, {"late": ["III", "V"]}, "late has 'V', but the trial's stages are"),
        (TRIAL, {"late": []}, "at least one stage"),
        (TRIAL, {"early": ["I", "III"]}, "'III' is in both early and late"),
        (TRIAL, {"person_years": {"usual": 4e5, "screen": 3e5}}, "person_years has 'screen'"),
        (TRIAL, {"person_years": {"usual": 4e5}}, "person_years of the arm 'invited'"),
        (TRIAL, {"person_years": {"usual": 400, "invited": 300}}, "units"),
        (TRIAL, {"duration": -1}, "duration must be a number above 0"),
        (TRIAL, {"formula": "cases ~ arm"}, "the arm, then the stage"),
        (TRIAL, {"formula": "cases ~ stage + arm"}, "the arm before the stage"),
        (TRIAL, {"deaths": 380}, "together with registry="),
        (TRIAL, {"registry": REGISTRY}, "either deaths by stage"),
        (changed("arm", 0, None), {}, "arm is missing in 1 row"),
        (changed("cases", 7, np.nan), {}, "cases is missing in 1 row"),
        (changed("cases", 0, -1), {}, "not a count"),
        (TRIAL.eval("cases = cases / 7"), {}, "not a count"),
        (changed("deaths", 1, np.nan), {}, "deaths is missing in 1 row"),
        (changed("deaths", 1, 251), {}, "more deaths than cases in 1 row"),
        (changed("deaths", [0, 1, 2], 0), {}, "no mortality to reduce"),
        (TRIAL.drop(index=[1, 2]), {}, "no late cases in the arm 'usual'"),
        (TRIAL, CALIBRATED | {"deaths": 1081}, "more deaths than cases"),
        (TRIAL, CALIBRATED | {"deaths": 0.35}, "must be a count"),
        (TRIAL, CALIBRATED | {"registry_early": None}, "registry_early has 'I'"),
        (TRIAL, CALIBRATED | {"registry": pd.concat([REGISTRY] * 2)}, "one row for each"),
        (TRIAL, with_survival(90, 50, 10), "'local' needs .* proportion"),
        (TRIAL, with_survival(0.9, np.nan, 0.1), "'regional' needs"),
        (TRIAL, with_survival(0.9, 0, 0), "late-stage survival is 0"),
        (TRIAL, with_survival(1, 0.5, 0.1), "No death rates can produce"),
    ],
)
def test_bad_input_is_refused(data, changes, message):
    with pytest.raises(ValueError, match=message):
        fit(data, **changes)
