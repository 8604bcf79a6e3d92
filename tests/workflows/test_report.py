import csv
import re
from concurrent.futures import ProcessPoolExecutor
from html.parser import HTMLParser
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_excess as sx
from sm_excess.exceptions import FailedFitsWarning, ZeroTimeWarning
from sm_excess.workflows.report_lines import merged_age_groups

BY_SEX = "Surv(time, dead) ~ sex"
TIMES = [1, 5]
COUNTS = ["patients", "deaths", "at_risk"]
ESTIMATES = [
    *("observed", "net", "net_se", "net_lower", "net_upper"),
    *(
        "standardized",
        "standardized_se",
        "standardized_lower",
        "standardized_upper",
        "cif",
        "cif_other",
    ),
]
LIMITED = ["estimate", "se", "ci_lower", "ci_upper"]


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
    table = report(registry, age_standard="ICSS1", min_count=0, **keywords).table
    assert table.columns.tolist() == [
        "sex",
        "period",
        "approach",
        "time",
        *COUNTS,
        *ESTIMATES,
        "note",
    ]
    assert set(table["period"]) <= {"all years", "2000-2002"}

    def fit(**standard):
        keywords = population | of_estimator | standard
        return sx.NetSurvival.from_formula(BY_SEX, registry, **keywords).fit()

    plain, brenner = fit(), fit(age_standard="ICSS1", age_method="brenner")
    assert_allclose(table[ESTIMATES[1:5]], plain.summary_frame(TIMES, ci_scale="loglog")[LIMITED])
    assert_allclose(table[ESTIMATES[5:9]], brenner.summary_frame(TIMES, ci_scale="loglog")[LIMITED])
    for which in ("observed", "cif", "cif_other"):
        assert_allclose(table[which], plain.summary_frame(TIMES, which=which)["estimate"])
    risk = plain.risk_table(TIMES)
    assert table["at_risk"].tolist() == risk["at_risk"].tolist()
    assert table["deaths"].tolist() == risk["events"].groupby("sex").cumsum().tolist()
    assert table["patients"].tolist()[::2] == plain.risk_table([0])["at_risk"].tolist()
    assert set(table["note"]) == {""}


@pytest.mark.parametrize("months", [None, 1, 12])
def test_cohorts_periods_totals_and_landmarks_together(registry, population, report, months):
    if months:
        registry = registry.assign(time=np.floor(registry["time"] * 12 / months) * months / 12)
    span = (1998, 2003)
    asked = {"cohorts": [span], "periods": [span], "totals": ["sex"], "given": [0, 1.5]}
    table = report(registry, age_standard="ICSS1", min_count=0, **asked).table
    assert table["sex"].unique().tolist() == ["female", "male", "All"]
    assert set(table["period"]) == {"1998-2002"}
    assert table[["approach", "given", "time"]][:4].to_numpy().tolist() == [
        *(["cohort", 0, 1], ["cohort", 0, 5], ["cohort", 1.5, 5], ["period", 0, 1])
    ]
    for (sex, approach), lines in table.query("sex != 'male'").groupby(["sex", "approach"]):
        rows = registry if sex == "All" else registry[registry["sex"] == sex]
        own = {"period": span} if approach == "period" else {"subset": "1998 <= year < 2003"}
        plain, brenner = (
            sx.NetSurvival.from_formula(
                "Surv(time, dead) ~ 1", rows, **population, **own, **more
            ).fit()
            for more in ({}, {"age_standard": "ICSS1", "age_method": "brenner"})
        )
        for landmark, part in lines.groupby("given"):
            at = {"times": part["time"].tolist(), "given": landmark}
            for columns, fit in ((ESTIMATES[1:5], plain), (ESTIMATES[5:9], brenner)):
                assert_allclose(part[columns], fit.summary_frame(**at, ci_scale="loglog")[LIMITED])
            for which in ("observed", "cif", "cif_other"):
                assert_allclose(part[which], plain.summary_frame(**at, which=which)["estimate"])
        assert lines["deaths"].iloc[-1] == plain.risk_table([1.5, 5])["events"].iloc[-1]


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([["sex"], ["stage"], ["sex", "stage"]]))
def test_no_sum_of_shown_counts_gives_a_withheld_one(registry, report, seed, totals):
    data = registry.sample(120, random_state=seed)
    table = report(data, "Surv(time, dead) ~ sex + stage", totals=totals).table
    for time, name in product(TIMES, COUNTS):
        lines = table[table["time"] == time]
        keys = lines[["sex", "stage"]].to_numpy()
        is_cell = (keys != "All").all(axis=1)
        has = ((keys[:, None] == keys[is_cell]) | (keys[:, None] == "All")).all(axis=2)
        known = has[lines[name].notna()].astype(float)
        is_derived = np.isclose(np.diag(np.linalg.pinv(known) @ known), 1)
        assert is_derived.tolist() == lines[name][is_cell].notna().tolist()


@pytest.mark.parametrize(("sizes", "total"), [([40, 3], -1), ([40, 2, 2], -1), ([40, 3, 3], 46)])
def test_a_total_is_shown_if_several_small_groups_hide_each_other(report, sizes, total):
    data = followed([0.5] * sum(sizes), area=np.repeat(np.arange(len(sizes)), sizes))
    table = report(data, "Surv(time, dead) ~ area", totals="area", times=[1]).table
    assert table["patients"].fillna(-1).tolist() == [40, *[-1] * (len(sizes) - 1), total]


def test_conditional_lines_do_not_give_the_few_deaths_before_the_landmark(report):
    table = report(followed([0.5] * 2 + [3] * 10, [6] * 30), times=[5], given=[0, 1]).table
    assert table["deaths"].fillna(-1).tolist() == [12, -1]
    assert table[["observed", "net"]].notna().to_numpy().tolist() == [[1, 1], [0, 0]]


def test_a_period_does_not_give_the_number_at_risk_that_a_cohort_withholds(report):
    data = followed([0.5] * 2, [8] * 88, year=[2000.5] * 40 + [2005.5] * 50)
    table = report(data, times=[5], cohorts=[(2000, 2005)], periods=[(2005, 2010)]).table
    assert table[["patients", "at_risk"]].fillna(-1).to_numpy().tolist() == [[40, -1], [50, -1]]


def test_the_page_says_what_each_line_is(registry, report, tmp_path):
    asked = {"cohorts": [(1995, 2000)], "periods": [(1995, 2000)], "totals": "sex", "given": [1]}
    found = report(registry, times=[3], **asked)
    found.to_json(tmp_path / "report.json")
    sx.load_json(tmp_path / "report.json").to_html(tmp_path / "page.html")
    text = re.sub(r"\s+", " ", " ".join(Page(tmp_path / "page.html").texts))
    assert "among those alive at 1 year" in text and "any sex" in text
    for line in found.table.itertuples():
        net, error = (f"{100 * value:.1f}" for value in (line.net, line.net_se))
        assert re.search(rf"1995-1999 {line.approach} 1 3 {net} \(\S+\) {error} ", text)


def test_small_numbers_are_withheld_at_their_limits(registry, report):
    people = registry.head(59).assign(
        sex=["female"] * 29 + ["male"] * 30, dead=1, age=60, year=2000
    )
    people["time"] = np.r_[[6.0] * 29, [0.5] * 20, 1.0, [6.0] * 9]
    table = report(people, times=[1, 2], min_count=0).table
    few, dwindled = "Fewer than 30 patients.", "Fewer than 10 at risk."
    assert table["note"].tolist() == [few, few, "", dwindled]
    assert table["at_risk"].tolist() == [29, 29, 10, 9]
    assert table[ESTIMATES].isna().all(axis=1).tolist() == [True, True, False, True]
    assert report(people, times=[1, 2], min_patients=0, min_at_risk=0).table["net"].notna().all()


def followed(deaths, censored=(), **columns):
    times = {"time": [*deaths, *censored], "dead": [1] * len(deaths) + [0] * len(censored)}
    return pd.DataFrame(times | {"age": 60, "year": 2000.5, "sex": "male"} | columns)


@pytest.mark.parametrize(
    ("deaths", "censored", "expected"),
    [
        ([0.5] * 5 + [1.5] * 5, [3] * 30, [[40, 5, 35], [40, 10, 30]]),
        ([0.5] * 4 + [1.5] * 6, [3] * 30, [[40, -1, -1], [40, 10, 30]]),
        ([0.5] * 9 + [1.5] * 1, [3] * 30, [[40, 9, 31], [40, -1, -1]]),
        ([0.5] * 30 + [1.5] * 7, [3] * 3, [[40, 30, 10], [40, -1, -1]]),
        ([0.5] * 10, [1.5] * 2 + [3] * 28, [[40, 10, 30], [40, 10, -1]]),
        ([0.5] * 10 + [1.5] * 8, [1.5] * 2 + [3] * 20, [[40, 10, 30], [40, 18, -1]]),
        ([1.5], [], [[-1, -1, -1], [-1, -1, -1]]),
    ],
)
def test_small_counts_and_their_complements_are_withheld(report, deaths, censored, expected):
    data = followed(deaths, censored)
    table = report(data, times=[1, 2], min_patients=0, min_at_risk=0).table
    assert table[COUNTS].fillna(-1).to_numpy().tolist() == expected
    assert table["net"].isna().all() == (len(data) < 5)
    for name in ("observed", "cif", "cif_other"):
        assert table[name].isna().tolist() == table["deaths"].isna().tolist()
    assert report(data, times=[1, 2], min_count=1).table[COUNTS].notna().all(axis=None)


def test_no_two_counts_in_a_saved_report_differ_by_a_small_one(registry, report, tmp_path):
    formula, cohorts = "Surv(time, dead) ~ stage + dep", [(1990, 2003), (1990, 2004)]
    report(registry, formula, times=[1, 2.5, 10], cohorts=cohorts, min_count=8).to_json(
        tmp_path / "f"
    )
    shown = 0
    for group in sx.load_json(tmp_path / "f")._groups:
        series = [
            group.table[name][group.table["time"] == time]
            for time in (1, 2.5, 10)
            for name in COUNTS
        ]
        for period, lines in group.table.groupby("period"):
            at_risk = [
                *lines["at_risk"],
                *group.curves[group.curves["period"] == period]["at_risk"],
            ]
            series += [[*lines["patients"], *counts] for counts in (lines["deaths"], at_risk)]
        for counts in series:
            known = {0, *pd.Series(counts).dropna()}
            assert not any(abs(a - b) < 8 for a, b in combinations(known, 2))
            shown += len(known) - 1
    assert shown > 100


def test_a_cohort_is_not_the_sum_of_its_parts_and_a_few_more(report):
    data = followed([0.5] * 62, year=[2000.5] * 30 + [2001.5] * 30 + [2002.5] * 2)
    table = report(data, times=[1], cohorts=[(2000, 2001), (2001, 2002), (2000, 2003)]).table
    assert table["patients"].fillna(-1).tolist() == [30, 30, -1]


def test_limits_are_log_log(report):
    line = report(followed(np.linspace(0.1, 0.9, 6), [3] * 30), times=[1]).table.iloc[0]
    lower, estimate, upper = np.log(-np.log(line[["net_lower", "net", "net_upper"]].tolist()))
    assert lower - estimate == pytest.approx(estimate - upper)
    assert line["net_upper"] < 1


def test_an_estimate_that_one_patient_carries_is_withheld(report):
    """By ten years a man of 95 weighs more than 40 men of 50 together."""
    data = followed([0.5] * 10, [12] * 41, age=[50] * 50 + [95])
    table = report(data, times=[1, 10]).table
    assert table["at_risk"].tolist() == [41, 41]
    assert table["net"].notna().tolist() == [True, False]
    # Three men of 80 carry the 29% of the standard that is 75 or older.
    table = report(
        followed([0.5] * 10, [3] * 33, age=[50] * 40 + [80] * 3), times=[1], age_standard="ICSS1"
    ).table
    assert table[["net", "standardized"]].notna().iloc[0].tolist() == [True, False]


def test_split_rows_need_an_id_and_count_as_people(registry, report):
    whole = registry.assign(id=registry.index, start=0.0)
    first = whole.assign(
        time=whole["time"].clip(upper=2), dead=whole["dead"] * (whole["time"] <= 2)
    )
    split = pd.concat([first, whole.query("time > 2").assign(start=2.0)], ignore_index=True)
    formula = "Surv(start, time, dead) ~ sex"
    with pytest.raises(ValueError, match="id="):
        report(split, formula)
    for keywords in ({"id": "id"}, {"periods": [(1998, 2003)]}):
        found, expected = (
            report(rows, formula, age_standard="ICSS1", **keywords) for rows in (split, whole)
        )
        assert_frame_equal(found.table, expected.table, rtol=1e-6)


def test_yearly_cohorts_open_on_the_latest_with_estimates(report, tmp_path):
    year = np.repeat([2000.5, 2001.5, 2002.5], 80)
    data = followed([], 2003 - year, year=year, sex=["female", "male"] * 120)
    data.loc[data.index % 80 < 20, ["time", "dead"]] = 0.2, 1
    found = report(data, cohorts=[(y, y + 1) for y in (2000, 2001, 2002)], age_standard="ICSS1")
    lines = found.table.query("sex == 'male'")
    assert (lines["note"] == "Not yet followed.").tolist() == [0, 1, 0, 1, 1, 1]
    assert lines["standardized"].isna().all()
    found.to_html(tmp_path / "page.html")
    overview = "".join(Page(tmp_path / "page.html").texts).partition("survival, 2001")[2]
    net = f"{100 * lines['net'].iloc[2]:.1f}"
    assert re.search(f"\\nmale40\\s*{net}[^a-z]*not standardised\\s*not yet followed", overview)


def test_more_than_a_thousand_areas(report):
    data = followed([0.5] * 6600, area=np.arange(6600) // 6)
    assert report(data, "Surv(time, dead) ~ area", times=[1]).table["deaths"].tolist() == [6] * 1100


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
    assert_allclose(
        table[ESTIMATES[5:9]], expected.fit().summary_frame(TIMES, ci_scale="loglog")[LIMITED]
    )
    assert table["note"].str.contains(r"without those not aged 15\+.*within 15-54").all()


def test_children_do_not_make_up_the_numbers_of_a_standardised_estimate(registry, report):
    data = registry.head(100).assign(age=np.r_[[9.0] * 71, np.linspace(40, 70, 29)])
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
    assert table["note"][0] == "Not yet followed."
    assert table["net"][2] > 1 and np.isnan(table["net_lower"][2])
    table = report(data, times=[12], min_patients=0, **options).table
    assert table["note"][2] == "Nobody at risk at some earlier time."


def test_dropped_rows_are_counted(registry, report):
    found = report(registry.assign(sex=registry["sex"].mask(registry.index < 7)))
    assert found.notes == ["7 rows with missing values dropped."]
    assert found.notes[0] in repr(found)
    found = report(registry.assign(sex=registry["sex"].mask(registry.index < 1)))
    assert found.notes == ["Fewer than 5 rows with missing values dropped."]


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
        ({"given": [0, 5]}, "before the last"),
        ({"given": [np.nan]}, "given"),
        ({"totals": ["stage"]}, "formula's variables"),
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
    made = report(registry.head(300), min_count=0)
    made.to_json(tmp_path / "report.json")
    loaded = sx.load_json(tmp_path / "report.json")
    assert_frame_equal(loaded.table, made.table)
    made.to_html(tmp_path / "made.html")
    loaded.to_html(tmp_path / "loaded.html")
    assert (tmp_path / "made.html").read_text() == (tmp_path / "loaded.html").read_text()
    curves = loaded._groups[0].curves
    assert "deaths" not in curves
    assert curves.dropna(subset="at_risk")["time"].tolist() == [0, 1, 2, 3, 4, 5]


def test_a_curve_dates_no_death(report, tmp_path):
    pages = []
    for deaths in ([0.3, 2.5], [0.8, 4.1]):
        found = report(followed(deaths, [6] * 38))
        found.to_json(tmp_path / "report.json")
        pages.append(sx.load_json(tmp_path / "report.json")._groups[0].curves)
    assert_frame_equal(*pages)
    ends = [1, *found.table["net"]]
    assert_allclose(pages[0]["net"], np.interp(pages[0]["time"], [0, 1, 5], ends), atol=1e-4)


def test_a_curve_of_many_deaths_keeps_its_shape(registry, report):
    smoothed, whole = (report(registry, min_count=n)._groups[0].curves["net"] for n in (5, 1))
    assert_allclose(smoothed, whole, atol=0.01)


def test_one_early_entrant_does_not_bridge_a_gap(registry, population, report):
    late = registry[registry["time"] > 2].assign(entry=2.0)
    data = pd.concat([late, late[:1].assign(entry=0.9)], ignore_index=True)
    formula = "Surv(entry, time, dead) ~ 1"
    line = report(data, formula, id=data.index, times=[5]).table.iloc[0]
    assert np.isnan(line["net"]) and "Nobody at risk at some earlier time" in line["note"]
    for model in (
        sx.NetSurvival.from_formula(formula, data, **population),
        sx.CumulativeIncidence.from_formula(formula, data),
    ):
        with pytest.warns(sx.exceptions.DelayedEntryWarning, match="from time 0 to 0.9"):
            assert model.fit().summary_frame([0.5, 5]).isna().all(axis=None)


def test_completed_years_are_not_yet_followed_where_exact_times_are_not(registry, report):
    data = registry[registry["year"] < 1999.99]
    left = 1999.99 - data["year"]
    data = data.assign(
        time=data["time"].clip(upper=left), dead=data["dead"] * (data["time"] < left)
    )
    for times in (data["time"], np.floor(data["time"])):
        table = report(data.assign(time=times), cohorts=[(1999, 2000)], times=[1]).table
        assert table["note"].str.startswith("Not yet followed.").all()


def test_a_few_patients_may_have_no_deaths(report):
    table = report(followed([], [6] * 40)).table
    assert table[["deaths", "observed"]].to_numpy().tolist() == [[0, 1], [0, 1]]


def test_the_life_table_must_cover_each_window_and_group(registry, us_table):
    is_early = np.arange(len(registry)) < 100
    data = registry.assign(year=registry["year"] - 45 * is_early, early=is_early)
    rates = us_table.to_frame().query("year >= 1985")
    keywords = {"life_table": sx.LifeTable.from_frame(rates), "age": "age", "year": "year"}
    cohorts = [(1940, 1965), (1990, 2000)]
    with pytest.warns(sx.exceptions.ExtrapolationWarning):
        table = sx.survival_report(
            "Surv(time, dead) ~ 1", data, cohorts=cohorts, times=[5], **keywords
        ).table
        with pytest.raises(ValueError, match="For early = True: .* outside the life table"):
            sx.NetSurvival.from_formula("Surv(time, dead) ~ early", data, **keywords).fit()
    assert table["net"].isna().tolist() == [True, False]
    assert table["note"][0].startswith("The life table does not cover")


def test_the_page_gives_no_standard_error_of_0_where_nobody_died(us_table, tmp_path):
    data = pd.DataFrame({"time": 2.0, "dead": False, "age": np.arange(20, 60), "sex": "male"})
    keywords = {"life_table": us_table, "age": "age", "year": np.full(40, 2000), "times": [1]}
    sx.survival_report("Surv(time, dead) ~ 1", data, **keywords).to_html(tmp_path / "page.html")
    assert "<td><span>&#8211;</span></td>" in (tmp_path / "page.html").read_text()


def test_the_page_names_no_keyword(registry, report, tmp_path):
    data = registry.assign(time=registry["time"].mask(registry.index < 40, 0))
    with pytest.warns(ZeroTimeWarning):
        report(data, completed=False).to_html(tmp_path / "page")
    assert "moved to half the smallest positive time." in " ".join(Page(tmp_path / "page").texts)


def test_the_table_is_written_for_a_european_spreadsheet(registry, report, tmp_path):
    made = report(registry)
    made.to_csv(tmp_path / "table", sep=";", decimal=",")
    assert_allclose(pd.read_csv(tmp_path / "table", sep=";", decimal=",")["net"], made.table["net"])
    assert "0." not in (tmp_path / "table").read_text()


def test_counts_are_printed_whole_beside_withheld_ones(registry, report):
    made = report(registry.assign(group=registry.index < 3), "Surv(time, dead) ~ group")
    assert made.table["patients"].isna().any()
    assert f" {len(registry) - 3} " in repr(made)


def test_a_first_year_that_rests_on_two_patients_withholds_what_follows(registry, report):
    late = registry[registry["time"] > 1].assign(entry=1.0)
    data = late.assign(entry=late["entry"].mask(late.index.isin(late.index[:2]), 0))
    asked = {"times": [5], "given": [0, 1]}
    table = report(data, "Surv(entry, time, dead) ~ 1", id=data.index, **asked).table
    assert np.isnan(table["net"][0])
    assert table["note"][0].startswith("Fewer than 10 at risk at some earlier time.")
    everyone = report(registry, "Surv(time, dead) ~ 1", **asked).table
    assert table["net"][1] == pytest.approx(everyone["net"][1])


def test_a_window_that_the_data_do_not_fill_is_noted(population):
    data = sx.datasets.simulate_registry(300, rng=0).assign(year=np.linspace(1990, 1994.9, 300))
    data["time"] = np.minimum(data["time"], 1999.9 - data["year"])
    windows = {"cohorts": [(1985, 1992), (1990, 1995)], "periods": [(1995, 2000), (1998, 2003)]}
    report = sx.survival_report(BY_SEX, data, times=[1], **windows, **population)
    assert report.notes == [
        "The cohort 1985-1991 is not all covered: the data have diagnoses from 1990 to 1994.",
        "The period 1998-2002 is not all covered: the data have follow-up from 1990 to 1999.",
    ]
    shown = report.table.dropna(subset="net")
    is_noted = shown["note"].str.contains("is not all covered")
    assert is_noted.any() and is_noted.equals(shown["period"].isin(["1985-1991", "1998-2002"]))


def test_overlapping_cohorts_do_not_give_a_small_count_by_subtraction(population):
    year = np.repeat([1990.5, 1992.5, 1996.5, 1999.5], [20, 62, 73, 1])
    data = sx.datasets.simulate_registry(len(year), rng=0).assign(year=year)
    cohorts = [(1990, 1995), (1995, 2000), (1990, 1999)]
    table = sx.survival_report(
        "Surv(time, dead) ~ 1", data, times=[1], cohorts=cohorts, **population
    ).table
    # 82 + 74 - 155 would be the one patient of 1999.
    assert table["patients"].dropna().tolist() == [82, 74]


def test_one_small_year_blanks_only_the_rolling_cohorts_that_hold_it(population):
    year = np.repeat(np.arange(1990.5, 1996), [2, 60, 60, 60, 60, 60])
    data = sx.datasets.simulate_registry(len(year), rng=0).assign(year=year)
    cohorts = [(y, y + 1) for y in range(1990, 1996)] + [(y, y + 3) for y in range(1990, 1994)]
    report = sx.survival_report("Surv(time, dead) ~ 1", data, cohorts=cohorts, **population)
    patients = report.table.groupby("period")["patients"].first()
    assert list(patients.index[patients.isna()]) == ["1990", "1990-1992"]


def test_a_cohort_that_outlasts_the_data_is_not_subtracted_from_the_last_period(population):
    # One patient of 1994 dies in the period, within a year of diagnosis.
    year = np.r_[1994.9, np.linspace(1995.1, 1997.9, 99)]
    data = sx.datasets.simulate_registry(100, rng=0).assign(year=year)
    data = data.assign(time=np.where(data.index < 30, 0.5, 1999.95 - year), dead=data.index < 30)
    windows = {"cohorts": [(1995, 2005)], "periods": [(1995, 2000)]}
    report = sx.survival_report("Surv(time, dead) ~ 1", data, times=[1], **windows, **population)
    assert report.table["deaths"].isna().any()


def test_no_estimate_or_curve_gives_back_a_few_deaths(population, tmp_path):
    data = sx.datasets.simulate_registry(20_000, rng=0).query("age < 60 and stage == 'A'")
    asked = {"formula": "Surv(time, dead) ~ area", "data": data.assign(area=data.index % 20)}
    asked |= {"times": [1, 5], "given": [0, 1], **population}
    shown, true = sx.survival_report(**asked), sx.survival_report(**asked, min_count=1).table
    in_first_year = true.groupby("area")["deaths"].transform("first")
    is_early = (true["given"] == 1) & in_first_year.between(1, 4)
    is_few = (true["deaths"].between(1, 4) | is_early) & true["net"].notna()
    assert is_few.sum() > 5
    assert shown.table.loc[is_few, "observed":"cif_other"].isna().all(axis=None)
    assert shown.table["note"][is_few].str.match("Fewer than 5 (earlier )?deaths.").all()
    assert_allclose(shown.table["net"][~is_few], true["net"][~is_few])
    for area in true["area"][is_few & (true["given"] == 0) & (true["time"] == 1)]:
        drawn = shown._groups[area].curves.set_index("time")["net"].get(1.0, np.nan)
        withheld = true.query("area == @area and given == 0 and time == 1")["net"].item()
        assert not abs(drawn - withheld) < 1e-4
    shown.to_html(tmp_path / "report.html")
    assert "Fewer than 5 deaths." in (tmp_path / "report.html").read_text()
