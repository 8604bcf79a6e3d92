import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_excess as sx
from tests.population.support import grid

FRAME = grid(range(68, 73), [2000, 2001], sex=["female", "male"])
from_frame = sx.LifeTable.from_frame


def by_age(ages, **columns):
    return pd.DataFrame({"age": ages, **(columns or {"rate": 0.1})})


def test_repr_says_what_is_covered(us_table):
    assert repr(us_table) == "<LifeTable: ages 0-109; years 1940-2014; sex: 'female', 'male'>"
    table = from_frame(by_age(["<1", "1-4", "5+"]), year=None)
    assert repr(table) == "<LifeTable: ages 0-5+ in bands of up to 4; all years>"


def test_a_round_trip_in_any_row_order_leaves_the_frame_alone():
    shuffled = FRAME.sample(frac=1, random_state=0)
    before = shuffled.copy()
    table = from_frame(shuffled)
    assert_frame_equal(shuffled, before)
    shuffled["rate"] *= 0
    merged = table.to_frame().merge(FRAME, on=["sex", "age", "year"])
    assert len(merged) == len(FRAME)
    assert (merged["rate_x"] == merged["rate_y"]).all()
    assert table.strata == {"sex": ["female", "male"]}


@pytest.mark.parametrize(
    ("name", "convert", "options"),
    [
        ("Mx", lambda rate: rate, {}),
        ("prob", lambda rate: np.exp(-rate), {}),
        ("px", lambda rate: np.exp(-rate), {}),
        ("qx", lambda rate: -np.expm1(-rate), {}),
        ("h", lambda rate: rate, {"rate": "h"}),
        ("s", lambda rate: np.exp(-rate), {"survival": "s"}),
        ("q", lambda rate: -np.expm1(-rate), {"death_prob": "q"}),
    ],
)
def test_rates_and_probabilities_give_one_table(name, convert, options):
    frame = FRAME.drop(columns="rate").assign(**{name: convert(FRAME["rate"])}, lx=FRAME.index)
    assert_frame_equal(from_frame(frame, **options).to_frame(), from_frame(FRAME).to_frame())


def test_a_rate_is_preferred_to_a_probability():
    assert from_frame(by_age([70], qx=0.5, mx=0.1), year=None).hazard(70, None) == 0.1


@pytest.mark.parametrize(
    ("ages", "starts", "end"),
    [
        ([0, 1, 5, 10], [0, 1, 5, 10], 15),
        ([0, 60, 70], [0, 60, 70], 80),
        ([70.0, 71.0], [70, 71], 72),
        (["15-44", "45 - 54", "55 to 64", "65+"], [15, 45, 55, 65], np.inf),
        (["Under 1 year", "1\u20134 years", "5 and over"], [0, 1, 5], np.inf),
        (["0", "1-4", "5-9"], [0, 1, 5], 10),
    ],
)
def test_age_bands(ages, starts, end):
    bands = from_frame(by_age(ages), year=None)._lookup.own_ages
    assert (bands.starts.tolist(), bands.end) == (starts, end)


@pytest.mark.parametrize(
    ("ages", "message"),
    [
        ([0, 2, 3, 4], "from 0 to 2"),
        ([70, 71, 73], "from 71 to 73"),
        ([70, 72, 73], "from 70 to 72"),
        ([0, 1, 5, 10, 20], "from 10 to 20"),
        (["0-4", "10-14"], "from 0 to 10"),
        (["0-5", "5-10"], "overlap"),
        (["70+", "80+"], "overlap"),
        (["70-74", "70-79"], "different widths"),
        (["74-70"], "'74-70' is not a whole year"),
        ([70.5], "70.5 is not a whole year"),
        ([70, None], "age is missing in 1 row"),
        ([25_567], "units"),
    ],
)
def test_a_missing_age_is_not_taken_for_a_wide_band(ages, message):
    with pytest.raises(ValueError, match=message):
        from_frame(by_age(ages), year=None)


def test_a_probability_on_a_band_must_say_what_it_covers():
    frame = by_age(["70-74", "75-79", "80+"], qx=[0.1, 0.2, 1.0])
    with pytest.raises(ValueError, match="prob_per='year' or prob_per='band'"):
        from_frame(frame, year=None)
    for table in (
        from_frame(frame, year=None, prob_per="band"),
        from_frame(frame.rename(columns={"qx": "nqx"}), year=None),
    ):
        assert np.exp(-table.cumulative_hazard(70, None, 10)) == pytest.approx(0.9 * 0.8)
    yearly = from_frame(frame, year=None, prob_per="year")
    assert np.exp(-yearly.cumulative_hazard(70, None, 5)) == pytest.approx(0.9**5)


@pytest.mark.parametrize(
    ("labels", "starts", "end"),
    [
        (["2005-2010", "2010-2015", "2015-2020"], [2005, 2010, 2015], 2020),
        (["2005-2010", "2010-2015"], [2005, 2010], 2015),
        (["2005-2009", "2010-2014"], [2005, 2010], 2015),
        (["2016-2018", "2017-2019", "2018-2020"], [2017, 2018, 2019], 2020),
        (["2016-2018", "2017-2019"], [2017, 2018], 2019),
        (["2010-2014", "2011-2015"], [2012, 2013], 2014),
        (["1998-00", "1999-01", "2000-02"], [1999, 2000, 2001], 2002),
        (["2016/18", "2017/2019"], [2017, 2018], 2019),
        (["1989-1991", "1999-2001"], [1990, 2000], 2010),
        ([2010, 2015, 2019], [2010, 2015, 2019], 2020),
        ([2000, 2010, 2015, 2016], [2000, 2010, 2015, 2016], 2017),
    ],
)
def test_years_as_statistical_offices_label_them(labels, starts, end):
    rates = 0.01 * np.arange(1, len(labels) + 1)
    table = from_frame(by_age(70, year=labels, rate=rates)[::-1])
    assert table.to_frame()["year"].tolist() == starts
    assert_allclose(table.hazard(70, starts), rates)
    assert_allclose(table.hazard(70, np.r_[starts[1:], end] - 0.01), rates)
    assert f"years {starts[0]}-{end - 1}" in repr(table)


@pytest.mark.parametrize(
    "years",
    [[2000, 2001, 2003], [2000, 2002, 2003, 2004], ["2000-2005", "2005-2010", "2015-2020"]],
)
def test_a_missing_year_is_not_taken_for_a_wide_band(years):
    with pytest.raises(ValueError, match="years go from .* missing"):
        from_frame(by_age(70, year=years, rate=0.1))


def test_blanks_from_age_100_take_the_rate_below():
    closed = from_frame(by_age([108, 109, "110+"], qx=[0.4, 0.5, 1.0]), year=None)
    assert closed.hazard(112, None) == pytest.approx(np.log(2))
    blank = from_frame(by_age([98, 99, 100, 101], rate=[0.3, 0.4, np.nan, np.nan]), year=None)
    assert_allclose(blank.hazard([100, 101], None), 0.4)


def with_first(value):
    return FRAME.assign(rate=[value, *FRAME["rate"][1:]])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.concat([FRAME, FRAME.tail(1)]), "repeated cell: age 72, year 2001, sex 'male'"),
        (FRAME.drop(columns="sex"), "repeated cell.*stratum's column left out"),
        (FRAME.drop(index=1), "missing cell: age 69, year 2000, sex 'female'"),
        (FRAME.assign(deaths=FRAME.index), r"strata are taken to be \['sex', 'deaths'\]"),
        (FRAME.assign(sex=["f.", *FRAME["sex"][1:]]), "sex being 'f.', 'female', 'male'"),
        (with_first(np.nan), "age 68, year 2000, sex 'female' is missing"),
        (with_first(-0.1), "age 68, year 2000, sex 'female' is negative"),
        (with_first(1234.0), "units"),
        (FRAME.assign(rate=FRAME["rate"] * 1e5), "units"),
        (FRAME.rename(columns={"rate": "deaths"}), "Counts of deaths are not rates"),
        (FRAME.drop(columns="rate").assign(qx=2.5), "percentages"),
        (FRAME.drop(columns="rate").assign(prob=0.02), "give death_prob='prob'"),
        (FRAME.drop(columns="rate").assign(qx=np.nan), "is missing"),
        (FRAME.drop(columns="year"), "year=None"),
        (FRAME.assign(year=FRAME["year"] * 10_000), "units"),
        (FRAME.head(0), "at least one row"),
    ],
)
def test_unsound_tables_are_refused(frame, message):
    with pytest.raises(ValueError, match=message):
        from_frame(frame)


@pytest.mark.parametrize("per_year", [365.25, 12])
@pytest.mark.parametrize("ages", ["age >= 0", "age < 100", "70 <= age < 80"])
def test_daily_and_monthly_rates_are_refused(us_table, ages, per_year):
    frame = us_table.to_frame().query(f"{ages} and year == 2010 and sex == 'female'")
    from_frame(frame.assign(rate=frame["rate"] / 2))
    with pytest.raises(ValueError, match="multiply a daily rate by 365.25"):
        from_frame(frame.assign(rate=frame["rate"] / per_year))


@pytest.mark.parametrize("ages", ["age >= 0", "70 <= age < 90"])
def test_survival_under_the_name_of_a_rate_is_refused(us_table, ages):
    frame = us_table.to_frame().query(f"{ages} and year == 2010")
    slipped = frame.assign(rate=np.exp(-frame["rate"]))
    with pytest.raises(ValueError, match="give survival='rate'"):
        from_frame(slipped)
    assert_allclose(from_frame(slipped, survival="rate").to_frame()["rate"], frame["rate"])
    assert from_frame(frame.assign(rate=1.0)).hazard(70, 2010, sex="male") == 1


@pytest.mark.parametrize("kept", ["year < 1960 and sex == 'male'", "year > 2005"])
@pytest.mark.parametrize("end", [80, 85, 100])
def test_the_name_prob_does_not_make_a_bands_survival_yearly(us_table, kept, end):
    frame = us_table.to_frame().query(f"{kept} and age < {end}").eval("age = age // 5 * 5")
    frame = frame.groupby(["sex", "age", "year"], as_index=False).mean()
    rates = frame.pop("rate")
    assert_allclose(from_frame(frame.assign(prob=np.exp(-rates))).to_frame()["rate"], rates)
    abridged = frame.assign(prob=np.exp(-5 * rates))
    with pytest.raises(ValueError, match="prob_per='band'"):
        from_frame(abridged)
    assert_allclose(from_frame(abridged, prob_per="band").to_frame()["rate"], rates)


def test_row_numbers_that_pandas_saved_are_no_stratum():
    resaved = FRAME.rename_axis("Unnamed: 0").reset_index()
    assert_frame_equal(from_frame(resaved).to_frame(), from_frame(FRAME).to_frame())
