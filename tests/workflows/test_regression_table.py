"""`regression_table` against fits of each term, and counts made with pandas."""

import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import sm_excess as sx

RP = sx.RoystonParmar.from_formula
CRUDE, ADJUSTED = (f"{name} hazard ratio (95% CI)" for name in ("Crude", "Adjusted"))


def cell(res, name):
    return "{:.2f} ({:.2f} to {:.2f})".format(*res.exp_params().loc[name])


@pytest.fixture(scope="module")
def data(gbsg):
    bands = pd.cut(gbsg["age"], [0, 45, 60, np.inf], right=False)
    return gbsg.assign(agegrp=bands, nodes=gbsg["nodes"].mask(gbsg.index % 10 == 0))


def test_crude_and_adjusted_are_of_the_same_rows(data):
    res = RP("Surv(years, status) ~ nodes + agegrp + hormon", data, df=2).fit()
    table, complete = sx.regression_table({"Adjusted": res}, crude=True).to_frame(), data.dropna()
    levels = [("agegrp", level) for level in ("0 to <45", "45 to <60", "60 or more")]
    assert table.index.tolist() == [("nodes", ""), *levels, ("hormon", "0"), ("hormon", "1")]
    counts = complete.groupby("agegrp", observed=True)["status"].agg(["size", "sum"])
    assert (
        table.loc["agegrp", ["Patients", "Events"]].astype(int).values.tolist()
        == counts.values.tolist()
    )

    alone = RP("Surv(years, status) ~ agegrp", complete, df=2).fit()
    for column, fit in ((CRUDE, alone), (ADJUSTED, res)):
        expected = [cell(fit, name) for name in fit.params.filter(like="agegrp").index]
        assert table.loc["agegrp", column].tolist() == ["1 (reference)", *expected]
    pvalue = res.wald_test_terms().table.loc["agegrp", "pvalue"]
    assert table.loc["agegrp", "Adjusted p"].tolist() == [f"{pvalue:.3f}", "", ""]


def test_crude_ratios_keep_the_clusters_and_drop_other_covariates(data):
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": data.index % 12}}
    res = RP("Surv(years, status) ~ hormon + ns(age, 3) + size", data, tvc="size").fit(**fit)
    table = sx.regression_table(res, crude=True).to_frame()
    alone = RP("Surv(years, status) ~ hormon", data).fit(**fit)
    assert table.loc[("hormon", "1"), CRUDE] == cell(alone, "hormon")
    assert table[ADJUSTED].tolist()[2:] == ["no single ratio", "varies with time"]
    assert table.index.unique("Variable").tolist() == ["hormon", "age", "size"]


def test_competing_risks(mgus2):
    formula = "Surv(etime, event) ~ sex + mspike"
    causes = sx.CauseSpecific.from_formula(formula, mgus2, causes={2: {"formula": "age"}}).fit()
    table = sx.regression_table(causes, crude=True).to_frame()
    line = table.loc[("Cause 2", "age", "")]
    assert line.iloc[4] == cell(causes, "cause2_age")
    assert int(line["Events"]) == (mgus2.dropna(subset="mspike")["event"] == 2).sum()
    assert ("Cause 1", "age", "") not in table.index

    res = sx.FineGray.from_formula(formula, mgus2).fit()
    alone = sx.FineGray.from_formula(
        "Surv(etime, event) ~ sex", mgus2.dropna(subset="mspike")
    ).fit()
    line = sx.regression_table(res, crude=True).to_frame().loc[("sex", "male")]
    assert line.iloc[[2, 4]].tolist() == [cell(fit, "sex[T.male]") for fit in (alone, res)]


def test_pooled_fits():
    data = sx.datasets.simulate_registry(800, rng=0)
    data["stage"] = data["stage"].mask(data.index % 4 == 0)
    frames = sx.impute(data, "stage ~ age", time="time", event="dead", m=3, rng=0)
    both, alone = (
        sx.fit_imputed(sx.SurvReg, f"Surv(time, dead) ~ {terms}", frames)
        for terms in ("stage + age", "stage")
    )
    line = sx.regression_table(both, crude=True).to_frame().loc["stage"]
    assert line.loc["D"].iloc[[2, 4]].tolist() == [cell(fit, "stage[T.D]") for fit in (alone, both)]
    assert (
        line.loc["D", "Patients"] == f"{np.mean([(f['stage'] == 'D').sum() for f in frames]):.0f}"
    )
    assert line.loc["A", "Adjusted p"] == "<0.001"


def test_fits_of_other_rows_have_their_own_counts(data):
    fits = {
        terms: RP(f"Surv(years, status) ~ {terms}", data).fit() for terms in ("age", "age + nodes")
    }
    line = sx.regression_table(fits, alpha=0.1).to_frame().loc[("age", "")]
    assert line.filter(like="patients").tolist() == ["686", "617"]
    assert "age hazard ratio (90% CI)" in line


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.InfiniteEstimateWarning")
def test_a_level_without_events_has_its_profile_limit(data):
    rare = data.assign(rare=(data["status"] == 0) & (data.index % 30 == 0))
    res = RP("Surv(years, status) ~ rare", rare).fit()
    line = sx.regression_table(res).to_frame().loc[("rare", "True")]
    assert line.iloc[1:3].tolist() == ["0", cell(res, "rare[T.True]")]
    assert line.iloc[2].startswith("0.00 (0.00 to 0.")


def test_labels_stay_text(data, tmp_path):
    words = {1: "=1+1", 2: "<b>50% & $x_1$</b>", 3: "[é]"}
    res = RP("Surv(years, status) ~ kind", data.assign(kind=data["grade"].map(words))).fit()
    table, seen = sx.regression_table({"@fit": res}, labels={"kind": "<i>"}), []
    parser = HTMLParser()
    parser.handle_data = seen.append
    parser.feed(table.to_html())
    assert {"<i>", *words.values()} <= set(seen)
    assert r"\textless{}b\textgreater{}50\% \& \$x\_1\$" in table.to_latex()
    table.to_csv(tmp_path / "table.csv")
    read = pd.read_csv(tmp_path / "table.csv", encoding="utf-8-sig")
    assert set(read["Level"]) == {"'=1+1", words[2], words[3]}
    assert read.columns[-1] == "'@fit p"

    file = io.BytesIO()
    table.to_json(file)
    assert sx.load_json(io.BytesIO(file.getvalue())).to_html() == table.to_html()


def test_without_data_there_are_ratios_but_no_counts_and_no_crude(data):
    res = RP("Surv(years, status) ~ agegrp", data).fit()
    whole = sx.regression_table(res).to_frame()
    res.remove_data()
    expected = whole.assign(Patients="", Events="")
    assert sx.regression_table(res).to_frame().values.tolist() == expected.values.tolist()
    with pytest.raises(ValueError, match="remove_data"):
        sx.regression_table(res, crude=True)


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.FitWarning")
@pytest.mark.parametrize(
    ("model", "terms", "options", "message"),
    [
        (sx.MixtureCure, "age", {}, "not ratios"),
        (sx.RoystonParmar, "1", {}, "no term"),
        (sx.RoystonParmar, "age", {"labels": {"aeg": "Age"}}, "labels has 'aeg'"),
        (sx.CumulativeIncidence, "meno", {}, "a regression model"),
    ],
)
def test_refusals(data, model, terms, options, message):
    res = model.from_formula(f"Surv(years, status) ~ {terms}", data).fit()
    with pytest.raises((TypeError, ValueError), match=message):
        sx.regression_table(res, **options)


def table_of(terms, data, crude=False, **keywords):
    res = RP(f"Surv(years, status) ~ {terms}", data, **keywords).fit()
    return res, sx.regression_table(res, crude).to_frame()


def joint_pvalue(res, like):
    hypothesis = np.eye(len(res.params))[res.params.index.str.contains(like)]
    return f"{res.wald_test(hypothesis).pvalue:.3f}"


@pytest.mark.parametrize("terms", ["C(hormon)", "hormon"])
def test_a_term_that_varies_has_its_whole_test_and_its_crude_ratio(data, terms):
    res, table = table_of(terms, data, True, tvc="hormon")
    plain = table_of("hormon", data)[1]
    assert table["Adjusted p"].tolist() == [joint_pvalue(res, "hormon"), ""] == ["0.063", ""]
    assert table.iloc[:, :4].values.tolist() == plain.values.tolist()


def test_the_test_of_a_term_includes_its_shape(data):
    res = sx.SurvReg.from_formula("Surv(years, status) ~ meno", data, shape_formula="meno").fit()
    assert sx.regression_table(res).to_frame()["p"].iloc[0] == joint_pvalue(res, "meno")


def test_levels_in_place_of_the_intercept_are_tested_against_each_other(data):
    table, plain = (table_of(terms, data, True)[1] for terms in ("0 + C(meno)", "C(meno)"))
    assert table.drop(columns=ADJUSTED).equals(plain.drop(columns=ADJUSTED))


def test_each_kind_of_ratio_has_its_own_crude_column(data):
    both, alone = (
        sx.SurvReg.from_formula(f"Surv(years, status) ~ {terms}", data).fit()
        for terms in ("hormon + size", "hormon")
    )
    hazards = table_of("hormon", data)[0]
    line = sx.regression_table({"A": hazards, "B": both}, crude=True).to_frame().loc["hormon", "1"]
    assert line["Crude A hazard ratio (95% CI)"] == cell(hazards, "hormon")
    assert line["Crude B time ratio (95% CI)"] == cell(alone, "hormon")


def test_a_level_counts_everyone_who_was_ever_at_it(data):
    early = data.assign(start=0.0, years=data["years"].clip(upper=2), x=0)
    early["status"] *= data["years"] <= 2
    late = data.query("years > 2").assign(start=2.0, x=lambda d: d["pid"] % 2)
    split = pd.concat([early, late], ignore_index=True)
    people, rows = (
        sx.regression_table(RP("Surv(start, years, status) ~ x", split, id=id).fit()).to_frame()
        for id in ("pid", None)
    )
    assert people["Patients"].astype(int).tolist() == split.groupby("x")["pid"].nunique().tolist()
    assert rows["Rows"].astype(int).tolist() == split.groupby("x").size().tolist()


def test_a_fit_that_lacks_the_first_level_has_its_pvalue(data):
    fits = {
        name: table_of("C(grade)", data.query(f"grade > {least}"))[0]
        for least, name in enumerate("AB")
    }
    pvalues = sx.regression_table(fits).to_frame()["B p"]
    assert pvalues.tolist() == [joint_pvalue(fits["B"], "grade"), "", ""]


def test_limits_have_the_digits_to_differ(data):
    res, table = table_of("pgr", data)
    assert table.iloc[0, 2] == "{:.3f} ({:.3f} to {:.3f})".format(*res.exp_params().loc["pgr"])


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("age + I(age ** 2) + size", "age"),
        ("hormon * ns(age, 3)", "hormon"),
        ("hormon * (age + I(age ** 2))", "hormon"),
    ],
)
def test_a_part_of_a_curve_has_no_ratio(data, terms, name):
    res, table = table_of(terms, data, True)
    assert table.loc[name, ADJUSTED].iloc[-1] == "no single ratio"
    assert table.loc[name, "Adjusted p"].iloc[0] == joint_pvalue(res, name)
    assert bool(table.loc[name, CRUDE].iloc[-1]) == (name == "hormon")


def test_a_main_effect_in_an_interaction_says_where_it_holds(data):
    res, table = table_of("hormon * C(grade)", data)
    assert table.loc["hormon", "1"].iloc[2] == f"{cell(res, 'hormon')} at grade = 1"
    assert table.loc["grade", "3"].iloc[2] == f"{cell(res, 'C(grade)[T.3]')} at hormon = 0"


def test_levels_that_are_printed_alike_keep_their_lines(data):
    table = table_of("x", data.assign(x=data["grade"].map({1: "", 2: "(blank)", 3: "c"})))[1]
    assert table["Patients"].astype(int).tolist() == data.groupby("grade").size().tolist()


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ZeroTimeWarning")
def test_transitions_are_not_called_causes(mgus2):
    events = {"pcm": ("ptime", "pstat"), "dead": ("futime", "death")}
    rows = sx.state_rows(mgus2, start="mgus", events=events)
    keywords = {"from_state": "state", "id": "id", "censored": "censored", "df": 1}
    res = sx.MultiState.from_formula("Surv(start, stop, to) ~ sex", rows, **keywords).fit()
    table = sx.regression_table(res).to_frame()
    assert table.index.names == ["Transition", "Variable", "Level"]
    line = table.loc["From pcm to dead", "sex", "male"]
    assert line.iloc[2] == cell(res, "pcm_to_dead_sex[T.male]")


def test_latex_with_a_caption_is_a_float(data):
    table = sx.regression_table(table_of("age", data)[0])
    above = "\\begin{table}\n\\centering\n\\caption{95\\% limits}\n\\label{tab:my_fit}\n"
    expected = above + table.to_latex() + "\\end{table}\n"
    assert table.to_latex(caption="95% limits", label="tab:my_fit") == expected
    with pytest.raises(ValueError, match="key for LaTeX"):
        table.to_latex(label="a}b")


def test_the_crude_fits_give_a_shared_warning_once():
    data = sx.datasets.simulate_registry(300, rng=0)
    data.loc[0, ["time", "dead"]] = 0, 1
    with pytest.warns(UserWarning, match="at time 0"):
        res = sx.SurvReg.from_formula("Surv(time, dead) ~ agec + sex + stage", data).fit()
    with pytest.warns(UserWarning, match="at time 0") as warned:
        sx.regression_table(res, crude=True)
    assert len(warned) == 1


@pytest.mark.parametrize("crude", [False, True])
def test_a_fine_gray_fit_stands_beside_the_hazard_of_its_cause(crude):
    call = "Surv(etime, event) ~ age", sx.datasets.load_mgus2()
    fits = {"CS": sx.CauseSpecific.from_formula(*call)}
    fits["FG"] = sx.FineGray.from_formula(*call, cause=2.0)
    table = sx.regression_table({k: model.fit() for k, model in fits.items()}, crude).to_frame()
    assert table.index.get_level_values("Cause").tolist() == ["Cause 1", "Cause 2"]
    assert (table.filter(regex="^FG.*ratio") != "").squeeze().tolist() == [False, True]
