import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sm_excess as sx
from sm_excess.data.dates import decimal_years
from sm_excess.exceptions import ExtrapolationWarning
from sm_excess.population.expected import Population
from tests.population.support import grid, slow_cumulative, slow_rate
from tests.support import outside_path, read_data

SMALL = pd.DataFrame(
    {"age": [70, 70, 71, 71], "year": [2000, 2001] * 2, "rate": [0.02, 0.03, 0.04, 0.05]}
)


def test_a_year_through_three_cells():
    table = sx.LifeTable.from_frame(SMALL)
    assert table.cumulative_hazard(70.5, 2000.75, 1) == pytest.approx(0.0375, rel=1e-12)
    assert table.hazard(71.5, 2001.75) == 0.05


@pytest.mark.filterwarnings("ignore:Follow-up goes beyond")
@pytest.mark.parametrize(
    ("ages", "years"),
    [
        (range(60, 100), range(1995, 2005)),
        ([0, 1, *range(5, 100, 5)], range(1990, 2010, 5)),
        ([70], range(1995, 2005)),
        (range(60, 100), [2000]),
        ([70], [2000]),
    ],
)
@given(age=st.floats(0, 110), year=st.floats(1900, 2030), time=st.floats(0, 60))
def test_agrees_with_a_walk_through_the_cells(ages, years, age, year, time):
    frame = grid(ages, years)
    table, rate = sx.LifeTable.from_frame(frame), slow_rate(frame)
    starts = np.array([[age, year], [60 + age / 9, 1994 + year % 9], [round(age), round(year)]])
    expected = [slow_cumulative(rate, *start, time) for start in starts]
    assert_allclose(table.cumulative_hazard(*starts.T, time), expected, atol=1e-9)
    assert_array_equal(table.hazard(*starts.T.round(3)), rate(*starts.T.round(3)))


def test_reproduces_the_rates_of_the_colon_data():
    table = sx.LifeTable.read_csv(outside_path("finland_life_table.csv"))
    colon = read_data("outside/colon").query("age + tm < 100")
    found = table.hazard(colon["age"] + colon["tm"], colon["yydx"] + colon["tm"], sex=colon["sex"])
    assert len(colon) > 15_000
    assert_allclose(found, colon["rate"], rtol=1e-12)


@pytest.mark.parametrize(("unit", "per_year"), [("years", 1), ("months", 12), ("days", 365.25)])
def test_reproduces_the_rates_of_the_simulated_registry(registry, us_table, unit, per_year):
    data = registry.assign(time=registry["time"] * per_year)
    rows = sx.FlexibleHazard.from_formula(
        "Surv(time, dead) ~ 1", data, life_table=us_table, age="age", year="year", time_unit=unit
    )._rows
    assert_allclose(rows.bhazard * per_year, registry["rate"], rtol=1e-5)
    assert_allclose(rows.cum_bhazard, registry["cumrate"], atol=1e-6)


def test_a_sum_that_rounds_down_still_reaches_its_birthday():
    assert sx.LifeTable.from_frame(SMALL).hazard(np.nextafter(71, 0), 2000) == 0.04


@pytest.mark.parametrize("rate", [0.0, 1e-12])
def test_tiny_and_zero_rates(rate):
    table = sx.LifeTable.from_frame(grid(range(100), [2000, 2001]).assign(rate=rate))
    assert table.cumulative_hazard(88.3, 2000.1, 1.5) == pytest.approx(1.5 * rate, rel=1e-9, abs=0)


def test_beyond_the_table_warns_once_and_counts_the_rows():
    table = sx.LifeTable.from_frame(SMALL.assign(age=SMALL["age"] + 28))
    assert table.cumulative_hazard(98, 2000, 2) == pytest.approx(0.07)
    with pytest.warns(ExtrapolationWarning, match=r"98-99, years 2000-2001\) in 2 rows") as caught:
        found = table.cumulative_hazard([98, 99, 97], 2000, [1, 3, 1])
    assert len(caught) == 1
    assert_allclose(found, [0.02, 0.14, 0.02])


def test_arguments_broadcast_and_missing_ones_give_nan(us_table):
    found = us_table.cumulative_hazard(
        [[60], [np.nan]], [2000, 2000, np.nan], 1, sex=["male", None, "male"]
    )
    assert_array_equal(np.isnan(found), [[False, True, True], [True, True, True]])
    assert found[0, 0] == pytest.approx(us_table.hazard(60, 2000, sex="male"))


def test_levels_and_names_match_whatever_their_case_and_spaces(us_table):
    expected = us_table.hazard(70, 2000, sex=["female", "male"])
    assert_array_equal(us_table.hazard(70, 2000, Sex=[" FEMALE", "Male "]), expected)
    categories = pd.Series(pd.Categorical(["female", "male"], ["other", "male", "female"]))
    assert_array_equal(us_table.hazard(70, 2000, sex=categories), expected)
    data, population = pd.DataFrame(columns=["SEX", "gender"]), Population.of(us_table, "years")
    assert population.strata_in(data, None) == {"sex": "SEX"}
    assert population.strata_in(data, {"Sex": "gender"}) == {"sex": "gender"}


def test_each_of_several_strata_gets_its_own_rate():
    frame = grid([70, 71], [2000], sex=[2, 1], region=["west", "east", "north"])
    frame = frame.query("not (sex == 1 and region == 'north')").sample(frac=1, random_state=0)
    table = sx.LifeTable.from_frame(frame)
    found = table.hazard(frame["age"], 2000, sex=frame["sex"].astype(str), region=frame["region"])
    assert_array_equal(found, frame["rate"])
    with pytest.raises(ValueError, match="no stratum {'sex': 1, 'region': 'north'}"):
        table.hazard(70, 2000, sex=1.0, region="north")
    with pytest.raises(ValueError, match="sex is 0 in 2 rows, but the life table's sex is 1, 2"):
        table.hazard(70, 2000, sex=[0, 1, 0], region="west")
    with pytest.raises(TypeError, match="strata are"):
        table.hazard(70, 2000, sex=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((25_000, 2000, 1), "units"),
        ((70, 2000, 1826), "units"),
        ((70, 20000131, 1), "units"),
        ((70, 99, 1), "units"),
        ((-1, 2000, 1), "negative"),
        ((70, 2000, -1), "negative"),
        ((70, None, 1), "year is needed"),
        ((70, "01/02/2000", 1), "Day and month could be confused"),
    ],
)
def test_impossible_look_ups_are_refused(us_table, arguments, message):
    with pytest.raises(ValueError, match=message):
        us_table.cumulative_hazard(*arguments, sex="male")


DAY = pd.Series(pd.to_datetime(["2000-07-02", None]))


@pytest.mark.parametrize(
    "dates",
    [
        DAY,
        DAY.to_numpy().astype("datetime64[D]"),
        DAY.dt.tz_localize("Asia/Tokyo"),
        DAY.dt.to_period("D"),
        DAY.astype("category"),
        pd.DatetimeIndex(DAY),
        [datetime.date(2000, 7, 2), None],
        [datetime.datetime(2000, 7, 2), None],
        ["2000-07-02", None],
        ["2000.5", None],
        pd.Series([2000.5, None], dtype="Float64"),
    ],
)
def test_every_kind_of_date_is_the_same_decimal_year(dates):
    assert_array_equal(decimal_years(dates), [2000.5, np.nan])


def test_single_dates_and_the_turn_of_the_year():
    table = sx.LifeTable.from_frame(SMALL)
    assert table.hazard(70, datetime.date(2000, 12, 31)) == 0.02
    assert table.hazard(70, pd.Timestamp("2001-01-01")) == 0.03
    assert table.hazard(70, np.datetime64("2001-01-01")) == 0.03


def test_a_table_survives_pickling(us_table):
    copy = pickle.loads(pickle.dumps(us_table))
    pd.testing.assert_frame_equal(copy.to_frame(), us_table.to_frame())


def test_series_are_matched_by_their_index(us_table):
    people = pd.DataFrame({"age": [60, 80], "year": [1950, 2000], "sex": ["male", "female"]})
    people["time"] = [1, 5]
    expected = [us_table.cumulative_hazard(**person) for person in people.to_dict("records")]
    others = people[::-1].drop(columns="age")
    assert_allclose(us_table.cumulative_hazard(people["age"], **others), expected)
    with pytest.raises(ValueError, match="index of year.*to_numpy"):
        us_table.hazard(people["age"], people["year"].set_axis([5, 6]), sex="male")
