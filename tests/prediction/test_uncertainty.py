"""Unconditional errors, simultaneous bands, and intervals where the delta method fails."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sm_excess as sx
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.prediction import estimates
from sm_excess.prediction.prediction import Prediction
from tests.cases import ignoring, life_table, tolerant
from tests.prediction.fits import PATIENTS, incidence_fit, registry, registry_fit
from tests.support import differences

pytestmark = tolerant

SMALL = registry(120).assign(clinic=np.arange(120) % 4)
AGES = {"0-69": 3, "70+": 2}


def weibull(weights=None, data=SMALL, **options):
    formula = "Surv(time, dead) ~ agec + sex"
    return sx.RoystonParmar.from_formula(
        formula, data, df=1, weights=weights, **life_table(), **options
    )


def fine_gray(weights=None):
    formula = "Surv(time, cause) ~ agec + stage"
    return sx.FineGray.from_formula(formula, SMALL, cause=1, strata="sex", weights=weights)


def everything(res, measure):
    """`measure` of many kinds of average, in one array."""
    options = {"times": [2, 6], "age": "age", "age_standard": AGES}
    found = [
        measure(by="sex", **options),
        measure(times=[4], average=True, at={"agec": 1}, reference={}, contrast="ratio"),
    ]
    if isinstance(res.model, sx.RoystonParmar):
        which = ["hazard", "quantile", "proportion_life_lost", "total_rmst"]
        found.append(measure(which=which, times=[4], given=1, average=True))
    return np.concatenate(found)


def refitted(model, weights):
    res = model(weights).fit()
    own = everything(res, lambda **options: res.get_prediction(**options).predicted)
    gap = res.decompose("sex", "male", times=[4])
    return np.r_[own, gap.predicted, res.get_margeff(times=[4]).margeff]


@pytest.mark.parametrize("model", [weibull, fine_gray])
def test_unconditional_errors_are_the_infinitesimal_jackknifes(model):
    """Each clinic's influence is the derivative of the whole analysis in that clinic's weight."""
    slopes = differences(lambda w: refitted(model, w[SMALL["clinic"]]), np.ones(4), 1e-3)
    res = model().fit(cov_type="cluster", cov_kwds={"groups": "clinic", "use_correction": False})
    own = everything(res, lambda **options: res.get_prediction(unconditional=True, **options).se)
    gap = res.decompose("sex", "male", times=[4], unconditional=True)
    found = np.r_[own, gap.se, res.get_margeff(times=[4], unconditional=True).margeff_se]
    assert_allclose(found, np.linalg.norm(slopes, axis=0), rtol=2e-4, atol=1e-9)


def test_a_person_is_one_unit_however_the_follow_up_is_split():
    whole = SMALL.assign(id=range(120), start=0.0)
    cut = whole["time"] / 2
    split = pd.concat([whole.assign(time=cut, dead=0), whole.assign(start=cut)], ignore_index=True)
    formula, options = "Surv(start, time, dead) ~ agec + sex", {"df": 1, **life_table()}
    res = sx.RoystonParmar.from_formula(formula, split, id="id", **options).fit()
    asked = {"times": [2, 6], "by": "sex", "unconditional": True}
    assert_allclose(
        res.get_prediction(**asked).se, weibull().fit().get_prediction(**asked).se, 1e-6
    )


def test_a_penalised_fit_keeps_its_allowance_for_bias():
    data, options = registry(600), {"times": [5], "average": True}
    res = sx.RoystonParmar.from_formula("Surv(time, dead) ~ s(age) + stage", data).fit()
    added = res.predict(times=[5]).var(ddof=0).item() / 600
    wanted = np.sqrt(res.get_prediction(data, **options).se ** 2 + added)
    assert_allclose(res.get_prediction(**options).se, wanted)


@pytest.mark.parametrize("unconditional", [False, True])
@pytest.mark.parametrize("fit", [lambda: registry_fit(600), incidence_fit])
def test_a_band_holds_the_normal_approximation_at_all_times(fit, unconditional):
    options = {"times": [0, 0.3, 2, 9], "by": "sex", "unconditional": unconditional}
    band = fit().get_prediction(interval="simultaneous", **options)
    pointwise = fit().get_prediction(**options)
    assert_allclose(band.se, pointwise.se)
    (part,) = band._parts.values()
    covariance = band.cov().to_numpy()[1:4, 1:4] / np.outer(band.se[1:4], band.se[1:4])
    for alpha in (0.05, 0.2):
        edge = np.full(3, part.critical_value(alpha)[0])
        inside = stats.multivariate_normal(cov=covariance, seed=0).cdf(edge, lower_limit=-edge)
        # Three standard errors of a share among 10,000 draws.
        assert inside == pytest.approx(1 - alpha, abs=3 * np.sqrt(alpha * (1 - alpha) / 10_000))
        same = pointwise.conf_int(2 * stats.norm.sf(edge[0]))
        assert_allclose(band.conf_int(alpha)[:4], same[:4])


@pytest.mark.parametrize("fit", [lambda: registry_fit(600), lambda: incidence_fit(strata="dep")])
def test_a_rows_band_is_that_of_an_average_of_it_alone(fit):
    rows = PATIENTS.assign(dep=[1, 3], stage=["C", None]).iloc[[0, 1, 0]].assign(age=[50, 60, 70])
    options = {"times": [1, 3, 8], "interval": "simultaneous", "reference": {"dep": 2, "age": 60}}
    band = fit().get_prediction(rows, **options)
    assert_allclose(
        band.conf_int()[6:], fit().get_prediction(rows[2:], average=True, **options).conf_int()
    )
    assert np.isnan(band.conf_int()[3:6]).all()
    lower, upper = band.conf_int(0.3).T
    assert ((band.test()["pvalue"] < 0.3) == ((lower > 0) | (upper < 0))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unconditional": True}, "give average=True"),
        ({"unconditional": True, "average": True, "exog": PATIENTS}, "needs the fitted rows"),
        ({"interval": "simultaneous", "which": "life_expectancy"}, "holds over times="),
        ({"interval": "simultaneous", "n_sim": 10**6}, "The limit is"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        registry_fit(600).get_prediction(times=[1, 5], **options)


def test_what_is_left_of_fine_gray_without_its_rows():
    res, options = copy.deepcopy(incidence_fit()), {"times": [2, 6], "by": "sex"}
    before = res.get_prediction(PATIENTS, **options)
    res.remove_data()
    assert_allclose(res.get_prediction(PATIENTS, **options).se, before.se)
    for asked in ({"exog": PATIENTS, "interval": "simultaneous"}, {"unconditional": True}):
        with pytest.raises(ValueError, match="remove_data"):
            res.get_prediction(**asked, **options)


@ignoring("The estimate of")
@pytest.mark.parametrize("interval", ["delta", "simulation"])
@pytest.mark.parametrize(("model", "status"), [(sx.RoystonParmar, "dead"), (sx.FineGray, "cause")])
def test_an_infinite_coefficient_gives_no_narrow_interval(model, status, interval):
    data = SMALL.assign(spared=(SMALL["dead"] == 0) & (SMALL["clinic"] < 2))
    res = model.from_formula(f"Surv(time, {status}) ~ agec + spared", data, weights=2).fit()
    options = {"times": [5], "interval": interval, "n_sim": 20}
    with pytest.warns(UndefinedEstimateWarning, match="do not determine"):
        found = res.get_prediction({"agec": 0, "spared": [False, True]}, **options).summary_frame()
    assert found.notna().to_numpy().tolist() == [[1, 1, 1, 1], [1, 0, 0, 0]]


@ignoring("The estimate of")
def test_a_level_with_no_deaths_has_the_limits_of_its_own_likelihood():
    """Five survivors to time 5 have the likelihood S(5)^5, whatever the other level shows."""
    death = np.r_[np.random.default_rng(0).exponential(5, 1000), np.full(5, 9.0)]
    data = pd.DataFrame(
        {"time": death.clip(max=5), "dead": death < 5, "rare": np.arange(1005) > 999}
    )
    res = sx.RoystonParmar.from_formula("Surv(time, dead) ~ rare", data).fit()
    lowest = np.exp(-(1.959964**2) / 2 / 5)
    (common, rare) = res.get_prediction(times=[5], by="rare").conf_int()
    assert_allclose(rare, [lowest, 1], atol=2e-3)

    options = {"times": [5], "reference": {"rare": False}}
    gap = res.get_prediction({"rare": True}, **options).conf_int()[0]
    assert_allclose(gap, [lowest - common.mean(), 1 - common[0]], atol=4e-3)
    ratio = res.get_prediction({"rare": True}, "hazard", contrast="ratio", **options).conf_int()[0]
    assert_allclose(ratio, np.exp(res.conf_int().loc["rare[T.True]"]), atol=1e-3)
    # Half a percent of the patients hardly move the average.
    assert res.get_prediction(times=[5], average=True).se == pytest.approx(0.0153, abs=5e-4)


@cache
def tneh():
    data = sx.datasets.simulate_tneh(3000, rng=0)
    return sx.TNEH.from_formula("Surv(time, dead) ~ 1", data, bhazard="rate").fit()


@pytest.mark.parametrize("which", ["hazard", "density", "cure_probability", "uncured_survival"])
def test_limits_near_tau_are_narrow_and_hold_the_simulated_ones(which):
    tau = tneh().get_prediction({}, "tau")
    times = np.r_[tau.predicted * [0.9, 0.99, 0.999, 1.05], 1.01 * tau.conf_int()[0, 1]]
    lower, upper = tneh().get_prediction({}, which, times).conf_int().T
    drawn = tneh().get_prediction({}, which, times[:4], interval="simulation", n_sim=200, rng=0)
    far, drawn_far = (
        (1 - lower, 1 - drawn.conf_int()[:, 0])
        if "prob" in which
        else (upper, drawn.conf_int()[:, 1])
    )
    assert (drawn_far <= far[:4]).all()
    assert 0 < far[:4].min() <= far.max() < 0.05
    assert far[4] == 0
    assert (upper == 1).all() if "prob" in which else (lower == 0).all()


def few_deaths(deaths):
    death = np.where(np.arange(400) < deaths, np.random.default_rng(0).weibull(1.2, 400), np.inf)
    data = pd.DataFrame({"t": np.minimum(death, 15), "e": death < 15})
    return sx.MixtureCure.from_formula("Surv(t, e) ~ 1", data).fit()


@pytest.mark.parametrize("deaths", [17, 21])
@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_the_time_to_cure_near_zero_inverts_the_limits_of_the_probability(deaths, alpha):
    res = few_deaths(deaths)
    ((lower, upper),) = res.get_prediction({}, "ttc").conf_int(alpha)
    assert lower == 0 < upper
    reached = res.get_prediction({}, "cure_probability", [upper]).conf_int(alpha)[0, 0]
    assert reached == pytest.approx(0.95, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"average": True}], ids=str)
def test_the_probability_of_cure_is_never_less_sure_than_the_cure_fraction(options):
    res = few_deaths(17)
    found = res.get_prediction({}, "cure_probability", np.linspace(0, 14, 50), **options)
    for alpha in (0.01, 0.05):
        floor = res.get_prediction({}, "cure_fraction", **options).conf_int(alpha)
        assert (found.conf_int(alpha) >= floor - 1e-15).all()
        assert found.conf_int(alpha)[:, 0].min() == pytest.approx(floor[0, 0])


@pytest.mark.parametrize("rates", [{}, life_table()], ids=["all_causes", "excess"])
def test_a_new_row_whose_survival_rises_has_no_prediction(rates):
    formula = "Surv(time, dead) ~ agec"
    res = sx.RoystonParmar.from_formula(formula, registry(600), link="ah", df=1, **rates).fit()
    rows = pd.DataFrame(
        {"agec": np.linspace(-0.1, 0.1, 500), "age": 60, "year": 2000, "sex": "male"}
    )
    rows.loc[123, "agec"] = -20
    with pytest.warns(UndefinedEstimateWarning, match="for 1 row: the fitted hazard is negative"):
        found = res.get_prediction(rows, times=[10]).summary_frame()
    assert np.flatnonzero(found.isna().all(axis=1)).tolist() == [123]
    with pytest.warns(UndefinedEstimateWarning, match="for 1 average"):
        assert res.predict(rows[122:125], times=[10], average=True).isna().all()


@pytest.mark.parametrize("name", ["NATURAL", "POSITIVE", "SURVIVAL", "FAILURE", "ONE_MINUS_RATIO"])
def test_a_scale_rises_and_has_its_inverse(name):
    scale, estimate = getattr(estimates, name), np.array([0.01, 0.4, 0.9])
    point, error = scale.forward(estimate, np.ones(3))
    slopes = differences(lambda x: scale.forward(x, np.ones(3))[0], estimate, 1e-6)
    assert_allclose(error, np.diag(slopes), rtol=1e-6)
    assert_allclose(scale.inverse(point, error), [estimate, np.ones(3)])


def test_rebuilt_estimates_use_their_degrees_of_freedom():
    found = registry_fit(600).get_prediction(PATIENTS, "log_hazard", [1])
    ones = np.ones((1, 2))
    parts = {k: p.rebuilt(3 * ones, ones, ones * [4, np.inf]) for k, p in found._parts.items()}
    pooled = Prediction(parts)
    assert_allclose(pooled.conf_int()[:, 1], [5.776445, 4.959964], rtol=1e-6)
    assert_allclose(pooled.test(0)["pvalue"], [0.039942, 0.0026998], rtol=1e-4)
