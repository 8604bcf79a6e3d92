"""Life tables from counts, against the rates from which the counts were simulated."""

import io
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sm_excess as sx
from tests.support import read_data

from_counts = sx.LifeTable.from_counts
ABRIDGED = [0, 1, *range(5, 90, 5)]


def true_rate(age, year, male, poor):
    young = 5e-3 * (age == 0) + 6e-4 * np.exp(-age / 2) + 1e-4
    young = young + 6e-4 * male * np.exp(-(((age - 22) / 6) ** 2))
    old = np.exp(-10.8 + 0.098 * age + 0.5 * male * (1 - age / 150))
    trend = -0.02 * (year - 2010) * (1 - age / 130) + 0.15 * (year == 2020)
    return (young + old) * np.exp(0.6 * poor * (1 - age / 110) + trend)


def simulate(births=50_000, years=range(2016, 2023), groups=1, growth=0.0, seed=0):
    """Counts by single ages. `rate` is the truth, and is never taken for a stratum."""
    male, group, year, age = np.meshgrid([0, 1], range(groups), years, range(110), indexing="ij")
    rate = true_rate(age, year, male, group / max(groups - 1, 1))
    lived = np.reshape(births, (-1, 1, 1)) * np.exp(rate / 2 - rate.cumsum(-1) - growth * age)
    deaths = np.random.default_rng(seed).poisson(rate * lived)
    columns = {"sex": np.where(male, "male", "female"), "group": group, "year": year, "age": age}
    columns |= {"deaths": deaths, "person_years": lived, "rate": rate}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def banded(counts, starts=ABRIDGED, column="age", last="{}+"):
    labels = [f"{a}-{b - 1}" if b > a + 1 else str(a) for a, b in pairwise(starts)]
    labels = np.array([*labels, last.format(starts[-1])])
    counts = counts.assign(**{column: labels[np.searchsorted(starts, counts[column], "right") - 1]})
    keys = [name for name in ("sex", "group", "year", "age") if name in counts]
    return counts.groupby(keys, as_index=False)[["deaths", "person_years"]].sum()


def errors(table, truth, where="40 <= age < 90"):
    """In the log rate."""
    cells = truth.query(where)
    return np.log(
        table.hazard(cells.age, cells.year, sex=cells.sex, group=cells.group) / cells.rate
    )


def rms(values):
    return np.sqrt(np.mean(values**2))


def rates(table):
    return table.to_frame()["rate"].to_numpy()


@pytest.fixture(scope="module")
def nation():
    return simulate()


@pytest.fixture(scope="module")
def table(nation):
    return from_counts(nation)


class TestRates:
    def test_a_nation(self, nation, table):
        assert "ages 0-109; years 2016-2022" in repr(table)
        assert rms(errors(table, nation)) < 0.015
        assert rms(errors(table, nation, "age == 0")) < 0.07
        assert rms(errors(table, nation, "1 <= age < 40")) < 0.07
        assert rms(errors(table, nation, "age >= 90")) < 0.03

    def test_the_log_rate_is_linear_at_the_oldest_ages(self, table):
        log_rates = np.log(table.hazard(np.arange(95, 110), 2020, sex="male", group=0))
        assert_allclose(np.diff(log_rates, 2), 0, atol=1e-10)

    @pytest.mark.parametrize("growth", [0, 0.02])
    def test_bands_with_an_open_last_one(self, growth):
        truth = simulate(growth=growth)
        table = from_counts(banded(truth))
        assert rms(errors(table, truth)) < 0.02
        assert abs(errors(table, truth, "85 <= age < 100").mean()) < 0.03

    def test_bands_that_change_over_the_years(self, nation):
        counts = pd.concat([banded(nation.query("year < 2019")), nation.query("year >= 2019")])
        assert rms(errors(from_counts(counts), nation, "age >= 40")) < 0.02

    def test_a_small_stratum_borrows_its_shape(self):
        truth = simulate(births=[50_000, 50_000, 100], groups=3)
        together = errors(from_counts(truth), truth, "group == 2")
        alone = errors(from_counts(truth.query("group == 2")), truth, "group == 2")
        assert rms(together) < 0.6 * rms(alone)
        assert abs(together[truth.age.between(60, 90)].mean()) < 0.06

    @pytest.mark.parametrize("last", [2020, 2022])
    def test_a_year_keeps_its_own_level(self, last):
        truth = simulate(births=10_000, years=range(2008, last + 1))
        by_year = errors(from_counts(truth), truth, "60 <= age < 90").groupby(truth.year).mean()
        assert abs(by_year).max() < 0.02

    def test_twenty_strata_for_fifty_years_and_an_epidemic_in_one(self):
        truth = simulate(births=20_000, years=range(1973, 2023), groups=10)
        struck = "group == 3 and year == 2021"
        truth.loc[truth.eval(struck), ["deaths", "rate"]] *= 2
        table = from_counts(truth)
        assert rms(errors(table, truth)) < 0.01
        assert abs(errors(table, truth, f"{struck} and 60 <= age < 90").mean()) < 0.02

    def test_a_generation_keeps_what_large_counts_show(self):
        truth = simulate(births=200_000, years=range(2008, 2020))
        born = "year - age == 1940"
        truth.loc[truth.eval(born), "rate"] *= 1.06
        truth["deaths"] = np.random.default_rng(0).poisson(truth.rate * truth.person_years)
        table = from_counts(truth)
        assert abs(errors(table, truth, born).mean()) < 0.01
        assert rms(errors(table, truth)) < 0.007

    @pytest.mark.parametrize("years", [[2019], range(2012, 2020)])
    def test_noise_and_rounded_ages_are_not_generations(self, years):
        counts = simulate(births=500_000, years=years)
        counts["deaths"] *= np.where(counts.age % 10 == 0, 1.1, 1)
        log_rates = np.log(from_counts(counts).hazard(range(40, 90), 2019, sex="male", group=0))
        assert abs(np.diff(log_rates, 2)).max() < 0.003

    def test_one_year_or_none(self):
        truth = simulate(years=[2019])
        assert rms(errors(from_counts(truth), truth)) < 0.03
        timeless = from_counts(truth.drop(columns="year"), year=None)
        assert "all years" in repr(timeless)
        assert_allclose(rates(timeless), rates(from_counts(truth)))

    def test_gaps_between_years_are_filled(self):
        truth = simulate(years=range(2001, 2012))
        table = from_counts(truth[truth.year.isin([2001, 2006, 2011])])
        assert rms(errors(table, truth)) < 0.02

    def test_bands_of_years_give_single_years(self):
        truth = simulate(years=range(2000, 2015))
        table = from_counts(banded(truth, [2000, 2005, 2010], "year", last="{}-2014"))
        assert "years 2000-2014;" in repr(table)
        assert rms(errors(table, truth)) < 0.015

    def test_blank_cells_are_absent_ones_and_not_zeros(self, nation):
        nation = nation.query("sex == 'male'")
        is_lost = np.random.default_rng(1).random(len(nation)) < 0.3
        absent = from_counts(nation[~is_lost])
        blank = from_counts(nation.assign(deaths=nation.deaths.mask(is_lost)))
        assert_allclose(rates(blank), rates(absent))
        assert rms(errors(absent, nation)) < 0.02

    @pytest.mark.parametrize("seed", range(3))
    def test_any_counts_give_as_many_deaths_as_were_seen(self, seed):
        rng = np.random.default_rng(seed)
        years = range(2020 - rng.integers(4), 2021)
        truth = simulate(10 ** rng.uniform(1, 6), years, rng.integers(1, 3), seed=seed)
        cells = truth[truth.age.between(rng.choice([0, 15, 50]), rng.choice([79, 109]))]
        cells = cells.sample(frac=0.8, random_state=seed)
        table = from_counts(cells)
        fitted = table.hazard(cells.age, cells.year, sex=cells.sex, group=cells.group)
        assert_allclose(fitted @ cells.person_years, cells.deaths.sum(), rtol=0.005)
        assert np.all(np.isfinite(rates(table)) & (rates(table) > 0))

    @pytest.mark.parametrize(("way", "limit"), [("full", 0.01), ("bands", 0.02), ("1%", 0.035)])
    def test_denmark(self, way, limit):
        counts = read_data("outside/denmark_counts").query("year >= 2000")
        raw = counts.eval("rate = deaths / person_years")
        raw = sx.LifeTable.from_frame(raw, strata="sex")
        sample = np.random.default_rng(0).binomial(counts.deaths, 0.01)
        sample = counts.assign(deaths=sample, person_years=counts.person_years / 100)
        table = from_counts({"full": counts, "bands": banded(counts), "1%": sample}[way])
        age, year, sex = np.ix_(range(50, 89), range(2000, 2008), ["female", "male"])
        fitted, seen = (np.exp(-x.cumulative_hazard(age, year, 5, sex=sex)) for x in (table, raw))
        assert abs((fitted - seen).mean(axis=1)).max() < limit
        assert way != "full" or abs(fitted - seen)[:, 5].max() < limit


class TestLabels:
    def test_as_people_type_them(self, nation):
        counts = banded(nation.query("year == 2020 and sex == 'male'"))
        expected = rates(from_counts(counts))
        typed = counts.replace({"age": {"0": "<1", "5-9": "5 to 9", "85+": "85 and over"}})
        typed = typed.rename(columns={"age": "Age group", "year": "YEAR", "deaths": " Deaths"})
        typed = typed.rename(columns={"person_years": "pop"}).iloc[::-1]
        assert_allclose(rates(from_counts(typed, person_years="pop")), expected)

    def test_totals_empty_rows_and_notes_are_skipped(self, nation):
        counts = banded(nation.query("year == 2020 and sex == 'male'"))
        below = "male,0,2020,All ages,9,99\n,,Total,,9,99\nTotal,,,,9,99\n,,,,,\nSource: us\n"
        text = (counts.to_csv(index=False) + below).replace("\n", ",\n")
        sheet = pd.read_csv(io.StringIO(text))
        assert_allclose(rates(from_counts(sheet)), rates(from_counts(counts)))

    @pytest.mark.parametrize("starts", [ABRIDGED, range(91)])
    def test_a_plain_last_age_is_open_if_it_holds_the_older_people(self, nation, starts):
        year = nation.query("year == 2020 and sex == 'male'")
        for counts in banded(year, starts), banded(year, starts).query(f"age != '{starts[-1]}+'"):
            plain = counts.assign(age=counts.age.str.extract(r"(\d+)")[0].astype(int))
            assert_allclose(rates(from_counts(plain)), rates(from_counts(counts)))


class TestBadCounts:
    COUNTS = pd.DataFrame(
        {"sex": "male", "year": 2000, "age": ["60-69", "70-79", "80+"], "deaths": [20, 50, 90]}
    ).assign(person_years=1000)
    CELL = "age 70-79, year 2000, sex 'male'"

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"deaths": [20, -1, 90]}, f"negative 'deaths' at {CELL}"),
            ({"person_years": [9, -1, 9]}, f"negative 'person_years' at {CELL}"),
            ({"deaths": [20, np.inf, 90]}, f"infinite 'deaths' at {CELL}"),
            ({"person_years": [9, 0, 9]}, f"no person-years at {CELL}"),
            ({"person_years": [9, None, 9]}, f"no person-years at {CELL}"),
            ({"age": ["60-69", "70-79", "70-79"]}, f"repeated cell at {CELL}"),
            ({"age": ["60-69", "70-79", "75+"]}, rf"{CELL} overlap those at age 75\+"),
            (
                {"age": "70-79", "year": ["2000", "1999-2001", "2005"]},
                f"{CELL} overlap .*1999-2001",
            ),
            ({"age": [45, 55, 75]}, "from 55 to 75"),
            ({"age": [0, 1, 2]}, "an age of 50"),
            ({"age": [110, 111, 112]}, "no age below 110"),
            ({"year": "2000+"}, "period is open"),
            ({"year": [1000, 2000, 2000]}, "limits are 500 strata, 300 years"),
            ({"deaths": 0}, "some deaths"),
            ({"deaths": ["20", "<5", "90"]}, "must hold numbers"),
            ({"sex": ["m", "f", "m"], "deaths": [1, None, 1]}, "throughout a stratum.*'f'"),
            ({"person_years": 1, "deaths": 10}, "per person-year, not per 1,000"),
            ({"person_years": [900, 1.234, 900]}, f"far more deaths than person-years at {CELL}"),
            ({"person_years": [365_250, 250_000, 130_000]}, "daily rate"),
        ],
    )
    def test_refused(self, change, message):
        with pytest.raises(ValueError, match=message):
            from_counts(self.COUNTS.assign(**change))

    def test_a_missing_column(self):
        with pytest.raises(ValueError, match="person_years="):
            from_counts(self.COUNTS.rename(columns={"person_years": "pop"}))

    def test_raw_rates_with_many_zeros_point_to_from_counts(self):
        raw = simulate(births=500).eval("rate = deaths / person_years")
        with pytest.warns(sx.exceptions.InputWarning, match="from_counts"):
            sx.LifeTable.from_frame(raw, strata=["sex", "group"])


class TestUse:
    def test_the_plot_has_the_counts_over_the_fit(self, nation, table):
        points, _, line = table.plot(2020, sex="MALE").lines
        cells = nation.query("year == 2020 and sex == 'male'")
        seen = cells.query("deaths > 0")
        assert_allclose(points.get_xdata(), seen.age + 0.5)
        assert_allclose(points.get_ydata(), 1000 * seen.deaths / seen.person_years)
        assert_allclose(line.get_ydata(), 1000 * table.hazard(cells.age, 2020, sex="male", group=0))

    def test_pooled_bands_lie_on_the_line(self, nation):
        points, _, line = from_counts(banded(nation.query("sex == 'female'"))).plot().lines
        fitted = np.interp(points.get_xdata(), line.get_xdata(), np.log(line.get_ydata()))
        assert_allclose(np.log(points.get_ydata())[-6:], fitted[-6:], atol=0.03)

    def test_many_strata_have_panels_and_their_labels_stay_text(self):
        counts = simulate(years=[2020], groups=2).replace({"sex": {"male": "$1 to $2"}})
        axes = from_counts(counts).plot()
        assert len(axes) == 4
        assert axes[0].get_title("left") == r"sex=\$1 to \$2, group=0, 2020"

    def test_a_plot_of_what_the_table_lacks(self, table):
        with pytest.raises(ValueError, match="covers 2016-2022"):
            table.plot(2015)
        with pytest.raises(ValueError, match="'female', 'male'"):
            table.plot(sex="men")
        with pytest.raises(TypeError, match=r"not \['region'\]"):
            table.plot(region=1)

    def test_only_a_file_with_data_has_the_counts(self, table):
        shared = io.StringIO()
        table.to_json(shared)
        without, whole = sx.load_json(io.StringIO(shared.getvalue())), pickle.dumps(table)
        assert "person_years" not in shared.getvalue()
        for loaded, lines in (without, 1), (pickle.loads(whole), 3):
            assert_array_equal(rates(loaded), rates(table))
            assert len(loaded.plot(sex="male").lines) == lines

    @pytest.mark.parametrize("model", [sx.RoystonParmar, sx.NetSurvival])
    def test_a_fit_holds_the_rates_alone(self, table, model):
        rng = np.random.default_rng(0)
        data = pd.DataFrame({"age": rng.uniform(50, 80, 200), "time": rng.exponential(4, 200)})
        data = data.assign(died=data.time < 5, time=data.time.clip(upper=5), sex="male", group=0)
        sizes = []
        for each in table, sx.LifeTable.from_frame(table.to_frame()):
            keywords = {"life_table": each, "age": "age", "year": np.full(200, 2016.5)}
            saved = pickle.dumps(model.from_formula("Surv(time, died) ~ 1", data, **keywords).fit())
            assert b"person_years" not in saved
            sizes.append(len(saved))
        assert_allclose(*sizes, rtol=0.01)


@pytest.mark.parametrize("heading", ["Person-years", "Person years"])
def test_the_usual_headings_of_person_years_are_found(heading):
    counts = pd.DataFrame({"age": ["50-59", "60+"], "year": 2020, "Deaths": [310, 2950]})
    tables = [
        sx.LifeTable.from_counts(counts.assign(**{name: [80_000, 90_000]})).to_frame()
        for name in (heading, "person_years")
    ]
    pd.testing.assert_frame_equal(*tables)
