"""`RoystonParmar(monotone=)`: the curves are valid, and no other valid ones nearby are likelier."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import sm_excess as sx
from sm_excess.exceptions import NegativeHazardWarning
from tests.cases import life_table
from tests.small_cohorts import CANCERS, ROUTINES
from tests.support import differences, one_sided_differences

pytestmark = pytest.mark.filterwarnings("ignore::sm_excess.exceptions.FitWarning")

FORMULA = "Surv(time, dead) ~ agec + late"
TVC = {"df": 4, "tvc": "agec + late", "tvc_df": 3, "bhazard": "rate"}
TABLE = {"bhazard": None, **life_table()}
TWO_GROUPS = {"formula": "Surv(time, dead) ~ late", "tvc": "late", "monotone": True}
MODELS = {
    **{link: {"link": link} for link in ("ph", "po", "probit", "ah")},
    "ao": {"link": "ao", "theta": 0.4},
    "cure": {"cure": True},
    "time_formula": {
        **dict.fromkeys(["df", "tvc", "tvc_df"]),
        "time_formula": "ns(np.log(time), 4) + (agec + late):ns(np.log(time), 2)",
    },
    "offset": {"offset": "shift"},
    "weights": {"weights": "weight"},
    "all_cause": {"bhazard": None},
    "scaled": {"cum_bhazard": "cumrate", "scale_bhazard": True},
    "delayed_entry": {"formula": "Surv(entry, time, dead) ~ agec + late"},
}


@cache
def cohort(seed=0, size=150):
    data = sx.datasets.simulate_registry(size, rng=seed)
    return data.assign(
        late=data["stage"].isin(["C", "D"]).astype(int),
        entry=data["entry"].where(data["entry"] < data["time"], 0),
        shift=0.2 * data["male"],
        clinic=np.arange(size) % 6,
    )


def fit(data, formula=FORMULA, **keywords):
    return sx.RoystonParmar.from_formula(formula, data, **TVC | keywords).fit()


def is_constrained(res):
    return "The constraint is active" in " ".join(str(res.summary()).split())


def constrained_fit(**keywords):
    """The first of some cohorts whose free maximum is not valid, with its fit."""
    for seed in range(20):
        res = fit(cohort(seed), **keywords)
        if is_constrained(res):
            return cohort(seed), res
    raise AssertionError("No cohort needs the constraint.")


@cache
def constrained_model(name, monotone):
    return constrained_fit(monotone=monotone, **MODELS[name])


def follow_up(data, count=300):
    first, last = data["time"].min(), data["time"].max()
    return np.union1d(np.geomspace(first, last, count), np.linspace(first, last, count))


def stated_rise(caught):
    return float(str(caught.pop(NegativeHazardWarning).message).split("rises by ")[1].split()[0])


def total_hazard(res, params, data, times, rate):
    excess = res.model.predict(params, data, "hazard", times=times).to_numpy()
    scale = pd.Series(params, res.params.index).get("log_bhazard_scale", 0.0)
    return excess + np.exp(scale) * rate


@pytest.mark.parametrize(
    ("name", "monotone"),
    [*((name, "auto") for name in MODELS), *((name, True) for name in ("ph", "ah", "cure"))],
)
def test_the_fit_meets_the_conditions_for_a_constrained_maximum(name, monotone):
    keywords = MODELS[name]
    data, res = constrained_model(name, monotone)
    has_room = monotone == "auto" and (TVC | keywords)["bhazard"]
    rate, times = data[["rate"]].to_numpy() * bool(has_room), follow_up(data)
    hazard = total_hazard(res, res.params, data, times, rate)
    assert res.converged
    assert hazard.min() > -1e-7

    # The score must point out of the region: along the gradients of the hazards that are 0.
    rows, columns = np.nonzero(hazard < 2e-4)
    rows, times = np.unique(rows), times[np.unique(columns)]
    is_zero = total_hazard(res, res.params, data.iloc[rows], times, rate[rows]) < 2e-4
    gradients = one_sided_differences(
        lambda params: total_hazard(res, params, data.iloc[rows], times, rate[rows])[is_zero],
        res.params,
        1e-7,
    )
    root, score = np.linalg.cholesky(res.cov_params()).T, res.model.score(res.params)
    unexplained = optimize.nnls(root @ gradients, -root @ score, maxiter=100_000)[1]
    assert unexplained < 0.02 * np.linalg.norm(root @ score)


def test_the_maximum_is_that_of_a_general_solver():
    data, res = constrained_fit(**TWO_GROUPS)
    model, groups, times = res.model, pd.DataFrame({"late": [0, 1]}), follow_up(data)

    # The hazard has the sign of the link's slope, which is linear in the parameters.
    def rise_of_link(params):
        return np.diff(model.predict(params, groups, "link", times=times), axis=1).ravel()

    rises = differences(rise_of_link, res.params, 1e-3).T
    rises /= np.linalg.norm(rises, axis=1, keepdims=True)
    found = optimize.minimize(
        lambda params: -np.nan_to_num(model.loglike(params), neginf=-1e6),
        res.params * 0.9,
        jac=lambda params: -model.score(params),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda params: rises @ params, "jac": lambda _: rises},
        options={"ftol": 1e-10, "maxiter": 300},
    )
    assert -found.fun == pytest.approx(res.llf, abs=1e-3)
    assert_allclose((found.x - res.params) / res.bse, 0, atol=0.02)


OTHERS = {
    "life_table": TABLE,
    "period": TABLE | {"period": (1996, 2006)},
    "intervals": TABLE | {"formula": "Interval(left, right) ~ agec + late"},
    "penalized": {"penalized": True, "sp": 1e-3},
    "normal_effect": {"groups": "clinic"},
    "gamma_effect": {"groups": "clinic", "frailty": "gamma", "link": "po"},
}


@pytest.mark.parametrize("keywords", OTHERS.values(), ids=OTHERS)
def test_the_total_hazard_touches_zero_and_goes_no_lower(keywords):
    data, res = constrained_fit(**keywords)
    exits = res.model.endog
    if "formula" in keywords:
        exits = np.r_[exits, data["right"].dropna()]
    data = data.loc[res.model.data.row_labels]
    times = follow_up(pd.DataFrame({"time": exits[exits > 0]}), 2000)
    rate = data[["rate"]].to_numpy()
    if "life_table" in keywords:
        age, year, sex = (data[[name]].to_numpy() for name in ("age", "year", "sex"))
        rate = keywords["life_table"].hazard(age + times, year + times, sex=sex)
    assert res.converged
    assert -1e-6 < total_hazard(res, res.params, data, times, rate).min() < 1e-4


def test_smoothing_is_chosen_even_without_a_free_maximum():
    data = CANCERS["melanoma"].cohort(120, np.random.default_rng(1))
    res = ROUTINES["rp_period_tvc"].fit(data, penalized=True)
    assert "found no maximum" in " ".join(str(res.summary()).split())
    assert res.converged
    assert 2 < res.smooth_terms["edf"].sum() < 8
    assert np.isfinite(res.bse).all()


def test_a_valid_free_maximum_is_kept_to_the_last_digit(registry):
    data = registry.assign(late=registry["stage"].isin(["C", "D"]).astype(int))
    free, default = fit(data, monotone=False), fit(data)
    assert free.predict(data, "hazard", times=[14]).min(axis=None) < 0
    assert default.params.equals(free.params)
    assert not is_constrained(default)
    assert default.warning_codes == []


@pytest.mark.parametrize("name", ["ph", "ah", "time_formula"])
def test_the_free_maximum_warns_with_the_size_of_the_rise(name):
    data, res = constrained_model(name, "auto")
    with pytest.warns(NegativeHazardWarning, match="one row's survival rises by") as caught:
        free = fit(data, monotone=False, **MODELS[name])
    times = follow_up(data)
    survival = free.predict(data, times=times).to_numpy() * np.exp(-np.outer(data["rate"], times))
    rise = (survival - np.minimum.accumulate(survival, axis=1)).max()
    assert stated_rise(caught) == pytest.approx(rise, rel=0.06)
    assert free.llf > res.llf


def test_a_rise_in_standardised_net_survival_warns_with_its_size():
    data = cohort(0, 1000).assign(rate=lambda frame: 1.6 * frame["rate"])
    with pytest.warns(NegativeHazardWarning, match="standardised net survival") as caught:
        res = fit(data, tvc=None, tvc_df=None)
    survival = res.predict(times=follow_up(data), average=True).to_numpy().ravel()
    rise = (survival - np.minimum.accumulate(survival)).max()
    assert stated_rise(caught) == pytest.approx(rise, rel=0.06)
    assert "negative_hazard" not in fit(data, monotone=True).warning_codes


def test_the_constraint_ignores_units_origins_and_repeats():
    data, res = constrained_fit(tvc_df=None)
    moved = data.assign(time=data["time"] * 365, rate=data["rate"] / 365, agec=data["agec"] + 1e5)
    other = fit(
        moved.assign(twice=2), tvc_df=None, freq_weights="twice", knots=res.model.knots * 365
    )
    expected = res.predict(data, times=[1, 5]).to_numpy()
    assert_allclose(other.predict(moved, times=[365, 5 * 365]), expected, atol=1e-4)


def test_an_empty_cell_that_nobody_reaches_does_not_matter():
    data, _ = constrained_fit(**TABLE)
    ages = np.arange(120)
    rates = pd.DataFrame({"age": ages, "rate": 1e-4 * np.exp(0.08 * np.minimum(ages, 100))})
    first_empty = max(int((data["age"] + data["time"]).max()) + 1, 101)
    assert data["age"].max() + data["time"].max() > first_empty
    blank = rates.assign(rate=rates["rate"].where(ages < first_empty))
    whole, partial = (
        fit(data, **TABLE | {"life_table": sx.LifeTable.from_frame(frame, year=None)})
        for frame in (rates, blank)
    )
    assert is_constrained(partial)
    assert partial.llf == pytest.approx(whole.llf, abs=1e-6)


def test_bootstrap_replicates_are_constrained_too():
    data, res = constrained_fit(**TWO_GROUPS)
    replicates = res.bootstrap(8, rng=0).params
    assert len(replicates) >= 6
    times = np.linspace(*data["time"].quantile([0.05, 0.9]), 200)
    for _, params in replicates.iterrows():
        hazard = res.model.predict(params, {"late": [0, 1]}, "hazard", times=times)
        assert hazard.min(axis=None) > -1e-9


def test_the_choice_and_the_note_are_saved(tmp_path):
    _, res = constrained_fit(monotone=True)
    res.to_json(tmp_path / "fit.json")
    for loaded in (pickle.loads(pickle.dumps(res)), sx.load_json(tmp_path / "fit.json")):
        assert is_constrained(loaded)
    assert pickle.loads(pickle.dumps(res.model)).fit().llf == pytest.approx(res.llf)


def test_a_model_that_cannot_rise_for_all_rows_is_refused():
    data = cohort().assign(side=lambda frame: 2 * frame["dead"] - 1)
    with pytest.raises(ValueError, match="monotone=False"):
        fit(data, **MODELS["time_formula"] | {"time_formula": "side:np.log(time)"}, monotone=True)


@pytest.mark.parametrize("value", ["yes", 1, None])
def test_other_choices_are_refused(value):
    with pytest.raises(ValueError, match="monotone must be one of"):
        fit(cohort(), monotone=value)


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.FitWarning")
def test_a_clusters_curve_that_rises_is_not_given():
    data = sx.datasets.simulate_registry(100, rng=4)
    population = {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}
    res = sx.RoystonParmar.from_formula(
        "Surv(time, dead) ~ agec + male",
        data,
        groups="stage",
        df=5,
        tvc="agec + male",
        **population,
    ).fit()
    times = np.geomspace(data["time"].min(), 15, 60)
    with pytest.warns(sx.exceptions.UndefinedEstimateWarning, match="rise by up to 0.04"):
        survival = res.predict(which="total_survival", times=times, group="D").to_numpy()
    assert 0 < np.isnan(survival).mean() < 0.5
    assert np.nanmax(survival - np.minimum.accumulate(survival, axis=1)) < 0.011
