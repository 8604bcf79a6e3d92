"""Imputation against a known truth, and pooling against Rubin's rules by hand."""

import io
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sm_excess as sx
from sm_excess.exceptions import NewRowsWarning, ZeroTimeWarning
from tests.cases import life_table, tolerant
from tests.support import read_data

pytestmark = tolerant
FULL = read_data("own/registry")
CHANCE = np.where((FULL["dead"] == 1) & (FULL["time"] < 1), 0.6, 0.1)
IS_GAP = np.random.default_rng(0).random(len(FULL)) < CHANCE
DATA = FULL.assign(stage=FULL["stage"].mask(IS_GAP))
FORMULA = "Surv(time, dead) ~ ns(age, 2) + stage"


def impute(data=DATA, formula="stage ~ age + sex", **keywords):
    return sx.impute(data, formula, **{"time": "time", "event": "dead", "rng": 0} | keywords)


@pytest.fixture(scope="module")
def frames():
    return impute(m=4)


@pytest.fixture(scope="module")
def pooled(frames):
    return sx.fit_imputed(sx.RoystonParmar, FORMULA, frames, bhazard="rate")


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_only_the_gaps_change(dtype):
    data = DATA.astype({"stage": dtype}).set_axis(np.zeros(len(DATA)))
    before, frames = data.copy(), impute(data, m=2)
    pd.testing.assert_frame_equal(data, before)
    for frame in frames:
        assert frame["stage"].notna().all()
        pd.testing.assert_frame_equal(frame[~IS_GAP], data[~IS_GAP])
    assert not frames[0].equals(frames[1])
    assert impute(data, m=2)[1].equals(frames[1])


def test_the_stages_of_those_who_died_early_are_recovered():
    rng, size = np.random.default_rng(1), 20_000
    is_late = rng.random(size) < 0.3
    death = rng.exponential(1 / np.where(is_late, 0.5, 0.1))
    is_gap = rng.random(size) < np.where(death < 1, 0.7, 0.1)
    stage = pd.Series(np.where(is_late, "late", "early")).mask(is_gap)
    data = pd.DataFrame({"time": death.clip(max=3), "dead": death < 3, "stage": stage})
    shares = [(frame["stage"] == "late").mean() for frame in impute(data, "stage ~ 1")]
    assert (stage.dropna() == "late").mean() < is_late.mean() - 0.04
    assert np.mean(shares) == pytest.approx(is_late.mean(), abs=0.008)


def test_the_stages_are_not_pulled_together():
    """The late stage's hazard falls steeply, and the early one's rises."""
    rng, size = np.random.default_rng(2), 30_000
    is_late = rng.random(size) < 0.4
    death = np.where(is_late, rng.weibull(0.6, size), 6 * rng.weibull(2, size))
    stage = pd.Series(np.where(is_late, "late", "early")).mask(rng.random(size) < 0.5)
    data = pd.DataFrame({"time": death.clip(max=5), "dead": death < 5, "stage": stage})
    formula, times = "Surv(time, dead) ~ stage", np.array([0.5, 1, 4])
    found = sx.fit_imputed(sx.CumulativeIncidence, formula, impute(data, "stage ~ 1", m=3))
    truth = np.ravel([np.mean(death[is_late == late, None] <= times, axis=0) for late in (0, 1)])
    assert_allclose(found.summary_frame(times)["estimate"], truth, atol=0.006)


def test_several_columns_are_filled_and_keep_their_association():
    rng, size = np.random.default_rng(3), 4000
    stage = rng.integers(3, size=size)
    grade = np.where(rng.random(size) < 0.7, stage, rng.integers(3, size=size))
    data = pd.DataFrame({"stage": stage, "grade": grade}).mask(rng.random((size, 2)) < 0.4)
    data = data.assign(time=rng.exponential(size=size), dead=1)
    frames = pd.concat(impute(data, "stage + grade ~ 1", m=3))
    assert frames.notna().all(axis=None)
    assert (frames["stage"] == frames["grade"]).mean() == pytest.approx(0.8, abs=0.025)


def test_the_spread_between_copies_is_that_of_the_posterior():
    """With 30 of 100 late, the share among 900 gaps has the variance pq / 100 + pq / 900."""
    stage = ["late"] * 30 + ["early"] * 70 + [None] * 900
    frames = impute(pd.DataFrame({"stage": stage, "time": 1, "dead": 1}), "stage ~ 1", m=400)
    shares = [(frame["stage"][100:] == "late").mean() for frame in frames]
    assert np.mean(shares) == pytest.approx(0.3, abs=0.01)
    assert np.std(shares) == pytest.approx(np.sqrt(0.21 / 100 + 0.21 / 900), rel=0.1)


def test_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: impute(m=2, rng=seed), range(8)))
    assert warnings.filters == before


@pytest.mark.parametrize("gap", [np.nan, "Unknown"])
def test_the_unimputed_frame_is_refused(frames, gap):
    original = DATA.assign(stage=DATA["stage"].astype(object).mask(IS_GAP, gap))
    with pytest.raises(ValueError, match=r"frames\[1\] lacks stage"):
        sx.fit_imputed(sx.SurvReg, FORMULA, [frames[0], original, frames[1]])


@pytest.mark.parametrize("keeps_gaps", [True, False])
def test_a_column_made_before_the_imputation_is_refused_if_it_is_used(keeps_gaps):
    def with_late(data):
        late = data["stage"].isin(["C", "D"]).astype(float)
        return data.assign(late=late.mask(data["stage"].isna() & keeps_gaps))

    frames, formula = impute(with_late(DATA), m=2), "Surv(time, dead) ~ late"
    for call, subset in ((formula, None), ("Surv(time, dead) ~ 1", "late == 1")):
        with pytest.raises(ValueError, match="late was not filled in"):
            sx.fit_imputed(sx.SurvReg, call, frames, subset=subset)
    assert sx.fit_imputed(sx.SurvReg, FORMULA, frames).nobs == len(DATA)
    assert sx.fit_imputed(sx.SurvReg, formula, map(with_late, frames)).nobs == len(DATA)


def test_pooled_curves_without_events_have_the_limits_of_a_single_fit(frames):
    early = [FULL["time"].min() / 2]
    for model, keywords in ((sx.NetSurvival, life_table()), (sx.CumulativeIncidence, {})):
        curves = sx.fit_imputed(model, "Surv(time, dead) ~ 1", frames, **keywords)
        found, single = (
            curves.summary_frame(early, 0.1),
            curves.results[0].summary_frame(early, 0.1),
        )
        assert_allclose(found[["ci_lower", "ci_upper"]], single[["ci_lower", "ci_upper"]])


def test_a_row_that_lacks_a_predictor_keeps_its_gap():
    lacking = np.flatnonzero(IS_GAP)[:3]
    with pytest.warns(NewRowsWarning, match="3 rows"):
        frames = impute(DATA.assign(age=DATA["age"].mask(DATA.index.isin(lacking))), m=2)
    assert np.flatnonzero(frames[0]["stage"].isna()).tolist() == lacking.tolist()


def test_a_level_that_one_group_never_has_is_seldom_imputed_there():
    data = DATA.assign(stage=DATA["stage"].mask((DATA["male"] == 1) & (DATA["stage"] == "A"), "B"))
    frames = impute(data, event="cause", m=10)
    filled = pd.concat([frame[IS_GAP] for frame in frames])
    assert (filled.query("male == 1")["stage"] == "A").mean() < 0.01
    assert (filled.query("male == 0")["stage"] == "A").mean() > 0.03


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"data": FULL}, "no missing value"),
        ({"formula": "right ~ age"}, "2 to 30 levels"),
        ({"formula": "stage ~ stage + age"}, "cannot predict itself"),
        ({"formula": "stage + grade ~ age"}, "grade"),
        (
            {"data": DATA.assign(sex=np.where(IS_GAP & (FULL["dep"] == 1), "blood", "skin"))},
            "stage is missing in every row where sex is 'blood'",
        ),
        ({"formula": "stage ~ age + I(2 * age)"}, "^The columns are collinear"),
        ({"event": "rate"}, "0 for censoring"),
        ({"m": 1}, "at least 2"),
        ({"m": 10**6}, "limit"),
    ],
)
def test_bad_imputations(keywords, message):
    with pytest.raises(ValueError, match=message):
        impute(**keywords)


def by_hand(estimates, errors):
    """The mean, its error, and the half-width of its 95% interval, for four imputations."""
    within, between = np.mean(np.square(errors), axis=0), 1.25 * np.var(estimates, axis=0, ddof=1)
    error = np.sqrt(within + between)
    return (
        np.mean(estimates, axis=0),
        error,
        stats.t.ppf(0.975, 3 * (1 + within / between) ** 2) * error,
    )


def test_coefficients_follow_rubins_rules(frames, pooled):
    fits = [sx.RoystonParmar.from_formula(FORMULA, f, bhazard="rate").fit() for f in frames]
    mean, error, margin = by_hand([fit.params for fit in fits], [fit.bse for fit in fits])
    assert_allclose(pooled.params, mean)
    assert_allclose(pooled.bse, error)
    assert_allclose(np.diag(pooled.cov_params()), error**2)
    assert_allclose(pooled.conf_int(), np.column_stack([mean - margin, mean + margin]))
    assert_allclose(
        pooled.exp_params().loc["stage[T.D]", "ratio"], np.exp(pooled.params["stage[T.D]"])
    )
    assert f"{pooled.bse['stage[T.D]']:.4f}" in pooled.summary().as_text()


def test_the_summary_says_what_was_fitted(frames):
    frames = [frame.assign(time=frame["time"].mask(frame.index < 6, 0)) for frame in frames]
    formula, options = "Surv(time, dead) ~ male", {"bhazard": "rate", "completed": False}
    with pytest.warns(ZeroTimeWarning):
        pooled = sx.fit_imputed(sx.RoystonParmar, formula, frames, **options)
    text = " ".join(pooled.summary().as_text().split())
    assert "Background: bhazard" in text and f"Events: {FULL['dead'].sum()}" in text
    assert "Excess hazard ratios" in text and f"male {np.exp(pooled.params['male']):.4f}" in text
    assert f"{FULL['dead'][:6].sum()} events at time 0" in text
    with pytest.raises(TypeError, match="fit_imputed"):
        sx.survival_report(formula, frames, **life_table())


def test_few_clusters_limit_the_degrees_of_freedom(frames):
    fit_kwds = {"cov_type": "cluster", "cov_kwds": {"groups": FULL["hospital"] % 6}}
    pooled = sx.fit_imputed(sx.SurvReg, "Surv(time, dead) ~ stage", frames, fit_kwds=fit_kwds)
    share = pooled.missing_information
    assert_allclose(pooled.df, 1 / (share**2 / 3 + 1 / (6 / 8 * 5 * (1 - share))))
    formula, options = "Surv(time, dead) ~ 1", {"fit_kwds": fit_kwds, **life_table()}
    curves = sx.fit_imputed(sx.NetSurvival, formula, frames, **options)
    assert_allclose(curves.summary_frame([1, 5]), curves.results[0].summary_frame([1, 5]))


def test_predictions_are_pooled_on_the_scale_of_their_intervals(pooled):
    options = {"times": [1, 5], "average": True, "by": "stage"}
    each = [fit.get_prediction(**options) for fit in pooled.results]
    survival, errors = np.array([p.predicted for p in each]), np.array([p.se for p in each])
    mean, _, margin = by_hand(np.log(-np.log(survival)), errors / survival / np.log(survival))
    found = pooled.get_prediction(**options)
    assert_allclose(found.predicted, np.exp(-np.exp(mean)))
    assert_allclose(found.conf_int().T, np.exp(-np.exp([mean + margin, mean - margin])))
    assert_allclose(np.ravel(pooled.predict(**options)), found.predicted)
    with pytest.raises(ValueError, match="must be 'delta'"):
        pooled.get_prediction(interval="simulation", **options)


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.InputWarning")
def test_a_pooled_quantile_that_may_never_be_reached_has_no_upper_limit(frames):
    pooled = sx.fit_imputed(sx.SurvReg, "Surv(time, dead) ~ stage", frames, dist="gompertz")
    row = FULL[:1].assign(stage="B")
    plateau = max(np.ravel(fit.predict(row, times=[200]))[0] for fit in pooled.results)
    options = {"which": "quantile", "q": 0.995 - plateau}
    own = np.array([fit.get_prediction(row, **options).conf_int()[0] for fit in pooled.results])
    assert_allclose(pooled.get_prediction(row, **options).conf_int()[0], [own[:, 0].min(), np.inf])


def test_a_covariate_that_was_imputed_differently_is_shown_as_missing(frames, pooled):
    shown = pooled.get_prediction(times=[5]).summary_frame(covariates=True)
    differs = pd.concat([frame["stage"] for frame in frames], axis=1).nunique(axis=1) > 1
    assert differs.any()
    assert shown["stage"].isna().tolist() == differs.tolist()
    assert_allclose(shown["age"], DATA["age"])


def test_curves_are_pooled_on_the_log_scale(frames):
    formula = "Surv(time, dead) ~ stage"
    each = [sx.NetSurvival.from_formula(formula, f, **life_table()).fit() for f in frames]
    tables = np.array([fit.summary_frame([2]) for fit in each])
    mean, _, margin = by_hand(np.log(tables[..., 0]), tables[..., 1] / tables[..., 0])
    curves = sx.fit_imputed(sx.NetSurvival, formula, frames, **life_table())
    found = curves.summary_frame([2])
    assert_allclose(found[["estimate", "ci_lower"]].T, np.exp([mean, mean - margin]))
    file = io.BytesIO()
    curves.to_json(file, times=[2])
    assert_allclose(sx.load_json(io.BytesIO(file.getvalue())).summary_frame([2]), found)


def test_knots_are_learned_once_and_a_condition_holds_in_each_frame(frames):
    pooled = sx.fit_imputed(
        sx.RoystonParmar, "Surv(time, dead) ~ ns(age, 2)", frames, subset="stage == 'D'"
    )
    assert [fit.nobs for fit in pooled.results] == [(f["stage"] == "D").sum() for f in frames]
    assert len({tuple(fit.model.knots) for fit in pooled.results}) == 1


def test_an_executor_gives_the_serial_numbers_with_clusters(frames):
    frames = [frame.assign(hospital=frame["hospital"].mask(frame.index < 9)) for frame in frames]
    fit_kwds = {"cov_type": "cluster", "cov_kwds": {"groups": "hospital"}}
    formula = "Surv(time, cause) ~ stage"
    serial = sx.fit_imputed(sx.FineGray, formula, frames, fit_kwds=fit_kwds)
    with ThreadPoolExecutor(2) as pool:
        spread = sx.fit_imputed(sx.FineGray, formula, frames, fit_kwds=fit_kwds, executor=pool)
    assert_allclose(spread.bse, serial.bse)
    assert_allclose(
        serial.results[2].bse, sx.FineGray.from_formula(formula, frames[2]).fit(**fit_kwds).bse
    )


@pytest.mark.parametrize("rows", [{"average": True}, {"by": "sex"}, {"exog": FULL[:3]}])
def test_pooled_predict_gives_each_quantity_its_own_column(pooled, rows):
    names, options = ["survival", "rmst", "quantile"], {"times": [1, 5], "q": 0.1, **rows}
    table = pooled.predict(which=names, **options)
    assert table.index.equals(pooled.results[0].predict(which=names, **options).index)
    for name in names:
        alone = pooled.get_prediction(which=name, **options).predicted
        assert_allclose(table[name], alone.repeat(2) if name == "quantile" else alone)


def test_the_model_of_each_cause_is_passed_on(frames):
    formula, options = "Surv(time, cause) ~ stage", {"model": sx.SurvReg}
    found = sx.fit_imputed(sx.CauseSpecific, formula, frames[:2], **options)
    alone = sx.CauseSpecific.from_formula(formula, frames[1], **options).fit()
    pd.testing.assert_series_equal(found.results[1].params, alone.params)


def test_pooled_results_are_saved(pooled):
    file, rows = io.BytesIO(), FULL[:3]
    pooled.to_json(file)
    for loaded in (sx.load_json(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(pooled))):
        assert str(loaded.summary()) == str(pooled.summary())
        assert_allclose(loaded.predict(rows, times=[5]), pooled.predict(rows, times=[5]))


def test_an_imputed_value_must_be_one_persons(frames):
    with pytest.raises(ValueError, match="frequency weight"):
        sx.fit_imputed(sx.RoystonParmar, FORMULA, frames, freq_weights="weight")
    with pytest.raises(ValueError, match="changes within a person"):
        sx.fit_imputed(sx.RoystonParmar, FORMULA, frames, id=FULL.index // 2)
    with pytest.raises(ValueError, match="versions of one data set"):
        sx.fit_imputed(sx.RoystonParmar, FORMULA, [frames[0], frames[1][:100]])


@pytest.mark.parametrize("combine", [np.logical_or, np.logical_and])
def test_a_stale_column_that_also_reads_another_is_refused(combine):
    def with_risk(data):
        return data.assign(risk=combine(data["stage"].isin(["C", "D"]), data["age"] > 70))

    frames, formula = impute(with_risk(DATA), m=2), "Surv(time, dead) ~ risk"
    with pytest.raises(ValueError, match="risk was not filled in"):
        sx.fit_imputed(sx.SurvReg, formula, frames)
    pooled = sx.fit_imputed(sx.SurvReg, formula, map(with_risk, frames))
    whole = sx.SurvReg.from_formula(formula, with_risk(FULL)).fit()
    assert_allclose(pooled.params, whole.params, atol=2 * whole.bse.max())


def test_a_column_with_the_same_gaps_is_to_be_imputed_too():
    frames = impute(DATA.assign(dep=DATA["dep"].mask(IS_GAP)), m=2)
    with pytest.raises(ValueError, match=r"'stage \+ dep ~"):
        sx.fit_imputed(sx.SurvReg, "Surv(time, dead) ~ stage + dep", frames)


@pytest.mark.parametrize("count", [2, 5])
def test_the_pooled_wald_test_is_d1(count):
    data = sx.datasets.load_gbsg()
    data["grade"] = data["grade"].mask(data.index % 3 == 0)
    frames = sx.impute(data, "grade ~ age", time="years", event="status", m=count, rng=0)
    pooled = sx.fit_imputed(sx.SurvReg, "Surv(years, status) ~ C(grade) + age", frames)
    names = [name for name in pooled.params.index if "grade" in name]
    each = np.array([fit.params[names] for fit in pooled.results])
    inverse = np.linalg.inv(
        sum(fit.cov_params().loc[names, names] for fit in pooled.results) / count
    )
    r = (1 + 1 / count) * np.trace(np.cov(each.T) @ inverse) / 2
    f = each.mean(axis=0) @ inverse @ each.mean(axis=0) / (2 * (1 + r))
    df = {2: 1.5 * (1 + 1 / r) ** 2, 5: 4 + 4 * (1 + 0.75 / r) ** 2}[count]
    matrix = np.eye(len(pooled.params))[pooled.params.index.isin(names)]
    for constraints in (matrix, ", ".join(f"{name} = 0" for name in names), matrix[[0, 1, 1]]):
        test = pooled.wald_test(constraints)
        found = test.fvalue, test.df_num, test.df_denom, test.pvalue
        assert found == pytest.approx((f, 2, df, stats.f.sf(f, 2, df)))
    assert pooled.wald_test("age = 0").pvalue > 0
    assert pooled.wald_test(f"age = {pooled.params['age']:.15f}").fvalue == pytest.approx(0)


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.InfiniteEstimateWarning")
def test_a_pooled_test_of_an_infinite_coefficient_is_nan():
    data = sx.datasets.load_gbsg()
    data["rare"] = 1.0 * ((data["status"] == 0) & (data.index % 30 == 0))
    pooled = sx.fit_imputed(sx.SurvReg, "Surv(years, status) ~ rare + age", [data, data])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert np.isnan(pooled.wald_test("rare = 0, age = 0").pvalue)
    assert pooled.wald_test("age = 0").pvalue == pytest.approx(pooled.pvalues["age"], rel=1e-4)


def test_a_subset_from_the_unimputed_column_is_refused():
    data = sx.datasets.simulate_registry(600, rng=0)
    data["stage"] = data["stage"].mask(data.index % 3 == 0)
    frames = sx.impute(data, "stage ~ age", time="time", event="dead", m=3, rng=0)
    call = sx.KaplanMeier, "Surv(time, dead) ~ 1", frames
    for mask in (data["stage"] == "C", data["stage"] != "D"):
        with pytest.raises(ValueError, match="alike in which stage was imputed"):
            sx.fit_imputed(*call, subset=mask)
    assert sx.fit_imputed(*call, subset=data.index % 3 == 1).results[0].nobs == 200
    pooled = sx.fit_imputed(*call, subset="stage == 'C'")
    assert pooled.results[0].nobs > (data["stage"] == "C").sum()


def test_gaps_that_all_lack_a_predictor_name_it():
    data = sx.datasets.simulate_registry(300, rng=0)
    data.loc[:30, ["stage", "agec"]] = np.nan
    with pytest.raises(ValueError, match="Leave out 'agec'"):
        sx.impute(data, "stage ~ agec + male", time="time", event="dead")


def test_the_forest_plot_has_the_pooled_ratios():
    data = sx.datasets.simulate_registry(600, rng=0)
    data["stage"] = data["stage"].mask(data.index % 4 == 0)
    frames = sx.impute(data, "stage ~ agec", time="time", event="dead", m=3, rng=0)
    pooled = sx.fit_imputed(sx.RoystonParmar, "Surv(time, dead) ~ stage", frames)
    ax = pooled.plot_forest()
    texts = [text.get_text() for text in ax.figure.findobj(lambda x: hasattr(x, "get_text"))]
    ratio, lower, upper = pooled.exp_params().loc["stage[T.B]"]
    assert any(all(f"{x:.2f}" in text for x in (ratio, lower, upper)) for text in texts)
    with pytest.raises(AttributeError, match=r"results\[0\].plot_residuals"):
        pooled.plot_residuals("stage")
