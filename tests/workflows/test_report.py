import csv
import re
from concurrent.futures import ProcessPoolExecutor
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_excess as sx
from sm_excess.exceptions import FailedFitsWarning
from sm_excess.workflows.report.lines import merged_age_groups

BY_SEX = "Surv(time, dead) ~ sex"
TIMES = [1, 5]
ESTIMATES = [
    *("observed", "net", "net_lower", "net_upper"),
    *("standardized", "standardized_lower", "standardized_upper", "cif", "cif_other"),
]
LIMITED = ["estimate", "ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def population(us_table):
    return {"life_table": us_table, "age": "age", "year": "year"}


@pytest.fixture(scope="module")
def report(population):
    def make(data, formula=BY_SEX, **keywords):
        return sx.survival_report(formula, data, **population, **{"times": TIMES} | keywords)

    return make


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("ascii"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


@pytest.mark.parametrize(
    ("keywords", "of_estimator"),
    [
        ({}, {}),
        ({"periods": [("2000-01-01", "2003-01-01")]}, {"period": (2000, 2003)}),
        ({"cohorts": [(2000, 2003)]}, {"subset": "2000 <= year < 2003"}),
        *[
            (shared, shared)
            for shared in (
                {"breaks": np.arange(0, 5.1, 0.25), "weights": "weight"},
                {"method": "ederer2", "freq_weights": "weight"},
            )
        ],
    ],
)
def test_the_table_has_the_estimators_numbers(registry, population, report, keywords, of_estimator):
    table = report(registry, age_standard="ICSS1", **keywords).table
    counts = ["patients", "deaths", "at_risk"]
    assert table.columns.tolist() == ["sex", "period", "time", *counts, *ESTIMATES, "note"]
    assert set(table["period"]) <= {"all years", "2000-2002"}

    def fit(**standard):
        keywords = population | of_estimator | standard
        return sx.NetSurvival.from_formula(BY_SEX, registry, **keywords).fit()

    plain, brenner = fit(), fit(age_standard="ICSS1", age_method="brenner")
    assert_allclose(table[ESTIMATES[1:4]], plain.summary_frame(TIMES)[LIMITED])
    assert_allclose(table[ESTIMATES[4:7]], brenner.summary_frame(TIMES)[LIMITED])
    for which in ("observed", "cif", "cif_other"):
        assert_allclose(table[which], plain.summary_frame(TIMES, which=which)["estimate"])
    risk = plain.risk_table(TIMES)
    assert table["at_risk"].tolist() == risk["at_risk"].tolist()
    assert table["deaths"].tolist() == risk["events"].groupby("sex").cumsum().tolist()
    assert table["patients"].tolist()[::2] == plain.risk_table([0])["at_risk"].tolist()
    assert set(table["note"]) == {""}


def test_small_numbers_are_withheld_at_their_limits(registry, report):
    people = registry.head(59).assign(sex=["female"] * 29 + ["male"] * 30, dead=1)
    people["time"] = np.r_[[6.0] * 29, [0.5] * 20, 1.0, [6.0] * 9]
    table = report(people, times=[1, 2]).table
    few, dwindled = "Fewer than 30 patients.", "Fewer than 10 at risk."
    assert table["note"].tolist() == [few, few, "", dwindled]
    assert table["at_risk"].tolist() == [29, 29, 10, 9]
    assert table[ESTIMATES].isna().all(axis=1).tolist() == [True, True, False, True]
    assert report(people, times=[1, 2], min_patients=0, min_at_risk=0).table["net"].notna().all()


@pytest.mark.parametrize(
    ("sizes", "merged"),
    [
        ([3, 3, 3], [0, 1, 2]),
        ([0, 2, 9, 9, 9], [0, 0, 0, 1, 2]),
        ([40, 6, 3, 2, 0], [0, 1, 2, 2, 2]),
        ([9, 1, 5], [0, 1, 1]),
        ([1, 0, 1], [0, 0, 0]),
    ],
)
def test_small_age_groups_merge(sizes, merged):
    assert merged_age_groups(np.array(sizes, dtype=float)).tolist() == merged


def test_merged_groups_add_their_weights_and_children_are_left_out(registry, population, report):
    adults = pd.concat([registry.query("age >= 45"), registry.query("age < 45").head(2)])
    data = pd.concat([adults, registry.head(1).assign(age=9.0)])
    table = report(data, "Surv(time, dead) ~ 1", age_standard="ICSS1").table
    standard = {"age_standard": {15: 19, 55: 23, 65: 29, 75: 29}, "age_method": "brenner"}
    expected = sx.NetSurvival.from_formula("Surv(time, dead) ~ 1", adults, **population, **standard)
    assert_allclose(table[ESTIMATES[4:7]], expected.fit().summary_frame(TIMES)[LIMITED])
    assert table["note"].str.contains(r"without 1 patient not aged 15\+.*within 15-54").all()


def test_children_do_not_make_up_the_numbers_of_a_standardised_estimate(registry, report):
    data = registry.head(100).assign(age=np.r_[[9.0] * 71, [60.0] * 29])
    table = report(data, "Surv(time, dead) ~ 1", age_standard="ICSS1").table
    assert table["net"].notna().all()
    assert table["standardized"].isna().all()


def test_the_standard_may_differ_by_group(registry, report):
    table = report(registry, age_standard={"sex": {"male": "ICSS3", None: "ICSS1"}}).table
    assert_frame_equal(table[:2], report(registry, age_standard="ICSS1").table[:2])
    assert_frame_equal(table[2:], report(registry, age_standard="ICSS3").table[2:])
    with pytest.warns(UserWarning, match="names 'Male'"):
        report(registry, age_standard={"sex": {"Male": "ICSS3", None: "ICSS1"}})


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("time", -1, "negative"), ("time", "soon", "numbers"), ("sex", "other", "life table")],
)
def test_one_bad_group_loses_no_other(registry, report, tmp_path, column, value, message):
    data, formula = registry.astype({column: object}), "Surv(time, dead) ~ stage"
    data.loc[data["stage"].eq("B").idxmax(), column] = value
    with pytest.warns(FailedFitsWarning, match=f"stage = B: .*{message}"):
        found = report(data, formula)
    is_bad = found.table["stage"] == "B"
    assert found.table["note"][is_bad].str.startswith("Not estimated").all()
    assert found.table[ESTIMATES][is_bad].isna().all(axis=None)
    assert_allclose(found.table["net"][~is_bad], report(registry, formula).table["net"][~is_bad])
    found.to_html(tmp_path / "page.html")
    assert any("Not estimated" in text for text in Page(tmp_path / "page.html").texts)


def test_a_bad_row_is_named_in_the_warning_and_in_no_file(registry, report, tmp_path):
    data = registry.astype({"time": object}).rename(index="SECRET{}".format)
    first, second = (data["stage"].eq(stage).idxmax() for stage in "BC")
    data.loc[[first, second], "time"] = [-1, "SECRET name"]
    with pytest.warns(FailedFitsWarning, match=f"(?s)B: .*{first}.*C: .*SECRET name"):
        found = report(data, "Surv(time, dead) ~ stage")
    for write in (found.to_html, found.to_csv, found.to_json, found.save):
        write(tmp_path / "file")
        assert b"SECRET" not in (tmp_path / "file").read_bytes()


def test_no_deaths_an_empty_period_and_a_gap(registry, report):
    survivors = (
        registry.query("age < 60").head(40).assign(year=1995.5, time=15, dead=0, sex="female")
    )
    data = pd.concat([survivors, registry.query("sex == 'male'")])
    options = {"periods": [(1980, 1990), (1995, 2005), (2005, 2009)], "age_standard": "ICSS1"}
    table = report(data, times=[1, 12], **options).table[:6]
    assert table["observed"].fillna(0).tolist() == [0, 0, 1, 0, 0, 0]
    assert table["note"][2].endswith("No deaths, so no interval.")
    table = report(data, times=[12], min_patients=0, **options).table
    assert table["note"][2] == "Nobody at risk from time 0 to 9.5."


def test_dropped_rows_are_counted(registry, report):
    found = report(registry.assign(sex=registry["sex"].mask(registry.index < 7)))
    assert found.notes == ["7 rows with missing values dropped."]
    assert found.notes[0] in repr(found)


def test_processes_give_the_same_table_and_progress_shows(registry, report, capsys):
    with ProcessPoolExecutor(1) as executor:
        table = report(registry, executor=executor, progress=True).table
    assert_frame_equal(table, report(registry).table)
    assert "100%" in capsys.readouterr().err


def test_labels_stay_text_and_the_page_stands_alone(registry, report, tmp_path):
    labels = {"A": "<script>alert(1)</script>", "B": "=1+1", "C": '-"Å";@x', "D": "a & b"}
    data = registry.assign(stage=registry["stage"].map(labels))
    periods = [(1996, 2000), (2000, 2004)]
    found = report(data, "Surv(time, dead) ~ stage", periods=periods, age_standard="ICSS2")
    before = found.table.copy()
    found.to_html(tmp_path / "page.html", title="<b>2024</b>")
    page = Page(tmp_path / "page.html")
    assert {*labels.values(), "<b>2024</b>"} <= set(page.texts)
    assert not {"script", "b", "img", "link"} & {tag for tag, _ in page.tags}
    assert all(found.get("href", "#").startswith("#") for _, found in page.tags)
    assert sum(found.get("role") == "img" for _, found in page.tags) == 8
    text = "".join(page.texts)
    line = found.table.iloc[0]
    assert f"{100 * line['net']:.1f} ({100 * line['net_lower']:.1f}" in text
    assert re.search("Pohar Perme.*period estimates.*ICSS2.*fewer than 30", text, re.DOTALL)

    found.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        written = {row["stage"] for row in csv.DictReader(file)}
    assert written == {labels["A"], "'=1+1", '\'-"Å";@x', "a & b"}
    assert_allclose(pd.read_csv(tmp_path / "table.csv")[ESTIMATES], before[ESTIMATES])
    assert_frame_equal(found.table, before)


def test_what_is_withheld_leaves_no_trace_in_the_page(registry, us_table, tmp_path):
    """Ages and rates move withheld estimates but no count, so the page must not depend on them."""
    few = registry.head(20).assign(stage="few")
    late = registry.head(40).assign(stage="late", time=np.r_[np.linspace(0.1, 1.9, 35), [8.0] * 5])
    files = []
    for shift in (0, 1):
        data = pd.concat([few.assign(age=few["age"] - 9 * shift), late], ignore_index=True)
        rates = us_table.to_frame()
        # Only the last five patients, after their second year, meet the changed rates.
        data["year"] = 2000.0
        rates.loc[rates["year"] >= 2002, "rate"] *= 1 + shift
        keywords = {"life_table": sx.LifeTable.from_frame(rates), "age": "age", "year": "year"}
        found = sx.survival_report(
            "Surv(time, dead) ~ stage", data, age_standard="ICSS1", **keywords
        )
        found.to_html(tmp_path / "page.html")
        files.append((tmp_path / "page.html").read_text())
        assert found.table["net"].notna().tolist() == [False] * 3 + [True, False, False]
    assert files[0] == files[1]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"periods": (1990, 1995)}, "list of pairs"),
        ({"periods": [(1995, 1990)]}, "start before"),
        ({"period": (1990, 1995)}, "periods="),
        ({"periods": [(1990, 1995)], "cohorts": [(1990, 1995)]}, "not both"),
        ({"min_patient": 5}, "Did you mean 'min_patients'"),
        ({"min_at_risk": -1}, "at least 0"),
        ({"times": np.arange(1000)}, "limit is 200"),
        ({"age_standard": {"site": {None: "ICSS1"}}}, "formula's variables"),
        ({"age_standard": {"sex": {"male": "ICSS1"}}}, "none for the sex 'female'"),
        ({"formula": "Surv(-time, dead) ~ sex"}, "negative"),
        ({"formula": "Surv(time, dead == 7) ~ sex"}, "deaths"),
    ],
)
def test_a_mistake_for_all_groups_is_an_error(registry, report, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        report(registry, **keywords)


def test_a_saved_report_writes_the_same_page_and_dates_no_death(report, registry, tmp_path):
    made = report(registry.head(300))
    made.to_json(tmp_path / "report.json")
    loaded = sx.load_json(tmp_path / "report.json")
    assert_frame_equal(loaded.table, made.table)
    made.to_html(tmp_path / "made.html")
    loaded.to_html(tmp_path / "loaded.html")
    assert (tmp_path / "made.html").read_text() == (tmp_path / "loaded.html").read_text()
    curves = loaded._groups[0].curves
    assert "deaths" not in curves
    assert curves.dropna(subset="at_risk")["time"].tolist() == [0, 1, 2, 3, 4, 5]
