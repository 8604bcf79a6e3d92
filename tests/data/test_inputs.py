"""Awkward inputs, and the right outcome for each, on every parametric model."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import sm_excess as sx
from tests.cases import (
    CASES,
    VARIANTS,
    WITH_CAUSES,
    WITH_OWN,
    cohort,
    ignoring,
    life_table,
    over,
    tolerant,
)
from tests.support import assert_same_fit

pytestmark = tolerant

SPLINES = {name: CASES[name] for name in ("royston_parmar", "flexible_hazard")}
#: Ten people followed for exactly two years, of whom four die at the end.
TEN = pd.DataFrame({"t": 2.0, "d": [1] * 4 + [0] * 6, "rate": 0.05, "cumrate": 0.1})


def constant_hazard(data, **keywords):
    keywords |= {"baseline": "piecewise", "bhazard": "rate"}
    return sx.FlexibleHazard.from_formula("Surv(t, d) ~ 1", data, **keywords).fit()


@pytest.mark.parametrize(
    ("data", "keywords", "llf"),
    [
        (TEN, {}, -9.4378),
        (TEN, {"cum_bhazard": "cumrate"}, -10.4378),
        (TEN.iloc[[0, 9, 5]], {"freq_weights": [4, 6, 0]}, -9.4378),
    ],
)
def test_ten_people_worked_by_hand(data, keywords, llf):
    res = constant_hazard(data, **keywords)
    hazard = res.get_prediction(TEN[:1], "hazard", [1])
    assert_allclose([hazard.predicted[0], hazard.se[0]], [0.15, 0.10], rtol=1e-7)
    assert res.llf == pytest.approx(llf, abs=5e-5)
    assert res.nobs == 10


@pytest.mark.parametrize("keywords", [{}, {"cum_bhazard": "cumrate"}])
def test_fewer_deaths_than_the_population_has(keywords):
    with pytest.warns(ConvergenceWarning) as caught:
        res = constant_hazard(TEN.assign(rate=0.3, cumrate=0.6), **keywords)
    assert any(
        "6 deaths were expected" in str(w.message) and "4 seen" in str(w.message) for w in caught
    )
    assert not res.converged
    assert "6 deaths were expected" in res.summary().as_text()


@over(WITH_OWN)
def test_a_cohort_with_no_excess_never_looks_ordinary(case):
    with pytest.warns(ConvergenceWarning) as caught:
        res = case.fit(data=cohort().eval("rate = 5 * rate"), bhazard="rate")
    assert any("deaths were expected" in str(w.message) for w in caught)
    assert "deaths were expected" in res.summary().as_text()


@over(WITH_CAUSES)
def test_deaths_at_time_zero(case):
    data = cohort()
    dying = data.index[data["dead"] == 1][:3]
    data.loc[dying, "time"] = 0
    half = data["time"][data["time"] > 0].min() / 2
    with pytest.warns(UserWarning, match="3 events at time 0"):
        shifted = case.fit(data=data, bhazard="rate")
    assert "3 events at time 0" in shifted.summary().as_text()
    moved = data.assign(time=data["time"].replace(0, half))
    assert_same_fit(shifted, case.fit(data=moved, bhazard="rate"))
    moved = data.assign(time=data["time"].replace(0, 0.01))
    assert_same_fit(
        case.fit(data=data, bhazard="rate", zero_time=0.01), case.fit(data=moved, bhazard="rate")
    )
    with pytest.raises(ValueError, match="time 0 in 3 rows"):
        case.build(data=data, zero_time="raise")


@over(VARIANTS)
def test_rows_censored_at_zero_are_harmless(case):
    data = cohort()
    padded = pd.concat([data, data[:9].assign(time=0.0, dead=0)])
    assert_same_fit(case.fit(data=padded, bhazard="rate"), case.fit_with_rates, 1e-5)


@over(CASES)
@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({"time": -1.0}, {}, r"time is negative in 2 rows \(index 4, 8\)"),
        ({"time": np.inf}, {}, "time is infinite in 2 rows"),
        ({"start": 99.0}, {"entry": "start"}, "start is not before the exit time time in 2 rows"),
        ({"start": -1.0}, {"entry": "start"}, "start is negative"),
        ({"rate": -0.1}, {"bhazard": "rate"}, r"bhazard \('rate'\) is negative in 2 rows"),
        ({"weight": -1}, {"freq_weights": "weight"}, "freq_weights.*negative"),
        ({"weight": -1}, {"weights": "weight"}, "weights.*negative"),
        ({"agec": np.inf}, {}, "agec is infinite in 2 rows"),
        ({"agec": np.nan}, {"missing": "raise"}, "agec is missing in 2 rows"),
        ({"dead": 2}, {}, r"holds 0, 1, 2.*Surv\(time, dead == 2\)"),
        ({}, {"bhazard": "rait"}, "no column 'rait'"),
        ({}, {"bhazard": [0.1, 0.2]}, "one value for each of the data's 3,000 rows"),
        ({}, {"subset": "dead == 0"}, "no events"),
        ({}, {"subset": "dead == 5"}, "No rows are left"),
        ({}, {"cum_bhazard": "cumrate"}, "cum_bhazard needs bhazard"),
        ({}, {"bhazard": "rate", "scale_bhazard": True}, "scale_bhazard needs"),
        ({}, {"age": "age"}, "give life_table"),
        ({}, {"time_unit": "weeks"}, "time_unit must be one of"),
        ({}, {"zero_time": -1}, "zero_time must be"),
    ],
)
def test_errors_come_before_any_fit(case, change, keywords, message):
    data = cohort().assign(start=0.0)
    for name, value in change.items():
        data.loc[[4, 8], name] = value
    before = data.copy()
    with pytest.raises(ValueError, match=message):
        case.build(data=data, **keywords)
    assert data.equals(before)


@over(WITH_CAUSES)
def test_an_unknown_keyword(case):
    with pytest.raises(TypeError, match="bhazzard"):
        case.build(bhazzard="rate")
    with pytest.raises(TypeError, match="cov_typ"):
        case.build(bhazard="rate").fit(cov_typ="HC0")


def test_event_codings():
    case = CASES["royston_parmar"]
    data, plain = cohort(), case.fit_with_rates
    data["vital"], data["code"] = np.where(data["dead"], "dead", "alive"), data["dead"] + 1
    with pytest.raises(ValueError, match="vital == 'dead'"):
        case.build("Surv(time, vital) ~ agec", data)
    with pytest.raises(ValueError, match="code == 2"):
        case.build("Surv(time, code) ~ agec", data)
    data["alive"] = data["dead"] == 0
    for response in (
        "time, code == 2",
        "time, vital == 'dead'",
        "time, ~alive",
        "time, event=dead",
    ):
        assert_same_fit(case.fit(f"Surv({response}) ~ agec + male", data, bhazard="rate"), plain)
    assert_same_fit(case.fit("time ~ agec + male", data, status="dead", bhazard="rate"), plain)
    for nullable in (data.convert_dtypes(), data.astype({"dead": "boolean", "male": "Int8"})):
        assert_same_fit(case.fit(data=nullable, bhazard="rate"), plain)


@over(CASES)
def test_a_missing_value_is_not_compared_away(case):
    data = cohort().astype({"dead": float})
    data.loc[:9, "dead"], data.loc[10:19, "age"] = np.nan, np.nan
    formula = "Surv(time, dead == 1) ~ I(age > 60)"
    res = case.fit(formula, data, bhazard="rate")
    assert_same_fit(res, case.fit(formula, data[20:], bhazard="rate"))
    assert res.predict(data[10:11], times=[1]).isna().all(axis=None)
    assert case.build("Surv(time, dead) ~ age.fillna(55)", data).endog.shape == (2990,)


@pytest.mark.parametrize("kind", ["int8", "uint8", "Int8"])
def test_small_integers_do_not_overflow_in_a_subset(kind):
    data = cohort().assign(age=lambda frame: frame["age"].round().astype(kind))
    model = CASES["royston_parmar"].build(data=data, subset="age * age > 3600")
    assert len(model.endog) == (data["age"] > 60).sum()


def test_small_integers_do_not_overflow():
    data, formula = cohort(), "Surv(time, dead) ~ age + I(age ** 2)"
    fits = [
        CASES["royston_parmar"].fit(formula, data.astype({"age": kind})) for kind in ("int8", int)
    ]
    assert_same_fit(*fits)


@over(WITH_CAUSES)
def test_missing_values_subset_and_a_repeated_index(case):
    data = cohort().astype({"clinic": float, "weight": float})
    for start, name in enumerate(["male", "rate", "agec", "clinic", "weight", "region"]):
        data.loc[start::100, name] = np.nan
    data.index = np.arange(len(data)) // 3
    chosen, before = (data["year"] > 1991).to_numpy(), data.copy()
    formula = "Surv(time, dead) ~ center(agec) + male + region"
    keywords = {"bhazard": data["rate"].to_numpy(), "freq_weights": "weight", "subset": chosen}
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
    needed = ["male", "agec", "clinic", "weight", "region"] + ["rate"] * case.has_background
    clean = data[chosen].dropna(subset=needed)
    wanted = case.build(formula, clean, bhazard="rate", freq_weights="weight").fit(**cluster)
    model = case.build(formula, data, **keywords)
    for groups in ("clinic", data["clinic"], data["clinic"].to_numpy()):
        res = model.fit(wanted.params, cov_type="cluster", cov_kwds={"groups": groups})
        assert_same_fit(res, wanted)
        assert res.predict(**case.predicting).index.equals(clean.index)
    assert f"{chosen.sum() - len(clean)} rows with missing values" in res.summary().as_text()
    assert data.equals(before)


def test_forms_of_subset_and_of_per_row_keywords():
    case, data = CASES["royston_parmar"], cohort().set_axis(np.arange(3000)[::-1] * 2)
    mask = data["age"] < 70
    wanted = case.fit(data=data[mask], bhazard="rate")
    for subset in (
        mask,
        mask.to_numpy(),
        list(mask),
        data.index[mask],
        mask.astype(int),
        "age < 70",
        mask.sort_index(),
    ):
        assert_same_fit(
            case.fit(data=data, subset=subset, bhazard=data["rate"].sort_values()), wanted
        )
    with pytest.raises(ValueError, match="must be a condition"):
        case.build(data=data, subset="clinic")
    with pytest.raises(ValueError, match="index of bhazard is not the data's"):
        case.build(data=data, bhazard=data["rate"].reset_index(drop=True))


@pytest.mark.parametrize(
    "term",
    [
        "I(age - age.mean())",
        "I(age > np.median(age))",
        "pd.qcut(age, 3, labels=False)",
        "pd.cut(age, 3)",
    ],
)
def test_a_term_that_depends_on_the_other_rows_is_not_recomputed(term):
    res = CASES["royston_parmar"].fit(f"Surv(time, dead) ~ {term}")
    assert res.predict().notna().all()
    with pytest.raises(ValueError, match="depends on all the rows"):
        res.predict(cohort()[:50])


def test_the_callers_variables_and_functions():
    case, data, cut = CASES["royston_parmar"], cohort(), 60  # noqa: F841
    own, s = data["agec"].to_numpy(), "not the smoother"  # noqa: F841

    def squared(x):
        return x**2

    formula = "Surv(time, dead) ~ I(age > cut) + squared(own) + Q('is male')"
    res = case.fit(formula, data.assign(**{"is male": data["male"]}), subset="year > 1992")
    wanted = case.fit("Surv(time, dead) ~ I(age > 60) + I(agec**2) + male", subset="year > 1992")
    assert_same_fit(res, wanted)
    with pytest.raises(ValueError, match="no column 'ag'.*Its columns are"):
        case.build("Surv(time, dead) ~ ag")


@over(WITH_OWN)
def test_the_array_constructor(case):
    data, plain = cohort(), case.fit_with_rates
    keywords = case.options | {"bhazard": data["rate"]}
    labelled = case.model(
        data["time"], data[["agec", "male"]], status=data["dead"], **keywords
    ).fit()
    assert list(labelled.params.index) == list(plain.params.index)
    assert_same_fit(labelled, plain)
    keywords = {
        k: v.replace("agec", "x1") if isinstance(v, str) else v for k, v in keywords.items()
    }
    exog = data[["agec", "male"]].to_numpy()
    bare = case.model(
        sx.Surv(data["time"].to_numpy(), data["dead"].to_numpy()), exog, **keywords
    ).fit()
    assert_same_fit(bare, plain)
    assert_allclose(bare.predict(exog[:3], times=[1, 2]), plain.predict(data[:3], times=[1, 2]))


def test_the_array_constructor_keeps_a_given_constant(gbsg):
    exog = gbsg[["hormon"]].assign(const=1.0)
    res = sx.RoystonParmar(gbsg["years"], exog, status=gbsg["status"], df=1).fit()
    assert list(res.params.index) == ["hormon", "const", "time_1"]


@over(VARIANTS)
@ignoring("The estimate of .* may be infinite")
@pytest.mark.parametrize("kind", ["uncensored", "outliers", "age scale"])
def test_hard_data_converges_from_the_defaults(case, kind):
    data, rng = cohort()[:1000].copy(), np.random.default_rng(1)
    keywords, formula = {"bhazard": "rate"}, "Surv(time, dead) ~ agec + male"
    if kind == "uncensored":
        data, keywords = data.assign(time=rng.weibull(1.5, 1000) * 3, dead=1), {"bhazard": 1e-3}
    elif kind == "outliers":
        data.loc[data.index[data["dead"] == 1][:3], "time"] = [200, 500, 1000]
    else:
        entry = rng.uniform(50, 70, 1000)
        exit_age = np.log(np.exp(entry / 10) + rng.exponential(2000, 1000)) * 10
        data = data.assign(
            entry=entry, time=np.minimum(exit_age, entry + 15), dead=exit_age < entry + 15
        )
        formula, keywords = "Surv(entry, time, dead) ~ agec + male", {"bhazard": 1e-3}
        keywords |= {"knots": [70]} if "knots" in case.options else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Follow-up lasts|The fit did not converge")
        res = case.fit(formula, data, **keywords)
    # A cure model for data without cure has no maximum; it must then say so.
    assert res.converged or "cannot identify cure" in " ".join(res.summary().extra_txt.split())


@over(WITH_CAUSES)
def test_no_covariates(case):
    res = case.fit("Surv(time, dead) ~ 1", bhazard="rate")
    assert res.converged
    assert np.isfinite(res.bse).all()


@over(SPLINES)
def test_too_few_distinct_event_times(case):
    data = cohort().assign(time=lambda d: np.ceil(d["time"] / 6))
    with pytest.raises(ValueError, match="df=4 needs at least 5 distinct event times.* only 3"):
        case.build(data=data, df=4)


@over(SPLINES)
def test_ties_do_not_make_knots_coincide(case):
    data = cohort().assign(time=lambda d: np.where(d.index % 5, 1.0, d["time"]))
    assert len(np.unique(case.build(data=data, df=4).knots)) == 3


@over(WITH_CAUSES)
def test_collinear_columns_are_named(case):
    with pytest.raises(
        ValueError, match="collinear: '.*age' is a combination of .*Intercept.*agec'"
    ):
        case.build("Surv(time, dead) ~ agec + male + age")


@over({name: WITH_OWN[name] for name in ("royston_parmar", "flexible_hazard", "own_family")})
@pytest.mark.parametrize("keywords", [{}, {"bhazard": "rate"}])
def test_a_level_with_no_events(case, keywords):
    data = cohort()
    data.loc[data.index[data["dead"] == 0][:40], "region"] = "safe"
    with pytest.warns(ConvergenceWarning, match=r"estimate of 'region\[T.safe\]' may be infinite"):
        res = case.fit("Surv(time, dead) ~ agec + region", data, **keywords)
    others = case.fit(
        "Surv(time, dead) ~ agec + region",
        data[data["region"] != "safe"],
        **keywords,
        **case.same_knots(res),
    )
    assert_allclose(res.params[others.params.index], others.params, rtol=1e-5)
    assert_allclose(res.bse[others.params.index], others.bse, rtol=1e-4)


def test_a_level_that_is_always_cured():
    data = cohort()
    data.loc[data.index[data["dead"] == 0][:40], "region"] = "safe"
    with pytest.warns(ConvergenceWarning, match=r"'cure_region\[T.safe\]' may be infinite"):
        CASES["mixture"].fit(data=data, cure_formula="region", bhazard="rate")


@over(WITH_CAUSES)
def test_an_unused_category_is_dropped(case):
    data, formula = cohort(), "Surv(time, dead) ~ region"
    unused = data.assign(region=pd.Categorical(data["region"], ["east", "north", "south", "west"]))
    assert_same_fit(case.fit(formula, unused, bhazard="rate"), case.fit(formula, bhazard="rate"))


def test_a_rare_level_in_large_data_is_not_collinear():
    data = pd.concat([cohort()] * 3, ignore_index=True)
    data.loc[data.index[data["dead"] == 1][5], "region"] = "rare"
    assert CASES["royston_parmar"].fit("Surv(time, dead) ~ region", data).converged


@over(WITH_CAUSES)
def test_an_identifier_as_a_factor(case):
    with pytest.raises(ValueError, match=r"'C\(id\)' makes 3,000 columns"):
        case.build("Surv(time, dead) ~ agec + C(id)", cohort().assign(id=range(3000)))


@over(CASES)
def test_wrong_units(case):
    data = cohort()
    for changed, keywords in [
        (data.eval("age = age * 365.25"), life_table()),
        (data.eval("time = time * 365.25"), life_table()),
        (data.eval("time = time * 12"), life_table()),
        (data.eval("rate = rate * 100000"), {"bhazard": "rate"}),
        (data.eval("time = time * 365.25"), {"bhazard": "rate"}),
    ]:
        with pytest.raises(ValueError, match="units"):
            case.build(data=changed, **keywords)


def test_the_life_tables_strata_and_dates():
    case, data = CASES["royston_parmar"], cohort()
    days = pd.to_timedelta(np.arange(3000) % 365, "D")
    data = data.assign(year=1995 + days.days / 365, date=pd.Timestamp("1995-01-01") + days)
    plain = case.fit(data=data, **life_table())
    renamed = data.assign(gender=" " + data["sex"].str.upper()).drop(columns="sex")
    res = case.fit(data=renamed, by={"sex": "gender"}, **life_table() | {"year": "date"})
    assert_same_fit(res, plain)
    assert_allclose(res.predict(renamed[:4], "cif", [3]), plain.predict(data[:4], "cif", [3]))
    with pytest.raises(ValueError, match="by="):
        case.build(data=renamed, **life_table())
    with pytest.raises(ValueError, match="sex is .*'female', 'male'"):
        case.build(data=data.assign(sex=data["male"]), **life_table())


def test_new_rows_get_the_life_tables_keywords_as_the_fit_did(us_table):
    case, data = CASES["royston_parmar"], cohort().eval("older = age + 5")
    wanted = case.fit(data=data, **life_table() | {"age": "older"}).predict(data[:3], "cif", [4])
    series = case.fit(data=data, **life_table() | {"age": data["older"]})
    assert_allclose(series.predict(data[:3], "cif", [4]), wanted)
    array = case.fit(data=data, **life_table() | {"age": data["older"].to_numpy()})
    with pytest.raises(ValueError, match="given_age"):
        array.predict(data[:3], "cif", [4])
    assert_allclose(array.predict(data[:3].eval("given_age = older"), "cif", [4]), wanted)

    ages = data.eval("exit = age + time").eval("birth = year - age")
    res = case.fit("Surv(age, exit, dead) ~ male", ages, life_table=us_table, age=0, year="birth")
    row = ages[:1].assign(birth=1930.0)
    net, total = (
        res.predict(row, w, [70], given=60).iloc[0, 0] for w in ("survival", "total_survival")
    )
    assert total == pytest.approx(
        net * np.exp(-us_table.cumulative_hazard(60, 1990, 10, sex=row["sex"].item()))
    )


def test_intervals_with_background_mortality_need_a_life_table():
    with pytest.raises(ValueError, match="needs life_table"):
        CASES["royston_parmar"].build("Interval(left, right) ~ agec", bhazard="rate")
    with pytest.raises(ValueError, match="left is before right|left is before"):
        CASES["royston_parmar"].build("Interval(right, left) ~ agec")


def test_the_exit_time_as_a_covariate():
    with pytest.raises(ValueError, match="also a covariate.*tvc="):
        CASES["royston_parmar"].build("Surv(time, dead) ~ agec:np.log(time)")


def test_later_changes_to_the_data_do_not_reach_the_model():
    data = cohort()
    res = CASES["royston_parmar"].fit(data=data, bhazard="rate")
    data.loc[:, ["time", "agec", "rate"]] = 1.0
    assert res.model.loglike(res.params) == pytest.approx(res.llf)


def test_levels_that_are_equal_keep_their_own_spelling_from_one_model_to_the_next(gbsg):
    for kind, level in [(int, "1"), (float, "1.0"), (bool, "True")]:
        data = gbsg.astype({"hormon": kind})
        model = sx.SurvReg.from_formula("Surv(years, status) ~ C(hormon)", data)
        assert f"C(hormon)[T.{level}]" in model.exog_names


def test_each_model_gets_its_own_contrast_under_one_formula(gbsg):
    formula = "Surv(years, status) ~ C(hormon, contrast)"
    for codes in ([0, 1], [-1, 1]):
        variables = {"contrast": np.array(codes)[:, None]}
        model = sx.SurvReg.from_formula(formula, gbsg, eval_env=variables)
        assert_allclose(model.exog[:, 1], np.array(codes)[gbsg["hormon"]])


@pytest.mark.parametrize("kind", ["category", "Int64"])
@pytest.mark.parametrize("copies", [1, 10])
def test_a_write_through_values_does_not_reach_the_model(kind, copies):
    data = pd.concat([cohort()] * copies).astype({"clinic": kind})
    model = CASES["royston_parmar"].build(data=data)
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
    before = model.fit(**cluster).bse
    data["clinic"].values[:1500] = data["clinic"].iloc[0]
    assert_allclose(model.fit(**cluster).bse, before)


@pytest.mark.parametrize("is_ordered", [True, False])
def test_arrow_categories_keep_their_order_or_are_sorted(is_ordered):
    arrow = pytest.importorskip("pyarrow")
    data, levels = cohort()[["time", "dead"]], ["low", "mid", "high"]
    grade = pd.Categorical.from_codes(np.arange(3000) % 3, levels, is_ordered)
    table = arrow.Table.from_pandas(data.assign(grade=grade))
    backed = table.to_pandas(types_mapper=pd.ArrowDtype)
    wanted = [f"grade[T.{level}]" for level in (levels if is_ordered else sorted(levels))[1:]]
    calls = [(frame, {}) for frame in (table, backed, table.to_batches()[0], table.to_reader())]
    columns = table["grade"], table["grade"].combine_chunks(), backed["grade"]
    for frame, variables in calls + [(data, {"grade": values}) for values in columns]:
        model = sx.SurvReg.from_formula("Surv(time, dead) ~ grade", frame, eval_env=variables)
        assert model.exog_names[1:3] == wanted


@pytest.mark.parametrize(
    ("model", "formula", "keywords"),
    [
        (sx.SurvReg, "Surv(time, dead) ~ 1", {"bhazard": "of_dead"}),
        (sx.KaplanMeier, "Surv(of_dead, of_dead.notna()) ~ 1", {}),
        (sx.CumulativeIncidence, "Surv(of_first, cause) ~ 1", {}),
    ],
)
def test_a_column_that_one_outcome_lacks_does_not_drop_that_outcome(model, formula, keywords):
    data = sx.datasets.simulate_registry(300, rng=0)
    data["of_dead"] = data["rate"].where(data["dead"] == 1)
    data["of_first"] = data["time"].where(data["cause"] != 2)
    with pytest.raises(ValueError, match=r"of_\S+ is blank wherever"):
        model.from_formula(formula, data, **keywords)
