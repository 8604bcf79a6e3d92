import copy
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_excess as sx

MEASURES = ["net", "observed", "expected", "cif", "cif_other", "life_years_lost"]
OPTIONS = {
    "plain": {},
    "traditional": {"age_standard": {0: 1, 70: 1}},
    "brenner": {"age_standard": "ICSS1", "age_method": "brenner", "period": (1995, 2000)},
    "breaks": {"breaks": np.arange(0, 5.1, 0.5), "weights": "weight"},
    "clustered": {},
}


@pytest.fixture(scope="module", params=[*OPTIONS, "incidence"])
def results(request, registry, us_table):
    data = registry.head(800)
    if request.param == "incidence":
        return sx.CumulativeIncidence.from_formula(
            "Surv(time, cause) ~ sex", data, cause="all"
        ).fit()
    keywords = {"life_table": us_table, "age": "age", "year": "year"} | OPTIONS[request.param]
    model = sx.NetSurvival.from_formula("Surv(time, dead) ~ sex", data, **keywords)
    return model.fit(*["cluster", {"groups": "dep"}] if request.param == "clustered" else [])


def assert_same_tables(copies, original, times):
    is_net = "NetSurvival" in type(original).__name__
    for keywords in [{}, *({"which": which} for which in MEASURES[1:] if is_net)]:
        wanted = original.summary_frame(times, **keywords)
        for each in copies:
            found = each.summary_frame(times, **keywords)
            assert_frame_equal(found, wanted, rtol=1e-3 if keywords else 1e-6)
    for each in copies:
        assert_frame_equal(each.risk_table(times), original.risk_table(times))


def test_copies_keep_everything(results):
    for other in (pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
        assert_frame_equal(other.summary_frame([1.234]), results.summary_frame([1.234]))
        assert str(other.summary()) == str(results.summary())


def test_a_file_without_rows_has_the_summarys_times_only(results, registry, tmp_path):
    results.to_json(tmp_path / "curves.json")
    results.save(tmp_path / "curves", remove_data=True)
    copies = sx.load_json(tmp_path / "curves.json"), sx.load(tmp_path / "curves")
    assert_same_tables(copies, results, results.risk_table().index.unique("time"))
    summary = str(results.summary())
    for loaded in copies:
        assert str(loaded.summary()) == summary
        assert not loaded.summary_frame().index.isin(registry["time"], "time").any()


def test_a_shared_file_shows_no_small_group_and_no_patients_time(registry, us_table, tmp_path):
    data = registry.head(300).assign(site="colon", entry=0.0)
    data["time"] *= 0.9137 / data["time"].max()
    data.loc[:3, ["site", "entry", "time", "dead", "cause"]] = "eye", 0.31415, 0.65432, 1, 1
    keywords = {"life_table": us_table, "age": "age", "year": "year"}
    with pytest.warns(sx.exceptions.DelayedEntryWarning):
        fits = [
            sx.NetSurvival.from_formula("Surv(entry, time, dead) ~ site", data, **keywords).fit(),
            sx.CumulativeIncidence.from_formula(
                "Surv(entry, time, cause) ~ site", data, cause="all"
            ).fit(),
        ]
    for res in fits:
        res.to_json(tmp_path / "curves.json")
        loaded = sx.load_json(tmp_path / "curves.json")
        assert loaded.summary_frame([0, 0.8]).loc["eye"].isna().all(axis=None)
        assert loaded.risk_table().loc["eye"].isna().all(axis=None)
        assert_allclose(*(each.summary_frame([0.8]).loc["colon"] for each in (loaded, res)))
        assert "No. Observations: 296" in " ".join(str(loaded.summary()).split())
        text = (tmp_path / "curves.json").read_text()
        assert not re.search(r"0\.(9137|314[12]5?|65432?)\b", text)


def test_a_grid_keeps_those_times_only(results, tmp_path):
    results.to_json(tmp_path / "curves.json", times=[1, 2.5])
    loaded = sx.load_json(tmp_path / "curves.json")
    assert_same_tables([loaded], results, [1, 2.5])
    assert_frame_equal(loaded.summary_frame(), results.summary_frame([1, 2.5]))
    assert str(loaded.summary()) == str(results.summary([1, 2.5]))
    assert loaded.plot().lines[0].get_xdata().tolist() == [0, 1, 2.5]
    with pytest.raises(ValueError, match="known at the times 0.0, 1.0, 2.5 only"):
        loaded.summary_frame([2])
    with pytest.raises(ValueError, match="needs the rows|independent"):
        loaded.test()


def test_conditional_survival_without_rows_is_right_or_refused(registry, us_table, tmp_path):
    keywords = {"life_table": us_table, "age": "age", "year": "year"}
    res = sx.NetSurvival.from_formula("Surv(time, dead) ~ sex", registry, **keywords).fit()
    res.save(tmp_path / "curves", times=[1, 5])
    loaded = sx.load(tmp_path / "curves")
    assert_frame_equal(loaded.summary_frame([1, 5], given=1), res.summary_frame([1, 5], given=1))
    with pytest.raises(ValueError, match="given= needs the rows"):
        loaded.summary_frame([5], given=1, which="cif")


def test_years_lost_are_withheld_where_they_would_date_a_death(registry, us_table, tmp_path):
    data = registry.head(40).assign(time=[0.5] * 5 + [1.3712] + [12] * 34, dead=[1] * 6 + [0] * 34)
    keywords = {"life_table": us_table, "age": 30, "year": 1990}
    res = sx.NetSurvival.from_formula("Surv(time, dead) ~ 1", data, **keywords).fit()
    res.to_json(tmp_path / "curves.json", times=[1, 2, 3])
    loaded = sx.load_json(tmp_path / "curves.json")
    with pytest.warns(sx.exceptions.UndefinedEstimateWarning, match="1 to 4 deaths"):
        lost = loaded.summary_frame(which="life_years_lost")
    assert lost["estimate"][1] == pytest.approx(5 * 0.5 / 40, abs=0.002)
    assert lost.loc[2:].isna().all(axis=None)
    assert_frame_equal(loaded.summary_frame(), res.summary_frame([1, 2, 3]))


@pytest.mark.parametrize("kind", ["groups", "standard", "report"])
def test_quantile_groups_leave_no_extreme_in_a_file(registry, us_table, tmp_path, kind):
    data = registry.head(400).copy()
    data.loc[0, "age"] = 101.37
    data["band"] = pd.qcut(data["age"], 2)
    keywords = {"life_table": us_table, "age": "age", "year": "year"}
    formula = "Surv(time, dead) ~ band"
    if kind == "standard":
        formula, keywords["standardize"] = "Surv(time, dead) ~ 1", "band"
    if kind == "report":
        made = sx.survival_report(formula, data, **keywords)
    else:
        made = sx.NetSurvival.from_formula(formula, data, **keywords).fit()
    made.to_json(tmp_path / "curves.json")
    assert "101.37" not in (tmp_path / "curves.json").read_text()
