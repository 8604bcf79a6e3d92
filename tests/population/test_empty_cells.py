"""A cell that a table leaves empty matters only to someone who passes through it."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_excess as sx
from tests.population.support import cuts, grid
from tests.support import outside_path

FULL = grid(range(60, 100), range(1905, 1925), sex=["female", "male"])
FULL["rate"] /= 10
IS_EMPTY = (FULL["year"] == 1914) | FULL.eval("age == 98 and year == 1908 and sex == 'male'")
GAPPED = FULL.assign(rate=FULL["rate"].mask(IS_EMPTY))
full, gapped = sx.LifeTable.from_frame(FULL), sx.LifeTable.from_frame(GAPPED)


def test_a_path_is_refused_at_its_first_empty_cell_or_else_is_unaffected():
    rng = np.random.default_rng(0)
    refused = 0
    for age, year, time in rng.uniform([94, 1905, 0], [97, 1916, 3], (300, 3)):
        edges = cuts(age, year, time)
        cells = [(int(age + t), int(year + t)) for t in (edges[1:] + edges[:-1]) / 2]
        empty = [cell for cell in cells if cell[1] == 1914 or cell == (98, 1908)]
        if empty:
            refused += 1
            with pytest.raises(ValueError, match="age {}, year {}, sex 'male'".format(*empty[0])):
                gapped.cumulative_hazard(age, year, time, sex="male")
        else:
            found = gapped.cumulative_hazard(age, year, time, sex="male")
            assert found == pytest.approx(full.cumulative_hazard(age, year, time, sex="male"))
    assert 30 < refused < 270


def test_the_rate_of_an_empty_cell():
    assert gapped.hazard(98, 1908, sex="female") == full.hazard(98, 1908, sex="female")
    with pytest.raises(ValueError, match="leaves empty: age 98, year 1908, sex 'male'"):
        gapped.hazard([70, 98], 1908, sex="male")
    assert np.isnan(gapped.hazard([np.nan, 70], 1914, sex=["male", None])).all()


def test_empty_cells_survive_a_round_trip():
    for table in (sx.LifeTable.from_frame(gapped.to_frame()), pickle.loads(pickle.dumps(gapped))):
        assert table.to_frame()["rate"].isna().sum() == IS_EMPTY.sum()


def cohort(last_year):
    rng = np.random.default_rng(1)
    year = rng.uniform(1906, 1912, 200)
    death = rng.exponential(4, 200)
    time = np.minimum(death, last_year - year)
    age = rng.uniform(60, 80, 200)
    return pd.DataFrame({"age": age, "year": year, "sex": "male", "t": time, "d": time == death})


def fit(data, table, model=sx.RoystonParmar, **options):
    keywords = {"life_table": table, "age": "age", "year": "year"}
    return model.from_formula("Surv(t, d) ~ 1", data, **keywords, **options).fit()


def test_follow_up_may_end_at_the_edge_of_an_empty_cell():
    data = cohort(1914)
    assert_allclose(fit(data, gapped, df=1).params, fit(data, full, df=1).params, rtol=1e-6)
    net = [fit(data, table, sx.NetSurvival).summary_frame([1, 5]) for table in (gapped, full)]
    assert_frame_equal(*net)


def test_fits_estimators_and_predictions_name_the_cell():
    message = r"leaves empty: age \d+, year 1914, sex 'male'"
    with pytest.raises(ValueError, match=message):
        fit(cohort(1916), gapped, df=1)
    with pytest.raises(ValueError, match=message):
        fit(cohort(1916), gapped, sx.NetSurvival)
    data = cohort(1914)
    with pytest.raises(ValueError, match=message):
        fit(data, gapped, df=1).predict(data.head(3), which="total_survival", times=10)


def test_an_hmd_file_may_have_a_blank_anywhere():
    text = "Death rates\nYear Age Female Male Total\n1900 70 . 0.1 0.1\n1900 71 0.2 0.3 0.2"
    table = sx.LifeTable.read_hmd(io.StringIO(text))
    assert table.hazard(70, 1900, sex="male") == 0.1
    with pytest.raises(ValueError, match="age 70, year 1900, sex 'female'"):
        table.hazard(70, 1900, sex="female")


@pytest.mark.parametrize(("country", "age", "year"), [("FIN", 98, 1901), ("BEL", 50, 1916)])
def test_real_hmd_files(country, age, year):
    path = outside_path(f"files/{country}.Mx_1x1.txt")
    table = sx.LifeTable.read(path)
    rows = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".").query("Year == 2000")[:100]
    assert_allclose(table.hazard(np.arange(100), 2000, sex="male"), rows["Male"])
    with pytest.raises(ValueError, match=f"leaves empty: age {age}, year {year}"):
        table.hazard(age, year, sex=["female", "male"])
