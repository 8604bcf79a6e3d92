"""Means, life expectancies and their options, against closed forms and brute-force sums."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sm_excess as sx
from sm_excess.exceptions import ExtrapolationWarning
from tests.cases import CASES, GompertzModel, tolerant
from tests.prediction.fits import PATIENTS, registry, registry_fit
from tests.support import constant_table, numerical_errors, read_data

pytestmark = tolerant

LIFELONG = [
    "life_expectancy",
    "population_life_expectancy",
    "life_expectancy_lost",
    "proportion_life_lost",
]


def constant_hazards(rate=0.05, unit=1.0, **options):
    """A total hazard of 0.2 a year, of which `rate` is the population's."""
    data = pd.DataFrame({"t": 2.0 * unit, "d": [1] * 4 + [0] * 6, "age": 60.0})
    options |= {"baseline": "piecewise", "life_table": constant_table(rate), "age": "age"}
    return sx.FlexibleHazard.from_formula("Surv(t, d) ~ 1", data, **options).fit()


def one(res, which, **options):
    return res.predict({"age": 60.0}, which, **options).to_numpy().item()


@pytest.mark.filterwarnings("ignore:Some times are past the upper bound")
class TestConstantHazards:
    @pytest.mark.parametrize("rate", [0.001, 0.05, 0.15])
    @pytest.mark.parametrize("given", [None, 3])
    def test_life_expectancies(self, rate, given):
        res = constant_hazards(rate)
        found = [one(res, which, given=given) for which in LIFELONG]
        assert_allclose(found, [5, 1 / rate, 1 / rate - 5, 1 - 5 * rate], rtol=2e-6)
        assert one(res, "mean", given=given) == pytest.approx(1 / (0.2 - rate), rel=1e-7)

    @pytest.mark.parametrize(("time_unit", "unit"), [("years", 1), ("months", 12)])
    def test_the_discount_is_yearly_and_counts_from_the_landmark(self, time_unit, unit):
        res, force = constant_hazards(unit=unit, time_unit=time_unit), np.log(1.035)
        options = {"discount": 0.035, "given": 3 * unit}
        assert one(res, "life_expectancy", **options) == pytest.approx(unit / (0.2 + force))
        assert one(res, "mean", **options) == pytest.approx(unit / (0.15 + force))
        wanted = unit * -np.expm1(-4 * (0.15 + force)) / (0.15 + force)
        assert one(res, "rmst", times=[7 * unit], **options) == pytest.approx(wanted)

    def test_excess_until(self):
        res, options = constant_hazards(), {"excess_until": 4}
        wanted = -np.expm1(-0.8) / 0.2 + np.exp(-0.8) / 0.05
        assert one(res, "life_expectancy", **options) == pytest.approx(wanted)
        assert one(res, "survival", times=[9], **options) == pytest.approx(np.exp(-0.6))
        assert one(res, "hazard", times=[9], **options) == 0
        assert one(res, "life_expectancy_lost", given=5, **options) == 0
        assert one(res, "mean", **options) == np.inf

    def test_a_fixed_factor_scales_the_population(self):
        assert one(constant_hazards(smr=2), "population_life_expectancy") == pytest.approx(10)

    @pytest.mark.parametrize("horizon", [1e2, 1e4, 1e9, 1e100])
    def test_rmst_at_any_horizon(self, horizon):
        found = constant_hazards().predict({}, "rmst", [1, horizon]).iloc[0]
        assert_allclose(found, -np.expm1(-0.15 * np.array([1, horizon])) / 0.15, rtol=1e-7)

    def test_a_table_in_which_nobody_dies_has_no_life_expectancy(self):
        with pytest.raises(ValueError, match="life would never end"):
            one(constant_hazards(0.0), "life_expectancy")


def test_the_few_who_reach_a_last_age_without_deaths_live_no_longer():
    rates = {
        "age": ["0-109", "110+"] * 2,
        "sex": ["female"] * 2 + ["male"] * 2,
        "rate": [0.2, 0.2, 0.2, 0],
    }
    table = sx.LifeTable.from_frame(pd.DataFrame(rates), year=None)
    found = registry_fit().predict(PATIENTS, "population_life_expectancy", life_table=table)
    assert_allclose(found, [5, -5 * np.expm1(-0.2 * (110 - 78.6))], rtol=1e-7)


@pytest.mark.parametrize("given", [0, 2.5])
def test_lifetime_quantities_are_their_integrals(given, us_table):
    res, step = registry_fit(), 0.001
    grid = given + step * (np.arange(130_000) + 0.5)
    for row in (PATIENTS[:1], PATIENTS[1:]):
        age, sex, _, year = row.iloc[0]
        cumhaz = us_table.cumulative_hazard(age + given, year + given, grid - given, sex=sex)
        worth = step * np.exp(-cumhaz) * 1.02 ** (given - grid)
        lived = worth * res.predict(row, "survival", grid, given=given).iloc[0].to_numpy()
        options = {"given": given, "discount": 0.02}
        found = [res.predict(row, which, **options).item() for which in LIFELONG]
        own, expected = lived.sum(), worth.sum()
        assert_allclose(found, [own, expected, expected - own, 1 - own / expected], rtol=1e-6)
        restricted = res.predict(row, "total_rmst", [given + 10], **options).iloc[0, 0]
        assert restricted == pytest.approx(lived[:10_000].sum(), rel=1e-6)
        survival = res.predict(row, "expected_survival", grid[:9:4], given=given).iloc[0]
        assert_allclose(survival, np.exp(-cumhaz[:9:4]))


def test_the_averaged_proportion_is_the_ratio_of_the_means():
    res = registry_fit()
    lost, expected = (res.predict(PATIENTS, which).mean() for which in LIFELONG[2:0:-1])
    found = res.predict(PATIENTS, "proportion_life_lost", average=True).item()
    assert found == pytest.approx(lost / expected)


@pytest.mark.parametrize("options", [{}, {"average": True, "given": 1, "excess_until": 6}], ids=str)
@pytest.mark.parametrize("which", [*LIFELONG, "total_rmst", "expected_survival", "mean"])
def test_errors_include_the_estimated_factor_on_the_population(which, options):
    res = registry_fit(scale_bhazard=True)
    options = options | {"times": [3, 20], "discount": 0.03 * (which != "expected_survival")}
    errors = numerical_errors(res, PATIENTS, which, **options)
    assert_allclose(res.get_prediction(PATIENTS, which, **options).se, errors, rtol=1e-5)


def log_logistic(shape):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.exp(rng.logistic(size=300) / shape), "d": 1})
    return sx.RoystonParmar.from_formula("Surv(t, d) ~ 1", data, df=1, link="po").fit()


@pytest.mark.parametrize("shape", [1.1, 3])
def test_the_mean_of_a_power_tail(shape):
    res = log_logistic(shape)

    def exact(params):
        level, later = res.model.predict(params, {}, "link", [1, np.e]).iloc[0]
        return np.exp(-level / (later - level)) / np.sinc(1 / (later - level))

    found, wanted = res.get_prediction({}, "mean"), res.delta_method(exact)
    assert_allclose([found.predicted, found.se], [wanted.predicted, wanted.se], rtol=1e-4)


def test_the_mean_of_a_light_tail():
    data = read_data("public/gbsg").assign(t=lambda frame: frame["age"] / 10, d=1)
    res = GompertzModel.from_formula("Surv(t, d) ~ 1", data).fit()
    ratio, shape = np.exp(res.params.iloc[0]) / res.params["shape"], res.params["shape"]
    mean, far = res.get_prediction({}, "mean"), res.get_prediction({}, "rmst", [1e9])
    assert_allclose(mean.predicted, np.exp(ratio) * special.exp1(ratio) / shape, rtol=1e-8)
    assert_allclose([far.predicted, far.se], [mean.predicted, mean.se], rtol=1e-8)


def test_the_mean_is_infinite_with_a_heavy_tail_or_cure():
    assert log_logistic(0.7).predict({}, "mean").item() == np.inf
    assert np.isinf(registry_fit(cure=True).predict(PATIENTS, "mean")).all()
    assert np.isfinite(registry_fit(cure=True).predict(PATIENTS, "mean", discount=0.03)).all()


def test_a_mean_far_beyond_the_follow_up_warns():
    with pytest.warns(ExtrapolationWarning, match="rests on the model's tail"):
        registry_fit().predict(PATIENTS, "mean")


@pytest.mark.parametrize("options", [{}, {"average": True}, {"given": 0.5}], ids=str)
def test_the_quantile_of_the_uncured(options):
    res = registry_fit(cure=True)
    times = res.predict(PATIENTS, "uncured_quantile", q=0.3, **options)
    reached = np.atleast_2d(res.predict(PATIENTS, "uncured_survival", times, **options))
    assert_allclose(np.diag(reached), 0.7)


@pytest.mark.parametrize("model", [sx.SurvReg, sx.CauseSpecific])
def test_a_discount_doubts_times_that_seem_not_to_be_years(model):
    def discounted(per_year, **options):
        data = registry(300).assign(t=lambda rows: rows["time"] * per_year / 3)
        status = "dead" if model is sx.SurvReg else "cause"
        options |= {} if model is sx.SurvReg else {"model": sx.SurvReg}
        res = model.from_formula(f"Surv(t, {status}) ~ 1", data, **options).fit()
        return res.predict({}, "rmst", [per_year], discount=0.035).iloc[0, 0] / per_year

    for per_year in (365.25, 24):
        with pytest.raises(ValueError, match="as time_unit="):
            discounted(per_year)
    assert discounted(12, time_unit="years") < discounted(1)
    assert discounted(12, time_unit="months") == pytest.approx(discounted(1))


def test_tneh_predicts_its_first_shape():
    res = CASES["tneh"].fit_with_rates
    wanted = np.exp(res.params["alpha_Intercept"] + 2 * res.params["alpha_agec"])
    assert res.predict({"agec": 2, "male": 0}, "alpha").item() == pytest.approx(wanted)


def test_a_negative_extrapolated_hazard_warns_unless_it_is_ended():
    res = registry_fit(link="ah")
    young = PATIENTS[:1].assign(stage="A")
    assert res.model.predict(res.params, young, "hazard", [30]).iloc[0, 0] < 0
    with pytest.warns(ExtrapolationWarning, match="negative where it is extrapolated"):
        res.predict(young, "life_expectancy")
    assert res.predict(young, "life_expectancy", excess_until=1).item() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "survival", "discount": 0.03}, "applies to areas"),
        ({"which": "rmst", "discount": 3.5}, "such as 0.035"),
        ({"which": "rmst", "discount": True}, "yearly rate"),
        ({"excess_until": -1}, "one time, above 0"),
        ({"which": "uncured_quantile"}, "needs a cure model"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        registry_fit().predict(PATIENTS, times=[5], **options)
