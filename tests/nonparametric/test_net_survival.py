import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.duration.survfunc import SurvfuncRight

import sm_excess as sx
from tests.nonparametric.support import cohort, net_survival, slow_curve, slow_score
from tests.support import constant_table

pytestmark = pytest.mark.filterwarnings("ignore:.* deaths were expected")

METHODS = pytest.mark.parametrize("method", ["pohar-perme", "ederer2"])
TIMES = [0.01, 0.5, 1.0, 1.777, 3.0, 4.2, 4.5]
DELAYED = "Surv(entry, time, dead) ~ "


def assert_same(one, other, times=TIMES):
    assert_frame_equal(one.summary_frame(times), other.summary_frame(times), rtol=1e-10)
    assert_allclose(one.test(), other.test(), rtol=1e-6)


@METHODS
def test_ten_people_by_hand(method):
    data = pd.DataFrame({"time": 2.0, "dead": [1] * 4 + [0] * 6, "age": 60})
    res = net_survival("Surv(time, dead) ~ 1", data, constant_table(0.05), year=None, method=method)
    frame = res.summary_frame([2, 0, 1, 2, 3])
    at_two = 0.6 * np.exp(0.1)
    assert frame.index.tolist() == [2, 0, 1, 2, 3]
    assert_allclose(frame["estimate"], [at_two, 1, np.exp(0.05), at_two, np.nan])
    greenwood = np.sqrt(4 / (10 * 6))
    assert_allclose(frame["se"], at_two * greenwood * np.array([1, 0, 0, 1, np.nan]))
    assert_allclose(
        frame.iloc[0, 2:], at_two * np.exp(greenwood * 1.959964 * np.array([-1, 1])), 1e-6
    )


def test_two_ages_by_hand():
    table = sx.LifeTable.from_frame(pd.DataFrame({"age": [0, 70], "rate": [0, 0.5]}), year=None)
    data = pd.DataFrame({"time": [1, 2], "dead": [1, 0], "age": [30, 80]})
    # Pohar Perme: the old survivor stands for exp(0.5 t) people, of the two there were.
    for method, expected in (("pohar-perme", np.exp(0.5) / 2), ("ederer2", np.exp(0.25) / 2)):
        res = net_survival("Surv(time, dead) ~ 1", data, table, year=None, method=method)
        assert_allclose(res.summary_frame([1, 2])["estimate"], expected * np.exp([0, 0.5]))


@METHODS
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_the_defining_integral(method, seed):
    data = cohort(12, seed)
    res = net_survival(DELAYED + "1", data, method=method, weights="weight")
    found = res.summary_frame(TIMES)["estimate"]
    assert_allclose(found, slow_curve(data, method, TIMES)[:, 0], rtol=1e-10)
    found = net_survival(DELAYED + "1", data, method=method).summary_frame(TIMES)
    expected = slow_curve(data.assign(weight=1), method, TIMES)
    assert_allclose(found[["estimate", "se"]], expected, rtol=1e-10)


def test_brenners_weights_alone_have_the_martingale_variance():
    data = cohort(12, 0)
    options = {"standardize": {"group": {0: 1, 1: 2, 2: 3}}, "age_method": "brenner"}
    found = net_survival(DELAYED + "1", data, id=np.arange(12), **options).summary_frame(TIMES)
    expected = slow_curve(data.assign(weight=data["group"] + 1), "pohar-perme", TIMES)
    assert_allclose(found[["estimate", "se"]], expected, rtol=1e-10)


@METHODS
@pytest.mark.parametrize("weights", [None, "weight"])
def test_the_test_agrees_with_its_defining_integral(method, weights):
    data = cohort(24, 1).assign(age=lambda frame: np.r_[[63] * 3, [70] * 3, frame["age"][6:]])
    data.loc[3:5, ["entry", "time", "dead"]] = 0, 4.5, 0

    def statistic(*strata):
        scores, covariances = zip(
            *(slow_score(rows, method, weights) for rows in strata), strict=True
        )
        return sum(scores) @ np.linalg.solve(sum(covariances), sum(scores))

    options = {"method": method, "weights": weights}
    plain = net_survival(DELAYED + "group", data, **options).test()
    assert (plain.statistic, plain.df) == (pytest.approx(statistic(data), rel=1e-6), 2)
    stratified = net_survival(DELAYED + "group", data, age_standard={0: 1, 67: 1}, **options)
    expected = statistic(data.query("age < 67"), data.query("age >= 67"))
    assert stratified.test().statistic == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("group", "standard", "expected"),
    [("sex", None, 4.623436), ("stage", None, 293.5604), ("sex", "ICSS1", 3.820665)],
)
def test_the_test_agrees_with_relsurv(registry, us_table, group, standard, expected):
    """relsurv 2.2.9's rs.diff, with survexp.us held at 2000 so that no year's start matters.

    It works in whole days: a step of a quarter of a day moves its statistic by up to 0.07%.
    """
    frame = us_table.to_frame().query("year == 2000").drop(columns="year")
    table = sx.LifeTable.from_frame(frame, year=None)
    res = net_survival(f"Surv(time, dead) ~ {group}", registry, table, age_standard=standard)
    assert res.test().statistic == pytest.approx(expected, rel=1e-3)


@METHODS
def test_without_population_mortality_it_is_kaplan_meier(gbsg, method):
    res = net_survival("Surv(years, status) ~ 1", gbsg, constant_table(0), year=None, method=method)
    expected = SurvfuncRight(gbsg["years"], gbsg["status"])
    frame = res.summary_frame()
    assert_allclose(frame.index, [*expected.surv_times, gbsg["years"].max()])
    assert_allclose(frame["estimate"].iloc[:-1], expected.surv_prob)


@METHODS
def test_invariances(method):
    data = cohort(30, 0)

    def fit(frame, **options):
        return net_survival(DELAYED + "group", frame, method=method, **options)

    res = fit(data)
    assert_same(res, fit(data.sample(frac=1, random_state=0)))
    assert_same(fit(data, weights="weight"), fit(data, weights=5 * data["weight"]))
    middle = (data["entry"] + data["time"]) / 2
    assert_same(res, fit(pd.concat([data.assign(time=middle, dead=0), data.assign(entry=middle)])))
    repeated = data.loc[data.index.repeat(data["repeats"])]
    assert_same(
        fit(data, freq_weights="repeats", weights="weight"), fit(repeated, weights="weight")
    )
    one_by_one = pd.concat([res.summary_frame([time]) for time in TIMES]).sort_index()
    assert_frame_equal(one_by_one, res.summary_frame(TIMES), rtol=1e-12)
    for unit, per_year in (("months", 12), ("days", 365.25)):
        scaled = data.assign(time=data["time"] * per_year, entry=data["entry"] * per_year)
        frame = fit(scaled, time_unit=unit).summary_frame(np.multiply(TIMES, per_year))
        assert_allclose(frame, res.summary_frame(TIMES), rtol=1e-10)


def test_vast_weights_leave_no_rounding_behind_them():
    table = sx.LifeTable.from_frame(pd.DataFrame({"age": [0, 100], "rate": [0.1, 9]}), year=None)
    data = pd.DataFrame({"time": [4.3, 6, 8], "dead": [0, 1, 0], "age": [100.2, 30, 40]})
    data["weight"] = [1, 100, 100]
    res = net_survival("Surv(time, dead) ~ 1", data, table, year=None, freq_weights="weight")
    first, last = res.summary_frame([4.3, 7])["estimate"]
    assert first == pytest.approx((np.exp(9 * 4.3) + 200 * np.exp(0.43)) / 201, rel=1e-11)
    assert last / first == pytest.approx(np.exp(0.27) / 2, rel=1e-11)


@pytest.mark.parametrize(
    ("standard", "starts", "weights"),
    [
        ("ICSS1", [15, 45, 55, 65, 75], [0.07, 0.12, 0.23, 0.29, 0.29]),
        ("icss2", [15, 45, 55, 65, 75], [0.28, 0.17, 0.21, 0.20, 0.14]),
        ("ICSS3", [15, 45, 55, 65, 75], [0.6, 0.1, 0.1, 0.1, 0.1]),
        ({"70+": 300, "<70": 100}, [0, 70], [0.25, 0.75]),
        (pd.Series({15: 1, 60: 1, 80: 2}), [15, 60, 80], [0.25, 0.25, 0.5]),
    ],
)
def test_age_standardisation_averages_the_age_groups(registry, us_table, standard, starts, weights):
    data = registry.assign(band=np.digitize(registry["age"], starts))
    parts = net_survival("Surv(time, dead) ~ band", data, us_table).summary_frame([1, 5])
    res = net_survival("Surv(time, dead) ~ 1", data, us_table, age_standard=standard)
    frame = res.summary_frame([1, 5])
    assert_allclose(frame["estimate"], weights @ parts["estimate"].unstack().to_numpy())
    assert_allclose(frame["se"] ** 2, np.square(weights) @ parts["se"].unstack().to_numpy() ** 2)


def simulate(n, rng):
    """Excess hazards of 0.05 and 0.4, for equal numbers whose other hazards are 0.01 and 0.25."""
    is_old = rng.random(n) < 0.5
    death = rng.exponential(1 / np.where(is_old, 0.4 + 0.25, 0.05 + 0.01))
    data = {"time": np.minimum(death, 4), "dead": death < 4, "age": np.where(is_old, 85, 50)}
    return pd.DataFrame(data | {"entry": np.maximum(rng.uniform(-2, 3, n), 0)})


TWO_AGES = sx.LifeTable.from_frame(pd.DataFrame({"age": [0, 70], "rate": [0.01, 0.25]}), year=None)
TRUTH = np.exp([-0.05 * 3, -0.4 * 3]).mean()


def test_pohar_perme_finds_the_truth_where_ederer_does_not():
    data = simulate(40_000, np.random.default_rng(0)).query("time > entry")
    z = {}
    for method in ("pohar-perme", "ederer2"):
        res = net_survival(DELAYED + "1", data, TWO_AGES, year=None, method=method)
        estimate, se = res.summary_frame([3]).iloc[0, :2]
        z[method] = (estimate - TRUTH) / se
    assert abs(z["pohar-perme"]) < 3 < 8 < z["ederer2"]


def test_standard_errors_match_the_spread_of_replicates():
    """300 replicates estimate a standard deviation to 4%."""
    data = simulate(60_000, np.random.default_rng(1))
    data["a"], data["b"] = divmod(data.index % 300, 20)
    options = {"year": None, "age_standard": {0: 1, 70: 1}}
    frame = net_survival("Surv(time, dead) ~ a + b", data, TWO_AGES, **options).summary_frame(3)
    assert frame["se"].mean() == pytest.approx(frame["estimate"].std(), rel=0.1)
    assert frame["estimate"].mean() == pytest.approx(TRUTH, abs=3 * frame["se"].mean() / 300**0.5)
