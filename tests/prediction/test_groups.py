"""by, at, age_standard, other life tables, several quantities, and each row's own landmark."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_excess as sx
from sm_excess.exceptions import NewRowsWarning
from tests.cases import life_table, tolerant
from tests.prediction.fits import FORMULA, PATIENTS, incidence_fit, registry, registry_fit
from tests.support import constant_table

pytestmark = tolerant

TIMES = [1.0, 5.0]
DATA = registry(600)


@pytest.fixture(params=["excess", "fine_gray"])
def res(request):
    return registry_fit(600) if request.param == "excess" else incidence_fit()


def assert_same(one, other, rtol=1e-9):
    assert_allclose(one.summary_frame(), other.summary_frame(), rtol=rtol)


def test_by_is_the_average_over_each_group(res):
    found = res.get_prediction(times=TIMES, by=["sex", "dep"], unconditional=False).summary_frame()
    assert found.index.names == ["sex", "dep", "time"]
    for key, rows in DATA.groupby(["sex", "dep"]):
        wanted = res.get_prediction(rows, times=TIMES, average=True).summary_frame()
        assert_allclose(found.loc[key], wanted)
    table = res.predict(times=TIMES, by=["sex", "dep"])
    assert_allclose(table.to_numpy().ravel(), found["predicted"])


def test_groups_keep_the_order_of_their_levels_and_leave_out_the_missing(res):
    rows = DATA.assign(
        size=pd.Categorical(["small", "large", None] * 200, ["small", "no", "large"])
    )
    with pytest.warns(NewRowsWarning, match="200 incomplete rows"):
        table = res.predict(rows, times=TIMES, by="size")
    assert table.index.tolist() == ["small", "large"]
    assert_allclose(table.loc["large"], res.predict(rows[1::3], times=TIMES).mean())


def test_the_groups_joint_covariance():
    res, options = registry_fit(600), {"times": TIMES, "by": "sex"}
    found = res.get_prediction(unconditional=False, **options)
    weights = np.array([1, -2, 0.5, 3])
    mix = res.delta_method(lambda b: np.ravel(res.model.predict(b, **options)) @ weights)
    assert weights @ found.cov().to_numpy() @ weights == pytest.approx(mix.se.item() ** 2, rel=1e-6)
    with pytest.raises(ValueError, match="by="):
        res.get_prediction(times=TIMES, average=True).cov()


@pytest.mark.parametrize("options", [{}, {"strata": "dep"}], ids=str)
def test_the_joint_covariance_of_incidences_gives_the_error_of_their_mean(options):
    res = incidence_fit(**options)
    found = res.get_prediction(times=[5], by="stage", unconditional=False)
    shares, covariance = DATA["stage"].value_counts(True).sort_index(), found.cov().to_numpy()
    assert_allclose(np.diag(covariance), found.se**2)
    assert_allclose(
        shares @ covariance @ shares, res.get_prediction(DATA, times=[5], average=True).se ** 2
    )


def test_at_and_a_partial_reference_overwrite_the_rows_as_given(res):
    options = {"times": TIMES, "average": True, "unconditional": False}
    found = res.get_prediction(
        at={"stage": "A", "sex": "male"}, reference={"stage": "C"}, **options
    )
    wanted = res.get_prediction(
        DATA.assign(stage="A", sex="male"), reference=DATA.assign(stage="C"), **options
    )
    assert_same(found, wanted)


@pytest.mark.parametrize(
    "older",
    [
        lambda rows: rows.assign(age=rows["age"] + 10),
        lambda rows: rows.assign(age=rows["age"] + 10).sort_values("age"),
        lambda rows: {"age": rows["age"] + 10},
        {"age": lambda rows: rows["age"] + 10},
        {"age": DATA["age"].to_numpy() + 10},
    ],
)
def test_functions_and_arrays_as_at_and_reference(res, older):
    wanted = res.predict(DATA.assign(age=DATA["age"] + 10), times=TIMES)
    assert_allclose(res.predict(times=TIMES, at=older), wanted)
    gain = res.predict(times=TIMES, reference=older)
    assert_allclose(gain, res.predict(times=TIMES) - wanted, atol=1e-14)


def test_a_function_cannot_change_the_fitted_rows(res):
    def in_place(rows):
        rows.loc[:, "age"] = 50.0
        return rows

    before = res.predict(times=TIMES, at={"stage": "A"})
    assert_allclose(res.predict(at=in_place), res.predict(at={"age": 50}))
    assert res.predict(times=TIMES, at={"stage": "A"}).equals(before)


def test_groups_are_those_before_the_change(res):
    found = res.predict(times=TIMES, by="stage", at={"stage": "A"}, reference={})
    each = res.predict(DATA.assign(stage="A"), times=TIMES) - res.predict(times=TIMES)
    assert_allclose(found, each.groupby(DATA["stage"]).mean(), atol=1e-14)


def test_at_reaches_the_life_table():
    res, changed = registry_fit(600), {"sex": "female", "year": 2000}
    wanted = res.predict(DATA.assign(**changed), "life_expectancy")
    assert_allclose(res.predict(which="life_expectancy", at=changed), wanted)


def test_age_standard(res):
    standard = {"0-64": 1, "65-74": 1, "75+": 2}
    found = res.predict(times=TIMES, by="sex", age_standard=standard, age="age")
    bands = np.digitize(DATA["age"], [65, 75])
    means = res.predict(times=TIMES).groupby([DATA["sex"], bands]).mean()
    assert_allclose(found.loc["male"], [0.25, 0.25, 0.5] @ means.loc["male"].to_numpy())


def test_weights_apply_within_groups_and_age_groups():
    repeats = 1 + np.arange(600) % 3
    options = {"knots": [1], "bounds": [0.01, 14], **life_table()}
    weighted = sx.RoystonParmar.from_formula(FORMULA, DATA, freq_weights=repeats, **options).fit()
    repeated = sx.RoystonParmar.from_formula(
        FORMULA, DATA.loc[DATA.index.repeat(repeats)], **options
    ).fit()
    asked = {"times": TIMES, "by": "sex", "age_standard": "ICSS1", "unconditional": True}
    assert_same(weighted.get_prediction(**asked), repeated.get_prediction(**asked), rtol=1e-6)


def test_frequency_weights_given_again_on_another_scale_count_once():
    data = DATA.assign(n=1 + np.arange(600) % 3)
    res = sx.RoystonParmar.from_formula(FORMULA, data, freq_weights="n").fit()
    found = res.predict(times=TIMES, average=True, agg_weights=data["n"] / data["n"].sum())
    assert_allclose(found, res.predict(times=TIMES, average=True))


def test_late_entrants_are_averaged_once_they_are_said_to_be_people():
    data, formula = DATA.query("time > entry"), "Surv(entry, time, dead) ~ age"
    res = sx.RoystonParmar.from_formula(formula, data, id=data.index).fit()
    assert_allclose(res.predict(times=TIMES, average=True), res.predict(times=TIMES).mean())


def test_another_life_table_replaces_the_population_only():
    res, table = registry_fit(600), constant_table(0.05)
    found = res.predict(which="total_survival", times=TIMES, life_table=table)
    assert_allclose(found, res.predict(times=TIMES) * np.exp(-0.05 * np.array(TIMES)))


@pytest.mark.parametrize("exog", [None, PATIENTS])
def test_a_life_table_for_a_model_fitted_with_bhazard(exog):
    table = life_table()["life_table"]
    rate = table.hazard(DATA["age"] + DATA["time"], DATA["year"] + DATA["time"], sex=DATA["sex"])
    res = sx.RoystonParmar.from_formula(FORMULA, DATA, df=3, bhazard=rate, smr=1.2).fit()
    wanted = registry_fit(600, smr=1.2).get_prediction(exog, "life_expectancy")
    assert_same(res.get_prediction(exog, "life_expectancy", **life_table()), wanted, rtol=1e-6)
    with pytest.raises(ValueError, match="needs age= and year="):
        res.predict(exog, "life_expectancy", life_table=table)


@pytest.mark.parametrize("options", [{"exog": PATIENTS}, {"average": True}, {"by": "sex"}])
def test_several_quantities_make_one_table(options):
    res, names = registry_fit(600), ["survival", "life_expectancy", "rmst"]
    found = res.get_prediction(which=names, times=TIMES, discount=0.03, **options)
    frame, table = found.summary_frame(), res.predict(which=names, times=TIMES, **options)
    assert frame.index.unique("which").tolist() == list(table.columns) == names
    assert frame.loc["life_expectancy"].index.get_level_values("time").isna().all()
    for which, discount in zip(names, [0, 0.03, 0.03], strict=True):
        alone = res.get_prediction(which=which, times=TIMES, discount=discount, **options)
        assert_allclose(frame.loc[which], alone.summary_frame())
        assert found[which].summary_frame().equals(alone.summary_frame())
    assert_allclose(table["survival"], found["survival"].predicted)
    assert pickle.loads(pickle.dumps(found)).summary_frame().equals(frame)
    with pytest.raises(ValueError, match="Choose one"):
        found.plot()


@pytest.mark.parametrize(
    "which", ["survival", "rmst", "cif", "life_expectancy", "uncured_quantile", "cure_probability"]
)
def test_each_row_may_have_its_own_landmark(which):
    res, rows = registry_fit(cure=True), PATIENTS.assign(alive=[0.0, 2.0])
    found = res.get_prediction(rows, which, [3, 6], given="alive").summary_frame()
    for row, given in enumerate(rows["alive"]):
        alone = res.get_prediction(rows[row : row + 1], which, [3, 6], given=given)
        assert_allclose(found.loc[[row]], alone.summary_frame(), rtol=1e-7)


def test_times_before_a_rows_own_landmark_are_missing():
    res, rows = registry_fit(600), pd.concat([PATIENTS] * 2, ignore_index=True)
    found = res.predict(rows, times=[1, 3], given=[0, 2, np.nan, 1], reference=PATIENTS[:1])
    assert found.isna().to_numpy().tolist() == [[0, 0], [1, 0], [1, 1], [0, 0]]
    alone = res.predict(rows[1:2], times=[3], given=2, reference=PATIENTS[:1])
    assert found.iloc[1, 1] == pytest.approx(alone.iloc[0, 0])


def test_covariates_beside_the_estimates(tmp_path):
    found = registry_fit(600).get_prediction(
        PATIENTS.assign(id=[7, 8]), times=TIMES, at={"stage": "A"}
    )
    frame = found.summary_frame(covariates=True)
    assert list(frame.columns[:5]) == ["age", "sex", "stage", "year", "predicted"]
    assert (frame["age"].tolist(), set(frame["stage"])) == ([31.3, 31.3, 78.6, 78.6], {"A"})
    found.to_json(tmp_path / "rows.json")
    with pytest.raises(ValueError, match="saved without them"):
        sx.load_json(tmp_path / "rows.json").summary_frame(covariates=True)


def test_groups_are_saved_and_drawn_by_name(tmp_path):
    found = registry_fit(600).get_prediction(times=TIMES, by="sex", interval="simultaneous")
    found.to_json(tmp_path / "groups.json")
    loaded = sx.load_json(tmp_path / "groups.json")
    assert loaded.summary_frame(0.1).equals(found.summary_frame(0.1))
    assert loaded.cov().equals(found.cov())
    assert loaded.plot().get_legend_handles_labels()[1] == ["sex = female", "sex = male"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"at": {"stag": "A"}}, ValueError, "'stag', which this prediction does not read"),
        ({"at": {"agec": 0}}, ValueError, "It reads 'age', 'sex', 'stage'"),
        ({"at": lambda rows: rows.assign(agec=0)}, ValueError, "does not read"),
        ({"at": lambda rows: rows[:5]}, ValueError, "must return the same rows"),
        ({"at": {"stage": ["A", "B"]}}, ValueError, "one value for each"),
        ({"at": "stage"}, TypeError, "at must be a dict"),
        ({"reference": {"stag": "A"}}, ValueError, "reference sets 'stag'"),
        ({"by": "county"}, ValueError, "no column 'county'"),
        ({"by": ["sex", "sex"]}, TypeError, "different ones"),
        ({"which": []}, TypeError, "which must name"),
        ({"by": "hospital", "age_standard": "ICSS1"}, ValueError, "aged 15-44 where hospital ="),
        ({"given": "entry", "average": True}, ValueError, "starts at one time"),
        ({"given": -DATA["age"]}, ValueError, "given is negative"),
        ({"age": 50}, ValueError, "use at="),
        ({"life_table": constant_table(0.1)}, ValueError, "Net quantities do not depend"),
        ({"which": "cif", "life_table": DATA}, TypeError, "must be a LifeTable"),
    ],
)
def test_bad_requests(options, error, message):
    with pytest.raises(error, match=message):
        registry_fit(600).get_prediction(times=TIMES, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"life_table": constant_table(0.1)}, "needs a model of the excess hazard"),
        ({"given": "entry"}, "given= needs"),
        ({"discount": 0.03}, "needs a model of survival"),
        ({"age_standard": "ICSS1"}, "name its column with age="),
    ],
)
def test_what_fine_gray_lacks(options, message):
    with pytest.raises(ValueError, match=message):
        incidence_fit().predict(times=TIMES, **options)


def test_a_reference_with_the_same_labels_is_paired_by_them():
    res, rows = registry_fit(), registry(6)
    older = rows.assign(age=rows["age"] + 10)
    expected = res.predict(rows, times=[5], reference=older)
    assert_allclose(res.predict(rows, times=[5], reference=older[::-1]), expected)
    # The very same rows in another order can only be meant by position.
    own = res.predict(rows, times=[5]).to_numpy()
    assert_allclose(res.predict(rows, times=[5], reference=rows[::-1]), own - own[::-1])


def test_a_life_tables_columns_go_with_the_formulas_own_codings():
    data = registry(800).eval("decades = (age - 70) / 10").assign(man=lambda d: d.sex == "male")
    plain, coded = (
        sx.SurvReg.from_formula(f"Surv(time, dead) ~ {terms}", data, **life_table()).fit()
        for terms in ("age + sex", "decades + man")
    )
    asked = {"which": "total_survival", "times": [5]}
    own, other = (res.get_margeff(**asked).summary_frame()["dy/dx"] for res in (plain, coded))
    assert_allclose(other[["decades", "man[T.True]"]], own[["age", "sex[T.male]"]] * [10, 1], 1e-4)

    for change in ({"man": True}, {"sex": "male"}, {"age": 60}):
        with pytest.raises(ValueError, match="follows from it"):
            coded.predict(average=True, at=change, **asked)
    assert_allclose(
        coded.predict(average=True, at={"man": True, "sex": "male"}, **asked),
        plain.predict(average=True, at={"sex": "male"}, **asked),
        1e-6,
    )


def test_saved_groups_do_not_give_the_oldest_age(tmp_path):
    data = registry(300).query("age < 90").assign(third=lambda d: pd.qcut(d["age"], 3))
    found = registry_fit().get_prediction(data, times=[5], by="third")
    found.to_json(tmp_path / "groups.json")
    opened = sx.load_json(tmp_path / "groups.json").summary_frame()
    assert opened.index[-1][0].right > data["age"].max() == found.summary_frame().index[-1][0].right
    assert_allclose(opened, found.summary_frame())


def test_a_life_tables_numbered_strata_have_the_marginal_effects_of_levels():
    table = pd.DataFrame({"age": [0, 0], "sex": [1, 2], "rate": [0.02, 0.01]})
    placed = {"life_table": sx.LifeTable.from_frame(table, year=None), "age": "age"}
    data = registry(400).assign(sex=lambda d: 1 + (d["sex"] == "female"))
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ sex", data, **placed).fit()
    asked = {"which": "total_survival", "times": [5]}
    change = res.predict(average=True, at={"sex": 2}, reference={"sex": 1}, **asked)
    assert_allclose(res.get_margeff(**asked).margeff, change)
