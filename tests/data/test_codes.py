"""Codes of a status as people type them, and products that a formula would drop."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx

DATA = sx.datasets.simulate_registry(600, rng=1)
SPELLINGS = np.array([["alive", "Alive", " ALIVE"], ["cancer", "cancer ", "Cancer"], ["other"] * 3])
DATA["cod"] = SPELLINGS[DATA["cause"], np.maximum(DATA.index % 4 - 1, 0)]
POPULATION = {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}
COMPETING = [sx.CumulativeIncidence, sx.FineGray, sx.LogitCIF, sx.CauseSpecific]


def with_codes(*codes):
    return DATA.assign(cod=np.array(codes, dtype=object)[DATA["cause"]])


def risk(model, status, data, cause, **keywords):
    if model is sx.CumulativeIncidence:
        res = model.from_formula(f"Surv(time, {status}) ~ 1", data, cause=cause, **keywords).fit()
        return res.summary_frame([5])["estimate"].item()
    asked = {}
    (asked if model is sx.CauseSpecific else keywords)["cause"] = cause
    res = model.from_formula(f"Surv(time, {status}) ~ agec", data, **keywords).fit()
    return np.ravel(res.predict({"agec": 0}, times=[5], **asked))[0]


def events(status, data=DATA, **keywords):
    """The number of events, from the standard error of a constant hazard."""
    formula = f"Surv(time, {status}) ~ 1"
    res = sx.FlexibleHazard.from_formula(formula, data, baseline="piecewise", **keywords).fit()
    return round(res.bse.iloc[0] ** -2)


@pytest.mark.parametrize("kind", [object, "string", "category"])
@pytest.mark.parametrize(
    "status",
    [
        "cod == 'cancer'",
        "'CANCER' == Q('cod')",
        "cod.isin(['cancer', 'tumour'])",
        "~cod.isin(others)",
        "np.isin(cod, ['Cancer'])",
        "(cod != 'alive') & cod.ne('Other')",
        "cod.map({'alive': 0, 'cancer': 1, 'other': 0})",
    ],
)
def test_case_and_spaces_do_not_matter_in_a_comparison(status, kind):
    found = events(status, DATA.astype({"cod": kind}), eval_env={"others": ["Alive", "other"]})
    assert found == (DATA["cause"] == 1).sum()


@pytest.mark.parametrize("subset", ["cod != 'cancer'", "cod in ['ALIVE', 'other']", "cod != @code"])
def test_nor_in_a_subset(subset):
    model = sx.SurvReg.from_formula(
        "Surv(time, dead) ~ 1", DATA, subset=subset, eval_env={"code": "Cancer"}
    )
    assert len(model.endog) == (DATA["cause"] != 1).sum()


def test_nor_in_a_term_and_its_new_rows():
    res = sx.SurvReg.from_formula(
        "Surv(time, dead) ~ I(sex == 'Male')", DATA.astype({"sex": object})
    ).fit()
    plain = sx.SurvReg.from_formula("Surv(time, dead) ~ male", DATA).fit()
    found = res.predict({"sex": ["MALE ", "female"]}, times=[5])
    assert_allclose(found, plain.predict({"male": [1, 0]}, times=[5]))


def test_nor_in_the_column_of_another_frame():
    other = DATA.sort_values("time")
    for status in ("other.cod == 'cancer'", "other['cod'].isin(['cancer'])"):
        assert events(status, eval_env={"other": other}) == (DATA["cause"] == 1).sum()


def test_nor_in_the_report():
    tables = [
        sx.survival_report(f"Surv(time, {status}) ~ sex", DATA, times=[5], **POPULATION).table
        for status in ("dead", "cod != 'Alive'")
    ]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("model", COMPETING)
@pytest.mark.parametrize("kind", [object, "category"])
def test_nor_among_causes(model, kind):
    found = risk(model, "cod", DATA.astype({"cod": kind}), "CANCER", censored="Alive ")
    assert found == pytest.approx(risk(model, "cause", DATA, 1))


def test_all_causes_have_their_commonest_spelling():
    model = sx.CumulativeIncidence.from_formula
    table = (
        model("Surv(time, cod) ~ 1", DATA, cause="all", censored="ALIVE").fit().summary_frame([5])
    )
    assert table.reset_index()["cause"].tolist() == ["cancer", "other"]
    assert_allclose(
        table["estimate"], [risk(sx.CumulativeIncidence, "cause", DATA, k) for k in (1, 2)]
    )


@pytest.mark.parametrize("model", COMPETING)
@pytest.mark.parametrize(
    ("codes", "keywords"),
    [
        (("L", "cancer", "other"), {}),
        (("L", "cancer", "other"), {"censored": "A"}),
        (("alive", "cancer", "lost"), {"censored": "alive"}),
        ((None, "cancer", "other"), {}),
        ((None, "cancer", "other"), {"censored": []}),
        ((" ", "cancer", "other"), {}),
        ((None, 1, 2), {}),
    ],
)
def test_unclear_censoring_is_refused_with_the_codes(model, codes, keywords):
    with pytest.raises(ValueError, match=f"codes.* are .*{codes[2]!r}"):
        risk(model, "cod", with_codes(*codes), codes[1], **keywords)


@pytest.mark.parametrize("model", [sx.CumulativeIncidence, sx.CauseSpecific])
@pytest.mark.parametrize(
    ("blank", "status", "censored"),
    [
        (" ", "cod", ""),
        (None, "cod.fillna('alive')", "alive"),
        ("", "cod.fillna('alive')", "alive"),
    ],
)
def test_ways_to_say_that_blanks_are_the_living(model, blank, status, censored):
    found = risk(model, status, with_codes(blank, "cancer", "other"), "cancer", censored=censored)
    assert found == pytest.approx(risk(model, "cause", DATA, 1))


def test_nobody_need_be_censored():
    model, dead = sx.CumulativeIncidence, DATA[DATA["dead"] == 1]
    share = ((dead["cause"] == 1) & (dead["time"] <= 5)).mean()
    assert risk(model, "cause", dead, 1) == pytest.approx(share)
    assert risk(model, "cod", dead, "cancer", censored=[]) == pytest.approx(share)
    found = risk(model, "cod", DATA, "cancer", censored="alive", subset="dead == 1")
    assert found == pytest.approx(share)


@pytest.mark.parametrize(
    ("codes", "status"),
    [
        ((None, "cancer", "other"), "cod == 'cancer'"),
        ((None, 1, 1), "cod"),
        ((None, 1, 2), "cod > 0"),
        ((None, 1, 2), "cod == 2"),
        (("Alive", "Dead", "Dead"), "cod != 'A'"),
        (("Alive", "Dead", ""), "cod != 'Alive'"),
    ],
)
def test_an_event_indicator_that_would_lose_the_living_is_refused(codes, status):
    with pytest.raises(ValueError, match=f"codes.*{codes[1]!r}"):
        events(status, with_codes(*codes))


def test_blank_text_for_the_living_and_an_unknown_status():
    data, counts = with_codes(" ", "cancer", "other"), DATA["cause"].value_counts()
    assert events("cod == 'cancer'", data) == counts[1]
    assert events("cod.notna()", data) == events("cod != ''", data) == counts[1] + counts[2]
    coded = (DATA["dead"] + 1).mask(DATA.index < 20)
    assert events("cod == 2", DATA.assign(cod=coded)) == DATA["dead"][20:].sum()
    assert events("cod != 'A'", with_codes("A", "D", None)) == counts[1]
    assert events("cod != 'A'", with_codes("A", "D", ""), subset="cod.notna()") == counts[1]


@pytest.mark.parametrize(
    "terms",
    [
        "age**2",
        "age * age",
        "age:age",
        "(age)**2",
        "age:male:age",
        "age*male*age",
        "(age + male):age",
    ],
)
@pytest.mark.parametrize(
    ("model", "keyword"),
    [
        (sx.FineGray, None),
        (sx.RoystonParmar, "tvc"),
        (sx.FlexibleHazard, "time_formula"),
        (sx.MixtureCure, "cure_formula"),
    ],
)
def test_a_number_times_itself_is_refused(model, keyword, terms):
    formula = f"Surv(time, dead) ~ age + {'male' if keyword else terms}"
    with pytest.raises(ValueError, match=r"write I\(age \*\* 2\)"):
        model.from_formula(formula, DATA, **({keyword: terms} if keyword else {}))


@pytest.mark.parametrize(
    "terms", ["(age + male)**2", "(age + male)*(age + male)", "(age + male)*male", "age*sex*sex"]
)
def test_crossed_terms_are_interactions(terms):
    model = sx.SurvReg.from_formula(f"Surv(time, dead) ~ {terms}", DATA)
    assert model.exog.shape[1] == 4
    assert_allclose(model.exog[:, 3], DATA["age"] * DATA["male"])


@pytest.mark.parametrize("every", [20, 2])
def test_blank_survivors_are_not_dropped_because_some_are_lost(every):
    data = with_codes(None, "cancer", "other")
    data.loc[data["cod"].isna() & (data.index % every == 0), "cod"] = "Lost"
    with pytest.raises(ValueError, match="If the blanks are the living"):
        risk(sx.CumulativeIncidence, "cod", data, "cancer", censored="Lost")
    with pytest.raises(ValueError, match="If the blanks are the living"):
        events("cod != 'Lost'", data)
    found = risk(sx.CumulativeIncidence, "cod.fillna('Lost')", data, "cancer", censored="Lost")
    assert found == pytest.approx(risk(sx.CumulativeIncidence, "cause", DATA, 1))


@pytest.mark.parametrize(("alive", "dead"), [("L", "D"), ("Vivant", "Décédé"), ("1", "2")])
def test_a_few_unknown_statuses_are_dropped_in_any_language(alive, dead):
    data = with_codes(alive, dead, dead)
    data.loc[:2, "cod"] = None
    assert events(f"cod == {dead!r}", data) == DATA["dead"][3:].sum()


@pytest.mark.parametrize(
    "status", ["~cod.str.startswith('Al')", "cod.str.endswith(('cer', 'her'))"]
)
def test_case_and_spaces_do_not_matter_at_the_ends_of_a_code(status):
    assert events(status) == DATA["dead"].sum()


def test_a_condition_that_tells_spellings_apart_is_refused():
    with pytest.raises(ValueError, match="differ only by case or spaces"):
        events("~cod.str.contains('live')")


@pytest.mark.parametrize("model", [sx.KaplanMeier, sx.RoystonParmar])
def test_a_time_that_only_the_events_have_is_refused(model):
    data = DATA.assign(died_at=DATA["time"].where(DATA["dead"] == 1))
    with pytest.raises(ValueError, match="died_at is blank wherever dead is"):
        model.from_formula("Surv(died_at, dead) ~ 1", data, subset="age < 90")
    assert model.from_formula("Surv(died_at.fillna(time), dead) ~ 1", data).fit().summary()
    deaths = data.query("dead == 1").assign(died_at=lambda d: d["time"].mask(d["age"] > 85))
    assert model.from_formula("Surv(died_at, dead) ~ 1", deaths).fit().summary()


def test_a_column_does_not_hide_a_function_of_its_name():
    data = DATA.assign(Treatment=DATA["sex"], Q=DATA["agec"])
    own, plain = (
        sx.RoystonParmar.from_formula(f"Surv(time, dead) ~ {right}", data).fit()
        for right in (
            "C(Treatment, Treatment('male')) + I(Q * Q('age'))",
            "C(sex, Treatment('male')) + I(agec * age)",
        )
    )
    assert_allclose(own.params, plain.params)
    assert_allclose(own.predict(data.head(), times=[2]), plain.predict(data.head(), times=[2]))


@pytest.mark.parametrize("formula", ["Surv(OS time, dead) ~ 1", "Surv(time, dead) ~ my age"])
def test_a_name_with_a_space_is_told_how_to_quote(formula):
    with pytest.raises(ValueError, match=r"as Q\("):
        sx.RoystonParmar.from_formula(formula, DATA)


def test_a_word_among_numbers_does_not_make_a_factor_unasked():
    data = sx.datasets.load_gbsg()
    data["receptor"] = data["age"].astype(str).mask(data["age"] < 30, "<30")
    with pytest.raises(ValueError, match="text because of.*<30"):
        sx.SurvReg.from_formula("Surv(years, status) ~ receptor", data)
    assert sx.SurvReg.from_formula("Surv(years, status) ~ C(receptor)", data).nparams > 40


@pytest.mark.parametrize("model", [sx.CumulativeIncidence, sx.CauseSpecific, sx.FineGray])
def test_numbers_without_a_zero_need_the_code_of_the_living(model):
    data, cause = sx.datasets.load_mgus2(), {} if model is sx.CauseSpecific else {"cause": 2}
    shifted = "Surv(etime, event + 1) ~ sex"
    with pytest.raises(ValueError, match=r"1, 2, 3 would count as an event.*censored=\[\]"):
        model.from_formula(shifted, data, **cause)
    closed = data.assign(etime=data.etime.clip(upper=60), event=1 + (data.etime < 60))
    with pytest.raises(ValueError, match="1, 2 would count as an event"):
        model.from_formula("Surv(etime, event) ~ sex", closed, **cause)
    model.from_formula(shifted, data, censored=[], **cause)
    model.from_formula("Surv(etime, event * 2) ~ sex", data, subset="event > 0", **cause)
    model.from_formula("Surv(etime, event) ~ sex", data[data.event > 0])


def test_the_named_code_of_the_living_gives_the_incidence():
    data, formula = sx.datasets.load_mgus2(), "Surv(etime, event + 1) ~ 1"
    res = sx.CumulativeIncidence.from_formula(formula, data, cause=3, censored=1).fit()
    assert res.summary_frame([240])["estimate"].item() == pytest.approx(0.724, abs=5e-4)


@pytest.mark.parametrize("word", ["LTFU", "Emigrated", "Alive with disease"])
def test_another_word_for_the_living_is_no_competing_event(word):
    data = {"time": [1, 2, 3, 4], "status": ["Alive", word, "Cancer", "Other"]}
    with pytest.raises(ValueError, match=f"'{word}' would count as an event"):
        sx.CumulativeIncidence.from_formula(
            "Surv(time, status) ~ 1", data, cause="Cancer", censored="Alive"
        )


def test_the_living_are_not_dropped_for_blank_times_beside_the_lost():
    lost = np.arange(len(DATA)) % 4 == 0
    data = DATA.assign(state=np.where(DATA["dead"] == 1, "Dead", np.where(lost, "Lost", "Alive")))
    data["time"] = data["time"].mask(data["state"] == "Alive")
    with pytest.raises(ValueError, match="time is blank wherever state is 'Alive'"):
        sx.KaplanMeier.from_formula("Surv(time, state == 'Dead') ~ 1", data)
    is_alive = DATA["dead"] == 0
    some_timed = DATA.assign(time=DATA["time"].mask(is_alive & (is_alive.cumsum() > 3)))
    with pytest.raises(ValueError, match="often blank wherever dead is"):
        sx.KaplanMeier.from_formula("Surv(time, dead) ~ 1", some_timed)
    with pytest.raises(ValueError, match="is blank wherever"):
        sx.SurvReg(data["time"].where(data["dead"] == 1), data[["age"]], status=data["dead"])


def test_a_rare_code_may_be_dropped_with_the_incomplete_rows():
    data = sx.datasets.simulate_registry(600, rng=0)
    untraced = data.assign(cause=data["cause"].mask(data.index < 12, 9), time=data["time"][12:])
    found, wanted = (
        sx.CumulativeIncidence.from_formula("Surv(time, cause) ~ 1", rows, censored=[0, 9]).fit()
        for rows in (untraced, data[12:])
    )
    assert found.summary_frame([5]).equals(wanted.summary_frame([5]))
    one_survivor = pd.concat(
        [data.query("dead == 1"), data.query("dead == 0")[:1].assign(age=None)]
    )
    one_survivor["age"] = one_survivor["age"].astype(float)
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ age", one_survivor).fit()
    assert res.nobs == data["dead"].sum()


def test_a_competing_cause_is_not_dropped_for_a_blank_covariate():
    data = sx.datasets.simulate_registry(600, rng=0)
    data["cause"] = data["cause"].map({0: "censored", 1: "Died", 2: "Discharged alive"})
    data["x"] = data["sex"].mask(data["cause"] == "Discharged alive")
    keywords = {"cause": "Died", "censored": "censored"}
    assert sx.CumulativeIncidence.from_formula("Surv(time, cause) ~ sex", data, **keywords).fit()
    with pytest.raises(ValueError, match="x is blank wherever cause is 'Discharged alive'"):
        sx.CumulativeIncidence.from_formula("Surv(time, cause) ~ x", data, **keywords)


def test_cases_known_only_from_a_death_certificate_may_lack_a_stage():
    data = sx.datasets.simulate_registry(600, rng=0)
    is_dco = (data["dead"] == 1) & (data.index < 80)
    data["vital"] = np.select([is_dco, data["dead"] == 1], ["DCO", "dead"], "alive")
    data["stage"] = data["stage"].mask(is_dco)
    res = sx.SurvReg.from_formula("Surv(time, vital != 'alive') ~ stage", data).fit()
    assert res.nobs == (~is_dco).sum()


@pytest.mark.parametrize("code", ["Presumed alive", "1: Alive", "Lost to FU"])
def test_words_for_the_living_are_no_competing_event(code):
    data = sx.datasets.simulate_registry(200, rng=0)
    data["cause"] = data["cause"].map({0: "Alive", 1: "Cancer", 2: code})
    with pytest.raises(ValueError, match="would count as an event"):
        sx.CumulativeIncidence.from_formula(
            "Surv(time, cause) ~ 1", data, cause="Cancer", censored="Alive"
        )


@pytest.mark.parametrize("model", [sx.CumulativeIncidence, sx.FineGray])
def test_rs_codes_for_alive_and_dead_are_not_taken_for_two_causes(model):
    data = sx.datasets.load_gbsg().assign(vital=lambda rows: rows["status"] + 1)
    with pytest.raises(ValueError, match="No row has 0"):
        model.from_formula("Surv(years, vital) ~ hormon", data, cause=2)


def test_a_dotted_name_is_shown_how_to_be_quoted():
    data = sx.datasets.load_gbsg().rename(columns={"nodes": "n.pos"})
    with pytest.raises(ValueError, match=r"Q\('n.pos'\)"):
        sx.SurvReg.from_formula("Surv(years, status) ~ n.pos", data)
