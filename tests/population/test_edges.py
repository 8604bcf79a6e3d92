"""Beyond a life table's last age, and outside its calendar."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import sm_excess as sx
from sm_excess.exceptions import ExtrapolationWarning

pytestmark = pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ExtrapolationWarning")

from_frame = sx.LifeTable.from_frame
OLD = np.arange(80, 111)
BANDS = [f"{age}-{age + 4}" for age in range(40, 85, 5)] + ["85+"]


def gompertz(age, slope=0.09):
    return np.minimum(0.05 * np.exp(slope * (age - 80)), 1)


def cells(last_age):
    """Gompertz's law at the middle of each year of age, with a slope for each sex and year."""
    index = pd.MultiIndex.from_product([[1, 2], range(last_age + 1), range(1980, 2020)])
    frame = index.to_frame(index=False, name=["sex", "age", "year"])
    slope = 0.08 + 0.01 * frame["sex"] + 0.0005 * (frame["year"] - 2000)
    return frame.assign(rate=gompertz(frame["age"] + 0.5, slope))


def cohort(n=400):
    rng = np.random.default_rng(0)
    death = rng.exponential(3, n)
    columns = {"age": rng.uniform(75, 92, n), "year": rng.uniform(2000, 2005, n)}
    return pd.DataFrame({"t": np.minimum(death, 8), "d": death < 8, "sex": 1, **columns})


def fit(table, model=sx.RoystonParmar, data=None, **options):
    data = cohort() if data is None else data
    options = {"life_table": table, "age": "age", "year": "year"} | options
    return model.from_formula("Surv(t, d) ~ 1", data, **options).fit()


@pytest.mark.parametrize("last_age", [64, 79, 98])
def test_each_stratum_and_year_goes_on_along_its_own_last_ages(last_age):
    whole, table = cells(110), from_frame(cells(last_age))
    with pytest.warns(ExtrapolationWarning, match=f"ages 0-{last_age}.*trend of its last ages"):
        found = table.hazard(whole["age"], whole["year"], sex=whole["sex"])
    assert_allclose(found, whole["rate"], rtol=1e-10)
    assert table.to_frame()["age"].max() == last_age


def test_blanks_that_end_one_year_early_rise_too():
    whole = cells(110)
    is_blank = whole.eval("age > 92 and year == 1990 and sex == 2")
    table = from_frame(whole.assign(rate=whole["rate"].mask(is_blank)))
    assert_allclose(table.to_frame()["rate"], whole["rate"], rtol=1e-10)
    table = from_frame(whole.assign(rate=whole["rate"].mask(whole["age"] > 92)))
    assert "ages 0-92;" in repr(table)
    assert_allclose(table.hazard(OLD, 2000, sex=1), gompertz(OLD + 0.5))


def test_fits_estimators_and_predictions_all_use_the_rising_rates(tmp_path):
    found = []
    for table in (from_frame(cells(110)), from_frame(cells(79))):
        table.to_json(tmp_path / "table.json")
        table = sx.load_json(tmp_path / "table.json")
        fit(table, df=1).to_json(tmp_path / "fit.json")
        res, rows = sx.load_json(tmp_path / "fit.json"), cohort()[:3]
        net = fit(table, sx.NetSurvival).summary_frame([5]).iloc[0, 0]
        years = [res.predict(rows, f"{which}life_expectancy") for which in ("", "population_")]
        found.append(np.r_[res.params, net, np.ravel(years)])
    assert_allclose(*found, rtol=1e-6)


def test_life_expectancy_in_an_open_band_with_no_rate():
    rates = gompertz(np.arange(42.5, 85, 5))
    table = from_frame(pd.DataFrame({"age": BANDS, "nqx": [*-np.expm1(-5 * rates), 1]}), year=None)
    res = fit(table, df=1, year=None)
    expected = quad(lambda t: np.exp(-gompertz(85) * np.expm1(0.09 * t) / 0.09), 0, 50)[0]
    found = res.predict({"age": [85]}, "population_life_expectancy")
    assert found.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "columns", [{"age": BANDS}, {"age": range(40, 90, 5), "nqx": [0.1] * 9 + [1]}]
)
def test_an_open_band_with_a_rate_keeps_it(columns):
    frame = pd.DataFrame(columns).assign(mx=[*gompertz(np.arange(42.5, 85, 5)), 0.15])
    table = from_frame(frame, year=None)
    for each in (table, from_frame(table.to_frame().fillna(0), year=None)):
        assert_allclose(each.hazard([85, 95, 120], None), 0.15)


@pytest.mark.parametrize("rates", [[0.3, 0.2, 0.1], [0, 0, 0.1], [0, 0, 0]])
def test_rates_that_do_not_rise_stay_at_the_last(rates):
    table = from_frame(pd.DataFrame({"age": [0, 1, 2], "rate": rates}), year=None)
    assert table.hazard(50, None) == rates[-1]


def test_a_real_table_cut_at_79_gives_nearly_the_net_survival_of_the_whole(us_table):
    data = cohort(1000).assign(sex="male")
    cut = from_frame(us_table.to_frame().query("age < 80"))
    net = [fit(t, sx.NetSurvival, data).summary_frame([5]).iloc[0, 0] for t in (us_table, cut)]
    assert net[1] == pytest.approx(net[0], rel=0.06)


@pytest.mark.parametrize("model", [sx.RoystonParmar, sx.NetSurvival])
@pytest.mark.parametrize("kept", ["year < 1990", "year > 2016", "age > 95"])
def test_much_follow_up_far_outside_the_table_is_refused(model, kept):
    with pytest.raises(ValueError, match="of the follow-up is over 10 years outside"):
        fit(from_frame(cells(110).query(kept)), model)


def test_a_little_follow_up_and_any_prediction_carry_the_last_year_forward():
    data = cohort()
    data.loc[:3, "year"] = 2040
    with pytest.warns(ExtrapolationWarning, match="in 4 rows"):
        res = fit(from_frame(cells(110)), data=data, df=1)
    row = {"age": [80], "year": [2060], "sex": [1]}
    total, net = (res.predict(row, which, times=1) for which in ("total_survival", "survival"))
    assert (total / net).iloc[0, 0] == pytest.approx(np.exp(-gompertz(80.5, 0.0995)))


def test_an_open_band_keeps_its_rate_through_a_file(tmp_path):
    frame = pd.DataFrame({"age": BANDS, "mx": [*gompertz(np.arange(42.5, 85, 5)), 0.15]})
    from_frame(frame, year=None).to_frame().to_csv(tmp_path / "table.csv")
    table = sx.LifeTable.read(tmp_path / "table.csv", year=None)
    assert_allclose(table.hazard([84, 85, 95, 120], None), [gompertz(82.5), 0.15, 0.15, 0.15])


def test_a_single_year_does_not_stand_for_decades():
    table = from_frame(cells(110).query("year in (1980, 2000, 2010) or year > 2011"))
    found = table.hazard(80, [1990, 2009, 2011, 2015], sex=1)
    assert_allclose(found, gompertz(80.5, np.array([0.08, 0.09, 0.095, 0.0975])))
    with pytest.raises(ValueError, match="leaves empty: age 80, year 1991"):
        table.hazard(80, 1995, sex=1)
    table = from_frame(cells(110).query("year in (1990, 2000)"))
    assert table.hazard(80, 1999, sex=1) == pytest.approx(gompertz(80.5, 0.085))


@pytest.mark.parametrize("name", ["born", "Generation", "byear", "year_born"])
def test_years_of_birth_are_not_calendar_years(name):
    with pytest.raises(ValueError, match="by year of birth"):
        from_frame(cells(110).rename(columns={"year": name}), year=name)


@pytest.mark.parametrize("column", ["rate", "qx"])
@pytest.mark.parametrize("padded", ["age >= 85", "age >= 85 and year < 1990", "age >= 70 + sex"])
def test_zeros_that_pad_the_oldest_ages_are_not_rates(padded, column):
    whole = cells(110)
    rates = whole["rate"].mask(whole.eval(padded), 0)
    values = rates if column == "rate" else -np.expm1(-rates)
    table = from_frame(whole.drop(columns="rate").assign(**{column: values}))
    found = table.hazard(whole["age"], whole["year"], sex=whole["sex"])
    assert_allclose(found, whole["rate"], rtol=1e-10)


def test_a_year_of_zeros_is_not_known():
    whole = cells(110)
    table = from_frame(whole.assign(rate=whole["rate"].mask(whole["year"] > 2000, 0)))
    with pytest.warns(ExtrapolationWarning, match="years 1980-2000"):
        assert table.hazard(80, 2005, sex=1) == pytest.approx(gompertz(80.5))
    table = from_frame(whole.assign(rate=whole["rate"].mask(whole["year"] == 2000, 0)))
    with pytest.raises(ValueError, match="leaves empty: age 80, year 2000"):
        table.hazard(80, 2000, sex=1)


@pytest.mark.filterwarnings("ignore:.*rates are 0")
def test_zeros_stay_among_centenarians_and_in_made_up_rates():
    whole = cells(110)
    for rates in (whole["rate"].mask(whole["age"] > 104, 0), 0.1 * (whole["year"] < 2000)):
        assert_allclose(from_frame(whole.assign(rate=rates)).to_frame()["rate"], rates)


@pytest.mark.parametrize("blank", [[True, True], [True, False]])
def test_an_open_band_whose_rate_is_blank_follows_the_trend(blank):
    frame = pd.DataFrame({"age": BANDS, "mx": gompertz(np.arange(42.5, 90, 5))})
    frame = pd.concat([frame.assign(year=2000), frame.assign(year=2001)])
    frame.loc[frame["age"] == "85+", "mx"] = np.where(blank, np.nan, gompertz(87.5))
    assert_allclose(from_frame(frame).hazard(87, [2000, 2001]), gompertz(87.5))
