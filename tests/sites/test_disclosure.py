"""A site protects its patients from a careless or curious centre."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sm_excess as sx
from sm_excess.sites.disclosure import Disclosure
from tests.sites.support import (
    FORMULA,
    NAMES,
    POPULATION,
    TABLE,
    by_hand,
    federation,
    registry,
    sites_of,
)

DATA = registry(1500).reset_index(names="id")
DATA["spike"] = 1 + 10**7 * (DATA["id"] == 7)
DATA["rare"] = np.where(DATA.index.isin(DATA.index[DATA["site"] == "FI"][:3]), "Moomin", "usual")


@pytest.mark.filterwarnings("ignore::sm_excess.exceptions.ExtrapolationWarning")
def test_no_file_holds_a_patients_value(tmp_path):
    rng = np.random.default_rng(0)
    data = DATA.assign(
        marker=rng.lognormal(size=len(DATA)), time=DATA["time"] + rng.uniform(0, 0.01, len(DATA))
    )
    data.loc[0, "marker"] = 31.41592
    sites = sites_of(data, life_table=TABLE)

    def analyse():
        across = sx.Federation(NAMES, tmp_path)
        res = sx.RoystonParmar.from_formula(
            "Surv(time, dead) ~ ns(age, 2) + marker + stage", across, weights="weight", **POPULATION
        ).fit()
        res.get_prediction(times=[1, 5], by="male")
        sx.NetSurvival.from_formula(
            "Surv(time, dead) ~ male", across, breaks=range(6), **POPULATION
        )

    by_hand(analyse, sites, tmp_path)
    text = " ".join(path.read_text() for path in tmp_path.iterdir())
    sent = np.unique([float(number) for number in re.findall(r"\d+\.\d{3,}(?:e-?\d+)?", text)])
    for name in ("age", "year", "time", "marker", "weight"):
        own = data[name].to_numpy()
        own = own[abs(own - own.round(2)) > 1e-6]
        nearest = sent.take(np.searchsorted(sent, own) - np.c_[[1, 0]], mode="clip")
        assert abs(nearest / own - 1).min() > 1e-10, name
    summaries = json.loads((tmp_path / f"round-001-{data.loc[0, 'site']}.json").read_text())
    marker = summaries["answers"][0]["answer"]["variables"]["marker"]
    assert max(marker["edges"]["values"]) < 20 and min(marker["counts"]["values"]) >= 5


@pytest.mark.parametrize(
    ("right", "keywords"),
    [
        ("rare", {}),
        ("I(id == 7)", {}),
        ("I(1.0 * (id != 7))", {}),
        ("np.where(id < 700, 1, 0) + np.where(id < 702, 1, 0)", {}),
        ("np.exp(5 * (age - 90))", {}),
        ("male:I(1.0 * (id < 9))", {}),
        ("C(id)", {}),
        ("I(male + 1e-3 * age * (id == 7))", {}),
        ("1", {"subset": "id < 9"}),
        ("1", {"freq_weights": "spike"}),
        ("1", {"bhazard": "spike"}),
        ("1", {"tvc": "I(1.0 * (id == 7))"}),
        ("1", {"knots": [0.2, 0.21, 0.215, 0.22]}),
        ("1", {"time_formula": "np.log(time) + I(1.0 * (id == 7) * time)"}),
    ],
)
def test_a_term_that_rests_on_few_patients_is_refused(right, keywords):
    with pytest.raises(ValueError, match="refuses.*fewer than 5 (patients|deaths)") as error:
        sx.RoystonParmar.from_formula(f"Surv(time, dead) ~ {right}", federation(DATA), **keywords)
    assert "Moomin" not in str(error.value)


@pytest.mark.parametrize(
    ("time", "keywords"),
    [
        ("np.where(id == 7, time, 0.001)", {}),
        ("1 + id % 2 + age * (id == 7)", {}),
        ("time", {"freq_weights": "spike"}),
    ],
)
@pytest.mark.parametrize("model", [sx.SurvReg, sx.KaplanMeier])
def test_a_total_that_would_be_one_patients_is_refused(model, time, keywords):
    keywords = keywords | ({"breaks": [0, 1]} if model is sx.KaplanMeier else {})
    with pytest.raises(ValueError, match="refuses.*fewer than 5 patients"):
        model.from_formula(f"Surv({time}, dead) ~ 1", federation(DATA), **keywords)


@pytest.mark.parametrize("model", [sx.SurvReg, sx.KaplanMeier])
def test_levels_that_hold_the_oldest_age_are_not_sent(model):
    band = pd.cut(DATA["age"], [14, 65, 120], include_lowest=True)
    rows = DATA.assign(third=pd.qcut(DATA["age"], 3), band=band)
    across, keywords = federation(rows), {"breaks": [0, 1]} if model is sx.KaplanMeier else {}
    with pytest.raises(ValueError, match="levels of third hold its extremes"):
        model.from_formula("Surv(time, dead) ~ third", across, **keywords)
    assert "65" in str(
        model.from_formula("Surv(time, dead) ~ band", across, **keywords).fit().summary()
    )


def test_a_small_cohort_sends_no_histogram():
    site = sx.Site(DATA.drop(columns="site").assign(dead=1))
    with pytest.raises(ValueError, match="fewer than 15"):
        sx.SurvReg.from_formula(
            "Surv(time, dead) ~ age", sx.Federation({"FI": site}), subset="50 <= id < 60"
        )
    assert "edges" not in site.log[0]["sent"]


def test_the_time_of_a_lone_death_is_not_sent():
    def sent(time):
        site = sx.Site({"time": [time, *[2.0] * 20, *[1.5] * 5], "dead": [1, *[0] * 20, *[1] * 5]})
        sx.KaplanMeier.from_formula(
            "Surv(time, dead) ~ 1", sx.Federation({"FI": site}), breaks=range(3)
        )
        return site.log[0]["sent"]

    assert sent(0.123) == sent(0.789)


def test_a_subset_that_pandas_would_read_otherwise_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="Sites run no code"):
        sx.SurvReg.from_formula(
            FORMULA, federation(DATA), subset="""sex == '\\@' or age.to_csv("ran") #'"""
        )
    assert not list(tmp_path.iterdir())


def test_min_count_is_the_sites_own_choice():
    formula = "Surv(time, dead) ~ rare"
    assert sx.SurvReg.from_formula(formula, federation(DATA, min_count=3)).nparams == 3
    with pytest.raises(ValueError, match="fewer than 4"):
        sx.SurvReg.from_formula(
            formula, federation(DATA.assign(many=100), min_count=4), freq_weights="many"
        )


def test_few_deaths_or_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match="fewer than 5 deaths"):
        sx.SurvReg.from_formula("Surv(time, (dead == 1) & (id < 9)) ~ 1", federation(DATA))
    with pytest.raises(ValueError, match="one for 10"):
        sx.RoystonParmar.from_formula("Surv(time, dead) ~ age + male", federation(DATA[:150]), df=4)


def test_parameters_that_single_out_a_patient_get_no_answer():
    model = sx.SurvReg.from_formula("Surv(time, dead) ~ agec", federation(DATA), dist="exponential")
    assert np.isfinite(model.loglike([1, -1]))
    assert model.loglike([300, -100]) == -np.inf and not model.score([300, -100]).any()


def test_small_groups_and_intervals_are_refused():
    res = sx.SurvReg.from_formula(FORMULA, federation(DATA)).fit()
    for asked in ({"by": "rare"}, {"by": "id"}, {"average": True, "agg_weights": "spike"}):
        with pytest.raises(ValueError, match="fewer than 5"):
            res.predict(times=[1], **asked)
    with pytest.raises(TypeError, match="single values"):
        res.predict(times=[1], average=True, at={"agec": lambda rows: rows["agec"] + 1})
    for right, breaks in [
        ("rare", [0, 1]),
        ("1", np.arange(0, 5, 1 / 365)),
        ("I(age > 85)", range(20)),
    ]:
        with pytest.raises(ValueError, match="min_count"):
            sx.KaplanMeier.from_formula(
                f"Surv(time, dead) ~ {right}", federation(DATA), breaks=breaks
            )


@pytest.mark.parametrize(
    "code",
    ["open('ran', 'w').write('')", "age.to_csv('ran')", "np.savetxt('ran', age)", "age.max()"],
)
@pytest.mark.parametrize("place", ["formula", "response", "subset", "tvc", "design"])
def test_no_code_from_a_request_runs(code, place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site, heard = sx.Site(DATA.drop(columns="site")), []

    class Listening:
        def respond(self, *texts):
            heard.append(texts)
            return site.respond(*texts)

    call = {
        "formula": "Surv(time + 0, dead) ~ I(age + 1)",
        "subset": "age + 2 > 0",
        "tvc": "I(age + 3)",
    }
    sx.RoystonParmar.from_formula(data=sx.Federation({"FI": Listening()}), **call)
    name, analysis, question = heard[1]
    old = {
        "formula": "~ I(age + 1)",
        "response": "time + 0",
        "subset": "age + 2",
        "tvc": '"tvc": "I(age + 3)',
        "design": '"code": "I(age + 1)',
    }[place]
    forged = analysis.replace(old, re.sub(r"\w+ \+ \d", code, old))
    assert (
        forged != analysis
        and "allow-list" in json.loads(site.respond(name, forged, question))["refusal"]
    )
    assert not list(tmp_path.iterdir())


def test_the_centre_is_told_at_once_that_its_function_cannot_run():
    with pytest.raises(ValueError, match="Sites run no code"):
        sx.SurvReg.from_formula(
            "Surv(time, dead) ~ own(age)", federation(DATA), eval_env={"own": lambda x: x}
        )


def test_errors_that_quote_rows_stay_in_the_log(tmp_path):
    site = sx.Site(
        DATA.assign(time=DATA["time"].mask(DATA["id"] == 1234, -1)).drop(columns="site"),
        log_file=tmp_path / "log",
    )
    with pytest.raises(ValueError, match="FI refuses.*own log") as error:
        sx.SurvReg.from_formula(FORMULA, sx.Federation({"FI": site}))
    assert "1234" not in str(error.value) + site.log[0]["sent"] and "1234" in site.log[0]["error"]
    assert json.loads((tmp_path / "log").read_text())["question"] == "summary"


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-1e6, 1e6).map(lambda x: round(x, 3)), min_size=15, max_size=80),
    st.floats(0, 1e9),
)
def test_a_histogram_has_no_small_bin_and_ignores_extremes(values, further):
    values, rules = np.sort(values), Disclosure(5)
    found = rules.histogram(values)
    assert found["counts"].min() >= 5 and found["counts"].sum() == len(values)
    values[:4] -= further
    values[-4:] += further
    np.testing.assert_array_equal(
        rules.histogram(values)["edges"][[0, -1]], found["edges"][[0, -1]]
    )


def test_the_exit_time_is_no_covariate_at_a_site():
    across = federation(DATA.eval("months = 12 * time"))
    with pytest.raises(ValueError, match="see the future"):
        sx.SurvReg.from_formula("Surv(time, dead) ~ months", across).fit()
