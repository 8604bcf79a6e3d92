"""Life tables as they are printed: notes, totals, units, exact ages, and years as columns."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_excess as sx

ROWS = {
    "age,mx": ["70,0.02", "71,0.03"],
    "age,year,mx": ["70,2000,0.02", "71,2000,0.03"],
    "sex,year,age,mx": ["male,2000,70,0.02", "male,2000,71,0.03"],
}


def read(*lines, **options):
    return sx.LifeTable.read(io.StringIO("\n".join(lines)), **options)


def rates(*lines, **options):
    return read(*lines, **options).to_frame()["rate"].tolist()


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("header", ROWS)
@pytest.mark.parametrize(
    "note",
    [
        "Source: Statistics Utopia, 2021",
        "Last updated 12 March 2021",
        "2021",
        "Downloaded 12 March 2021",
        "\u00a9 2021, Office of Utopia, table 3, page 12, version 6.1",
        '1) Provisional for 2020; see "Methods\nExtracted on 12.03.2021 10:15',
    ],
)
def test_notes_with_numbers(header, note, separator):
    table = [line.replace(",", separator) for line in (header, *ROWS[header])]
    year = "year" if "year" in header else None
    assert rates(*table, note, year=year) == [0.02, 0.03]


def test_notes_with_a_number_in_the_place_of_the_age():
    assert rates("age,year,mx", "70,2000,0.02", "1,Provisional for 2021") == [0.02]
    assert rates("year,age,mx", "2000,70,0.02", "Page, 1") == [0.02]
    hmd = ["Death rates", "Year Age Female Male Total", "2000 70 0.1 0.2 0.15"]
    assert rates(*hmd, "Downloaded 12 March 2021") == [0.1, 0.2]


def test_a_last_row_is_not_taken_for_a_note():
    rows = ["land,sex,race,age,mx", "UT,male,white,99,0.5"]
    assert rates(*rows, "UT,male,white,100,0", year=None) == [0.5, 0]
    assert rates(*rows, "UT,male,white,100,", year=None) == [0.5, 0.5]
    with pytest.raises(ValueError, match="'a hundred' is not a whole year"):
        read(*rows, "UT,male,white,a hundred,0.6", year=None)
    with pytest.raises(ValueError, match="'#REF!' in line 3"):
        read("age,mx", "70,0.02", "71,#REF!", year=None)


@pytest.mark.parametrize("position", [0, 1, 2])
@pytest.mark.parametrize(
    "total",
    [
        "male,2000,Total,0.0105",
        "male,2000,All ages,0.05",
        "Total,,,0.0105",
        "Sum,4000,141,0.05",
        "Sum,,,12",
    ],
)
def test_totals(total, position):
    rows = list(ROWS["sex,year,age,mx"])
    rows.insert(position, total)
    assert rates("sex,year,age,mx", *rows) == [0.02, 0.03]


def test_a_total_over_the_sexes_is_a_stratum():
    table = read("sex,age,mx", "male,70,0.03", "Total,70,0.02", year=None)
    assert table.hazard(70, None, sex="total") == 0.02
    with pytest.raises(ValueError, match="'old' is not a whole year"):
        read("sex,age,mx", "Total,70,0.02", "Total,old,0.2", year=None)


@pytest.mark.parametrize(
    ("units", "values"),
    [
        ("(years),(per person-year),per 100000", ("0.02", "0.03")),
        ("(1),(2),(3)", ("0.02", "0.03")),
        ('years,"per 1,000",', ("20", "30")),
        (",deaths/100 000", ("2000", "3000")),
        (",%", ("2", "3")),
        (",per thousand in 2010", ("20", "30")),
        (",%", ("2%", "3%")),
    ],
)
def test_a_row_of_units(units, values):
    rows = [f"{age},{value},9" for age, value in zip((70, 71), values, strict=True)]
    assert_allclose(rates("age,mx,lx", units, *rows, year=None), [0.02, 0.03])


@pytest.mark.parametrize(
    "units",
    [
        "years,per day",
        ",per 100k",
        ",per 100 thousand",
        ",per 10\u2075",
        ",('000)",
        ",x 1000",
        "years,per 1,000",
        "Rates per 1000",
    ],
)
def test_units_that_cannot_be_applied_are_not_ignored(units):
    with pytest.raises(ValueError, match="has the units"):
        read("age,mx,lx", units, "5,0.2,9", "6,0.3,9", year=None)


@pytest.mark.parametrize(
    ("ages", "spans"),
    [
        (["0-1", "1-2", "2 and over"], [1, 1, 8]),
        (["0\u20131", "1\u20135", "5\u201310"], [1, 4, 5]),
        (["Under 1", "1-3", "3-6", "6-10"], [1, 2, 3, 4]),
        (["0-1", "2-3", "4-9"], [2, 2, 6]),
    ],
)
def test_ranges_that_share_their_ends_are_exact_ages(ages, spans):
    rate = 0.01 * np.arange(1, len(ages) + 1)
    table = sx.LifeTable.from_frame(pd.DataFrame({"age": ages, "mx": rate}), year=None)
    assert table.cumulative_hazard(0, None, 10) == pytest.approx(rate @ spans)


def test_a_gap_among_exact_ages():
    with pytest.raises(ValueError, match="from 1 to 3"):
        read("age,qx", "0-1,0.1", "1-2,0.1", "3-4,0.1", year=None)


def test_a_header_of_two_rows():
    lines = [
        "Age (years),Probability of dying,Number surviving",
        ",qx,lx",
        "0-1,0.5,9",
        "1-2,0.2,4",
    ]
    assert_allclose(rates("Table 1", *lines, year=None), np.log([2, 1.25]))


LONG = pd.DataFrame(
    {"sex": "male", "age": [70, 70, 71, 71], "year": [2000, 2001] * 2, "rate": [0.1, 0.2, 0.3, 0.4]}
)
WIDE = ["male,70,0.1,0.2", "male,71,0.3,0.4"]


@pytest.mark.parametrize(
    ("head", "options", "is_qx"),
    [
        ("sex,age,2000,2001", {"rate": "mx"}, False),
        ("sex,age,X2000,X2001", {"death_prob": "q"}, True),
        ("Sex,Age,mx_2000,mx_2001", {}, False),
        ("sex,age,qx2000,qx2001", {}, True),
        ("Death rate by age and year\nsex,age,2000,2001", {}, False),
        ("Mortality rates (qx), 2000 to 2001\nsex,age,2000,2001", {}, True),
    ],
)
def test_years_as_columns(head, options, is_qx):
    expected = LONG.assign(rate=-np.log1p(-LONG["rate"])) if is_qx else LONG
    table = read(head, *WIDE, "Source: Utopia, 2021", **options)
    assert_frame_equal(table.to_frame(), expected)


def test_years_as_columns_are_not_silently_taken_for_rates():
    wide = LONG.pivot(index=["sex", "age"], columns="year", values="rate").reset_index()
    with pytest.raises(ValueError, match="does not say what they hold.*death_prob="):
        sx.LifeTable.from_frame(wide)
    assert_frame_equal(sx.LifeTable.from_frame(wide, rate="mx").to_frame(), LONG)
    with pytest.raises(ValueError, match="Counts of deaths are not rates"):
        read("sex,age,deaths2000,deaths2001", *WIDE)
    assert rates("sex,age,2000,2001", *WIDE, year=None, rate="2001", strata="sex") == [0.2, 0.4]


@pytest.mark.parametrize(
    ("head", "options"),
    [
        ("Cohort mortality rates (qx)\nsex,age,1930,1931", {}),
        ("Period and cohort tables\nqx by year of birth\nsex,age,1930,1931", {}),
        ("sex,age,cohort1930,cohort1931", {}),
        ("Birth cohorts\nsex,age,year,mx", {}),
        ("sex,age,birth_year,mx", {}),
        ("sex,age,cohort,mx", {"year": "cohort"}),
    ],
)
def test_a_table_by_year_of_birth_is_refused(head, options):
    with pytest.raises(ValueError, match="by year of birth"):
        read(head, *WIDE, **options)


@pytest.mark.parametrize("title", ["Period and cohort tables: period mx", "mx for our cohort"])
def test_a_period_table_may_mention_cohorts(title):
    assert rates(title, "sex,age,2000,2001", *WIDE) == [0.1, 0.2, 0.3, 0.4]


MALE_FIRST = ["70,0.3,0.26,0.1,0.09", "71,0.4,0.33,0.2,0.18"]
BLOCKS = ["70,0.3,0.26,,70,0.1,0.09", "71,0.4,0.33,,71,0.2,0.18"]
PAIRS = ["70,0.3,0.1,0.26,0.09", "71,0.4,0.2,0.33,0.18"]


@pytest.mark.parametrize(
    ("head", "rows"),
    [
        ("Males,,,,Females\nage,mx,qx,,age,mx,qx", BLOCKS),
        ("Life tables\n,,Men,,,Women\n\nage,mx,qx,,age,mx,qx", BLOCKS),
        ("Age,Males,,Females\nx,mx,qx,mx,qx", MALE_FIRST),
        ("age,Males,,Females\n,mx,lx,mx,lx", MALE_FIRST),
        (",Male,Male,Female,Female\nage,mx,qx,mx,qx", MALE_FIRST),
        ("age,mx_male,qx_male,mx_female,qx_female", MALE_FIRST),
        ("age,M mx,M qx,F mx,F qx", MALE_FIRST),
        ("age,mx,,qx\n,Male,Female,Male,Female", PAIRS),
        ("age,mx,mx,lx,lx\n,Male,Female,Male,Female", PAIRS),
        ("age,mx\n,Male,Female", ["70,0.3,0.1", "71,0.4,0.2"]),
        ("Death rates\nage,Both sexes,Male,Female", ["70,0.2,0.3,0.1", "71,0.3,0.4,0.2"]),
    ],
)
def test_the_sexes_side_by_side(head, rows):
    expected = {"sex": ["female"] * 2 + ["male"] * 2, "age": [70, 71] * 2}
    expected = pd.DataFrame(expected | {"rate": [0.1, 0.2, 0.3, 0.4]})
    assert_frame_equal(read(head, *rows, year=None).to_frame(), expected)


@pytest.mark.parametrize(
    "head",
    [
        ",Males,,Females\nage,2010,2015,2010,2015",
        "age,male_2010,male_2015,female_2010,female_2015",
    ],
)
def test_the_sexes_and_the_years_side_by_side(head):
    table = read(head, *MALE_FIRST, rate="mx")
    assert table.to_frame().query("age == 70")["rate"].tolist() == [0.1, 0.09, 0.3, 0.26]


def test_a_frame_with_a_column_for_each_sex():
    frame = pd.DataFrame({"age": [70], "year": 2000, "Male": 0.3, "Female": 0.1})
    with pytest.raises(ValueError, match="for each sex, and does not say"):
        sx.LifeTable.from_frame(frame)
    table = sx.LifeTable.from_frame(frame, death_prob="qx")
    assert_allclose(table.hazard(70, 2000, sex=["male", "female"]), -np.log([0.7, 0.9]))
    wide = table.to_frame().pivot(index="age", columns=["sex", "year"]).reset_index()
    assert_frame_equal(sx.LifeTable.from_frame(wide).to_frame(), table.to_frame())
    assert sx.LifeTable.from_frame(frame, rate="Male", strata=[]).hazard(70, 2000) == 0.3


def test_other_tables_side_by_side_get_a_remedy():
    with pytest.raises(ValueError, match="Stack tables that are side by side"):
        read("North,,,,South", "age,mx,qx,,age,mx,qx", *BLOCKS, year=None)


@pytest.mark.parametrize(("heading", "scale"), [("qx", 1), ("qx (%)", 100), ("qx per 1,000", 1000)])
def test_merged_labels_and_units_in_the_heading(tmp_path, us_table, heading, scale):
    frame = us_table.to_frame().query("2000 <= year <= 2002 and age < 100")
    frame = frame.set_index(["sex", "year", "age"]).sort_index()
    (-scale * np.expm1(-frame["rate"])).rename(heading).to_excel(tmp_path / "table.xlsx")
    found = sx.LifeTable.read(tmp_path / "table.xlsx", death_prob=heading).to_frame()
    assert_allclose(found.set_index(["sex", "year", "age"])["rate"].sort_index(), frame["rate"])
