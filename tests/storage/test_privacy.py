"""A file without data holds no planted identifier, wherever the formula or the data had it."""

import copy
import enum
import functools
import io
import json
import pickle
import warnings
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import sm_excess as sx
from sm_excess.exceptions import PrivacyWarning, UndefinedEstimateWarning
from tests.support import read_data

SECRET = b"SECRET"
REGISTRY = read_data("own/registry")
pytestmark = pytest.mark.filterwarnings("ignore:.*whose code is not saved")


@dataclass
class Study:
    patients: pd.DataFrame
    cut: float = 70.0

    def is_old(self, age):
        return (age > self.cut) * 1.0


class Arm(enum.Enum):
    CONTROL, TREATED = 0, 1


class Ranks:
    """A stateful transform that keeps all that it has seen."""

    def memorize_chunk(self, x):
        self.seen = pd.Series(x).sort_values()

    def memorize_finish(self):
        pass

    def transform(self, x):
        return np.searchsorted(self.seen, x) / len(self.seen)


def over_cut(age, study):
    return (age > study.cut) * 1.0


def patients(count=300):
    names = [f"{'AB'[i % 2]}-SECRET-{i}" for i in range(count)]
    data = REGISTRY[:count].set_axis(names).assign(name=names, code=pd.Categorical(names))
    return data.assign(seen=pd.Timestamp("1990-01-01") + pd.to_timedelta(np.arange(count) * 9, "D"))


def fit(terms, data=None, **variables):
    data = patients() if data is None else data
    formula = f"Surv(time, dead) ~ {terms}"
    return sx.RoystonParmar.from_formula(formula, data, df=1, eval_env=variables).fit()


def saved(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return file.getvalue()


def as_json(res, **options):
    file = io.BytesIO()
    res.to_json(file, **options)
    return file.getvalue()


def assert_predicts_alike(loaded, res, data=None):
    rows = (patients() if data is None else data)[:4]
    assert_allclose(loaded.predict(rows, times=[2]), res.predict(rows, times=[2]), rtol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "I(age > study.cut)",
        "I(age - study.patients.age.mean())",
        "name.str.startswith('A')",
        "code.str[0]",
        "I(seen.dt.year - 1990)",
        "expit(age / limits.high) + stage.map(scores)",
        "C(stage, contrast)",
    ],
)
def test_only_the_plain_values_that_a_formula_used_are_kept(terms):
    res = fit(
        terms,
        study=Study(patients(200)),
        expit=expit,
        limits=namedtuple("Limits", "high names")(90, list(patients().index)),
        scores=pd.Series([0, 1, 3, 4], list("ABCD")),
        contrast=patsy.Sum(),
    )
    for content, load in ((saved(res, remove_data=True), sx.load), (as_json(res), sx.load_json)):
        assert SECRET not in content
        assert b"1990-01-01" not in content
        assert_predicts_alike(load(io.BytesIO(content)), res)


@pytest.mark.parametrize(
    ("terms", "name", "value"),
    [
        ("over_cut(age, study)", "study", Study(patients(20))),
        ("name.isin(chosen)", "chosen", list(patients(150).index)),
        ("name.isin(chosen['a'])", "constant_1 in name.isin(chosen['a'])", patients(150).index),
    ],
    ids=["object", "long list", "part of one"],
)
def test_what_may_hold_patients_is_withheld_and_can_be_passed_in(terms, name, value):
    variables = {name: value} if name.isidentifier() else {"chosen": {"a": value}}
    res = fit(terms, over_cut=over_cut, **variables)
    assert_predicts_alike(pickle.loads(saved(res)), res)
    with pytest.warns(PrivacyWarning, match="may hold patients' data"):
        contents = saved(res, remove_data=True), as_json(res)
    assert SECRET not in b"".join(contents)
    with pytest.raises(ValueError, match="was removed with the data"):
        pickle.loads(contents[0]).predict(patients(2))
    with pytest.raises(ValueError, match="was removed with the data"):
        sx.load_json(io.BytesIO(contents[1]), {"over_cut": over_cut})
    for content, load in zip(contents, (sx.load, sx.load_json), strict=True):
        assert_predicts_alike(load(io.BytesIO(content), {name: value, "over_cut": over_cut}), res)


def test_a_small_cohorts_own_arrays_are_not_taken_for_constants():
    data = patients(80)
    own = {"time": data["time"].to_numpy(), "age": data["age"].to_numpy() + 0.000123}
    variables = {"own": own, "died": list(data.query("dead == 1").index)}
    formula = "Surv(own['time'], name.isin(died)) ~ own['age']"
    res = sx.RoystonParmar.from_formula(formula, data, df=1, eval_env=variables).fit()
    content = as_json(res)
    assert SECRET not in content
    assert not any(repr(time).encode() in content for time in own["time"].tolist())
    assert repr(own["age"].tolist()[0]).encode() not in content


@pytest.mark.parametrize(
    "terms",
    [
        "stage.isin(scores.keys())",
        "stage.isin(map(str, scores))",
        "I(stage == 'A' if scores else scores['absent'])",
    ],
)
def test_a_constant_that_cannot_be_worked_out_once_is_left_in_the_term(terms):
    res = fit(terms, scores={"A": 1})
    assert_predicts_alike(pickle.loads(saved(res, remove_data=True)), fit("I(stage == 'A')"))


@pytest.mark.parametrize("key", ["name", "number"])
def test_a_short_table_of_patients_is_withheld(key):
    data = patients(80).assign(number=197_001_014_321 + 1000 * np.arange(80))
    variables = {"ages": dict(zip(data[key], data["age"], strict=True))}
    formula = f"Surv(time, dead) ~ {key}.map(ages)"
    res = sx.RoystonParmar.from_formula(formula, data, df=1, eval_env=variables).fit()
    with pytest.warns(PrivacyWarning, match="'ages'"):
        content = as_json(res)
    assert sum(str(value).encode() in content for value in data[key]) == 0


def test_a_frame_is_withheld_however_short():
    res = fit("minus(age, few)", minus=lambda age, few: age - few.age.mean(), few=patients(3))
    with pytest.warns(PrivacyWarning, match="'few'"):
        assert SECRET not in saved(res, remove_data=True)


@pytest.mark.parametrize("terms", ["study.is_old(age)", "old(age)", "ranks(age)"])
def test_an_object_that_is_called_is_saved_with_the_data_only(terms):
    study = Study(patients(20))
    old, ranks = functools.partial(over_cut, study=study), patsy.stateful_transform(Ranks)
    res = fit(terms, study=study, old=old, ranks=ranks)
    for loaded in (pickle.loads(saved(res)), pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        assert_predicts_alike(loaded, res)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PrivacyWarning)
        assert SECRET not in saved(res, remove_data=True)
        res.remove_data()
    assert SECRET not in pickle.dumps(res) + saved(res)


def test_levels_may_be_members_of_an_enum_except_in_json():
    data = patients().assign(arm=lambda frame: frame["male"].map(Arm))
    res = fit("arm", data)
    assert_predicts_alike(pickle.loads(saved(res, remove_data=True)), res, data)
    with pytest.raises(ValueError, match="type Arm is not plain data"):
        as_json(res)


def test_rare_levels_among_many_lose_their_labels():
    practice = [f"P{i % 21}" for i in range(298)] + ["SECRET"] * 2
    data = patients().assign(practice=pd.Categorical(practice))
    res = fit("practice", data)
    content = as_json(res)
    assert SECRET not in content
    loaded = sx.load_json(io.BytesIO(content))
    assert_predicts_alike(loaded, res, data)
    assert loaded.params["practice[T.withheld_21]"] == res.params["practice[T.SECRET]"]


@pytest.mark.parametrize("terms", ["ward", "I(ward >= 'C')", "I(ward > 'BB')", "ward.cat.codes"])
def test_an_unused_category_is_left_out(terms):
    data = patients()
    data["ward"] = pd.Categorical(data["stage"], ["A", "SECRET", "B", "BB", "C", "D"], ordered=True)
    res = fit(terms, data)
    content = as_json(res)
    assert SECRET not in content
    rows = pd.DataFrame({"ward": list("ABCD")})
    assert_predicts_alike(sx.load_json(io.BytesIO(content)), res, rows)


@pytest.mark.parametrize(
    ("model", "terms", "keywords"),
    [
        (sx.RoystonParmar, "ns(age, 3)", {}),
        (sx.RoystonParmar, "s(age)", {"link": "ah", "df": 1}),
        (sx.RoystonParmar, "bs(age, df=3)", {"time_formula": "ns(np.log(time), 2)"}),
        (sx.FlexibleHazard, "cr(age, df=3, constraints='center')", {}),
        (sx.FlexibleHazard, "1", {"time_formula": "te(time, age, df=3)"}),
        (sx.FineGray, "I(age / oldest)", {}),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_file_holds_a_minimum_or_a_maximum(model, terms, keywords):
    rng, data = np.random.default_rng(0), patients()
    data[["age", "time"]] *= rng.uniform(0.99, 1, (300, 2))
    data["entry"] = data["time"] * rng.uniform(0.01, 0.02, 300)
    entry = "" if model is sx.FineGray else "entry, "
    formula, variables = f"Surv({entry}time, dead) ~ {terms}", {"oldest": data["age"].max()}
    res = model.from_formula(formula, data, id="name", eval_env=variables, **keywords).fit()
    numbers = []
    json.loads(as_json(res), parse_float=lambda text: numbers.append(float(text)))
    for rows in (data, data.query("dead == 1")):
        ends = rows[["age", "time", "entry"]].agg(["min", "max"]).to_numpy().ravel()
        assert not np.isclose(np.r_[ends, np.log(ends)][:, None], numbers, 1e-9, 0).any()


def test_default_bounds_are_the_range_rounded_outwards():
    data = patients().assign(age=np.linspace(18.37, 96.62, 300), dead=1)
    data["time"] = np.random.default_rng(0).permutation(np.geomspace(0.012345, 9.8765, 300))
    res = fit("ns(age, 2)", data)
    assert res.model.bounds.tolist() == [0.0123, 9.88]
    assert_allclose(res.params, fit("ns(age, 2, bounds=[18, 97])", data).params)


def test_cut_points_and_lists_of_levels_are_kept():
    cuts, late = np.array([0, 60, 120]), ["C", "D"]
    res = fit("pd.cut(age, cuts) + stage.isin(late)", pd=pd, cuts=cuts, late=late)
    assert_predicts_alike(sx.load_json(io.BytesIO(as_json(res))), res)


def planted():
    """A fit of each kind, with identifiers as its `id`, its clusters, and rare levels."""
    data = patients().assign(status=lambda frame: frame["dead"] * (1 + frame["dep"] % 2))
    clinics = np.where(np.arange(300) < 3, data["name"], data["dep"].astype(str))
    data["clinic"] = pd.Categorical(clinics)
    one, several = "Surv(time, dead) ~ male", "Surv(time, status) ~ male"
    table = {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "name"}}

    def fitted(model, formula, fit=None, **keywords):
        return model.from_formula(formula, data, id="name", **keywords).fit(**fit or {})

    yield fitted(sx.SurvReg, one, clustered, **table)
    yield fitted(sx.RoystonParmar, one, df=1, groups="clinic")
    yield fitted(sx.RoystonParmar, f"{one} + ranef(clinic)", df=1)
    yield fitted(sx.CauseSpecific, f"{several} + ranef(clinic) + code.str[0]", df=1)
    yield fitted(sx.CauseSpecific, several, df=1, groups="clinic")
    yield fitted(sx.FineGray, several, clustered)
    yield fitted(sx.NetSurvival, one, clustered, subset=np.arange(300) < 40, **table)
    yield fitted(sx.CumulativeIncidence, several)
    yield sx.fit_imputed(sx.RoystonParmar, f"{one} + code.str[0]", [data, data], df=1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_kind_of_result_keeps_an_identifier():
    for res in planted():
        assert SECRET not in saved(res, remove_data=True) + as_json(res), res


def test_a_prediction_loses_its_rows_labels_and_columns():
    data = patients().assign(number=987654321)
    for found in (fit("age").get_prediction(data, times=[1]), fit("age").get_prediction(times=[1])):
        content = as_json(found)
        assert SECRET not in content
        assert b"987654321" not in content
        assert_allclose(sx.load_json(io.BytesIO(content)).predicted, found.predicted)


@pytest.mark.parametrize("estimator", [sx.CumulativeIncidence, sx.FineGray, sx.LogitCIF])
def test_steps_are_kept_at_round_times_only(estimator):
    data = patients().assign(status=lambda frame: frame["dead"] * (1 + frame["dep"] % 2))
    res = estimator.from_formula("Surv(time, status) ~ male", data).fit()
    content = as_json(res) + as_json(res, times=[1, 5]) + saved(res, remove_data=True)
    for time in data.query("time % 1 > 0")["time"]:
        assert repr(time).encode() not in content
        assert np.float64(time).tobytes() not in content


def test_a_small_stratum_of_a_baseline_is_withheld():
    data = patients().assign(site=np.where(np.arange(300) < 4, "eye", "colon"))
    data.loc[data["site"] == "eye", ["time", "dead"]] = [[0.5, 1], [1.5, 1], [3, 1], [9, 0]]
    res = sx.FineGray.from_formula("Surv(time, dead) ~ agec", data, strata="site").fit()
    rows = {"agec": 0, "site": ["colon", "eye"]}
    with pytest.warns(UndefinedEstimateWarning, match="withheld"):
        found = sx.load_json(io.BytesIO(as_json(res))).predict(rows, times=[2])
    assert_allclose(np.ravel(found), [np.ravel(res.predict(rows, times=[2]))[0], np.nan])


@pytest.mark.parametrize("term", ["pd.cut(age, 3)", "pd.qcut(age, 4)", "quarter", "C(quarter)"])
def test_the_labels_of_intervals_hold_no_extreme(term):
    data = REGISTRY[:400].assign(age=[101.37, 17.63, *REGISTRY["age"][2:400]])
    data["quarter"] = pd.qcut(data["age"], 4)
    res, file = sx.SurvReg.from_formula(f"Surv(time, dead) ~ {term}", data).fit(), io.BytesIO()
    res.save(file, remove_data=True)
    document = str(pickle.loads(file.getvalue()).__reduce__())
    thirds = pd.cut(data["age"], 3).cat.categories[1]
    for end in ("101.37", "17.629", "17.546", str(thirds.left), str(thirds.right)):
        assert end not in document
    loaded = sx.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.params, res.params)
    assert "101.5" in loaded.params.index[-2] + loaded.params.index[-1]
    if "quarter" in term:
        assert_allclose(loaded.predict(data[:9], times=[1]), res.predict(data[:9], times=[1]))
