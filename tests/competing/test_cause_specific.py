"""`CauseSpecific`, against closed forms, each cause's own fit, and numerical integration."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import sm_excess as sx
from sm_excess.exceptions import (
    ComparisonWarning,
    NotConvergedWarning,
    UndefinedEstimateWarning,
)
from tests.support import assert_derivatives, assert_same_fit, differences, read_data

FORMULA = "Surv(time, status) ~ z1 + z2"
ROWS = pd.DataFrame({"z1": [-1.0, 1.0], "z2": [0, 1]})
MODELS = {
    "splines": {"df": 3, "tvc": "z1", "tvc_df": 1},
    "time formula": {"time_formula": "np.log(time) + z1:np.log(time)"},
    "piecewise": {"model": sx.FlexibleHazard, "baseline": "piecewise", "knots": [0.5, 2]},
    "gompertz": {"model": sx.SurvReg, "dist": "gompertz"},
    "mixed": {
        "df": 2,
        "causes": {1: {"model": sx.MixtureCure, "dist": "gamma"}, 2: {"formula": "s(z1, df=4)"}},
    },
}
pytestmark = pytest.mark.filterwarnings("ignore::sm_excess.exceptions.CureNotIdentifiedWarning")


@pytest.fixture(scope="module")
def data():
    frame, rng = read_data("own/competing").head(500), np.random.default_rng(0)
    count = len(frame)
    return frame.assign(
        centre=rng.integers(25, size=count),
        weight=rng.integers(1, 4, count),
        year=rng.uniform(2000, 2010, count),
    )


@pytest.fixture(scope="module")
def res(data):
    return fit(data, df=2)


def fit(data, formula=FORMULA, fitting=None, **keywords):
    return sx.CauseSpecific.from_formula(formula, data, **keywords).fit(**fitting or {})


def test_constant_hazards_by_hand():
    data = {"time": [1, 2, 3, 4, 10], "status": ["b", "a", "a", "alive", "a"]}
    keywords = {"model": sx.SurvReg, "dist": "exponential", "censored": "alive"}
    res = fit(data, "Surv(time, status) ~ 1", **keywords)
    assert_allclose(res.params[["causea_Intercept", "causeb_Intercept"]], np.log([20 / 3, 20]))

    def predicted(which, **options):
        return res.predict(which=which, times=[7], average=True, cause="a", **options).item()

    assert_allclose(predicted("hazard"), 0.15)
    assert_allclose(predicted("cif"), 0.75 * -np.expm1(-1.4))
    assert_allclose(predicted("cif", given=2), 0.75 * -np.expm1(-1.0))
    assert_allclose(predicted("life_years_lost"), 0.75 * (7 + np.expm1(-1.4) / 0.2))
    discounted = integrate.quad(lambda u: 0.75 * -np.expm1(-0.2 * u) * 1.05**-u, 0, 5)[0]
    assert_allclose(predicted("life_years_lost", given=2, discount=0.05), discounted)
    assert_allclose(res.predict(which="mean", average=True), 5)


def test_each_cause_is_its_own_fit_with_the_others_as_censoring(data):
    res = fit(data, df=3, causes={2: {"formula": "z1", "df": 1}}, fitting={"cov_type": "HC0"})
    apart = {
        1: sx.RoystonParmar.from_formula("Surv(time, status == 1) ~ z1 + z2", data, df=3),
        2: sx.RoystonParmar.from_formula("Surv(time, status == 2) ~ z1", data, df=1),
    }
    for code, model in apart.items():
        own = model.fit(cov_type="HC0")
        assert_same_fit(res.causes[code], own)
        assert_allclose(res.bse[f"cause{code}_" + own.params.index], own.bse)
        assert_allclose(res.causes[code].predict(ROWS, times=[2]), own.predict(ROWS, times=[2]))
    assert_allclose(res.llf, sum(own.llf for own in res.causes.values()))
    assert_allclose(res.model.loglikeobs(res.params).sum(), res.llf)
    assert_derivatives(res)


def test_a_sandwich_spans_the_causes(data, res):
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "centre", "use_correction": False}}
    scores = pd.DataFrame(res.model.score_obs(res.params)).groupby(data["centre"]).sum()
    bread = res.cov_params().to_numpy()
    expected = bread @ scores.T.dot(scores).to_numpy() @ bread
    assert_allclose(fit(data, df=2, fitting=clustered).cov_params(), expected, rtol=1e-6)
    assert res.cov_params().loc["cause1_z1", "cause2_z1"] == 0


@pytest.mark.parametrize("keywords", MODELS.values(), ids=MODELS)
@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ExtrapolationWarning")
def test_risks_and_years_add_up(data, keywords):
    res = fit(data, **keywords)
    for options in ({}, {"given": 0.4}, {"given": 0.4, "average": True}):
        options |= {"exog": ROWS, "times": [0.4, 1, 4, 60]}
        risks = sum(res.predict(cause=code, **options) for code in res.causes)
        assert_allclose(risks + res.predict(which="survival", **options), 1, rtol=1e-13)
        hazards = sum(res.predict(which="hazard", cause=code, **options) for code in res.causes)
        assert_allclose(hazards, res.predict(which="hazard", **options))
        years = sum(res.predict(which="life_years_lost", cause=k, **options) for k in res.causes)
        spans = years + res.predict(which="rmst", **options) + options.get("given", 0)
        assert_allclose(spans / options["times"], 1, atol=1e-7)


@pytest.mark.parametrize("seed", [12, 22, 38, 1, 3])
def test_small_cohorts_with_a_time_varying_effect_give_valid_risks(mgus2, seed):
    few = mgus2.sample(150, random_state=seed)
    res = fit(few, "Surv(etime, event) ~ age", df=3, tvc="age", tvc_df=1)
    options = {"exog": few.head(30), "times": np.linspace(1, few["etime"].max(), 25)}
    risks = np.array([res.predict(cause=code, **options) for code in res.causes])
    assert res.converged
    assert (np.maximum.accumulate(risks, axis=2) - risks).max() < 0.01
    assert_allclose(risks.sum(axis=0), res.predict(which="failure", **options), atol=1e-13)


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ExtrapolationWarning")
def test_a_risk_that_would_fall_for_a_new_row_is_not_given(mgus2):
    causes = {1: {"tvc": "age", "tvc_df": 2}}
    res = fit(mgus2.head(600), "Surv(etime, event) ~ age", df=3, causes=causes)
    options = {"times": np.linspace(1, 400, 40), "cause": 1}
    assert (np.diff(res.predict({"age": 70}, **options)) > 0).all()
    with pytest.warns(UndefinedEstimateWarning, match="hazard is negative"):
        assert res.predict({"age": 110}, **options).isna().all(axis=None)


def test_hazards_that_are_infinite_at_the_start():
    rng = np.random.default_rng(1)
    latent = rng.weibull([0.35, 0.6], (400, 2))
    data = {"time": latent.min(axis=1), "status": latent.argmin(axis=1) + 1}
    res = fit(data, "Surv(time, status) ~ 1", model=sx.SurvReg)
    (scale, shape), (other_scale, other_shape) = np.exp(res.params.to_numpy()).reshape(2, 2)

    def alive(cumhaz):
        time = scale * cumhaz ** (1 / shape)
        return np.exp(-cumhaz - (time / other_scale) ** other_shape)

    expected = integrate.quad(alive, 0, (2 / scale) ** shape)[0]
    assert_allclose(res.predict(times=[0, 2], average=True, cause=1), [0, expected], atol=1e-6)


@pytest.mark.parametrize("which", ["cif", "life_years_lost", "hazard"])
def test_errors_of_a_standardised_contrast_against_differences(data, which):
    res = fit(data, df=2, fitting={"cov_type": "HC0"})
    few = data.head(3)
    options = {"which": which, "times": [1, 3], "cause": 2, "given": 0.2, "average": True}
    options |= {"exog": few.assign(z2=1), "reference": few.assign(z2=0)}
    slopes = differences(lambda x: res.model.predict(x, **options), res.params, 1e-5)
    expected = np.sqrt(np.diag(slopes.T @ res.cov_params().to_numpy() @ slopes))
    assert_allclose(res.get_prediction(**options).se, expected, rtol=1e-6)
    if which == "cif":
        drawn = res.get_prediction(**options, interval="simulation", n_sim=60, rng=0)
        assert_allclose(drawn.se, expected, rtol=0.3)


def test_splitting_follow_up_changes_nothing(data):
    whole = data.assign(entry=0.0, person=data.index)
    first = whole.assign(time=whole["time"] / 2, status=0)
    split = pd.concat([first, whole.assign(entry=first["time"])], ignore_index=True)
    formula, robust = "Surv(entry, time, status) ~ z1", {"cov_type": "HC0"}
    one, two = (fit(frame, formula, robust, df=2, id="person") for frame in (whole, split))
    assert_same_fit(one, two)
    assert_allclose(*(each.predict(times=[2], average=True, cause=1) for each in (one, two)), 1e-6)


def test_a_period_is_delayed_entry_and_early_censoring(data):
    entry, left = (2005 - data["year"]).clip(lower=0), 2010 - data["year"]
    cut = data.assign(
        entry=entry,
        time=data["time"].clip(upper=left),
        status=data["status"] * (data["time"] < left),
    )
    by_hand = fit(cut.query("time > entry"), "Surv(entry, time, status) ~ z1 + z2", df=2)
    assert_same_fit(fit(data, df=2, period=(2005, 2010), year="year"), by_hand)


def test_frequency_weights_are_repeated_rows(data):
    repeated = data.loc[data.index.repeat(data["weight"])]
    assert_same_fit(fit(data, df=2, freq_weights="weight"), fit(repeated, df=2))


def test_a_row_that_one_cause_cannot_use_is_dropped_for_all(data):
    gappy = data.assign(extra=data["year"].where(data.index >= 20), status=data["status"] * 1.0)
    keywords = {"df": 1, "causes": {2: {"formula": "extra"}}}
    res = fit(gappy, **keywords)
    assert_same_fit(res, fit(gappy.dropna(), **keywords))
    assert res.causes[1].nobs == 480
    assert "cause2_extra" in res.params


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.VarianceAtBoundaryWarning")
def test_each_cause_has_its_own_random_effect(data):
    res = fit(data, df=1, groups="centre")
    alone = sx.RoystonParmar.from_formula(
        "Surv(time, status == 2) ~ z1 + z2", data, df=1, groups="centre"
    ).fit()
    assert_allclose(res.causes[2].random_effects, alone.random_effects)
    assert_allclose(res.model.loglike(res.params), res.llf)
    with pytest.raises(ValueError, match="its own random effect"):
        res.predict(ROWS, times=[1], cause=1, marginal=True)


def test_a_random_term_has_the_error_of_its_variance(data):
    frame = data.assign(band=pd.qcut(data["z1"], 10, labels=False))
    res = fit(frame, "Surv(time, status) ~ ranef(band)", df=1)
    alone = sx.RoystonParmar.from_formula("Surv(time, status == 2) ~ ranef(band)", frame, df=1)
    components = res.causes[2].variance_components()
    assert_allclose(components, alone.fit().variance_components(), equal_nan=False)


def test_groups_bands_and_landmarks_of_each_row(data, res):
    few, options = data.head(40), {"times": [1, 3], "cause": 1}
    by_group = res.get_prediction(few, by="z2", interval="simultaneous", **options)
    second = res.get_prediction(few.query("z2 == 1"), average=True, **options)
    assert_allclose(by_group.se[2:], second.se)
    assert (np.diff(by_group.conf_int()[2:]) > np.diff(second.conf_int())).all()
    options |= {"which": "life_years_lost", "discount": 0.03}
    each = res.predict(ROWS, given=[0.2, 0.7], **options)
    assert_allclose(each[1:], res.predict(ROWS[1:], given=0.7, **options))


@pytest.mark.parametrize("name", ["time formula", "mixed"])
def test_saving(data, tmp_path, name):
    res = fit(data, fitting={"cov_type": "HC0"}, **MODELS[name])
    whole, removed = (pickle.loads(pickle.dumps(res)) for _ in range(2))
    removed.remove_data()
    res.to_json(tmp_path / "fit.json")
    wanted = res.get_prediction(ROWS, times=[2], cause=1).summary_frame()
    for loaded in (whole, removed, sx.load_json(tmp_path / "fit.json")):
        assert_allclose(loaded.get_prediction(ROWS, times=[2], cause=1).summary_frame(), wanted)
        assert loaded.summary().as_text() == res.summary().as_text()
        assert loaded.causes[1].summary().as_text() == res.causes[1].summary().as_text()
        assert (loaded.causes[1].endog is None) == (loaded is not whole)


def test_the_bootstrap_and_fits_by_group(data, res):
    assert_allclose(res.bootstrap(60, rng=0).bse, res.bse, rtol=0.35)
    groups = sx.fit_by(sx.CauseSpecific, "Surv(time, status) ~ z1", data, "z2", df=1)
    alone = fit(data.query("z2 == 1"), "Surv(time, status) ~ z1", df=1)
    assert_allclose(groups.query("z2 == 1")["estimate"], alone.params)


def test_tests_and_comparisons(data, res):
    smaller = fit(data, df=2, causes={2: {"formula": "z1"}})
    assert res.compare_lr_test(smaller).df == 1
    terms = res.wald_test_terms().table
    assert_allclose(terms.loc["cause2_z2", "statistic"], res.tvalues["cause2_z2"] ** 2)
    assert list(res.exp_params(ratios_only=True).index) == [
        f"cause{code}_{name}" for code in (1, 2) for name in ("z1", "z2")
    ]
    any_cause = sx.RoystonParmar.from_formula("Surv(time, status > 0) ~ z1", data, df=1).fit()
    with pytest.warns(ComparisonWarning, match="is for causes with"):
        sx.compare([res, any_cause])


def test_the_stacked_plot(res):
    ax = res.plot(ROWS.head(1), times=[0, 1, 3])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Cause 1", "Cause 2"]
    top = ax.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, res.predict(ROWS.head(1), "failure", [3]).iloc[0, 0])
    with pytest.raises(ValueError, match="needs cause="):
        res.plot(ROWS)
    curves = [line.get_ydata() for line in res.plot(ROWS, times=[1, 3], cause=2).lines]
    assert_allclose(curves, res.predict(ROWS, times=[1, 3], cause=2))
    ax = res.plot(ROWS.head(1).assign(start=0.5), times=[0.5, 3], given="start")
    top = ax.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, res.predict(ROWS.head(1), "failure", [3], given=0.5).iloc[0, 0])
    assert len(res.plot(ROWS.head(1), given=[0.5]).collections) == 2


def test_codes_in_words_have_no_quotes_in_a_forest_plot(data):
    words = data.assign(status=data["status"].map({0: "alive", 1: "cancer", 2: "other"}))
    ax = fit(words, df=1, censored="alive").plot_forest()
    assert "Cause cancer: z1" in [label.get_text() for label in ax.get_yticklabels()]


def test_warnings_name_their_cause(data):
    with pytest.warns(NotConvergedWarning, match="Cause [12]: "):
        res = fit(data, fitting={"maxiter": 1})
    assert not res.converged
    assert res.causes[1].warning_codes[0] == "not_converged"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"model": sx.FineGray}, "parametric model"),
        ({"dff": 2}, "Did you mean 'df'"),
        ({"bhazard": 0.01}, "takes no bhazard"),
        ({"causes": [1, 2]}, "must give each one"),
        ({"causes": {3: {"df": 1}}}, "the causes are 1, 2"),
        ({"causes": {2: {"weights": "weight"}}}, "holds for all causes"),
        ({"causes": {2: {"dist": "gamma"}}}, "Cause 2: .* unknown keyword 'dist'"),
        ({"causes": {2: {"df": 0}}}, "Cause 2: df must be"),
        ({"causes": {2: {"formula": "z1 + I(2 * z1)"}}}, "Cause 2: The columns are collinear"),
        ({"sp": 1, "causes": {1: {"penalized": True}}}, "Cause 2: sp needs something"),
        ({"causes": {2: {"formula": "time ~ z1"}}}, "only a right side"),
        ({"censored": [0, 1, 2]}, "no events"),
        ({"formula": "Interval(time, time + 1) ~ z1"}, "exact times"),
        ({"formula": "Surv(time, year) ~ z1"}, "the limit is 50"),
    ],
)
def test_bad_keywords(data, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(data, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "needs cause=, one of 1, 2"),
        ({"cause": 0}, "cause must be one of"),
        ({"cause": [1, 2]}, "cause must be one of"),
        ({"which": "survival", "cause": 1}, "of a cause"),
        ({"which": "total_survival"}, "cannot predict"),
        ({"cause": 1, "excess_until": 3}, "no excess_until"),
    ],
)
def test_bad_predictions(res, keywords, message):
    with pytest.raises(ValueError, match=message):
        res.predict(ROWS, times=[1], **keywords)


def test_codes_that_differ_only_in_type_are_refused(data):
    with pytest.raises(ValueError, match="mixes numbers and text: 1, '1'"):
        fit(data.assign(status=data["status"].map({0: 0, 1: 1, 2: "1"})))


def test_a_cause_whose_rows_are_all_incomplete(data):
    with pytest.raises(ValueError, match="No event of the cause 2 is left"):
        fit(data.assign(z1=data["z1"].where(data["status"] != 2)))


def test_a_models_own_constructor_is_not_ignored_in_silence(data):
    class Weibull(sx.RoystonParmar):
        def __init__(self, endog, exog=None, **keywords):
            super().__init__(endog, exog, df=1, **keywords)

    with pytest.raises(TypeError, match="cannot call the __init__ of Weibull"):
        sx.CauseSpecific.from_formula(FORMULA, data, model=Weibull)


def test_an_error_names_its_cause(data):
    few = pd.concat([data.query("status != 2"), data.query("status == 2").head(3)])
    with pytest.raises(ValueError, match="Cause 2: A spline with df=4 needs"):
        fit(few, df=4)


@pytest.mark.parametrize("model", [sx.FineGray, sx.LogitCIF])
@pytest.mark.parametrize(
    "keywords", [{"tvc": "z1"}, {"entry": 1e-9}, {"period": (2005, 2010), "year": "year"}]
)
def test_the_fine_gray_models_point_here(data, model, keywords):
    with pytest.raises((TypeError, ValueError), match="CauseSpecific gives"):
        model.from_formula(FORMULA, data, **keywords)
